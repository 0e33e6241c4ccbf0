"""Statistics that need all of a polygon's pixels at once, such as the median, from rasterstats."""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio.errors import NotGeoreferencedWarning
from rasterstats import zonal_stats

from geosae.errors import InputError
from geosae.rasters.grid import Grid
from geosae.rasters.masks import IN, Mask
from geosae.rasters.nodata import Tallies
from geosae.rasters.pixels import Source
from geosae.rasters.reading import Reading
from geosae.rasters.request import Request
from geosae.rasters.zones import Zones
from geosae.tasks import MOST_THREADS, local_threads

MOST_PIXELS = 100_000_000


@dataclass(frozen=True)
class Polygon:
    source: Source
    mask: Mask | None
    windows: list[Grid]  # side by side: two where it lies across the edge of a world grid
    shape: shapely.Geometry  # in pixels from the window's corner, with y upwards
    by_overlap: bool
    stats: list[str]
    add_stats: dict[str, Callable[..., float]]


def windows(zones: Zones) -> tuple[np.ndarray, np.ndarray]:
    """The first column and row of each zone's bounding box on the grid, and its size."""
    shapes, rolled = zones.rolled()
    bounds = shapely.bounds(shapes)
    ends = zones.origin + np.stack([np.floor(bounds[:, :2]), np.ceil(bounds[:, 2:])]).astype(int)
    ends[0, ~rolled] = zones.origin[~rolled]
    first, stop = np.where(
        rolled[:, None], ends, ends.clip(0, [zones.grid.width, zones.grid.height])
    )
    return first, stop - first


def whole_polygon_stats(
    source: Source,
    mask: Mask | None,
    zones: Zones,
    chosen: np.ndarray,
    small: np.ndarray,
    request: Request,
    reading: Reading,
) -> dict[str, np.ndarray]:
    (first, size), shapes, grid = windows(zones), zones.rolled()[0], zones.grid

    def task(zone: int) -> Polygon:
        (column, row), (width, height) = first[zone].tolist(), size[zone].tolist()
        shift = zones.origin[zone] - first[zone]
        column %= grid.width
        inside = min(width, grid.width - column)
        spans = (column, inside), (0, width - inside)
        return Polygon(
            source,
            mask,
            [grid.part(row, left, height, across) for left, across in spans if across],
            _clipped(
                shapely.transform(shapes[zone], lambda xy: (xy + shift) * [1, -1]),
                width,
                height,
            ),
            bool(small[zone]),
            request.whole_polygon,
            request.add_stats,
        )

    names = [*request.whole_polygon, *request.add_stats]
    table = np.full((len(chosen), len(names)), np.nan)
    wanted = np.flatnonzero(chosen).tolist()
    # The threads together hold no more pixels than one polygon may have.
    threads = MOST_PIXELS // size[wanted].prod(axis=1).max(initial=1)
    # rasterio switches warnings off and on as it rasterises. On several threads it can leave them
    # off, and the user would miss ours.
    with warnings.catch_warnings(), local_threads(int(np.clip(threads, 1, MOST_THREADS))) as pool:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        results = reading.run(_summarise, map(task, wanted), len(wanted), "area", pool)
        with closing(results):
            for result, zone in zip(results, wanted, strict=True):
                table[zone] = [np.nan if result[name] is None else result[name] for name in names]
    return dict(zip(names, table.T, strict=True))


def _clipped(shape: shapely.Geometry, width: int, height: int) -> shapely.Geometry:
    """rasterstats pads the pixels to the polygon's bounds, which may reach far off the raster."""
    frame = shapely.box(0, -height, width, 0).buffer(500).envelope
    if frame.contains(shape.envelope):
        return shape
    parts = shapely.get_parts(shapely.make_valid(shape).intersection(frame))
    return shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2])


def _summarise(task: Polygon, seen: Tallies) -> dict[str, float | None]:
    # The streamed pass has watched these pixels.
    pieces = [task.source.read(window) for window in task.windows]
    values, valid = pieces[0] if len(pieces) == 1 else map(np.hstack, zip(*pieces, strict=True))
    if task.mask is not None:
        valid &= np.hstack([task.mask.states(window) for window in task.windows]) == IN
    found = zonal_stats(
        task.shape,
        np.where(valid, values.astype(np.float64), np.nan),
        affine=Affine(1, 0, 0, 0, -1, 0),
        nodata=np.nan,
        stats=["count", *task.stats],
        all_touched=task.by_overlap,
        raster_out=True,
    )[0]
    pixels, corner = found["mini_raster_array"], found["mini_raster_affine"]
    result = {name: found[name] for name in task.stats}
    if task.by_overlap and task.stats:
        rows, columns = np.nonzero(~np.ma.getmaskarray(pixels))
        x, y = corner.c + columns, corner.f - rows
        shares = shapely.area(shapely.intersection(shapely.box(x, y - 1, x + 1, y), task.shape))
        result = _weighted(pixels.compressed()[shares > 0], shares[shares > 0], task.stats)
    for name, function in task.add_stats.items():
        result[name] = function(
            np.ma.array(pixels.filled(0).astype(values.dtype), mask=pixels.mask)
        )
        if np.ndim(result[name]) or isinstance(result[name], str | dict):
            raise InputError(f"The function {name!r} in add_stats= must give one number.")
    return result


def _weighted(values: np.ndarray, shares: np.ndarray, stats: list[str]) -> dict[str, Any]:
    """rasterstats' statistics for pixels that count by their overlap."""
    distinct, which = np.unique(values, return_inverse=True)
    weights = np.bincount(which, shares)
    found = {
        "majority": distinct[weights.argmax()],
        "minority": distinct[weights.argmin()],
        "unique": len(distinct),
    }
    for stat in set(stats) - set(found):
        rank = 50 if stat == "median" else float(stat.removeprefix("percentile_"))
        found[stat] = np.percentile(distinct, rank, weights=weights, method="inverted_cdf")
    return found
