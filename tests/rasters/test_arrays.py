"""xarray's arrays and NetCDF files as rasters."""

import subprocess
import sys
from concurrent.futures import Executor

import dask.array
import numpy as np
import pytest
import rasterio.shutil
import shapely
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import CRS
from shapely import box
from test_raster_inputs import NO_DATA, OF_SHARES, VALUES, WITH_OPTIONS, Case, assert_right, zonal

from common import NORTH, WEST, layer, on_map, slow, write_raster
from geosae import DataWarning, InputError
from geosae.rasters.sources import open_raster

pytestmark = pytest.mark.usefixtures("small_tiles")
CENTRES = np.arange(64) + 0.5
DEGREES = Affine(0.1, 0, -100, 0, -0.1, 45)


def projected():
    mapping = ((), 0, {"crs_wkt": CRS(5070).to_wkt()})
    axes = {"y": NORTH - 30 * CENTRES, "x": WEST + 30 * CENTRES, "spatial_ref": mapping}
    return xr.DataArray(np.where(VALUES == NO_DATA, np.nan, VALUES), axes, ("y", "x"), "r")


def in_degrees(east="lon", north="lat", dtype=float, first=-100):
    axes = {
        north: (north, (45 - 0.1 * CENTRES).astype(dtype), {"units": "degrees_north"}),
        east: (east, (first + 0.1 * CENTRES).astype(dtype), {"units": "degrees_east"}),
    }
    return xr.DataArray(projected().values, axes, (north, east), "rain")


def degree_case(folder, raster):
    return Case(folder, raster, grid=DEGREES, raster_crs=4326)


@pytest.mark.parametrize("read", [*WITH_OPTIONS, *OF_SHARES])
@slow
def test_an_array_on_every_route(tmp_path, read):
    assert_right(read, Case(tmp_path, projected()))


FORMS = {
    "transposed": lambda a: a.T,
    "south-up": lambda a: a[::-1],
    "east first": lambda a: a[:, ::-1].T,
    "one time": lambda a: a.expand_dims("time", 1),
    "bands": lambda a: (xr.concat([a * 0, a], "band"), 2),
    "dask": lambda a: a[::-1].chunk(20),
    "tiles": lambda a: [a[:, :30], a[:, 30:]],
    "big-endian": lambda a: a.astype(">f4"),
    "half": lambda a: a.astype("float16"),
    "packed": lambda a: (
        ((a - 10) * 4)
        .fillna(-1)
        .astype("int16")
        .assign_attrs(_FillValue=np.int16(-1), scale_factor=0.25, add_offset=10)
    ),
    "grid mapping": lambda a: (
        a.drop_vars("spatial_ref")
        .assign_coords(albers=((), 0, CRS(5070).to_cf()))
        .assign_attrs(grid_mapping="albers")
    ),
    "crs attribute": lambda a: a.drop_vars("spatial_ref").assign_attrs(crs="EPSG:5070"),
    "kilometres": lambda a: a.assign_coords(
        {axis: (axis, a[axis].values / 1000, {"units": "km"}) for axis in "xy"}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_array_however_it_is_laid_out(tmp_path, form):
    assert_right(zonal, Case(tmp_path, FORMS[form](projected())))


@pytest.mark.parametrize("names", [("lon", "lat"), ("longitude", "latitude"), ("i", "j")])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("first", [-100, 260])
def test_an_array_in_degrees(tmp_path, names, dtype, first):
    assert_right(zonal, degree_case(tmp_path, in_degrees(*names, dtype, first)))


@pytest.mark.parametrize("form", ["transposed", "south-up", "one time"])
@pytest.mark.parametrize("first", [-100, 260])
def test_netcdf_in_plain_degrees(tmp_path, form, first):
    array, path = in_degrees(first=first), tmp_path / "f.nc"
    array = array.expand_dims("time") if form == "one time" else FORMS[form](array)
    array.to_netcdf(path, engine="scipy")
    assert_right(zonal, degree_case(tmp_path, path))
    assert_right(zonal, degree_case(tmp_path, open_raster(path, crs=4326)))
    with xr.open_dataarray(path, engine="scipy") as lazy:
        assert_right(zonal, degree_case(tmp_path, lazy))
        assert not lazy.variable._in_memory
    with pytest.raises(InputError, match=r"longitude and latitude, and .* is not in degrees"):
        open_raster(path, crs=5070)


def test_threads_take_turns_at_a_netcdf_file(tmp_path):
    in_degrees().to_netcdf(path := tmp_path / "f.nc", engine="scipy")
    rasterio.shutil.copy(path, tmp_path / "f.vrt", driver="VRT")
    rasterio.shutil.copy(path, tmp_path / "f.tif", driver="GTiff")
    found = [open_raster(tmp_path / f"f.{kind}").dataset.serial for kind in ("nc", "vrt", "tif")]
    assert found == [True, True, False]


def test_a_variable_of_a_netcdf_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"rain": in_degrees(), "snow": in_degrees() * 0}).to_netcdf("f.nc", engine="scipy")
    with pytest.raises(InputError, match=r"several rasters.*:rain, .*:snow"):
        open_raster("f.nc")
    sources = [open_raster(address) for address in ('NETCDF:"f.nc":rain', "netcdf:f.nc:rain")]
    monkeypatch.chdir("/")
    for source in sources:
        assert source.name == "rain"
        assert_right(zonal, degree_case(tmp_path, source))


@pytest.mark.parametrize("read", WITH_OPTIONS)
@slow
def test_a_crs_for_a_raster_that_has_none(tmp_path, read):
    path = write_raster(tmp_path / "r.tif", projected().values, crs=None)
    for raster in path, projected().drop_vars("spatial_ref"):
        with pytest.raises(InputError, match=r"no CRS for the raster r\. Give it with crs="):
            read(Case(tmp_path, raster))
        assert_right(read, Case(tmp_path, raster, options={"crs": "EPSG:5070"}))
    with pytest.raises(InputError, match=r"its own CRS, NAD83 / Conus Albers, which is not WGS"):
        read(Case(tmp_path, projected(), options={"crs": 4326}))
    with pytest.raises(InputError, match="crs='Albers or so' is not a known CRS"):
        read(Case(tmp_path, path, options={"crs": "Albers or so"}))


def test_only_the_chunks_that_are_needed_are_computed():
    computed = []

    def chunk(values, block_id=None):
        computed.append(block_id)
        return values

    lazy = dask.array.from_array(VALUES, 16).map_blocks(chunk, meta=VALUES)
    found = on_map([box(0, 0, 30, 10)]).sae.zonal(projected().copy(data=lazy))
    assert found["r_mean"].item() == pytest.approx(VALUES[:10, :30].mean())
    assert sorted(computed) == [(0, 0), (0, 1)]


def test_an_array_is_read_in_this_process_and_can_be_a_mask():
    array = projected()
    found = on_map([box(0, 0, 64, 64)]).sae.zonal(array, mask=array > 1, executor=Executor())
    assert found["r_mean"].item() == pytest.approx(array.where(array > 1).mean().item())
    assert array.identical(projected())


def test_a_comparison_has_no_nodata_or_scale():
    tall = (projected() > 1).assign_attrs(_FillValue=0, scale_factor=0.1)
    found = on_map([box(0, 0, 64, 64)]).sae.zonal(tall)
    assert found["r_mean"].item() == pytest.approx(tall.values.mean())
    assert tall.attrs["_FillValue"] == 0


def test_a_centre_on_an_outline_falls_as_in_a_file(tmp_path):
    areas = on_map([box(0.5, 0.5, 20.5, 30.5), shapely.Polygon([(0, 0), (40, 40), (0, 40)])])
    expected = areas.sae.zonal(write_raster(tmp_path / "r.tif", projected().values))
    assert_allclose(areas.sae.zonal(projected()[::-1, ::-1])["r_mean"], expected["r_mean"])


def test_what_an_array_leaves_in_doubt():
    areas = layer([box(-99, 40, -95, 44)], 4326)
    with pytest.warns(DataWarning, match="rain, along time, has 2 bands"):
        areas.sae.zonal(in_degrees().expand_dims(time=2))
    with pytest.warns(DataWarning, match="scale_factor of 0.1.*scaled already"):
        areas.sae.zonal(in_degrees().assign_attrs(scale_factor=0.1))


def test_bad_arrays():
    array = projected()
    for bad, message in [
        (array.isel(x=[0, 1, 3, 4]), "'x' of the array r does not run in even steps"),
        (array.isel(y=[0, 2, 1, 3]), "'y' of the array r does not run in even steps"),
        (array.expand_dims(time=2, level=3), "dimensions 'time', 'level' beside its grid"),
        (array.drop_vars("x"), "needs one-dimensional coordinates"),
        (array.to_dataset(), "one variable of a Dataset.*'r'"),
        (array.astype(str), "no real numbers"),
        ((array, 2), "no band 2"),
    ]:
        with pytest.raises(InputError, match=message):
            open_raster(bad)


@slow
def test_xarray_is_not_imported_unasked():
    code = (
        "import sys; sys.modules['xarray'] = None; import geosae, geopandas as gpd; "
        "gpd.read_file(geosae.sample_path('plots.gpkg')).sae.extract(geosae.sample_path('canopy.tif'))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
