"""The unit-level, space-time and trend models against other software's results on real data."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geosae
from common import quiet
from geosae.fits.fit import contract_of

CORN = "corn_ha ~ corn_pixels + soybean_pixels"
STANDS = "norway/stands", "norway/stand_plots", "volume_m3_ha ~ height + height_sq", "stand_id"
NFI = (
    "norway/nfi_municipalities",
    "norway/nfi_plots",
    "biomass_mg_ha ~ canopy_height",
    "municipality_id",
)
IOWA = "iowa_corn/counties", "iowa_corn/segments", CORN, "county_id"
UNIT_LEVEL = {
    "bhf_eblup": ("idaho/counties", "idaho/plots", "basal_area ~ tcc + elev", "county_fips"),
    "nfi_eblup": NFI,
    "stand_eblup_homoscedastic": STANDS,
    "stand_eblup_heteroscedastic": STANDS,
    "eblup_analytic_all37": IOWA,
    "eblup_analytic_drop_outlier": IOWA,
}


@quiet
@pytest.mark.parametrize("case", UNIT_LEVEL)
def test_unit_level(reference, case):
    *files, formula, on = UNIT_LEVEL[case]
    areas, plots = (pd.read_csv(reference / f"{name}.csv") for name in files)
    plots = plots[plots["outlier"] == 0] if "drop" in case else plots
    options = {"var_by": "height", "var_power": 0.96} if "hetero" in case else {}
    folder = (reference / files[0]).with_name("expected")
    expected = pd.read_csv(folder / f"{case}.csv").set_index(on).loc[areas[on]]
    for kind, column in {
        "analytic": "mse",
        "area_specific": "mse_area1",
        "area_blend": "mse_area2",
    }.items():
        fit = geosae.fit_bhf(areas, plots, formula, on=on, mse=kind, **options)
        assert_allclose(fit.estimates["bhf_eblup"], expected["estimate"], rtol=1e-5)
        assert_allclose(fit.estimates["bhf_rmse"] ** 2, expected[column], rtol=1e-5)
    name = case.replace("eblup", "fit").replace("_analytic", "")
    values = pd.read_csv(folder / f"{name}.csv")["value"][:-1]
    assert_allclose([fit.sigma2, fit.sigma2_e, *fit.params, *fit.bse], values, rtol=1e-5)


@pytest.mark.parametrize("case", ["all37", "drop_outlier"])
def test_a_finite_population_and_its_bootstrap(reference, case):
    areas, plots = (pd.read_csv(reference / f"{name}.csv") for name in IOWA[:2])
    plots = plots[plots["outlier"] == 0] if "drop" in case else plots
    options = {"fpc": "n_population_segments", "mse": "bootstrap", "rounds": 1000}
    found = areas.sae.bhf(plots, CORN, on="county_id", **options)
    expected = pd.read_csv(reference / f"iowa_corn/expected/eblup_finite_{case}.csv")
    assert_allclose(found["bhf_eblup"], expected["estimate"], rtol=1e-6)
    ratios = found["bhf_rmse"] ** 2 / expected["mse_bootstrap"]
    assert_allclose(ratios, 1, atol=3 * 0.035)  # the reference's own Monte Carlo error
    assert ratios.mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("case", "kind"), [("ar1", "ar1"), ("iid", "independent")])
def test_space_time(reference, case, kind):
    folder = reference / "spacetime"
    links = pd.read_csv(folder / "weights.csv").pivot(
        index="focal", columns="neighbor", values="weight"
    )
    options = {"on": "area", "time": "time", "var": "var", "weights": links.fillna(0)}
    fit = geosae.fit_stfh(
        pd.read_csv(folder / "areas.csv"), "y ~ x1 + x2", time_effects=kind, **options
    )
    expected = json.loads((folder / f"expected/stfh_{case}.json").read_text())
    assert_allclose(fit.params, expected["beta"], rtol=1e-5)
    assert_allclose(
        list(contract_of(fit).components.values()), list(expected["components"].values()), rtol=1e-5
    )
    eblup = pd.read_csv(folder / f"expected/stfh_{case}.csv")["eblup"]
    assert_allclose(fit.estimates["stfh_eblup"], eblup, rtol=1e-6)


def maine(reference, file="plt_summaries_2021.csv", **options):
    visits, hectares = pd.read_csv(reference / "maine_trend" / file), 0.40468564224
    visits["volume"] = visits["BOLE_CF_ACRE"] * 0.028316846592 / hectares
    visits["ha"] = visits["AREA_USED"] * visits["STRATUM_WGT"] * hectares
    design = {"time": "YEAR", "plot": "pltID", "strata": "STRATUM_CN", "stratum_size": "ha"}
    years = pd.read_csv(reference / "maine_trend/expected/lme4_by_year.csv", index_col="year")
    return geosae.fit_trend(visits, "volume", **design, **options), years


def test_the_trend_by_reml_is_lme4s(reference):
    fit, years = maine(reference, method="reml")
    expected = pd.read_csv(reference / "maine_trend/expected/lme4.csv", index_col="quantity")
    assert_allclose(
        fit.slope(total=True)[["eblup", "rmse"]],
        expected.loc["total_slope", ["estimate", "se"]].astype(float),
        rtol=1e-4,
    )
    assert_allclose(fit.components, expected["estimate"][fit.components.index], rtol=1e-3)
    assert_allclose(
        np.transpose([fit.params, fit.bse]),
        expected.filter(like="fixed", axis=0)[["estimate", "se"]],
        rtol=1e-4,
    )
    assert_allclose(
        fit.predict(years.index, total=True)[["eblup", "rmse"]],
        years[["total_m3", "se_m3"]],
        rtol=1e-4,
    )


def test_the_bayesian_trend_gains_what_the_paper_reports(reference):
    fit, years = maine(reference)
    assert fit.slope(total=True)["eblup"] == pytest.approx(511_234, rel=0.02)
    assert fit.slope()["prob"] > 0.999
    gain = 1 - fit.predict()["cv"] / (100 * years["direct_se_m3"] / years["direct_total_m3"])
    assert gain.mean() == pytest.approx(0.55, abs=0.015)


@pytest.mark.parametrize("method", ["reml", "bayes"])
def test_the_faulty_visits_are_refused(reference, method):
    with pytest.raises(geosae.InputError, match="hold no trend"):
        maine(reference, "plt_summaries.csv", method=method)


@quiet
def test_car_effects_on_the_national_counties(reference):
    counties = gpd.read_file(reference / "conus_carbon/counties.gpkg")
    formula = "carbon ~ log(ppt) + tmean"
    found = counties.sae.hb(formula, effects="car").sae.sfh(formula)
    assert found[["hb_eblup", "hb_lo", "hb_hi"]].notna().all(axis=None)
    assert {"island", "unsampled"} <= set(found["hb_flag"])
    assert found["hb_eblup"].corr(found["sfh_eblup"]) > 0.99
