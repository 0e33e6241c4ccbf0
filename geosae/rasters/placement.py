"""Putting polygons and points on a raster's grid."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geosae.crs import horizontal, metres_per_unit
from geosae.errors import InputError, warn
from geosae.inputs import frames, geometry
from geosae.rasters.grid import Grid
from geosae.rasters.sources import Source
from geosae.rasters.zones import Zones

# An area draws a warning when less than these shares of it are on the raster, or have data.
ENOUGH_ON_RASTER, ENOUGH_DATA = 0.999, 0.9
# A straight edge is taken to bend in another CRS no more than a circle of this radius does.
BEND_RADIUS, SHORTEST_STEP = 1e6, 100.0  # metres
BEND_PIXELS = 0.01


def place_zones(areas: pd.DataFrame, outlines: Any, source: Source) -> tuple[Zones, np.ndarray]:
    """The areas as zones, and the share of each that is on the raster."""
    zones = _zones(areas, outlines, source.grid)
    on_raster = zones.share_on_grid()
    if not on_raster.any():
        raise InputError(f"No area overlaps the raster {source.name}. Check the CRS of both.")
    return zones, on_raster


def place_points(places: Any, grid: Grid) -> np.ndarray:
    """The column and row of each point's pixel, as floats that may be off the grid or NaN."""
    points = np.asarray(geometry.reprojected(places, _crs(grid), "plots", "raster").values)
    xy = shapely.bounds(points)[:, :2]
    xy[~np.isfinite(xy)] = np.nan
    if _runs_to_360(grid):
        xy[:, 0] %= 360
    # The nudge puts a point that is exactly on a boundary always on the same side.
    return np.floor(grid.to_pixels(xy) + 1e-8)


def check_cover(
    areas: pd.DataFrame, on_raster: np.ndarray, cover: np.ndarray, raster: str, prefix: str
) -> None:
    if (poor := (on_raster < ENOUGH_ON_RASTER) | (cover < ENOUGH_DATA)).any():
        empty = f" {frames.name_rows(areas, cover == 0)} have none." if not cover.all() else ""
        warn(
            f"The raster {raster} does not fully cover {frames.name_rows(areas, poor)}. "
            f"{prefix}_cover is the share with data.{empty}"
        )


def densified(outlines: Any, error: float) -> Any:
    """With enough vertices that in another CRS an edge strays by about ``error`` metres."""
    shapes = np.array(outlines.values)
    unit = metres_per_unit(outlines.crs)
    step = max(np.sqrt(8 * BEND_RADIUS * error), SHORTEST_STEP) / unit
    # An outline that is longer than any on Earth has the wrong CRS, and would fill the memory.
    chosen = np.ptp(shapely.bounds(shapes).reshape(-1, 2, 2), axis=1).max(axis=1) * unit < 5e7
    if outlines.crs.is_geographic:  # an edge from 179° to −179° is meant the short way round
        parts, owner = shapely.get_parts(shapes, return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        jump = np.abs(np.diff(xy[:, 0])) * (np.diff(ring) == 0)
        chosen[owner[part[ring[1:][(jump > 300) & (jump < 360)]]]] = False
    shapes[chosen] = shapely.segmentize(shapes[chosen], step)
    return gpd.GeoSeries(shapes, crs=outlines.crs)


def _bends(source: CRS | None, target: CRS | None) -> bool:
    """Whether a straight line in the one is curved in the other."""
    if source is None or target is None or horizontal(source) == horizontal(target):
        return False
    return not all(crs.is_geographic and not crs.is_derived for crs in (source, target))


def _crs(grid: Grid) -> CRS | None:
    return None if grid.crs is None else CRS(grid.crs).to_2d()


def _runs_to_360(grid: Grid) -> bool:
    west, east = sorted(grid.to_map(np.array([[0, 0], [grid.width, 0]]))[:, 0])
    crs = _crs(grid)
    return crs is not None and crs.is_geographic and west > -5 and east > 185


def _zones(areas: pd.DataFrame, outlines: Any, grid: Grid) -> Zones:
    crs = _crs(grid)
    if crs is not None and _bends(outlines.crs, crs):
        pixel = abs(grid.transform.determinant) ** 0.5 * metres_per_unit(crs)
        outlines = densified(outlines, BEND_PIXELS * pixel)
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
    return Zones(_east_of_greenwich(shapes) if _runs_to_360(grid) else shapes, grid)


def _east_of_greenwich(shapes: np.ndarray) -> np.ndarray:
    """The shapes in longitudes from 0 to 360, as climate grids have them."""
    shapes = shapes.copy()
    for at in np.flatnonzero(shapely.bounds(shapes)[:, 0] < 0):
        copies = [shapes[at], shapely.transform(shapes[at], lambda xy: xy + np.array([360, 0]))]
        parts = shapely.get_parts(shapely.clip_by_rect(copies, 0, -91, 360, 91))
        shapes[at] = shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2])
    return shapes
