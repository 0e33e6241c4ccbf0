"""``zonal(mask=...)`` against the same raster with the other pixels set to nodata."""

import numpy as np
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pyproj import Transformer
from shapely import box

from common import NORTH, WEST, layer, on_map, slow, write_raster
from geosae import DataWarning, InputError

pytestmark = pytest.mark.usefixtures("small_tiles")
VALUES = np.random.default_rng(0).integers(0, 40, (64, 64)).astype("uint8")
AREAS = on_map([box(0, 0, 20, 41), shapely.Point(40, 30).buffer(19), box(0, 0, 64, 64)])
WEST_HALF = np.tile(np.arange(64) < 32, (64, 1))


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "r.tif", VALUES)


@pytest.mark.parametrize(
    "options",
    [
        {"stats": "count sum mean std min max median majority", "add_stats": {"n": np.ma.count}},
        {"bins": [0, 10, 40], "unit": "share"},
        {"classes": True, "unit": "ha", "fractional": True},
    ],
)
@pytest.mark.parametrize(("crs", "pixel"), [(5070, 30), (5070, 13), (26917, 70), (4326, 0.0005)])
@slow
def test_a_mask_on_any_grid(raster, tmp_path, options, crs, pixel):
    rows, columns = np.indices((64, 64)) + 0.5
    place = Transformer.from_crs(5070, crs, always_xy=True).transform
    x, y = place(WEST + 30 * columns, NORTH - 30 * rows)
    west, north = x.min() - 2.5 * pixel, y.max() + 2.5 * pixel
    cover = np.random.default_rng(1).choice([11, 41, 42, 82], (200, 200)).astype("uint8")
    grid = Affine(pixel, 0, west, 0, -pixel, north)
    mask = write_raster(tmp_path / "m.tif", cover, transform=grid, crs=crs)
    under = cover[((north - y) / pixel + 1e-8).astype(int), ((x - west) / pixel + 1e-8).astype(int)]
    kept = np.where(np.isin(under, [41, 42]), VALUES, 99).astype("uint8")
    with pytest.warns(DataWarning, match="does not fully cover"):
        expected = AREAS.sae.zonal(
            write_raster(tmp_path / "k.tif", kept, nodata=99), name="r", **options
        )
    found = AREAS.sae.zonal(raster, mask=mask, mask_classes=[41, 42], **options)
    assert_frame_equal(found, expected.assign(r_cover=1.0))


@pytest.mark.parametrize(
    ("yes", "no", "nodata", "classes"),
    [(1, 0, None, None), (255, 0, None, None), (1, 0, 0, None), (1, 255, 255, 1), (1, 2, 0, 1)],
)
def test_an_area_that_the_mask_leaves_empty(raster, tmp_path, yes, no, nodata, classes):
    mask = write_raster(
        tmp_path / "m.tif", np.where(WEST_HALF, yes, no).astype("u1"), nodata=nodata
    )
    areas = on_map([box(20, 0, 60, 9), box(40, 0, 50, 9), box(31.9, 0.1, 32.3, 0.2)])
    with pytest.warns(DataWarning, match=r"mask m leaves no pixel in 1 of 3 areas \(row 1\)"):
        found = areas.sae.zonal(raster, stats="mean median", mask=mask, mask_classes=classes)
    assert_allclose(found["r_mean"], [VALUES[:9, 20:32].mean(), np.nan, VALUES[0, 31]])
    assert_allclose(found["r_median"], [np.median(VALUES[:9, 20:32]), np.nan, VALUES[0, 31]])
    assert_allclose(found["r_cover"], [1, np.nan, 1])


@pytest.mark.parametrize("crs", [5070, 4326])
def test_polygons_as_a_mask(raster, crs):
    stands = [shapely.Point(15.1, 20.2).buffer(11), box(9, 9, 90, 30) - box(30, 12, 40, 20)]
    forest = on_map([*stands, box(100, 0, 110, 9)]).to_crs(crs)
    clipped = AREAS.intersection(on_map(stands).union_all()).to_frame("geometry")
    options = {"stats": "count mean median", "bins": [0, 10, 40]}
    for mask in forest, forest.geometry:
        assert_frame_equal(
            AREAS.sae.zonal(raster, mask=mask, **options).filter(like="r_"),
            clipped.sae.zonal(raster, **options).filter(like="r_"),
        )


def test_a_mask_whose_longitudes_are_numbered_otherwise(tmp_path):
    values = np.tile(np.arange(360, dtype="int16"), (180, 1))
    raster, mask = (
        write_raster(tmp_path / name, own, transform=Affine(1, 0, west, 0, -1, 90), crs=4326)
        for name, own, west in [("r.tif", values, -180), ("m.tif", values % 2, 0)]
    )
    found = layer([box(-2, 0, 2, 1)], 4326).sae.zonal(raster, stats="sum", mask=mask)
    assert found[["r_sum", "r_cover"]].iloc[0].tolist() == [179 + 181, 1]


def test_a_real_lack_of_data_still_warns(tmp_path):
    values, forest = np.full((64, 64), 40, "int16"), WEST_HALF[:50].astype("uint8")
    values[:, 32:], values[:10, :8], forest[10:20, :16] = -9999, -1, 9
    raster = write_raster(tmp_path / "r.tif", values, nodata=-1)
    mask = write_raster(tmp_path / "m.tif", forest, nodata=9)
    areas = on_map([box(0, top, 64, top + 10) for top in (0, 10, 20, 45, 52)])
    with pytest.warns(DataWarning, match=r"r with m does not fully cover 4 of 5.*4\) have none"):
        found = areas.sae.zonal(raster, mask=mask)
    assert_allclose(found["r_cover"], [0.75, 0.5, 1, 1 / 3, 0])
    assert_allclose(found["r_mean"], [40, 40, 40, 40, np.nan])


def test_bad_masks(raster, tmp_path):
    far = Affine(30, 0, 0, 0, -30, 0)
    for options, message in [
        ({"mask_classes": 1}, "mask=, and there is none"),
        ({"mask": AREAS, "mask_classes": 1}, "mask=, and there is none"),
        ({"mask": AREAS.centroid}, "polygons of mask= cannot be used"),
        ({"mask": AREAS[:0]}, "polygons of mask= cannot be used"),
        ({"mask": raster}, "mask r holds .* not just 0 and 1.*mask_classes="),
        ({"mask": raster, "mask_classes": "forest"}, "list of numbers"),
        ({"mask": write_raster(tmp_path / "a.tif", VALUES, crs=None)}, "no CRS for the raster a"),
        ({"mask": write_raster(tmp_path / "b.tif", VALUES, transform=far)}, "overlaps the mask b"),
    ]:
        with pytest.raises(InputError, match=message):
            AREAS.sae.zonal(raster, **options)
