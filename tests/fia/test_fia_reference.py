"""Rhode Island's FIA tables against the results of rFIA."""

import re
import shutil
import sqlite3
import zipfile
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

import geosae
from common import ROOT, quiet
from geosae import DataWarning
from geosae.fia.strata import Strata

STAYED = {"remaining_forest": True}
CASES = {
    "area_forest": ("area", None, {}),
    "area_timberland": ("area", None, {"land": "timberland"}),
    "volume_forest": ("volume", None, {}),
    "volume_timberland": ("volume", None, {"land": "timberland"}),
    "volume_by_wood": ("volume", "wood", {}),
    "volume_by_diameter": ("volume", "dia_class", {}),
    "biomass_aboveground": ("biomass", None, {}),
    "trees": ("trees", None, {}),
    "basal_area": ("basal_area", None, {}),
    "carbon_total": ("carbon", None, {}),
    "carbon_by_pool": ("carbon", "pool", {}),
    "removals": ("removals", None, STAYED),
    "removals_by_wood": ("removals", "wood", STAYED),
    "removals_by_diameter": ("removals", "dia_class", STAYED),
    "mortality": ("mortality", None, STAYED),
    "net_growth": ("growth", None, STAYED),
}
NAMES = {"per_acre": "ratio", "per_acre_var": "ratio_var", "acres": "area", "acres_var": "area_var"}


@pytest.fixture(scope="module")
def folder(reference):
    return reference / "fia_rhode_island"


@pytest.fixture(scope="module")
def database(folder):
    return geosae.fia.read(folder / "RI_CSV.zip")


@pytest.fixture(scope="module")
def counties(folder):
    return gpd.read_file(folder / "counties.gpkg")


def expected(folder, case, level):
    """In short tons, where rFIA gives carbon in tonnes."""
    table = pd.read_csv(folder / "expected" / f"{case}.csv")
    if case == "removals_by_diameter":
        # A tree that still stands is in this class at its second visit, but not at the midpoint.
        assert (table.loc[table["dia_class"] == 35, "total"] == 0).all()
        table = table[table["dia_class"] != 35]
    table = table[table["level"] == level].rename(columns={"area": "id"}).rename(columns=NAMES)
    if case.startswith("carbon"):
        table[["total", "ratio"]] /= 0.90718474
        table[["total_var", "ratio_var"]] /= 0.90718474**2
    return table if level == "polygon" else table.astype({"id": int})


def assert_matches(ours, theirs, keys, columns=None, rtol=1e-6):
    """A class that rFIA has no row for is zero."""
    columns = columns or [
        name for name in ["total", "total_var", *NAMES.values()] if name in theirs
    ]
    ours, theirs = ours.set_index(keys), theirs.set_index(keys)
    for name in columns:
        assert_allclose(ours.loc[theirs.index, name], theirs[name], rtol, 1e-6, err_msg=name)
    assert (ours["total"].drop(theirs.index).fillna(0) == 0).all()


@pytest.mark.parametrize(("level", "column"), [("state", "STATECD"), ("county", "COUNTYCD")])
@pytest.mark.parametrize("case", CASES)
def test_states_and_counties(database, folder, case, level, column):
    attribute, by, options = CASES[case]
    by = [by] * bool(by)
    ours = database.estimate(attribute, year=2018, by=[column, *by], **options)
    assert_matches(ours.rename(columns={column: "id"}), expected(folder, case, level), ["id", *by])


def as_rows(counties, database, attribute, classes, **options):
    """The long table of a polygon's totals and ratios."""
    forms = {"total": {"total": True}} | (
        {} if attribute == "area" else {"ratio": {"per": "forest"}}
    )
    with pytest.warns(DataWarning) as caught:
        parts = {
            measure: counties.sae.fia(database, attribute, name="e", **form, **options)
            for measure, form in forms.items()
        }
    assert any(re.match(r"2\d of 2\d\d plots .* are outside every", str(w.message)) for w in caught)
    rows = []
    for label in classes:
        prefix = "e" if label is None else f"e_{str(label).lower()}"
        columns = {
            measure + suffix: frame[prefix + suffix]
            for measure, frame in parts.items()
            for suffix in ("", "_var")
        }
        rows.append(pd.DataFrame(columns | {"id": counties["COUNTY"], "class": label}))
    return pd.concat(rows)


@pytest.mark.parametrize("case", CASES)
def test_polygons(database, folder, counties, case):
    attribute, by, options = CASES[case]
    theirs = expected(folder, case, "polygon").rename(columns={by: "class"})
    classes = theirs["class"].unique() if by else [None]
    ours = as_rows(counties, database, attribute, classes, by=by, **options)
    columns = [name for name in ours.columns if name.startswith(("total", "ratio"))]
    assert_matches(ours, theirs, ["id", "class"] if by else ["id"], columns)


def test_county_codes_give_the_county_estimates(database, folder, counties):
    theirs = expected(folder, "volume_forest", "county").set_index("id").loc[counties["COUNTYCD"]]
    counties = counties.assign(fips=[f"44{code:03}" for code in counties["COUNTYCD"]])
    for on in "COUNTYCD", "fips":
        ours = counties.sae.fia(database, "volume", on=on, total=True)
        assert_allclose(ours[["volume", "volume_var"]], theirs[["total", "total_var"]], rtol=1e-6)
        assert ours["volume_n"].sum() == 225
        assert ours["volume_n_forest"].sum() == 127


@pytest.mark.parametrize(("level", "column"), [("state", "STATECD"), ("county", "COUNTYCD")])
def test_change_with_all_components(database, folder, level, column):
    theirs = expected(folder, "change_all_components", level)
    for quantity, attribute, component in [
        ("removals_all", "removals", None),
        ("removals_cut", "removals", "component == 'cut'"),
        ("removals_diversion", "removals", "component == 'diversion'"),
        ("mortality", "mortality", None),
        ("net_growth", "growth", None),
    ]:
        ours = database.estimate(attribute, by=column, tree_filter=component)
        assert_matches(
            ours.rename(columns={column: "id"}), theirs[theirs.quantity == quantity], "id"
        )


@pytest.mark.parametrize(("level", "column"), [("state", "STATECD"), ("county", "COUNTYCD")])
def test_panels_differ_only_by_rfias_own_rules(database, folder, level, column):
    """It averages adjustment factors over merged strata, and merges by their names."""
    with pytest.warns(DataWarning, match="panels of 2012, 2015, 2016, strata"):
        ours = database.estimate("volume", by=column, panel="each")
    ours = ours.rename(columns={column: "id", "panel": "invyr"})
    theirs, plain = expected(folder, "volume_annual", level), "invyr in [2013, 2014, 2017, 2018]"
    assert_matches(ours.query(plain), theirs.query(plain), ["id", "invyr"], rtol=2e-3)
    assert ours.groupby("invyr")["n"].sum().tolist() == [15, 44, 36, 30, 34, 31, 35]


@quiet
def test_a_panel_on_polygons(database, folder, counties):
    theirs = expected(folder, "volume_annual", "polygon").query("invyr == 2018")
    ours = as_rows(counties, database, "volume", [None], panel=2018)
    assert_matches(ours, theirs, "id", ["total", "total_var"], rtol=2e-3)


def test_the_estimator_matches_every_panel_on_rfias_own_design(database, folder):
    design = pd.read_csv(folder / "expected" / "design_annual.csv", dtype={"PLT_CN": str})
    design = design.merge(database.plots("volume", adjusted=False)[["PLT_CN", "volume"]])
    theirs = expected(folder, "volume_annual", "state").set_index("invyr")
    for year, rows in design.groupby("INVYR"):
        first = rows.drop_duplicates("STRATUM_CN")
        strata = Strata(
            pd.factorize(rows["STRATUM_CN"])[0],
            first["P2POINTCNT"].to_numpy(),
            first.eval("AREA_USED * STRATUM_WGT").to_numpy(),
            pd.factorize(first["ESTN_UNIT_CN"])[0],
            np.zeros(len(first)),
        )
        values = sparse.csr_array(rows.eval("volume * ADJ_FACTOR_SUBP").to_numpy()[:, None])
        wanted = theirs.loc[year, ["total", "total_var"]].astype(float)
        assert_allclose(np.ravel(strata.totals(values)), wanted, rtol=1e-6)


def test_plot_values_and_the_design(database, folder):
    plots = database.plots("volume", adjusted=False).set_index("PLT_CN")
    theirs = pd.read_csv(folder / "expected" / "volume_by_plot.csv", dtype={"PLT_CN": str})
    ours = plots.loc[theirs["PLT_CN"], ["volume", "forest", "MEASYEAR"]]
    assert_allclose(ours, theirs[["BOLE_CF_ACRE", "PROP_FOREST", "YEAR"]], rtol=1e-6)
    assert (plots["volume"] == 0).sum() == 99

    design = pd.read_csv(folder / "expected" / "design_info.csv", dtype={"PLT_CN": str})
    for attribute, kind in ("volume", "EXPVOL"), ("removals", "EXPREMV"):
        theirs = design[design["EVAL_TYP"] == kind].set_index("PLT_CN")
        ours = database.plots(attribute).set_index("PLT_CN")
        assert sorted(ours.index) == sorted(theirs.index)
        ours, area = ours.loc[theirs.index], theirs.eval("AREA_USED * STRATUM_WGT")
        assert (ours["stratum"] == theirs["STRATUM_CN"].astype(str)).all()
        assert_allclose(ours[["stratum_area", "weight"]].T, [area, area / theirs["P2POINTCNT"]])


def test_sqlite_gives_what_csv_does(database, folder, tmp_path):
    with (
        zipfile.ZipFile(folder / "RI_CSV.zip") as archive,
        closing(sqlite3.connect(tmp_path / "RI.db")) as connection,
    ):
        for name in archive.namelist():
            table = pd.read_csv(
                archive.open(name), dtype_backend="numpy_nullable", low_memory=False
            )
            table.to_sql(name[3:-4], connection, index=False)
    other = geosae.fia.read(tmp_path / "RI.db")
    assert_frame_equal(other.evaluations, database.evaluations)
    for attribute, by, options in CASES.values():
        by = ["fips", "FORTYPCD", *[by] * bool(by)]
        assert_frame_equal(*(d.estimate(attribute, by=by, **options) for d in (other, database)))
    assert_frame_equal(*(d.plots("volume", all_visits=True) for d in (other, database)))


@quiet
def test_the_docs_go_from_a_download_to_a_map(folder, counties, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "fia.md").read_text(encoding="utf-8")
    lines = re.search(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1].splitlines()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fia").mkdir()
    shutil.copy(folder / "RI_CSV.zip", "fia")
    counties.assign(fips=44_000 + counties["COUNTYCD"]).to_file("counties.gpkg")
    names = {}
    exec("\n".join(line for line in lines if "download(" not in line), names)
    assert len(pyplot.gca().collections) > 0
    pyplot.close("all")
    result = names["counties"]
    assert result["sfh_eblup"].between(result["volume"].min(), result["volume"].max()).all()
    assert (result["sfh_rmse"] > 0).all()


def test_growth_is_that_of_fias_own_tree_records(folder, database):
    with zipfile.ZipFile(folder / "RI_CSV.zip") as archive:
        name = next(name for name in archive.namelist() if name.endswith("GRM_COMPONENT.csv"))
        trees = pd.read_csv(archive.open(name), dtype={"PLT_CN": str}, low_memory=False)
    growth = trees["GROWCFGS_FOREST"] * trees["SUBP_TPAGROW_UNADJ_GS_FOREST"]
    plots = database.plots("growth", trees="growing_stock", adjusted=False)
    theirs = growth.groupby(trees["PLT_CN"]).sum().reindex(plots["PLT_CN"], fill_value=0)
    assert_allclose(plots["growth"], theirs, atol=1e-3)  # FIA rounds each tree to six decimals


@pytest.mark.parametrize("table", ["TREE_GRM_COMPONENT", "SUBP_COND_CHNG_MTRX"])
def test_a_table_of_change_that_is_cut_short(folder, tmp_path, table):
    shutil.unpack_archive(folder / "RI_CSV.zip", tmp_path)
    file = next(tmp_path.rglob(f"RI_{table}.csv"))
    lines = file.read_bytes().splitlines(keepends=True)
    file.write_bytes(b"".join(lines[: len(lines) * 4 // 5]))
    with pytest.warns(DataWarning, match=f"{table} lacks .* cut short"):
        geosae.fia.read(tmp_path).estimate("mortality", **STAYED)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"units": "metric"}, "m3/ha, so size= is 'ha'"), ({"per": "forest"}, "their forest areas")],
)
@quiet
def test_sizes_in_other_units_than_the_estimates(database, counties, options, message):
    areas = counties.sae.fia(database, "volume", on="COUNTYCD", **options)
    fit = geosae.fit_fh(areas, "volume ~ 1")
    with pytest.raises(geosae.InputError, match=message):
        geosae.fit_fh(areas, "volume ~ 1", size="acres")
    with pytest.raises(geosae.InputError, match=message):
        areas.sae.aggregate(fit, size="acres")


@quiet
def test_sizes_in_the_estimates_units_give_the_states_total(database, counties):
    areas = counties.sae.fia(database, "area", on="COUNTYCD", total=True, name="forest")
    for options, size in ({}, "acres"), ({"per": "forest"}, "forest"):
        own = areas.sae.fia(database, "volume", on="COUNTYCD", **options)
        state = own.sae.aggregate(geosae.fit_fh(own, "volume ~ 1"), size=size, total=True)
        assert_allclose(state["volume"], database.estimate("volume")["total"])
