"""A row of totals is not an area or a plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geosae
from common import model_areas, quiet, slow
from geosae import DataWarning, InputError
from geosae.cli.main import main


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
