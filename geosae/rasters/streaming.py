"""Zonal sums a tile at a time. Each tile is read once, for all zones and all statistics."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from geosae.rasters import sums
from geosae.rasters.grid import Grid
from geosae.rasters.masks import IN, STATES, Mask
from geosae.rasters.nodata import Tallies, Watch
from geosae.rasters.pixels import Source
from geosae.rasters.reading import Reading
from geosae.rasters.request import MOST_CLASSES, NotClasses, Request, Slots, check_class_numbers
from geosae.rasters.runs import Edges, Runs, centre_runs, fractional_runs
from geosae.rasters.sums import Totals
from geosae.rasters.zones import Tiling, Zones

# A covered share below this, of a pixel or of a zone smaller than one, is rounding error.
SLIVER = 1e-9
# Outlines are taken in batches that cross about this many pixels, however much they overlap.
BATCH_CROSSINGS = 1_000_000


@dataclass(frozen=True)
class Patch:
    """A window and the outlines that bear on it, but no pixels: part of a task for a worker."""

    first_row: int
    window: Grid
    edges: Edges
    zone: np.ndarray  # for each part in ``edges``
    smallest: np.ndarray | None  # for each part, when pixels count by their covered share

    def batches(self) -> Iterator["Patch"]:
        """The patch with some of its parts at a time."""
        spans = np.abs(self.edges.ends[:, 2:] - self.edges.ends[:, :2])
        across, down = np.minimum(spans, [self.window.width, self.window.height]).T
        crossings = down if self.smallest is None else down + across
        batch = (np.bincount(self.edges.part, crossings).cumsum() // BATCH_CROSSINGS)[
            self.edges.part
        ]
        for own in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1):
            yield replace(self, edges=self.edges.take(own))

    def runs(self) -> Runs:
        shape = self.window.height, self.window.width
        if self.smallest is None:
            return centre_runs(self.edges, *shape)
        return fractional_runs(self.edges, *shape, self.smallest)

    def cropped(self, runs: Runs) -> tuple[Grid, Runs]:
        """The part of the window that the runs need, and the runs within that."""
        top, left = int(runs.row.min()), int(runs.start.min())
        size = int(runs.row.max()) + 1 - top, int(runs.stop.max()) - left
        moved = runs._replace(row=runs.row - top, start=runs.start - left, stop=runs.stop - left)
        return self.window.part(top, left, *size), moved


def patches(zones: Zones, tiling: Tiling, fractional: bool) -> Iterator[Patch]:
    for row, window, edges in tiling:
        parts, part = np.unique(edges.part, return_inverse=True)
        zone = tiling.zone[parts]
        smallest = SLIVER * np.minimum(zones.pixels[zone], 1) if fractional else None
        yield Patch(row, window, edges._replace(part=part), zone, smallest)


@dataclass(frozen=True)
class Tile:
    """A task for a worker."""

    source: Source
    mask: Mask | None
    patch: Patch
    row_area: np.ndarray
    spread: bool
    slots: Slots | None
    all_classes: bool


def stream(
    source: Source,
    mask: Mask | None,
    zones: Zones,
    chosen: np.ndarray,
    fractional: bool,
    request: Request,
    totals: Totals,
    reading: Reading,
) -> None:
    """Add the pixels of the chosen zones to the totals."""
    if not chosen.any():
        return
    grid = zones.grid
    tiling = Tiling(zones, chosen, grid.tile_shape(source.block))
    row_area = request.row_areas(grid)

    def tiles() -> Iterator[Tile]:
        for patch in patches(zones, tiling, fractional):
            yield Tile(
                source=source,
                mask=mask,
                patch=patch,
                row_area=row_area[patch.first_row :][: patch.window.height],
                spread=request.needs_spread,
                slots=request.slots,
                all_classes=request.all_classes,
            )

    with closing(reading.run(summarise, tiles(), len(tiling.tiles))) as results:
        for zone, more in chain.from_iterable(results):
            if request.all_classes:
                met = totals.slots.keys() | more.slots.keys()
                _check_classes(np.array(list(met)))
                check_class_numbers(len(chosen), len(met))
            totals.add(zone, more)


def summarise(tile: Tile, seen: Tallies) -> list[tuple[np.ndarray, Totals]]:
    """The zones that have pixels in a tile, and their totals there, in batches."""
    return [_summarise(replace(tile, patch=patch), seen) for patch in tile.patch.batches()]


def _summarise(tile: Tile, seen: Tallies) -> tuple[np.ndarray, Totals]:
    runs = tile.patch.runs()
    zones, zone = np.unique(tile.patch.zone[runs.part], return_inverse=True)
    totals = Totals(
        sums.no_moments(len(zones)), {}, np.zeros((len(zones), len(STATES))) if tile.mask else None
    )
    if len(zones):
        row_area = tile.row_area[runs.row.min() :].copy()
        needed, runs = tile.patch.cropped(runs)
        watch = Watch(sums.painted(runs, needed.height, needed.width), seen)
        if tile.mask is not None:
            states, slot = tile.mask.states(needed, watch), np.array(STATES, np.uint16)
            ones = np.ones(needed.height)
            sums.tally_by_table(states, watch.used, slot, runs, ones, zone, totals.masked)
            watch = watch.only(states == IN)
        values, valid = tile.source.read(needed, watch=watch)
        valid &= watch.used
        by_run = sums.run_moments(values, valid, runs, row_area, tile.spread)
        sums.merge_moments(totals.moments, zone, by_run)
        if tile.all_classes or tile.slots is not None:
            totals.slots = _slot_areas(values, valid, runs, row_area, zone, tile.slots)
    return zones, totals


def _slot_areas(
    values: np.ndarray,
    valid: np.ndarray,
    runs: Runs,
    row_area: np.ndarray,
    zone: np.ndarray,
    slots: Slots | None,
) -> dict[float, np.ndarray]:
    """Areas by the position of each slot or, with no slots, by each value met."""
    if slots is None:
        keys = _values_in(values, valid)
        slots = Slots(keys, keys, "left")
    else:
        keys = np.arange(len(slots.lower))
    if not len(keys):
        return {}
    lower, upper = slots.limits(values.dtype)
    areas = np.zeros((zone.max() + 1, len(keys) + 1))  # the last column takes pixels in no slot
    if values.dtype.kind in "iu" and values.itemsize <= 2:
        codes = values.view(f"u{values.itemsize}")
        possible = np.arange(256**values.itemsize, dtype=codes.dtype).view(values.dtype)
        slot = np.maximum(np.searchsorted(lower, possible, side="right") - 1, 0)
        slot[(possible < lower[slot]) | (possible > upper[slot])] = len(keys)
        sums.tally_by_table(codes, valid, slot.astype(np.uint16), runs, row_area, zone, areas)
    else:
        sums.tally_by_limits(values, valid, lower, upper, runs, row_area, zone, areas)
    met = np.flatnonzero(areas[:, :-1].any(axis=0))
    return {keys[at].item(): areas[:, at].copy() for at in met}


def _values_in(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The values that may occur."""
    if values.itemsize == 1:
        return np.arange(256) + np.iinfo(values.dtype).min
    found = np.unique(values[valid])
    _check_classes(found)
    return found


def _check_classes(found: np.ndarray) -> None:
    if len(found) > MOST_CLASSES or (found % 1 != 0).any():
        raise NotClasses(
            f"classes=True needs a raster of at most {MOST_CLASSES:,} whole numbers, and this one "
            "seems to be continuous. Use bins=, or list the classes."
        )
