"""Weighted, post-stratified, model-assisted and indirect estimators against their formulas."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geosae
from common import INDEXES, NORTH, WEST, layer, quiet, slow, squares, write_raster
from geosae import DataWarning, InputError

FORMULA = "y ~ a + b"


def inventory(seed=0, side=4, each=25):
    """Square areas, each with a west part of 30% and an east part."""
    rng = np.random.default_rng(seed)
    size = side**2
    areas = squares(side, side).assign(id=[f"{i:02}" for i in range(size)], ha=100.0)
    areas["a"], areas["b"] = rng.uniform(8, 12, size), rng.uniform(900, 1100, size)
    area = np.repeat(np.arange(size), each)
    east, south = rng.uniform(0.001, 0.999, (2, len(area)))
    east[::each], east[1::each], east[2::each], east[3::each] = 0.1, 0.2, 0.5, 0.6
    bounds = areas.bounds.to_numpy()[area]
    plots = layer(shapely.points(bounds[:, 0] + 1000 * east, bounds[:, 3] - 1000 * south))
    plots = plots.assign(id=areas["id"].to_numpy()[area], part=np.where(east < 0.3, 1, 2))
    plots["a"] = rng.normal(areas["a"].to_numpy()[area], 3)
    plots["b"] = rng.normal(areas["b"].to_numpy()[area], 100)
    effects = rng.normal(0, 5, size)
    areas["truth"] = 8 * areas["a"] + 0.02 * areas["b"] + effects + 17
    noise = effects[area] + rng.normal(0, 8, len(area))
    plots["y"] = 8 * plots["a"] + 0.02 * plots["b"] + 10 * plots["part"] + noise
    plots["w"], plots["forest"] = rng.uniform(2, 6, len(area)), rng.choice([0, 0.5, 1], len(area))
    return areas, plots


def shares(areas):
    parts = [areas[["id"]].assign(part=part, weight=share) for part, share in [(1, 0.3), (2, 0.7)]]
    return pd.concat(parts, ignore_index=True)


AREAS, PLOTS = inventory()
SHARES = shares(AREAS)
STRATA = {"strata": "part", "stratum_weights": SHARES}
ESTIMATORS = {
    "hajek": lambda a, p, **o: a.sae.direct(p, "y", weight="w", **o),
    "ht": lambda a, p, **o: a.sae.direct(
        p, "y", weight="w", estimator="horvitz_thompson", size="ha", **{"fixed_n": True} | o
    ),
    "total": lambda a, p, **o: a.sae.direct(p, "y", total=True, size="ha", **o),
    "ratio": lambda a, p, **o: a.sae.direct(p, "y", per="forest", **STRATA, **o),
    "strata": lambda a, p, **o: a.sae.direct(p, "y", **STRATA, **o),
    "difference": lambda a, p, **o: a.sae.greg(
        p, "y ~ a", coefficients={"a": 8 * p.attrs.get("unit", 1)}, **o
    ),
    "greg": lambda a, p, **o: a.sae.greg(p, FORMULA, **o),
    "modified": lambda a, p, **o: a.sae.greg(p, FORMULA, fit_on="all", **o),
    "gregory": lambda a, p, **o: a.sae.greg(p, FORMULA, fit_on="part", region_weights=SHARES, **o),
}
INDIRECT = {
    "synthetic": lambda a, p, **o: a.sae.synthetic(p, FORMULA, **o),
    "composite": lambda a, p, name, **o: (
        a.sae.direct(p, "y", **o).sae.synthetic(p, FORMULA, **o).sae.composite("y", name=name)
    ),
    "knn": lambda a, p, **o: a.sae.knn(p, FORMULA, p, rounds=20, **o),
}
EVERY = ESTIMATORS | INDIRECT


def estimated(case, areas=AREAS, plots=PLOTS, **options):
    return EVERY[case](areas, plots, **{"on": "id", "name": "e"} | options)


def by_area(formula, plots=PLOTS):
    return np.array(
        [formula(rows, AREAS.set_index("id").loc[key]) for key, rows in plots.groupby("id")]
    )


def assert_gives(result, expected):
    assert_allclose(result[["e", "e_var"]], expected, rtol=1e-9)


def hajek(y, w):
    mean = w @ y / w.sum()
    return mean, len(y) / (len(y) - 1) * ((w * (y - mean)) ** 2).sum() / w.sum() ** 2


def post_stratified(y, part):
    n, share, groups = len(y), np.array([0.3, 0.7]), y.groupby(part)
    return share @ groups.mean(), share @ groups.var() / n + (1 - share) @ groups.var() / n**2


def test_hajek_and_horvitz_thompson():
    assert_gives(estimated("hajek"), by_area(lambda p, a: hajek(p.y, p.w)))
    total = by_area(lambda p, a: (p.w @ p.y, len(p) * (p.w * p.y).var()))
    assert_gives(estimated("ht"), total / [100, 100**2])
    options = {"probability": "pi", "estimator": "horvitz_thompson", "total": True, "name": "e"}
    plots = PLOTS.eval("pi = 1 / w")
    assert_gives(AREAS.sae.direct(plots, "y", fixed_n=True, **options), total)
    domain = [len(PLOTS) * (PLOTS.w * PLOTS.y * (PLOTS.id == key)).var() for key in AREAS["id"]]
    assert_allclose(AREAS.sae.direct(plots, "y", fixed_n=False, **options)["e_var"], domain)
    corrected = AREAS.sae.direct(plots, "y", fpc=True, fixed_n=True, **options)
    assert_allclose(corrected["e_var"], total[:, 1] * by_area(lambda p, a: 1 - len(p) / p.w.sum()))


def test_post_stratified_means_totals_and_ratios():
    expected = by_area(lambda p, a: post_stratified(p.y, p.part))
    assert_gives(estimated("strata"), expected)
    assert_gives(
        estimated("strata", total=True, size="acres"), expected * 247.10538146717 ** np.r_[1, 2]
    )

    def ratio(p, area):
        above, below = (post_stratified(p[name], p.part)[0] for name in ("y", "forest"))
        residuals = p.y - above / below * p.forest
        return above / below, post_stratified(residuals, p.part)[1] / below**2

    assert_gives(estimated("ratio"), by_area(ratio))
    assert_allclose(estimated("ratio")["e_n"], by_area(lambda p, a: (p.forest > 0).sum()))


def test_post_strata_with_unequal_weights_have_the_stratified_variance():
    def expected(p, area):
        parts = np.array([hajek(rows.y, rows.w) for _, rows in p.groupby("part")])
        return parts[:, 0] @ [0.3, 0.7], parts[:, 1] @ [0.3**2, 0.7**2]

    assert_gives(estimated("strata", weight="w"), by_area(expected))


def test_horvitz_thompson_where_its_options_change_nothing():
    options = {"weight": "w", "estimator": "horvitz_thompson", "name": "e"}
    calibrated = AREAS.sae.direct(PLOTS.assign(w=4), "y", size="ha", **options)  # and no warning
    assert_gives(calibrated, by_area(lambda p, a: hajek(p.y, p.w**0)))
    hajeks = AREAS.sae.direct(PLOTS, "y", per="forest", weight="w", name="e")
    assert_gives(AREAS.sae.direct(PLOTS, "y", per="forest", **options), hajeks[["e", "e_var"]])


def test_one_plot_has_a_variance_if_chance_decided_the_counts():
    plots = PLOTS.iloc[24:]
    result = estimated("ht", plots=plots, fixed_n=False)
    domain = plots.w * plots.y * (plots.id == "00") / 100
    assert_gives(result.head(1), [[domain.sum(), len(plots) * domain.var()]])


@quiet
def test_the_correction_for_a_finite_population_survives_smoothing():
    areas = AREAS.assign(units=np.r_[25, 50, np.full(14, 1e12)]).sae.direct(PLOTS, "y", fpc="units")
    fit = geosae.fit_fh(areas, "y ~ a", smooth="pooled")
    pooled = PLOTS.query("id != '00'").groupby("id")["y"].var().mean() / 25
    assert_allclose(fit.sampling_var[:3], [0, pooled / 2, pooled])
    assert_allclose(
        fit.estimates.loc[0, ["fh_eblup", "fh_rmse"]].tolist(), [areas["y"][0], 0], atol=1e-9
    )


def test_a_ratio_from_one_plot_or_none_has_no_false_variance():
    plots = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2], "y": [0, 30, 0, 0, 0], "forest": [0, 0.7, 0, 0, 0]}
    )
    result = pd.DataFrame({"id": [1, 2]}).sae.direct(plots, "y", per="forest", on="id")
    assert_allclose(result[["y", "y_var"]], [[30 / 0.7, np.nan], [np.nan, np.nan]])
    assert result["y_flag"].tolist() == ["one_plot", "unsampled"]


def least_squares(plots, weights=None, columns=("one", "a", "b")):
    root = np.ones(len(plots)) if weights is None else np.sqrt(plots[weights].to_numpy())
    x = plots.assign(one=1)[list(columns)].to_numpy()
    return pd.Series(np.linalg.lstsq(x * root[:, None], plots["y"] * root)[0], columns)


def assisted(b, plots, area, weights=None):
    residuals = plots["y"] - plots.assign(one=1)[b.index] @ b
    mean, variance = hajek(residuals, plots[weights] if weights else np.ones(len(plots)))
    return pd.Series({"one": 1, **area})[b.index] @ b + mean, variance


@pytest.mark.parametrize("weight", [None, "w"])
def test_the_greg_family(weight):
    regional = [least_squares(rows, weight) for _, rows in PLOTS.groupby("part")]
    for case, b in {
        "difference": lambda p: pd.Series({"a": 8.0}),
        "greg": lambda p: least_squares(p, weight),
        "modified": lambda p: least_squares(PLOTS, weight),
        "gregory": lambda p: 0.3 * regional[0] + 0.7 * regional[1],
    }.items():
        expected = by_area(lambda p, a, b=b: assisted(b(p), p, a, weight))
        assert_gives(estimated(case, weight=weight), expected)


def test_formulas_without_an_intercept_or_a_predictor():
    expected = by_area(lambda p, a: assisted(least_squares(p, columns=["a"]), p, a))
    assert_gives(AREAS.sae.greg(PLOTS, "y ~ a - 1", name="e"), expected)
    assert_gives(AREAS.sae.greg(PLOTS, "y ~ 1", name="e"), by_area(lambda p, a: hajek(p.y, p.w**0)))


def test_gregs_correction_gives_the_variance_of_a_regressions_prediction():
    def textbook(p, area):
        x, at = p.assign(one=1)[["one", "a", "b"]].to_numpy(), np.array([1, area.a, area.b])
        residuals = p.y - x @ least_squares(p)
        return residuals @ residuals / (len(p) - 3) * at @ np.linalg.inv(x.T @ x) @ at

    result, expected = estimated("greg"), by_area(textbook)
    assert_allclose(result.eval("e_var * e_var_correction"), expected)
    compared = result.sae.direct(PLOTS, "y").sae.efficiency("e", against="y")
    assert_allclose(compared["e_re"], compared["y_var"] / expected)
    factor = result["e_var_factor"]
    smoothed = geosae.fit_fh(result, "e ~ a", smooth="pooled").sampling_var
    assert_allclose(smoothed, factor * (expected / factor).mean())
    assert not {"e_var_factor", "e_var_correction"} & set(estimated("modified", result).columns)


def test_greg_averages_its_residuals_within_post_strata():
    b = least_squares(PLOTS)

    def expected(p, area):
        mean, variance = post_stratified(p.y - p.assign(one=1)[b.index] @ b, p.part)
        return b @ [1, area.a, area.b] + mean, variance

    assert_gives(estimated("modified", **STRATA), by_area(expected))


@pytest.mark.parametrize("plots_know", [True, False])
def test_areas_that_lie_in_one_region_need_no_shares(plots_know):
    areas = AREAS.assign(unit=np.where(AREAS.index < 8, "north", "south"))
    plots = PLOTS.assign(unit=PLOTS["id"].map(areas.set_index("id")["unit"]))
    expected = by_area(
        lambda p, a: assisted(least_squares(plots[plots.unit == p.unit.iloc[0]]), p, a), plots
    )
    result = areas.sae.greg(plots if plots_know else PLOTS, FORMULA, fit_on="unit", name="e")
    assert_gives(result, expected)


def test_a_predictors_zonal_mean_serves_even_beside_its_direct_estimate():
    areas = AREAS.rename(columns={"a": "a_mean"})
    for given in areas, areas.sae.direct(PLOTS, "a"):
        assert_gives(estimated("modified", given), estimated("modified")[["e", "e_var"]])


def test_plots_outside_the_areas_serve_the_shared_model():
    for case in "modified", "gregory":
        with pytest.warns(DataWarning, match="325 of 400 plots.*serve the model only"):
            assert_gives(estimated(case, AREAS.head(3)), estimated(case).head(3)[["e", "e_var"]])
    with pytest.raises(InputError, match="400 of 400 plots match no area"):
        estimated("modified", AREAS.assign(id="x" + AREAS["id"]))


def test_greg_says_where_it_cannot_be_trusted():
    rows = {
        "few_plots": ([1, 2], [5, 9], 4),
        "collinear": ([0.1, 0.1, 0.1], [5, 9, 4], 4),
        "": ([0.1, 0.1, 0.1], [5, 9, 4], 0.1),
        "extrapolated": ([1, 2, 3], [10, 23, 30], 4.5),
        "perfect_fit": ([0, 0, 0, 7], [0, 0, 0, 90], 1),
        "zero_var": ([1, 2, 4], [0.3, 0.3, 0.3], 9),
        "no_predictor": ([1, 2, 4], [5, 9, 4], np.nan),
        "unsampled": ([], [], np.nan),
    }
    areas = pd.DataFrame({"id": range(8), "x": [mean for *_, mean in rows.values()]})
    plots = pd.DataFrame(
        [
            (at, *plot)
            for at, (x, y, _) in enumerate(rows.values())
            for plot in zip(x, y, strict=True)
        ],
        columns=["id", "x", "y"],
    )
    with pytest.warns(DataWarning, match="4 of 8 areas"):
        result = areas.sae.greg(plots, "y ~ x", on="id", missing="skip")
    assert result["greg_flag"].tolist() == list(rows)
    assert_allclose(result["greg"], [17, np.nan, 6, 46, 90 / 7, 0.3, np.nan, np.nan])
    assert_allclose(result["greg_var"], [np.nan, np.nan, 7 / 3, 1, np.nan, 0, np.nan, np.nan])


@quiet
def test_a_wild_extrapolation_reaches_neither_a_model_nor_a_composite():
    plots = PLOTS.copy()
    first = plots["id"] == "00"
    plots.loc[first, "a"] = 2 + plots.loc[first, "a"] / 1000
    result = AREAS.sae.greg(plots, FORMULA, on="id")
    assert result["greg"].iloc[0] > 50_000
    assert result["greg_flag"].tolist() == ["extrapolated"] + [""] * 15

    without = result.assign(greg=result["greg"].mask(result["id"] == "00"))
    assert_frame_equal(*(geosae.fit_fh(r, "greg ~ a").estimates for r in (result, without)))
    blended = result.sae.synthetic(plots, FORMULA, on="id").sae.composite("greg")
    assert blended["composite_gamma"].iloc[0] == 0
    with pytest.raises(InputError, match="No area has plots enough"):
        AREAS.assign(a=AREAS["a"] + 50).sae.greg(PLOTS, FORMULA, on="id").sae.fh("greg ~ a")


def test_a_region_without_plots_takes_the_model_of_all():
    table = SHARES.assign(
        part=SHARES["part"].mask((SHARES["id"] == "00") & (SHARES["part"] == 1), 9)
    )
    options = {"fit_on": "part", "region_weights": table, "name": "e"}
    with pytest.warns(DataWarning, match=r"regions 9 have too few plots.*\(00 at row 0\)"):
        result = AREAS.sae.greg(PLOTS, FORMULA, **options)
    b = 0.3 * least_squares(PLOTS) + 0.7 * least_squares(PLOTS.query("part == 2"))
    assert_gives(result.head(1), [assisted(b, PLOTS.query("id == '00'"), AREAS.iloc[0])])
    assert result["e_flag"].tolist() == ["merged"] + [""] * 15
    with pytest.raises(InputError, match="regions 9"):
        AREAS.sae.greg(PLOTS, FORMULA, thin="raise", **options)


def test_thin_strata_join_the_largest_and_no_weight_is_lost():
    table = pd.DataFrame({"id": 1, "s": list("abcd"), "weight": [0.3, 0.4, 0.2, 0.1]})
    table.loc[4] = 2, "e", 1.0
    plots = pd.DataFrame({"id": 1, "s": list("aaabbce"), "y": [1.0, 2, 6, 10, 20, 60, 30]})
    with pytest.warns(DataWarning, match="merged"):
        result = (
            table[["id"]].head(1).sae.direct(plots, "y", on="id", strata="s", stratum_weights=table)
        )
    assert result["y_flag"].item() == "merged"
    assert_allclose(result[["y", "y_var"]].iloc[0], post_stratified(plots["y"], plots["s"] != "a"))


@pytest.mark.parametrize("own_column", [True, False])
@pytest.mark.parametrize("source", ["raster", "polygons", "hectares", "per cent"])
@pytest.mark.parametrize("case", ["strata", "gregory"])
def test_shares_from_every_source(case, source, own_column, tmp_path):
    if source == "raster":
        classes = np.tile(np.where(np.arange(40) % 10 < 3, 1, 2), (40, 1)).astype("uint8")
        given = write_raster(tmp_path / "parts.tif", classes, pixel=100)
    elif source == "polygons":
        edges = WEST + np.array([0, 300, 1000, 1300, 2000, 2300, 3000, 3300, 4000])
        given = layer(shapely.box(edges[:-1], NORTH - 4e3, edges[1:], NORTH), part=[1, 2] * 4)
    else:
        factor = np.tile(np.arange(16) + 50, 2) if source == "hectares" else 100
        given = SHARES.assign(
            weight=SHARES["weight"] * factor, part=" 0" + SHARES["part"].astype(str)
        )
    plots = (
        PLOTS if own_column or source not in ("raster", "polygons") else PLOTS.drop(columns="part")
    )
    if (case, source, own_column) == ("strata", "raster", False):
        with pytest.warns(DataWarning, match="each takes the class of its pixel"):
            result = AREAS.sae.direct(plots, "y", strata="part", stratum_weights=given, name="e")
    elif case == "strata":
        result = AREAS.sae.direct(plots, "y", strata="part", stratum_weights=given, name="e")
    else:
        result = AREAS.sae.greg(plots, FORMULA, fit_on="part", region_weights=given, name="e")
    assert_gives(result, estimated(case)[["e", "e_var"]])


def test_a_class_raster_needs_no_column_and_may_have_negative_codes(tmp_path):
    classes = np.tile(np.where(np.arange(40) % 10 < 3, -1, 1), (40, 1)).astype("int16")
    raster = write_raster(tmp_path / "parts.tif", classes, pixel=100)
    result = AREAS.sae.direct(PLOTS, "y", stratum_weights=raster, name="e")
    assert_gives(result, estimated("strata")[["e", "e_var"]])


@pytest.mark.parametrize("case", ESTIMATORS)
@slow
def test_the_bootstrap_is_near_the_analytic_variance_with_many_plots(case):
    areas, plots = inventory(each=150)
    plots["w"] /= 6
    analytic, drawn = (
        estimated(case, areas, plots, variance=v, rounds=300) for v in ("analytic", "bootstrap")
    )
    assert drawn["e"].equals(analytic["e"])
    ratio = drawn["e_var"] / analytic["e_var"]
    assert ratio.between(0.7, 1.4).all()
    assert ratio.mean() == pytest.approx(1, abs=0.07)


def test_the_bootstrap_is_unbiased_for_few_plots_and_follows_the_design():
    plots = PLOTS.groupby(["id", "part"]).head(2)
    drawn = estimated("strata", plots=plots, variance="bootstrap")
    within = by_area(lambda p, a: np.array([0.3, 0.7]) ** 2 @ p.y.groupby(p.part).var() / 2, plots)
    assert_allclose(drawn["e_var"], within, rtol=0.1)
    analytic, drawn = (
        estimated("ht", fixed_n=False, variance=v) for v in ("analytic", "bootstrap")
    )
    assert_allclose(drawn["e_var"], analytic["e_var"], rtol=0.15)


@quiet
def test_areas_that_overlap_do_not_disturb_each_others_bootstrap():
    nested = layer([*AREAS.geometry, AREAS.union_all()])
    analytic, drawn = (nested.sae.direct(PLOTS, "y", variance=v) for v in ("analytic", "bootstrap"))
    assert_allclose(drawn["y_var"], analytic["y_var"], rtol=0.15)


@pytest.mark.parametrize("case", ["modified", "gregory"])
@slow
def test_the_bootstrap_refits_the_model(case):
    """Far from its plots, an area's error is mostly that of the slope."""
    areas = AREAS.assign(a=AREAS["a"].mask(AREAS.index == 0, 60))
    analytic, drawn = (
        estimated(case, areas, variance=v)["e_var"][0] for v in ("analytic", "bootstrap")
    )
    rounds = [PLOTS.groupby("id").sample(frac=1, replace=True, random_state=i) for i in range(150)]
    by_hand = np.var([estimated(case, areas, plots)["e"][0] for plots in rounds])
    assert drawn == pytest.approx(by_hand, rel=0.3)
    assert drawn > 5 * analytic


@slow
def test_other_processes_give_the_same_bootstrap():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for case in "ratio", "gregory":
            here, there = (
                estimated(case, variance="bootstrap", rounds=40, executor=e) for e in (None, pool)
            )
            assert_frame_equal(here, there)
    assert not here.equals(estimated(case, variance="bootstrap", rounds=40, seed=1))


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("case", EVERY)
@slow
def test_row_order_labels_and_units_change_nothing(case, index):
    options = (
        {"variance": "bootstrap", "rounds": 20} if case in ESTIMATORS and index == "text" else {}
    )
    order = np.random.default_rng(0).permutation(16)
    areas = AREAS.set_axis(INDEXES[index](16)).iloc[order].eval("b = b * 1e7")
    plots = PLOTS.set_axis(INDEXES[index](400)).sample(frac=1, random_state=0)
    plots = plots.assign(y=plots["y"] * 1e-6, b=plots["b"] * 1e7, id=plots["id"].astype(int))
    plots.attrs["unit"] = 1e-6
    before = areas.copy(deep=True), plots.copy(deep=True)
    result = estimated(case, areas, plots, **options)
    assert_allclose(
        result[["e", "e_se"]] * 1e6,
        estimated(case, **options)[["e", "e_se"]].iloc[order],
        rtol=1e-8,
    )
    assert_frame_equal(result[areas.columns], before[0])
    assert_frame_equal(areas, before[0])
    assert_frame_equal(plots, before[1])


@quiet
@pytest.mark.parametrize("model", [geosae.fh, geosae.sfh])
@pytest.mark.parametrize("case", EVERY)
@slow
def test_every_estimator_goes_into_the_models(case, model):
    """Some areas have no plot, one, or as many as coefficients."""
    plots = PLOTS[
        PLOTS.groupby("id").cumcount() < PLOTS["id"].astype(int) * 2 % 15 + (PLOTS["id"] == "01")
    ]
    result = estimated(case, plots=plots, **({"missing": "skip"} if case == "knn" else {}))
    added = {f"e{part}" for part in ("", "_var", "_se", "_cv", "_n", "_flag")}
    assert added <= set(result.columns)
    fitted = model(result, "e ~ a", name="m")
    assert np.isfinite(fitted[["m_eblup", "m_rmse"]]).all(axis=None)
    assert (fitted["m_flag"] == "unsampled").equals(
        result["e_flag"].isin(["unsampled", "few_plots", "extrapolated", "no_predictor"])
    )


@quiet
@slow
def test_smoothing_keeps_each_estimators_gain_over_the_plain_mean():
    errors = {}
    for seed in range(12):
        areas, plots = inventory(seed, each=10)
        for case in "hajek", "difference", "greg", "modified", "gregory":
            fit = geosae.fit_fh(estimated(case, areas, plots.assign(w=1)), "e ~ 1")
            real = ((fit.estimates["fh_eblup"] - areas["truth"]) ** 2).mean()
            errors.setdefault(case, []).append([fit.sampling_var.mean(), real])
    plain = np.mean(errors.pop("hajek"), axis=0)
    for case, found in errors.items():
        assert (np.mean(found, axis=0) < 0.45 * plain).all(), case


@quiet
@pytest.mark.parametrize("smooth", ["auto", "pooled"])
def test_totals_are_modelled_as_the_means_they_came_from(smooth):
    areas = AREAS.assign(ha=np.geomspace(10, 1000, 16)).eval("a_total = a * ha")
    means = geosae.fit_fh(areas.sae.direct(PLOTS, "y"), "y ~ a", smooth=smooth)
    totals = areas.sae.direct(PLOTS, "y", total=True, size="ha")
    fit = geosae.fit_fh(totals, "y ~ ha + a_total - 1", smooth=smooth)
    columns = ["fh_eblup", "fh_rmse", "fh_hi"]
    assert_allclose(
        fit.estimates[columns], means.estimates[columns].mul(areas["ha"], axis=0), rtol=1e-6
    )
    assert geosae.aggregate(totals, fit)["y"].item() == pytest.approx(totals["y"].sum())
    assert "y_expansion" not in totals.sae.direct(PLOTS, "y")


def test_totals_with_no_predictor_of_size_draw_a_warning():
    areas = AREAS.assign(ha=np.geomspace(10, 1000, 16))
    with pytest.warns(geosae.GeosaeWarning) as caught:
        estimated("total", areas).sae.fh("e ~ a")
    assert any("no predictor grows with an area's size" in str(w.message) for w in caught)


def test_an_indirect_estimate_in_a_model_draws_a_warning():
    with pytest.warns(geosae.FitWarning, match="The response is an indirect estimate"):
        estimated("synthetic").sae.fh("e ~ 1")


def test_the_synthetic_mse_is_that_of_the_nested_error_model():
    plots = PLOTS[PLOTS["id"] != "03"].iloc[::2]
    x, z = (
        plots.assign(one=1)[["one", "a", "b"]].to_numpy(),
        plots[["id"]].to_numpy() == AREAS["id"].to_numpy(),
    )
    z, y, means = z * 1.0, plots["y"].to_numpy(), AREAS.assign(one=1)[["one", "a", "b"]].to_numpy()
    outside = [np.eye(len(y)) - m @ np.linalg.pinv(m) for m in (x, np.hstack([x, z]))]
    plot_var = y @ outside[1] @ y / np.trace(outside[1])
    area_var = (y @ outside[0] @ y - np.trace(outside[0]) * plot_var) / np.trace(
        z.T @ outside[0] @ z
    )
    weights = means @ np.linalg.pinv(x)
    mse = plot_var * (weights**2).sum(axis=1) + area_var * ((weights @ z - np.eye(16)) ** 2).sum(
        axis=1
    )
    result = estimated("synthetic", plots=plots)
    assert_allclose(result[["e", "e_var"]].T, [weights @ y, mse], rtol=1e-7)
    assert result["e_flag"][2:4].tolist() == ["indirect", "unsampled"]


@quiet
def test_the_synthetic_mse_does_not_depend_on_which_areas_are_asked_for():
    few = estimated("synthetic", AREAS.head(3))
    assert_gives(few, estimated("synthetic").head(3)[["e", "e_var"]])


def test_the_composite():
    areas = pd.DataFrame(
        {
            "d": [10, 20, np.nan, 0],
            "d_var": [3, 0, np.nan, np.nan],
            "d_n": [4, 4, 0, 1],
            "s": [13, 17, 5, 3],
            "s_var": 1.0,
        }
    )
    psi = np.array([1.5, 1.5, np.inf, 6])  # pooled
    mse = 1 + (4 * 6.5 + 4 * 6.5 + 2) / 9
    gamma = mse / (mse + psi)
    result = areas.sae.composite("d", "s", name="e")
    assert_gives(
        result, np.c_[areas["s"] + gamma * (areas["d"] - areas["s"]).fillna(0), (1 - gamma) * mse]
    )
    assert_allclose(result["e_gamma"], gamma)
    assert_allclose(areas.sae.composite("d", "s", gamma=0.25)["composite"], [12.25, 17.75, 5, 2.25])


@pytest.mark.parametrize("case", ["synthetic", "composite"])
@slow
def test_the_mse_of_an_indirect_estimator_holds_on_average(case):
    runs = pd.concat(estimated(case, *inventory(seed, side=6, each=12)) for seed in range(40))
    assert runs["e_var"].mean() / runs.eval("(e - truth)**2").mean() == pytest.approx(1, abs=0.2)


def stratified(table=SHARES, plots=PLOTS, **options):
    return AREAS.sae.direct(
        plots, "y", **{"on": "id", "strata": "part", "stratum_weights": table} | options
    )


def at_row_9(values, value):
    return values.mask(values.index == 9, value)


BAD = {
    "no shares": (lambda: stratified(None), "needs stratum_weights="),
    "no strata": (lambda: stratified(strata=None), "name their column in strata="),
    "lost stratum": (lambda: stratified(SHARES.drop(9)), r"do not add up to 1 in .*\(09 at row 9"),
    "lost per cent": (
        lambda: stratified(SHARES.drop(9).eval("weight = 100 * weight")),
        "add up to 100",
    ),
    "lost area": (lambda: stratified(SHARES.drop([9, 25])), r"no shares in 1 of 16 areas \(09"),
    "twice": (lambda: stratified(pd.concat([SHARES, SHARES[9:10]])), "same class twice.*row 9"),
    "negative share": (
        lambda: stratified(SHARES.assign(weight=at_row_9(SHARES.weight, -1))),
        "row 9",
    ),
    "no weight column": (
        lambda: stratified(SHARES.rename(columns={"weight": "Weights"})),
        "mean 'Weights'",
    ),
    "no id": (lambda: stratified(SHARES.drop(columns="id"), on=None), "just one column.*none"),
    "other labels": (
        lambda: stratified(plots=PLOTS.assign(part=at_row_9(PLOTS.part, 7))),
        "row 9.*have 7",
    ),
    "no stratum": (
        lambda: stratified(plots=PLOTS.assign(part=at_row_9(PLOTS.part, None))),
        "empty.*row 9",
    ),
    "zero weight": (
        lambda: estimated("hajek", plots=PLOTS.assign(w=at_row_9(PLOTS.w, 0))),
        "positive.*row 9",
    ),
    "weight as probability": (lambda: AREAS.sae.direct(PLOTS, "y", probability="w"), "above 1"),
    "both": (lambda: estimated("hajek", probability="w"), "not both"),
    "no weights": (
        lambda: AREAS.sae.direct(PLOTS, "y", estimator="horvitz_thompson"),
        "needs weight=",
    ),
    "no size": (lambda: AREAS.sae.direct(PLOTS, "y", total=True), "needs the sizes"),
    "skipped": (
        lambda: estimated("ht", plots=PLOTS.assign(y=at_row_9(PLOTS.y, None)), missing="skip"),
        "their weight",
    ),
    "small N": (lambda: estimated("strata", fpc="a"), "below the number of plots"),
    "ratio total": (lambda: estimated("ratio", total=True, size="ha"), "ratio has no total"),
    "square": (lambda: AREAS.sae.greg(PLOTS, "y ~ a + I(a**2)"), r"I\(a \*\* 2\) cannot be found"),
    "product": (lambda: AREAS.sae.synthetic(PLOTS, "y ~ a * b"), "a:b cannot be found"),
    "no means": (
        lambda: estimated("greg", AREAS.rename(columns={"a": "a_avg"})),
        "predictor's mean",
    ),
    "estimated means": (
        lambda: estimated("greg", AREAS.sae.direct(PLOTS, "a")),
        "'a' is an estimate from the plots",
    ),
    "category": (lambda: estimated("greg", plots=PLOTS.assign(a="oak")), "'a' is a category"),
    "mistyped share": (
        lambda: stratified(SHARES.assign(weight=at_row_9(SHARES.weight, 30))),
        r"do not add up to 1 in 1 of 16 areas \(09",
    ),
    "a file of shares": (lambda: stratified("shares.csv"), "Read a table with pandas"),
    "a mapping of shares": (lambda: stratified({1: 0.3, 2: 0.7}), "takes a long DataFrame"),
    "labels that are one number": (
        lambda: stratified(SHARES.assign(part=SHARES.part.map({1: "1.1", 2: "1.10"}))),
        "'1.1' and '1.10' are one number",
    ),
    "no mean": (
        lambda: estimated("greg", AREAS.assign(a=at_row_9(AREAS.a, None))),
        "mean of 'a'.*row 9",
    ),
    "no value": (
        lambda: estimated("greg", plots=PLOTS.assign(a=at_row_9(PLOTS.a, None))),
        "'a' is empty.*row 9",
    ),
    "collinear": (
        lambda: estimated("modified", plots=PLOTS.eval("b = 100 * a")),
        "'a', 'b' are constant or coll",
    ),
    "too few": (lambda: estimated("modified", plots=PLOTS.head(3)), "too few plots: 3"),
    "misspelt": (lambda: AREAS.sae.greg(PLOTS, FORMULA, fit_on="al"), 'neither "area" nor "all"'),
    "no regions": (
        lambda: AREAS.sae.greg(PLOTS, FORMULA, region_weights=SHARES),
        "name the column",
    ),
    "slopes": (lambda: AREAS.sae.greg(PLOTS, FORMULA, coefficients={"a": 1}), "each of 'a', 'b'"),
    "gamma": (
        lambda: estimated("synthetic").sae.direct(PLOTS, "y").sae.composite("y", "e", gamma=2),
        "0 to 1",
    ),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_names_its_cause(case):
    call, message = BAD[case]
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimated("modified", AREAS.eval("a = a / 100")), "Are the units the same"),
        (lambda: estimated("ht", plots=PLOTS.eval("w = w * 2.471")), "Check their units"),
        (lambda: estimated("ht", fixed_n=None), "fixed_n=False"),
        (lambda: estimated("synthetic", plots=PLOTS.head(9)), "e_var is empty"),
        (
            lambda: estimated("total").sae.direct(PLOTS, "y").sae.compare("e", against="y"),
            "100-fold",
        ),
    ],
)
def test_suspect_input_draws_a_warning(call, message):
    with pytest.warns(DataWarning, match=message):
        call()
