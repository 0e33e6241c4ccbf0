"""Areas of size zero, such as parks in a table of people."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geosae
from common import model_areas, quiet, skewed_plots
from geosae import DataWarning, InputError

NUMBERS = ["y", "y_se", "fh_eblup", "fh_rmse", "fh_lo", "fh_hi"]


@pytest.fixture
def areas():
    """The first four are parks, with nothing known, or with zeros as fillers."""
    areas = pd.DataFrame(model_areas(side=6, unsampled=0).drop(columns="geometry"))
    areas = areas.assign(persons=50.0 + areas.index, part=areas.index % 2, park=areas.index < 4)
    areas.loc[:3, ["persons", "y", "y_var"]] = 0
    areas.loc[:1, ["y", "y_var"]] = areas.loc[1:2, "x"] = np.nan
    return areas


@pytest.mark.parametrize(
    "options", [{}, {"n": "persons"}, {"by": "part"}, {"lower": 0, "upper": 99}]
)
def test_totals_are_those_without_them(areas, options):
    def results(frame):
        fit = geosae.fit_fh(frame, "y ~ x", size="persons", **options)
        direct = geosae.benchmark(frame, fit, "part")
        given = geosae.benchmark(frame, fit, totals=60 * frame["persons"].sum(), totals_var=9)
        for own in fit, direct, given:
            yield own.estimates.loc[4:]
            yield geosae.aggregate(frame, own, "part")[NUMBERS]
            yield geosae.aggregate(frame, own, total=True, covariance=False)[NUMBERS]

    for found, expected in zip(results(areas), results(areas[4:]), strict=True):
        assert_frame_equal(found, expected)


def test_a_group_of_them_has_a_total_of_zero_and_no_mean(areas):
    fit = geosae.fit_fh(areas, "y ~ x", size="persons", lower=0)
    totals, means = (geosae.aggregate(areas, fit, "park", total=own) for own in (True, False))
    assert totals.loc[1, NUMBERS].tolist() == [0] * 6
    assert means.loc[1, NUMBERS].isna().all()
    assert means["fh_flag"].tolist() == totals["fh_flag"].tolist() == ["", "zero_size"]
    assert geosae.aggregate(areas[:4], fit, total=True)["fh_eblup"].item() == 0
    met = geosae.benchmark(areas, fit, "park", totals={False: 133_000, True: 0})
    assert_allclose(geosae.aggregate(areas, met, "park", total=True)["fh_eblup"], [133_000, 0])
    with pytest.raises(InputError, match="is zero, so totals= must be 0 there"):
        geosae.benchmark(areas, fit, "park", totals={False: 133_000, True: 5})


def test_only_they_are_excused_a_predictor(areas):
    areas.loc[9, "x"] = np.nan
    with pytest.raises(InputError, match=r"'x' is missing in 1 of \d+ areas \(row 9\)"):
        geosae.fit_fh(areas, "y ~ x", size="persons")
    fit = geosae.fit_fh(areas, "y ~ x", size="persons", missing="skip")
    with pytest.warns(DataWarning, match=r"^1 of 36 areas \(row 9\) have no estimate"):
        assert geosae.aggregate(areas, fit, "part")["fh_flag"].tolist() == ["", "incomplete"]


def test_an_empty_size_counts_as_zero_only_without_a_direct_estimate(areas):
    expected = geosae.aggregate(areas, geosae.fit_fh(areas, "y ~ x", size="persons"))
    areas.loc[0, "persons"] = np.nan
    with pytest.warns(DataWarning, match=r"'persons' is empty in 1 of 36 areas \(row 0\)"):
        fit = geosae.fit_fh(areas, "y ~ x", size="persons")
    assert_frame_equal(geosae.aggregate(areas, fit), expected)
    for row, size in (9, np.nan), (9, -1), (1, -1):
        faulty = areas.assign(persons=areas["persons"].mask(areas.index == row, size))
        with pytest.raises(
            InputError, match=rf"not a positive number in 1 of 36 areas \(row {row}"
        ):
            geosae.aggregate(faulty, fit, size="persons")


@quiet
def test_totals_of_their_own_still_count(areas):
    areas.loc[3, ["y", "y_var"]] = 55, 1
    fit = geosae.fit_fh(areas, "y ~ x", size=1, missing="skip", zero_var="unsampled")
    found = geosae.aggregate(areas, fit, size="persons", total=True)
    assert_allclose(found["fh_eblup"], fit.estimates["fh_eblup"].sum())


def test_the_regional_variance_cannot_be_shared_with_them(areas):
    areas = areas.assign(n=np.where(areas.index < 3, 0, 5))
    with pytest.raises(InputError, match=r"a sample but no size in 1 of 36 areas \(row 3\)"):
        geosae.fit_fh(areas, "y ~ x", size="persons", n="n", smooth="regional")


@quiet
def test_a_model_of_plots_takes_them():
    areas, plots = skewed_plots(plots=8)
    plots = plots[plots["id"] > 0].assign(x=lambda own: areas["x"].to_numpy()[own["id"]])
    areas = areas.assign(forest=areas["id"] * 10.0, x=areas["x"].mask(areas["id"] == 0))
    fit = geosae.fit_bhf(areas, plots, "y ~ x", on="id", size="forest")
    found = geosae.aggregate(areas, fit, total=True, dissolve=False)
    assert_allclose(found["bhf_eblup"], (areas["forest"] * fit.estimates["bhf_eblup"]).sum())
