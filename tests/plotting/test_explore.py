import io
import json
import re

import folium
import numpy as np
import pandas as pd
import pytest
import shapely
from globe import FIJI, spelt
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import geosae
from browser import PHONE, opened
from common import INDEXES, layer, model_areas, quiet, skewed_plots, slow, squares, surveyed_areas
from geosae import DataWarning, InputError
from geosae.plotting.scales import NO_VALUE_COLOUR, scale_for

pytestmark = quiet
HOSTILE = "<img src=x onerror=alert(1)></script>{{ 7*7 }}{% if %}{# `${a}` \\ \"é'"


@pytest.fixture
def areas():
    areas = surveyed_areas().sae.fh("y ~ x").sae.sfh("y ~ x")
    return areas.assign(name=[f"Place {at}" for at in areas.index], y_units="m3/ha")


def data_of(page):
    """What the page's script is given."""
    return json.loads(re.search(r"\(map_\w+, (\{.*\})\);", page.get_root().render())[1])


def saved(page, folder):
    page.save(folder / "map.html")
    return folder / "map.html"


def place(browser, page, shape):
    """Where on the screen an area's middle is."""
    point = shape.centroid
    at = browser.evaluate(f"{page.get_name()}.latLngToContainerPoint([{point.y}, {point.x}])")
    return at["x"], at["y"]


def colours(browser, places):
    picture = Image.open(io.BytesIO(browser.screenshot())).convert("RGB")
    return [to_hex(np.array(picture.getpixel((int(x), int(y)))) / 255) for x, y in places]


def tooltip(browser, at):
    for position, state in ((0, 400), "detached"), (at, "visible"):
        browser.evaluate("new Promise((done) => setTimeout(done, 60))")  # Leaflet skips fast moves
        browser.mouse.move(*position)
        browser.locator(".leaflet-tooltip").wait_for(state=state)
    return browser.locator(".leaflet-tooltip").inner_text().replace("\t", ": ").splitlines()


@slow
def test_layers_and_tooltips_in_the_browser(areas, tmp_path):
    page, row = areas.sae.explore(), areas.loc[7]
    with opened(saved(page, tmp_path), with_leaflet=True) as browser:
        places = [place(browser, page, shape) for shape in areas.to_crs(4326).geometry]
        names = ["y, direct", "FH", "Spatial FH"]
        choices = browser.locator(".geosae-layers label").all_inner_texts()
        assert choices == [*names, *(f"{name}: CV" for name in names)]
        shared = scale_for(areas, "sfh_eblup").breaks
        for name, column, breaks in [
            (None, "sfh_eblup", None),
            ("y, direct", "y", shared),
            ("FH", "fh_eblup", shared),
            ("FH: CV", "fh_cv", None),
        ]:
            if name:
                browser.get_by_label(name, exact=True).check()
            scale = scale_for(areas, column, breaks)
            expected = [[*scale.colours, NO_VALUE_COLOUR][code] for code in scale.codes]
            assert colours(browser, places) == expected
            legend = browser.locator(".geosae-legend span").all_inner_texts()
            assert legend == scale.labels[::-1] + ["No value"] * (column == "y")
        assert [line for line in tooltip(browser, places[7]) if line] == [
            "Place 7",
            "id 7",
            f"FH: {row.fh_eblup:.1f} m³/ha",
            f"95% interval: {row.fh_lo:.1f} to {row.fh_hi:.1f}",
            f"CV: {row.fh_cv:.1f}%",
            "Plots: 9",
        ]
        browser.get_by_label("y, direct", exact=True).check()
        lines = tooltip(browser, places[0])
        assert {"y, direct: no estimate", "Plots: 0", "No direct estimate to go on"} <= set(lines)


@slow
def test_users_text_stays_text_and_a_tap_shows_it(tmp_path):
    areas = squares(2, 2).assign(name=HOSTILE, **{HOSTILE: [1.0, 2, 3, 4], f"{HOSTILE}_var": 1.0})
    page = areas.assign(**{f"{HOSTILE}_units": "<b>"}).sae.explore(label="name")
    settings = {"with_leaflet": True, "viewport": PHONE, "has_touch": True}
    with opened(saved(page, tmp_path), **settings) as browser:
        browser.touchscreen.tap(*place(browser, page, areas.to_crs(4326).geometry[0]))
        assert browser.locator(".leaflet-tooltip strong").inner_text() == HOSTILE
        assert browser.locator(".geosae-legend strong").inner_text() == f"{HOSTILE}, direct (<b>)"
        assert browser.locator("img, b").count() == 0


@slow
def test_areas_with_no_crs_and_one_inside_another(tmp_path):
    shapes = [shapely.box(4e6, 4e6, 5e6, 5e6), shapely.box(0, 0, 9e6, 9e6)]
    areas = layer(shapes, None, name=["town", "county"], y=[1.0, 2.0], y_var=1.0)
    page = areas.sae.explore()
    with opened(saved(page, tmp_path), with_leaflet=True) as browser:
        assert tooltip(browser, place(browser, page, shapely.Point(100, 100)))[0] == "town"
        assert tooltip(browser, place(browser, page, shapely.Point(30, 30)))[0] == "county"
    with pytest.raises(InputError, match="no CRS"):
        areas.sae.explore(tiles="OpenStreetMap")


def test_a_direct_interval_is_students_and_none_where_the_plots_are_alike():
    plots = pd.DataFrame({"id": [0, 0, 0, 1, 1, 2], "y": [10.0, 20, 60, 5, 5, 7]})
    areas = squares(1, 3).assign(id=range(3)).sae.direct(plots, "y", on="id")
    data = data_of(areas.sae.explore())
    low, high = stats.t.interval(0.95, 2, 30, stats.sem([10, 20, 60]))
    (direct,) = data["estimators"]
    assert direct["interval"] == [f"{low:.2f} to {high:.2f}", "", ""]
    assert direct["cv"] == ["50.9%", "", ""]
    assert data["layers"][1]["codes"][1:] == [-1, -1]


@pytest.mark.parametrize(
    ("columns", "reach"),
    [
        ({}, 1.959964 * 2),
        ({"y_n": 4}, stats.t.ppf(0.975, 3) * 2),
        ({"y_n": 4, "y_var_correction": 4.0}, 1.959964 * 4),
        ({"y_n": 4, "y_var": 0.0, "y_var_factor": 0.0}, 0),  # a census
    ],
)
def test_a_tooltip_and_a_chart_have_the_same_interval(columns, reach):
    areas = squares(1, 2).assign(y=[20.0, 30.0], y_var=4.0).assign(**columns)
    ax = geosae.plot.intervals(areas, "y", ax=Figure().subplots())
    low, high = ax.collections[0].get_segments()[0][:, 0]
    assert (low, high) == pytest.approx((20 - reach, 20 + reach))
    assert (
        data_of(areas.sae.explore())["estimators"][0]["interval"][0] == f"{low:.1f} to {high:.1f}"
    )


def test_labels_breaks_and_units_are_as_for_the_other_maps(areas):
    page = areas.sae.explore({"Survey": "y", "Model": "fh"}, breaks=iter([50]), units="t")
    layers = data_of(page)["layers"][:2]
    assert [layer["title"] for layer in layers] == ["Survey (t)", "Model (t)"]
    assert [layer["labels"] for layer in layers] == [["under 50", "50 or more"]] * 2


def test_a_model_of_other_plots_gets_neither_these_counts_nor_their_units(areas):
    _, plots = skewed_plots(plots=40)
    plots = plots.assign(x=areas["x"].to_numpy()[plots["id"]], biomass=plots["y"])
    (model,) = data_of(areas.sae.bhf(plots, "biomass ~ x", on="id").sae.explore("bhf"))[
        "estimators"
    ]
    assert (model["plots"], model["units"]) == (None, "")
    plots = plots[(plots["id"] > 0) | ~plots["id"].duplicated()]
    own = areas.sae.direct(plots, "y", on="id").sae.bhf(plots, "y ~ x", on="id")
    (model,) = data_of(own.sae.explore("bhf"))["estimators"]
    assert (set(model["plots"]), model["units"]) == ({"1", "40"}, "m³/ha")


@pytest.mark.parametrize("given", [{"var": "spread"}, {"var": "spread", "n": "count"}])
def test_nor_does_a_model_of_a_like_column(areas, given):
    areas = areas.assign(mass=0.95 * areas["y"], spread=areas["y_var"].fillna(9) + 5, count=50)
    areas["spread"] = areas["spread"].where(areas["mass"].notna())
    (model,) = data_of(areas.sae.fh("mass ~ x", **given).sae.explore("fh"))["estimators"]
    assert (model["plots"], model["units"]) == (None, "")


def test_other_quantities_share_neither_a_scale_nor_plot_counts(areas):
    areas = areas.assign(z=areas["y"] * 1000, z_var=areas["y_var"] * 1e6, z_n=99)
    data = data_of(areas.sae.explore(["z", "y", "fh"]))
    z, y, fh = (layer["labels"] for layer in data["layers"][:3])
    assert z != y == fh
    assert data["estimators"][2]["plots"] == areas["y_n"].astype(str).tolist()
    alike = areas.assign(z=areas["y"], z_var=areas["y_var"])
    assert data_of(alike.sae.explore("fh"))["estimators"][0] == data["estimators"][2]
    doubtful = areas.drop(columns="fh_of")
    assert data_of(doubtful.sae.explore("fh"))["estimators"][0]["plots"] is None
    assert set(data_of(doubtful.sae.explore("fh", n="z_n"))["estimators"][0]["plots"]) == {"99"}


@pytest.mark.parametrize("index", INDEXES)
def test_any_index_gives_the_same_map(areas, index):
    relabelled = areas.set_axis(INDEXES[index](len(areas)))
    before = relabelled.copy()
    assert data_of(geosae.explore(relabelled)) == data_of(areas.sae.explore())
    pd.testing.assert_frame_equal(relabelled, before)


def test_the_index_names_areas_that_have_no_name():
    areas = model_areas().set_axis(INDEXES["text"](64))
    assert data_of(areas.sae.explore())["names"][0] == ["area 64", ""]
    assert data_of(model_areas().sae.explore())["names"][5] == ["row 5", ""]
    assert data_of(model_areas().assign(name="Lee").sae.explore())["names"][5] == ["Lee", "row 5"]


def test_areas_across_the_date_line_stay_together():
    shapes = [shapely.box(178, 50, 179, 51), shapely.box(-179, 50, -178, 51)]
    data = data_of(layer(shapes, 4326, y=[1.0, 2.0], y_var=1.0).sae.explore())
    assert data["bounds"] == [[50, -182], [51, -178]]


@pytest.mark.parametrize("spelling", ["torn", "split", 3832, ("torn", 3857)], ids=str)
def test_an_area_across_the_date_line_is_one_ring(spelling):
    data = data_of(spelt([FIJI], spelling, y=[1.0], y_var=1.0).sae.explore())
    ((ring,),) = data["shapes"][0]
    assert shapely.Polygon(ring).area == pytest.approx(FIJI.area, rel=1e-3)


def test_long_edges_bend_on_the_web_map():
    areas = layer([shapely.box(-1e6, 1e6, 1e6, 2e6)], y=[1.0], y_var=1.0)
    ((ring,),) = data_of(areas.sae.explore())["shapes"][0]
    back = layer([shapely.Polygon(np.fliplr(ring))], 4326).segmentize(0.01).to_crs(5070)
    assert back.area[0] == pytest.approx(2e12, rel=1e-4)


def test_very_detailed_outlines_are_thinned(monkeypatch):
    monkeypatch.setattr("geosae.plotting.explore.MOST_VERTICES", 1000)
    circle = shapely.Point(-80, 35).buffer(1, quad_segs=1000)
    ((ring,),) = data_of(layer([circle], 4326, y=[1.0], y_var=1.0).sae.explore())["shapes"][0]
    assert len(ring) < 100
    assert shapely.Polygon(ring).area == pytest.approx(circle.area, rel=0.01)


def test_the_page_fetches_only_leaflet_until_more_is_added(areas):
    page = areas.sae.explore()
    assert len(re.findall(r'(?:src|href)="http', page.get_root().render())) == 2
    folium.Marker([35, -80], popup="office").add_to(page)
    assert "jquery" in page.get_root().render()
    assert "openstreetmap" in areas.sae.explore(tiles="OpenStreetMap")._repr_html_()


def test_repeated_polygons_are_not_hidden_in_silence(areas):
    with pytest.raises(InputError, match="choose the rows of one"):
        pd.concat([areas, areas]).sae.explore()
    with pytest.warns(DataWarning, match="1 of 37 areas .* hidden"):
        pd.concat([areas, areas.head(1)]).sae.explore()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (pd.DataFrame, {}, "needs polygons"),
        (lambda areas: areas[["x", "geometry"]], {}, "no estimates to map"),
        (None, {"estimators": "sfh_eblup"}, "They have 'y', 'fh', 'sfh'"),
        (None, {"label": "nme"}, "Did you mean 'name'"),
        (None, {"tiles": "nowhere"}, "not a background map"),
    ],
)
def test_bad_input(areas, change, options, message):
    with pytest.raises(InputError, match=message):
        (change(areas) if change else areas).sae.explore(**options)
