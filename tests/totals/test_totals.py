"""Aggregation, benchmarking, and parts of a whole."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pyproj import Geod

import dense
import geosae
from common import INDEXES, arrays, layer, model_areas, queen_links, quiet, slow, surveyed_areas
from geosae import FitWarning, InputError


def grouped(areas):
    side = int(len(areas) ** 0.5)
    return areas.assign(
        unit=np.array(["north", "middle", "south"])[np.arange(side**2) * 3 // side**2],
        strip=np.arange(side**2) % side // 2,
        extent=np.resize([1.0, 4.0, 2.0, 9.0, 3.0], side**2),
    )


@pytest.fixture(params=["fh", "sfh"])
def fitter(request):
    def fitted(areas, formula="y ~ x", **options):
        return getattr(geosae, f"fit_{request.param}")(areas, formula, **{"name": "m"} | options)

    return fitted


@pytest.fixture
def areas():
    return grouped(model_areas(unsampled=0))


def sums(areas, column, by="unit"):
    return (areas[column] * areas["extent"]).groupby(areas[by]).sum()


def test_aggregates_against_the_dense_covariance(fitter):
    areas = grouped(model_areas(side=20, unsampled=30))
    fit = fitter(areas)
    g = dense.effect_covariance(
        dense.row_standardised(queen_links(20, 20)), fit.sigma2, fit.rho or 0
    )
    weights = (pd.get_dummies(areas["unit"]).T * areas["extent"]).to_numpy()
    variance = np.diag(weights @ dense.error_covariance(*arrays(areas), g) @ weights.T)
    totals = areas.sae.aggregate(fit, "unit", size="extent", total=True)
    assert totals["unit"].tolist() == ["middle", "north", "south"]
    assert_allclose(totals["m_eblup"], weights @ fit.estimates["m_eblup"])
    assert_allclose(totals["m_rmse"] ** 2, variance, rtol=0.02)  # the rest is second-order

    means = areas.sae.aggregate(fit, "unit", size="extent")
    numbers = ["m_eblup", "m_rmse", "m_lo", "m_hi"]
    assert_allclose(means[numbers].mul(weights.sum(axis=1), axis=0), totals[numbers])
    apart = areas.sae.aggregate(fit, "unit", size="extent", total=True, covariance=False)
    assert_allclose(apart["m_rmse"] ** 2, weights**2 @ fit.estimates["m_rmse"] ** 2)
    assert (apart["m_rmse"] < totals["m_rmse"]).all()
    assert set(totals["m_flag"]) == {"part_unsampled"}


@quiet
@pytest.mark.parametrize("options", [{}, {"lower": 20}, {"by": "unit"}], ids=str)
@pytest.mark.parametrize("totals", [False, None, 5e3])
@slow
def test_groups_of_one_area_give_the_areas_back(fitter, options, totals, monkeypatch):
    monkeypatch.setattr("geosae.fits.covariance.BLOCK_NUMBERS", 200)
    areas = grouped(surveyed_areas())
    fit = fitter(areas, size="extent", **options)
    if totals is not False:
        fit = geosae.benchmark(areas, fit, totals=totals and 2 * totals, totals_var=totals)
    columns = ["m_eblup", "m_rmse"]
    assert_allclose(areas.sae.aggregate(fit, "id")[columns], fit.estimates[columns], rtol=1e-3)


@quiet
@pytest.mark.parametrize("model", ["fh", "sfh"])
@slow
def test_the_errors_of_sums_and_benchmarks_match_a_simulation(model):
    """The Monte Carlo error of each ratio is at most about 5%."""
    spatial = {"weights": queen_links(12, 12)} if model == "sfh" else {}
    runs, rng = {}, np.random.default_rng(0)
    for seed in range(200):
        areas = pd.DataFrame(grouped(model_areas(seed, 12, 0.6 * bool(spatial), unsampled=10)))
        fit = getattr(geosae, f"fit_{model}")(areas, "y ~ x", size="extent", name="m", **spatial)
        truth = sums(areas, "truth")
        noisy = {"totals": truth + rng.normal(0, 10, 3), "totals_var": truth * 0 + 100}
        for label, adjusted in {
            "free": fit,
            "direct": geosae.benchmark(areas, fit, "strip"),
            "exact": geosae.benchmark(areas, fit, "unit", totals=truth, how="mse"),
            "noisy": geosae.benchmark(areas, fit, "unit", **noisy),
        }.items():
            runs.setdefault((label, "areas"), []).append(areas.sae.attach(adjusted))
            for by in ["strip"] if label == "exact" else ["strip", "unit"]:
                table = areas.sae.aggregate(adjusted, by, total=True)
                runs.setdefault((label, by), []).append(
                    table.assign(truth=sums(areas, "truth", by).values)
                )
    for key, tables in runs.items():
        table = pd.concat(tables)
        ratio = (table["m_rmse"] ** 2).sum() / ((table["m_eblup"] - table["truth"]) ** 2).sum()
        assert ratio == pytest.approx(1, abs=0.04 if key[1] == "areas" else 0.13), key


@pytest.mark.parametrize("how", ["ratio", "mse"])
def test_benchmarked_estimates_add_up_to_the_direct_totals(fitter, areas, how):
    fit = fitter(areas)
    shuffled = areas.sample(frac=1, random_state=0)
    new = geosae.benchmark(shuffled, fit, "unit", size="extent", how=how, name="b")
    result = areas.sae.attach(fit).sae.attach(new)
    assert_allclose(sums(result, "b_eblup"), sums(areas, "y"))
    change = result.eval("b_eblup - m_eblup")
    factor = change / (result["m_eblup"] if how == "ratio" else result.eval("extent * m_rmse**2"))
    assert_allclose(factor.groupby(areas["unit"]).std(), 0, atol=1e-12)
    assert (result["b_rmse"] > result["m_rmse"]).all()
    table = areas.sae.aggregate(new, "unit")
    assert_allclose(table[["b_eblup", "b_rmse"]], table[["y", "y_se"]])
    assert "benchmarked to the direct totals by unit" in new.summary()


def test_given_totals_match_groups_however_they_are_spelt(fitter, areas):
    areas["code"] = areas["strip"].map("{:02}".format)
    totals = sums(areas, "truth", "strip")
    new = geosae.benchmark(areas, fitter(areas), "code", size="extent", totals=totals.to_dict())
    table = areas.sae.aggregate(new, "code", total=True)
    assert_allclose(table["m_eblup"], totals)
    assert_allclose(table["m_rmse"], 0, atol=1e-5)
    with pytest.warns(FitWarning, match="far from the estimates' sums.*units"):
        geosae.benchmark(areas, new, totals=2.471 * totals.sum())


def test_unsampled_and_exact_areas_stay_put_in_a_direct_benchmark(fitter, areas):
    areas.loc[3, "y"], areas.loc[5, "y_var"] = np.nan, 0.0
    fit = fitter(areas, zero_var="exact", size="extent")
    with pytest.warns(FitWarning, match=r"\(row 3\) have no direct estimate, so they are no part"):
        result = areas.sae.attach(geosae.benchmark(areas, fit))
    assert_allclose(result.loc[[3, 5], "m_eblup"], fit.estimates.loc[[3, 5], "m_eblup"])
    assert_allclose(sums(result.drop(3), "m_eblup").sum(), sums(areas, "y").sum())


@quiet
def test_a_benchmark_keeps_to_the_lower_bound():
    areas = grouped(surveyed_areas())
    fit = geosae.fit_fh(areas, "y ~ x", lower=0, size="extent")
    result = geosae.benchmark(areas, fit, totals=500).estimates
    assert result["fh_eblup"] @ areas["extent"] == pytest.approx(500)
    assert (result["fh_lo"] >= 0).all()
    with pytest.raises(InputError, match=r'below 0 in .*how="ratio"'):
        geosae.benchmark(areas, fit, totals=500, how="mse")


def test_a_total_far_from_the_direct_one_draws_a_warning():
    areas = surveyed_areas().query("y_var > 0")
    with pytest.warns(FitWarning, match=r"add up to \d+\.\d% less than the direct") as caught:
        fit = geosae.fit_fh(areas, "y ~ 1", smooth="none")
    share = fit.estimates["fh_eblup"].sum() / areas["y"].sum() - 1
    assert f"{-share:.1%}" in str(caught[0].message)
    assert f"{share:.1%} from the direct total" in fit.summary()
    assert "add up to" not in geosae.benchmark(areas, fit, size="ha").summary()


@pytest.mark.parametrize("how", ["ratio", "mse"])
def test_parts_add_up_to_their_whole(fitter, areas, how):
    other = model_areas(1, unsampled=0)
    areas = areas.assign(z=other["y"], z_var=other["y_var"], x2=other["x"])
    areas = areas.assign(t=areas.eval("y + z"), t_var=areas.eval("y_var + z_var"))
    parts = [fitter(areas, "y ~ x"), fitter(areas, "z ~ x2")]
    whole = fitter(areas, "t ~ x + x2")
    new = geosae.reconcile(areas, parts, whole, how=how)
    before, after = (np.array([f.estimates["m_eblup"] for f in fits]) for fits in (parts, new))
    assert_allclose(after.sum(axis=0), whole.estimates["m_eblup"])
    mse = np.array([fit.estimates["m_rmse"] ** 2 for fit in parts])
    assert_allclose(*((after - before) / (before if how == "ratio" else mse)))
    share = (after - before)[0] / (after - before).sum(axis=0)
    expected = mse.prod(axis=0) / mse.sum(axis=0) + (share * whole.estimates["m_rmse"]) ** 2
    assert_allclose(new[0].estimates["m_rmse"] ** 2, np.maximum(expected, mse[0]))
    rough = geosae.benchmark(areas, whole, size=1, totals=areas["t"].sum(), totals_var=400.0**2)
    summed = [geosae.aggregate(areas, f, size=1) for f in geosae.reconcile(areas, parts, rough)]
    assert sum(table["m_rmse"].item() for table in summed) == pytest.approx(400, rel=0.01)
    singly = areas.assign(i=range(64)).sae.aggregate(new[0], "i", size=1)
    assert_allclose(singly["m_rmse"], new[0].estimates["m_rmse"])
    with pytest.warns(FitWarning, match="Is a part missing"):
        geosae.reconcile(areas, [parts[0], whole], parts[1])


@pytest.mark.parametrize("index", INDEXES)
@slow
def test_labels_and_row_order_change_no_total(fitter, areas, index):
    other = areas.set_axis(INDEXES[index](len(areas))).sample(frac=1, random_state=0)
    first, second = (
        frame.sae.aggregate(geosae.benchmark(frame, fitter(frame, size="extent"), "strip"), "unit")
        for frame in (areas, other)
    )
    assert_allclose(second[["m_eblup", "m_rmse"]], first[["m_eblup", "m_rmse"]], rtol=1e-6)
    assert first.geom_equals(second).all()
    assert (first.crs, first.area.sum()) == (areas.crs, areas.area.sum())


def test_an_area_split_between_groups_counts_once(fitter, areas):
    fit = fitter(areas)
    halves = pd.concat([areas, areas]).assign(extent=lambda frame: frame["extent"] / 2)
    whole, split = (geosae.aggregate(f, fit, size="extent", total=True) for f in (areas, halves))
    assert_allclose(split[["m_eblup", "m_rmse", "y_se"]], whole[["m_eblup", "m_rmse", "y_se"]])


@pytest.mark.parametrize("crs", [5070, 4326, 3857, 2264, 4087, "ESRI:54003"])
def test_polygons_are_measured_in_true_hectares(areas, crs):
    moved = areas.to_crs(crs)
    table = moved.sae.aggregate(geosae.fit_fh(moved, "y ~ x"), size="ha", dissolve=False)
    assert table["fh_size"].item() == pytest.approx(6400, rel=1e-3)
    assert not isinstance(table, gpd.GeoDataFrame)


def test_cells_in_degrees_shrink_towards_the_pole():
    cells = layer([shapely.box(0, y, 1, y + 1) for y in (0, 40, 70)], crs=4326)
    cells = cells.assign(id=range(3), y=[1.0, 5, 9], y_var=1.0)
    sizes = cells.sae.aggregate(geosae.fit_fh(cells, "y ~ 1"), "id", size="km2")["fh_size"]
    geod = Geod(ellps="WGS84")
    true = [geod.geometry_area_perimeter(cell.segmentize(0.01))[0] / 1e6 for cell in cells.geometry]
    assert_allclose(sizes, true, rtol=1e-6)


def test_a_group_that_lacks_an_estimate_gets_no_partial_sum(fitter, areas):
    areas.loc[0, "x"] = np.nan
    fit = fitter(areas, missing="skip", size="extent")
    with pytest.warns(geosae.DataWarning, match=r"none for 1 of 3 groups \(north\)"):
        table = areas.sae.aggregate(fit, "unit").set_index("unit")
    assert table.loc["north", ["m_eblup", "m_rmse"]].isna().all()
    assert table["m_flag"].tolist() == ["", "incomplete", ""]
    assert (table["m_rmse"].drop("north") > 0).all()


def test_totals_are_never_weighted_by_size_again(fitter, areas):
    fit = fitter(areas, size=1)
    whole = fit.estimates["m_eblup"].sum()
    assert geosae.aggregate(areas, fit)["m_eblup"].item() == pytest.approx(whole)
    assert geosae.aggregate(areas, fit, size="ha")["m_eblup"].item() == pytest.approx(whole / 6400)
    moved = geosae.benchmark(areas, fit, size="extent").estimates
    assert moved["m_eblup"].sum() == pytest.approx(areas["y"].sum())
    equal = geosae.aggregate(areas.assign(w=1.0), fitter(areas), size="w")
    assert equal["m_eblup"].item() == pytest.approx(whole / 64)


def test_areas_where_nothing_was_found_can_share_the_direct_total(fitter, areas):
    areas.loc[3, "y"] = np.nan
    fit = geosae.benchmark(areas, fitter(areas), "unit", size="extent", unsampled="zero")
    table = areas.sae.aggregate(fit, "unit", total=True)
    assert_allclose(table["m_eblup"], sums(areas, "y"))
    variances = areas.assign(v=areas.eval("y_var * extent + 0 * y"))
    assert_allclose(table["m_rmse"] ** 2, sums(variances, "v"))


@quiet
def test_a_total_of_zero_leaves_exact_zeros(areas):
    areas.loc[areas["unit"] == "north", "y"] = 0.0
    result = areas.sae.attach(
        geosae.benchmark(areas, geosae.fit_fh(areas, "y ~ x"), "unit", size="ha")
    )
    assert (result.query("unit == 'north'")["fh_eblup"] == 0).all()


BAD = {
    "no size": (lambda a, f: a.sae.aggregate(f, "unit"), "needs the sizes.*1 if the estimates"),
    "no group": (lambda a, f: a.assign(unit=a.unit.drop(9)).sae.aggregate(f, "unit"), "row 9"),
    "spellings": (
        lambda a, f: a.assign(unit=a.unit.mask(a.index == 9, "North ")).sae.aggregate(f, "unit"),
        "differ only in spelling: 'North ', 'north'",
    ),
    "no fit": (lambda a, f: a.sae.aggregate("unit", size=1), "takes a fit"),
    "other rows": (
        lambda a, f: a.assign(y=a.y[::-1].values).sae.aggregate(f, size=1),
        "relabelled",
    ),
    "some rows": (lambda a, f: geosae.benchmark(a.head(9), f, size=1), "each of them once"),
    "no total": (
        lambda a, f: geosae.benchmark(a, f, "unit", size=1, totals={"north": 1, "suoth": 2}),
        r"no number for 2 of 3 groups \(middle, south\). It has 'north', 'suoth'",
    ),
    "one total": (lambda a, f: geosae.benchmark(a, f, "unit", size=1, totals=3), "mapping"),
    "variance alone": (lambda a, f: geosae.benchmark(a, f, size=1, totals_var=3), "not given"),
    "one part": (lambda a, f: geosae.reconcile(a, [f], f), "two or more"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_names_its_cause(areas, case):
    call, message = BAD[case]
    with pytest.raises(InputError, match=message):
        call(areas, geosae.fit_fh(areas, "y ~ x"))
