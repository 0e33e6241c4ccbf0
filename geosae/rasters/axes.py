"""A raster's CRS: its own, the user's, or the degrees that the axes of a NetCDF file imply."""

import re
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from geosae.crs import horizontal
from geosae.errors import InputError
from geosae.rasters.grid import same_crs

# The units of longitude and latitude in the CF conventions
EAST, NORTH = re.compile(r"degrees?_?(east|e)", re.I), re.compile(r"degrees?_?(north|n)", re.I)


def chosen_crs(own: Any, given: Any, in_degrees: bool, raster: str) -> str | None:
    """As WKT. Longitudes and latitudes with no datum are taken as WGS 84."""
    if own:
        own = own.to_wkt(version="WKT2_2019")
    if given is None:
        return own or (CRS(4326).to_wkt() if in_degrees else None)
    try:
        crs = CRS(given)
    except CRSError:
        raise InputError(f'crs={given!r:.200} is not a known CRS, such as "EPSG:4326".') from None
    if own and not same_crs(*(horizontal(CRS(one)).to_wkt() for one in (own, crs))):
        raise InputError(
            f"The raster {raster} has its own CRS, {CRS(own).name}, which is not {crs.name}. "
            "crs= is only for a raster that has none."
        )
    if not own and in_degrees and not crs.is_geographic:
        raise InputError(
            f"The axes of the raster {raster} are longitude and latitude, and {crs.name} is not "
            "in degrees. Drop crs=."
        )
    return own or crs.to_wkt()
