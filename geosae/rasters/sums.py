"""Compiled sums over runs of pixels, and the totals that they add up to."""

from dataclasses import dataclass

import numpy as np

from geosae.compiled import compiled
from geosae.rasters.runs import Runs

# The columns of a table of moments. SQUARES is the sum of squares about the mean.
INSIDE, COUNT, AREA, SUM, SQUARES, MIN, MAX = range(7)
FEW_SLOTS = 40


def no_moments(zones: int) -> np.ndarray:
    return np.tile([0.0, 0.0, 0.0, 0.0, 0.0, np.inf, -np.inf], (zones, 1))


@dataclass
class Totals:
    """For each zone its moments, and its area in each slot: a bin, or a class by its value."""

    moments: np.ndarray
    slots: dict[float, np.ndarray]
    masked: np.ndarray | None = None  # its pixels by what a mask says of them

    def add(self, zones: np.ndarray, more: "Totals") -> None:
        merge_moments(self.moments, zones, more.moments)
        if self.masked is not None:
            self.masked[zones] += more.masked
        for key, areas in more.slots.items():
            if key not in self.slots:
                self.slots[key] = np.zeros(len(self.moments))
            self.slots[key][zones] += areas


@compiled
def merge_moments(totals: np.ndarray, zones: np.ndarray, more: np.ndarray) -> None:
    """Add each row of ``more`` to its zone, by the update of Chan, Golub and LeVeque (1983)."""
    for at in range(len(zones)):
        total, new = totals[zones[at]], more[at]
        if total[COUNT] > 0 and new[COUNT] > 0:
            gap = new[SUM] / new[COUNT] - total[SUM] / total[COUNT]
            total[SQUARES] += gap * gap * total[COUNT] * new[COUNT] / (total[COUNT] + new[COUNT])
        for column in range(MIN):
            total[column] += new[column]
        total[MIN], total[MAX] = min(total[MIN], new[MIN]), max(total[MAX], new[MAX])


@compiled
def run_moments(
    values: np.ndarray, valid: np.ndarray, runs: Runs, row_area: np.ndarray, spread: bool
) -> np.ndarray:
    """The moments of each run. The squares and the extremes are left out unless ``spread``."""
    moments = np.empty((len(runs.row), 7))
    for run in range(len(runs.row)):
        row, start, stop, weight = runs.row[run], runs.start[run], runs.stop[run], runs.weight[run]
        line, known = values[row, start:stop], valid[row, start:stop]
        count, total = 0, 0.0
        for at in range(len(line)):
            value = np.float64(line[at])
            count += known[at]
            total += value if known[at] else 0.0
        squares, low, high = 0.0, np.inf, -np.inf
        if spread and count:
            mean = total / count
            for at in range(len(line)):
                if known[at]:
                    value = np.float64(line[at])
                    squares += (value - mean) * (value - mean)
                    low, high = min(low, value), max(high, value)
        out = moments[run]
        out[INSIDE], out[COUNT] = weight * len(line), weight * count
        out[AREA], out[SUM] = weight * count * row_area[row], weight * total
        out[SQUARES], out[MIN], out[MAX] = weight * squares, low, high
    return moments


@compiled
def tally_by_limits(
    values: np.ndarray,
    valid: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    runs: Runs,
    row_area: np.ndarray,
    zone: np.ndarray,
    areas: np.ndarray,
) -> None:
    """Add each pixel's area to ``areas[zone of its run, slot whose limits hold it]``."""
    known_values = np.empty(values.shape[1], lower.dtype)
    for run in range(len(runs.row)):
        row, start, stop = runs.row[run], runs.start[run], runs.stop[run]
        line, known = values[row, start:stop], valid[row, start:stop]
        area, out = runs.weight[run] * row_area[row], areas[zone[run]]
        for at in range(len(line)):
            value = line[at]
            known_values[at] = value if known[at] else np.nan
        if len(lower) <= FEW_SLOTS:  # a pass for each slot runs in vector lanes
            for slot in range(len(lower)):
                low, high, count = lower[slot], upper[slot], np.int32(0)
                for at in range(len(line)):
                    value = known_values[at]
                    count = np.int32(count + ((low <= value) & (value <= high)))
                out[slot] += count * area
        else:
            for value in known_values[: len(line)]:
                slot, size = 0, len(lower)
                while size > 1:
                    slot += size // 2 * (lower[slot + size // 2] <= value)
                    size -= size // 2
                if lower[slot] <= value <= upper[slot]:
                    out[slot] += area


@compiled
def tally_by_table(
    codes: np.ndarray,
    valid: np.ndarray,
    slot_of: np.ndarray,
    runs: Runs,
    row_area: np.ndarray,
    zone: np.ndarray,
    areas: np.ndarray,
) -> None:
    """Add each pixel's area to ``areas[zone of its run, slot_of[its code]]``."""
    for run in range(len(runs.row)):
        row, start, stop = runs.row[run], runs.start[run], runs.stop[run]
        line, known = codes[row, start:stop], valid[row, start:stop]
        area, out = runs.weight[run] * row_area[row], areas[zone[run]]
        for at in range(len(line)):
            if known[at]:
                out[slot_of[line[at]]] += area


@compiled
def painted(runs: Runs, height: int, width: int) -> np.ndarray:
    """Which pixels are in any run."""
    inside = np.zeros((height, width), np.bool_)
    for run in range(len(runs.row)):
        inside[runs.row[run], runs.start[run] : runs.stop[run]] = True
    return inside
