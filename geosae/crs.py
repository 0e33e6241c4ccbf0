"""What a coordinate reference system means for lengths, areas and the edge of the map."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

METRES_IN_A_RADIAN = 6_371_007.0
SQUARE_METRES = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acres": 4046.8564224}


def horizontal(crs: CRS) -> CRS:
    """The CRS without any vertical part or attached datum shift."""
    crs = crs.to_2d()
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def is_mercator(crs: CRS) -> bool:
    """Whether the CRS stretches lengths and areas far beyond their true size."""
    operation = horizontal(crs).coordinate_operation
    return operation is not None and operation.method_name.startswith(("Mercator", "Popular Vis"))


def metres_per_unit(crs: CRS) -> float:
    """The length of one map unit; for degrees, along a meridian."""
    factor = float(crs.axis_info[0].unit_conversion_factor)
    return factor * METRES_IN_A_RADIAN if crs.is_geographic else factor


def degrees_of(crs: CRS) -> CRS:
    """The longitudes and latitudes that a projection starts from."""
    return horizontal(crs).geodetic_crs or crs


class Wrap(NamedTuple):
    """A map whose x repeats: its western edge, the width of a turn, and the y of the poles."""

    west: float
    turn: float
    south: float
    north: float


@lru_cache
def wrap_of(crs: CRS | None) -> Wrap | None:
    """None unless the CRS is in degrees or is a cylindrical projection, as Mercator's is."""
    if crs is None:
        return None
    if crs.is_geographic:
        turn = round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)
        return Wrap(-turn / 2, turn, -turn / 4, turn / 4)
    if (seam := seam_of(crs)) is None:
        return None
    pole = 89.99 if is_mercator(crs) else 90
    x, y = _projected(crs, seam, [90, 180, 270], [-pole, 0, pole])
    if not np.isfinite([x, y]).all() or np.ptp(x, axis=0).max() + np.ptp(y, axis=1).max() > 1e-3:
        return None
    turn = float(2 * (x[1, 2] - x[1, 0]))
    return Wrap(float(x[1, 1]) - turn / 2, turn, float(y[0, 1]), float(y[2, 1]))


@lru_cache
def seam_of(crs: CRS) -> Wrap | None:
    """The longitudes of a projection that cuts the globe open opposite its central meridian."""
    operation = horizontal(crs).coordinate_operation
    if not crs.is_projected or operation is None or not (globe := wrap_of(degrees_of(crs))):
        return None
    meridians = (
        float(own.value) * own.unit_conversion_factor * globe.turn / (2 * np.pi)
        for own in operation.params
        if own.name.lower().startswith("lon")
    )
    middle = (round(next(meridians, 0.0), 10) - globe.west) % globe.turn + globe.west
    seam = globe._replace(west=middle + globe.west)
    try:
        x, y = _projected(crs, seam, [1e-6, 360 - 1e-6], [-40, 10, 50])
    except ProjError:
        return None
    if not np.isfinite([x, y]).all():
        return None
    return seam if np.abs(np.diff(x)).min() * metres_per_unit(crs) > 1e6 else None


def _projected(crs: CRS, seam: Wrap, east: list[float], north: list[float]) -> np.ndarray:
    """The x and y of a lattice, given in degrees from the seam and from the equator."""
    longitude, latitude = np.array(np.meshgrid(east, north)) * seam.turn / 360
    project = Transformer.from_crs(degrees_of(crs), horizontal(crs), always_xy=True).transform
    return np.array(project(seam.west + longitude, latitude))
