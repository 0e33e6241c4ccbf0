"""An xarray ``DataArray`` as a raster. Nothing here imports xarray."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.windows import Window

from geosae.crs import metres_per_unit
from geosae.errors import InputError, listing, warn
from geosae.rasters import addresses
from geosae.rasters.axes import EAST, NORTH, chosen_crs
from geosae.rasters.grid import Grid
from geosae.rasters.nodata import in_half_precision
from geosae.rasters.pixels import Band, chosen_band

ANGLES = {"x": ("lon", "long", "longitude"), "y": ("lat", "latitude")}
LENGTHS = {"x": ("x", "easting"), "y": ("y", "northing")}
KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")
# Coordinates are often rounded. They may stray from even steps by this share of one.
UNEVEN = 0.02


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RasterArray(Band):
    variable: Any  # of two dimensions in either order, loaded or not
    dims: tuple[Any, Any]  # those of the rows and the columns
    valid_range: tuple[float, float] | None

    def stored(self, window: Window) -> tuple[np.ndarray, list[np.ndarray]]:
        part = self.variable.isel(dict(zip(self.dims, window.toslices(), strict=True)))
        values = part.values if part.dims == self.dims else part.values.T
        dtype = values.dtype.newbyteorder("=")
        plain = {"b1": np.uint8, "f2": np.float32}.get(dtype.str[1:], dtype)
        values = np.array(values, plain, order="C")
        if self.valid_range is None:
            return values, []
        return values, [values >= self.valid_range[0], values <= self.valid_range[1]]


def is_xarray(raster: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(raster, xarray.DataArray | xarray.Dataset)


def open_array(
    array: Any, band: int | None, nodata: tuple[float, ...] | None, crs: Any
) -> RasterArray:
    if hasattr(type(array), "data_vars"):
        raise InputError(
            "A raster is one variable of a Dataset, such as dataset[name]. This one has "
            f"{listing(map(repr, array.data_vars), 12)}."
        )
    source = addresses.short_name(str(array.encoding.get("source", "raster")))
    name = source if array.name is None else str(array.name)
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"The array {name} holds no real numbers: it is {array.size:,} of {array.dtype}."
        )
    if array.dtype == bool:  # a comparison keeps attributes that were about the numbers
        array = array.copy(deep=False)
        array.attrs = {
            key: array.attrs[key] for key in array.attrs.keys() & {"crs", "grid_mapping"}
        }
    x, y = _axis(array, "x", name), _axis(array, "y", name)
    if x.dims == y.dims:
        raise InputError(f"The array {name} is a list of places, and not a grid.")
    dims = y.dims[0], x.dims[0]
    others = [dim for dim in array.dims if dim not in dims]
    if len(longer := [dim for dim in others if array.sizes[dim] > 1]) > 1:
        raise InputError(
            f"The array {name} has the dimensions {listing(map(repr, longer))} beside its grid. "
            "Choose or average along them first, as with .sel() or .mean()."
        )
    count = array.sizes[longer[0]] if longer else 1
    at = chosen_band(
        band, count, 0, f"The array {name}" + f", along {listing(longer)}," * len(longer)
    )
    variable = array.variable.isel({dim: (at - 1) * (dim in longer) for dim in others})

    mapping = _grid_mapping(array)
    in_degrees = _in_degrees(x, "x") and _in_degrees(y, "y")
    crs = chosen_crs(_own_crs(array, mapping, name), crs, in_degrees, name)
    sizes = [abs(float(size)) for size in str(mapping.get("GeoTransform", "")).split()[1::4]]
    (west, across), (south, up) = (
        _steps(axis, size, crs, name) for axis, size in zip((x, y), sizes or [0, 0], strict=True)
    )
    # North up, as GDAL gives a file, so that a centre on an outline falls to the same side.
    flipped = [axis.dims[0] for axis, step in ((x, across), (y, -up)) if step < 0]
    variable = variable.isel(dict.fromkeys(flipped, slice(None, None, -1)))
    transform = Affine(abs(across), 0, west, 0, -abs(up), south + abs(up) * y.size)

    if nodata is None:
        declared = [array.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
        listed = [value for codes in declared for value in np.ravel(codes).tolist()]
        nodata = tuple({v: v for v in listed if isinstance(v, int | float) and not np.isnan(v)})
    chunks = array.encoding.get("preferred_chunks", {}) | {
        dim: max(lengths) for dim, lengths in variable.chunksizes.items()
    }
    scale, offset = _scaling(array, name)
    return RasterArray(
        name,
        Grid(crs, transform, y.size, x.size),
        (chunks.get(dims[0], 1), chunks.get(dims[1], x.size)),
        nodata=in_half_precision(nodata) if array.dtype == np.float16 else nodata,
        local=True,
        scale=scale,
        offset=offset,
        variable=variable,
        dims=dims,
        valid_range=_valid_range(array),
    )


def _axis(array: Any, which: str, name: str) -> Any:
    """The coordinate of the columns (x) or the rows (y)."""
    names = (*LENGTHS[which], *ANGLES[which], f"projection_{which}_coordinate")
    lines = [axis for axis in array.coords.values() if axis.ndim == 1 and axis.dtype.kind in "iuf"]
    for axis in sorted(lines, key=lambda axis: axis.name not in array.dims):
        told = [axis.name, axis.attrs.get("standard_name"), axis.attrs.get("axis")]
        if any(str(word).lower() in names for word in told) or _in_degrees(axis, which):
            return axis
    raise InputError(
        f"The array {name} needs one-dimensional coordinates called x and y, or lon and lat. It "
        f"has {listing(map(repr, array.coords)) or 'none'}. Rename them, or resample a curved or "
        "rotated grid to a regular one."
    )


def _in_degrees(axis: Any, which: str) -> bool:
    units = str(axis.attrs.get("units", "degrees"))
    if (EAST if which == "x" else NORTH).fullmatch(units):
        return True
    named = str(axis.name).lower() in ANGLES[which] and units.lower().startswith("deg")
    return named and float(np.abs(axis.values).max()) <= (360 if which == "x" else 90)


def _steps(axis: Any, lone: float, crs: str | None, name: str) -> tuple[float, float]:
    """An axis's lowest edge and its step. ``lone`` is the step if there is just one centre."""
    centres, precision = axis.values.astype(float), 0.0
    if axis.dtype.kind == "f" and axis.dtype.itemsize == 4:
        precision = 2 * float(np.spacing(np.abs(axis.values).max()))
        centres[[0, -1]] = [float(str(end)) for end in axis.values[[0, -1]]]  # 0.1 is 0.1
    if _in_degrees(axis, "x"):
        centres = np.unwrap(centres, period=360)
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else lone
    stray = np.abs(centres - centres[0] - step * np.arange(len(centres))).max()
    if not stray < min(UNEVEN * abs(step) + precision, abs(step) / 2):
        raise InputError(
            f"The {axis.name!r} of the array {name} does not run in even steps, so its pixels "
            "have no one size. Sort it, or resample the array to a regular grid."
        )
    unit = 1.0
    if crs is not None and str(axis.attrs.get("units")).lower() in KILOMETRES:
        unit = 1000 / metres_per_unit(CRS(crs))
    return (centres.min() - abs(step) / 2) * unit, step * unit


def _grid_mapping(array: Any) -> dict[str, Any]:
    told = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    found = (array.coords[name] for name in (told, "spatial_ref", "crs") if name in array.coords)
    return next((dict(mapping.attrs) for mapping in found), {})


def _own_crs(array: Any, mapping: dict[str, Any], name: str) -> CRS | None:
    try:
        if mapping.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}:
            return CRS.from_cf(mapping)
        return CRS(array.attrs["crs"]) if array.attrs.get("crs") else None
    except (CRSError, KeyError):
        warn(f"The CRS that the array {name} states cannot be read, and is ignored.")
        return None


def _scaling(array: Any, name: str) -> tuple[float, float]:
    """xarray takes these out of ``attrs`` when it applies them, but not when the user does."""
    scale, offset = (
        float(np.ravel(array.attrs.get(key, plain))[0])
        for key, plain in (("scale_factor", 1), ("add_offset", 0))
    )
    as_stored = array.dtype.kind != "f" or array.encoding.keys() & {"dtype", "rasterio_dtype"}
    if (scale, offset) != (1, 0) and not as_stored:
        warn(
            f"The array {name} has a scale_factor of {scale:g} and an add_offset of {offset:g}, "
            "which are applied. If its values are scaled already, take them out of its attrs."
        )
    return scale, offset


def _valid_range(array: Any) -> tuple[float, float] | None:
    """As GDAL heeds it in a file. It is in stored units, and arithmetic leaves it out of date."""
    ends = np.ravel(array.attrs.get("valid_range", []))
    if len(ends) != 2 or ends.dtype.kind not in "iuf" or "dtype" not in array.encoding:
        return None
    packing = array.encoding
    if "scale_factor" in packing or "add_offset" in packing:
        if ends.dtype.kind == "f":  # in real units, against the conventions
            return None
        ends = ends + np.array([-0.5, 0.5])
        ends = ends * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    return (ends.min(), ends.max()) if ends[0] < ends[1] else None
