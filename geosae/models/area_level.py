"""Fay-Herriot and spatial Fay-Herriot models on frames."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from geosae.errors import FitWarning, InputError, check_choice, listing, warn
from geosae.inputs import frames
from geosae.inputs.frames import Frame
from geosae.models.design import build_design
from geosae.models.fay_herriot import fit_fay_herriot
from geosae.models.fit import Fit, attach
from geosae.models.formula import Formula
from geosae.models.notes import Note, data_notes, graph_notes, solution_notes
from geosae.models.regression import Regression, Solution, dependent_columns
from geosae.models.sar_search import fit_sar
from geosae.models.variances import read_sample
from geosae.neighbours.graph import find_islands
from geosae.neighbours.matrix import weights_matrix
from geosae.tasks import progress_bar, serial_blas

Z_95 = float(ndtri(0.975))


def fit_fh(
    areas: pd.DataFrame,
    formula: str,
    *,
    var: Hashable | None = None,
    n: Hashable | None = None,
    method: str = "reml",
    smooth: str | bool | None = "auto",
    zero_var: str = "raise",
    missing: str = "raise",
    name: str = "fh",
) -> Fit:
    """Fit the Fay-Herriot model: direct estimate = regression + area effect + sampling error.

    Parameters
    ----------
    areas
        One row an area. Those with no direct estimate are predicted.
    formula
        Such as ``"volume ~ log(canopy) * C(state)"``; ``- 1`` drops the intercept.
    var
        A column of sampling variances, to be used as they are. Left out, the model takes
        ``<response>_var``, and smooths it if there is a ``<response>_n``.
    n
        A column of plot counts to smooth the variances with.
    method
        ``"reml"``, ``"ml"`` or ``"moment"``.
    smooth
        ``"auto"`` as described under ``var``, ``"pooled"`` or ``"none"``.
    zero_var
        For zero variances that are not smoothed: ``"raise"``, ``"unsampled"`` to predict those
        areas, or ``"exact"`` to keep their direct estimates.
    missing
        For areas that lack a predictor: ``"raise"``, or ``"skip"`` to flag them and give them
        no estimate.
    name
        The prefix of the estimates' columns.

    Examples
    --------
    >>> areas = pd.DataFrame({"y": [1.0, 5.0, 9.0, None], "y_var": 4.0})
    >>> fit = fit_fh(areas, "y ~ 1")
    >>> round(fit.sigma2, 6), fit.estimates["fh_eblup"].round(6).tolist()
    (12.0, [2.0, 5.0, 8.0, 5.0])
    """
    method = check_choice("method", method, ("reml", "ml", "moment"))
    with serial_blas:
        problem = _Problem(areas, formula, var, n, smooth, zero_var, missing, name, components=1)
        return problem.labelled(fit_fay_herriot(problem.data, method), method)


def fit_sfh(
    areas: pd.DataFrame,
    formula: str,
    *,
    var: Hashable | None = None,
    n: Hashable | None = None,
    weights: Any = "queen",
    method: str = "reml",
    islands: str = "keep",
    smooth: str | bool | None = "auto",
    zero_var: str = "raise",
    missing: str = "raise",
    name: str = "sfh",
) -> Fit:
    """Fit the spatial Fay-Herriot model, whose area effects follow u = ρWu + ε.

    Parameters
    ----------
    weights
        ``"queen"`` or ``"rook"``; a libpysal ``Graph`` or ``W`` or a square DataFrame, matched
        to the areas' index; or a sparse or dense matrix in the order of the rows. It is
        row-standardised here.
    method
        ``"reml"`` or ``"ml"``.
    islands
        ``"keep"`` gives an area with no neighbour an independent effect, and ``"nearest"``
        links it with the nearest area.

    The other parameters are those of :func:`fit_fh`.
    """
    method = check_choice("method", method, ("reml", "ml"))
    with serial_blas, progress_bar("Spatial model", " matrices") as bar:
        problem = _Problem(areas, formula, var, n, smooth, zero_var, missing, name, components=2)
        matrix = weights_matrix(areas, weights, islands)
        solution = fit_sar(problem.data, matrix, method, bar.update)
        bar.close()  # so that warnings start on a line of their own
        notes = graph_notes(areas, matrix)
        return problem.labelled(solution, method, notes, island=find_islands(matrix))


def fh(areas: Frame, formula: str, **options: Any) -> Frame:
    """Append Fay-Herriot estimates. This is :func:`fit_fh`, with its options, and then attach.

    The columns are ``fh_eblup``, ``_rmse``, ``_cv`` (per cent), ``_lo`` and ``_hi`` (a 95%
    interval), ``_ser`` (the RMSE over the direct standard error after any smoothing)
    and ``_flag``.
    """
    return attach(areas, fit_fh(areas, formula, **options))


def sfh(areas: Frame, formula: str, **options: Any) -> Frame:
    """Append spatial estimates. This is :func:`fit_sfh`, with its options, and then attach.

    The columns are those of :func:`fh`, with the prefix ``sfh``.
    """
    return attach(areas, fit_sfh(areas, formula, **options))


# Help and completion in a notebook show the options that the two pass on.
for _appender, _fitter in (fh, fit_fh), (sfh, fit_sfh):
    vars(_appender)["__signature__"] = signature(_fitter).replace(return_annotation=pd.DataFrame)


class _Problem:
    """The checked input of a model with this many variance ``components``."""

    def __init__(
        self,
        areas: pd.DataFrame,
        formula: str,
        var: Hashable | None,
        n: Hashable | None,
        smooth: str | bool | None,
        zero_var: str,
        missing: str,
        name: str,
        components: int,
    ) -> None:
        frames.check_frame(areas)
        skip = check_choice("missing", missing, ("raise", "skip")) == "skip"
        self.areas, self.name, self.formula = areas, frames.check_prefix(name), Formula(formula)
        self.sample = read_sample(areas, self.formula.response, var, n, smooth, zero_var)
        self.design = build_design(self.formula, areas, skip)
        direct = np.where(self.design.complete, self.sample.direct, np.nan)
        self._check_estimable(~np.isnan(direct), components)
        self.data = Regression(self.design.x, direct, self.sample.variance)

    def _check_estimable(self, in_fit: np.ndarray, components: int) -> None:
        names = self.design.names
        if in_fit.sum() < len(names) + components:
            raise InputError(
                f"There are too few areas: {in_fit.sum()} with a direct estimate, and a model with "
                f"{len(names)} coefficients ({listing(names)}) needs {len(names) + components}."
            )
        dependent = [names[at] for at in dependent_columns(self.design.x[in_fit])]
        if len(dependent) == 1 or dependent[:-1] == ["Intercept"]:
            raise InputError(
                f"{dependent[-1]!r} is constant over the areas that have a direct estimate, so its "
                "effect cannot be estimated. Drop it; if it is a category, merge it with another."
            )
        if dependent:
            raise InputError(
                f"{dependent[-1]!r} is collinear with {listing(map(repr, dependent[:-1]), 12)} "
                "over the areas that have a direct estimate. Drop one of them; if a category "
                "has no sampled area, merge it with another."
            )

    def labelled(
        self, solution: Solution, method: str, extra: Iterable[Note] = (), **flags: np.ndarray
    ) -> Fit:
        """The kernel's solution as a fit, with a warning for each serious note."""
        areas, sample, complete = self.areas, self.sample, self.design.complete
        solution = self.data.in_units(solution)
        eblup = np.where(complete, solution.eblup, np.nan)
        rmse = np.sqrt(np.where(complete, solution.mse, np.nan))
        variance = np.where(self.data.sampled, sample.variance, np.nan)
        columns = {
            "eblup": eblup,
            "rmse": rmse,
            "cv": frames.percent_of(rmse, eblup),
            "lo": eblup - Z_95 * rmse,
            "hi": eblup + Z_95 * rmse,
            "ser": rmse / np.sqrt(np.where(variance > 0, variance, np.nan)),
            "flag": frames.flags(
                no_predictor=~complete,
                unsampled=~self.data.sampled,
                exact=sample.zero,
                **flags,
            ),
        }
        notes = [
            *solution_notes(areas, sample, replace(solution, eblup=eblup)),
            *extra,
            *data_notes(areas, sample, complete),
        ]
        for note in notes:
            if note.serious:
                warn(f"{self.name}: {note.text}", FitWarning)
        response = self.formula.response
        return Fit(
            formula=self.formula.text,
            method=method,
            name=self.name,
            params=pd.Series(solution.coefficients, self.design.names),
            bse=pd.Series(np.sqrt(np.diag(solution.covariance)), self.design.names),
            sigma2=float(solution.sigma2),
            rho=None if solution.rho is None else float(solution.rho),
            loglik=solution.loglik,
            estimates=pd.DataFrame(
                {f"{self.name}_{part}": values for part, values in columns.items()}, areas.index
            ),
            sampling_var=pd.Series(variance, areas.index),
            notes=tuple(note.text for note in notes),
            _variance_source=sample.source,
            _smoothed=sample.smoothed,
            _response=pd.Series(frames.numbers(areas, response), name=response),
            _ids=frames.likely_ids(areas),
        )
