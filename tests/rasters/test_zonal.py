import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio.shutil
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pyproj import Geod
from rasterstats import zonal_stats
from shapely import box

import geosae
from common import INDEXES, NORTH, WEST, layer, on_map, quiet, slow, write_raster
from geosae import DataWarning, InputError

pytestmark = pytest.mark.usefixtures("small_tiles")
STATS = ["count", "sum", "mean", "std", "min", "max", "range", "median", "percentile_90"]
VALUES = np.random.default_rng(0).integers(0, 40, (64, 64))


def random_shapes(kind, count=40):
    """Overlapping shapes in pixels. All but the first kind have edges through pixel centres."""
    rng = np.random.default_rng(1)

    def a_box():
        corner = rng.integers(-3, 100, 2) / 2
        return box(*corner, *(corner + rng.integers(6, 40, 2) / 2))

    def ring():
        hole = a_box()
        return hole.buffer(3, join_style="mitre") - hole

    make = {
        "jagged": lambda: shapely.make_valid(
            shapely.Polygon(rng.uniform(-8, 72, (7, 2))), method="structure"
        ),
        "boxes": lambda: shapely.union_all([a_box() for _ in range(4)]),
        "rings": ring,
        "hulls": lambda: (
            shapely.multipoints(
                rng.integers(0, 24, (9, 2)) / 2 + rng.integers(0, 50, 2)
            ).convex_hull
        ),
    }[kind]
    return [make() for _ in range(count)]


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "r.tif", VALUES.astype("uint8"), nodata=7)


@pytest.fixture
def areas():
    return on_map([box(0.2, 0.2, 20.3, 41.7), shapely.Point(40.1, 30.2).buffer(19.3)])


def numbers(areas, raster, **options):
    return areas.sae.zonal(raster, stats=STATS, name="r", **options).filter(like="r_")


@quiet
@pytest.mark.parametrize("kind", ["jagged", "boxes", "rings", "hulls"])
@pytest.mark.parametrize("pixel", [1, 30])
@slow
def test_rasterstats_numbers(tmp_path, kind, pixel):
    path = write_raster(tmp_path / "r.tif", VALUES.astype("int16"), pixel, nodata=7)
    areas = on_map(random_shapes(kind), pixel)
    result = areas.sae.zonal(path, stats=STATS, classes=True)
    expected = pd.DataFrame(zonal_stats(areas.geometry, path, stats=STATS, categorical=True))
    expected = expected.fillna(0).add_prefix("r_")
    assert set(result.columns) == {"geometry", "r_cover", *expected.columns}
    assert_allclose(result[expected.columns], expected, rtol=1e-12)


@quiet
@pytest.mark.parametrize("kind", ["jagged", "rings"])
def test_fractional_pixels_are_weighted_by_overlap(raster, kind):
    shapes = random_shapes(kind, 6)
    rows, columns = np.indices(VALUES.shape)
    cells = box(columns[..., None], rows[..., None], columns[..., None] + 1, rows[..., None] + 1)
    shares = shapely.area(shapely.intersection(cells, shapes))[VALUES != 7]
    values = VALUES[VALUES != 7]
    result = on_map(shapes).sae.zonal(raster, stats="count mean std", classes=[3], fractional=True)
    mean = values @ shares / shares.sum(axis=0)
    assert_allclose(result["r_count"], shares.sum(axis=0))
    assert_allclose(result["r_mean"], mean)
    assert_allclose(result["r_std"] ** 2, values**2 @ shares / shares.sum(axis=0) - mean**2)
    assert_allclose(result["r_3"], shares[values == 3].sum(axis=0))
    assert_allclose(result["r_cover"], shares.sum(axis=0) / shapely.area(shapes))


@pytest.mark.parametrize("index", INDEXES)
def test_row_order_labels_and_crs_change_nothing(raster, areas, index):
    other = areas.set_axis(INDEXES[index](2)).iloc[::-1].to_crs(4269)
    before = other.copy(deep=True)
    assert_allclose(numbers(other, raster), numbers(areas, raster).iloc[::-1])
    assert_frame_equal(other, before)
    assert_frame_equal(other.sae.zonal(raster)[["geometry"]], before)


def stored_as(form, folder, values=VALUES):
    """The values, with 7 as no data, as (raster, options)."""
    path, byte, valid = folder / "other.tif", values.astype("uint8"), values != 7
    match form:
        case "nan":
            return write_raster(path, np.where(valid, values, np.nan).astype("float32")), {}
        case "undeclared fill":
            return write_raster(path, np.where(valid, values, -3.4028235e38).astype("float32")), {}
        case "nodata option":
            return write_raster(path, byte, nodata=0), {"nodata": 7}
        case "mask":
            return write_raster(path, byte, mask=valid), {}
        case "alpha":
            return write_raster(path, np.stack([byte, valid * np.uint8(255)]), alpha="yes"), {}
        case "float alpha":
            bands = np.stack([values, valid * 255]).astype("float32")
            return write_raster(path, bands, alpha="yes"), {}
        case "alpha and nodata":
            bands = np.stack([byte, valid * np.uint8(255)])
            return write_raster(path, bands, alpha="yes", nodata=200), {}
        case "scaled":
            stored = ((values - 10) * 4).astype("int16")
            return write_raster(path, stored, nodata=-12, scales=[0.25], offsets=[10]), {}
        case "south-up":
            south_up = Affine(30, 0, WEST, 0, 30, NORTH - 64 * 30)
            return write_raster(path, byte[::-1], transform=south_up, nodata=7), {}
        case "rotated":
            rotated = Affine(0, 30, WEST, -30, 0, NORTH)
            return write_raster(path, byte.T, transform=rotated, nodata=7), {}
        case "strips":
            return write_raster(
                path, values.astype("int32"), nodata=7, tiled=False, blockysize=1
            ), {}
        case "second band":
            return write_raster(path, np.stack([byte * 0, byte]), nodata=7), {"band": 2}
        case "vrt":
            rasterio.shutil.copy(write_raster(path, byte, nodata=7), folder / "v.vrt", driver="VRT")
            return folder / "v.vrt", {}
        case "tiles":
            east = Affine(30, 0, WEST + 25 * 30, 0, -30, NORTH)  # the two overlap
            first = write_raster(folder / "east.tif", byte[:, 25:], transform=east, nodata=7)
            return [first, write_raster(path, byte[:, :30], nodata=7)], {}


FORMS = [
    "nan",
    "undeclared fill",
    "nodata option",
    "mask",
    "alpha",
    "float alpha",
    "alpha and nodata",
    "scaled",
    "south-up",
    "rotated",
    "strips",
    "second band",
    "vrt",
    "tiles",
]


@pytest.mark.parametrize("form", FORMS)
@slow
def test_storage_changes_nothing(raster, areas, tmp_path, form):
    other, options = stored_as(form, tmp_path)
    for slots in ({"bins": [0, 10, 30]}, {"classes": True}):
        assert_frame_equal(
            numbers(areas, other, **slots, **options), numbers(areas, raster, **slots)
        )


@pytest.mark.parametrize("dtype", ["uint8", "int8", "int16", "uint32", "float32", "float64"])
@slow
def test_bins_and_classes(tmp_path, dtype):
    path = write_raster(tmp_path / "r.tif", VALUES.astype(dtype))
    whole = on_map([box(0, 0, 64, 64)])

    def slots(**options):
        return whole.sae.zonal(path, stats=(), **options).iloc[0, 1:-1].to_dict()

    counts = np.histogram(VALUES, [-1, 2.5, 10, 30])[0]
    assert slots(bins=[-1, 2.5, 10, 30]) == dict(
        zip(["r_m1_2p5", "r_2p5_10", "r_10_30"], counts, strict=True)
    )
    right = {"r_0_5": (VALUES <= 5).sum(), "r_5_10": ((VALUES > 5) & (VALUES <= 10)).sum()}
    assert slots(bins=[0, 5, 10], closed="right") == right
    assert (
        list(slots(bins=np.arange(0, 30, 0.5)).values())
        == np.histogram(VALUES, np.arange(0, 30, 0.5))[0].tolist()
    )
    oak = (VALUES == 9).sum()
    assert slots(classes={99: "none", 9: "oak"}) == {"r_none": 0, "r_oak": oak}
    assert slots(classes=[9], unit="ha") == {"r_9": pytest.approx(oak * 0.09)}
    assert slots(classes=[9], unit="share") == {"r_9": pytest.approx(oak / 64**2)}


@pytest.mark.parametrize(
    ("crs", "pixel", "north"), [(4326, 0.5, 70), (3857, 5e4, 9e6), (2264, 100, 7e5)]
)
def test_pixel_areas_are_in_true_units(tmp_path, crs, pixel, north):
    values = np.repeat([1, 2], 20 * 4).reshape(40, 4).astype("uint8")
    path = write_raster(
        tmp_path / "r.tif", values, transform=Affine(pixel, 0, 0, 0, -pixel, north), crs=crs
    )
    halves = [box(0, north - (i + 20) * pixel, 4 * pixel, north - i * pixel) for i in (0, 20)]
    if crs == 2264:
        expected = shapely.area(halves) * (1200 / 3937) ** 2
    else:
        outlines = gpd.GeoSeries(halves, crs=crs).segmentize(pixel / 100).to_crs(4326)
        expected = np.abs([Geod(ellps="WGS84").geometry_area_perimeter(s)[0] for s in outlines])
    areas = layer([shapely.union_all(halves)], crs)
    assert_allclose(
        areas.sae.zonal(path, classes=True, unit="m2")[["r_1", "r_2"]], [expected], rtol=1e-7
    )
    share = areas.sae.zonal(path, classes=[1], unit="share")["r_1"]
    assert_allclose(share, expected[0] / expected.sum(), rtol=1e-7)


def test_sums_neither_overflow_nor_drift(tmp_path):
    whole = on_map([box(0, 0, 64, 64)])
    large = write_raster(tmp_path / "r.tif", (VALUES + 2**31).astype("uint32"))
    result = whole.sae.zonal(large, stats="sum std").iloc[0]
    assert result["r_sum"] == VALUES.sum() + 2**31 * VALUES.size
    assert result["r_std"] == pytest.approx(VALUES.std(), rel=1e-9)


def test_small_and_thin_polygons_take_the_pixels_that_they_touch(tmp_path):
    path = write_raster(tmp_path / "r.tif", np.array([[10, 20, 60]], "uint8"))
    shapes = [
        box(0.9, 0.1, 1.3, 0.2),
        box(0.4, 0.4, 1.2, 0.6),
        box(0, 0, 3, 0.4),
        box(2.1, 0.1, 2.1001, 0.1001),
    ]
    result = on_map(shapes).sae.zonal(path, stats="mean median majority")
    assert_allclose(result["r_mean"], [17.5, 12.5, 30, 60])
    assert_allclose(result["r_median"], [20, 10, 20, 60])
    assert_allclose(result["r_majority"].drop(2), [20, 10, 60])
    assert_allclose(result["r_cover"], 1)


def test_cover_says_how_much_has_data(tmp_path):
    values = np.ones((10, 10), "uint8")
    values[:, :2] = 0
    path = write_raster(tmp_path / "r.tif", values, nodata=0)
    shapes = [
        box(2, 0, 6, 4),
        box(8, 0, 16, 4),
        box(0, 0, 4, 4),
        box(0, 0, 2, 2),
        box(20, 0, 30, 4),
    ]
    with pytest.warns(DataWarning, match=r"4 of 5 areas.*\(row 3, row 4\) have none"):
        result = on_map(shapes).sae.zonal(path, stats="count sum median", classes=[1])
    assert_allclose(result["r_cover"], [1, 0.25, 0.5, 0, 0])
    assert_allclose(result["r_count"], [16, 8, 8, 0, 0])
    assert_allclose(result[["r_sum", "r_1"]].T, [[16, 8, 8, np.nan, np.nan]] * 2)
    assert_allclose(result["r_median"], [1, 1, 1, np.nan, np.nan])


def test_parts_far_apart_on_a_vast_raster(tmp_path, monkeypatch):
    monkeypatch.undo()
    side, path = 400_000, tmp_path / "r.tif"
    grid = {
        "width": side,
        "height": side,
        "crs": 5070,
        "transform": Affine(1, 0, WEST, 0, -1, NORTH),
    }
    with rasterio.open(
        path,
        "w",
        count=1,
        dtype="uint8",
        tiled=True,
        blockxsize=2048,
        blockysize=2048,
        sparse_ok=True,
        compress="deflate",
        **grid,
    ) as file:
        for at, value in [(0, 1), (side - 10, 3)]:
            file.write(np.full((10, 10), value, "uint8"), 1, window=((at, at + 10),) * 2)
    areas = on_map([box(0, 0, 10, 10) | box(side - 10, side - 10, side, side)], pixel=1)
    assert areas.sae.zonal(path, stats="sum")["r_sum"].item() == 400
    with pytest.raises(InputError, match="median needs all of a polygon's pixels"):
        areas.sae.zonal(path, stats="median")


def test_users_own_functions(raster):
    result = on_map([box(0, 0, 9, 9)]).sae.zonal(
        raster,
        add_stats={"squares": lambda a: np.bincount(a.compressed()) @ np.arange(a.max() + 1) ** 2},
    )
    corner = VALUES[:9, :9]
    assert result["r_squares"].item() == (corner[corner != 7] ** 2).sum()


def test_an_unchosen_band_draws_a_warning(areas, tmp_path):
    path = write_raster(tmp_path / "r.tif", np.stack([VALUES * 0 + 5, VALUES]).astype("uint8"))
    with pytest.warns(DataWarning, match="2 bands"):
        assert areas.sae.zonal(path)["r_mean"].tolist() == [5, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stats": ["average"]}, "'average' is not a statistic"),
        ({"bins": [5, 1]}, "rising order"),
        ({"classes": "41"}, "list of numbers"),
        ({"nodata": "0, 11"}, "a number or a list of numbers"),
        ({"add_stats": {"all": np.ravel}}, "must give one number"),
        ({"bins": 5}, "list of numbers"),
        ({"classes": [1, 1]}, "twice"),
        ({"classes": {1: "mean"}}, "both end in mean"),
        ({"classes": [1], "bins": [1, 2]}, "not both"),
        ({"unit": "km2"}, "neither is given"),
        ({"band": 2}, "no band 2"),
        ({"stats": "median", "fractional": True}, "fractional"),
        ({"executor": "tcp"}, "Executor"),
    ],
)
def test_bad_options(raster, areas, options, message):
    with pytest.raises(InputError, match=message):
        areas.sae.zonal(raster, **options)


def test_bad_rasters(raster, areas, tmp_path):
    local = 'LOCAL_CS["site",UNIT["metre",1]]'
    shifted = Affine(30, 0, WEST + 10, 0, -30, NORTH)
    cut = write_raster(tmp_path / "cut.tif", VALUES.astype("int32"))
    cut.write_bytes(cut.read_bytes()[:3000])
    for bad, message in [
        (tmp_path / "absent.tif", "absent.tif cannot be read"),
        (cut, "cut.tif cannot be read"),
        (VALUES, "not ndarray"),
        (write_raster(tmp_path / "e.tif", VALUES / 1, crs=local), "cannot be converted"),
        (write_raster(tmp_path / "a.tif", VALUES / 7), "continuous"),
        (write_raster(tmp_path / "b.tif", VALUES / 1, crs=None), "no CRS for the raster"),
        (write_raster(tmp_path / "c.tif", VALUES / 1, crs=32617), "No area overlaps"),
        ([raster, write_raster(tmp_path / "d.tif", VALUES / 1, transform=shifted)], "alignment"),
    ]:
        with pytest.raises(InputError, match=message):
            geosae.zonal(areas, bad, classes=True)


@pytest.mark.parametrize("scale", [0.1, float(np.float32(0.1))])
def test_scaled_values_meet_decimal_edges_exactly(tmp_path, scale):
    path = write_raster(tmp_path / "r.tif", np.arange(11, dtype="uint8")[None], scales=[scale])
    areas = on_map([box(0, 0, 11, 1)])
    classes = areas.sae.zonal(path, stats=(), classes=[0.1, 0.3, 0.7])
    bins = areas.sae.zonal(path, stats=(), bins=[0, 0.3, 0.6, 1], closed="right")
    assert [frame.iloc[0, 1:4].tolist() for frame in (classes, bins)] == [[1, 1, 1], [4, 3, 4]]


def test_longitudes_from_0_to_360(tmp_path):
    values = np.tile(np.arange(36.0), (18, 1))
    path = write_raster(
        tmp_path / "r.tif", values, transform=Affine(10, 0, 0, 0, -10, 90), crs=4326
    )
    areas = layer([box(-90, 30, -80, 40), box(-10, 0, 20, 10), box(40, 0, 50, 10)], 4326)
    assert areas.sae.zonal(path, stats="sum")["r_sum"].tolist() == [27, 35 + 0 + 1, 4]
