"""Hierarchical Bayes FH against brute-force integration, and on data drawn from its priors."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import dense
import geosae
from common import INDEXES, arrays, model_areas, queen_links, quiet, slow, surveyed_areas
from geosae import FitWarning, InputError, fit_hb
from geosae.models.bayes.convergence import effective_size, r_hat
from geosae.models.bayes.mixture import Mixture

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")


def leroux(links, sigma2, rho):
    degree = np.maximum(links.sum(axis=1), 1)
    return sigma2 * inv(rho * (np.diag(degree) - links) + (1 - rho) * np.eye(len(links)))


def with_island(side):
    links = queen_links(side, side)
    links[0], links[:, 0] = 0, 0
    return links


@pytest.mark.parametrize("effects", ["independent", "car"])
@slow
def test_brute_force(effects):
    areas, links = model_areas(side=4, unsampled=2), with_island(4)
    options = {"effects": "car", "weights": links} if effects == "car" else {}
    with pytest.warns(FitWarning, match="islands") if options else warnings.catch_warnings():
        fit = fit_hb(areas, "y ~ x", prior_scale=1.5, threshold=60, size=1, **options)
    rhos = 0.999 * np.arange(0.01, 1, 0.02) if options else [0.0]
    nodes = np.array([(sigma, rho) for sigma in np.arange(0.05, 16, 0.1) for rho in rhos])
    priors = [leroux(links, sigma**2, rho) for sigma, rho in nodes]
    heights = [dense.loglik(*arrays(areas), g, True) for g in priors]
    weights = softmax(heights + stats.t.logpdf(nodes[:, 0], 3, scale=1.5))
    means = np.array([dense.blup(*arrays(areas), g) for g in priors])
    covariances = np.array([dense.error_covariance(*arrays(areas), g) for g in priors])
    normals = stats.norm(means, np.sqrt(np.einsum("kii->ki", covariances)))
    mean = weights @ means
    covariance = np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean)

    found = fit.estimates
    assert_allclose(found["hb_eblup"], mean, atol=2e-3)
    assert_allclose(found["hb_rmse"], np.sqrt(np.diag(covariance)), rtol=2e-3)
    assert_allclose(weights @ normals.cdf(found["hb_lo"]), 0.025, atol=2e-4)
    assert_allclose(weights @ normals.cdf(found["hb_hi"]), 0.975, atol=2e-4)
    assert_allclose(found["hb_prob"], weights @ normals.sf(60), atol=1e-3)
    assert_allclose(fit.probability(58), weights @ normals.sf(58), atol=1e-3)
    assert fit.sigma2 == pytest.approx(weights @ nodes[:, 0] ** 2, rel=0.01)
    assert (fit.rho or 0) == pytest.approx(weights @ nodes[:, 1], abs=0.005)
    assert weights[nodes[:, 0] ** 2 < fit.posterior["hi"]["sigma2"]].sum() == pytest.approx(
        0.975, abs=0.006
    )
    assert areas.sae.aggregate(fit)["hb_rmse"][0] == pytest.approx(
        covariance.sum() ** 0.5, rel=0.03
    )
    assert (found["hb_flag"][0] == "island") == bool(options)


@slow
def test_uncertain_variances_against_brute_force():
    """With ψ integrated out, a direct estimate is Student about its area's true value."""
    rng = np.random.default_rng(0)
    areas = pd.DataFrame(
        {"y": [*rng.normal(20, 2, 6), 29.0], "y_var": [0.2, 4, 1, 0, 3, np.nan, 2]}
    )
    areas["y_n"] = [3, 4, 9, 2, 5, 1, 3]
    fit = fit_hb(
        areas,
        "y ~ 1",
        uncertain_var=True,
        prior_plots=4,
        prior_scale=2,
        smooth="pooled",
        draws=12_000,
    )
    freedom, own = areas["y_n"].to_numpy() - 1, areas["y_var"].fillna(0).to_numpy()
    pooled = freedom * areas["y_n"] @ own / freedom.sum() / areas["y_n"].to_numpy()
    spread = np.sqrt((4 * pooled + freedom * own) / (4 + freedom))
    theta = np.arange(-10, 50, 0.05)
    likelihood = stats.t.pdf(areas["y"].to_numpy(), 4 + freedom, theta[:, None], spread)
    mu, sigma = np.meshgrid(np.arange(8, 34, 0.4), np.arange(0.1, 14, 0.2))
    prior = stats.norm.pdf(theta, mu.reshape(-1, 1), sigma.reshape(-1, 1))
    moments = [prior @ (likelihood * theta[:, None] ** k) for k in range(3)]
    weights = moments[0].prod(axis=1) * stats.t.pdf(sigma.ravel(), 3, scale=2)
    mean, square = (weights @ (moment / moments[0]) / weights.sum() for moment in moments[1:])
    assert_allclose(fit.estimates["hb_eblup"], mean, atol=0.1)
    assert_allclose(fit.estimates["hb_rmse"], np.sqrt(square - mean**2), rtol=0.05)
    assert fit.posterior["r_hat"].max() < 1.01


@quiet
@pytest.mark.parametrize(("effects", "rounds"), [("independent", 200), ("car", 60)])
@slow
def test_intervals_cover_on_data_from_the_priors(effects, rounds):
    rng, links, inside, above = np.random.default_rng(1), with_island(5), [], []
    options = {"effects": "car", "weights": links} if effects == "car" else {}
    for _ in range(rounds):
        g = leroux(links, rng.standard_t(3) ** 2, rng.uniform(0, 0.999) if options else 0)
        areas = pd.DataFrame({"x": rng.normal(size=25), "y_var": rng.uniform(0.3, 3, 25)})
        truth = 2 * areas["x"] + np.linalg.cholesky(g) @ rng.normal(size=25)
        areas["y"] = rng.normal(truth, areas["y_var"] ** 0.5) + np.where(
            areas.index % 6 == 5, np.nan, 0
        )
        found = areas.assign(truth=truth).sae.hb(
            "y ~ x", prior_scale=1, threshold="truth", **options
        )
        inside.append(truth.between(found["hb_lo"], found["hb_hi"]).mean())
        above.append(found["hb_prob"].between(0.25, 0.75).mean())
    for shares, stated in (inside, 0.95), (above, 0.5):
        assert abs(np.mean(shares) - stated) < 3 * stats.sem(shares) < stated / 6


@pytest.mark.parametrize("index", ["text", "multi"])
@pytest.mark.parametrize("effects", ["independent", "car"])
@slow
def test_order_labels_and_units_have_no_say(index, effects):
    areas = model_areas()
    expected = areas.sae.hb("y ~ x", effects=effects)
    order = np.random.default_rng(0).permutation(64)
    other = areas.assign(y=areas["y"] * 1e-6, y_var=areas["y_var"] * 1e-12, x=areas["x"] * 1e8)
    found = other.set_axis(INDEXES[index](64)).iloc[order].sae.hb("y ~ x", effects=effects)
    for column in "hb_eblup", "hb_rmse", "hb_lo":
        assert_allclose(found[column] * 1e6, expected[column].iloc[order], rtol=1e-4)


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"effects": "car"}, {"effects": "car", "uncertain_var": True}]
)
@slow
def test_draws_go_to_arviz(options):
    areas = surveyed_areas().set_axis(INDEXES["multi"](36)).rename(columns={"x": "rho"})
    areas.iloc[7, areas.columns.get_loc("rho")] = np.nan
    fit = fit_hb(areas, "y ~ rho", missing="skip", draws=2000, **options)
    draws = pickle.loads(pickle.dumps(fit)).to_arviz().posterior
    assert draws["hb"].shape == (4, 500, 36)
    values, found = draws["hb"].to_numpy().reshape(-1, 36), fit.estimates
    assert np.isnan(values[:, 7]).all()
    assert np.nanmax(abs(values.mean(axis=0) - found["hb_eblup"]) / found["hb_rmse"]) < 0.15
    assert_allclose(values.std(axis=0), found["hb_rmse"], rtol=0.1)
    assert float(draws["beta_rho"].std()) == pytest.approx(fit.bse["rho"], rel=0.1)
    assert float(draws["sigma2"].mean()) == pytest.approx(fit.sigma2, rel=0.15)


def test_sampling_is_seeded_and_warns_when_it_is_poor():
    areas, options = model_areas().assign(y_n=6), {"uncertain_var": True, "draws": 100}
    with pytest.warns(FitWarning, match="mixed poorly.*more draws="):
        fits = [fit_hb(areas, "y ~ x", seed=seed, **options) for seed in (1, 1, 2)]
    assert fits[0].estimates.equals(fits[1].estimates)
    assert not fits[0].estimates.equals(fits[2].estimates)
    assert "4 chains of 25 draws with seed 1; R-hat at most" in fits[0].summary()


@pytest.mark.parametrize(("memory", "shift"), [(0.0, 0.0), (0.8, 0.0), (0.5, 1.0), (-0.4, 0.0)])
def test_r_hat_and_the_effective_size_are_arvizs(memory, shift):
    import arviz
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(3, (4, 1001)))
    draws[0] += shift
    assert r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)
    assert effective_size(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.05)


def test_quantiles_of_a_mixture_with_two_humps():
    mixture = Mixture(
        np.array([0.97, 0.03]), np.array([[0.0, 5], [1e3, 5]]), np.array([[1.0, 0], [4, 0]])
    )
    assert_allclose(mixture.quantile(0.975), [stats.norm.ppf(1 / 6, 1e3, 2), 5])
    assert_allclose(mixture.exceeds(5), [0.03, 0], atol=1e-6)


def test_exact_areas_bounds_and_benchmarks():
    areas = model_areas(unsampled=0)
    areas.loc[0, "y_var"] = 0
    fit = fit_hb(areas, "y ~ x", zero_var="exact", threshold=54, lower=55, size=1)
    found = areas.sae.attach(fit)
    assert found.loc[0, ["hb_eblup", "hb_rmse", "hb_lo"]].tolist() == [
        areas["y"][0],
        0,
        areas["y"][0],
    ]
    assert found["hb_lo"].min() == 55
    assert found["hb_prob"].eq(1).all()
    moved = geosae.benchmark(areas, fit)
    assert "hb_prob" not in found.sae.attach(moved)
    with pytest.raises(InputError, match="no longer the posterior's"):
        moved.probability(60)


def test_a_fit_can_be_diagnosed():
    areas = model_areas()
    tests = geosae.diagnose(areas, fit_hb(areas, "y ~ x", effects="car"), rounds=39).tests
    assert len(tests) == 4
    assert tests["pvalue"].min() > 0.05


@pytest.mark.parametrize("scale", [1e-2, 1e-6, 1e-9])
def test_a_narrow_prior_has_a_peak_of_its_own(scale):
    y = 2.4 * np.random.default_rng(1).normal(size=30)
    fit = fit_hb(pd.DataFrame({"y": y, "y_var": 1.0}), "y ~ 1", prior_scale=scale)
    sigma, off = np.exp(np.arange(-35, 4, 0.01)), y - y.mean()
    v, prior = 1 + sigma**2, np.log(sigma) + stats.t.logpdf(sigma / scale, 3)
    shrinkage = softmax(prior - 29 / 2 * np.log(v) - off @ off / v / 2) @ (1 - 1 / v)
    assert_allclose(fit.estimates["hb_eblup"], y.mean() + shrinkage * off, atol=1e-3)


def test_no_sign_of_area_effects_needs_no_rescue():
    areas = model_areas(sigma2=1e-9)
    found = areas.assign(y_var=2 * areas["y_var"]).sae.hb("y ~ x")
    assert found["truth"].between(found["hb_lo"], found["hb_hi"]).all()
    assert found["hb_ser"].max() < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "rook"}, 'effects="car"'),
        ({"effects": "sar"}, "independent, car"),
        ({"uncertain_var": True}, "plot counts"),
        ({"effects": "car", "weights": 1 - np.eye(64)}, "link most areas"),
        ({"prior_scale": 0}, "positive number"),
        ({"threshold": "limt"}, "no column"),
        ({"threshold": np.nan}, "must be a number"),
        ({"uncertain_var": True, "n": "x", "draws": 10**7}, "fewer draws="),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        fit_hb(model_areas(), "y ~ x", **options)
