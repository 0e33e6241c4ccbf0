"""Raster statistics by polygon, as columns."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geosae.errors import InputError, listing, warn
from geosae.inputs import frames, geometry
from geosae.inputs.frames import Frame
from geosae.rasters import whole_polygon
from geosae.rasters.grid import Grid
from geosae.rasters.request import Request, value_label
from geosae.rasters.sources import open_raster
from geosae.rasters.streaming import stream
from geosae.rasters.sums import AREA, COUNT, INSIDE, MAX, MIN, SQUARES, SUM, Totals, no_moments
from geosae.rasters.zones import Zones

# An area draws a warning when less than these shares of it are on the raster, or have data.
ENOUGH_ON_RASTER, ENOUGH_DATA = 0.999, 0.9


def zonal(
    areas: Frame,
    raster: Any,
    *,
    stats: str | Iterable[str] | None = ("mean",),
    name: str | None = None,
    bins: Iterable[float] | None = None,
    classes: Iterable[float] | Mapping[float, str] | bool | None = None,
    unit: str = "count",
    closed: str = "left",
    fractional: bool = False,
    band: int | None = None,
    nodata: float | None = None,
    add_stats: Mapping[str, Callable[..., float]] | None = None,
    executor: Executor | None = None,
) -> Frame:
    """Append a raster's statistics in each polygon.

    A pixel counts if its centre is inside, as in rasterstats. A polygon that is smaller than a
    pixel, or holds no centre, takes the pixels that it touches, weighted by overlap.

    Parameters
    ----------
    raster
        A path, a list of tiles on one grid, or :func:`geosae.canopy_height`. The polygons are
        reprojected to its CRS.
    stats
        ``count``, ``sum``, ``mean``, ``std``, ``min``, ``max`` and ``range`` work at any size.
        ``median``, ``percentile_<q>``, ``majority``, ``minority`` and ``unique`` read each
        polygon's whole bounding box.
    name
        The prefix of the new columns; by default the file's name.
    bins
        Edges. ``[0, 5, 10]`` gives the columns ``<name>_0_5`` and ``<name>_5_10``.
    classes
        Values (``[1, 2]`` gives ``<name>_1`` and ``<name>_2``), a mapping from value to label,
        or True for every value that occurs.
    unit
        For bins and classes: ``"count"`` of pixels, ``"m2"``, ``"ha"``, ``"km2"``, ``"acres"``,
        or ``"share"`` of the area that has data.
    closed
        Which of its edges a bin includes, ``"left"`` or ``"right"``. The two outermost edges
        are always included.
    fractional
        Weight every pixel by the share of it that is inside.
    band, nodata
        The band, from 1, and a value to use in place of the file's nodata value.
    add_stats
        Functions of a polygon's masked array, by column label, as in rasterstats.
    executor
        Where tiles are read; by default on this machine's cores.

    Returns
    -------
    The areas with ``<name>_<stat>``, a column for each bin or class, and ``<name>_cover``, the
    share of the polygon that has data.
    """
    request = Request(stats, add_stats, bins, closed, classes, unit)
    outlines = geometry.polygons(areas, "A zonal summary")
    source = open_raster(raster, band, nodata)
    name = frames.check_prefix(source.name if name is None else name)
    zones = _zones(areas, outlines, source.grid)
    on_raster = zones.share_on_grid()
    if not on_raster.any():
        raise InputError(f"No area overlaps the raster {source.name}. Check the CRS of both.")
    whole = [*request.whole_polygon, *request.add_stats]
    if whole:
        _check_whole(areas, zones, whole, fractional)

    totals = Totals(no_moments(len(areas)), {})
    by_overlap = (zones.pixels < 1 - 1e-9) | fractional
    stream(source, zones, (on_raster > 0) & ~by_overlap, False, request, totals, executor)
    by_overlap |= (totals.moments[:, INSIDE] == 0) & (on_raster > 0.5)
    stream(source, zones, (on_raster > 0) & by_overlap, True, request, totals, executor)

    moments = totals.moments
    has_data = moments[:, COUNT] > 0
    found = _statistics(moments)
    if whole:
        found |= whole_polygon.whole_polygon_stats(
            source, zones, has_data, by_overlap, request, executor
        )
    columns = {label: found[label] for label in [*request.stats, *request.add_stats]}
    labels: Mapping[Any, str] = request.labels
    if request.all_classes:
        labels = {value: value_label(value) for value in sorted(totals.slots)}
    divisor = np.where(has_data, moments[:, AREA] if request.unit == "share" else 1, np.nan)
    columns |= {label: totals.slots.get(key, 0) / divisor for key, label in labels.items()}
    columns["cover"] = on_raster * moments[:, COUNT] / np.where(has_data, moments[:, INSIDE], 1)

    poor = (on_raster < ENOUGH_ON_RASTER) | (columns["cover"] < ENOUGH_DATA)
    if poor.any():
        empty = f" {frames.name_rows(areas, ~has_data)} have none." if not has_data.all() else ""
        warn(
            f"The raster {source.name} does not fully cover {frames.name_rows(areas, poor)}. "
            f"{name}_cover is the share with data.{empty}"
        )
    return frames.append(areas, {f"{name}_{label}": values for label, values in columns.items()})


def _zones(areas: pd.DataFrame, outlines: Any, grid: Grid) -> Zones:
    crs = None if grid.crs is None else CRS(grid.crs).to_2d()
    shapes = np.asarray(geometry.reprojected(outlines, crs, "areas", "raster").values)
    bounds = shapely.bounds(shapes)
    if (lost := ~np.isfinite(bounds).all(axis=1)).any():
        raise InputError(
            f"{frames.name_rows(areas, lost)} have no place in the raster's CRS. Check their CRS."
        )
    if crs is not None and crs.is_geographic and not outlines.crs.is_geographic:
        parts, owner = shapely.get_parts(shapes, return_index=True)
        wide = np.ptp(shapely.bounds(parts)[:, ::2], axis=1) > 300
        if (torn := np.bincount(owner[wide], minlength=len(areas)) > 0).any():
            raise InputError(
                f"{frames.name_rows(areas, torn)} cross the 180th meridian, where a raster in "
                "degrees ends. Split them along it."
            )
    if crs is not None and crs.is_geographic:
        west, east = sorted(grid.to_map(np.array([[0, 0], [grid.width, 0]]))[:, 0])
        if west > -5 and east > 185:
            shapes = _east_of_greenwich(shapes)
    return Zones(shapes, grid)


def _east_of_greenwich(shapes: np.ndarray) -> np.ndarray:
    """The shapes in longitudes from 0 to 360, as climate grids have them."""
    shapes = shapes.copy()
    for at in np.flatnonzero(shapely.bounds(shapes)[:, 0] < 0):
        copies = [shapes[at], shapely.transform(shapes[at], lambda xy: xy + np.array([360, 0]))]
        parts = shapely.get_parts(shapely.clip_by_rect(copies, 0, -91, 360, 91))
        shapes[at] = shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2])
    return shapes


def _check_whole(areas: pd.DataFrame, zones: Zones, stats: list[str], fractional: bool) -> None:
    if fractional:
        raise InputError(f"{listing(stats)} cannot be computed with fractional pixels.")
    large = whole_polygon.windows(zones)[1].prod(axis=1) > whole_polygon.MOST_PIXELS
    if large.any():
        raise InputError(
            f"{listing(stats)} needs all of a polygon's pixels in memory, and "
            f"{frames.name_rows(areas, large)} span more than {whole_polygon.MOST_PIXELS:,}. "
            "Use bins=, which works at any size, or a coarser raster."
        )


def _statistics(moments: np.ndarray) -> dict[str, np.ndarray]:
    known = np.where(moments[:, [COUNT]] > 0, moments, np.nan).T
    return {
        "count": moments[:, COUNT],
        "sum": known[SUM],
        "mean": known[SUM] / known[COUNT],
        "std": np.sqrt(known[SQUARES] / known[COUNT]),
        "min": known[MIN],
        "max": known[MAX],
        "range": known[MAX] - known[MIN],
    }
