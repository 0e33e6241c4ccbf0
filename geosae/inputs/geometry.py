"""Checked copies of users' geometry, in the coordinate system that a job needs."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import ProjError

from geosae.errors import InputError, warn
from geosae.inputs.frames import check_frame, name_rows
from geosae.inputs.longitudes import POLYGONS, repaired
from geosae.inputs.reprojection import TO_SHOW, carried, untorn
from geosae.inputs.rings import AS_DRAWN, SHORT_WAY


def has_geometry(frame: pd.DataFrame) -> bool:
    return isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name in frame.columns


def polygons(areas: pd.DataFrame, purpose: str) -> gpd.GeoSeries:
    """The areas as valid two-dimensional polygons, indexed by position."""
    check_frame(areas)
    if not has_geometry(areas):
        raise InputError(f"{purpose} needs polygons, and the areas have no geometry.")
    shapes = np.array(areas.geometry.values, dtype=object)
    kinds = shapely.get_type_id(shapes)
    for at in np.flatnonzero(kinds == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapely.get_parts(shapes[at]))  # as overlays leave them
        if (shapely.get_dimensions(parts) == 2).any():
            shapes[at] = shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2])
    _check_present(areas, shapes, "areas")
    other = ~np.isin(shapely.get_type_id(shapes), POLYGONS)
    if other.any():
        raise InputError(
            f"{purpose} needs polygons, but {name_rows(areas, other)} are of another kind, "
            f"such as {shapes[other][0].geom_type}."
        )
    if shapely.has_z(shapes).any():
        shapes = shapely.force_2d(shapes)
    _check_degrees(areas, shapes, "areas")
    shapes = repaired(without_tears(areas, shapes))
    _check_present(areas, shapes, "areas")
    return gpd.GeoSeries(shapes, crs=areas.crs)


def without_tears(areas: pd.DataFrame, shapes: np.ndarray) -> np.ndarray:
    """The areas' shapes, where a ring that jumps from 179° to −179° is cut at 180° instead."""
    shapes, doubts = untorn(shapes, areas.crs)
    for doubt, way in (SHORT_WAY, "the short way round"), (AS_DRAWN, "the long way, as drawn"):
        if (rows := doubts == doubt).any():
            warn(
                f"{name_rows(areas, rows)} have an edge that spans over 180° of longitude, and "
                f"could go either way round the globe. It is taken to go {way}. To say which is "
                "meant, add vertices along it, or let longitudes run on past 180, as in 170 to 190."
            )
    return shapes


def points(plots: pd.DataFrame, what: str = "plots") -> gpd.GeoSeries:
    """The plots as points, indexed by position."""
    if not has_geometry(plots):
        raise InputError(
            f"The {what} have no geometry. Name an id column that they share with the areas "
            "with on=, or make them points with geopandas.points_from_xy."
        )
    shapes = np.array(plots.geometry.values, dtype=object)
    _check_present(plots, shapes, what)
    other = (shapely.get_dimensions(shapes) > 0) | (shapely.get_num_geometries(shapes) > 1)
    if other.any():
        raise InputError(
            f"{name_rows(plots, other, what)} are not single points. Use their centroids, "
            "or match by id with on=."
        )
    _check_degrees(plots, shapes, what)
    return gpd.GeoSeries(shapes, crs=plots.crs)


def _check_present(frame: pd.DataFrame, shapes: np.ndarray, what: str) -> None:
    absent = ~np.isfinite(shapely.bounds(shapes)).all(axis=1)
    if absent.any():
        raise InputError(
            f"The geometry is missing or empty in {name_rows(frame, absent, what)}. "
            "Repair or remove those rows."
        )


def off_the_globe(shapes: np.ndarray) -> np.ndarray:
    """Of shapes in degrees. Longitudes may run on past 360, as those from 20 to 380 do."""
    return (np.abs(shapely.bounds(shapes)) > [400, 90.001] * 2).any(axis=1)


def _check_degrees(frame: pd.DataFrame, shapes: np.ndarray, what: str) -> None:
    if frame.crs is None or not frame.crs.is_geographic:
        return
    if (wild := off_the_globe(shapes)).any():
        if np.abs(shapely.bounds(shapes)).max() <= 361:
            cause = "Longitude and latitude seem to be swapped: x is the longitude."
        elif wild.mean() > 0.5:
            cause = "The coordinates seem to be projected: give them their true CRS."
        else:
            cause = "Is that a row of totals, a code for missing, or in another CRS? Correct it."
        raise InputError(
            f"The CRS is in degrees, but {name_rows(frame, wild, what)} are off the globe. {cause}"
        )


def reprojected(
    shapes: gpd.GeoSeries, crs: CRS | None, what: str, target: str, error: float = TO_SHOW
) -> gpd.GeoSeries:
    """The shapes in ``crs``, with edges true to about ``error`` metres.

    Two layers that both lack a CRS are taken to share one.
    """
    if (shapes.crs is None) != (crs is None):
        lacking, having = (what, target) if shapes.crs is None else (target, what)
        raise InputError(
            f"There is a CRS for the {having} but no CRS for the {lacking}, so the two cannot "
            f"be overlaid. Give the {lacking} the CRS that the coordinates are in."
        )
    if crs is None or shapes.crs == crs:
        return shapes
    try:
        return carried(shapes, crs, error)
    except ProjError:
        raise InputError(
            f"The CRS of the {what} ({shapes.crs.name}) cannot be converted to that of the "
            f"{target} ({crs.name}). Give each the CRS that its coordinates are in."
        ) from None


def repeated_outlines(outlines: gpd.GeoSeries) -> np.ndarray:
    """The rows that a later row covers exactly."""
    shapes = outlines.values
    centres = shapely.bounds(shapely.centroid(shapes))
    marks = pd.DataFrame(np.column_stack([shapely.bounds(shapes), shapely.area(shapes), centres]))
    return (marks.duplicated(keep="last") & marks.notna().all(axis=1)).to_numpy()
