"""What to tell the analyst about a space-time fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtr

from geosae.fits.notes import FEW_AREAS, REMARK, WARNING, Kind, Note
from geosae.models.area.problem import Problem
from geosae.models.notes import BEST_FOUND, NOT_CONVERGED, graph_notes, rival_note
from geosae.models.spacetime.likelihood import Components, SpaceTimeModel
from geosae.models.spacetime.panel import LongTable
from geosae.models.spacetime.search import Solution

# Changes over time with under this share of their sampling variance, where chance is no excuse.
TOO_STEADY, BY_CHANCE = 0.5, 1e-3
OVERLAPPING = Kind(
    "overlapping",
    WARNING,
    "From one time to the next, the direct estimates vary only {share:.0%} as much as their "
    "sampling errors alone would make them. If they pool years or come from the same sample, the "
    "RMSEs are far too small: use single panels, or geosae.fit_trend.",
)
UNCLEAR = "The data do not pin down how areas vary in space or over time, so "
EDGE_ADJUSTED = Kind(
    "edge_adjusted",
    WARNING,
    "{found}. Adjusted REML was used instead.",
    UNCLEAR + "a more cautious method of fitting was used.",
)
EDGE_KEPT = Kind(
    "edge_kept",
    WARNING,
    "{found}. The estimates rest on that, and may be smoothed too much.",
    UNCLEAR + "the estimates may be too much alike.",
)
PART_STEPS = Kind(
    "part_steps", REMARK, "Some rows are not whole steps apart, so rho_time is kept positive."
)
FEW_IN_PANEL = Kind("few_in_panel", REMARK, "There are only {count} areas, so the RMSEs are rough.")


def layout_notes(long: LongTable, problem: Problem, spatial: bool) -> Iterator[Note]:
    if spatial:
        then = "the areas' effects are independent"
        for note in graph_notes(long.areas, long.panel.weights, then):
            if note.areas is not None:  # its words name areas, each of which has several rows
                rows = long.areas.index.isin(note.areas)[long.panel.area]
                note = replace(note, areas=problem.areas.index[rows], shown=())
            yield note
    if len(long.areas) < FEW_AREAS <= problem.data.count:
        yield FEW_IN_PANEL(count=len(long.areas))


def overlap_notes(model: SpaceTimeModel, problem: Problem) -> Iterator[Note]:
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
        yield OVERLAPPING(share=share)


def solution_notes(solution: Solution, kind: str) -> Iterator[Note]:
    peak, edge = solution.peak, solution.peak.on_boundary
    if not solution.chosen.converged:
        advice = BEST_FOUND + "each time's spatial model."
        yield NOT_CONVERGED(what="the variances and correlations", advice=advice)
    names, found = Components._fields, []
    for at in 0, 2:
        if edge[at]:
            found.append(f"{names[at]} is estimated at zero")
        elif edge[at + 1]:
            found.append(f"{names[at + 1]} is at its bound of {peak.state.at[at + 1]:.3f}")
    if found:
        yield (EDGE_ADJUSTED if solution.adjusted else EDGE_KEPT)(found=", and ".join(found))
    if (rival := solution.rival) is not None:
        at_rival = rival.state.at
        place = f"rho = {at_rival.rho:.3f} and rho_time = {at_rival.rho_time:.3f}"
        yield rival_note(place, peak.height - rival.height, kind)
