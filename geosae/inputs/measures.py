"""How large polygons are on the ground."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Proj
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertCylindricalEqualAreaConversion

from geosae.crs import degrees_of, horizontal, is_mercator, metres_per_unit, wrap_of
from geosae.errors import InputError
from geosae.inputs import frames, geometry
from geosae.inputs.reprojection import TO_MEASURE, carried, untorn

MOST_DISTORTION = 0.005


def square_metres(areas: pd.DataFrame) -> np.ndarray:
    outlines = equal_area(geometry.polygons(areas, "A unit as size="))
    if outlines.crs is None:
        raise InputError("The areas have no CRS, so their sizes are not known. Give them one.")
    lost = ~np.isfinite(shapely.bounds(outlines.values)).all(axis=1)
    frames.refuse(areas, lost, "The outline is off the globe", "Check the CRS.")
    return shapely.area(np.asarray(outlines.values)) * metres_per_unit(outlines.crs) ** 2


def equal_area(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """The shapes in an equal-area projection, unless theirs is one or near enough."""
    crs = None if shapes.crs is None else horizontal(shapes.crs)
    if crs is None or crs.geodetic_crs is None:
        return shapes
    if crs.is_projected:
        west, south, east, north = shapes.total_bounds
        x, y = np.meshgrid(np.linspace(west, east, 5), np.linspace(south, north, 5))
        projection = Proj(crs)
        places = projection(x.ravel(), y.ravel(), inverse=True)
        scales = np.array(projection.get_factors(*places).areal_scale)
        if np.abs(scales - 1).max() < MOST_DISTORTION:
            return shapes
    return carried(shapes, world_equal_area(crs), TO_MEASURE)


def world_equal_area(crs: CRS) -> CRS:
    """A projection on the same datum that has a place for everything."""
    conversion = LambertCylindricalEqualAreaConversion()
    return CRS(ProjectedCRS(conversion, geodetic_crs=degrees_of(crs)))


def relative_sizes(areas: pd.DataFrame) -> np.ndarray | None:
    """Quick and in no particular unit; None unless every row has a polygon."""
    if not geometry.has_geometry(areas):
        return None
    shapes = untorn(np.asarray(areas.geometry.values), areas.crs)[0]
    sizes = shapely.area(shapes)
    if wrap := wrap_of(areas.crs):
        north = shapely.bounds(shapes)[:, 1::2].mean(axis=1) - (wrap.south + wrap.north) / 2
        north *= 2 * np.pi / wrap.turn
        if areas.crs.is_geographic:
            sizes *= np.cos(north)
        elif is_mercator(areas.crs):
            sizes *= 1 - np.tanh(north) ** 2
    return sizes if (sizes > 0).all() else None
