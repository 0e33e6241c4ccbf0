"""Zonal means of any function of a stack's pixels, a tile at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from geosae.inputs import geometry
from geosae.rasters.nodata import Tallies, Watch
from geosae.rasters.pixels import Source
from geosae.rasters.placement import check_cover, place_zones
from geosae.rasters.reading import Reading, check_crs
from geosae.rasters.runs import expand
from geosae.rasters.streaming import Patch, patches
from geosae.rasters.sums import painted
from geosae.rasters.zones import Tiling

# From units (one row each), their zones and weights, and the zone count, to a row of sums a zone.
Summer = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]
BATCH_PIXELS = 500_000


def pixel_means(
    areas: pd.DataFrame,
    sources: Sequence[Source],
    summer: Summer,
    width: int,
    prefix: str,
    executor: Executor | None,
) -> tuple[np.ndarray, np.ndarray]:
    """``width`` means for each area over its pixels with data in all sources, and their share.

    The pixels are the first source's, chosen as for zonal statistics.
    """
    first, outlines = sources[0], geometry.polygons(areas, "Averaging pixels")
    check_crs(sources, outlines)
    zones, on_raster = place_zones(areas, outlines, first)
    reading = Reading(sources, executor)
    totals = np.zeros((len(areas), 2 + width))
    for fractional in False, True:
        small = zones.pixels < 1 - 1e-9
        chosen = (totals[:, 0] == 0) & (small | (on_raster > 0.5)) if fractional else ~small
        if not (chosen := chosen & (on_raster > 0)).any():
            continue
        tiling = Tiling(zones, chosen, first.grid.tile_shape(first.block))
        results = reading.run(
            partial(_tile_sums, sources, summer, width),
            patches(zones, tiling, fractional),
            len(tiling.tiles),
        )
        with closing(results):
            for zone, sums in chain.from_iterable(results):
                totals[zone] += sums
    reading.check_codes()
    inside, with_data = totals[:, :2].T
    cover = on_raster * with_data / np.where(inside > 0, inside, 1)
    check_cover(areas, on_raster, cover, " with ".join(source.name for source in sources), prefix)
    return totals[:, 2:] / np.where(with_data > 0, with_data, np.nan)[:, None], cover


def _tile_sums(
    sources: Sequence[Source], summer: Summer, width: int, patch: Patch, seen: Tallies
) -> list[tuple[np.ndarray, np.ndarray]]:
    return [_patch_sums(sources, summer, width, batch, seen) for batch in patch.batches()]


def _patch_sums(
    sources: Sequence[Source], summer: Summer, width: int, patch: Patch, seen: Tallies
) -> tuple[np.ndarray, np.ndarray]:
    """The zones in a tile, each with its pixels, those that have data, and its sums."""
    runs = patch.runs()
    zones, zone = np.unique(patch.zone[runs.part], return_inverse=True)
    totals = np.zeros((len(zones), 2 + width))
    if not len(zones):
        return zones, totals
    window, runs = patch.cropped(runs)
    watch = Watch(painted(runs, window.height, window.width), seen)
    layers = [source.read(window, watch=watch) for source in sources]
    valid = np.logical_and.reduce([known for _, known in layers])
    lengths = runs.stop - runs.start
    totals[:, 0] = np.bincount(zone, lengths * runs.weight)
    batch = lengths.cumsum() // BATCH_PIXELS
    for own in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1):
        column, run = expand(runs.start[own], runs.stop[own])
        run = own[run]
        known = valid[runs.row[run], column]
        run, column = run[known], column[known]
        if len(run):
            units = np.column_stack([values[runs.row[run], column] for values, _ in layers])
            totals[:, 1] += np.bincount(zone[run], runs.weight[run], len(zones))
            totals[:, 2:] += summer(
                units.astype(np.float64), zone[run], runs.weight[run], len(zones)
            )
    return zones, totals
