"""A row of totals is not an area or a plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geosae
from common import model_areas, quiet, slow
from geosae import DataWarning, InputError
from geosae.cli.main import main
from geosae.errors import held_warnings
from geosae.inputs.sums import check_no_totals


def plots_and_areas():
    rng = np.random.default_rng(0)
    plots = pd.DataFrame({"id": np.repeat([*"abcdef"], 5), "x": rng.uniform(0, 9, 30).round(1)})
    plots["y"] = (3 * plots["x"] + rng.uniform(0, 9, 30)).round(1)
    return plots, plots.groupby("id", as_index=False)["x"].mean()


def with_row(table, label, how="sum", column="id"):
    row = table.select_dtypes("number").agg(how).to_frame().T.assign(**{column: label})
    return pd.concat([table, row], ignore_index=True)


@quiet
@pytest.mark.parametrize(
    ("label", "how"),
    [("Total", "sum"), ("AVERAGE:", "mean"), ("Wake County", "sum"), (None, "sum")],
)
def test_a_row_of_totals_serves_no_model_of_plots(label, how):
    plots, areas = plots_and_areas()
    with pytest.raises(InputError, match=r"row of totals in 1 of 31 plots \(.*row 30\)"):
        areas.sae.synthetic(with_row(plots, label, how), "y ~ x", on="id")


def test_one_that_is_in_no_area_is_left_out():
    plots, areas = plots_and_areas()
    with pytest.warns(DataWarning, match="match no area .* Total"):
        found = areas.sae.direct(with_row(plots, "Total"), "y", on="id")
    assert_allclose(found["y"], plots.groupby("id")["y"].mean())


def table_of_areas():
    table = pd.DataFrame(model_areas(unsampled=0)[["x", "y", "y_var"]]).abs()
    return table.assign(id=[f"Area {at}" for at in range(len(table))])


@pytest.mark.parametrize("fit", [geosae.fit_fh, geosae.fit_hb])
@pytest.mark.parametrize(
    ("label", "how"), [("Total", "sum"), ("Gesamt", "mean"), ("Grand Total", "mean"), ("NC", "sum")]
)
def test_a_row_of_totals_is_not_fitted_as_an_area(fit, label, how):
    table = with_row(table_of_areas(), label, how)
    for given in table, table[::-1], table.set_index("id"):
        with pytest.raises(InputError, match=rf"row of totals in 1 of 65 areas \({label}"):
            fit(given, "y ~ x")


def test_subtotals_draw_a_warning():
    table = table_of_areas()
    table.loc[[20, 40], "id"] = "East Total", "West Total"
    with pytest.warns(DataWarning, match="totals in 2 of 64 areas .East Total at row 20, West"):
        geosae.fit_fh(table, "y ~ x")


def test_names_and_categories_that_sound_like_totals():
    table = table_of_areas().assign(sex=["Men", "Women", "All", "Total"] * 16, age="Total")
    table.loc[[0, 30, 61, 62, 63], "id"] = "Sumner", "Sum", "Totland", "All Saints", "Somme"
    assert geosae.fit_fh(table, "y ~ x").params.equals(
        geosae.fit_fh(table_of_areas(), "y ~ x").params
    )


def test_a_code_beside_no_estimate_stops_nothing():
    table = table_of_areas()
    table.loc[5, ["y", "y_var"]] = np.nan, -9999
    assert table.sae.fh("y ~ x")["fh_flag"][5] == "unsampled"


@slow
@pytest.mark.parametrize("label", ["Total", None])
def test_sums_of_coordinates_are_named_by_their_line(tmp_path, capsys, label):
    areas = model_areas()[["geometry", "x"]]
    places = areas.centroid.to_crs(4326)
    plots = pd.DataFrame({"id": "plot", "lon": places.x, "lat": places.y, "y": 1.0})
    with_row(plots, label).to_csv(tmp_path / "plots.csv", index=False)
    areas.to_file(tmp_path / "areas.gpkg")
    given = [tmp_path / "areas.gpkg", "--plots", tmp_path / "plots.csv", "--out", tmp_path / "out"]
    assert main(["estimate", *map(str, given), "--plots-crs", "4326", "--formula", "y ~ x"]) == 2
    message = capsys.readouterr().err
    assert "(line 66)" in message
    assert "row of totals" in message
    assert "projected" not in message


@pytest.mark.parametrize("label", ["Total", "Subtotal"])
def test_a_total_for_each_area_is_no_plot(label):
    plots, areas = plots_and_areas()
    sums = plots.groupby("id", as_index=False)["y"].sum().assign(plot=label)
    with pytest.raises(InputError, match="totals in 6 of 36 plots"):
        areas.sae.direct(pd.concat([plots.assign(plot=plots.index % 5), sums]), "y", on="id")


@pytest.mark.parametrize("digits", [6, -1])
def test_a_sum_that_is_followed_by_other_rows(digits):
    table = table_of_areas()
    table[["x", "y"]] = table[["x", "y"]] * 50
    table = pd.concat([with_row(table[:30], "East").round(digits), table[30:]], ignore_index=True)
    table["y_var"] += 1
    with pytest.raises((InputError, DataWarning), match=r"totals in 1 of 65 areas .East at row 30"):
        geosae.fit_fh(table, "y ~ x")


def test_words_in_other_columns_are_no_labels():
    plots, areas = plots_and_areas()
    plots["site"] = ["good", "poor"] * 14 + ["good", "average"]
    plots["harvest"] = ["none"] * 7 + ["total", "partial"] * 2 + ["none"] * 19
    plots["note"] = ["all", "total loss to fire"] + [None] * 28
    assert areas.sae.direct(plots, "y", on="id")["y_n"].tolist() == [5] * 6


def test_skewed_values_seldom_pass_for_a_sum():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(2000):
        y = rng.lognormal(3, 1.5, 40) * (rng.random(40) < 0.7)
        with held_warnings() as held:
            columns = [y, y * rng.lognormal(0, 0.3, 40)]
            check_no_totals(pd.DataFrame(index=range(40)), columns, np.ones(40, bool), "plots")
        alarms += len(held)
    assert alarms <= 4
