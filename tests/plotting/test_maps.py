from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import shapely
from globe import FIJI, ROBINSON, SPELLINGS, hectares, spelt
from matplotlib import colormaps, pyplot
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.transforms import Affine2D
from numpy.testing import assert_allclose
from pyproj import Geod

from common import INDEXES, layer, squares
from geosae import DataWarning, InputError, plot
from geosae.exporting.qgis import style_of
from geosae.plotting import scales
from geosae.plotting.scales import scale_for
from geosae.plotting.uncertainty import HUES


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend(ax):
    key = ax.get_legend()
    pairs = zip(key.get_texts(), key.get_patches(), strict=True)
    return {text.get_text(): to_hex(patch.get_facecolor()) for text, patch in pairs}


def test_each_area_has_the_colour_of_its_class():
    ax = squares(1, 4).assign(v=[25, 5, np.nan, 10]).sae.map("v", breaks=[10, 20])
    key, (drawn, blank) = legend(ax), ax.collections
    assert list(key) == ["20 or more", "10 to 20", "under 10", "No value"]
    assert len(set(key.values())) == 4
    expected = [key["20 or more"], key["under 10"], key["10 to 20"]]
    assert [to_hex(colour) for colour in drawn.get_facecolor()] == expected
    assert len(blank.get_paths()) == 1
    assert blank.get_hatch()


def test_one_outlier_does_not_flatten_the_colours():
    ax = squares(7, 7).assign(v=[*range(48), 1e9]).sae.map("v")
    counts = np.unique(ax.collections[0].get_facecolor(), axis=0, return_counts=True)[1]
    assert sorted(counts) == [9, 10, 10, 10, 10]


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([3, 3, 3], ["3"]),
        ([32.8129, 82.0635, 86.7167], ["84 or more", "80 to 84", "under 80"]),
        ([0, 1, 2], ["2 or more", "1 to 2", "under 1"]),
        ([np.nan] * 3, ["No value"]),
        ([0, 0, np.inf], ["0", "No value"]),
        (["island", "", None], ["(empty)", "island", "No value"]),
    ],
)
def test_awkward_columns(values, labels):
    assert list(legend(squares(1, 3).assign(v=values).sae.map("v"))) == labels


def test_dollar_signs_stay_text():
    name = r"$\cost$"
    ax = squares(1, 2).assign(**{name: [r"$\a$", "b"]}).sae.map(name)
    ax.figure.canvas.draw()  # would fail on the unknown symbols if they were read as mathematics
    assert (ax.get_title(), list(legend(ax))) == (name, [r"$\a$", "b"])


def test_a_misspelt_column():
    with pytest.raises(InputError, match="Did you mean 'fh_eblup'"):
        squares(1, 1).assign(fh_eblup=1).sae.map("fh_eblop")


@pytest.mark.parametrize(
    ("values", "colours"), [([1, 2, 3] * 20, 3), ([0] * 45 + [*range(1, 15), 10_000], 7)]
)
def test_tied_values_do_not_use_up_the_colours(values, colours):
    ax = squares(6, 10).assign(v=values).sae.map("v")
    assert len(np.unique(ax.collections[0].get_facecolor(), axis=0)) == colours


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cmap": "Virids"}, "mean 'viridis'"),
        ({"breaks": 5}, "not 5"),
        ({"breaks": [2, 1]}, "rising"),
        ({"breaks": ["low"]}, "colour changes"),
        ({"scheme": "a"}, "breaks="),
        ({"kind": "ratio"}, "Use one of"),
        ({"cv_limit": 30}, "'v_cv'"),
        ({"cv_limit": True}, "positive number"),
        ({"region": "v"}, "Did you mean 'regions'"),
        ({"regions": "state"}, "no column 'state'"),
        ({"regions": squares(1, 1).translate(1e6)}, "None of the regions"),
        ({"crs": "Albert"}, "no known CRS"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        squares(1, 2).assign(v=[1, 2]).sae.map("v", **options)


def estimates():
    y = np.linspace(50, 150, 20)
    frame = squares(4, 5).assign(y=y, y_var=25.0, y_n=range(20), y_units="m3/ha")
    model = {"eblup": y + 2, "rmse": 4.0, "cv": 400 / y, "ser": 0.8, "lo": y - 80, "hi": y + 10}
    model |= {"slope": y / 100, "prob": y / 200, "flag": "", "of": "y"}
    return frame.assign(**{f"sfh_{part}": values for part, values in model.items()})


def drawn_area(ax, row):
    return shapely.Polygon(ax.collections[0].get_paths()[row].vertices).area


@pytest.mark.parametrize(
    ("column", "kind", "title"),
    [
        ("y", "sequential", "y (m³/ha)"),
        ("y_n", "count", "Plots behind y"),
        ("sfh_eblup", "sequential", "Spatial FH estimate (m³/ha)"),
        ("sfh_lo", "sequential", "Lower 95% limit of the spatial FH estimate (m³/ha)"),
        ("sfh_rmse", "error", "RMSE of the spatial FH estimate (m³/ha)"),
        ("sfh_cv", "cv", "CV of the spatial FH estimate (%)"),
        ("sfh_ser", "ser", "Standard error ratio of the spatial FH estimate"),
        ("sfh_slope", "difference", "Slope of the spatial FH estimate (m³/ha a year)"),
        ("sfh_prob", "probability", "Probability that the value is above the threshold"),
        ("sfh_flag", "category", "Flag of the spatial FH estimate"),
        ("gap", "difference", "gap"),
        ("terrain_slope", "sequential", "terrain_slope"),
        ("height_cv", "error", "height_cv"),
    ],
)
def test_the_kind_of_a_column(column, kind, title):
    steps = np.arange(20)
    frame = estimates().assign(gap=steps - 5, terrain_slope=steps, height_cv=steps / 20)
    scale = scale_for(frame, column)
    assert (scale.kind, scale.title) == (kind, title)


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.drop(columns="sfh_of"),  # stored by an earlier version
        lambda a: a.assign(z=a["y"], z_var=25.0, sfh_of="z"),
        lambda a: a.assign(y_units=["m3/ha", "t/ha"] * 10),
        lambda a: a.assign(sfh_of=["y", "z"] * 10),  # the rows of two fits
        lambda a: a.assign(sfh_of=None),
        lambda a: a.assign(sfh_of="y in the plots"),  # of other plots than the frame's y
    ],
)
def test_a_model_gets_no_units_that_may_be_wrong(change):
    assert scale_for(change(estimates()), "sfh_eblup").units == ""


def test_a_models_prefix_maps_its_estimates():
    assert estimates().sae.map("sfh").get_title() == "Spatial FH estimate"


def test_plots_that_are_alike_do_not_give_the_best_cv():
    frame = squares(1, 3).assign(y=1.0, y_var=[0, 0, 0.01], y_cv=[0, 0, 10], y_var_factor=[1, 0, 1])
    assert scale_for(frame, "y_cv").codes.tolist() == [-1, 0, 2]  # the second is a census
    rules = ElementTree.fromstring(style_of(frame.iloc[[0, 2]], "y_cv", "y_cv"))[0][0][0]
    assert [rule.get("filter") for rule in rules[-2:]] == ['"y_cv" < 5.0 AND "y_cv" <> 0', "ELSE"]


def test_a_models_units_are_those_of_its_own_response():
    frame = estimates().assign(carbon=np.arange(20.0), carbon_var=1.0, carbon_units="t/ha")
    assert frame.sae.map("sfh_eblup").get_legend().get_title().get_text() == "m³/ha"
    assert frame.sae.map("y", units="$", legend=False).get_title() == "y ($)"


@pytest.mark.parametrize("breaks", [None, [0.2, 0.3, 0.5, 0.9, 1]])
def test_gains_are_blue_and_losses_red_whatever_the_breaks(breaks):
    scale = scale_for(squares(1, 4).assign(a_ser=[0.1, 0.99, 1.01, 9]), "a_ser", breaks)
    red, _, blue, _ = to_rgba_array(scale.colours)[scale.codes].T
    assert (blue > red).tolist() == [True, True, False, False]


def test_differences_are_centred_on_zero_despite_an_outlier():
    scale = scale_for(squares(7, 7).assign(v=[*range(-10, 38), 1e9]), "v")
    assert scale.breaks.tolist() == [-30, -20, -10, 0, 10, 20, 30]


def test_counts_have_whole_classes_and_one_for_no_plots():
    scale = scale_for(estimates(), "y_n")
    assert scale.labels[0] == "0"
    for count, code in enumerate(scale.codes):
        ends = scale.labels[code].replace(" or more", " to 99").split(" to ")
        assert int(ends[0]) <= count <= int(ends[-1])


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e9])
def test_units_only_rescale_the_breaks(unit):
    frame = squares(10, 10).assign(v=np.random.default_rng(0).normal(100, 20, 100))
    plain, scaled = (scale_for(frame.assign(v=frame["v"] * k), "v") for k in (1, unit))
    assert_allclose(scaled.breaks, plain.breaks * unit)
    assert len(set(scaled.labels)) == len(plain.labels)


@pytest.mark.parametrize("column", ["sfh_eblup", "sfh_cv", "sfh_ser"])
def test_a_users_breaks_and_colours_are_used_as_given(column):
    key = legend(estimates().sae.map(column, breaks=iter([0.5, 7]), cmap="magma"))
    expected = [to_hex(colormaps["magma"](at)) for at in (1.0, 0.5, 0.0)]
    assert key == dict(zip(["7 or more", "0.5 to 7", "under 0.5"], expected, strict=True))


# Machado, Oliveira and Fernandes (2009), on linear RGB.
VISION = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.28, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def cielab(colours, vision="normal"):
    rgb = to_rgba_array(colours)[:, :3]
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = np.array([[0.434, 0.376, 0.19], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]])
    xyz = np.clip(linear @ np.transpose(VISION[vision]), 0, 1) @ to_xyz.T
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("vision", VISION)
def test_colour_blind_readers_can_tell_the_classes_apart(vision):
    frame = squares(8, 10).assign(v=np.arange(80.0))
    palettes = [scale_for(frame, "v", kind=kind).colours for kind in scales.RAMPS]
    for colours in *palettes, scales.CATEGORY_COLOURS, np.ravel(HUES):
        seen = cielab(colours, vision)
        apart = np.linalg.norm(seen[:, None] - seen, axis=2)
        assert apart[np.triu_indices(len(seen), 1)].min() > 5, colours  # 2.3 is just noticeable


def test_borders_show_in_every_class():
    drawn = squares(8, 10).assign(v=np.arange(80)).sae.map("v").collections[0]
    face, edge = drawn.get_facecolor(), drawn.get_edgecolor()
    border = edge[:, :3] * edge[:, 3:] + face[:, :3] * (1 - edge[:, 3:])
    assert np.abs(cielab(border)[:, 0] - cielab(face)[:, 0]).min() > 15


@pytest.mark.parametrize("index", INDEXES)
def test_high_and_unknown_cvs_are_hatched(index):
    frame = squares(1, 5).assign(v=[10, 10, 10, 10, np.nan], v_var=[9, 16, np.nan, 0, np.nan])
    ax = frame.set_axis(INDEXES[index](5)).sae.map("v", cv_limit=30)
    _, blank, hatched = ax.collections
    wests = [path.vertices[:, 0].min() for path in hatched.get_paths()]
    assert wests == frame.bounds["minx"][1:4].tolist()
    assert hatched.get_hatch() not in (None, blank.get_hatch())
    assert list(legend(ax))[-1] == "CV over 30%\nor unknown"


def test_holes_and_parts_are_drawn_as_they_are():
    hole = shapely.box(1, 1, 2, 2)
    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [hole.exterior])  # both anticlockwise
    parts = shapely.MultiPolygon([shapely.box(4, 0, 5, 1), shapely.box(4, 2, 5, 3)])
    ax = plot.uncertainty(
        layer([hole, ring, parts], v=[1, 15, 40], v_var=1e-4), "v", breaks=[9, 19, 29]
    )
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    spots = ax.transData.transform([(1.5, 1.5), (0.5, 1.5), (4.5, 0.5), (4.5, 2.5), (4.5, 1.5)])
    blue = HUES[0]
    expected = [blue[0], blue[1], blue[3], blue[3], "#ffffff"]
    assert [to_hex(pixels[y, x]) for x, y in spots.astype(int)] == expected


def test_regions_from_a_column_or_a_layer():
    frame = squares(2, 4).assign(v=range(8), side=list("aabb") * 2)
    gapped = frame.set_geometry(frame.buffer(-0.01, join_style="mitre"))
    for areas, regions in (gapped, "side"), (frame, frame.dissolve("side").to_crs(4269)):
        rings = areas.sae.map("v", regions=regions).collections[-1].get_segments()
        assert_allclose([shapely.Polygon(ring).area for ring in rings], [4e6, 4e6], rtol=1e-3)


@pytest.mark.parametrize("wests", [(-100, -90), (174, -178), (-170, 10)])
def test_degrees_are_drawn_with_true_areas(wests):
    boxes = [shapely.box(x, y, x + 4, y + 4) for x, y in zip(wests, (10, 60), strict=True)]
    frame = layer(shapely.segmentize(boxes, 0.1), crs=4326, v=[1, 2])
    ax = frame.sae.map("v")
    true = [Geod(ellps="WGS84").geometry_area_perimeter(shape)[0] for shape in frame.geometry]
    assert_allclose([drawn_area(ax, 0), drawn_area(ax, 1)], true, rtol=1e-3)
    assert ax.get_aspect() == 1
    assert np.ptp(ax.get_xlim()) < (2e6 if wests != (-170, 10) else 2e7)  # not split at 180°


def drawn(ax):
    paths = ax.collections[0].get_paths()
    for path in paths:
        path.should_simplify = False  # it would take map units for pixels
    rings = [ring for path in paths for ring in path.to_polygons()]
    return np.array([shapely.Polygon(ring) for ring in rings])


@pytest.mark.parametrize("spelling", SPELLINGS, ids=str)
def test_a_map_across_180_is_in_one_piece(spelling):
    frame = spelt([FIJI, shapely.box(180.5, -17, 181, -16.5)], spelling, v=[1, 2])
    ax = frame.sae.map("v", regions=spelt([FIJI.buffer(0.1)], "torn"))
    west, east = ax.get_xlim()
    assert east - west < 3e5
    assert shapely.union_all(drawn(ax)).area > 0.9 * (east - west) * np.ptp(ax.get_ylim())
    assert np.abs(np.vstack(ax.collections[-1].get_segments())[:, 0] - west).max() < 3e5


@pytest.mark.parametrize("spelling", ["torn", "split", 3460])
def test_a_map_across_180_in_degrees(spelling):
    frame = spelt([FIJI], spelling, v=[1])
    (ring,) = drawn(frame.sae.map("v", crs=4326))
    assert ring.area == pytest.approx(FIJI.area)
    for limits, west, east in ((170, 190), 179.5, 180.5), ((-180, 180), -180, 180):
        ax = pyplot.figure().add_subplot(xlim=limits)
        found = shapely.total_bounds(drawn(frame.to_crs(4326).sae.map("v", ax=ax)))
        assert_allclose(found[::2], [west, east])


def test_a_world_map_has_true_areas_and_bent_edges():
    shapes = [shapely.box(x, 0, x + 90, 60) for x in (-135, -45, 45, 135)]
    ax = layer(shapes, 4326, v=range(4)).sae.map("v")
    assert shapely.area(drawn(ax)).sum() == pytest.approx(4e4 * hectares(shapes[0]), rel=1e-4)


@pytest.mark.parametrize("crs", [4326, 3857, ROBINSON])
def test_a_link_across_the_edge_of_a_world_map_is_drawn_in_halves(crs):
    frame = layer([shapely.box(x, 0, x + 30, 10) for x in range(-180, 180, 30)], 4326)
    lines = plot.neighbours(frame.to_crs(crs)).collections[1].get_segments()
    widths = np.sort([np.ptp(line[:, 0]) for line in lines])
    assert_allclose(widths / widths[-1], [0.5] * 2 + [1] * 11, rtol=0.02)


def test_a_map_keeps_to_the_coordinates_that_the_axes_have():
    frame = squares(2, 2, size=50_000).assign(v=range(4)).to_crs(4326)
    zoomed, moved = pyplot.subplots(2)[1]
    zoomed.set(xlim=(-81, -77))
    for options in (
        {"ax": frame.plot()},
        {"ax": zoomed},
        {"crs": 4326},
        {"ax": moved, "transform": Affine2D().translate(0, 1) + moved.transData},
    ):
        assert frame.sae.map("v", **options).collections[-1].get_paths()[0].vertices[0, 0] < -78
    ax = frame[2:].sae.map("v", ax=frame.sae.map("v"))
    whole, part = ax.collections
    assert_allclose(part.get_paths()[0].vertices, whole.get_paths()[2].vertices)


@pytest.mark.parametrize(
    ("crs", "rtol"), [(5070, 0.01), (2264, 0.001), (3857, 0.001), (4326, 0.001)]
)
def test_the_scale_bar_is_true_on_the_ground(crs, rtol):
    frame = squares(1, 6, size=10_000).assign(v=1).to_crs(crs)
    ax = frame.sae.map("v")
    (bar,) = ax.artists
    ends = frame.centroid.iloc[[0, -1]] if crs != 4326 else frame.representative_point()[::5]
    true = Geod(ellps="WGS84").inv(*shapely.get_coordinates(ends.to_crs(4326)).ravel())[2]
    paths = ax.collections[0].get_paths()
    drawn = shapely.distance(*(shapely.Polygon(paths[at].vertices).centroid for at in (0, -1)))
    assert bar.txt_label.get_text() == "10 km"
    assert bar.size_bar.get_children()[0].get_width() * true / drawn == pytest.approx(1e4, rtol)


def test_no_scale_bar_where_it_would_be_wrong():
    frame = squares(3, 1, size=600_000).assign(v=1)
    for areas in frame.to_crs(3857), frame.set_crs(None, allow_override=True):
        assert not areas.sae.map("v").artists


def test_styles_go_to_geopandas_row_by_row():
    frame = squares(1, 3).assign(v=[np.nan, 1, 2])
    ax = frame.sae.map("v", ec="red", linewidth=pd.Series([1, 2, 3]), alpha=0.5, figsize=(5, 4))
    drawn = ax.collections[0]
    assert (to_hex(drawn.get_edgecolor()[0]), list(drawn.get_linewidth())) == ("#ff0000", [2, 3])
    assert ax.get_legend().get_patches()[0].get_alpha() == 0.5
    assert ax.figure.get_size_inches().tolist() == [5, 4]


def test_several_periods_would_hide_each_other():
    frame = pd.concat([squares(1, 2).assign(v=year) for year in (1, 2)], ignore_index=True)
    with pytest.warns(DataWarning, match="2 of 4 areas .* are hidden"):
        frame.sae.map("v")
