"""Rasters that can be read a window at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import numpy as np
from rasterio.windows import Window

from geosae.compiled import compiled
from geosae.errors import InputError, warn
from geosae.rasters import resample
from geosae.rasters.grid import TILE_PIXELS, Grid
from geosae.rasters.nodata import Watch, is_data

Pixels = tuple[np.ndarray, np.ndarray]  # the values, and where they are data
AS_PAIR = ", or where there is no such option, give the raster as a pair such as (path, 2)"


@dataclass(frozen=True, repr=False, eq=False)
class Source(ABC):
    name: str
    grid: Grid
    block: tuple[int, int]

    def __repr__(self) -> str:
        """Addresses and settings can hold secrets, and are left out."""
        return f"<raster {self.name}: {self.grid.height:,} by {self.grid.width:,} pixels>"

    @abstractmethod
    def inputs(self) -> list["Stored"]:
        """The rasters that its values come from."""

    @abstractmethod
    def cut(
        self, row: int, column: int, height: int, width: int, watch: Watch | None = None
    ) -> Pixels:
        """A window of the raster's own grid. What lies beyond the raster is not data."""

    def read(self, window: Grid, bilinear: bool = False, watch: Watch | None = None) -> Pixels:
        """The raster on any grid. It is resampled only if the pixels do not coincide."""
        start = self.grid.offset_of(window)
        if start is not None:
            stop = np.add(start, (window.height, window.width))
            within = min(start) >= 0 and (stop <= (self.grid.height, self.grid.width)).all()
            if within or self.grid.wrap is None:  # or the rest may be at the grid's other end
                return self.cut(*start, window.height, window.width, watch)
        values = np.full((window.height, window.width), np.nan)
        self._resample(window, bilinear, watch, values)
        return values, ~np.isnan(values)

    def _resample(
        self, window: Grid, bilinear: bool, watch: Watch | None, result: np.ndarray
    ) -> None:
        places, step = resample.locate(window, self.grid)
        used = places[: (window.height - 1) // step + 2, : (window.width - 1) // step + 2]
        used = used[~np.isnan(used).any(axis=2)]
        extent = [self.grid.width, self.grid.height]
        first = np.clip(np.floor(used.min(axis=0, initial=np.inf)) - 1, 0, extent)
        size = np.clip(np.ceil(used.max(axis=0, initial=0)) + 1, 0, extent) - first
        if (size <= 0).any():
            return
        if size.prod() > 4 * TILE_PIXELS and max(result.shape) > step:  # the source is much finer
            axis = int(window.width > window.height)
            for at, half in enumerate(np.array_split(result, 2, axis)):
                corner = at * (np.array(result.shape) - half.shape)
                own = watch and watch._replace(used=np.array_split(watch.used, 2, axis)[at])
                self._resample(window.part(*corner.tolist(), *half.shape), bilinear, own, half)
            return
        row, column, height, width = map(int, [*first[::-1], *size[::-1]])
        places = places - first
        if watch is not None:
            watch = watch._replace(used=_under(watch.used, places, step, height, width, bilinear))
        values, valid = self.cut(row, column, height, width, watch)
        resample.sample(values, valid, places, step, bilinear, result)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Stored(Source):
    """A raster as the user gave it. ``local`` ones exist only in this process."""

    nodata: tuple[float, ...]
    trusted: bool = False  # the user has said that no other value is a code
    local: bool = False
    key: str = field(default_factory=lambda: uuid4().hex)

    def inputs(self) -> list["Stored"]:
        return [self]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Band(Stored):
    """Stored values are masked, then watched for codes, then scaled, whatever holds them."""

    scale: float
    offset: float
    corner: tuple[int, int] = (0, 0)  # its first row and column in a mosaic

    @abstractmethod
    def stored(self, window: Window) -> tuple[np.ndarray, list[np.ndarray]]:
        """The values in a window that is on the raster, and any masks beside its nodata."""

    def cut(
        self, row: int, column: int, height: int, width: int, watch: Watch | None = None
    ) -> Pixels:
        shared = overlap(self.grid, row, column, height, width)
        if shared is None:
            return no_data(height, width)
        inside, place = shared
        values, masks = self.stored(inside)
        valid = is_data(values, self.nodata)
        for mask in masks:
            valid &= mask
        if watch is not None and not self.trusted:
            corner = self.corner[0] + inside.row_off, self.corner[1] + inside.col_off
            watch._replace(used=watch.used[place]).note(self.key, values, valid, *corner)
        if (self.scale, self.offset) != (1, 0):
            values = _scaled(np.where(valid, values, 0), self.scale, self.offset)
        if values.shape == (height, width):
            return values, valid
        padded, known = no_data(height, width, values.dtype)
        padded[place], known[place] = values, valid
        return padded, known


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Mosaic(Stored):
    """Tiles on one grid, which share its key. Where they overlap, the first with data is used."""

    tiles: tuple[Band, ...]

    def cut(
        self, row: int, column: int, height: int, width: int, watch: Watch | None = None
    ) -> Pixels:
        values, valid = no_data(height, width)
        for tile in self.tiles:
            top, left = tile.corner
            if shared := overlap(tile.grid, row - top, column - left, height, width):
                part, place = shared
                empty = ~valid[place]
                own = watch and watch._replace(used=watch.used[place] & empty)
                more, known = tile.cut(part.row_off, part.col_off, part.height, part.width, own)
                values = values.astype(np.result_type(values, more), copy=False)
                np.copyto(values[place], more, where=empty)
                valid[place] |= known
        return values, valid


def chosen_band(band: Any, count: int, alphas: int, raster: str) -> int:
    if band is None and count - alphas > 1:
        warn(
            f"{raster} has {count - alphas} bands, and the first is used. Choose one with band="
            f"{AS_PAIR}."
        )
    if band is not None and band not in range(1, count + 1):
        raise InputError(f"{raster} has bands 1 to {count}, and no band {band!r}.")
    return int(band or 1)


def no_data(height: int, width: int, dtype: Any = np.uint8) -> Pixels:
    return np.zeros((height, width), dtype), np.zeros((height, width), bool)


def overlap(
    grid: Grid, row: int, column: int, height: int, width: int
) -> tuple[Window, tuple[slice, slice]] | None:
    """The part of a window that is on a grid: within the grid, and within the window."""
    top, bottom = max(row, 0), min(row + height, grid.height)
    left, right = max(column, 0), min(column + width, grid.width)
    if top >= bottom or left >= right:
        return None
    place = slice(top - row, bottom - row), slice(left - column, right - column)
    return Window(left, top, right - left, bottom - top), place


def _scaled(stored: np.ndarray, scale: float, offset: float) -> np.ndarray:
    """Real values. Whole numbers under a decimal scale come out as decimals: 3 × 0.1 is 0.3."""
    short = [float(f"{factor:.6g}") for factor in (scale, offset)]  # files keep them as float32 too
    if stored.dtype.kind == "f" or not np.allclose(short, [scale, offset], rtol=1e-7, atol=0):
        return stored.astype(np.float64) * scale + offset
    decimals = max(len(np.format_float_positional(f).partition(".")[2]) for f in short)
    return np.round(stored * short[0] + short[1], decimals)


@compiled
def _under(
    used: np.ndarray, places: np.ndarray, step: int, height: int, width: int, bilinear: bool
) -> np.ndarray:
    """The source's pixels that ``resample.sample`` takes for the centres that are used."""
    under = np.zeros((height, width), np.bool_)
    reach = 0.5 - 1e-6 if bilinear else 0.0
    for row in range(len(used)):
        above, below = places[row // step], places[row // step + 1]
        line = above + row % step / step * (below - above) + 1e-8
        for node in range((used.shape[1] - 1) // step + 1):
            (x0, y0), (x1, y1) = line[node], line[node + 1]
            dx, dy = (x1 - x0) / step, (y1 - y0) / step
            for at in range(min(step, used.shape[1] - node * step)):
                x, y = x0 + at * dx, y0 + at * dy
                if used[row, node * step + at] and 0 <= x < width and 0 <= y < height:
                    top, bottom = int(y - reach), min(int(y + reach), height - 1)
                    left, right = int(x - reach), min(int(x + reach), width - 1)
                    under[top, left] = under[top, right] = True
                    under[bottom, left] = under[bottom, right] = True
    return under
