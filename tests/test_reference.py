"""Real data against the results of other software."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_allclose

import geosae
from common import quiet
from geosae.cli.main import main

CARBON = "carbon ~ log(ppt) + tmean"
pytestmark = quiet


def assert_matches_sae(fit, folder, case):
    by_area = pd.read_csv(folder / "expected" / f"{case}.csv")
    expected = json.loads((folder / "expected" / f"{case}.json").read_text())
    assert_allclose(fit.estimates[f"{fit.name}_eblup"], by_area["eblup"], rtol=1e-5)
    assert_allclose(fit.estimates[f"{fit.name}_rmse"] ** 2, by_area["mse"], rtol=1e-5)
    assert_allclose(fit.params, expected["beta"], rtol=1e-5)
    assert_allclose(fit.bse, expected["beta_se"], rtol=1e-5)
    for name in expected.keys() - {"method", "beta", "beta_se"}:
        assert getattr(fit, name) == pytest.approx(expected[name], rel=1e-5)


@pytest.fixture(scope="module")
def counties(reference):
    return gpd.read_file(reference / "conus_carbon" / "counties.gpkg")


@pytest.mark.parametrize("method", ["reml", "ml", "moment"])
def test_milk(reference, method):
    areas = pd.read_csv(reference / "milk" / "areas.csv")
    fit = geosae.fit_fh(areas, "direct ~ C(major_area)", var="var", method=method)
    assert_matches_sae(fit, reference / "milk", f"fh_{method}")


@pytest.mark.parametrize("case", ["fh_reml", "sfh_reml", "sfh_ml"])
def test_grapes(reference, case):
    areas = pd.read_csv(reference / "grapes" / "areas.csv", index_col="id")
    formula, (model, method) = "grapehect ~ area + workdays - 1", case.split("_")
    if model == "fh":
        fit = geosae.fit_fh(areas, formula, var="var")
    else:
        graph = Graph.from_adjacency(pd.read_csv(reference / "grapes" / "weights.csv"))
        fit = geosae.fit_sfh(areas, formula, var="var", weights=graph, method=method)
    assert_matches_sae(fit, reference / "grapes", case)


@pytest.mark.parametrize("case", ["fh_reml", "sfh_reml", "nc_tn_va_sfh_reml", "nc_tn_va_sfh_ml"])
def test_carbon(reference, counties, case):
    areas = counties.dropna(subset="carbon")
    if case.startswith("nc_tn_va"):
        areas = areas[areas["state"].isin(["37", "47", "51"])]
    fitter = geosae.fit_sfh if "sfh" in case else geosae.fit_fh
    fit = fitter(areas, CARBON, method=case.rpartition("_")[2])
    assert_matches_sae(fit, reference / "conus_carbon", case)


@pytest.mark.parametrize("crs", [5070, 4269])
def test_national_contiguity_gains_no_links_from_corners_centimetres_apart(counties, crs):
    graph = counties.set_index("fips").to_crs(crs).sae.weights()
    assert graph.n_edges == 18_132
    assert list(graph.isolates) == ["25007", "25019", "53055"]


def test_every_state_gets_sensible_spatial_estimates(counties):
    states = [rows for _, rows in counties.groupby("state") if rows["carbon"].count() >= 8]
    assert len(states) == 46
    for areas in states:
        estimates = geosae.fit_sfh(areas, CARBON).estimates
        assert np.isfinite(estimates["sfh_eblup"]).all()
        assert (estimates["sfh_rmse"] > 0).all()
        assert 0.2 < estimates["sfh_ser"].median() < 1.5


def test_national_command(reference, counties, tmp_path):
    source = reference / "conus_carbon" / "counties.gpkg"
    assert main(["estimate", str(source), "--formula", CARBON, "--out", str(tmp_path)]) == 0
    result = gpd.read_file(tmp_path / "estimates.gpkg")
    assert result["fips"].tolist() == counties["fips"].tolist()
    assert result[["fh_eblup", "fh_rmse", "sfh_eblup", "sfh_rmse"]].notna().all(axis=None)
    assert result["sfh_ser"].median() == pytest.approx(0.76, abs=0.02)


def test_idaho_direct_estimates(reference):
    folder = reference / "idaho"
    expected = pd.read_csv(folder / "expected" / "direct.csv")
    result = expected.sae.direct(pd.read_csv(folder / "plots.csv"), "basal_area", on="county_fips")
    assert_allclose(result["basal_area"], expected["estimate"], rtol=1e-12)
    assert_allclose(result["basal_area_var"], expected["variance"], rtol=1e-12)
    assert result["basal_area_n"].tolist() == expected["n"].tolist()


@pytest.mark.parametrize(
    ("outlines", "case", "tolerance"),
    [
        ("districts_raster_crs.gpkg", "pixel_centres", 1e-12),
        ("districts_raster_crs.gpkg", "fractional", 1e-7),
        # The datum shift depends on which grids PROJ has.
        ("WYbighorn_districtbnd.shp", "pixel_centres", 2e-3),
    ],
)
def test_bighorn(reference, outlines, case, tolerance):
    folder, fractional = reference / "wyoming" / "bighorn", case == "fractional"
    expected = pd.read_csv(folder / "expected" / f"zonal_{case}.csv").filter(regex="^(dem|class)_")
    districts = gpd.read_file(folder / outlines)
    elevation, forest = (
        folder / f"WYbighorn_{n}" for n in ("dem_250m.img", "forest_nonforest_250m.tif")
    )
    result = districts.sae.zonal(
        elevation, stats="count mean min max", name="dem", fractional=fractional
    )
    result = result.sae.zonal(
        forest, stats="count", classes=[1, 2], name="class", fractional=fractional
    )
    result = result.rename(columns={"class_1": "class_1_count", "class_2": "class_2_count"})
    if outlines.endswith(".shp"):
        expected = expected.drop(columns=["dem_min", "dem_max"])
    assert_allclose(result[expected.columns], expected, rtol=tolerance)
    assert_allclose(result["dem_cover"], 1)
