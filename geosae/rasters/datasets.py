"""Rasters that GDAL reads.

A file is held as its address and settings, with no pixels and no handle, so it can be sent to a
worker. A dataset that its name would not give again is read through the user's own handle.
"""

import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import Context, copy_context
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, DatasetReaderBase, MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from geosae.errors import InputError
from geosae.rasters import addresses
from geosae.rasters.axes import EAST, NORTH, chosen_crs
from geosae.rasters.grid import Grid
from geosae.rasters.nodata import in_half_precision
from geosae.rasters.pixels import Band, chosen_band
from geosae.rasters.settings import Settings

IN_PROCESS = re.compile(r"/vsi(mem|riopener|pythonfilelike)")
# A handle serves one thread at a time, and two warped datasets can share one.
_HANDLES = threading.RLock()
# These drivers have one lock for all files. A thread that holds it waits for Python's to log a
# warning, while another holds Python's and waits for it to close a file. So they take turns.
ONE_AT_A_TIME = re.compile(r"netcdf|hdf|grib|\.(nc4?|h5|he5|grb2?)\b", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Dataset:
    """How to get at an open dataset."""

    address: str
    options: dict[str, Any]
    settings: Settings
    handle: Any = None
    serial: bool = True  # until its driver is known

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with self.settings.applied(), _HANDLES if self.serial else nullcontext():
            try:
                if self.handle is None:
                    with rasterio.open(self.address, **self.options) as file:
                        yield file
                else:
                    yield self.handle
            except RasterioError as error:
                cause = Settings.current().hidden_in(str(error.__cause__ or error))
                cause = addresses.printable(cause.replace(self.address, str(self)))
                raise InputError(f"The raster {self} cannot be read: {cause}") from None

    def __str__(self) -> str:
        return addresses.printable(self.address)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RasterFile(Band):
    dataset: Dataset
    band: int
    masked: bool  # whether GDAL's mask says more than the nodata values
    context: Context | None  # where rasterio finds the opener of a handle

    def stored(self, window: Window) -> tuple[np.ndarray, list[np.ndarray]]:
        if self.context is None:
            return self._stored(window)
        return self.context.copy().run(self._stored, window)

    def _stored(self, window: Window) -> tuple[np.ndarray, list[np.ndarray]]:
        with self.dataset.opened() as file:
            values = file.read(self.band, window=window)
            masks = [file.read_masks(self.band, window=window) > 0] if self.masked else []
            # GDAL's mask heeds an alpha band only in some types and layouts.
            for band, kind in zip(file.indexes, file.colorinterp, strict=True):
                if kind == ColorInterp.alpha and band != self.band:
                    masks.append(file.read(band, window=window) > 0)
        return values.astype(np.float32) if values.dtype == np.float16 else values, masks


def open_dataset(
    raster: Any, band: int | None, nodata: tuple[float, ...] | None, crs: Any
) -> RasterFile:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        dataset = _dataset(raster)
        with dataset.opened() as file:
            if file.count == 0:
                variables = ", ".join(map(addresses.printable, file.subdatasets[:12]))
                raise InputError(f"{dataset} holds several rasters. Give one of {variables}.")
            grid = _grid(file, crs, dataset)
            alphas = file.colorinterp.count(ColorInterp.alpha)
            at = chosen_band(band, file.count, alphas, str(dataset)) - 1
            dtype, flags = file.dtypes[at], set(file.mask_flag_enums[at])
            if "complex" in dtype:
                raise InputError(f"The raster {dataset} holds complex numbers.")
            masked = flags not in ({MaskFlags.all_valid}, {MaskFlags.nodata})
            if nodata is None:
                nodata = _declared(file, at)
                masked |= dtype.endswith("int64") and MaskFlags.nodata in flags
            elif MaskFlags.nodata in flags:
                masked = False
            bits = file.tags(at + 1, ns="IMAGE_STRUCTURE").get("NBITS")
            if dtype == "float16" or (dtype, bits) == ("float32", "16"):
                nodata = in_half_precision(nodata)
            local = dataset.handle is not None or bool(IN_PROCESS.search(dataset.address))
            kinds = file.files[1:] if file.driver == "VRT" else [file.driver]
            serial = dataset.handle is not None or any(map(ONE_AT_A_TIME.search, kinds))
            return RasterFile(
                addresses.short_name(dataset.address),
                grid,
                file.block_shapes[at],
                nodata=nodata,
                local=local,
                scale=file.scales[at],
                offset=file.offsets[at],
                dataset=replace(dataset, serial=serial),
                band=at + 1,
                masked=masked and MaskFlags.alpha not in flags,
                context=copy_context() if local else None,
            )


def _dataset(raster: Any) -> Dataset:
    settings = Settings.current()
    if isinstance(raster, str | os.PathLike):
        return Dataset(addresses.absolute(os.fspath(raster)), {}, settings)
    if isinstance(raster, MemoryFile):
        return Dataset(raster.name, {}, settings)
    if not isinstance(raster, DatasetReaderBase):
        raise InputError(
            "A raster is a path, an open dataset, an xarray DataArray or a list of those, not "
            f"{type(raster).__name__}."
        )
    warped = isinstance(raster, WarpedVRT)
    address = addresses.absolute(raster.src_dataset.name if warped else raster.name)
    reader = isinstance(raster, DatasetReader)
    by_name = Dataset(address, dict(raster.options or {}) if reader else {}, settings)
    if not warped and (raster.closed or (reader and _opens_alike(by_name, raster))):
        return by_name
    dataset = Dataset(address, {}, settings, raster)
    if raster.closed or (warped and raster.src_dataset.closed):
        raise InputError(f"The warped raster {dataset} is closed. Use it inside its with block.")
    if raster.mode == "w":
        raise InputError(f"The raster {dataset} is open only for writing. Close it first.")
    return dataset


def _opens_alike(dataset: Dataset, handle: Any) -> bool:
    """It may have been opened under other settings or in another folder, or be gone."""
    if IN_PROCESS.search(dataset.address):
        return False
    with suppress(InputError), dataset.opened() as file:
        return str(file.meta) == str(handle.meta)
    return False


def _declared(file: Any, at: int) -> tuple[float, ...]:
    """The file's nodata values."""
    tag, dtype = file.nodatavals[at], file.dtypes[at]
    found = [] if tag is None or np.isnan(tag) else [tag]
    if "int" in dtype:  # GDAL drops a fraction. Beyond 2**53, only its mask is exact.
        found = [int(value) for value in found if abs(value) < 2**53]
    if file.driver == "netCDF":  # GDAL heeds only one of a variable's codes
        listed = file.tags(at + 1).get("missing_value", "")
        found += map(float, re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", listed))
    return tuple(dict.fromkeys(found))


def _grid(file: Any, crs: Any, dataset: Dataset) -> Grid:
    t = file.transform
    if t.is_identity and (file.crs is None or file.driver == "netCDF"):
        raise InputError(
            f"The raster {dataset} is not georeferenced, or its axes are not evenly spaced. Warp "
            "it to a regular grid."
        )
    across = _across(file) if file.driver == "netCDF" else None
    if across is NORTH:
        t = Affine(t.d, t.e, t.f, t.a, t.b, t.c)
    own = chosen_crs(file.crs, crs, across is not None, str(dataset))
    return Grid(own, t, file.height, file.width)


def _across(file: Any) -> re.Pattern[str] | None:
    """Whether a NetCDF variable's rows run east or north, if its axes are in degrees.

    GDAL takes the last dimension for x, whatever it holds.
    """
    t, tags = file.transform, file.tags()
    for key, text in tags.items():
        units = next((units for units in (EAST, NORTH) if units.fullmatch(text)), None)
        if units is None or not key.endswith("#units") or not file.files:
            continue
        try:
            with rasterio.open(f'NETCDF:"{file.files[0]}":{key.removesuffix("#units")}') as axis:
                if axis.shape != (1, file.width):
                    continue
                ends = axis.read(1)[0, [0, -1]]
        except RasterioError:
            continue
        gap = ends - (t.c + t.a * np.array([0.5, file.width - 0.5]))
        if (np.abs((gap + 180) % 360 - 180) < abs(t.a) / 2).all():
            return units
    return None
