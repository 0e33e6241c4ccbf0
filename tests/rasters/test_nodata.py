"""What a raster masks, and the codes for no data that it does not declare."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from shapely import box
from test_raster_inputs import (
    NO_DATA,
    OF_SHARES,
    VALUES,
    WITH_OPTIONS,
    Case,
    assert_right,
    every_reader,
)

import geosae
from common import NORTH, WEST, on_map, quiet, slow, write_raster
from geosae import DataWarning, InputError
from geosae.rasters.nodata import Watch
from geosae.rasters.sources import open_raster

pytestmark = pytest.mark.usefixtures("small_tiles")
WHOLE = on_map([box(0, 0, 64, 64)])
RAMP = np.linspace(0, 1, 64 * 64).reshape(64, 64)


def with_strip(folder, data, code, dtype, **profile):
    values = np.broadcast_to(data, (64, 64)).astype(dtype)
    values[40:44] = code
    return write_raster(folder / "r.tif", values, **profile)


def valid_pixels(raster, **options):
    source = open_raster(raster, **options)
    return source.cut(0, 0, source.grid.height, source.grid.width)[1]


@every_reader
@slow
def test_an_undeclared_code_is_refused_on_every_route(tmp_path, read):
    values = np.where(VALUES == NO_DATA, -9999, VALUES).astype("int16")
    case = Case(tmp_path, write_raster(tmp_path / "r.tif", values))
    with pytest.raises(InputError, match=r"raster r holds -9999.*nodata=-9999"):
        read(case)


@pytest.mark.parametrize("read", [*WITH_OPTIONS, *OF_SHARES])
@slow
def test_several_nodata_values_on_every_route(tmp_path, read):
    values = np.where(VALUES == NO_DATA, 254 + np.arange(64) % 2, VALUES).astype("uint8")
    path, options = write_raster(tmp_path / "r.tif", values, nodata=255), {"nodata": [254, 255]}
    if read in OF_SHARES:
        path, options = open_raster(path, **options), {}
    assert_right(read, Case(tmp_path, path, options=options))


@pytest.mark.parametrize(
    "options", [{}, {"stats": "median"}, {"classes": True}, {"bins": [0, 50]}, {"fractional": True}]
)
@pytest.mark.parametrize("profile", [{}, {"nodata": -32768}, {"scales": [0.03], "offsets": [7]}])
@slow
def test_a_strip_of_nines(tmp_path, options, profile):
    if "classes" in options:
        profile = profile | {"scales": [2]}
    with pytest.raises(InputError, match=r"holds -9999, .*nodata=\[?-9999"):
        WHOLE.sae.zonal(with_strip(tmp_path, 40, -9999, "int16", **profile), **options)


@pytest.mark.parametrize(
    ("data", "code", "dtype", "shown", "sure"),
    [
        (40, -32768, "int16", "-32768", True),
        (40, -999, "float32", "-999", True),
        (40, -9999.9, "float32", "-9999.9", True),
        (40, -(2**31), "int32", "-2147483648", True),
        (40, -(2**63), "int64", "-9223372036854775808", False),
        (RAMP * 4500 - 86, -999, "int16", "-999", False),
        (RAMP * 10_000, 32767, "int16", "32767", False),
        (RAMP * 3000, 32762, "int16", "32762", False),
        (RAMP * 30_000, 65535, "uint16", "65535", False),
        (RAMP * 100, 255, "uint8", "255", False),
        (RAMP * 100, 255, "float32", "255", False),
        (RAMP * 40, -128, "int8", "-128", False),
        (40, 1e20, "float32", r"1e\+20", False),
        (40, 9.969209968386869e36, "float64", r"9.96921e\+36", False),
    ],
)
@slow
def test_usual_codes_and_the_ways_out(tmp_path, data, code, dtype, shown, sure):
    path, told = with_strip(tmp_path, data, code, dtype), rf"holds {shown},.*nodata={shown}\."
    with pytest.raises(InputError, match=told) if sure else pytest.warns(DataWarning, match=told):
        WHOLE.sae.zonal(path)
    typed = float(shown.replace("\\", ""))
    assert WHOLE.sae.zonal(path, nodata=typed, stats="count")["r_count"].item() == 64 * 60
    assert WHOLE.sae.zonal(path, nodata=np.nan, stats="count")["r_count"].item() == 64 * 64


@pytest.mark.parametrize(
    ("data", "value", "dtype"),
    [
        (RAMP * 3000, -86, "int16"),
        (RAMP * 998, 999, "int16"),
        (RAMP * -9990, -9999, "int16"),
        (RAMP * 2000 - 11_000, -9999, "float32"),
        (RAMP * 255, 255, "uint8"),
        (RAMP * 65535, 65535, "uint16"),
        (0, 255, "uint8"),
        (255, 255, "uint8"),
        (RAMP * 50, -999.4, "float32"),
        (RAMP * 98, 99, "uint8"),
    ],
)
@slow
def test_data_draw_no_message_even_where_a_polygon_or_plot_holds_nothing_else(
    tmp_path, data, value, dtype
):
    path = with_strip(tmp_path, data, value, dtype)
    assert WHOLE.sae.zonal(path)["r_cover"].item() == 1
    assert_allclose(on_map([box(3, 41, 9, 43)]).sae.zonal(path)["r_mean"], value, rtol=1e-6)
    plots = on_map(shapely.points([(3.5, 41.5), (0.5, 0.5), (9.5, 0.5)]))
    assert plots.sae.extract(path)["r"][0] == pytest.approx(value)


def test_a_polygon_plot_or_tile_that_holds_only_the_code(tmp_path):
    path = with_strip(tmp_path, 40, -9999, "int16")
    east = Affine(30, 0, WEST + 64 * 30, 0, -30, NORTH)
    empty = write_raster(tmp_path / "e.tif", np.full((64, 64), -9999, "int16"), transform=east)
    for read in (
        lambda: on_map([box(3, 41, 9, 43)]).sae.zonal(path),
        lambda: on_map([box(3.1, 41.1, 3.2, 41.2)]).sae.zonal(path),
        lambda: on_map([shapely.Point(3.5, 41.5)]).sae.extract(path),
        lambda: on_map([box(70, 0, 90, 20)]).sae.zonal([path, empty]),
    ):
        with pytest.raises(InputError, match="holds -9999"):
            read()


@pytest.mark.parametrize("tile", [64, 2**22])
@pytest.mark.parametrize("pixel", [30, 20])
@slow
def test_only_the_pixels_that_count_are_judged(tmp_path, monkeypatch, tile, pixel):
    """The strip is in the polygon's bounding box, and not in the polygon."""
    monkeypatch.setattr("geosae.rasters.grid.TILE_PIXELS", tile)
    terrain = with_strip(tmp_path, 40, -9999, "int16")
    surface = write_raster(tmp_path / "s.tif", np.full((96, 96), 50, "int16"), pixel)
    height = geosae.canopy_height(surface, terrain)
    apart = on_map([box(0, 0, 60, 38) | box(0, 46, 60, 60)])
    assert apart.sae.zonal(terrain)["r_mean"].item() == 40
    assert apart.sae.zonal(height)["height_mean"].item() == 10
    with pytest.raises(InputError, match="raster r holds -9999"):
        on_map([box(0, 0, 60, 41)]).sae.zonal(height)


def test_a_code_that_is_only_blended_into_the_terrain(tmp_path):
    surface = write_raster(tmp_path / "s.tif", np.full((192, 192), 50, "int16"), 10)
    height = geosae.canopy_height(surface, with_strip(tmp_path, 40, -9999, "int16"))
    with pytest.raises(InputError, match="holds -9999"):
        on_map([box(0, 0, 60, 40)]).sae.zonal(height)


@quiet
def test_canopy_cover_with_two_codes(tmp_path):
    values = np.tile(np.array([40, 40, 40, 40, 40, 254, 254, 255], "uint8"), (64, 8))
    path = write_raster(tmp_path / "r.tif", values, nodata=255)
    with pytest.warns(DataWarning) as told:
        WHOLE.sae.zonal(path)
    assert "holds 254," in str(told[0].message)
    assert "nodata=[254, 255]. If it is data, say so with nodata=[255, np.nan]" in str(
        told[0].message
    )
    for nodata in [254, 255], np.array([254, 255]), range(101, 256), {254, 255}:
        assert WHOLE.sae.zonal(path, nodata=nodata)["r_mean"].item() == 40


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_what_is_seen_of_random_pixels(dtype):
    rng = np.random.default_rng(0)
    listed = [99, 254, 255] + ([253, 127] if dtype == "uint8" else [-9999, 999])
    for _ in range(200):
        pool = rng.choice([0, 1, 5, 98, 100, 247, *listed], rng.integers(1, 6))
        values, used = rng.choice(pool, (3, 150)).astype(dtype), rng.random((3, 150)) < rng.random()
        Watch(used, seen := {}).note("r", values, np.ones_like(used), 0, 0)
        rest = values[used & ~np.isin(values, listed)].astype(float)
        low, high = rest.min(initial=np.inf), rest.max(initial=-np.inf)
        assert (seen["r"].low, seen["r"].high, seen["r"].count) == (low, high, used.sum())
        beyond = [code for code in np.unique(values[used]) if not low <= code <= high]
        firsts = {(*np.argwhere(used & (values == code))[0], code) for code in beyond}
        assert set(seen["r"].outside()) == firsts


def test_a_class_that_is_asked_for_is_no_code(tmp_path):
    path = with_strip(tmp_path, 1, 255, "uint8")
    assert WHOLE.sae.zonal(path, classes=[1, 255])["r_255"].item() == 4 * 64


@pytest.mark.parametrize(
    ("dtype", "tag"),
    [
        *((dtype, tag) for dtype in ("float32", "float64") for tag in (-9999.9, 0.1, 0, 1e20, 7)),
        *(("uint8", 2.5), ("int8", -128), ("int16", -2.5), ("uint16", 65535)),
        *(("int32", -(2**31)), ("uint32", 2**32 - 1)),
        *(("int64", -9999), ("int64", 2**53 + 1), ("int64", -(2**63)), ("uint64", 2**64 - 1)),
    ],
)
def test_nodata_is_what_gdal_masks(tmp_path, dtype, tag):
    if dtype.startswith("float"):
        near = [tag, np.float32(tag), 3, *(tag * (1 + np.linspace(-1e-6, 1e-6, 200)))]
    else:
        limits = np.iinfo(dtype)
        near = [min(max(int(tag) + step, limits.min), limits.max) for step in range(-2, 3)]
    path = write_raster(tmp_path / "r.tif", np.array([near], dtype))
    (tmp_path / "r.tif.aux.xml").write_text(  # rasterio cannot write every tag of 64 bits
        f'<PAMDataset><PAMRasterBand band="1"><NoDataValue>{tag}</NoDataValue></PAMRasterBand>'
        "</PAMDataset>"
    )
    with rasterio.open(path) as file:
        expected = file.read_masks(1) > 0
    assert 0 < expected.sum() < len(near)
    assert_array_equal(valid_pixels(path), expected)


def test_a_tag_in_double_precision_over_values_in_single(tmp_path):
    path = with_strip(tmp_path, 74.5, np.float32(-9999.9), "float64", nodata=-9999.9)
    assert WHOLE.sae.zonal(path)["r_mean"].item() == 74.5


def test_nodata_of_all_bands_together(tmp_path):
    path = write_raster(tmp_path / "r.tif", np.array([[[0, 0, 5]], [[0, 1, 0]]], "uint8"))
    with rasterio.open(path, "r+") as file:
        file.update_tags(NODATA_VALUES="0 0")
    assert valid_pixels(path, band=1).tolist() == [[False, True, True]]


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.array([0, 100], "int16")},
        {"valid_range": np.array([0, 100], "int16"), "scale_factor": 0.1, "add_offset": 5.0},
        {"_FillValue": np.int16(-1), "missing_value": np.int16(500)},
        {"missing_value": np.array([-1, 500], "int16")},
    ],
)
@pytest.mark.filterwarnings("ignore:variable 'rain' has multiple fill values")
def test_what_a_netcdf_variable_declares(tmp_path, attrs):
    values, axes = (
        np.array([[0, -1, 500, 100]] * 2, "int16"),
        {"lat": [1.0, 2], "lon": [1.0, 2, 3, 4]},
    )
    path = tmp_path / "f.nc"
    xr.DataArray(values, axes, name="rain", attrs=attrs).to_netcdf(path, engine="scipy")
    for decoded in True, False:
        with xr.open_dataarray(path, engine="scipy", mask_and_scale=decoded) as array:
            for raster in path, array:
                assert valid_pixels(raster).tolist() == [[True, False, False, True]] * 2


@pytest.mark.parametrize("nodata", [-9999, np.nan])
@pytest.mark.parametrize("read", WITH_OPTIONS)
@slow
def test_floats_of_16_bits(tmp_path, read, nodata):
    values = np.where(VALUES == NO_DATA, nodata, VALUES).astype("float32")
    case = Case(tmp_path, write_raster(tmp_path / "r.tif", values, nbits=16, nodata=nodata))
    assert_right(read, case)
    assert_right(read, replace(case, options={"nodata": nodata}))
