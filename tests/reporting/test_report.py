import html
import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import geosae
from browser import PHONE, opened
from common import INDEXES, SAMPLES, model_areas, quiet, skewed_plots, slow, surveyed_areas
from geosae import InputError
from geosae.fits.notes import KINDS, REMARK, without_rmse
from geosae.reporting import figures as report_figures

pytestmark = quiet
LONG = ["id", "year", "x", "y", "y_var", "geometry"]
HOSTILE = "</script><img src=x onerror=alert(1)>{{ 7*7 }} $x^$"


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(report_figures, "_picture", lambda *given, **more: [])


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Writes a report, with coarse pictures, and gives its page."""
    monkeypatch.setattr(report_figures, "DPI", 30)

    def write(areas, fits, **options):
        areas.sae.report(fits, tmp_path / "report.html", **options)
        return Page(tmp_path / "report.html")

    return write


class Page:
    def __init__(self, path):
        self.path, self.source = path, path.read_text(encoding="utf-8")
        self.pictures = [html.unescape(alt) for alt in re.findall(r'alt="(.*?)"', self.source)]

    def inside(self, name):
        return re.search(rf'<(\w+) id="{name}".*?>(.*?)</\1>', self.source, re.DOTALL)[2]

    def text(self, name):
        return " ".join(html.unescape(re.sub("<.*?>", " ", self.inside(name))).split())

    @property
    def urgent(self):
        return self.text("worries").partition(" further note")[0].partition("In technical terms")[0]

    def rows(self, name="area-table"):
        rows = re.findall("<tr>(<td.*)</tr>", self.inside(name))
        return [[html.unescape(c) for c in re.findall("<td.*?>(.*?)</td>", row)] for row in rows]


def both(areas, formula="y ~ x", **options):
    return [geosae.fit_fh(areas, formula, **options), geosae.fit_sfh(areas, formula, **options)]


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    plots = gpd.read_file(SAMPLES / "plots.gpkg")
    areas = gpd.read_file(SAMPLES / "counties.gpkg").sae.direct(plots, "volume")
    areas = areas.sae.zonal(SAMPLES / "canopy.tif").assign(volume_units="m3/ha")
    areas.loc[5, "name"] = "Ávery"
    fits, path = both(areas, "volume ~ canopy_mean"), tmp_path_factory.mktemp("report") / "r.html"
    open_figures = pyplot.get_fignums()
    geosae.report(areas, fits, path)
    assert pyplot.get_fignums() == open_figures
    return areas.sae.attach(fits[0]).sae.attach(fits[1]), fits, Page(path)


def column(browser, at):
    return browser.locator(f"#area-table td:nth-child({at + 1})").all_text_contents()


@slow
def test_pictures_sorting_and_searching_in_the_browser(sample):
    areas, _, page = sample
    with opened(page.path) as browser:
        sizes = browser.evaluate("[...document.images].map((i) => i.complete && i.naturalWidth)")
        assert len(sizes) == 6
        assert min(sizes) > 500
        assert column(browser, 1) == areas["fips"].tolist()

        headings = browser.locator("#area-table thead button")
        for at, values in (3, areas["sfh_eblup"]), (8, areas["volume"]):
            for ascending in True, False:
                headings.nth(at).click()
                ordered = values.sort_values(ascending=ascending)
                assert column(browser, at) == ["" if np.isnan(v) else f"{v:.1f}" for v in ordered]
        headings.first.press("Enter")
        assert column(browser, 0)[:2] == ["Accomack", "Alamance"]

        for words, found in [
            ("AVERY", ["37011"]),
            ("lee va", areas.query("name.str.contains('[Ll]ee') and state == 'VA'")["fips"]),
            ("unsampled", areas.query("volume_n == 0")["fips"]),
            ("nowhere", []),
        ]:
            browser.fill("#search", words)
            assert sorted(column(browser, 1)) == sorted(found)
            assert browser.inner_text("#count") == f"{len(found)} of 328 rows"
        browser.fill("#search", "")
        assert len(column(browser, 0)) == 328


@slow
def test_a_phone_needs_no_sideways_scrolling_and_no_scripts(sample):
    with opened(sample[2].path, viewport=PHONE) as browser:
        assert browser.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        picture = browser.locator("img").first
        picture.click()
        assert picture.bounding_box()["width"] > 2 * PHONE["width"]
        assert browser.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    with opened(sample[2].path, java_script_enabled=False) as browser:
        assert browser.locator("#area-table tbody tr:visible").count() == 328
        assert not browser.locator("#search").is_visible()


@slow
def test_a_long_table_is_searched_and_sorted_whole(written, no_pictures):
    areas = pd.DataFrame({"y": np.arange(-300, 400) * 10.0, "y_var": 1.0})
    areas.index = pd.Index([f"stand {at}" for at in range(700)], name="stand")
    with opened(written(areas, geosae.fit_fh(areas, "y ~ 1")).path) as browser:
        assert browser.inner_text("#count") == "700 rows, of which the first 500 show"
        browser.fill("#search", "699")
        assert column(browser, 0) == ["stand 699"]
        browser.fill("#search", "")
        browser.locator("#area-table thead button").nth(1).dblclick()
        browser.click("#more")
        assert column(browser, 0) == areas.index[::-1].tolist()


@slow
def test_users_text_stays_text(written):
    areas = model_areas(side=5).rename(columns={"y": "<i>y", "y_var": "<i>y_var", "x": "<u>x"})
    areas = areas.assign(**{HOSTILE: HOSTILE, "<i>y_units": HOSTILE})
    fit = geosae.fit_sfh(areas, "`<i>y` ~ `<u>x`", name="<b>")
    page = written(areas, fit, title=HOSTILE, label=HOSTILE)
    with opened(page.path) as browser:
        assert browser.title() == browser.inner_text("h1") == HOSTILE
        assert column(browser, 0) == [HOSTILE] * 25
        assert browser.locator("b, i, u, img:not([src^='data:'])").count() == 0
        assert browser.locator("script").count() == 2


def test_the_opening_and_the_table_have_the_fits_numbers(sample):
    areas, fits, page = sample
    ser, cv = areas["sfh_ser"].median(), areas["sfh_cv"].median()
    direct_cv = 100 * fits[1].sampling_var ** 0.5 / areas["volume"].replace(0, np.nan)
    top = areas.loc[areas["sfh_eblup"].idxmax()]
    for name, words in [
        ("estimated", "estimates volume (m³/ha) in 328 areas"),
        ("estimated", "plots (2,871 in all)"),
        ("estimated", f"to {top.sfh_eblup:.1f} ({top['name']}, {top.state})"),
        ("estimated", "In 27 of the areas there is no direct estimate"),
        ("gained", f"is {1 - ser:.0%} smaller"),
        ("gained", f"about {ser**-2:.1f} times the sample"),
        ("gained", f"is {cv:.1f}% of the estimate, against {direct_cv.median():.1f}%"),
        ("favoured", "The test favours Spatial Fay-Herriot."),
        ("favoured", f"likelihood ratio {geosae.likelihood_ratio(*fits).statistic:.1f},"),
        ("worries", f"In {(areas['sfh_cv'] > 30).sum()} of 328 areas the error is over 30%"),
        ("further", "27 of 328 areas (Arlington 51013, "),
        ("repeat", "fit = geosae.fit_sfh(areas, 'volume ~ canopy_mean')"),
        ("repeat", f"geosae {geosae.__version__}"),
    ]:
        assert words in page.text(name)
    row = areas.iloc[0]
    sfh, fh = (
        [f"{row[f'{m}_{p}']:.1f}" for p in ("eblup", "cv", "lo", "hi")] for m in ("sfh", "fh")
    )
    direct = [f"{row.volume:.1f}", f"{direct_cv[0]:.1f}", str(row.volume_n)]
    assert page.rows()[0] == ["Alamance", "37001", "NC", *sfh, "", *direct, *fh, ""]
    assert not re.search(r"https?://|\bnan\b", re.sub('"data:.*?"', "", page.source))


def test_the_plain_model_leads_unless_the_test_is_against_it(written, no_pictures):
    areas = model_areas(rho=0)
    fits = both(areas)
    page = written(areas, fits[::-1])
    assert "The test favours Fay-Herriot." in page.text("favoured")
    assert f"p = {geosae.likelihood_ratio(*fits).pvalue:.3f}" in page.text("favoured")
    assert page.rows()[0][1] == f"{fits[0].estimates['fh_eblup'][0]:.1f}"


def test_the_aic_ranks_only_fits_that_it_can_compare(written, no_pictures):
    areas = surveyed_areas()
    flat, sloped = geosae.fit_fh(areas, "y ~ 1", name="flat"), geosae.fit_fh(areas, "y ~ x")
    assert "Fay-Herriot (fh) has the lowest AIC" in written(areas, [flat, sloped]).text("favoured")
    pooled = geosae.fit_fh(areas, "y ~ 1", smooth="pooled", name="flat")
    page = written(areas, [pooled, sloped])
    assert "leads with the first: Fay-Herriot (flat)" in page.text("favoured")
    assert "AIC" not in page.text("overview")
    assert "their SERs cannot be compared" in page.text("precision")


def test_a_loss_of_precision_is_not_called_a_gain(written, no_pictures):
    areas = model_areas()
    total = {"totals": areas["truth"].sum(), "totals_var": 1e5}
    fit = geosae.benchmark(areas, geosae.fit_fh(areas, "y ~ x"), size=1, **total)
    page, ser = written(areas, fit), fit.estimates["fh_ser"].median()
    assert f"None: in a typical area the model's error is {ser - 1:.0%} larger" in page.text(
        "gained"
    )
    assert "benchmarked" in page.text("estimated")
    assert "before it was made to add up" in page.text("diagnostics")


def test_warnings_come_first_and_no_note_is_lost(written, no_pictures):
    areas = model_areas(side=4, unsampled=2).iloc[[0, 1, 2, 3, 4, 5, 6, 7, 15]]
    fit = geosae.fit_sfh(areas, "y ~ 1")
    page = written(areas, fit)
    assert "are islands" in page.urgent
    assert "Only" not in page.urgent
    assert all(note in page.text("worries") for note in fit.notes)


JARGON = re.compile(r"sigma|\brho|Cook|REML|R-hat|likelihood|RMSE")


def test_no_serious_note_has_jargon_for_a_manager():
    wordings = {
        name: kind.manager or without_rmse(kind.analyst)
        for name, kind in KINDS.items()
        if kind.level != REMARK
    }
    assert len(wordings) > 30
    assert [name for name, text in wordings.items() if JARGON.search(text)] == []


@pytest.mark.parametrize("by", [None, "part"])
@pytest.mark.parametrize("seed", range(4))
@slow
def test_the_opening_of_a_hard_fit_has_no_jargon(written, no_pictures, seed, by):
    areas = model_areas(seed, side=5, unsampled=0).iloc[[*range(15), 24]]
    areas = areas.assign(y_var=areas["y_var"] * 10 ** (seed - 2), part=["a", "b"] * 8)
    fit = geosae.fit_sfh(areas, "y ~ x", by=by)
    page = written(areas, fit)
    assert JARGON.search(page.text("technical"))
    assert not JARGON.search(page.urgent)
    assert all(note in page.text("worries") for note in fit.notes)
    assert ("b: " in page.urgent) == (by is not None)


def test_estimates_at_the_bound_are_counted_as_imprecise(written, no_pictures):
    areas = model_areas().eval("y = y - y.quantile(0.3)")
    fit = geosae.fit_fh(areas, "y ~ x", lower=0)
    page, table = written(areas, fit), fit.estimates
    count = (table["fh_rmse"] > 0.3 * table["fh_eblup"]).sum()
    assert count > (table["fh_cv"] > 30).sum()
    assert f"In {count} of 64 areas the error is over 30%" in page.urgent
    assert "at the bound" in page.text("further")
    assert "at the bound" not in page.urgent


def test_units_and_plot_counts_can_be_named(written, no_pictures):
    areas = model_areas().assign(plots=3)
    page = written(areas, geosae.fit_fh(areas, "y ~ x"), units="t", n="plots")
    assert "estimates y (t) in" in page.text("estimated")
    assert "(192 in all)" in page.text("estimated")


def test_a_report_of_published_estimates_does_not_speak_of_plots(written, no_pictures):
    areas = model_areas().assign(households=30, y_moe=lambda own: 1.645 * own["y_var"] ** 0.5)
    for n in None, "households":
        page = written(areas, geosae.fit_fh(areas, "y ~ x", moe="y_moe", n=n), n="households")
        assert ">Sample size</button>" in page.source
        assert not re.search(r"\bplots?\b", page.source, re.IGNORECASE)


def test_a_model_of_plots_does_not_take_the_units_of_another_column(written, no_pictures):
    areas, plots = skewed_plots(plots=8)
    means = areas.sae.direct(plots, "y", on="id").assign(y_units="t/ha")
    totals = areas.sae.direct(plots, "y", on="id", size="ha", total=True).assign(y_units="t")
    for frame, quantity in (means, "y (t/ha)"), (totals, "y"):
        page = written(frame, geosae.fit_bhf(frame, plots, "y ~ 1", on="id"))
        assert f"estimates {quantity} in" in page.text("estimated")


@slow
def test_a_grouped_fit_with_a_failed_group(written):
    areas = model_areas().assign(part=["north"] * 62 + ["tiny"] * 2)
    page = written(areas, geosae.fit_fh(areas, "y ~ x", by="part"))
    assert "There is no estimate for 2 of the areas" in page.text("estimated")
    assert "tiny: no fit" in page.urgent
    assert "were not tested" in page.urgent
    assert "variances were taken as known" in page.text("further")
    assert [row[-3] for row in page.rows()[-2:]] == ["failed"] * 2
    assert "The estimates (Fay-Herriot)" in page.pictures


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda areas: pd.DataFrame(areas.drop(columns="geometry")), "have no geometry"),
        (lambda areas: areas.set_geometry(areas.centroid), "needs polygons"),
    ],
)
@slow
def test_without_polygons_there_is_all_but_the_maps(written, change, reason):
    areas = change(model_areas())
    page = written(areas, geosae.fit_fh(areas, "y ~ x"))
    assert reason in page.text("no-maps")
    assert page.pictures == [
        "Model against direct estimates",
        "95% intervals",
        "Residuals (Fay-Herriot)",
    ]
    assert "normality" in page.text("diagnostics")


@pytest.mark.parametrize("index", INDEXES)
@slow
def test_rows_keep_their_numbers_under_any_index(written, no_pictures, index):
    areas = surveyed_areas()
    expected = written(areas, both(areas), label="id").rows()
    areas = areas.set_axis(INDEXES[index](len(areas)))
    shown = areas if index == "repeated" else areas.iloc[::-1]
    rows = written(shown, both(areas), label="id").rows()
    assert sorted(rows) == sorted(expected)


def test_some_rows_of_a_fit(written, no_pictures):
    areas = surveyed_areas()
    fit = geosae.fit_sfh(areas, "y ~ x")
    page = written(areas.tail(10), fit)
    assert "in 10 areas" in page.text("estimated")
    assert "It was fitted to 36 areas" in page.text("estimated")
    assert page.rows()[0][:2] == ["26", f"{fit.estimates['sfh_eblup'][26]:.1f}"]


def test_a_table_that_is_cut_says_so(written, no_pictures, monkeypatch):
    monkeypatch.setattr("geosae.reporting.table.MOST_CELLS", 80)
    areas = model_areas()
    page = written(areas, geosae.fit_fh(areas, "y ~ x"))
    assert len(page.rows()) == 10
    assert "only the first 10 of the 64 areas. geosae.export writes all" in page.text("cut")


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_numbers_keep_their_digits_in_any_units(written, no_pictures, scale):
    areas = model_areas().eval(f"y = y * {scale}\ny_var = y_var * {scale**2}")
    fit = geosae.fit_fh(areas, "y ~ x")
    shown = [float(row[1].replace(",", "")) for row in written(areas, fit).rows()]
    np.testing.assert_allclose(shown, fit.estimates["fh_eblup"], rtol=2e-3)


@slow
def test_a_model_of_plots_brings_its_own_direct_estimates(written):
    areas, plots = skewed_plots(plots=8)
    plots["x"] = areas["x"].to_numpy()[plots["id"]]
    fit = geosae.fit_bhf(areas, plots, "y ~ x", on="id")
    page = written(areas.assign(y="other", y_n=99), fit, label="id")
    means = plots.groupby("id")["y"].mean()
    assert [row[5] for row in page.rows()] == [f"{mean:.1f}" for mean in means]
    assert "Plots" not in page.text("area-table")
    assert len(page.pictures) == 5


def test_a_bayesian_fit_is_not_ranked_by_likelihood(written, no_pictures):
    areas = model_areas()
    page = written(areas, [geosae.fit_hb(areas, "y ~ x"), geosae.fit_fh(areas, "y ~ 1")])
    assert "leads with the first: Bayesian Fay-Herriot" in page.text("favoured")
    assert not re.search(r"\bnan\b", page.source)


@slow
def test_a_long_table_is_mapped_in_its_last_period(written):
    periods = [
        model_areas(seed, side=5).assign(id=range(25), year=2000 + seed)[LONG] for seed in (2, 0, 1)
    ]
    table = pd.concat(periods, ignore_index=True)
    page = written(table, geosae.fit_stfh(table, "y ~ x", on="id", time="year"))
    assert "from 2000 to 2002, in 75 rows" in page.text("estimated")
    assert "The estimates (Space-time Fay-Herriot, year 2002)" in page.pictures
    assert re.search(r"of 75 rows \(id \d+ 2002, ", page.text("further"))
    assert [row[:2] for row in page.rows()] == table[["id", "year"]].astype(str).to_numpy().tolist()


@slow
def test_a_forecast_says_that_it_is_one(written):
    areas, plots = skewed_plots(side=4, plots=6)
    visits = plots.reset_index().merge(pd.Series([2005, 2010, 2015], name="year"), "cross")
    visits["y"] += 5 * (visits["year"] - 2005) + np.random.default_rng(0).normal(0, 3, len(visits))
    options = {"method": "reml", "year": 2030, "size": "ha"}
    fit = geosae.fit_trend(visits, "y", time="year", plot="index", areas=areas, on="id", **options)
    page = written(areas, fit)
    assert "in 16 areas, for 2030" in page.text("estimated")
    assert "rising in 16 of the areas" in page.text("estimated")
    assert "2030 is outside the years of the visits" in page.urgent
    assert "Direct" not in page.text("overview") + page.text("area-table")
    assert {"The trend of the whole region", "The change in a year"} < set(page.pictures)
    assert float(page.rows()[0][5]) == pytest.approx(fit.estimates["trend_slope"][0], abs=0.01)


def test_bad_input_writes_nothing(tmp_path):
    areas = model_areas().eval("z = y\nz_var = y_var")
    fit, other = geosae.fit_fh(areas, "y ~ x"), geosae.fit_fh(areas, "z ~ x", name="other")
    path = tmp_path / "report.html"
    for arguments, options, message in [
        ((areas, [], path), {}, "needs a fit"),
        ((areas, "fh", path), {}, "takes a fit"),
        ((areas, [fit, fit], path), {}, "Two fits are named 'fh'"),
        ((areas, [fit, other], path), {}, "one quantity"),
        ((areas.eval("y = y * 2"), fit, path), {}, "not what the fit was given"),
        ((areas, fit, tmp_path), {}, "ends in .html"),
        ((areas, fit, tmp_path / "areas.gpkg"), {}, "ends in .html"),
        ((areas, fit, path), {"label": "truht"}, "Did you mean 'truth'"),
        ((areas, fit, path), {"title": 3}, "must be text"),
    ]:
        with pytest.raises(InputError, match=message):
            geosae.report(*arguments, **options)
    assert list(tmp_path.iterdir()) == []


def test_the_national_report_is_small_and_has_every_county(reference, tmp_path):
    areas = gpd.read_file(reference / "conus_carbon" / "counties.gpkg")
    path = tmp_path / "new" / "report.html"
    geosae.report(areas, both(areas, "carbon ~ log(ppt) + tmean"), path)
    page = Page(path)
    assert path.stat().st_size < 10e6
    assert [row[1] for row in page.rows()] == areas["fips"].tolist()
    assert "add up to 2.8% less than the direct estimates" in page.urgent
