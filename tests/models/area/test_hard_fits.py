"""Likelihoods that peak on a boundary or twice, and the MSEs that do not rest on an expansion."""

import gzip
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, minimize_scalar

import dense
import geosae
from common import ROOT, arrays, model_areas, queen_links, quiet, slow
from geosae import FitWarning


def without_effects(side=8):
    areas = model_areas(side=side, unsampled=2)
    return areas.assign(y=5 + 2 * areas["x"] + 0.9 * np.sin(areas.index) + 0 * areas["y"])


def with_trend(side=8):
    areas = model_areas(side=side, unsampled=2)
    return areas.assign(y=areas["y"] + 5.0 * (areas.index // side))


def averaged_mse(areas, estimate, points):
    """Over covariances that are evenly spread in σ and ρ, with any further weights."""
    (x, y, psi), heights, errors = arrays(areas), [], []
    for g, weight in points:
        heights.append(dense.loglik(x, y, psi, g, True) + np.log(weight))
        shift = dense.blup(x, y, psi, g) - estimate
        errors.append(np.diag(dense.error_covariance(x, y, psi, g)) + shift**2)
    return np.average(errors, axis=0, weights=np.exp(heights - np.max(heights)))


@pytest.mark.parametrize("fitter", [geosae.fit_fh, geosae.fit_sfh])
def test_a_zero_variance_gives_way_to_adjusted_reml(fitter):
    areas = without_effects()
    x, y, psi = arrays(areas)
    with pytest.warns(FitWarning, match="estimated at zero.*Adjusted REML was used"):
        fit = fitter(areas, "y ~ x", name="m")
    best = minimize_scalar(
        lambda s: -np.log(s) - dense.loglik(x, y, psi, s * np.eye(64), True),
        bounds=(1e-6, 9),
        options={"xatol": 1e-9},
    )
    assert fit.sigma2 == pytest.approx(best.x, rel=1e-5)
    assert fit.loglik == pytest.approx(dense.loglik(x, y, psi, np.zeros((64, 64)), False))
    eblup = dense.blup(x, y, psi, fit.sigma2 * np.eye(64))
    assert_allclose(fit.estimates["m_eblup"], eblup)
    averaged = averaged_mse(
        areas, eblup, [(s**2 * np.eye(64), 1) for s in np.arange(0.005, 2, 0.01)]
    )
    textbook = dense.fay_herriot(x, y, psi, 0.0, "reml")[1]
    assert (averaged > textbook).any()
    assert_allclose(fit.estimates["m_rmse"] ** 2, np.maximum(averaged, textbook), rtol=0.01)


def test_rho_at_its_bound_gives_way_to_adjusted_reml():
    areas, w = with_trend(6), dense.row_standardised(queen_links(6, 6))
    x, y, psi = arrays(areas)
    with pytest.warns(FitWarning, match="bound of 0.999.*Adjusted REML was used instead"):
        fit = geosae.fit_sfh(areas, "y ~ x")

    def depth(point):
        g = dense.effect_covariance(w, *point)
        return -dense.loglik(x, y, psi, g, True) - np.log(point[0] * (1 - point[1] ** 2))

    best = minimize(depth, [5, 0.9], method="Nelder-Mead", bounds=[(0.1, 99), (0, 0.999)], tol=1e-8)
    assert_allclose([fit.sigma2, fit.rho], best.x, rtol=1e-4)
    eblup = dense.blup(x, y, psi, dense.effect_covariance(w, fit.sigma2, fit.rho))
    assert_allclose(fit.estimates["sfh_eblup"], eblup)
    points = [
        (dense.effect_covariance(w, sigma**2, rho), 1 - rho**2)
        for sigma in np.arange(0.5, 6, 0.2)
        for rho in np.tanh(np.arange(0, 3.8, 0.15))
    ]
    assert_allclose(fit.estimates["sfh_rmse"] ** 2, averaged_mse(areas, eblup, points), rtol=0.01)


@quiet
def test_adjusted_reml_on_request_takes_out_its_own_bias():
    areas = model_areas()
    x, y, psi = arrays(areas)
    fit = geosae.fit_fh(areas, "y ~ x", method="adjusted_reml")
    eblup, mse = dense.fay_herriot(x, y, psi, fit.sigma2, "reml")
    bias = 2 / fit.sigma2 / np.nansum((fit.sigma2 + psi) ** -2.0)
    mse -= bias * np.nan_to_num(psi / (psi + fit.sigma2), nan=1) ** 2
    assert_allclose(fit.estimates[["fh_eblup", "fh_rmse"]].T, [eblup, mse**0.5])

    plain, adjusted = (geosae.fit_sfh(areas, "y ~ x", method=m) for m in ("reml", "adjusted_reml"))
    w = dense.row_standardised(queen_links(8, 8))
    best = minimize(
        lambda p: -dense.loglik(x, y, psi, dense.effect_covariance(w, *p), True) - np.log(p[0]),
        [1, 0.5],
        bounds=[(1e-6, 99), (-0.99, 0.99)],
    )
    assert_allclose([adjusted.sigma2, adjusted.rho], best.x, atol=2e-3)
    assert adjusted.sigma2 > 1.05 * plain.sigma2
    assert_allclose(adjusted.estimates["sfh_rmse"], plain.estimates["sfh_rmse"], rtol=0.025)


def test_a_second_peak_is_reported_and_can_be_allowed_for():
    y = np.r_[np.resize([0.1, -0.1], 7), np.resize([30.0, -30.0], 4)]
    areas = pd.DataFrame({"y": y, "y_var": np.r_[np.full(7, 1e-3), np.full(4, 58.0)]})
    areas["x"] = np.cos(np.arange(11))
    with pytest.warns(FitWarning, match="second peak.*The higher one was used"):
        fit = geosae.fit_fh(areas, "y ~ x")
    both = geosae.fit_fh(areas, "y ~ x", mse="integrated")
    sigmas = np.geomspace(1e-3, 300, 600)
    expected = averaged_mse(
        areas, fit.estimates["fh_eblup"], [(s**2 * np.eye(11), s) for s in sigmas]
    )
    assert_allclose(both.estimates["fh_rmse"] ** 2, expected, rtol=0.02)


@quiet
@pytest.mark.parametrize("method", ["reml", "adjusted_reml", "ml"])
@pytest.mark.parametrize("count", [4, 5, 6, 9])
@pytest.mark.parametrize("model", [geosae.fh, geosae.sfh])
@slow
def test_a_handful_of_areas_get_finite_errors(model, count, method):
    for seed in range(5):
        areas = model_areas(seed, side=4, sigma2=0.3, unsampled=0)
        areas.loc[count:, "y"] = np.nan
        result = model(areas, "y ~ x", method=method, name="m")
        assert np.isfinite(result[["m_eblup", "m_rmse"]]).all(axis=None)
        assert result["m_ser"][:count].between(0.2, 3).all()


@quiet
@pytest.mark.parametrize("fitter", [geosae.fit_fh, geosae.fit_sfh])
@slow
def test_the_bootstrap_is_seeded_whatever_the_workers_and_row_order(fitter):
    areas = model_areas(side=6)

    def rmse(frame=areas, **options):
        fit = fitter(frame, "y ~ x", name="m", **{"mse": "bootstrap", "rounds": 20} | options)
        return fit.estimates["m_rmse"].sort_index()

    first = rmse()
    with ThreadPoolExecutor(1) as pool:
        assert_array_equal(rmse(executor=pool), first)
    assert_allclose(rmse(areas.sample(frac=1, random_state=0)), first, rtol=1e-4)
    assert not np.allclose(rmse(seed=1), first, rtol=1e-3)


@slow
def test_the_bootstrap_is_near_the_second_order_mse():
    areas = model_areas(side=10)
    analytic = geosae.fit_fh(areas, "y ~ x").estimates
    fit = geosae.fit_fh(areas, "y ~ x", mse="bootstrap", rounds=1000)
    assert_allclose(fit.estimates["fh_eblup"], analytic["fh_eblup"])
    assert_allclose(fit.estimates["fh_rmse"], analytic["fh_rmse"], rtol=0.012)
    assert "bootstrap, 1,000 rounds" in fit.summary()


@quiet
def test_a_fit_survives_pickling_as_does_one_of_version_0_1():
    areas = model_areas()
    fit = pickle.loads(pickle.dumps(geosae.fit_sfh(areas, "y ~ x")))
    assert areas.sae.aggregate(fit, size=1)["sfh_rmse"].item() > 0
    stored = ROOT / "tests" / "releases" / "0.1.0" / "fit.pickle.gz"
    areas, old = pickle.loads(pickle.dumps(pickle.loads(gzip.decompress(stored.read_bytes()))))
    assert "Spatial Fay-Herriot" in old.summary()
    assert areas.sae.attach(old)["sfh_eblup"].notna().all()
    with pytest.raises(geosae.InputError, match="Fit it again"):
        areas.sae.aggregate(old, size=1)
