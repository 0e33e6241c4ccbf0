"""The space-time Fay-Herriot model on a long table."""

from collections.abc import Hashable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from geosae.errors import InputError, check_choice
from geosae.fits.attach import attach, takes_options_of
from geosae.fits.fit import Fit, Internals
from geosae.fits.summary import call_text
from geosae.inputs.frames import Frame
from geosae.models.area.fh import read_options
from geosae.models.area.notes import FEW_AREAS, Note, graph_notes, mse_source, rival_note
from geosae.models.area.problem import Problem
from geosae.models.bootstrap import bootstrap_mse
from geosae.models.spacetime.likelihood import Components, SpaceTimeModel, SpaceTimeRecipe
from geosae.models.spacetime.panel import LongTable, read_panel
from geosae.models.spacetime.search import Refit, Search, Solution
from geosae.neighbours.graph import find_islands
from geosae.tasks import progress_bar, serial_blas

# Changes over time with under this share of their sampling variance, where chance is no excuse.
TOO_STEADY, BY_CHANCE = 0.5, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class SpaceTimeFit(Fit):
    """What :func:`geosae.fit_stfh` returns: a :class:`geosae.Fit` with two more attributes.

    Attributes
    ----------
    sigma2_time
        The variance of what is new in an area at each step of time.
    rho_time
        The share of that which is left one step later; None if the periods are independent.
    """

    sigma2_time: float = field(kw_only=True)
    rho_time: float | None = field(kw_only=True)
    _time: Hashable = field(kw_only=True)
    _layout: str = field(kw_only=True)

    @property
    def _components(self) -> dict[str, float]:
        in_time = {"sigma2_time": self.sigma2_time, "rho_time": self.rho_time}
        return super()._components | {k: v for k, v in in_time.items() if v is not None}

    @property
    def _model(self) -> tuple[str, str]:
        return "stfh", "Space-time Fay-Herriot"

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}, {len(self.estimates):,} rows>"

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"Areas": self._layout}


def fit_stfh(
    table: pd.DataFrame,
    formula: str,
    *,
    on: Hashable,
    time: Hashable,
    var: Hashable | None = None,
    n: Hashable | None = None,
    weights: Any = "queen",
    time_effects: str = "ar1",
    method: str = "reml",
    islands: str = "keep",
    smooth: str | bool | None = "auto",
    size: Hashable | None = None,
    zero_var: str = "raise",
    missing: str = "raise",
    lower: float | None = None,
    transform: str | None = None,
    boundary: str = "adjust",
    mse: str = "integrated",
    rounds: int = 200,
    seed: int = 0,
    executor: Executor | None = None,
    name: str = "stfh",
) -> SpaceTimeFit:
    """Fit the space-time model: a spatial effect for each area, plus one for each area and time.

    The sampling errors are taken as independent, so each period needs plots of its own.

    Parameters
    ----------
    table
        One row for each area and time. Rows can be absent, and those with no direct estimate are
        predicted.
    on, time
        The columns of the area's id, and of the time as numbers or dates.
    weights
        ``"queen"`` or ``"rook"`` if the table has polygons; else polygons with the ``on`` column,
        a graph labelled by it, or a matrix in the order in which the areas first appear. None
        gives independent areas.
    time_effects
        ``"ar1"``, in which an area's effect fades from one time to the next, or ``"independent"``.
    method
        ``"reml"`` or ``"ml"``.
    mse
        ``"integrated"`` (over the likelihood of the variances and correlations) or ``"bootstrap"``.

    The other parameters are those of :func:`geosae.fit_sfh`.
    """
    given = dict(locals())
    reml = check_choice("method", method, ("reml", "ml")) == "reml"
    kind = check_choice("mse", mse, ("integrated", "bootstrap"))
    ar1 = check_choice("time_effects", time_effects, ("ar1", "independent")) == "ar1"
    own = ("table", "formula", "on", "time", "weights", "islands", "time_effects")
    options = read_options("fh", {key: value for key, value in given.items() if key not in own})
    adjust, islands = (
        options.boundary == "adjust",
        check_choice("islands", islands, ("keep", "nearest")),
    )
    with serial_blas:
        problem = Problem(table, formula, options)
        data = problem.data
        long = read_panel(table, on, time, data.sampled, weights, islands, ar1)
        panel, periods = long.panel, _check_layout(long, problem, time, ar1)
        free = np.array([True, panel.weights.nnz > 0, True, ar1])
        with progress_bar("Space-time model", " matrices") as bar:
            search = Search(SpaceTimeModel(panel), data, free, bar.update)
            solution = search.solve(reml, adjust)
            state = solution.chosen.state
            recipe = SpaceTimeRecipe(data, panel, state.at)
            if kind == "integrated":
                errors = search.integrated_mse(solution, options.seed)
        if kind == "bootstrap":
            refit = Refit(free, reml, adjust)
            errors = bootstrap_mse(recipe, state.plug_in_mse, refit, rounds, seed, executor)

        notes = [*_overlap_notes(search.model, problem), *_solution_notes(solution, kind)]
        if ar1 and not search.model.whole_steps:
            text = "Some rows are not whole steps apart, so rho_time is kept positive."
            notes.append(Note(text))
        if weights is not None:
            notes += graph_notes(long.areas, panel.weights, "the areas' effects are independent")
        if len(long.areas) < FEW_AREAS <= data.count:
            notes.append(Note(f"There are only {len(long.areas)} areas, so the RMSEs are rough."))
        prediction = problem.predict(
            state, errors, recipe, not solution.peak.on_boundary[::2].all(), notes
        )
    island = find_islands(panel.weights)[panel.area] & (weights is not None)
    at = np.array(state.at) * np.repeat(~solution.chosen.on_boundary[::2], 2) + 0.0
    return SpaceTimeFit(
        **problem.fields(
            problem.results(prediction, notes, island), state.coefficients, state.root
        ),
        method=options.method,
        sigma2=float(at[0] * data.scale**2),
        rho=None if weights is None else float(at[1]),
        sigma2_time=float(at[2] * data.scale**2),
        rho_time=float(at[3]) if ar1 else None,
        loglik=problem.loglik(solution.peak.state),
        _time=time,
        _layout=f"{len(long.areas):,} at {periods:,} times"
        + f" in steps of {long.step:.4g}" * ar1
        + f"; {data.count:,} of {len(table):,} rows are in the fit",
        _internals=Internals(
            recipe, solution.peak.height, bool(options.transform), mse_source(kind, rounds, seed)
        ),
        _call=call_text(fit_stfh, **given),
    )


@takes_options_of(fit_stfh)
def stfh(table: Frame, formula: str, **options: Any) -> Frame:
    """Append space-time estimates. This is :func:`fit_stfh`, with its options, and then attach.

    The columns are those of :func:`geosae.fh`, with the prefix ``stfh``.
    """
    return attach(table, fit_stfh(table, formula, **options))


def _check_layout(long: LongTable, problem: Problem, time: Hashable, ar1: bool) -> int:
    """The number of times, if the table can tell the kinds of effect apart."""
    panel, data = long.panel, problem.data
    visits = np.bincount(panel.area[data.sampled])
    if visits.max() < 2:
        raise InputError(
            f"No area has direct estimates at two values of {time!r}. For one time, use geosae.sfh."
        )
    if ar1 and len(np.unique(panel.period[data.sampled])) < 3:
        raise InputError(
            "Two times cannot tell a lasting effect from one that fades. Pass "
            'time_effects="independent", or give three times or more.'
        )
    if np.count_nonzero(visits) < 3 or data.degrees_of_freedom < 4:
        raise InputError(
            f"There are too few estimates: {data.count} in {np.count_nonzero(visits)} areas. "
            f"This model needs {data.x.shape[1] + 4} in 3 areas."
        )
    return len(np.unique(panel.period))


def _overlap_notes(model: SpaceTimeModel, problem: Problem) -> Iterator[Note]:
    """With independent errors, a change between two times varies by at least both variances."""
    sample, data = problem.sample, problem.data
    rows = model.order[(data.sampled & ~data.exact)[model.order]]
    follows = np.diff(model.own_area[rows]) == 0
    earlier, later = rows[:-1][follows], rows[1:][follows]
    change = sample.direct[later] - sample.direct[earlier]
    squares = change**2 / (sample.variance[later] + sample.variance[earlier])
    # Land with nothing on it is zero each time, whatever variance the smoothing gives it.
    squares = squares[(sample.direct[later] != 0) | (sample.direct[earlier] != 0)]
    freedom = len(squares) / 1.5  # as one change and the next share an error
    share = squares.mean() if freedom else 1.0
    if share < TOO_STEADY and chdtr(freedom, freedom * share) < BY_CHANCE:
        yield Note(
            f"From one time to the next, the direct estimates vary only {share:.0%} as much as "
            "their sampling errors alone would make them. If they pool years or come from the "
            "same plots, the RMSEs are far too small: use single panels, or geosae.fit_trend.",
            serious=True,
        )


def _solution_notes(solution: Solution, kind: str) -> Iterator[Note]:
    peak, edge = solution.peak, solution.peak.on_boundary
    if not solution.chosen.converged:
        yield Note(
            "The search for the variances and correlations did not converge. These are the best "
            "values that it found; compare the estimates with those of each time's spatial model.",
            serious=True,
        )
    names, found = Components._fields, []
    for at in 0, 2:
        if edge[at]:
            found.append(f"{names[at]} is estimated at zero")
        elif edge[at + 1]:
            found.append(f"{names[at + 1]} is at its bound of {peak.state.at[at + 1]:.3f}")
    if found:
        outcome = (
            "Adjusted REML was used instead."
            if solution.adjusted
            else "The estimates rest on that, and may be smoothed too much."
        )
        yield Note(f"{', and '.join(found)}. {outcome}", serious=True)
    if (rival := solution.rival) is not None:
        at_rival = rival.state.at
        place = f"rho = {at_rival.rho:.3f} and rho_time = {at_rival.rho_time:.3f}"
        yield rival_note(place, peak.height - rival.height, kind)
