"""What to tell the analyst about a fit."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geosae.errors import FitWarning, warn
from geosae.inputs.frames import name_rows, refuse
from geosae.models.area.estimation import Solution
from geosae.models.area.variances import Sample
from geosae.neighbours.graph import find_islands

FEW_AREAS = 20
TINY_CV = 1e-5
VARIANCE_NOTES = {
    "none": "The sampling variances were taken as known. If they come from few or skewed plots, "
    "low estimates get too much weight; plot counts (n=) let them be smoothed.",
    "pooled": "The sampling variances were pooled, which assumes that plots vary as much in one "
    "area as in another. Where they vary more, often where values are high, the RMSE is too small.",
    "regional": "The variance of the region's total was shared out by plots, which assumes that "
    "every plot adds as much to it as any other.",
    "loglinear": "The sampling variances follow a log-linear function. With few or skewed plots, "
    "it tends to make the estimates' total too low.",
}


class Note(NamedTuple):
    text: str
    serious: bool = False  # also raised as a warning


def warn_of(name: str, notes: Iterable[Note]) -> None:
    for note in notes:
        if note.serious:
            warn(f"{name}: {note.text}", FitWarning)


def data_notes(areas: pd.DataFrame, sample: Sample, complete: np.ndarray) -> Iterator[Note]:
    left_out = np.isnan(sample.direct)
    if sample.indirect:
        yield Note(
            "The response is an indirect estimate. Its errors are shared between areas and are not "
            "sampling errors, as the model assumes, so the RMSEs are too small. Use a direct one.",
            serious=True,
        )
    if sample.unusable is not None and sample.unusable.any():
        yield Note(
            f"{name_rows(areas, sample.unusable)} had plots too few or too alike for a regression "
            "of their own, and were treated as unsampled."
        )
    yield from coverage_notes(areas, ~left_out, complete, "direct estimate", sample.zero)
    if (set_aside := sample.zero & left_out).any():
        yield Note(
            f"{name_rows(areas, set_aside)} had a zero variance and were treated as unsampled. "
            "If their plots were all zero, leaving them out makes the estimates too high."
        )
    if (exact := sample.zero & ~left_out).any():
        yield Note(
            f"{name_rows(areas, exact)} had a zero variance and were taken as exact. They have "
            "an RMSE of zero, and can dominate the regression."
        )
    suspect = (sample.variance > 0) & (sample.variance < (TINY_CV * sample.direct) ** 2)
    if 0 < suspect.sum() < (~left_out).sum() / 2:
        yield Note(
            f"{name_rows(areas, suspect)} have a variance so small that they are in effect "
            "exact. If it is a zero with rounding error on it, set it to 0.",
            serious=True,
        )
    if sample.smoother in VARIANCE_NOTES:
        yield Note(VARIANCE_NOTES[sample.smoother])


def coverage_notes(
    areas: pd.DataFrame,
    sampled: np.ndarray,
    complete: np.ndarray,
    lacking: str,
    told_of: np.ndarray | np.bool_ = np.False_,
) -> Iterator[Note]:
    """Of the areas that are not in the fit, and of how many are."""
    if (unsampled := ~sampled & complete & ~told_of).any():
        yield Note(
            f"{name_rows(areas, unsampled)} have no {lacking}. They are predicted on the "
            "assumption that they follow the same model as the others."
        )
    if not complete.all():
        yield Note(f"{name_rows(areas, ~complete)} lack a predictor and have no estimate.")
    if (in_fit := int((complete & sampled).sum())) < FEW_AREAS:
        yield Note(
            f"Only {in_fit} areas are in the fit, so the RMSEs themselves are rough. Fitting them "
            "together with more areas would steady them."
        )


def size_notes(x: np.ndarray, expansion: np.ndarray, in_fit: np.ndarray) -> Iterator[Note]:
    """For totals, whose ``expansion`` is each area's size over the mean size."""
    sizes, columns = expansion[in_fit], x[in_fit] / np.linalg.norm(x[in_fit], axis=0)
    unexplained = sizes - columns @ np.linalg.lstsq(columns, sizes)[0]
    if sizes.std() > 0.2 and np.mean(unexplained**2) > 0.75 * sizes.var():
        yield Note(
            "The response is a total, but no predictor grows with an area's size, so small areas "
            "get too much. Model the means, or multiply the predictors by the size.",
            serious=True,
        )


def log_scale_notes(areas: pd.DataFrame, mse: np.ndarray) -> Iterator[Note]:
    """``mse`` is that of the logarithms. Where it is vast, that is an error."""
    way_out = 'Use more areas or better predictors, or lower=0 in place of transform="log".'
    refuse(areas, mse > 25, "The logarithm is too uncertain to take back (RMSE over 5)", way_out)
    if (mse > 2).any():
        yield Note(
            f"The logarithm is so uncertain in {name_rows(areas, mse > 2)} that the estimate and "
            f"its RMSE rest on the far tail of the model; go by the interval. {way_out}",
            serious=True,
        )


def graph_notes(
    areas: pd.DataFrame,
    weights: sparse.csr_array,
    then: str = "this is the plain Fay-Herriot model",
) -> Iterator[Note]:
    alone = find_islands(weights)
    if alone.all():
        yield Note(
            f"Every area is an island, so rho cannot be estimated and {then}. "
            "Check the polygons, or use knn weights.",
            serious=True,
        )
    elif alone.any():
        yield Note(
            f"{name_rows(areas, alone)} are islands. Each has an independent effect of variance "
            "sigma2, which is less than its linked peers have when rho is high, so its RMSE may "
            'be too small. islands="nearest" links them.',
            serious=True,
        )
    sizes = np.bincount(connected_components(weights, directed=False)[1])
    if (groups := int((sizes > 1).sum())) > 1:
        yield Note(f"The linked areas form {groups:,} groups with no links between them.")


def solution_notes(solution: Solution, mse_kind: str, spatial: bool) -> Iterator[Note]:
    """What happened in a hard fit, and what was done about it."""
    peak, blup = solution.peak, solution.blup
    averaged = f"all values of sigma2{' and rho' * (blup.rho != 0)} that the data allow"
    remedy = f" The RMSEs are averaged over {averaged}." * (mse_kind == "integrated")
    if not solution.converged:
        yield Note(
            "The search for sigma2 and rho did not converge. These are the best values that it "
            "found; compare the estimates with those of the plain model.",
            serious=True,
        )
    if peak.sigma2 == 0:
        unidentified = " rho is then not identified, and is set to 0." * spatial
        yield zero_note(solution.adjusted, mse_kind, unidentified)
    elif solution.on_boundary and solution.adjusted:
        cause = "a trend that the predictors lack" if peak.rho > 0 else "chance, with few areas"
        yield Note(
            f"rho is at its bound of {peak.rho:.3f}, often a sign of {cause}. Adjusted REML was "
            f"used instead, and gives {blup.rho:.3f}.{remedy}",
            serious=True,
        )
    elif mse_kind == "rho_known":
        cause = (
            f"rho is at its bound of {peak.rho:.3f}"
            if solution.on_boundary
            else "rho is too poorly determined for the second-order MSE"
        )
        yield Note(
            f"{cause}, so the RMSEs take it as known and may be too small. Compare the estimates "
            "with those of the plain model.",
            serious=True,
        )
    elif mse_kind == "rescued":
        yield Note(
            "rho is too poorly determined for the second-order MSE, so the RMSEs are averaged "
            f"over {averaged}.",
            serious=True,
        )
    if (rival := solution.rival) is not None:
        place = f"sigma2 = {rival.sigma2 * rival.data.scale**2:.4g}"
        place += f" and rho = {rival.rho:.3f}" * spatial
        yield rival_note(place, peak.objective - rival.objective, mse_kind)


def zero_note(adjusted: bool, mse_kind: str, more: str = "") -> Note:
    outcome = (
        "which would put all estimates on the regression. Adjusted REML was used."
        if adjusted
        else "so the estimates lie on the regression and their RMSEs may be too small."
    )
    remedy = " The RMSEs are averaged over all values of sigma2 that the data allow."
    text = f"The variance of the area effects is estimated at zero, {outcome}{more}"
    return Note(text + remedy * (mse_kind == "integrated"), serious=True)


def rival_note(place: str, lower_by: float, mse_kind: str) -> Note:
    allowed_for = mse_kind in ("integrated", "rescued")
    return Note(
        f"The likelihood has a second peak, at {place}, whose logarithm is only {lower_by:.2f} "
        "lower. The higher one was used. "
        + ("The RMSEs" if allowed_for else 'mse="integrated" gives RMSEs that')
        + " allow for both.",
        serious=not allowed_for and mse_kind not in ("bootstrap", "rho_known"),
    )


def mse_source(kind: str, rounds: int, seed: int) -> str:
    """For the summary."""
    return {
        "bootstrap": f"bootstrap, {rounds:,} rounds with seed {seed}",
        **dict.fromkeys(("integrated", "rescued"), "averaged over the likelihood"),
        **dict.fromkeys(("area_specific", "area_blend"), "second-order, with each area's residual"),
    }.get(kind, "second-order")
