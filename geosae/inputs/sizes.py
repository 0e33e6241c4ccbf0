"""The size of each area: what its estimate is multiplied by to give a total."""

from collections.abc import Hashable
from numbers import Real

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import Proj
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertCylindricalEqualAreaConversion

from geosae.crs import SQUARE_METRES, horizontal, metres_per_unit
from geosae.errors import InputError
from geosae.inputs import frames, geometry

MOST_DISTORTION = 0.005
SIZE_HINT = (
    'Pass size= a column of the areas\' sizes, a unit such as "ha" or "acres" to measure the '
    "polygons, or 1 if the estimates are totals already."
)


def means_totals(size: Hashable | None) -> bool:
    return isinstance(size, Real) and size == 1


def refuse_totals(size: Hashable | None) -> None:
    if means_totals(size):
        raise InputError("A model of plots estimates means, so size= is a column or a unit, not 1.")


def read_sizes(areas: pd.DataFrame, size: Hashable, response: str | None = None) -> np.ndarray:
    """From a column, from the polygons in a unit of area, or 1 for estimates that are totals.

    A unit must be the one that the ``response`` is per, if its units are stated.
    """
    if means_totals(size):
        return np.ones(len(areas))
    if isinstance(size, str) and size not in areas.columns and size.lower() in SQUARE_METRES:
        if response is not None and f"{response}_units" in areas.columns:
            _check_unit(response, areas[f"{response}_units"], size)
        return _square_metres(areas) / SQUARE_METRES[size.lower()]
    try:
        sizes = frames.numbers(areas, size)
    except InputError as error:
        raise InputError(f"{error} {SIZE_HINT}") from None
    frames.refuse(areas, ~(np.isfinite(sizes) & (sizes > 0)), f"{size!r} is not a positive number")
    return sizes


def _check_unit(response: str, stated: pd.Series, size: str) -> None:
    for units in map(str, stated.unique()):
        if units.endswith(" of forest"):
            raise InputError(
                f"{response} is in {units}, and size={size!r} measures the whole polygons. Pass a "
                "column of their forest areas."
            )
        for word, unit in ("acre", "acres"), ("ha", "ha"):
            if word in units.split("/")[1:] and SQUARE_METRES[unit] != SQUARE_METRES[size.lower()]:
                raise InputError(f"{response} is in {units}, so size= is {unit!r}, not {size!r}.")


def _square_metres(areas: pd.DataFrame) -> np.ndarray:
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
