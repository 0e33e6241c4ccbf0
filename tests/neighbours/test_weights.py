import numpy as np
import pandas as pd
import pytest
import shapely
from globe import ROBINSON, SPELLINGS, WAYS, spelt
from libpysal.graph import Graph
from libpysal.weights import WSP
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse
from shapely import box

import geosae
from common import INDEXES, NORTH, WEST, layer, model_areas, queen_links, quiet, slow, squares
from geosae import InputError
from geosae.neighbours.matrix import weights_matrix


def matrix(areas, *args, **options):
    return areas.sae.weights(*args, **options).sparse.toarray()


def rook_links(side):
    down, across = np.divmod(np.arange(side * side), side)
    return (abs(down[:, None] - down) + abs(across[:, None] - across) == 1) * 1.0


@pytest.mark.parametrize("index", ["text", "gapped", "multi"])
def test_the_graph_is_on_the_frames_index(index):
    order = np.random.default_rng(0).permutation(16)
    areas = squares(4, 4).set_axis(INDEXES[index](16)).iloc[order]
    graph, expected = areas.sae.weights(), queen_links(4, 4)[np.ix_(order, order)]
    assert isinstance(graph, Graph)
    assert list(graph.unique_ids) == list(areas.index)
    assert_array_equal(graph.sparse.toarray(), expected)
    assert set(graph.neighbors[areas.index[0]]) == set(areas.index[expected[0] > 0])
    assert_allclose(graph.transform("r").lag(order), expected @ order / expected.sum(axis=1))


@pytest.mark.parametrize("crs", [5070, 4326, 2264])
@pytest.mark.parametrize("flaw", [0, -0.05, 0.05, -1e-7])
def test_hairline_gaps_and_overlaps_keep_neighbours(flaw, crs):
    areas = squares(4, 4)
    areas = areas.set_geometry(areas.buffer(flaw, join_style="mitre")).to_crs(crs)
    assert_array_equal(matrix(areas), queen_links(4, 4))
    assert_array_equal(matrix(areas, "rook"), rook_links(4))


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_a_shared_edge_needs_no_shared_vertex(kind):
    assert matrix(layer([box(0, 0, 900, 900), box(900, 200, 1800, 700)]), kind)[0, 1] == 1


@quiet
@pytest.mark.parametrize("crs", [5070, 4326, 2264])
def test_the_tolerance_is_in_metres(crs):
    areas = squares(1, 2)
    areas = areas.set_geometry(areas.buffer(-10, join_style="mitre")).to_crs(crs)
    assert [matrix(areas, tolerance=metres)[0, 1] for metres in (None, 18, 22)] == [0, 0, 1]


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_a_clean_layer_gets_libpysals_links(kind):
    seeds = shapely.multipoints(np.random.default_rng(0).random((1500, 2)) * 30_000)
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds))
    areas = layer(shapely.intersection(cells, box(0, 0, 30_000, 30_000)))
    expected = Graph.build_contiguity(areas, rook=kind == "rook")
    assert_array_equal(matrix(areas, kind), expected.sparse.toarray())


def test_awkward_polygons_are_handled_and_left_unchanged():
    bow_tie = shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10)])
    ring = shapely.force_3d(box(10, 0, 20, 10) - box(13, 3, 17, 7), 5)
    scattered = shapely.MultiPolygon([box(13, 3, 17, 7), box(50, 50, 60, 60)])
    mixed = shapely.GeometryCollection([box(60, 50, 70, 60), shapely.Point(0, 0)])
    areas = layer([bow_tie, ring, scattered, mixed])
    before = areas.to_wkb()
    assert areas.sae.weights().neighbors == {0: (1,), 1: (0, 2), 2: (1, 3), 3: (2,)}
    assert_frame_equal(areas.to_wkb(), before)


@pytest.mark.parametrize(
    "shape", [None, shapely.Polygon(), shapely.Point(0, 0), box(0, 0, 1, 1).boundary]
)
def test_other_geometry_is_an_error_that_names_the_row(shape):
    with pytest.raises(InputError, match=r"1 of 2 areas \(b at row 1\)"):
        layer([box(0, 0, 1, 1), shape], id=["a", "b"]).sae.weights()


def with_island():
    areas = model_areas()
    areas.loc[63, "geometry"] = box(WEST + 9000, NORTH - 700, WEST + 9500, NORTH - 300)
    return areas


def test_islands_are_reported_or_linked():
    areas = with_island()
    with pytest.warns(geosae.DataWarning, match=r"\(row 63\) are islands"):
        assert list(areas.sae.weights().isolates) == [63]
    with pytest.warns(geosae.FitWarning, match="islands"):
        assert areas.sae.sfh("y ~ x").loc[63, "sfh_flag"] == "island"
    graph = areas.sae.weights(islands="nearest")
    assert graph.neighbors[63] == (7,)
    assert 63 in graph.neighbors[7]
    linked = areas.sae.sfh("y ~ x", islands="nearest")
    assert_frame_equal(linked, areas.sae.sfh("y ~ x", weights=graph))


@pytest.mark.parametrize("crs", [5070, 4326, 2264, 3857])
def test_a_distance_band_is_in_metres(crs):
    areas = squares(4, 4).to_crs(crs)
    assert_array_equal(matrix(areas, "distance", threshold=1050), rook_links(4))
    assert_array_equal(matrix(areas, "distance", threshold=1500), queen_links(4, 4))


@pytest.mark.parametrize("crs", [4326, 3857, 6933, 3832])
@pytest.mark.parametrize("united", [False, True])
def test_an_area_split_at_the_180th_meridian_lies_there(crs, united):
    split = shapely.MultiPolygon([box(179, 51, 180, 52), box(-180, 51, -179.5, 52)])
    others = [box(177.5, 51, 179, 52), box(-3, 51, -1, 52), box(59, 51, 61, 52), box(5, 51, 7, 52)]
    areas = layer([split, *others], 4326).to_crs(crs)
    if united:  # one ring, on a map that has the Pacific in its middle
        areas.loc[0, "geometry"] = areas.geometry[0].buffer(1e-6)
    assert np.flatnonzero(matrix(areas, "knn", k=1)[:, 0]).tolist() == [1]
    with pytest.warns(geosae.DataWarning, match="islands"):
        links = [matrix(areas, "distance", threshold=km * 1e3)[0, 1] for km in (100, 170)]
    assert links == [0, 1]


def cells(wests, width=1, souths=(-17, -18)):
    return [box(x, y, x + width, y + 1) for y in souths for x in wests]


@pytest.mark.parametrize("spelling", SPELLINGS, ids=str)
@pytest.mark.parametrize("west", [178, 178.5])
def test_areas_meet_across_the_180th_meridian(spelling, west):
    areas = spelt(cells(west + np.arange(4), souths=range(-16, -20, -1)), spelling)
    assert_array_equal(matrix(areas), queen_links(4, 4))
    assert_array_equal(matrix(areas, "rook"), rook_links(4))
    if spelling != 3031:  # which is far from true to scale here
        assert_array_equal(matrix(areas, "distance", threshold=130e3), rook_links(4))


@pytest.mark.parametrize("crs", [4326, 3857, 3832, ROBINSON])
def test_areas_round_the_world_make_a_ring(crs):
    areas = layer(shapely.segmentize(cells(range(-180, 180, 20), 20, [0]), 1), 4326).to_crs(crs)
    ring = np.roll(np.eye(18), 1, axis=0) + np.roll(np.eye(18), -1, axis=0)
    assert_array_equal(matrix(areas, "rook"), ring)
    assert_array_equal(matrix(areas, "knn", k=2), ring)


def test_neighbours_that_number_their_longitudes_in_two_ways():
    areas = layer([*cells([-101, -99], souths=[40]), box(260.000001, 40, 261, 41)], 4326)
    assert areas.sae.weights("rook").neighbors == {0: (2,), 1: (2,), 2: (0, 1)}


@pytest.mark.parametrize("spelling", [*WAYS, ("torn", 3857), ("torn", ROBINSON)], ids=str)
def test_an_island_is_linked_across_the_180th_meridian(spelling):
    areas = spelt(cells([178.8, 180.2, 181.2, 176, 175], souths=[-17]), spelling)
    assert areas.sae.weights(islands="nearest").neighbors[0] == (1,)


def test_a_wsp_goes_by_its_ids_or_else_by_row():
    order = np.random.default_rng(0).permutation(16)
    links, areas = queen_links(4, 4), squares(4, 4).iloc[order]
    shuffled = links[np.ix_(order, order)]
    named = areas.rename(index=str)
    for frame, weights in [
        (areas, WSP(sparse.csr_matrix(shuffled))),
        (areas, WSP(sparse.csr_matrix(links), list(range(16)))),
        (named, WSP(sparse.csr_matrix(links), index=pd.RangeIndex(16).astype(str))),
        (named, named[::-1].sae.weights().to_W().to_WSP()),
    ]:
        for _ in range(2):  # reading it must not give it ids
            assert_array_equal(weights_matrix(frame, weights, "keep").toarray() > 0, shuffled)


def test_nearest_neighbours():
    places = np.random.default_rng(0).random((30, 2)) * 1e5
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    rank = distance.argsort(axis=1).argsort(axis=1)
    found = matrix(layer(shapely.buffer(shapely.points(places), 10)), "knn", k=3)
    assert_array_equal(found, (rank >= 1) & (rank <= 3))


def test_ties_among_nearest_neighbours_ignore_row_order():
    areas, order = squares(5, 5), np.random.default_rng(0).permutation(25)
    shuffled = matrix(areas.iloc[order], "knn", k=3)
    assert_array_equal(shuffled, matrix(areas, "knn", k=3)[np.ix_(order, order)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "bishop"}, "queen, rook, knn, distance"),
        ({"kind": "knn"}, "need k="),
        ({"kind": "knn", "k": 4}, "from 1 to 3"),
        ({"kind": "distance"}, "need threshold="),
        ({"k": 2}, "no meaning for queen"),
        ({"tolerance": -1}, "not negative"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        squares(2, 2).sae.weights(**options)


def test_a_graph_needs_unique_labels():
    with pytest.raises(InputError, match="repeated or missing labels: a"):
        squares(1, 3).set_axis(["a", "b", "a"]).sae.weights()


def test_weights_that_link_everything_are_refused():
    with pytest.raises(InputError, match="limit is 20,000,000"):
        squares(70, 70).sae.weights("distance", threshold=1e6)


@pytest.mark.parametrize("index", ["text", "gapped", "multi"])
@slow
def test_every_form_of_weights_gives_the_same_fit(index):
    areas = model_areas().set_axis(INDEXES[index](64))
    expected = areas.sae.sfh("y ~ x")["sfh_eblup"]
    graph, links = areas.sample(frac=1, random_state=0).sae.weights(), queen_links(8, 8)
    labelled = pd.DataFrame(links, areas.index, areas.index).iloc[::-1]
    given = sparse.csr_array(links * 7)
    for weights in (
        graph,
        graph.transform("r"),
        graph.to_W(),
        labelled,
        links,
        links > 0,
        links.astype("float16"),
        links.tolist(),
        given,
        sparse.coo_matrix(links),
    ):
        assert_allclose(areas.sae.sfh("y ~ x", weights=weights)["sfh_eblup"], expected, rtol=1e-9)
    assert_array_equal(given.toarray(), links * 7)


def test_a_graph_of_more_areas_is_cut_down_with_a_warning():
    areas = model_areas()
    with pytest.warns(geosae.DataWarning, match="8 labels that are not in the areas' index"):
        result = areas.iloc[8:].sae.sfh("y ~ x", weights=areas.sae.weights())
    assert_allclose(result["sfh_eblup"], areas.iloc[8:].sae.sfh("y ~ x")["sfh_eblup"])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda: squares(7, 9).sae.weights(), r"lack 1 of 64 areas \(row 63\)"),
        (lambda: queen_links(7, 9), r"shape \(63, 63\)"),
        (lambda: -queen_links(8, 8), "negative"),
        (lambda: queen_links(8, 8) + np.eye(64), "diagonal"),
        (lambda: "knn", "sae.weights"),
        (lambda: {0: [1]}, "not this dict"),
    ],
)
def test_weights_that_do_not_fit(weights, message):
    with pytest.raises(InputError, match=message):
        model_areas().sae.sfh("y ~ x", weights=weights())


@quiet
def test_labels_that_have_come_adrift_draw_a_warning():
    areas = model_areas()
    with pytest.warns(geosae.DataWarning, match="hardly nearer"):
        areas.sort_values("x").reset_index(drop=True).sae.sfh("y ~ x", weights=areas.sae.weights())
