"""The plane that a map is drawn on, and how long its units are on the ground."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.crs import ProjectedCRS
from pyproj.crs import coordinate_operation as conversions
from pyproj.exceptions import CRSError, ProjError

from geosae.crs import degrees_of, horizontal, seam_of, wrap_of
from geosae.errors import InputError
from geosae.inputs import geometry, longitudes
from geosae.inputs.reprojection import carried, repeating

MOST_VARIATION = 1.1  # of the scale across a map that has a scale bar


def drawing_crs(outlines: gpd.GeoSeries, crs: Any = None) -> CRS | None:
    """``crs`` if it is given, else the outlines' own, unless that is in degrees or splits them."""
    if crs is not None:
        try:
            return CRS.from_user_input(crs)
        except CRSError:
            raise InputError(f"crs={crs!r} is no known CRS. Give one such as 5070.") from None
    if outlines.crs is None:
        return None
    if outlines.crs.is_geographic:
        return _equal_area(outlines)
    turning = repeating(outlines)
    if wrap := wrap_of(turning.crs):
        spread = turning is not outlines or np.ptp(turning.total_bounds[::2]) > wrap.turn / 2
        if spread and longitudes.extent(np.asarray(turning.values), wrap)[1] < wrap.turn / 2:
            return _equal_area(carried(turning, degrees_of(outlines.crs), np.inf))
    return outlines.crs


def projected(shapes: gpd.GeoSeries, crs: CRS | None, what: str = "areas") -> gpd.GeoSeries:
    """Parts that meet only at the edge of their own map are joined, so that no line parts them."""
    if crs is not None and shapes.crs is not None and shapes.crs != crs:
        together = longitudes.gathered(np.asarray(shapes.values), wrap_of(shapes.crs))
        shapes = gpd.GeoSeries(together, crs=shapes.crs)
    result = geometry.reprojected(shapes, crs, what, "map")
    if not np.isfinite(shapely.get_coordinates(result.values)).all():
        raise InputError(f"Some of the {what} cannot be shown in the map's CRS. Choose a crs=.")
    return result


def lines_between(points: np.ndarray, pairs: np.ndarray, crs: CRS | None) -> list[np.ndarray]:
    """A line for each pair of points; across the edge of a world map, a half from each."""
    lines = points[pairs]
    turning = repeating(gpd.GeoSeries(shapely.points(points), crs=crs))
    if crs is None or not wrap_of(turning.crs) or not (wrap := wrap_of(crs) or seam_of(crs)):
        return list(lines)
    places = shapely.get_coordinates(turning.values)
    if not wrap_of(crs):
        places[:, 0] = longitudes.beside(places[:, 0], wrap.west + wrap.turn / 2, wrap)
    across = np.ptp(places[pairs, 0], axis=1) > wrap.turn / 2
    starts, stops = places[pairs[across].ravel()], places[pairs[across, ::-1].ravel()]
    stops[:, 0] = longitudes.beside(stops[:, 0], starts[:, 0], wrap)
    stops = (starts + stops) / 2
    stops[:, 0] = np.clip(stops[:, 0], *wrap.west + wrap.turn * np.array([1e-6, 1 - 1e-6]))
    rims = gpd.GeoSeries(shapely.points(stops), crs=turning.crs).to_crs(crs)
    stubs = np.stack([lines[across].reshape(-1, 2), shapely.get_coordinates(rims.values)], axis=1)
    return [*lines[~across], *stubs]


def _equal_area(outlines: gpd.GeoSeries) -> CRS:
    """Lambert's azimuthal projection about the middle; for a hemisphere or more, Equal Earth."""
    base = horizontal(outlines.crs)
    wrap = wrap_of(base)
    assert wrap is not None
    reach = [*longitudes.extent(np.asarray(outlines.values), wrap), *outlines.total_bounds[1::2]]
    longitude, span, south, north = np.array(reach) * 360 / wrap.turn
    latitude = (south + north) / 2
    if span > 180:
        if south < 40 and north > -40:
            pacific = span <= 360 * longitudes.WORLD_WIDE and abs(longitude) + span / 2 > 180.001
            return CRS(f"+proj=eqearth +lon_0={round(longitude) * pacific} +datum=WGS84 +units=m")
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
