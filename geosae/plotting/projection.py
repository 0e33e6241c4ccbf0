"""The plane that a map is drawn on, and how long its units are on the ground."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.crs import ProjectedCRS
from pyproj.crs import coordinate_operation as conversions
from pyproj.exceptions import CRSError, ProjError

from geosae.crs import horizontal
from geosae.errors import InputError
from geosae.inputs import geometry

MOST_VARIATION = 1.1  # of the scale across a map that has a scale bar


def drawing_crs(outlines: gpd.GeoSeries, crs: Any = None) -> CRS | None:
    """``crs`` if it is given, an equal-area projection for degrees, else the outlines' own."""
    if crs is not None:
        try:
            return CRS.from_user_input(crs)
        except CRSError:
            raise InputError(f"crs={crs!r} is no known CRS. Give one such as 5070.") from None
    if outlines.crs is None or not outlines.crs.is_geographic:
        return outlines.crs
    return _equal_area(outlines)


def projected(shapes: gpd.GeoSeries, crs: CRS | None, what: str = "areas") -> gpd.GeoSeries:
    result = geometry.reprojected(shapes, crs, what, "map")
    if not np.isfinite(shapely.get_coordinates(result.values)).all():
        raise InputError(f"Some of the {what} cannot be shown in the map's CRS. Choose a crs=.")
    return result


def _equal_area(outlines: gpd.GeoSeries) -> CRS:
    """Lambert's azimuthal projection about the middle; for a hemisphere or more, Equal Earth."""
    base = horizontal(outlines.crs)
    in_degrees = np.degrees(base.axis_info[0].unit_conversion_factor)
    bounds = shapely.bounds(shapely.get_parts(outlines.values)) * in_degrees
    # The widest gap between longitudes is outside the map, wherever the antimeridian is.
    order = np.argsort(bounds[:, 0] % 360)
    wests = bounds[order, 0] % 360
    easts = np.maximum.accumulate(wests + (bounds[:, 2] - bounds[:, 0])[order])
    gaps = np.append(wests[1:], wests[0] + 360) - np.maximum(easts, easts[-1] - 360)
    span = 360 - gaps.max()
    south, north = bounds[:, 1].min(), bounds[:, 3].max()
    longitude, latitude = (easts[gaps.argmax()] - span / 2 + 180) % 360 - 180, (south + north) / 2
    if span > 180:
        if south < 40 and north > -40:
            return CRS("+proj=eqearth +datum=WGS84 +units=m")
        longitude, latitude = 0.0, np.copysign(90, latitude)
    conversion = conversions.LambertAzimuthalEqualAreaConversion(latitude, longitude)
    return CRS(ProjectedCRS(conversion, name="Lambert azimuthal equal-area", geodetic_crs=base))


def ground_metres(crs: CRS | None, bounds: np.ndarray) -> float | None:
    """The length on the ground of one unit across the map; None if no one length is true of it."""
    if crs is None or (base := horizontal(crs).geodetic_crs) is None:
        return None
    west, south, east, north = bounds
    step = (east - west) / 1000
    grid = np.meshgrid(np.linspace(west, east, 3), np.linspace(south, north, 3))
    x, y = (values.ravel() for values in grid)
    try:
        to_degrees = Transformer.from_crs(horizontal(crs), base, always_xy=True).transform
    except ProjError:
        return None
    ends = np.array([*to_degrees(x, y), *to_degrees(x + step, y)])
    ends *= np.degrees(base.axis_info[0].unit_conversion_factor)
    metres = (base.get_geod() or Geod(ellps="WGS84")).inv(*ends)[2] / step
    if not (np.isfinite(metres).all() and 0 < metres.max() < MOST_VARIATION * metres.min()):
        return None
    return float(metres[4])
