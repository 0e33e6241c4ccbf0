"""Selection, tests between fits, groups, batches, diagnostics and measures of precision."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import chi2, norm

import dense
import geosae
from common import arrays, model_areas, queen_links, quiet, slow, surveyed_areas
from geosae import FitWarning, InputError

W = dense.row_standardised(queen_links(8, 8))


@pytest.fixture
def areas():
    return model_areas().assign(half=np.repeat(["north", "south"], 32))


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_likelihood_ratio(areas, method):
    plain = geosae.fit_fh(areas[::-1], "y ~ x", method=method)
    spatial = geosae.fit_sfh(areas, "y ~ x", method=method)
    heights = [
        dense.loglik(
            *arrays(areas), dense.effect_covariance(W, f.sigma2, f.rho or 0), method == "reml"
        )
        for f in (plain, spatial)
    ]
    statistic = 2 * (heights[1] - heights[0])
    assert_allclose(geosae.likelihood_ratio(plain, spatial), [statistic, 1, chi2.sf(statistic, 1)])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"formula": "y ~ log(x)"}, "differ in their predictors"),
        ({}, {"formula": "y ~ 1"}, "differ in their predictors"),
        ({"y_var": lambda a: a.y_var * 2}, {}, "or variances"),
        ({"y": lambda a: a.y.drop(9)}, {}, "differ in their areas"),
        ({}, {"method": "ml"}, "both by reml or by ml"),
    ],
)
def test_unlike_fits_are_not_tested(areas, change, options, message):
    plain = geosae.fit_fh(areas.assign(**change), **{"formula": "y ~ x"} | options)
    with pytest.raises(InputError, match=message):
        geosae.likelihood_ratio(plain, geosae.fit_sfh(areas, "y ~ x"))


def test_aic_is_compared_only_between_fits_of_the_same_data(areas):
    fits = {
        "plain": geosae.fit_fh(areas, "y ~ x"),
        "spatial": geosae.fit_sfh(areas[::-1], "y ~ x"),
        "north": geosae.fit_fh(areas.head(32), "y ~ x"),
        "pooled": geosae.fit_fh(areas.assign(y_n=5), "y ~ x", smooth="pooled"),
    }
    table = geosae.compare_fits(fits)
    assert_allclose(table["delta_aic"], [0, fits["spatial"].aic - fits["plain"].aic, 0, 0])
    assert table.loc["spatial", ["model", "areas", "rho"]].tolist() == [
        "sfh",
        58,
        fits["spatial"].rho,
    ]


def with_candidates(seed=3):
    areas, rng = model_areas(seed, side=10), np.random.default_rng(seed + 100)
    areas[["a", "b", "weak one"]] = rng.normal(size=(100, 3))
    return areas.assign(y=areas["y"] + 0.4 * areas["weak one"], g=rng.choice(list("uvw"), 100))


@quiet
@pytest.mark.parametrize("model", ["fh", "sfh"])
@slow
def test_elimination_is_caos_procedure(model):
    areas, fitter = with_candidates(), getattr(geosae, f"fit_{model}")
    terms, steps = ["x", "a", "b", "`weak one`"], []

    def fit(kept):
        return fitter(areas, "y ~ " + " + ".join(kept))

    while True:
        aic = {term: fit([t for t in terms if t != term]).aic for term in terms}
        if min(aic.values()) >= fit(terms).aic:
            break
        terms.remove(worst := min(aic, key=aic.get))
        steps.append((worst, "aic"))
    while (p := 2 * norm.sf(abs(fit(terms).params / fit(terms).bse))[1:]).max() > 0.01:
        steps.append((terms.pop(p.argmax()), "pvalue"))
        last_p = p.max()

    chosen, path = geosae.backward_elimination(areas, "y ~ x + a + b + `weak one`", model=model)
    assert {rule for _, rule in steps} == {"aic", "pvalue"}
    assert path[["dropped", "rule"]][1:].values.tolist() == [[t.strip("`"), r] for t, r in steps]
    assert path["pvalue"].iloc[-1] == pytest.approx(last_p, rel=1e-4)
    assert path["aic"].iloc[-1] == pytest.approx(fit(terms).aic)
    assert_frame_equal(chosen.estimates, fit(terms).estimates)


@quiet
def test_elimination_keeps_what_it_should():
    areas = with_candidates()
    areas.loc[5, "b"] = np.nan
    formula = "y ~ x * a + C(g) + b + I(a**2) - 1"
    fit, path = geosae.backward_elimination(areas, formula, keep=["a", "C(g)"], missing="skip")
    assert fit.formula == "y ~ x + a + C(g) - 1"
    assert fit.estimates["fh_eblup"].notna().all()
    same_rows = geosae.fit_fh(areas.drop(5), fit.formula)
    assert path["aic"].iloc[-1] == pytest.approx(same_rows.aic)
    assert geosae.backward_elimination(areas, "y ~ x + g")[1]["dropped"].tolist() == ["", "g"]
    assert (
        "I(a" in geosae.backward_elimination(areas, "y ~ x + I(a**2)", keep="I(a**2)").fit.formula
    )
    with pytest.warns(FitWarning, match="only term left"):
        geosae.backward_elimination(areas, "y ~ a - 1")
    with pytest.raises(InputError, match=r"not a term.*'C\(g\)'"):
        geosae.backward_elimination(areas, "y ~ C(g)", keep="C(h)")
    with pytest.raises(InputError, match=r"smoth= is not an option.*'smooth'"):
        geosae.backward_elimination(areas, "y ~ x", smoth="none")


@quiet
@pytest.mark.parametrize("weights", ["queen", "graph", "matrix"])
def test_groups_are_fitted_apart(areas, weights):
    areas = areas.sample(frac=1, random_state=0)
    graph = areas.sae.weights()
    given = {"graph": graph, "matrix": queen_links(8, 8)[np.ix_(areas.index, areas.index)]}
    fit = geosae.fit_sfh(areas, "y ~ x", by="half", weights=given.get(weights, weights))
    apart = pd.concat(rows.sae.sfh("y ~ x") for _, rows in areas.groupby("half"))
    assert_frame_equal(areas.sae.attach(fit), apart.loc[areas.index], rtol=1e-6)
    assert list(geosae.compare_fits(fit).index) == list(fit.fits) == ["north", "south"]
    table = areas.sae.aggregate(fit, "half", size=1)
    south = areas.query("half == 'south'").sae.aggregate(fit.fits["south"], size=1)
    assert table["sfh_rmse"][1] == pytest.approx(south["sfh_rmse"].item())


def test_a_failed_group_keeps_its_rows_and_the_others_their_fits(areas):
    areas.loc[:1, "half"] = "tiny"
    with pytest.warns(FitWarning, match=r"1 of 3 groups \(tiny\) could not be fitted.*too few"):
        fit = geosae.fit_fh(areas, "y ~ x", by="half")
    assert fit.estimates["fh_flag"][:3].tolist() == ["failed", "failed", ""]
    assert fit.estimates["fh_eblup"].isna().tolist() == [True] * 2 + [False] * 62
    assert "tiny: no fit" in fit.summary()
    with pytest.raises(InputError, match=r"Every fit failed.*Did you mean 'x'"):
        geosae.fit_fh(areas, "y ~ xx", by="half")


@pytest.mark.parametrize("labelled", [False, True])
def test_many_responses_models_and_periods_in_one_table(labelled):
    periods = {year: model_areas(year).assign(year=year) for year in (2007, 2009)}
    long = pd.concat(periods.values()).assign(z=lambda a: a["y"].mask(a["year"] == 2009) * 2)
    long["z_var"] = long["y_var"] * 4
    options = {"weights": periods[2007].sae.weights()} if labelled else {}
    with pytest.warns(FitWarning, match="2 of 8 fits failed"):
        table = geosae.fit_many(long, ["y ~ x", "z ~ x"], by="year", keep="truth", **options)
    assert len(table) == 8 * 64
    one = table.query("model == 'sfh' and response == 'y' and year == 2009")
    expected = geosae.fit_sfh(periods[2009], "y ~ x")
    assert_allclose(one[["eblup", "rmse"]], expected.estimates[["sfh_eblup", "sfh_rmse"]])
    assert_allclose(one["rho"], expected.rho)
    assert one["truth"].equals(periods[2009]["truth"])
    failed = table.query("flag == 'failed'")
    assert len(failed) == 128
    assert set(failed["error"]) == {"'z' is empty in every area."}


@quiet
@slow
def test_other_processes_give_the_same_numbers(areas):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for options in {"by": "half"}, {"mse": "bootstrap", "rounds": 20}:
            here, there = (areas.sae.sfh("y ~ x", **options, executor=e) for e in (None, pool))
            assert_frame_equal(here, there)


@pytest.mark.parametrize("fitter", [geosae.fit_fh, geosae.fit_sfh])
def test_diagnostics_are_what_leaving_each_area_out_gives(areas, fitter):
    fit, (x, y, psi) = fitter(areas, "y ~ x", name="m"), arrays(areas)
    report = geosae.diagnose(areas.sample(frac=1, random_state=0), fit)
    found, sampled = report.areas.sort_index(), ~np.isnan(y)
    g = dense.effect_covariance(W, fit.sigma2, fit.rho or 0)

    def information_and_beta(rows):
        weighted = x[rows].T @ np.linalg.inv(g[np.ix_(rows, rows)] + np.diag(psi[rows]))
        return weighted @ x[rows], np.linalg.solve(weighted @ x[rows], weighted @ y[rows])

    information, beta = information_and_beta(sampled)
    for at in np.flatnonzero(sampled)[::9]:
        without = np.where(np.arange(64) == at, np.nan, y)
        guess = dense.blup(x, without, psi, g)[at]
        error = np.sqrt(dense.error_covariance(x, without, psi, g)[at, at] + psi[at])
        shift = information_and_beta(~np.isnan(without))[1] - beta
        expected = guess, error, (y[at] - guess) / error, shift @ information @ shift / 2
        assert_allclose(
            found.loc[at, ["m_loo", "m_loo_rmse", "m_residual", "m_cook"]].astype(float),
            expected,
            rtol=1e-6,
        )
    g = g[np.ix_(sampled, sampled)]
    own = np.diag(g @ np.linalg.inv(g + np.diag(psi[sampled])))
    assert_allclose(found["m_shrinkage"][sampled], own)

    z, w = found["m_residual"].dropna(), W[np.ix_(sampled, sampled)]
    z = z - z.mean()
    estimates = fit.estimates["m_eblup"][sampled]
    assert_allclose(
        report.tests.loc[["moran_i", "bias_slope", "bias_mean"], "statistic"],
        [
            len(z) / w.sum() * (z @ w @ z) / (z @ z),
            np.polyfit(estimates, y[sampled], 1)[0],
            np.mean(estimates - y[sampled]),
        ],
        rtol=1e-6,
    )


@quiet
@slow
def test_diagnostics_find_what_is_wrong_and_little_else():
    def findings(areas, fitter=geosae.fit_fh, **options):
        return geosae.diagnose(areas, fitter(areas, "y ~ x", **options), rounds=199)

    clustered = model_areas(side=12, rho=0.85)
    assert findings(clustered).tests.loc["moran_i", "pvalue"] < 0.02
    assert findings(clustered, geosae.fit_sfh).tests.loc["moran_i", "pvalue"] > 0.05
    wild = model_areas(rho=0)
    wild.loc[9, ["x", "y"]] = 12, 60
    assert r"(row 9) sway the regression" in " ".join(findings(wild).notes)
    wild.loc[9, ["x", "y"]] = 3, 90
    assert "(row 9) have a residual beyond" in " ".join(findings(wild).notes)
    assert "not normal" in findings(wild).summary()
    raw = findings(surveyed_areas().query("y_var > 0"), smooth="none")
    assert raw.tests.loc["bias_mean", "pvalue"] < 0.05
    sound = pd.concat(findings(model_areas(seed, rho=0)).tests for seed in range(40))
    assert 0.01 < (sound["pvalue"] < 0.05).mean() < 0.09


def test_an_area_that_alone_sets_a_coefficient_has_no_residual(areas):
    areas["own"] = areas.index == 9
    report = geosae.diagnose(areas, geosae.fit_fh(areas, "y ~ x + own"))
    assert np.isnan(report.areas.loc[9, "fh_residual"])
    assert "(row 9) each decide a coefficient alone" in " ".join(report.notes)


def test_measures_of_precision():
    areas = pd.DataFrame(
        {
            "v": [100, 50, 0, np.nan],
            "v_var": [400, 100, 0, np.nan],
            "v_n": [10, 6, 3, 0],
            "fh_eblup": [80, 40, 5, 30],
            "fh_rmse": [10, 20, 4, 9],
        }
    )
    result = areas.sae.efficiency("fh", against="v")
    assert_allclose(
        result[["fh_re", "fh_rmse_pct", "fh_n_apparent", "fh_n_gain"]],
        [[4, 10, 40, 30], [0.25, 40, 1.5, -4.5], [np.nan] * 4, [np.nan] * 4],
    )
    table = areas.sae.compare(["fh"], against="v", data_cost=5100, plot_cost=400)
    assert table.loc["fh"].to_dict() == {
        "areas": 4,
        "compared": 2,
        "median_cv": 31.25,
        "median_rmse_pct": 25,
        "median_ser": 1.25,
        "mean_ser": 1.25,
        "median_re": 2.125,
        "share_better": 0.5,
        "n_gain": 25.5,
        "cost_effectiveness": 0.5,
    }
    smoothed = areas.assign(s=64, forested=2).sae.efficiency(
        "fh", against="v", var="s", n="forested"
    )
    assert smoothed["fh_n_apparent"][2] == 8
    with pytest.raises(InputError, match=r"no estimates named 'sfh'.*'v', 'fh'"):
        areas.sae.compare("sfh", against="v")


def test_the_precision_standard():
    volumes = pd.Series([28.316846592e6, 28.316846592e6 / 100], ["state", "county"])
    allowed = geosae.precision_standard(volumes, unit="m3")
    assert allowed.to_dict() == pytest.approx({"state": 5, "county": 50})
