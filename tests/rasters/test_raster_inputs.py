"""Rasters as people have them, for everything that reads one.

The raster holds the classes 1 to 3, and each reader is asked a question whose answer in an area is
the mean class there. That mean is worked out from each pixel's weight in the area.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from shapely import box
from test_zonal import FORMS, stored_as

import geosae
from common import NORTH, WEST, layer, quiet, slow, write_raster
from geosae import DataWarning, InputError
from geosae.cli.gather import gather
from geosae.cli.options import read_options
from geosae.formulas.formula import Formula

pytestmark = pytest.mark.usefixtures("small_tiles")
NO_DATA = 7
VALUES = np.random.default_rng(0).choice([1, 2, 3, NO_DATA], (64, 64), p=[0.5, 0.27, 0.2, 0.03])
VALUES[0, :3] = 1, 2, 3  # where the plots are
SHAPES = [box(0, 0, 20, 41), box(22, 3, 60, 30), box(25, 33, 64, 64)]
GRID = Affine(30, 0, WEST, 0, -30, NORTH)


@cache
def pixel_weights(shape):
    rows, columns = np.indices(VALUES.shape)
    return shapely.area(box(columns, rows, columns + 1, rows + 1) & shape) * (VALUES != NO_DATA)


@dataclass(frozen=True)
class Case:
    """``shapes`` are in pixels. Each area has three plots in each of its classes."""

    folder: Path
    raster: Any
    shapes: list = field(default_factory=lambda: SHAPES)
    grid: Affine = GRID
    raster_crs: int = 5070
    crs: int | None = None
    options: dict = field(default_factory=dict)

    def placed(self, shapes, **columns):
        t = self.grid
        shapes = shapely.transform(shapes, lambda xy: xy * [t.a, t.e] + [t.c, t.f])
        return layer(shapes, self.raster_crs, **columns).to_crs(self.crs or self.raster_crs)

    @property
    def areas(self):
        return self.placed(self.shapes, id=range(len(self.shapes)), x=1.0, y=1.0)

    @property
    def plots(self):
        rows = [
            (area, kind, x)
            for area, weights in enumerate(self.weights())
            for kind in np.unique(VALUES[weights > 0]).tolist() or [1, 2, 3]
            for x in (-1.0, 0.0, 1.0)
        ]
        area, kind, x = map(np.array, zip(*rows, strict=True))
        places = shapely.points(kind - 0.5, 0.5)
        return self.placed(places, id=area, kind=kind, x=x, y=kind + x, z=kind * x)

    def weights(self):
        return [pixel_weights(shape) for shape in self.shapes]

    def means(self, row_areas=1.0):
        return [np.average(VALUES, weights=own * row_areas) for own in self.weights()]


def zonal(case):
    return case.areas.sae.zonal(case.raster, name="r", **case.options)[["r_mean", "r_cover"]]


def predictors(case):
    areas, plots = geosae.predictors(case.areas, case.plots, {"r": case.raster}, **case.options)
    assert_allclose(plots["r"], plots["kind"])
    return areas[["r", "r_cover"]]


def knn(case):
    options = {"on": "id", "k": 1, "rounds": 20, **case.options}
    return case.areas.sae.knn(case.plots, "y ~ r", {"r": case.raster}, **options)[
        ["knn", "knn_cover"]
    ]


def level(case, height):
    """On another grid than the case's."""
    t = case.grid
    coarse = Affine(t.a * 7, 0, t.c - t.a, 0, t.e * 7, t.f - t.e)
    values = np.full((10, 10), height, "float32")
    return write_raster(case.folder / "level.tif", values, transform=coarse, crs=case.raster_crs)


def surface(case):
    height = geosae.canopy_height(case.raster, level(case, 0), **case.options)
    return case.areas.sae.zonal(height)[["height_mean", "height_cover"]]


def terrain(case):
    values = np.full(VALUES.shape, 10, "uint8")
    top = write_raster(case.folder / "top.tif", values, transform=case.grid, crs=case.raster_crs)
    height = geosae.canopy_height(top, case.raster, resampling="nearest", **case.options)
    return case.areas.sae.zonal(height).eval("mean = 10 - height_mean")[["mean", "height_cover"]]


def command(case):
    case.areas.to_file(path := case.folder / "areas.gpkg")
    tiles = case.raster if isinstance(case.raster, list) else [case.raster]
    arguments = ["estimate", str(path), "--formula", "y ~ r_mean", "--out", str(case.folder)]
    options = read_options([*arguments, *(f"--raster=r={tile}" for tile in tiles)])
    return gather(options, Formula("y ~ r_mean"))[["r_mean", "r_cover"]]


def strata(case):
    return case.areas.sae.direct(case.plots, "y", on="id", stratum_weights=case.raster)[["y"]]


def regions(case):
    """Each class has its own number as the slope."""
    options = {"on": "id", "fit_on": "region", "region_weights": case.raster}
    return case.areas.sae.greg(case.plots, "z ~ x", **options)[["greg"]]


WITH_OPTIONS, OF_SHARES = [zonal, predictors, knn, surface, terrain], [strata, regions]
every_reader = pytest.mark.parametrize("read", [*WITH_OPTIONS, command, *OF_SHARES])


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path, write_raster(tmp_path / "r.tif", VALUES.astype("uint8"), nodata=NO_DATA))


def assert_right(read, case):
    found = read(case).to_numpy().T
    assert_allclose(found[0], case.means(), rtol=1e-7)
    if read not in OF_SHARES:
        covered = [weights.sum() for weights in case.weights()]
        assert_allclose(found[1], covered / shapely.area(case.shapes), rtol=1e-6)


def stored(case, form):
    raster, options = stored_as(form, case.folder, VALUES)
    if "band" in options:
        raster = raster, options.pop("band")
    return replace(case, raster=raster, options=options)


@pytest.mark.parametrize(
    ("read", "form"),
    [(read, form) for read in WITH_OPTIONS for form in FORMS]
    + [(read, form) for read in OF_SHARES for form in FORMS if form != "nodata option"]
    + [(command, form) for form in FORMS if form not in ("nodata option", "second band")],
)
@slow
def test_storage_changes_nothing(case, read, form):
    assert_right(read, stored(case, form))


@pytest.mark.parametrize("crs", [5070, 4326])
@pytest.mark.parametrize("form", FORMS)
@slow
def test_values_at_points_however_they_are_stored(case, form, crs):
    case = replace(stored(case, form), crs=crs)
    rows, columns = np.indices((65, 64)).reshape(2, -1)  # the last row is off the raster
    plots = case.placed(shapely.points(columns + 0.3, rows + 0.8))
    expected = np.append(np.where(VALUES == NO_DATA, np.nan, VALUES), np.full(64, np.nan))
    with pytest.warns(DataWarning, match=f"no data at {np.isnan(expected).sum()} of 4,160 plots"):
        assert_allclose(plots.sae.extract(case.raster, name="r", **case.options)["r"], expected)


@pytest.mark.parametrize("form", [form for form in FORMS if form != "nodata option"])
@slow
def test_land_cover_however_it_is_stored(case, form):
    height = geosae.canopy_height(
        case.raster, level(case, 0), land_cover=stored(case, form).raster, water=2
    )
    with pytest.warns(DataWarning, match="does not fully cover"):
        found = case.areas.sae.zonal(height, stats="sum")["height_sum"]
    assert_allclose(found, [(own * VALUES)[VALUES != 2].sum() for own in case.weights()])


@every_reader
@pytest.mark.parametrize("crs", [4326, 2264])
@slow
def test_polygons_in_another_crs(case, read, crs):
    assert_right(read, replace(case, crs=crs))


@every_reader
def test_an_unchosen_band_draws_a_warning(case, read):
    bands = np.stack([VALUES, VALUES * 0]).astype("uint8")
    case = replace(case, raster=write_raster(case.folder / "s.tif", bands, nodata=NO_DATA))
    with pytest.warns(DataWarning, match=r"2 bands, and the first is used.*\(path, 2\)"):
        assert_right(read, case)


@every_reader
@slow
def test_polygons_smaller_than_a_pixel(case, read):
    small = [box(0.9, 0.1, 1.3, 0.2), box(1.4, 0.4, 2.2, 0.6), box(2.1, 0.1, 2.11, 0.11)]
    assert_right(read, replace(case, shapes=[*SHAPES, *small]))


@every_reader
@slow
def test_polygons_that_overlap_or_are_in_parts(case, read, monkeypatch):
    monkeypatch.setattr("geosae.rasters.streaming.BATCH_CROSSINGS", 40)
    parts = box(0, 0, 6, 9) | box(8, 0, 13, 9) | box(50, 55, 64, 64)
    assert_right(read, replace(case, shapes=[*SHAPES, *SHAPES, box(0, 0, 64, 64), parts]))


@every_reader
def test_a_polygon_partly_off_the_raster(case, read):
    told = "of the pixels with data" if read in OF_SHARES else "_cover is the share with data"
    with pytest.warns(DataWarning, match=rf"not fully cover 1 of 4 areas \(3 at row 3\).*{told}"):
        assert_right(read, replace(case, shapes=[*SHAPES, box(50, 0, 90, 20)]))


@every_reader
def test_a_polygon_wholly_off_the_raster(case, read):
    case = replace(case, shapes=[*SHAPES, box(80, 0, 90, 20)])
    warns = pytest.warns(DataWarning, match=r"\(3 at row 3\) have none")
    if read in OF_SHARES:
        with warns, pytest.raises(InputError, match=r"gives no shares in .*\(3 at row 3\)"):
            read(case)
    else:
        with warns:
            assert_allclose(read(case).iloc[3], [np.nan, 0])


@every_reader
def test_nothing_overlaps(case, read):
    with pytest.raises(InputError, match="No area overlaps the raster"):
        read(replace(case, shapes=[box(80, 0, 90, 20), box(90, 0, 99, 20)]))


@every_reader
def test_a_raster_in_degrees(case, read):
    """Shares are of the area on the ground. Means are of pixels, as in rasterstats."""
    grid = Affine(0.5, 0, -100, 0, -0.5, 75)
    path = write_raster(
        case.folder / "d.tif", VALUES.astype("uint8"), transform=grid, crs=4047, nodata=NO_DATA
    )  # on a sphere
    case = replace(case, raster=path, grid=grid, raster_crs=4047)
    zones = -np.diff(np.sin(np.radians(75 - 0.5 * np.arange(65))))[:, None]
    assert_allclose(read(case).iloc[:, 0], case.means(zones if read in OF_SHARES else 1), rtol=1e-7)


@pytest.mark.parametrize("read", [zonal, predictors, knn, surface, command, *OF_SHARES])
def test_parts_far_apart_on_billions_of_pixels(case, read, monkeypatch):
    monkeypatch.undo()
    side, blocks = 100_000, {"blockxsize": 512, "blockysize": 512, "sparse_ok": True}
    profile = {"count": 1, "dtype": "uint8", "crs": 5070, "transform": GRID, "nodata": NO_DATA}
    path = case.folder / "vast.tif"
    with rasterio.open(path, "w", width=side, height=side, tiled=True, **blocks, **profile) as file:
        file.write(VALUES.astype("uint8"), 1, window=((0, 64),) * 2)
        file.write(np.full((64, 64), 3, "uint8"), 1, window=((side - 64, side),) * 2)
    flat = Affine(30 * side, 0, WEST, 0, -30 * side, NORTH)
    ground = write_raster(case.folder / "flat.tif", np.zeros((1, 1), "uint8"), transform=flat)
    monkeypatch.setitem(globals(), "level", lambda *given: ground)
    shapes = [SHAPES[0] | box(side - 10, side - 10, side, side), *SHAPES[1:]]
    near = case.weights()[0]
    found = read(replace(case, raster=path, shapes=shapes)).iloc[0, 0]
    assert found == pytest.approx(((near * VALUES).sum() + 300) / (near.sum() + 100))


@pytest.mark.parametrize("read", [predictors, knn])
def test_nodata_by_name(case, read):
    case = stored(case, "nodata option")
    assert_right(read, replace(case, options={"nodata": {"r": NO_DATA}}))
    with pytest.raises(InputError, match=r"nodata= names 'R'.*Did you mean 'r'"):
        read(replace(case, options={"nodata": {"R": NO_DATA}}))


def test_options_that_contradict(case):
    with pytest.raises(InputError, match="comes with band 1, and band= is 2"):
        case.areas.sae.zonal((case.raster, 1), band=2)
    with pytest.raises(InputError, match="nodata= applies to rasters"):
        case.areas.sae.knn(case.plots, "y ~ x", case.plots, on="id", nodata=0)


@pytest.mark.parametrize("read", OF_SHARES)
def test_a_continuous_raster_gives_no_classes(case, read):
    with pytest.raises(
        InputError, match=r"_weights= needs a raster of at most.*c seems to be cont"
    ):
        read(replace(case, raster=write_raster(case.folder / "c.tif", VALUES / 7)))


def test_a_misspelt_class_column_beside_a_raster(case):
    areas, plots, raster = case.areas, case.plots, case.raster
    with pytest.raises(InputError, match=r"no column 'kinds'. Did you mean 'kind'.*out strata="):
        areas.sae.direct(plots, "y", on="id", strata="kinds", stratum_weights=raster)
    with pytest.raises(InputError, match=r"no column 'Kind'. Did you mean 'kind'.*fit_on="):
        areas.sae.greg(plots, "z ~ x", on="id", fit_on="Kind", region_weights=raster)
    with pytest.warns(DataWarning, match="no column 'stratum', so each takes the class of its"):
        found = areas.sae.direct(plots, "y", on="id", strata="stratum", stratum_weights=raster)
    assert_allclose(found["y"], case.means())


@pytest.mark.parametrize(("own", "other"), [(4326, 5070), (5070, 4326), (3857, 5070)])
@slow
def test_long_edges_bend_into_the_rasters_crs(tmp_path, own, other):
    """Wyoming, by its four corners, holds the pixels whose centres are in it."""
    areas = layer([box(-111, 41, -104, 45)], 4326).to_crs(own)
    west, south, east, north = areas.to_crs(other).total_bounds
    step = max(east - west, north - south) / 200
    grid = Affine(step, 0, west - 10 * step, 0, -step, north + 10 * step)
    rows, columns = np.indices((220, 220)).reshape(2, -1)
    path = write_raster(tmp_path / "r.tif", rows.reshape(220, 220) / 1, transform=grid, crs=other)
    x, y = grid.c + step * (columns + 0.5), grid.f - step * (rows + 0.5)
    inside = gpd.GeoSeries.from_xy(x, y, crs=other).to_crs(own).within(areas.geometry[0])
    found = areas.sae.zonal(path, stats="count mean").iloc[0]
    assert found["r_count"] == pytest.approx(inside.sum(), abs=2)
    assert found["r_mean"] == pytest.approx(rows[inside].mean(), abs=0.01)


@quiet
def test_an_edge_across_the_180th_meridian_goes_the_short_way(tmp_path):
    areas = layer([shapely.Polygon([(179, 51), (-179, 51), (-179, 52), (179, 52)])], 4326)
    west, _, _, north = (projected := areas.to_crs(3338)).total_bounds
    grid = Affine(4000, 0, west, 0, -4000, north)
    path = write_raster(tmp_path / "r.tif", VALUES / 1, transform=grid, crs=3338)
    found, expected = (frame.sae.zonal(path, stats="count") for frame in (areas, projected))
    assert found["r_count"].item() == expected["r_count"].item() > 900


def test_long_edges_of_strata_bend_into_the_areas_crs():
    """The 41st parallel cuts the area in two, far from the strata's corners."""
    areas = layer([box(-108, 40.9, -107.8, 41.1).segmentize(0.01)], 4326, id=[0]).to_crs(5070)
    halves = layer([box(-115, 35, -100, 41), box(-115, 41, -100, 45)], 4326, kind=[0, 1])
    plots = pd.DataFrame({"id": 0, "kind": [0, 0, 1, 1], "y": [-1, 1, 0, 2]})
    found = areas.sae.direct(plots, "y", on="id", strata="kind", stratum_weights=halves)
    assert found["y"].item() == pytest.approx(0.5, abs=1e-3)


def test_strata_that_share_the_areas_vertices_leave_no_slivers():
    halves = layer([box(-108, 40, -107, 41), box(-108, 41, -107, 42)], 4326, kind=[0, 1], id=[0, 1])
    plots = pd.DataFrame({"id": [0, 0, 1, 1], "kind": [0, 0, 1, 1], "y": [-1, 1, 0, 2]})
    options = {"on": "id", "strata": "kind", "stratum_weights": halves, "thin": "raise"}
    assert halves.to_crs(5070).sae.direct(plots, "y", **options)["y"].tolist() == [0, 1]
