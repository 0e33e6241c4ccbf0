import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geosae
from common import INDEXES, NORTH, WEST, layer, squares
from geosae import DataWarning, InputError

COLUMNS = ["v", "v_var", "v_se", "v_cv", "v_n"]


def plots_at(*places, crs=5070):
    points = shapely.points(np.array(places) + np.array([WEST, NORTH]))
    return layer(points, v=np.arange(len(places)) + 1.0).to_crs(crs)


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    areas = squares(4, 4).assign(id=[f"{i:03}" for i in range(16)])
    plots = plots_at(*(rng.random((45, 2)) * [4000, -4000]))
    plots["v"] = rng.gamma(1, 100, 45)
    return areas, plots.sjoin(areas).drop(columns="index_right")


@pytest.mark.parametrize("on", ["id", None])
def test_the_textbook_mean_and_variance(survey, on):
    areas, plots = survey
    result = areas.sae.direct(plots, "v", on=on)
    groups = plots.groupby("id")["v"].agg(["mean", "var", "size"]).reindex(areas["id"])
    n, se = groups["size"].fillna(0), np.sqrt(groups["var"] / groups["size"])
    assert {0, 1} < set(n)
    expected = np.column_stack([groups["mean"], se**2, se, 100 * se / groups["mean"], n])
    assert_allclose(result[COLUMNS], expected)
    assert result["v_flag"].tolist() == n.map({0: "unsampled", 1: "one_plot"}).fillna("").tolist()


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("on", ["id", None])
def test_row_order_labels_and_crs_change_nothing(survey, index, on):
    areas, plots = survey
    expected = areas.sae.direct(plots, "v")[COLUMNS].iloc[::-1]
    areas = areas.set_axis(INDEXES[index](16)).iloc[::-1]
    plots = plots.set_axis(INDEXES[index](45)).sample(frac=1, random_state=0).to_crs(4326)
    before = areas.copy(deep=True), plots.copy(deep=True)
    result = areas.sae.direct(plots, "v", on=on)
    assert_allclose(result[COLUMNS], expected)
    assert_frame_equal(result[areas.columns], before[0])
    assert_frame_equal(areas, before[0])
    assert_frame_equal(plots, before[1])


def test_equal_plots_have_exactly_zero_variance_and_large_values_lose_no_digits():
    plots = pd.DataFrame({"id": [1, 1, 1, 2, 2], "v": [0.1, 0.1, 0.1, 1e12 + 1, 1e12 + 3]})
    result = pd.DataFrame({"id": [1, 2]}).sae.direct(plots, "v", on="id", name="w")
    assert result["w_var"].tolist() == [0, 1]
    assert result["w_flag"].tolist() == ["zero_var", ""]


@pytest.mark.parametrize(
    ("area_ids", "plot_ids"),
    [
        (["01001", "01003"], [1003, 1001, 1003]),
        (["01001", "01003"], [1003.0, 1001.0, 1003.0]),
        ([1001, 1003], ["01003", " 1001.0", "1003 "]),
        (["Wake", "New Hanover"], pd.Categorical(["NEW  HANOVER", "wake", "New Hanover"])),
        (["9501.10", "-1"], [-1.0, 9501.1, -1.0]),
        (["Do\u00f1a Ana", "Lee"], ["Lee", "Don\u0303a Ana", "Lee"]),
        (["1", "01"], ["01", "1", "01"]),
        (["0", "10"], pd.array([10, 0, 10], "Int64")),
        ([40404728010690001, 40404728010690002], [f"4040472801069000{i}" for i in (2, 1, 2)]),
    ],
)
def test_ids_match_however_they_are_spelt(area_ids, plot_ids):
    areas, plots = pd.DataFrame({"id": area_ids}), pd.DataFrame({"id": plot_ids, "v": [1, 5, 3]})
    assert areas.sae.direct(plots, "v", on="id")["v"].tolist() == [5, 2]
    assert areas.set_index("id").sae.direct(plots, "v", on="id")["v"].tolist() == [5, 2]


@pytest.mark.parametrize(
    ("area_ids", "plot_ids", "message"),
    [
        (["1", "01"], [1], "any of the areas '1', '01'"),
        (["a", "a"], ["a"], "repeat 'id': a"),
        (["a", "a "], ["a"], "repeat 'id': a"),
        (["a", None], ["a"], r"empty in 1 of 2 areas"),
        (["37001", "37003"], [1, 3], "they have 1, 3.*37001, 37003"),
        ([1, 2], [4.040472801069e16], "too long to be exact"),
    ],
)
def test_ids_that_cannot_be_matched(area_ids, plot_ids, message):
    with pytest.raises(InputError, match=message):
        pd.DataFrame({"id": area_ids}).sae.direct(
            pd.DataFrame({"id": plot_ids, "v": 1}), "v", on="id"
        )


def test_a_few_stray_plots_draw_a_warning():
    plots = plots_at((1, -1), (2, -2), (3, -3), (-5, 5)).assign(id=["a", "a", "a", None])
    for on in ("id", None):
        with pytest.warns(DataWarning, match="1 of 4 plots"):
            assert squares(1, 1).assign(id="a").sae.direct(plots, "v", on=on)["v"].item() == 2


def test_a_plot_on_a_border_counts_once_whatever_the_order():
    areas, plots = squares(2, 2), plots_at((1000, -1000), (1000, -500), (1500, -1000))
    for seed in range(6):
        result = areas.sample(frac=1, random_state=seed).sae.direct(plots, "v").sort_index()
        assert result["v_n"].tolist() == [1, 0, 1, 1]


def test_overlaps_are_reported():
    areas = squares(1, 2)
    areas.loc[1, "geometry"] = areas.union_all()
    with pytest.warns(DataWarning, match="2 of 2 areas .* overlap. 1 of 2 plots"):
        result = areas.sae.direct(plots_at((500, -500), (1500, -500)), "v")
    assert result["v"].tolist() == [1, 1.5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.set_crs(None, allow_override=True), "no CRS for the plots"),
        (
            lambda p: p.set_geometry(p.to_crs(4326).geometry.transform(lambda xy: xy[:, ::-1])),
            "swapped",
        ),
        (lambda p: p.set_crs(4326, allow_override=True), "seem to be projected"),
        (lambda p: p.set_geometry(p.translate(1e5)), "45 of 45 plots .* outside every area"),
        (lambda p: p.set_geometry(p.buffer(1)), "not single points"),
        (lambda p: p.set_geometry(p.geometry.mask(p.index == 3)), "missing or empty.*row 3"),
        (lambda p: pd.DataFrame(p[["v"]]), "no geometry.*on="),
        (lambda p: p.assign(v=p["v"].mask(p.index == 3)), "empty in .*row 3.*skip"),
        (lambda p: p.assign(v=np.inf), "infinite"),
        (lambda p: p.assign(v="1,5"), "not a number.*'1,5'"),
        (lambda p: p.rename(columns={"v": "V"}), "Did you mean 'V'"),
    ],
)
def test_bad_plots(survey, change, message):
    areas, plots = survey
    with pytest.raises(InputError, match=message):
        geosae.direct(areas, change(plots), "v")


def test_unmeasured_plots_can_be_skipped(survey):
    areas, plots = survey
    result = areas.sae.direct(plots.assign(v=plots["v"].drop(3)), "v", missing="skip")
    assert_frame_equal(result, areas.sae.direct(plots.drop(3), "v"))
