"""Rasters and areas that number their longitudes in different ways."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from globe import FIJI, ROBINSON, SINUSOIDAL, SPELLINGS, WAYS, hectares, spelt, value_at, world
from numpy.testing import assert_allclose
from shapely import Point, box

import geosae
from common import layer, slow, write_raster
from geosae.errors import held_warnings
from geosae.rasters.grid import Grid
from geosae.rasters.resample import locate

GRIDS = [(-180, 180), (0, 360), (170, 190), (-190, -170), (20, 380), (-180, 180.25), (-360, 360)]
CENTRES = value_at(*np.meshgrid([179.625, 179.875, 180.125, 180.375], [-16.625, -16.875]))
STATS = "count mean min max std median unique"


def check(areas, path):
    found = areas.sae.zonal(path, name="r", stats=STATS).iloc[0, 1:].astype(float)
    expected = [own(CENTRES) for own in (np.size, np.mean, np.min, np.max, np.std, np.median)]
    assert_allclose(found, [*expected, 8, 1])
    found = areas.sae.zonal(path, name="r", stats="count mean", fractional=True)
    assert_allclose(found[["r_count", "r_mean"]].iloc[0], expected[:2], rtol=1e-4)


@slow
@pytest.mark.parametrize("spelling", SPELLINGS, ids=str)
def test_a_box_across_180_on_a_world_raster(tmp_path, spelling):
    check(spelt([FIJI], spelling), world(tmp_path / "r.tif"))


@slow
@pytest.mark.parametrize("ends", GRIDS, ids=str)
def test_each_place_has_its_pixel_once_wherever_the_grid_starts(tmp_path, ends, small_tiles):
    path = world(tmp_path / "r.tif", *ends)
    for way in WAYS:
        check(spelt([FIJI], way), path)
    plots = layer(shapely.points([179.9, 180, -180, -179.9, 180.1, -180.1], -16.6), 4326)
    found = plots.sae.extract(path)["r"] - 16_625
    assert found.tolist() == [179.875, 180.125, 180.125, 180.125, 180.125, 179.875]


@pytest.mark.parametrize("east", [359.875, 360.125])
def test_the_first_column_of_era5(tmp_path, east):
    path = world(tmp_path / "r.tif", -0.125, east)
    areas = layer([box(-0.11, -16.7, -0.09, -16.6), box(-0.375, -16.75, 0.375, -16.5)], 4326)
    assert_allclose(areas.sae.zonal(path)["r_mean"] - 16_625, [0, 360 / 3], atol=1e-6)
    plots = layer(shapely.points([-0.1, 359.9, -0.125, -0.13], -16.6), 4326)
    assert (plots.sae.extract(path)["r"] - 16_625).tolist() == [0, 0, 0, 359.75]


@pytest.mark.parametrize("ends", [(-180, 180), (-0.125, 360.125), (20, 380)], ids=str)
def test_a_box_round_the_world_has_every_pixel_once(tmp_path, ends):
    path = world(tmp_path / "r.tif", *ends)
    areas = layer([box(-180, -20, 180, -10), box(0, -20, 360, -10)], 4326)
    for own in areas, areas[:1].to_crs(3857):
        assert (own.sae.zonal(path, stats="count")["r_count"] == 1440 * 40).all()


def test_an_area_partly_off_a_grid_that_ends_at_180(tmp_path):
    with pytest.warns(geosae.DataWarning, match="does not fully cover"):
        found = spelt([FIJI], "torn").sae.zonal(world(tmp_path / "r.tif", -180, -170))
    assert_allclose(found[["r_mean", "r_cover"]].iloc[0], [CENTRES[:, 2:].mean(), 0.5])


@pytest.mark.parametrize("crs", [3413, 4326])
def test_an_area_round_the_pole(tmp_path, crs):
    areas = layer([Point(1e5, 2e5).buffer(8e5, quad_segs=100)], 3413)
    ones, grid = np.ones((30, 720), np.uint8), Affine(0.5, 0, 0, 0, -0.5, 90)
    path = write_raster(tmp_path / "r.tif", ones, transform=grid, crs=4326)
    found = areas.to_crs(crs).sae.zonal(path, stats=(), classes=[1], unit="m2", fractional=True)
    assert found["r_1"].item() == pytest.approx(areas.to_crs(6931).area[0], rel=1e-3)


def projected_world(path, crs, shift=0):
    """A strip of the world in a projection, with 100 near Fiji and 0 elsewhere."""
    corners = gpd.GeoSeries.from_xy([0, 90, 0, 0], [0, 0, -15, -19], crs=4326).to_crs(crs)
    half, (north, south) = 2 * (corners.x[1] - corners.x[0]), corners.y[2:]
    grid = Affine(half / 1500, 0, (shift - 1) * half, 0, (south - north) / 40, north)
    columns, rows = np.meshgrid(np.arange(3000) + 0.5, np.arange(40) + 0.5)
    x, y = grid.c + grid.a * columns.ravel(), grid.f + grid.e * rows.ravel()
    longitude = gpd.GeoSeries.from_xy(x, y, crs=crs).to_crs(4326).x.to_numpy()
    values = np.where(np.abs(longitude) > 178, 100, 0).reshape(40, -1).astype(np.uint8)
    return write_raster(path, values, transform=grid, crs=crs)


@slow
@pytest.mark.parametrize(("crs", "shift"), [(3857, 0), (3857, 1), (6933, 0), (SINUSOIDAL, 0)])
def test_a_world_raster_in_a_projection(tmp_path, crs, shift):
    path = projected_world(tmp_path / "r.tif", crs, shift)
    for spelling in "torn", "0 to 360", 3460, ("torn", 3857), ("split", ROBINSON):
        found = spelt([FIJI], spelling).sae.zonal(path, classes=[100], unit="ha", fractional=True)
        assert_allclose(found[["r_mean", "r_100"]].iloc[0], [100, hectares(FIJI)], rtol=5e-3)
    plots = layer(shapely.points([179.9, -179.9, 180.1, 170], -16.6), 4326)
    assert plots.sae.extract(path)["r"].tolist() == [100, 100, 100, 0]


@slow
@pytest.mark.parametrize("ends", GRIDS[:5], ids=str)
@pytest.mark.parametrize("crs", [4326, 3832])
def test_one_raster_is_resampled_onto_another_across_180(tmp_path, ends, crs):
    areas = spelt([FIJI], "0 to 360").to_crs(crs)
    west, south, east, north = areas.total_bounds
    grid = Affine((east - west) / 40, 0, west, 0, (south - north) / 20, north)
    top = write_raster(tmp_path / "top.tif", np.full((20, 40), 2e4), transform=grid, crs=crs)
    ground = world(tmp_path / "ground.tif", *ends)
    height = geosae.canopy_height(top, ground, cap=None, resampling="nearest")
    found = areas.sae.zonal(height, stats="count mean")
    assert_allclose(found[["height_count", "height_mean"]].iloc[0], [800, 2e4 - CENTRES.mean()])


@pytest.mark.parametrize(("west", "column"), [(170, 3500), (-190, 3500), (180, 0), (-180, 0)])
def test_a_window_that_ends_at_the_edge_of_the_map_is_interpolated(west, column):
    source = Grid("EPSG:4326", Affine(0.1, 0, -180, 0, -0.1, 90), 1800, 3600)
    places, step = locate(Grid("EPSG:4326", Affine(0.01, 0, west, 0, -0.01, 0), 500, 1000), source)
    assert step == 64
    assert_allclose(places[0, :, 0], column + 0.05 + 6.4 * np.arange(18))


@pytest.mark.parametrize("ends", [(-180, 180), (-180, 180.25), (-179.75, 179.75)], ids=str)
def test_a_median_across_180_reads_only_the_columns_that_it_needs(tmp_path, monkeypatch, ends):
    monkeypatch.setattr("geosae.rasters.whole_polygon.MOST_PIXELS", 10)  # with any repeated column
    expected = CENTRES if ends[0] == -180 else CENTRES[:, ::3]
    with held_warnings():  # the last grid does not cover the area
        found = spelt([FIJI], "torn").sae.zonal(
            world(tmp_path / "r.tif", *ends), stats="median unique", add_stats={"top": np.max}
        )
    assert found.iloc[0, 1:4].tolist() == [np.median(expected), expected.size, expected.max()]


@slow
@pytest.mark.parametrize("top", GRIDS[:4], ids=str)
@pytest.mark.parametrize("ground", GRIDS[:4], ids=str)
def test_grids_that_coincide_but_for_a_turn(tmp_path, top, ground):
    top, ground = world(tmp_path / "top.tif", *top), world(tmp_path / "ground.tif", *ground)
    areas = spelt([FIJI], "torn")
    found = areas.sae.zonal(geosae.canopy_height(top, ground), stats="count max")
    assert found.iloc[0, 1:3].tolist() == [8, 0]
    found = areas.sae.zonal(top, stats="mean median", mask=ground, mask_classes=CENTRES[0, 1:])
    assert found.iloc[0, 1:3].tolist() == [CENTRES[0, 2]] * 2


@pytest.mark.parametrize("pixel", [1, 3, 5, 10, 30])
@pytest.mark.parametrize("west", [-180, -90, 0])
def test_a_coarse_window_is_not_taken_to_turn_backwards(pixel, west):
    source = Grid("EPSG:4326", Affine(2, 0, 0, 0, -2, 90), 90, 180)
    window = Grid("EPSG:4326", Affine(pixel, 0, west, 0, -pixel, 30), 2, 150 // pixel)
    places, step = locate(window, source)
    columns = np.arange(window.width)
    found = np.interp(columns, step * np.arange(places.shape[1]), places[0, :, 0])
    assert_allclose(found, (west + pixel * (columns + 0.5)) % 360 / 2)
