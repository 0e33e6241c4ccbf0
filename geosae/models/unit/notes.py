"""What to tell the analyst about a unit-level fit."""

from collections.abc import Hashable, Iterator

import numpy as np

from geosae.fits.notes import REMARK, WARNING, Kind, Note
from geosae.models.notes import rival_note, zero_note
from geosae.models.unit.nested_error import NestedState
from geosae.models.unit.nested_mse import Solution

UNEQUAL_SPREAD, MANY_ZEROS = 4.0, 0.2
ZEROS = Kind(
    "zeros",
    WARNING,
    "{share:.0%} of the plots are zero. var_by= then tends to understate how much areas differ, "
    "and so the RMSEs. Compare them with those of geosae.fh.",
)
UNEQUAL = Kind(
    "unequal_spread",
    REMARK,
    "The residuals vary {ratio:.2g} times as much in the highest third of the plots as in the "
    "lowest, so the RMSEs are too small in some areas and too large in others. {remedy}.",
)


def solution_notes(solution: Solution, kind: str) -> Iterator[Note]:
    peak: NestedState = solution.peak
    if peak.ratio == 0:
        yield zero_note(solution.adjusted, kind)
    if (rival := solution.rival) is not None:
        place = f"sigma2 = {rival.sigma2_u * peak.model.scale**2:.4g}"
        yield rival_note(place, peak.objective - rival.objective, kind)


def spread_notes(
    y: np.ndarray, regression: np.ndarray, residuals: np.ndarray, var_by: Hashable | None
) -> Iterator[Note]:
    if var_by is not None and (zeros := np.mean(y == 0)) > MANY_ZEROS:
        yield ZEROS(share=zeros)
    low, high = np.quantile(regression, [1 / 3, 2 / 3])
    thirds = [residuals[regression <= low], residuals[regression >= high]]
    if low < high and min(map(len, thirds)) >= 15:
        least, most = (float(np.mean(third**2)) for third in thirds)
        if max(least, most) > UNEQUAL_SPREAD * min(least, most) > 0:
            remedy = (
                "geosae.fh allows for that, and var_by= in part"
                if var_by is None
                else "Try another var_power="
            )
            yield UNEQUAL(ratio=most / least, remedy=remedy)
