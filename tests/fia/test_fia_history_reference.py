"""Delaware's and Rhode Island's tables since their periodic inventories, and FIA's species."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import geosae
from geosae import DataWarning
from geosae.fia.species import is_softwood
from made_up_fia import state, write_csv

DE, RI = "fia_delaware/DE_CSV.zip", "fia_rhode_island/RI_2024_land_CSV.zip"


@pytest.mark.parametrize(
    ("file", "left_out"),
    [(RI, r"60 visits of 1985, 1998 .*101, 111\)"), (DE, r"69 visits of 1986, 1999 .*112, 113\)")],
)
def test_all_visits_are_every_annual_visit_of_the_plots(reference, file, left_out):
    with pytest.warns(DataWarning, match=left_out):
        ours = geosae.fia.read(reference / file).plots("area", all_visits=True)
    with zipfile.ZipFile(reference / file) as archive:
        name = next(name for name in archive.namelist() if name.endswith("_PLOT.csv"))
        visits = pd.read_csv(archive.open(name), dtype={"CN": str})
    place = ["UNITCD", "COUNTYCD", "PLOT"]
    own = visits[visits["CN"].isin(ours.query("in_evaluation")["PLT_CN"])]
    annual = visits.query("INVYR > 2000 and PLOT_STATUS_CD != 3").merge(own[place])
    assert sorted(ours["PLT_CN"]) == sorted(annual["CN"])


@pytest.mark.filterwarnings("ignore::geosae.FitWarning")
def test_rhode_islands_trend_and_panels(reference):
    with pytest.warns(DataWarning, match="60 visits"):
        visits = geosae.fia.read(reference / RI).plots("area", all_visits=True)
    design = {"plot": "plot", "strata": "stratum", "stratum_size": "stratum_area"}
    fit = geosae.fit_trend(visits, "area", time="MEASYEAR", **design)
    assert fit.slope(total=True)["eblup"] == pytest.approx(-951, abs=25)  # it is sampled
    fit = geosae.fit_trend(visits, "area", time="INVYR", method="reml", **design)
    assert fit.annual(total=True).loc[2007, "direct"] == pytest.approx(380_799, abs=1)


@pytest.mark.parametrize("file", [DE, RI])
def test_no_evaluation_of_a_whole_state_is_taken_for_a_part(reference, file):
    database = geosae.fia.read(reference / file)
    listed, asked = database.evaluations, 0
    for kind in "EXPCURR", "EXPVOL", "EXPGROW", "EXPMORT", "EXPREMV":
        for year in listed.loc[listed["types"].str.contains(kind), "year"]:
            with geosae.errors.held_warnings() as held:
                geosae.fia.evaluations.choose_evaluations(
                    database._listed, kind, year, None, "timberland"
                )
            assert all("GROWTH_ACCT" in text and year < 2009 for text, _ in held)
            asked += 1
    assert asked > 90
    assert 350_000 < database.estimate("area")["total"].item() < 380_000


@pytest.mark.parametrize("own_table", [False, True])
def test_softwoods_are_those_of_fias_table(reference, tmp_path, own_table):
    file = reference / "fia_delaware" / "REF_SPECIES.csv.gz"
    if own_table:
        (tmp_path / "REF_SPECIES.csv").write_bytes(gzip.decompress(file.read_bytes()))
    tables, species = geosae.fia.read(write_csv(tmp_path, state()))._tables, pd.read_csv(file)
    # Of the four that FIA leaves open, two are larches.
    expected = (species["SFTWD_HRDWD"] == "S") | (species["GENUS"] == "Larix")
    np.testing.assert_array_equal(is_softwood(tables, species["SPCD"].to_numpy(float)), expected)
