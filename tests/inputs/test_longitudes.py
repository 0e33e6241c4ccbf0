"""Layers across the 180th meridian, round a pole and round the world; and edges that bend."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from globe import FIJI, ROBINSON, SPELLINGS, WAYS, hectares, spelt, torn, turned
from numpy.testing import assert_allclose, assert_array_equal
from shapely import Point, Polygon, box

import geosae
from common import layer, quiet, slow, write_raster
from geosae import DataWarning
from geosae.inputs import geometry
from geosae.inputs.measures import relative_sizes, square_metres

every_spelling = pytest.mark.parametrize("spelling", SPELLINGS, ids=str)
HALVES = [box(179.5, -17, 180, -16.5), box(180, -17, 180.5, -16.5)]


def size(shape, crs=4326):
    return square_metres(layer([shape], crs))[0] / 1e4


@every_spelling
def test_the_size_of_a_box_across_180(spelling):
    areas = spelt([FIJI], spelling)
    before = areas.geometry.to_wkb()
    on_the_map = spelling in (3460, 32760, 32701, ("split", 3460))  # near enough to equal-area
    assert square_metres(areas) / 1e4 == pytest.approx(hectares(FIJI), 5e-3 if on_the_map else 1e-5)
    assert areas.geometry.to_wkb().equals(before)


@pytest.mark.parametrize("crs", [3832, 4326, 3857, 6933, ROBINSON])
def test_a_box_of_four_corners(crs):
    areas = layer([FIJI], 4326).to_crs(3832).to_crs(crs)
    assert square_metres(areas) / 1e4 == pytest.approx(590_000, rel=1e-3)


RAGGED = Point(180.2, 52).buffer(1.5) - Point(179.9, 52).buffer(0.4) - Point(181, 52).buffer(0.1)
HOOK = box(178, 50, 182, 54) - box(179, 51, 183, 53)  # crosses four times


@pytest.mark.parametrize("shape", [RAGGED, HOOK, RAGGED | box(170, 50, 171, 51), *HALVES])
@pytest.mark.parametrize("meridian", [180, 0])
def test_torn_rings_are_joined_and_not_repaired(shape, meridian):
    given = torn(turned(shape, meridian - 180), west=meridian - 360 if meridian else 0)
    assert size(given) == pytest.approx(hectares(shape), rel=1e-6)


def test_a_ring_with_a_vertex_on_each_side_of_the_edge():
    ring = [(179, 1), (180, 0), (-180, 0), (-179, 1), (-180, 2), (180, 2)]
    diamond = Polygon([(179, 1), (180, 0), (181, 1), (180, 2)])
    assert size(Polygon(ring)) == pytest.approx(hectares(diamond), rel=1e-6)


def band(west, south, east, north):
    return hectares(box(0, south, 1, north)) * (east - west)


@pytest.mark.parametrize(
    "bounds",
    [(-180, -90, 180, 90), (-180, 0, 180, 1), (20, -60, 380, 80), (-179.9, -85, 179.9, 85)],
)
def test_a_box_round_the_world_is_taken_as_drawn(bounds):
    assert size(box(*bounds)) == pytest.approx(band(*bounds), rel=1e-6)


def test_the_square_of_web_mercator():
    found = size(box(*np.array([-1, -1, 1, 1]) * 20037508.34), 3857)
    assert found == pytest.approx(band(-180, -85.051129, 180, 85.051129), rel=1e-6)


@pytest.mark.parametrize("south", [-5, 60])
def test_a_band_with_vertices_along_it(south):
    bounds = -170, south, 170, south + 10
    one_side = [*((x, south) for x in range(-170, 171, 10)), (170, south + 10), (-170, south + 10)]
    for shape in box(*bounds).segmentize(100), Polygon(one_side):
        assert size(shape) == pytest.approx(band(*bounds), rel=1e-6)


@pytest.mark.parametrize(
    ("east", "way", "width"), [(170, "the short way", 20), (100, "the long way", 200)]
)
def test_a_box_that_could_go_either_way_says_so(east, way, width):
    with pytest.warns(DataWarning, match=f"1 of 1 areas.*either way.*{way}.*add vertices"):
        assert size(box(-east, 0, east, 10)) == pytest.approx(band(0, 0, width, 10), rel=1e-6)


@pytest.mark.parametrize(("polar", "equal"), [(3413, 6931), (3031, 6932)])
@pytest.mark.parametrize("crs", [None, 4326, 3857])
@pytest.mark.parametrize("hole", [0, 2e5])
def test_a_polygon_round_a_pole(polar, equal, crs, hole):
    shape = Point(2e5, 1e5).buffer(9e5, quad_segs=200) - Point(0, 0).buffer(hole, quad_segs=200)
    areas = layer([shape], polar)
    found = square_metres(areas.to_crs(crs or polar))
    assert found == pytest.approx(areas.to_crs(equal).area[0], rel=1e-4)


def test_a_sector_that_reaches_the_pole():
    arc = [(x, -60) for x in range(160, 211)]
    for ring in [*arc, (210, -90), (160, -90)], [*arc[::-1], (160, -90), (210, -90)]:
        assert size(torn(Polygon(ring))) == pytest.approx(band(160, -90, 210, -60), rel=1e-6)


def test_a_polar_map_is_not_judged_by_its_corners():
    areas = layer([box(-1.47e6, -1.47e6, 1.47e6, 1.47e6)], 3031)  # which are true to scale
    assert square_metres(areas) == pytest.approx(areas.segmentize(1e3).to_crs(6932).area, rel=1e-5)


@pytest.mark.parametrize("crs", [4326, 3857, 3413])
def test_long_edges_are_measured_along_their_course(crs):
    areas = layer([Polygon([(-110, 30), (-80, 60), (-120, 55)])], 4326).to_crs(crs)
    dense = areas.segmentize(areas.geometry[0].length / 1e4).to_crs(4326)[0]
    assert square_metres(areas) / 1e4 == pytest.approx(hectares(dense), rel=1e-6)


def test_short_edges_get_no_more_vertices():
    outlines = gpd.GeoSeries([Point(-80, 35).buffer(0.1, quad_segs=100)], crs=4326)
    found = geometry.reprojected(outlines, outlines.estimate_utm_crs(), "", "")
    assert found.count_coordinates().equals(outlines.count_coordinates())


@pytest.mark.parametrize("spelling", [*WAYS, ("torn", 3857), 3832], ids=str)
def test_relative_sizes(spelling):
    shapes = [FIJI, box(170, -60, 171, -59)]
    found = relative_sizes(spelt(shapes, spelling))
    assert found[0] / found[1] == pytest.approx(hectares(FIJI) / hectares(shapes[1]), rel=0.02)


def counts(areas, plots):
    return areas.sae.direct(plots.assign(y=np.arange(len(plots))), "y")["y_n"].tolist()


@every_spelling
@pytest.mark.parametrize("of_plots", ["0 to 360", "torn", 3832])
def test_plots_find_their_areas(spelling, of_plots):
    areas = spelt([FIJI, box(180.5, -17, 181, -16.5)], spelling)
    places = shapely.points([179.6, 180.001, 180.4, 180.6, 180.9], -16.7)
    assert counts(areas, spelt(places, of_plots)) == [3, 2]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("others", [[], [box(0, 0, 170, 1), box(190, 0, 360, 1)]])
def test_a_plot_on_a_border_goes_west_whatever_its_longitude(way, others):
    shapes = [HALVES[0], box(180, -17, 180.3, -16.5), box(180.3, -17, 181, -16.5), *others]
    areas = spelt(shapes, way).set_precision(1e-6).to_frame("geometry")
    plots = layer(shapely.points([180, -180, -179.7, 180.3, 180.6, 180.7], -16.7), 4326)
    assert counts(areas, plots)[:3] == [2, 2, 2]
    assert counts(areas[::-1], plots)[-3:] == [2, 2, 2]


def test_a_plot_on_the_edge_of_a_world_box_counts_once():
    plots = layer(shapely.points([180, -180, 0, 359], 5), 4326)
    assert counts(layer([box(-180, 0, 180, 10)], 4326), plots) == [4]


@every_spelling
@pytest.mark.parametrize("of_strata", ["0 to 360", "torn", 3832])
def test_strata_overlay_the_areas(spelling, of_strata):
    strata = spelt([box(179, -18, 180.25, -16), box(180.25, -18, 182, -16)], of_strata, kind=[0, 1])
    plots = pd.DataFrame({"id": 0, "kind": [0, 0, 1, 1], "y": [-1, 1, 0, 2]})
    areas = spelt([FIJI], spelling, id=[0])
    found = areas.sae.direct(plots, "y", on="id", strata="kind", stratum_weights=strata)
    assert found["y"].item() == pytest.approx(0.25, abs=1e-5)


def test_strata_of_the_whole_world_over_areas_in_utm():
    strata = layer([box(-180, -90, 0, 90), box(0, -90, 180, 90)], 4326, kind=[1, 0])
    plots = pd.DataFrame({"id": 0, "kind": [0, 0, 1, 1], "y": [-1, 1, 0, 2]})
    areas = spelt([box(179, -17, 180.005, -16.5)], 32760, id=[0])
    found = areas.sae.direct(plots, "y", on="id", strata="kind", stratum_weights=strata)
    assert found["y"].item() == pytest.approx(0.005 / 1.005, rel=1e-3)


def exported(areas, folder):
    geosae.export(areas.assign(y=1.0), folder / "a.geojson")
    features = json.loads((folder / "a.geojson").read_text())["features"]
    return [own["geometry"] and shapely.geometry.shape(own["geometry"]) for own in features]


@every_spelling
def test_geojson_is_cut_at_180(tmp_path, spelling):
    (found,) = exported(spelt([FIJI], spelling), tmp_path)
    assert (found ^ WAYS["split"]([FIJI])[0]).area < 1e-5


def test_geojson_keeps_wide_shapes_and_whatever_is_no_polygon(tmp_path):
    wide = [box(-180, -60, 180, 80), box(-175, 0, 175, 10).segmentize(100)]
    *found, point, nothing = exported(layer([*wide, Point(200, 5, 7), None], 4326), tmp_path)
    assert shapely.equals(found, wide).all()
    assert (point, nothing) == (Point(-160, 5, 7), None)


def test_geojson_has_bent_edges_and_polar_caps(tmp_path):
    areas = layer([box(-5e5, -5e5, 5e5, 5e5), box(1e6, -1e6, 2e6, 1e6)], 6931)
    assert_allclose([size(shape) for shape in exported(areas, tmp_path)], [1e8, 2e8], rtol=1e-5)


def job(seed, folder, middle, spelling, of_plots, grid_west):
    """A random job about a meridian, and every number that comes of it."""
    rng = np.random.default_rng(seed)
    south = rng.integers(-19, -15)
    x, y = np.meshgrid(np.linspace(-1.5, 1.5, 6), south + np.linspace(0, 2, 5))
    nodes = np.stack([x + middle, y], axis=-1) + rng.uniform(-0.15, 0.15, (5, 6, 2))
    if seed % 2:  # a border along the meridian itself
        nodes[:, 2, 0] = middle
    rings = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=2)
    shapes = shapely.polygons(rings.reshape(-1, 4, 2))
    places = rng.uniform([-1.3, 0.2], [1.3, 1.8], (300, 2))
    values = rng.gamma(4, 5, (30, 40)) + np.arange(40)
    volume = 50 + 20 * places[:, 0] + 15 * np.sin(4 * places[:, 1]) + rng.normal(0, 8, 300)

    whole = np.zeros((30, 3600))
    whole[:, (round((middle - 2 - grid_west) * 10) + np.arange(40)) % 3600] = values
    grid = Affine(0.1, 0, grid_west, 0, -0.1, south + 2.5)
    raster = write_raster(folder / f"{middle}.tif", whole, transform=grid, crs=4326)
    areas = spelt(shapes, spelling, half=np.arange(20) // 10)
    plots = spelt(shapely.points(places + np.array([middle, south])), of_plots, y=volume)
    found = (
        areas.sae.direct(plots, "y")
        .sae.zonal(raster, name="r", stats="mean std count median")
        .sae.fh("y ~ r_mean")
        .sae.sfh("y ~ r_mean")
    )
    assert found.geometry.to_wkb().equals(areas.geometry.to_wkb())
    kinds = {"queen": {}, "rook": {}, "knn": {"k": 3}}
    links = [areas.sae.weights(kind, **own).sparse.toarray() for kind, own in kinds.items()]
    totals = found.sae.aggregate(
        geosae.fit_sfh(found, "y ~ r_mean"), by="half", size="ha", total=True
    )
    at_plots = plots.sae.extract(raster, name="r")["r"]
    return found.select_dtypes("number"), at_plots, links, totals.select_dtypes("number")


@slow
@quiet
@pytest.mark.parametrize(("seed", "spelling"), list(enumerate(SPELLINGS)), ids=str)
def test_a_job_moved_across_180_gives_the_same_estimates(tmp_path, seed, spelling):
    of_plots, west = SPELLINGS[(seed * 3 + 1) % 5], (-180, 0, -190, 20)[seed % 4]
    at_home = job(seed, tmp_path, 40, "0 to 360", "0 to 360", -180)
    moved = job(seed, tmp_path, 180, spelling, of_plots, west)
    assert_allclose(moved[0], at_home[0], rtol=1e-6)
    assert_array_equal(moved[1], at_home[1])
    assert_array_equal(moved[2][:2], at_home[2][:2])
    if spelling in WAYS:  # a projection has its own distances
        assert_array_equal(moved[2][2], at_home[2][2])
    on_the_map = spelling in (3460, 32760, 32701, ("split", 3460))
    assert_allclose(moved[3], at_home[3], rtol=5e-3 if on_the_map else 1e-5)
