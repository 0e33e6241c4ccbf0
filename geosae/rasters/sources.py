"""Rasters that can be read a window at a time.

A source holds paths and settings but no pixels and no open file, so it can be sent to a worker.
"""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from geosae.errors import InputError, listing, warn
from geosae.rasters.grid import Grid

# Floating-point rasters mark empty pixels with about ±3.4e38, and often do not declare it.
LARGEST_VALUE = 3.4e38
# How far, in pixels, a position may be off when one grid is laid on another.
WARP_TOLERANCE = 1e-4

Pixels = tuple[np.ndarray, np.ndarray]  # the values, and where they are data


@dataclass(frozen=True)
class Source(ABC):
    name: str
    grid: Grid
    block: tuple[int, int]

    @abstractmethod
    def read(self, window: Grid, resampling: str = "nearest") -> Pixels:
        """The raster on any grid. It is resampled only if the pixels do not coincide."""


@dataclass(frozen=True)
class RasterFile(Source):
    path: str
    band: int
    nodata: float | None
    scale: float
    offset: float

    def read(self, window: Grid, resampling: str = "nearest") -> Pixels:
        start = self.grid.offset_of(window)
        if start is None:
            values, valid = self._warped(window, resampling)
        else:
            values, valid = self._cut(*start, window.height, window.width)
        if (self.scale, self.offset) != (1, 0):
            values = np.where(valid, values, 0).astype(np.float64) * self.scale + self.offset
        return values, valid

    def _cut(self, row: int, column: int, height: int, width: int) -> Pixels:
        top, bottom = max(row, 0), min(row + height, self.grid.height)
        left, right = max(column, 0), min(column + width, self.grid.width)
        if top >= bottom or left >= right:
            return np.zeros((height, width), np.uint8), np.zeros((height, width), bool)
        inside = Window(left, top, right - left, bottom - top)
        with _opened(self.path) as file:
            values = file.read(self.band, window=inside)
            valid = _is_data(values, self.nodata)
            if MaskFlags.per_dataset in file.mask_flag_enums[self.band - 1]:
                valid &= file.read_masks(self.band, window=inside) > 0
        if values.shape == (height, width):
            return values, valid
        margins = (top - row, row + height - bottom), (left - column, column + width - right)
        return np.pad(values, margins), np.pad(valid, margins)

    def _warped(self, window: Grid, resampling: str) -> Pixels:
        if window.crs is None or self.grid.crs is None:
            raise InputError(
                f"{self.name} is on another grid, and without a CRS it cannot be moved."
            )
        with (
            _opened(self.path) as file,
            WarpedVRT(
                file,
                crs=window.crs,
                transform=window.transform,
                width=window.width,
                height=window.height,
                dtype="float64",
                src_nodata=self.nodata,
                nodata=np.nan,
                resampling=Resampling[resampling],
                tolerance=WARP_TOLERANCE,
                XSCALE=1,  # a fixed kernel, so that a value does not depend on the tile
                YSCALE=1,
            ) as warped,
        ):
            values = warped.read(self.band)
        return values, _is_data(values, None)


@dataclass(frozen=True)
class Mosaic(Source):
    """Files side by side. Where they overlap, the first that has data is used."""

    files: tuple[RasterFile, ...]
    aligned: bool

    def read(self, window: Grid, resampling: str = "nearest") -> Pixels:
        values = np.zeros((window.height, window.width), np.uint8)
        valid = np.zeros(values.shape, bool)
        for file in self.files:
            if file.grid.may_overlap(window):
                more, more_valid = file.read(window, resampling)
                values, valid = np.where(valid, values, more), valid | more_valid
        return values, valid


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


def open_raster(raster: Any, band: int | None = None, nodata: float | None = None) -> Source:
    """A source from a path, an open dataset, a list of either, or a recipe."""
    if isinstance(raster, Source):
        if band is not None or nodata is not None:
            raise InputError("band= and nodata= apply to files, not to a computed raster.")
        return raster
    if not isinstance(raster, list | tuple):
        return _open_file(raster, band, nodata)
    if not raster:
        raise InputError("The list of raster tiles is empty.")
    files = tuple(_open_file(tile, band, nodata) for tile in raster)
    first = files[0]
    starts = [first.grid.offset_of(file.grid) for file in files]
    corners = np.array(
        [
            (*start, start[0] + file.grid.height, start[1] + file.grid.width)
            for start, file in zip(starts, files, strict=True)
            if start is not None
        ]
    )
    (top, left), (bottom, right) = corners[:, :2].min(axis=0), corners[:, 2:].max(axis=0)
    grid = first.grid.part(int(top), int(left), int(bottom - top), int(right - left))
    return Mosaic(first.name, grid, first.block, files, None not in starts)


def own_grid(source: Source) -> Grid:
    """The grid of a raster whose own pixels are to be counted."""
    if isinstance(source, Mosaic) and not source.aligned:
        odd = [file.path for file in source.files if source.grid.offset_of(file.grid) is None]
        raise InputError(
            f"The tiles {listing(odd)} differ from {source.files[0].path} in CRS, pixel size or "
            "alignment. Warp them to one grid, or summarise each grid apart."
        )
    return source.grid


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
                warn(f"{path} has {bands} bands, and the first is used. Choose one with band=.")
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
