"""The space-time model against dense formulas, and on awkward tables."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import dense
import geosae
from common import INDEXES, queen_links, quiet, slow, squares
from geosae import DataWarning, FitWarning, InputError, fit_stfh
from geosae.fits.fit import contract_of

KEYS = {"on": "id", "time": "year"}


def effects(table, w, sigma2, rho, tau2, phi):
    area, year = table["id"].to_numpy(), table["year"].to_numpy()
    in_time = tau2 / (1 - phi**2) * phi ** abs(year[:, None] - year) * (area[:, None] == area)
    return dense.effect_covariance(w, sigma2, rho)[np.ix_(area, area)] + in_time


def long_table(seed=0, side=6, years=5, truth=(2.0, 0.5, 1.0, 0.5)):
    """Simulated from the model, with rows that are absent and rows that have no estimate."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(product(range(side**2), range(2001, 2001 + years)), columns=["id", "year"])
    table = table[(table["id"] + table["year"]) % 7 != 0].reset_index(drop=True)
    w = dense.row_standardised(queen_links(side, side))
    table["x"], table["y_var"] = rng.uniform(1, 5, len(table)), rng.uniform(0.3, 1.5, len(table))
    root = np.linalg.cholesky(effects(table, w, *truth))
    table["truth"] = 50 + 3 * table["x"] + root @ rng.normal(size=len(table))
    table["y"] = rng.normal(table["truth"], np.sqrt(table["y_var"]))
    table.loc[(table.index % 9 == 4) | (table["id"] == 3), ["y", "y_var"]] = np.nan
    return table, w


def arrays(table):
    return np.column_stack([np.ones(len(table)), table["x"]]), *table[["y", "y_var"]].T.to_numpy()


def components(fit):
    return np.array([fit.sigma2, fit.rho or 0, fit.sigma2_time, fit.rho_time or 0])


@pytest.mark.parametrize(
    "options", [{}, {"method": "ml"}, {"time_effects": "independent"}, {"weights": None}]
)
@slow
def test_the_textbook_formulas(options):
    table, w = long_table()
    fit = fit_stfh(table, "y ~ x", **KEYS, **{"weights": w} | options)
    best, reml = components(fit), fit.method == "reml"

    def height(values, restricted=reml):
        return dense.loglik(*arrays(table), effects(table, w, *values), restricted)

    assert (
        np.count_nonzero(best)
        == len(contract_of(fit).components)
        == 3 + (len(options) == 0 or not reml)
    )
    for step in 1e-4 * np.vstack([np.diag(best), -np.diag(best)])[np.tile(best != 0, 2)]:
        assert height(best + step) < height(best)
    assert fit.loglik == pytest.approx(height(best, False))
    assert_allclose(
        fit.estimates["stfh_eblup"], dense.blup(*arrays(table), effects(table, w, *best))
    )
    assert fit.estimates["stfh_flag"].eq("unsampled").equals(table["y"].isna())


@slow
def test_the_mse_is_the_mean_over_the_likelihood():
    table, w = long_table(1, 4, 4)
    fit = fit_stfh(table, "y ~ x", **KEYS, weights=None, time_effects="independent")
    heights, squared = [], []
    for sigma, tau in product(np.arange(0.05, 6, 0.15), np.arange(0.05, 2.5, 0.1)):
        g = effects(table, w, sigma**2, 0, tau**2, 0)
        heights.append(dense.loglik(*arrays(table), g, True))
        miss = dense.blup(*arrays(table), g) - fit.estimates["stfh_eblup"]
        squared.append(np.diag(dense.error_covariance(*arrays(table), g)) + miss**2)
    assert_allclose(
        fit.estimates["stfh_rmse"] ** 2, softmax(heights) @ np.array(squared), rtol=0.04
    )


@quiet
@slow
def test_the_mses_are_the_real_ones():
    squared, claimed = [], []
    for seed in range(12):
        table, w = long_table(seed, 8)
        found = table.sae.stfh("y ~ x", **KEYS, weights=w)
        squared += [(found["stfh_eblup"] - found["truth"]) ** 2]
        claimed += [found["stfh_rmse"] ** 2]
    assert np.mean(claimed) / np.mean(squared) == pytest.approx(1, abs=0.08)
    drawn = table.sae.stfh("y ~ x", **KEYS, weights=w, mse="bootstrap", rounds=30)
    assert_allclose(drawn["stfh_rmse"], found["stfh_rmse"], rtol=0.1)


def test_simulated_data_have_the_models_covariance():
    table, w = long_table(0, 3, 6)
    fit = fit_stfh(table, "y ~ x", **KEYS, weights=None)
    state = contract_of(fit).linear.recipe.blup()
    noise = np.eye(2 * len(table)).reshape(2, len(table), -1)
    root = state.data.unit[:, None] * state.effects_from(noise)
    assert_allclose(root @ root.T, effects(table, w, *components(fit)), atol=1e-12)


def test_totals_by_year_share_their_errors():
    table, w = long_table()
    fit = pickle.loads(pickle.dumps(fit_stfh(table, "y ~ x", **KEYS, weights=w, size=1)))
    covariance = dense.error_covariance(*arrays(table), effects(table, w, *components(fit)))
    member = pd.get_dummies(table["year"]).to_numpy(float)
    found = table.sae.aggregate(fit, "year")["stfh_rmse"] ** 2
    assert_allclose(found, np.diag(member.T @ covariance @ member), rtol=0.08)
    with pytest.warns(DataWarning, match="put 'year' in by="):
        table.sae.aggregate(fit)
    with pytest.warns(DataWarning, match="put 'year' in by="):
        geosae.benchmark(table, fit, totals=fit.estimates["stfh_eblup"].sum())
    assert geosae.diagnose(table, fit, rounds=39).tests.index[0] == "moran_i"
    with pytest.raises(InputError, match="one from fit_sfh"):
        geosae.likelihood_ratio(geosae.fit_fh(table, "y ~ x"), fit)


@pytest.fixture(scope="module")
def expected():
    table, w = long_table()
    return table.sae.stfh("y ~ x", **KEYS, weights=w)


@pytest.mark.parametrize("source", ["own", "polygons", "graph", "index", "frame"])
@slow
def test_every_kind_of_weights(expected, source):
    table, w = long_table()
    shapes = squares(6, 6).assign(id=[f"c{at}" for at in range(36)])
    table = table.assign(id=table["id"].map("c{}".format), at=table["id"]).sample(
        frac=1, random_state=0
    )
    order = table.index
    table, weights = {
        "own": lambda: (
            shapes.set_index("id").loc[table["id"]].set_axis(order).join(table),
            "queen",
        ),
        "polygons": lambda: (table, shapes[::-1].assign(id=shapes["id"].str.upper())),
        "graph": lambda: (table, shapes.set_index("id").sae.weights()),
        "index": lambda: (table.set_index("at"), shapes.sae.weights()),
        "frame": lambda: (
            table.set_index(["id", "year"]),
            pd.DataFrame(w, shapes["id"], shapes["id"]),
        ),
    }[source]()
    found = table.sae.stfh("y ~ x", **KEYS, weights=weights)
    for column in "stfh_eblup", "stfh_rmse":
        assert_allclose(found[column], expected[column][order], rtol=1e-5)


@pytest.mark.parametrize(
    "times",
    [
        lambda year: 5 * year + 0.5,
        lambda year: pd.to_datetime(year.astype(str) + "-06-15"),
        lambda year: pd.PeriodIndex([f"2020-{month - 2000}" for month in year], freq="M"),
        lambda year: year.astype(str),
        lambda year: (year.astype(str) + "-06-15").astype("category"),
    ],
)
@slow
def test_units_of_time_and_of_the_response_have_no_say(expected, times):
    table, w = long_table()
    table = table.assign(year=times(table["year"]), y=table["y"] * 1e9, y_var=table["y_var"] * 1e18)
    found = table.set_axis(INDEXES["repeated"](len(table))).sae.stfh("y ~ x", **KEYS, weights=w)
    for column in "stfh_eblup", "stfh_rmse":
        assert_allclose(found[column] / 1e9, expected[column], rtol=1e-5)


def test_a_year_that_no_area_has_is_a_gap_and_a_future_one_is_forecast():
    table, w = long_table(years=7)
    table.loc[table["year"].isin([2003, 2007]), ["y", "y_var"]] = np.nan
    whole = table.sae.stfh("y ~ x", **KEYS, weights=w)
    part = table[table["year"] != 2003].sae.stfh("y ~ x", **KEYS, weights=w)
    assert_allclose(part["stfh_eblup"], whole["stfh_eblup"][part.index], rtol=1e-6)
    assert whole.groupby("year")["stfh_rmse"].mean().idxmax() == 2007


@pytest.mark.parametrize(("gap", "added"), [(2, 1), (10, 1), (10, 43), (5, 0.25)])
@slow
def test_a_time_between_the_surveys_is_filled_and_leaves_the_fit_alone(expected, gap, added):
    table, w = long_table()
    table["year"] = gap * (table["year"] - 2001)
    extra = table.drop_duplicates("id").assign(year=added, y=np.nan, y_var=np.nan)
    both = pd.concat([table, extra], ignore_index=True)
    fit = fit_stfh(both, "y ~ x", **KEYS, weights=w)
    assert fit.rho_time > 0
    assert f"in steps of {gap};" in fit.summary()
    assert_allclose(fit.estimates["stfh_eblup"][: len(table)], expected["stfh_eblup"], rtol=1e-6)
    g = effects(both.assign(year=both["year"] / gap), w, *components(fit))
    assert_allclose(fit.estimates["stfh_eblup"], dense.blup(*arrays(both), g))


@pytest.mark.parametrize("stray", [False, True])
@slow
def test_areas_measured_in_alternate_years_have_steps_of_two(stray):
    table, w = long_table()
    table["year"] = 2 * table["year"] + table["id"] % 2
    table.loc[0, "year"] += stray
    fit = fit_stfh(table, "y ~ x", **KEYS, weights=w)
    assert "in steps of 2;" in fit.summary()
    assert fit.rho_time > 0


@slow
def test_the_grain_of_uneven_times_has_no_say(expected):
    table, w = long_table()
    months = table["year"].map({2001: 0, 2002: 121, 2003: 240, 2004: 360, 2005: 481})
    found = table.assign(year=months).sae.stfh("y ~ x", **KEYS, weights=w)
    assert_allclose(found["stfh_eblup"], expected["stfh_eblup"], rtol=1e-3)
    assert_allclose(found["stfh_rmse"], expected["stfh_rmse"], rtol=0.03)


def test_uneven_times_hold_phi_above_zero_and_even_ones_do_not():
    table, w = long_table(truth=(2.0, 0.5, 1.0, -0.7))
    table["year"] += 150 * (table["year"] > 2003)
    assert fit_stfh(table, "y ~ x", **KEYS, weights=w).rho_time < -0.4
    table["year"] += 0.1 * (table["year"] == 2002)
    fit = fit_stfh(table, "y ~ x", **KEYS, weights=w)
    assert 0 < fit.rho_time < 0.01
    assert "rho_time is kept positive" in " ".join(fit.notes)


@quiet
@slow
def test_estimates_that_pool_years_are_noticed():
    table = long_table(years=12, truth=(2.0, 0.5, 0.01, 0.5))[0]
    table = table.dropna().assign(y=lambda t: t["y"] - 3 * t["x"])
    means = table.groupby("id")[["y", "y_var"]].rolling(5).mean().droplevel(0)
    pooled = table.assign(y=means["y"], y_var=means["y_var"] / 5)
    for rows, overlap in (table, False), (pooled, True):
        notes = fit_stfh(rows, "y ~ 1", **KEYS, weights=None).notes
        assert ("pool years" in " ".join(notes)) == overlap


@pytest.mark.parametrize("boundary", ["keep", "adjust"])
@slow
def test_a_variance_at_zero(boundary):
    table, w = long_table(truth=(2.0, 0.5, 1e-9, 0.0))
    table["y_var"] *= 1.5
    with pytest.warns(FitWarning, match="sigma2_time is estimated at zero"):
        fit = fit_stfh(
            table, "y ~ x", **KEYS, weights=w, boundary=boundary, time_effects="independent"
        )
    assert (fit.sigma2_time == 0) == (boundary == "keep")
    by_dense = dense.blup(*arrays(table), effects(table, w, *components(fit)))
    assert_allclose(fit.estimates["stfh_eblup"], by_dense, rtol=1e-6)
    assert fit.estimates["stfh_rmse"].between(0.2, 3).all()


def test_islands_and_smoothed_variances():
    table, w = long_table()
    w[0], w[:, 0] = 0, 0
    with pytest.warns(FitWarning, match=r"1 of 36 areas \(0\) are islands"):
        fit = fit_stfh(table.assign(y_n=5), "y ~ x", **KEYS, weights=w, smooth="pooled")
    assert set(fit.estimates["stfh_flag"][table["id"] == 0]) <= {"island", "unsampled"}
    assert_allclose(fit.sampling_var.dropna(), table["y_var"].mean())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t[:1]]), {}, "'id' and 'year' are repeated in 2 of"),
        (lambda t: t.assign(year=t["year"].where(t.index > 0)), {}, "'year' is empty in 1 of"),
        (lambda t: t[t["year"] == 2001], {}, "use geosae.sfh"),
        (lambda t: t[t["year"] < 2003], {}, "Two times"),
        (lambda t: t[t["id"] < 2], {}, "too few estimates"),
        (lambda t: t.assign(year=t["year"] + t["x"] / 10), {}, "whole steps"),
        (lambda t: t, {"weights": "queen"}, "no polygons"),
        (
            lambda t: t,
            {"weights": squares(5, 5).assign(id=range(25))},
            "no polygon with that 'id' in 11",
        ),
        (
            lambda t: t,
            {"weights": squares(6, 6).set_axis(range(1, 37)).sae.weights()},
            "weights lack 0",
        ),
        (lambda t: t, {"time": "yaer"}, "Did you mean 'year'"),
        (lambda t: t, {"mse": "analytic"}, "integrated, bootstrap"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(InputError, match=message):
        fit_stfh(change(long_table()[0]), "y ~ x", **KEYS | {"weights": None} | options)
