"""The hierarchical Bayes Fay-Herriot model on frames."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_choice, check_count, check_number
from geosae.fits.attach import attach, takes_options_of
from geosae.fits.fit import Internals
from geosae.fits.summary import call_text
from geosae.inputs import frames
from geosae.inputs.frames import Frame
from geosae.models.area.fh import read_options
from geosae.models.area.notes import graph_notes
from geosae.models.area.problem import Problem
from geosae.models.bayes.car import CarRecipe
from geosae.models.bayes.fit import LEAST_DRAWS, BayesFit, exceedance
from geosae.models.bayes.methods import HbProblem, check_kept
from geosae.models.bayes.uncertain import VariancePrior
from geosae.neighbours.graph import find_islands
from geosae.neighbours.matrix import weights_matrix
from geosae.tasks import serial_blas

SHARED = ("var", "n", "smooth", "size", "zero_var", "missing", "lower", "seed", "name")


def fit_hb(
    areas: pd.DataFrame,
    formula: str,
    *,
    var: Hashable | None = None,
    n: Hashable | None = None,
    effects: str = "independent",
    weights: Any = "queen",
    islands: str = "keep",
    threshold: float | str | None = None,
    prior_scale: float | None = None,
    uncertain_var: bool = False,
    prior_plots: float = 20.0,
    smooth: str | bool | None = "auto",
    size: Hashable | None = None,
    zero_var: str = "raise",
    missing: str = "raise",
    lower: float | None = None,
    draws: int = 4000,
    seed: int = 0,
    name: str = "hb",
) -> BayesFit:
    """Fit the Fay-Herriot model by hierarchical Bayes. The coefficients have a flat prior.

    Parameters
    ----------
    effects
        ``"independent"``, or ``"car"`` for conditional autoregressive effects between the
        neighbours that ``weights`` gives. Their ρ has a uniform prior.
    threshold
        A number or a column. ``<name>_prob`` is the probability that the true value is above it.
    prior_scale
        Of the half-Student prior of the effects' standard deviation, in the response's units. By
        default, the spread of the direct estimates about the regression.
    uncertain_var, prior_plots
        Whether the sampling variances are estimated with the rest. Each then follows its area's
        plots, and a prior at its smoothed value that is worth this many plots.
    draws, seed
        Of the sampler that uncertain variances need, and of ``to_arviz``. With known variances
        the posterior is found by quadrature, and these change no estimate.

    The other parameters are those of :func:`geosae.fit_sfh`.
    """
    given = dict(locals())
    spatial = check_choice("effects", effects, ("independent", "car")) == "car"
    if not spatial and not (isinstance(weights, str) and (weights, islands) == ("queen", "keep")):
        raise InputError('weights= and islands= are for spatial effects. Pass effects="car" too.')
    islands = check_choice("islands", islands, ("keep", "nearest"))
    draws = check_count("draws", draws, LEAST_DRAWS)
    with serial_blas:
        problem = Problem(areas, formula, read_options("fh", {key: given[key] for key in SHARED}))
        limit = _read_threshold(areas, threshold)
        scale = problem.data.scale if prior_scale is None else prior_scale
        priors = {"prior_scale": check_number("prior_scale", scale, positive=True)}
        variances = None
        if uncertain_var:
            priors["prior_plots"] = check_number("prior_plots", prior_plots, positive=True)
            variances = _variance_prior(problem, prior_plots)
            check_kept(draws, len(areas))
        graph = weights_matrix(areas, weights, islands) if spatial else None
        if graph is not None and len(areas) > 50 and graph.nnz > len(areas) ** 2 / 2:
            raise InputError(
                "These weights link most areas to each other, and CAR effects count every link "
                "alike. Use contiguity or a few nearest neighbours."
            )
        links = graph if graph is not None and graph.nnz else None
        taken = ("sigma2", "rho", "chain", "draw", name)
        labels = [f"beta_{term}" if term in taken else term for term in problem.design.names]
        task = HbProblem(problem.data, links, scale, labels, draws, seed)
        found = task.solve(variances)
        state = task.model().state(found.data, found.centre)
        recipe = CarRecipe(found.data, links, state.sigma2, state.rho)
        mixture, prediction = task.in_units(found, problem.options.lower)

    if uncertain_var:
        sample, data = problem.sample, problem.data
        change = data.precision / np.where(data.sampled, found.data.precision, np.nan)
        source = f"{sample.source}, as a prior worth {prior_plots:g} plots"
        problem.sample = replace(sample, variance=sample.variance * change, source=source)
    notes = [*found.notes, *([] if graph is None else graph_notes(areas, graph))]
    results = problem.results(prediction, notes, None if graph is None else find_islands(graph))
    fields = problem.fields(results, state.coefficients, state.root) | {
        "params": pd.Series(found.coefficients.mean, problem.design.names),
        "bse": pd.Series(np.sqrt(found.coefficients.variance), problem.design.names),
    }
    if limit is not None:
        fields["estimates"][f"{name}_prob"] = exceedance(mixture, results.prediction, limit)
    return BayesFit(
        **fields,
        method="bayes",
        sigma2=float(found.table["mean"]["sigma2"]),
        rho=float(found.table["mean"].get("rho", 0.0)) if spatial else None,
        loglik=np.nan if uncertain_var else problem.loglik(state),
        posterior=found.table,
        priors=priors,
        _mixture=mixture,
        _unadjusted=results.prediction,
        _draws=found.draws,
        _about={"Prior": f"half-Student on sigma, of scale {scale:.4g}", "Posterior": found.method},
        _internals=Internals(recipe, state.objective, False, "posterior variance"),
        _call=call_text(fit_hb, **given),
    )


@takes_options_of(fit_hb)
def hb(areas: Frame, formula: str, **options: Any) -> Frame:
    """Append hierarchical Bayes estimates. This is :func:`fit_hb`, and then attach.

    The columns are those of :func:`geosae.fh`, with the prefix ``hb``: the posterior mean as
    ``_eblup``, its standard deviation as ``_rmse``, and a 95% credible interval. ``threshold=``
    adds ``_prob``.
    """
    return attach(areas, fit_hb(areas, formula, **options))


def _read_threshold(areas: pd.DataFrame, threshold: Any) -> np.ndarray | float | None:
    if isinstance(threshold, str):
        return frames.numbers(areas, threshold)
    return None if threshold is None else check_number("threshold", threshold)


def _variance_prior(problem: Problem, worth: float) -> VariancePrior:
    given = problem.given
    if given.plots is None:
        raise InputError(
            "uncertain_var=True needs the plot counts that the variances came from, and a smoothed "
            'variance for its prior. Name the counts with n=, and do not pass smooth="none".'
        )
    smoothed = np.where(problem.sample.variance > 0, problem.sample.variance, np.nan)
    own = given.variance * given.factor / smoothed
    freedom = np.where(np.isnan(own), 0, given.plots - 1)
    return VariancePrior(worth + freedom, worth + freedom * np.nan_to_num(own))
