"""Annual estimates warn where a year's visits are no sample of the region."""

import numpy as np
import pandas as pd
import pytest

import geosae
from geosae import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::geosae.FitWarning")


def annual(table, time, **options):
    return geosae.fit_trend(table, "y", time=time, plot="plot", method="reml", **options).annual()


@pytest.mark.parametrize("file", ["RI_2024_land_CSV.zip", "RI_CSV.zip"])
def test_fias_panels_are_samples_and_its_years_of_measurement_are_not(reference, file):
    with geosae.errors.held_warnings():
        database = geosae.fia.read(reference / "fia_rhode_island" / file)
        visits = database.plots("area", all_visits=True, name="y")
    design = {"strata": "stratum", "stratum_size": "stratum_area"}
    with pytest.warns(DataWarning, match='fit with time="INVYR"'):
        low = annual(visits, "MEASYEAR", **design)
    assert annual(visits, "INVYR", **design).loc[2007, "direct"] > 1.5 * low.loc[2007, "direct"]


def test_visits_that_were_made_late():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"plot": np.repeat(range(40), 2), "y": rng.gamma(4, 25, 80)})
    visits["invyr"] = 2000 + visits["plot"] % 2 + np.tile([0, 5], 40)
    visits["measured"] = visits["invyr"] + (visits.index < 3)
    assert len(annual(visits, "invyr")) == 4
    with pytest.warns(DataWarning, match="3 visits are of another year"):
        annual(visits, "measured")
