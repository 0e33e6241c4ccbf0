"""A raster's grid: where its pixels are, how large they are, and how it is cut into tiles."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from affine import Affine
from pyproj import CRS, Transformer

from geosae.crs import Wrap, horizontal, is_mercator, metres_per_unit, wrap_of
from geosae.errors import InputError
from geosae.inputs.longitudes import beside

TILE_PIXELS = 4 * 2**20
NUDGE = 1e-8  # of a pixel: it puts a place that is exactly on a boundary always on the same side


@lru_cache
def same_crs(first: str | None, second: str | None) -> bool:
    if first is None or second is None:
        return first == second
    return CRS(first).to_2d().equals(CRS(second).to_2d(), ignore_axis_order=True)


@lru_cache
def _wrap(crs: str | None) -> Wrap | None:
    return None if crs is None else wrap_of(CRS(crs).to_2d())


@dataclass(frozen=True)
class Grid:
    crs: str | None  # as WKT
    transform: Affine
    height: int
    width: int

    def part(self, row: int, column: int, height: int, width: int) -> "Grid":
        """A window of this grid, which may reach beyond it."""
        t = self.transform
        x, y = self.to_map(np.array([column, row])).tolist()
        return Grid(self.crs, Affine(t.a, t.b, x, t.d, t.e, y), height, width)

    def to_pixels(self, xy: np.ndarray) -> np.ndarray:
        """Map coordinates as (column, row)."""
        t = self.transform
        return (xy - [t.c, t.f]) @ np.linalg.inv([[t.a, t.b], [t.d, t.e]]).T

    def to_map(self, pixels: np.ndarray) -> np.ndarray:
        t = self.transform
        return pixels @ [[t.a, t.d], [t.b, t.e]] + [t.c, t.f]

    @property
    def wrap(self) -> Wrap | None:
        return _wrap(self.crs)

    @property
    def middle(self) -> float:
        """The x in the middle of the one turn that is used, where a grid may have more than one."""
        corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * [self.width, self.height]
        x = self.to_map(corners)[:, 0]
        return float(x.min() + min(np.ptp(x), self.wrap.turn if self.wrap else np.inf) / 2)

    def find(self, xy: np.ndarray) -> np.ndarray:
        """As ``to_pixels``, whichever way the longitudes are numbered. NaN if there is no place."""
        xy = np.where(np.isfinite(xy), xy, np.nan)
        if (wrap := self.wrap) is None:
            return self.to_pixels(xy)
        t = self.transform
        xy[:, 0] = beside(xy[:, 0], self.middle - NUDGE * t.a, wrap)
        pixels = self.to_pixels(xy)
        if not (t.b or t.d) and abs(t.a) * (self.width + 0.01) > wrap.turn:
            # A rounded pixel size leaves no gap in a grid of the world.
            pixels[:, 0] = np.clip(pixels[:, 0], 0, self.width - 2 * NUDGE)
        return pixels

    def offset_of(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column at which another grid starts, if its pixels coincide with ours."""
        if not same_crs(self.crs, other.crs):
            return None
        spans = np.array([[0, 0], [other.width, 0], [0, other.height]])
        offsets = self.to_pixels(other.to_map(spans)) - spans
        column, row = np.round(offsets[0])
        return (int(row), int(column)) if np.abs(offsets - [column, row]).max() < 1e-3 else None

    def tile_shape(self, block: tuple[int, int]) -> tuple[int, int]:
        """A tile made of whole blocks of the file, so that no block is decoded twice."""
        rows, columns = block
        if rows * columns > 4 * TILE_PIXELS:
            rows = 1
        across = max(1, round(TILE_PIXELS**0.5 / columns))
        width = min(across * columns, self.width)
        return max(1, TILE_PIXELS // (width * rows)) * rows, width

    def pixel_areas(self) -> np.ndarray:
        """The area of a pixel in each row, in m².

        It is measured on the ellipsoid for grids in degrees and in Mercator, where it changes
        greatly with latitude. For any other projection it is the area on the map.
        """
        if self.crs is None:
            raise InputError("The raster has no CRS, so the area of its pixels is not known.")
        crs, t = horizontal(CRS(self.crs)), self.transform
        if not (crs.is_geographic or is_mercator(crs)):
            return np.full(self.height, abs(t.determinant) * metres_per_unit(crs) ** 2)
        if t.b or t.d:
            raise InputError(
                "Areas on a rotated grid need an equal-area CRS. Reproject the raster."
            )

        globe, ellipsoid = crs.geodetic_crs, crs.ellipsoid
        assert globe is not None and ellipsoid is not None  # noqa: PT018
        to_angles = Transformer.from_crs(crs, globe, always_xy=True).transform
        radians = globe.axis_info[0].unit_conversion_factor
        edges = t.f + t.e * np.arange(self.height + 1)
        latitude = to_angles(np.zeros_like(edges), edges)[1] * radians
        spacing = abs(to_angles(t.a, 0.0)[0] - to_angles(0.0, 0.0)[0]) * radians
        minor = ellipsoid.semi_minor_metre
        eccentricity = max(np.sqrt(1 - (minor / ellipsoid.semi_major_metre) ** 2), 1e-12)
        sine = np.sin(np.clip(latitude, -np.pi / 2, np.pi / 2))
        # The area from the equator to each latitude: Snyder (1987), Map Projections, eq. 3-12.
        zone = (
            sine / (1 - (eccentricity * sine) ** 2) + np.arctanh(eccentricity * sine) / eccentricity
        )
        return np.abs(np.diff(zone)) * spacing * minor**2 / 2
