"""The papers' raster recipes against plain computations in memory."""

import numpy as np
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import Transformer
from scipy.ndimage import map_coordinates

import geosae
from common import NORTH, WEST, layer, on_map, quiet, slow, write_raster

pytestmark = [pytest.mark.usefixtures("small_tiles"), quiet]
ROWS, COLUMNS = np.indices((64, 64)) + 0.5
X, Y = WEST + 10 * COLUMNS, NORTH - 10 * ROWS  # the centres of the surface model's pixels


def covering(crs, pixel):
    """A 60 x 60 grid around the surface model, and where its centres fall on that grid."""
    x, y = Transformer.from_crs(5070, crs, always_xy=True).transform(X, Y)
    west, north = x.mean() - 30.3 * pixel, y.mean() + 30.3 * pixel
    return Affine(pixel, 0, west, 0, -pixel, north), (north - y) / pixel, (x - west) / pixel


@pytest.mark.parametrize("resampling", ["bilinear", "nearest"])
@pytest.mark.parametrize("tiled", [False, True])
@slow
def test_canopy_height_classes_across_three_grids(tmp_path, resampling, tiled):
    rng = np.random.default_rng(0)
    stored = rng.integers(3000, 3100, (60, 60)).astype("int16")  # decimetres
    transform, row, column = covering(4269, 0.0003)
    profile = {"crs": 4269, "scales": [0.1]}
    terrain = write_raster(tmp_path / "dem.tif", stored, transform=transform, **profile)
    if tiled:
        t = transform
        south = Affine(t.a, 0, t.c, 0, t.e, t.f + 30 * t.e)
        terrain = [
            write_raster(tmp_path / "n.tif", stored[:30], transform=transform, **profile),
            write_raster(tmp_path / "s.tif", stored[30:], transform=south, **profile),
        ]
    order = int(resampling == "bilinear")
    ground = map_coordinates(stored / 10, [row - 0.5, column - 0.5], order=order)

    cover = rng.choice([11, 41, 0], (60, 60), p=[0.2, 0.75, 0.05]).astype("uint8")
    transform, row, column = covering(26917, 30)
    land = write_raster(tmp_path / "lc.tif", cover, transform=transform, crs=26917, nodata=0)
    is_land = cover[row.astype(int), column.astype(int)] == 41

    top = np.where(rng.random((64, 64)) < 0.03, -9999, rng.uniform(295, 350, (64, 64)))
    surface = write_raster(tmp_path / "dsm.tif", top, pixel=10, nodata=-9999)
    height = np.maximum(top - ground, 0)

    areas = on_map([shapely.box(0, 0, 30, 64), shapely.Point(40, 30).buffer(20)], pixel=10)
    canopy = geosae.canopy_height(surface, terrain, land_cover=land, resampling=resampling)
    result = areas.sae.zonal(canopy, bins=range(0, 40, 5), closed="right", unit="km2")
    for _, area in result.iterrows():
        inside = shapely.contains_xy(area.geometry, X, Y)
        kept = height[inside & is_land & (top != -9999) & (height <= 35)]
        counts = np.bincount(np.maximum(np.ceil(kept / 5).astype(int) - 1, 0))
        found = area[[f"height_{low}_{low + 5}" for low in range(0, 35, 5)]].astype(float)
        assert_allclose(found, counts * 1e-4)
        assert area["height_mean"] == pytest.approx(kept.mean(), rel=1e-5)
        assert area["height_cover"] == pytest.approx(len(kept) / inside.sum())


def test_unsigned_models_on_offset_grids(tmp_path):
    surface = write_raster(tmp_path / "s.tif", np.array([[5, 20, 90, 30]], "uint16"))
    one_west = Affine(30, 0, WEST - 30, 0, -30, NORTH)
    terrain = write_raster(
        tmp_path / "t.tif", np.array([[0, 9, 8, 7]], "uint16"), transform=one_west
    )
    areas = on_map([shapely.box(0, 0, 4, 1)])
    result = areas.sae.zonal(geosae.canopy_height(surface, terrain, cap=None), stats="sum")
    assert result[["height_sum", "height_cover"]].iloc[0].tolist() == [0 + 12 + 83, 0.75]


def test_share_of_tree_cover_loss_by_year(tmp_path):
    loss = np.random.default_rng(0).choice(4, (64, 64), p=[0.7, 0.1, 0.15, 0.05]).astype("uint8")
    transform = Affine(0.1, 0, -84, 0, -0.1, 39)
    path = write_raster(tmp_path / "loss.tif", loss, transform=transform, crs=4326)
    shape = shapely.Point(-81.01, 36.02).buffer(2.5)
    years = {year - 2000: str(year) for year in (2001, 2002, 2003)}
    result = layer([shape], 4326).to_crs(5070).sae.zonal(path, classes=years, unit="share")

    longitude, latitude = -84 + 0.1 * COLUMNS, 39 - 0.1 * ROWS
    angle = np.radians(latitude)
    area = np.cos(angle) / (1 - 0.00669438 * np.sin(angle) ** 2) ** 2
    area *= shapely.contains_xy(shape, longitude, latitude)
    for code, year in years.items():
        assert result[f"loss_{year}"].item() == pytest.approx(area[loss == code].sum() / area.sum())


def test_a_much_finer_terrain_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr("geosae.rasters.pixels.TILE_PIXELS", 20_000)
    ground = np.random.default_rng(0).integers(0, 30, (3 * 201, 3 * 151)).astype("uint8")
    terrain = write_raster(tmp_path / "t.tif", ground, pixel=10)
    surface = write_raster(tmp_path / "s.tif", np.full((201, 151), 30, "uint8"))
    areas = on_map([shapely.box(0, 0, 151, 201)])
    result = areas.sae.zonal(geosae.canopy_height(surface, terrain), stats="sum")
    assert result["height_sum"].item() == pytest.approx((30.0 - ground[1::3, 1::3]).sum())


def test_models_that_do_not_belong_together(tmp_path):
    level = np.full((20, 20), 100.0)
    surface = write_raster(tmp_path / "s.tif", level + 20, crs="EPSG:5070+5703")
    with pytest.warns(geosae.DataWarning, match="swapped"):
        geosae.canopy_height(write_raster(tmp_path / "t.tif", level), surface)
    in_feet = write_raster(tmp_path / "f.tif", level, crs="EPSG:5070+6360")
    with pytest.raises(geosae.InputError, match=r"different units \(US survey foot, metre\)"):
        geosae.canopy_height(surface, in_feet)
