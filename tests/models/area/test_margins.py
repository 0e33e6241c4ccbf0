"""Published estimates, which come with standard errors or margins of error and without plots."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geosae
from common import model_areas, quiet, surveyed_areas
from geosae import DataWarning, InputError

FORMS = {
    "se": {"se": "s"},
    "moe": {"moe": "m"},
    "moe at 95%": {"moe": "m95", "moe_level": 0.95},
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@pytest.fixture
def areas():
    areas = model_areas(side=6, unsampled=3).rename(columns={"y_var": "v"})
    s, households = np.sqrt(areas["v"]), 20 + np.arange(36) % 7
    return areas.assign(s=s, m=1.644853627 * s, m95=1.959963985 * s, households=households)


@quiet
@every_form
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("fh", {"mse": "bootstrap", "rounds": 20}),
        ("fh", {"n": "households", "transform": "log"}),
        ("fh", {"by": "half"}),
        ("sfh", {}),
        ("hb", {"n": "households"}),
        ("stfh", {"on": "id", "time": "half", "weights": None, "time_effects": "independent"}),
    ],
)
def test_every_form_gives_the_fit_of_the_variances(areas, form, model, options):
    areas = areas.assign(half=areas.index // 18, id=areas.index % 18)
    fit = getattr(geosae, f"fit_{model}")
    found, expected = (fit(areas, "y ~ x", **own, **options) for own in (form, {"var": "v"}))
    assert_frame_equal(found.estimates, expected.estimates, rtol=1e-5)
    assert_allclose(found.sampling_var, expected.sampling_var, rtol=1e-5)


@quiet
@every_form
def test_every_form_serves_wherever_variances_do(areas, form):
    areas = areas.sae.fh("y ~ x", var="v")

    def results(**errors):
        yield geosae.efficiency(areas, "fh", against="y", **errors)["fh_re"]
        yield geosae.compare(areas, "fh", against="y", **errors)
        yield geosae.fit_many(areas, "y ~ x", models="fh", **errors)["rmse"]
        yield geosae.backward_elimination(areas, "y ~ x", **errors).path["aic"]
        errors |= {"against": "y"}
        ax = geosae.plot.ser_by_group(areas, "fh", ax=Figure().subplots(), **errors)
        yield ax.lines[0].get_xdata()
        for chart in geosae.plot.ser_by_plots, geosae.plot.sample_size:
            ax = chart(areas, "fh", n="households", ax=Figure().subplots(), **errors)
            yield ax.collections[0].get_offsets()

    for found, expected in zip(results(**form), results(var="v"), strict=True):
        assert_allclose(found, expected, rtol=1e-6)


@quiet
def test_named_errors_are_used_as_given_unless_sample_sizes_are_named():
    areas = surveyed_areas().assign(y_var_factor=lambda own: 1 / (1 + own["id"] % 2))
    smoothed = geosae.fit_fh(areas, "y ~ x", se="y_se", n="y_n")
    assert_frame_equal(smoothed.estimates, geosae.fit_fh(areas, "y ~ x").estimates)
    areas = areas[areas["y_var"] > 0]
    fit = geosae.fit_fh(areas, "y ~ x", se="y_se")
    assert_allclose(fit.sampling_var, areas["y_var"])
    assert "y_se (standard errors), as given" in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var": "v", "se": "s"}, "var= and se= each name the sampling errors"),
        ({"se": "s", "moe": "m"}, "se= and moe= each name"),
        ({"se": "s", "moe_level": 0.95}, "moe_level= is the level of the margins that moe= names"),
        ({"moe": "m", "moe_level": 90}, "such as 0.9 for 90% or 0.95 for 95%, and not 90"),
        ({"moe": "m", "moe_level": 0.05}, "and not 0.05"),
        ({"moe": "m", "moe_level": "95%"}, "moe_level= must be a number"),
        ({"se": "negative"}, "'negative' is negative or infinite in 1 of 36 areas"),
        ({"moe": "coded"}, "'coded' is -555555555 in 1 of 36 areas"),
        ({"moe": "gap"}, "'y' has an estimate but 'gap' has no margin in 1 of 36 areas"),
        ({"moe": ["m"]}, "Give the name of a column"),
    ],
)
def test_bad_errors_are_refused(areas, options, message):
    first = areas.index == areas["y"].first_valid_index()
    for name, value in {"negative": -1, "coded": -555555555, "gap": np.nan}.items():
        areas[name] = areas["m"].mask(first, value)
    with pytest.raises(InputError, match=message):
        geosae.fit_fh(areas, "y ~ x", **options)


def test_one_column_of_margins_serves_one_response(areas):
    with pytest.raises(InputError, match="One moe= cannot serve several responses"):
        geosae.fit_many(areas, ["y ~ x", "truth ~ x"], moe="m")


def published(response, column):
    rng = np.random.default_rng(0)
    return pd.DataFrame({response: rng.normal(50, 5, 30), column: rng.uniform(1, 2, 30)})


@pytest.mark.parametrize(
    ("response", "column", "way_out"),
    [
        *[
            ("rate", name, f"moe={name!r}")
            for name in (
                *("rate_moe", "RATE_MOE", "rateMOE", "RATEMOE", "moe", "rate_moe90", "rate_margin"),
                *("Margin of Error", "rate_ci", "rate_CI95", "moe_rate", "rate_error"),
            )
        ],
        *[
            ("rate", name, f"se={name!r}")
            for name in ("rate_se", "rate_SD", "stderr", "rate_StdErr", "Std. Error", "se.rate")
        ],
        *[("rate", name, "multiply it") for name in ("rate_cv", "rate_RSE", "rate_se_pct")],
        ("rate", "rate_lcl", "half of the interval's width"),
        ("B17001_002E", "B17001_002M", "moe='B17001_002M'"),
        ("dp03_0128pe", "dp03_0128pm", "moe='dp03_0128pm'"),
        ("povertyE", "povertyM", "moe='povertyM'"),
        ("EP_POV", "MP_POV", "moe='MP_POV'"),
        ("pov_est", "pov_moe", "moe='pov_moe'"),
    ],
)
def test_no_other_error_is_offered_or_taken_in_silence_as_a_variance(response, column, way_out):
    areas, formula = published(response, column), f"{response} ~ 1"
    for options in {}, {"var": f"{response}_vr"}, {"var": f"{column}x"}:
        with pytest.raises(InputError, match=re.escape(way_out)) as caught:
            geosae.fit_fh(areas, formula, **options)
        assert "Did you mean" not in str(caught.value)
    with pytest.warns(DataWarning, match=f"var= takes a variance, but .*{re.escape(way_out)}"):
        geosae.fit_fh(areas, formula, var=column)


@pytest.mark.parametrize(
    ("option", "column", "way_out"),
    [
        ("se", "y_var", "var"),
        ("moe", "variance", "var"),
        ("se", "y_moe", "moe"),
        ("moe", "se", "se"),
    ],
)
def test_an_error_of_another_kind_draws_a_warning(option, column, way_out):
    with pytest.warns(DataWarning, match=f"pass {way_out}='{column}'"):
        geosae.fit_fh(published("y", column), "y ~ 1", **{option: column})


@pytest.mark.parametrize(
    ("response", "option", "column"),
    [
        ("profit_margin", "var", "profit_margin_v"),
        ("y", "var", "se_squared"),
        ("y", "var", "var_from_moe"),
        ("base", "var", "base_mse"),
        ("pct_poor", "se", "se_pct_poor"),
        ("y", "se", "y_error"),
        ("y", "moe", "y_ci"),
    ],
)
def test_a_fitting_name_draws_no_warning(response, option, column):
    fit = geosae.fit_fh(published(response, column), f"{response} ~ 1", **{option: column})
    assert fit.sampling_var.count() == 30


def test_only_the_responses_own_errors_are_offered():
    areas = published("child_poverty", "poverty_moe").assign(income_moe=1.0, child_poverty_n=9)
    with pytest.raises(InputError, match=r"margins of error with moe=\.$"):
        geosae.fit_fh(areas, "child_poverty ~ 1")
    with pytest.raises(InputError, match="Did you mean 'poverty_moe'"):
        geosae.fit_fh(areas, "child_poverty ~ 1", moe="povrty_moe")
