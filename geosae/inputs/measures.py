"""How large polygons are on the ground."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import Proj
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertCylindricalEqualAreaConversion

from geosae.crs import horizontal, metres_per_unit
from geosae.errors import InputError
from geosae.inputs import geometry

MOST_DISTORTION = 0.005


def square_metres(areas: pd.DataFrame) -> np.ndarray:
    outlines = equal_area(geometry.polygons(areas, "A unit as size="))
    if outlines.crs is None:
        raise InputError("The areas have no CRS, so their sizes are not known. Give them one.")
    return shapely.area(np.asarray(outlines.values)) * metres_per_unit(outlines.crs) ** 2


def equal_area(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """The shapes in an equal-area projection, unless theirs is one or near enough."""
    crs = None if shapes.crs is None else horizontal(shapes.crs)
    if crs is None or crs.geodetic_crs is None:
        return shapes
    if crs.is_projected:
        west, south, east, north = shapes.total_bounds
        projection = Proj(crs)
        places = projection([west, east] * 2, [south, south, north, north], inverse=True)
        scales = np.array(projection.get_factors(*places).areal_scale)
        if np.abs(scales - 1).max() < MOST_DISTORTION:
            return shapes
    conversion = LambertCylindricalEqualAreaConversion()
    return shapes.to_crs(ProjectedCRS(conversion, geodetic_crs=crs.geodetic_crs))


def relative_sizes(areas: pd.DataFrame) -> np.ndarray | None:
    """Quick and in no particular unit; None unless every row has a polygon."""
    if not geometry.has_geometry(areas):
        return None
    shapes = np.asarray(areas.geometry.values)
    sizes = shapely.area(shapes)
    if areas.crs is not None and areas.crs.is_geographic:
        sizes *= np.cos(np.radians(shapely.bounds(shapes)[:, 1::2].mean(axis=1)))
    return sizes if (sizes > 0).all() else None
