"""Rasters that can be read a window at a time.

A source holds paths and settings but no pixels and no open file, so it can be sent to a worker.
"""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from geosae.errors import InputError, listing, warn
from geosae.inputs import frames
from geosae.rasters import resample
from geosae.rasters.grid import TILE_PIXELS, Grid

# Floating-point rasters mark empty pixels with about ±3.4e38, and often do not declare it.
LARGEST_VALUE = 3.4e38

NO_MASK_BAND = {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha}

Pixels = tuple[np.ndarray, np.ndarray]  # the values, and where they are data


@dataclass(frozen=True)
class Source(ABC):
    name: str
    grid: Grid
    block: tuple[int, int]

    @abstractmethod
    def cut(self, row: int, column: int, height: int, width: int) -> Pixels:
        """A window of the raster's own grid. What lies beyond the raster is not data."""

    def read(self, window: Grid, bilinear: bool = False) -> Pixels:
        """The raster on any grid. It is resampled only if the pixels do not coincide."""
        start = self.grid.offset_of(window)
        if start is not None:
            return self.cut(*start, window.height, window.width)
        values = np.full((window.height, window.width), np.nan)
        self._resample(window, bilinear, values)
        return values, ~np.isnan(values)

    def _resample(self, window: Grid, bilinear: bool, result: np.ndarray) -> None:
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
                self._resample(window.part(*corner.tolist(), *half.shape), bilinear, half)
            return
        values, valid = self.cut(*map(int, [*first[::-1], *size[::-1]]))
        resample.sample(values, valid, places - first, step, bilinear, result)


@dataclass(frozen=True)
class RasterFile(Source):
    path: str
    band: int
    nodata: float | None
    scale: float
    offset: float

    def cut(self, row: int, column: int, height: int, width: int) -> Pixels:
        shared = _overlap(self.grid, row, column, height, width)
        if shared is None:
            return _no_data(height, width)
        inside, place = shared
        with _opened(self.path) as file:
            values = file.read(self.band, window=inside)
            valid = _is_data(values, self.nodata)
            if not NO_MASK_BAND.intersection(file.mask_flag_enums[self.band - 1]):
                valid &= file.read_masks(self.band, window=inside) > 0
            # GDAL's mask heeds an alpha band only in some types and layouts.
            for band, kind in zip(file.indexes, file.colorinterp, strict=True):
                if kind == ColorInterp.alpha and band != self.band:
                    valid &= file.read(band, window=inside) > 0
        if (self.scale, self.offset) != (1, 0):
            values = _scaled(np.where(valid, values, 0), self.scale, self.offset)
        if values.shape == (height, width):
            return values, valid
        padded, known = _no_data(height, width, values.dtype)
        padded[place], known[place] = values, valid
        return padded, known


@dataclass(frozen=True)
class Mosaic(Source):
    """Files on one grid. Where they overlap, the first that has data is used."""

    files: tuple[RasterFile, ...]
    starts: tuple[tuple[int, int], ...]

    def cut(self, row: int, column: int, height: int, width: int) -> Pixels:
        values, valid = _no_data(height, width)
        for file, (top, left) in zip(self.files, self.starts, strict=True):
            if shared := _overlap(file.grid, row - top, column - left, height, width):
                inside, place = shared
                more, known = file.cut(inside.row_off, inside.col_off, inside.height, inside.width)
                values = values.astype(np.result_type(values, more), copy=False)
                np.copyto(values[place], more, where=~valid[place])
                valid[place] |= known
        return values, valid


def _scaled(stored: np.ndarray, scale: float, offset: float) -> np.ndarray:
    """Real values. Whole numbers under a decimal scale come out as decimals: 3 × 0.1 is 0.3."""
    short = [float(f"{factor:.6g}") for factor in (scale, offset)]  # files keep them as float32 too
    if stored.dtype.kind == "f" or not np.allclose(short, [scale, offset], rtol=1e-7, atol=0):
        return stored.astype(np.float64) * scale + offset
    decimals = max(len(np.format_float_positional(f).partition(".")[2]) for f in short)
    return np.round(stored * short[0] + short[1], decimals)


def _no_data(height: int, width: int, dtype: Any = np.uint8) -> Pixels:
    return np.zeros((height, width), dtype), np.zeros((height, width), bool)


def _overlap(
    grid: Grid, row: int, column: int, height: int, width: int
) -> tuple[Window, tuple[slice, slice]] | None:
    """The part of a window that is on a grid: within the grid, and within the window."""
    top, bottom = max(row, 0), min(row + height, grid.height)
    left, right = max(column, 0), min(column + width, grid.width)
    if top >= bottom or left >= right:
        return None
    place = slice(top - row, bottom - row), slice(left - column, right - column)
    return Window(left, top, right - left, bottom - top), place


def _is_data(values: np.ndarray, nodata: float | None) -> np.ndarray:
    if values.dtype.kind == "f":
        valid = np.abs(values) < LARGEST_VALUE
        if nodata is not None and abs(nodata) < LARGEST_VALUE:
            valid &= values != values.dtype.type(nodata)
        return valid
    if nodata is None or not float(nodata).is_integer():
        return np.ones(values.shape, bool)
    return values != int(nodata)


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        with rasterio.open(path) as file:
            yield file
    except RasterioError as error:
        raise InputError(f"The raster {path} cannot be read: {error.__cause__ or error}") from None


def open_stack(rasters: Mapping[str, Any], nodata: Any = None) -> dict[str, Source]:
    """Rasters by name. ``nodata`` is one value for all the files, or a mapping by name."""
    if not isinstance(rasters, Mapping) or not rasters:
        raise InputError('The rasters are a mapping by name, such as {"canopy": "canopy.tif"}.')
    if not isinstance(nodata, Mapping):
        nodata = {
            name: nodata for name, raster in rasters.items() if not isinstance(raster, Source)
        }
    if unknown := [name for name in nodata if name not in rasters]:
        raise InputError(
            f"nodata= names {unknown[0]!r}, which is not one of the rasters. "
            f"{frames.suggestion(unknown[0], rasters)}"
        )
    return {
        frames.check_prefix(name): open_raster(raster, None, nodata.get(name))
        for name, raster in rasters.items()
    }


def open_raster(raster: Any, band: int | None = None, nodata: float | None = None) -> Source:
    """A source from a path, an open dataset, a list of either, those with a band, or a recipe."""
    if isinstance(raster, tuple) and len(raster) == 2 and isinstance(raster[1], Integral):
        if band not in (None, raster[1]):
            raise InputError(f"The raster comes with band {raster[1]}, and band= is {band!r}.")
        raster, band = raster
    if isinstance(raster, Source):
        if band is not None or nodata is not None:
            raise InputError("band= and nodata= apply to files, not to a computed raster.")
        return raster
    if not isinstance(nodata, Real | None):
        raise InputError(f"nodata= takes one number, not {nodata!r}.")
    if not isinstance(raster, list | tuple):
        return _open_file(raster, band, nodata)
    if not raster:
        raise InputError("The list of raster tiles is empty.")
    files = tuple(_open_file(tile, band, nodata) for tile in raster)
    first = files[0]
    offsets = [first.grid.offset_of(file.grid) for file in files]
    if odd := [file.path for file, at in zip(files, offsets, strict=True) if at is None]:
        raise InputError(
            f"The tiles {listing(odd)} differ from {first.path} in CRS, pixel size or alignment. "
            "Warp them to one grid, or summarise each grid apart."
        )
    starts = np.array(offsets)
    stops = starts + [(file.grid.height, file.grid.width) for file in files]
    corner = starts.min(axis=0)
    grid = first.grid.part(*corner.tolist(), *(stops.max(axis=0) - corner).tolist())
    return Mosaic(
        first.name, grid, first.block, files, tuple(map(tuple, (starts - corner).tolist()))
    )


def _open_file(raster: Any, band: int | None, nodata: float | None) -> RasterFile:
    path = raster.name if isinstance(raster, rasterio.io.DatasetReaderBase) else raster
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A raster is a path or a list of paths, not {type(raster).__name__}.")
    path = os.path.expanduser(os.fspath(path))
    if os.path.exists(path):
        path = os.path.abspath(path)  # workers have their own working folder
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with _opened(path) as file:
            if file.count == 0:
                raise InputError(f"{path} holds several rasters: {listing(file.subdatasets)}.")
            if file.transform.is_identity and file.crs is None:
                raise InputError(f"The raster {path} is not georeferenced.")
            bands = sum(kind != ColorInterp.alpha for kind in file.colorinterp)
            if band is None and bands > 1:
                warn(
                    f"{path} has {bands} bands, and the first is used. Choose one with band=, or "
                    "where there is no such option, give the raster as a pair such as (path, 2)."
                )
            if band is not None and band not in file.indexes:
                raise InputError(f"{path} has bands 1 to {file.count}, and no band {band!r}.")
            at = int(band or 1) - 1
            if "complex" in file.dtypes[at]:
                raise InputError(f"The raster {path} holds complex numbers.")
            crs = file.crs.to_wkt(version="WKT2_2019") if file.crs else None
            return RasterFile(
                name=os.path.splitext(os.path.basename(path))[0],
                grid=Grid(crs, file.transform, file.height, file.width),
                block=file.block_shapes[at],
                path=path,
                band=at + 1,
                nodata=file.nodatavals[at] if nodata is None else nodata,
                scale=file.scales[at],
                offset=file.offsets[at],
            )
