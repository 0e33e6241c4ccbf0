"""A row of totals is not an area or a plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from common import quiet
from geosae import DataWarning, InputError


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
