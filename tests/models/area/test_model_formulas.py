"""The models against the textbook formulas, and their MSEs against simulated errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dense
import geosae
from common import arrays, model_areas, queen_links, quiet, slow


def random_problem(seed, size=70):
    """Scattered areas with islands, several components and unsampled areas."""
    rng = np.random.default_rng(seed)
    places = rng.random((size, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    links = ((distance > 0) & (distance < 1.3 / size**0.5)) * 1.0
    links[:3] = links[:, :3] = 0
    if seed % 2:  # directed, with unequal weights
        links *= rng.random((size, size)) * (rng.random((size, size)) < 0.8)
    w, rho = dense.row_standardised(links), rng.uniform(-0.5, 0.85)
    areas = pd.DataFrame({"x": rng.normal(size=size), "y_var": np.exp(rng.normal(size=size))})
    effects = np.linalg.solve(np.eye(size) - rho * w, rng.normal(0, 2, size))
    areas["y"] = rng.normal(2 * areas["x"] + effects, np.sqrt(areas["y_var"]))
    areas.loc[[0, *rng.choice(size, size // 7)], "y"] = np.nan
    return areas, links


@pytest.mark.parametrize("method", ["reml", "ml", "moment"])
@pytest.mark.parametrize("seed", range(3))
def test_fay_herriot_is_the_textbook_estimator(seed, method):
    areas, _ = random_problem(seed)
    x, y, psi = arrays(areas)
    fit = geosae.fit_fh(areas, "y ~ x", method=method)
    eblup, mse = dense.fay_herriot(x, y, psi, fit.sigma2, method)
    assert_allclose(fit.estimates["fh_eblup"], eblup, rtol=1e-9)
    assert_allclose(fit.estimates["fh_rmse"] ** 2, mse, rtol=1e-9)

    def loglik(sigma2, restricted):
        return dense.loglik(x, y, psi, sigma2 * np.eye(len(y)), restricted)

    assert fit.loglik == pytest.approx(loglik(fit.sigma2, False))
    if method == "moment":
        weighted = (y - x @ fit.params) ** 2 / (psi + fit.sigma2)
        assert np.nansum(weighted) == pytest.approx(areas["y"].count() - 2)
    else:
        heights = [loglik(fit.sigma2 * k, method == "reml") for k in (0.9999, 1, 1.0001)]
        assert np.argmax(heights) == 1


@quiet
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(("seed", "size"), [*((seed, 70) for seed in range(8)), (9, 1_050)])
@slow
def test_sparse_spatial_model_is_the_dense_one(seed, size, method):
    areas, links = random_problem(seed, size)
    (x, y, psi), w = arrays(areas), dense.row_standardised(links)
    fit = geosae.fit_sfh(areas, "y ~ x", weights=links, method=method)
    eblup, mse = dense.spatial(x, y, psi, w, fit.sigma2, fit.rho, method)
    assert_allclose(fit.estimates["sfh_eblup"], eblup, atol=1e-9)
    assert_allclose(fit.estimates["sfh_rmse"] ** 2, mse, rtol=1e-7)

    def loglik(sigma2, rho, restricted=method == "reml"):
        return dense.loglik(x, y, psi, dense.effect_covariance(w, sigma2, rho), restricted)

    assert fit.loglik == pytest.approx(loglik(fit.sigma2, fit.rho, False))
    if size < 100:
        best = minimize(lambda p: -loglik(*p), [1, 0.5], bounds=[(1e-6, 99), (-0.99, 0.99)])
        assert loglik(fit.sigma2, fit.rho) > -best.fun - 1e-9
        assert_allclose([fit.sigma2, fit.rho], best.x, atol=2e-3)


@quiet
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("model", ["fh", "sfh"])
@slow
def test_mean_mse_is_within_a_tenth_of_the_simulated_error(model, method):
    """With 200 rounds, the Monte Carlo error of a ratio is about 1% and 2%."""
    options = {"weights": queen_links(11, 11)} if model == "sfh" else {}
    rounds = []
    for seed in range(200):
        areas = model_areas(seed, side=11, rho=0.6 * bool(options), unsampled=21)
        rounds.append(getattr(geosae, model)(areas, "y ~ x", method=method, name="m", **options))
    rounds = pd.concat(rounds)
    sampled = rounds["y"].notna()
    claimed = (rounds["m_rmse"] ** 2).groupby(sampled).mean()
    real = ((rounds["m_eblup"] - rounds["truth"]) ** 2).groupby(sampled).mean()
    assert_allclose(claimed / real, [1, 1], atol=0.1)
    assert 0.93 < rounds["truth"].between(rounds["m_lo"], rounds["m_hi"]).mean() < 0.97


@pytest.mark.parametrize(("precise", "higher"), [(12, "first"), (3, "second")])
@quiet
def test_the_higher_of_two_peaks_is_found(precise, higher):
    y = np.r_[np.resize([0.1, -0.1], precise), np.resize([30.0, -30.0], 4)]
    psi = np.r_[np.full(precise, 1e-3), np.full(4, 50.0)]
    grid = np.geomspace(1e-4, 1e4, 800)
    x = np.ones((len(y), 1))
    heights = np.array([dense.loglik(x, y, psi, s * np.eye(len(y)), True) for s in grid])
    peaks = grid[1:-1][(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]
    assert len(peaks) == 2
    fit = geosae.fit_fh(pd.DataFrame({"y": y, "y_var": psi}), "y ~ 1")
    assert fit.sigma2 == pytest.approx(grid[heights.argmax()], rel=0.03)
    assert fit.sigma2 == pytest.approx(peaks[int(higher == "second")], rel=0.03)


@pytest.mark.parametrize("fitter", [geosae.fit_fh, geosae.fit_sfh])
def test_no_area_effects_can_be_kept_as_the_regression(fitter):
    areas = model_areas()
    areas["y"] = 5 + 2 * areas["x"] + 0.01 * np.sin(areas.index) + 0 * areas["y"]
    with pytest.warns(geosae.FitWarning, match="estimated at zero"):
        fit = fitter(areas, "y ~ x", name="m", boundary="keep")
    eblup, mse = dense.fay_herriot(*arrays(areas), 0.0, "reml")
    assert fit.sigma2 == 0
    assert_allclose(fit.estimates["m_eblup"], eblup)
    assert_allclose(fit.estimates["m_rmse"] ** 2, mse)
    assert "estimated at zero" in fit.summary()


def test_rho_kept_at_its_bound_is_taken_as_known():
    areas = model_areas()
    areas["y"] += 5.0 * (areas.index // 8)  # a steep trend from north to south
    with pytest.warns(geosae.FitWarning, match="rho is at its bound of 0.999"):
        fit = geosae.fit_sfh(areas, "y ~ x", boundary="keep")
    w = dense.row_standardised(queen_links(8, 8))
    eblup, mse = dense.spatial(*arrays(areas), w, fit.sigma2, 0.999, "reml", rho_known=True)
    assert_allclose(fit.estimates["sfh_eblup"], eblup, rtol=1e-7)
    assert_allclose(fit.estimates["sfh_rmse"] ** 2, mse, rtol=1e-4)


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr("geosae.models.area.sar_search.MOST_STEPS", 1)
    with pytest.warns(geosae.FitWarning, match="did not converge"):
        fit = geosae.fit_sfh(model_areas(), "y ~ x")
    assert (fit.estimates["sfh_rmse"] > 0).all()


def test_without_links_the_spatial_model_is_the_plain_one():
    areas = model_areas()
    with pytest.warns(geosae.FitWarning, match="Every area is an island"):
        result = areas.sae.fh("y ~ x").sae.sfh("y ~ x", weights=np.zeros((64, 64)))
    assert_allclose(result[["sfh_eblup", "sfh_rmse"]], result[["fh_eblup", "fh_rmse"]])


@pytest.mark.parametrize("model", ["fh", "sfh"])
def test_exact_estimates_match_the_formulas_with_zero_variance(model):
    areas = model_areas(unsampled=0)
    areas.loc[[3, 20], "y_var"] = 0.0
    fit = getattr(geosae, f"fit_{model}")(areas, "y ~ x", zero_var="exact", name="m")
    if model == "fh":
        eblup, mse = dense.fay_herriot(*arrays(areas), fit.sigma2, "reml")
    else:
        w = dense.row_standardised(queen_links(8, 8))
        eblup, mse = dense.spatial(*arrays(areas), w, fit.sigma2, fit.rho, "reml")
    assert_allclose(fit.estimates["m_eblup"], eblup, rtol=1e-8)
    assert_allclose(fit.estimates["m_rmse"] ** 2, mse, rtol=1e-6, atol=1e-12)
    assert fit.estimates.query("m_flag == 'exact'").index.tolist() == [3, 20]
    assert "taken as exact" in fit.summary()
