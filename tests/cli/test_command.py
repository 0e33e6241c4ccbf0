import hashlib
import html
import shlex
import shutil
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose

import geosae
from common import SAMPLES, model_areas, quiet, skewed_plots, slow, write_raster
from geosae.cli import report
from geosae.cli.main import main
from geosae.cli.options import EXAMPLES, check_together, read_options


@pytest.fixture
def areas(tmp_path, monkeypatch):
    """areas.gpkg in the working folder. Maps are drawn once, in the test of the samples."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_save_map", lambda *arguments: arguments[-1].write_bytes(b""))
    monkeypatch.setattr("geosae.reporting.figures._picture", lambda *given, **more: [])
    areas = model_areas()
    areas.insert(0, "id", [f"{i:03}" for i in range(len(areas))])
    areas.to_file("areas.gpkg")
    return areas


def run(arguments="areas.gpkg", formula="y ~ x"):
    return main(["estimate", "--formula", formula, "--out", "out", *shlex.split(arguments)])


def assert_estimates(expected):
    assert_allclose(pd.read_csv("out/estimates.csv")["sfh_eblup"], expected["sfh_eblup"])


def assert_fits(areas, *fits):
    result = pd.read_csv("out/estimates.csv")
    for fit in fits:
        numbers = areas.sae.attach(fit).filter(like=f"{fit.name}_").select_dtypes("number")
        assert_allclose(result[numbers.columns], numbers)


def report_text():
    with open("out/report.html", encoding="utf-8") as file:
        return html.unescape(file.read())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@slow
def test_the_samples_end_to_end(tmp_path):
    arguments = (
        "counties.gpkg --plots plots.gpkg --raster canopy=canopy.tif --formula volume~canopy_mean"
    )
    command = [sys.executable, "-m", "geosae", "estimate", *arguments.split(), "--out", tmp_path]
    finished = subprocess.run(command, cwd=SAMPLES, capture_output=True, text=True, check=True)
    assert finished.stderr == ""

    expected = (
        gpd.read_file(SAMPLES / "counties.gpkg")
        .sae.direct(gpd.read_file(SAMPLES / "plots.gpkg"), "volume")
        .sae.zonal(SAMPLES / "canopy.tif")
        .sae.fh("volume ~ canopy_mean")
        .sae.sfh("volume ~ canopy_mean")
    )
    result = gpd.read_file(tmp_path / "estimates.gpkg", layer="estimates")
    assert list(result.columns.drop("geometry")) == list(expected.columns.drop("geometry"))
    assert shapely.equals(result.geometry, expected.geometry).all()
    numbers = expected.select_dtypes("number")
    assert_allclose(result[numbers.columns], numbers)
    assert_allclose(pd.read_csv(tmp_path / "estimates.csv")[numbers.columns], numbers)
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in report.map_files())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 6
    assert "Alamance" in page
    assert "The test favours Spatial Fay-Herriot." in page
    assert "The test favours Spatial Fay-Herriot." in finished.stdout
    assert hashlib.sha256((SAMPLES / "canopy.tif").read_bytes()).hexdigest() in page
    assert "<code>--method reml</code>" in page


@slow
def test_a_reader_that_leaves_early_stops_nothing(tmp_path):
    command = [sys.executable, "-m", "geosae", "demo", "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert (tmp_path / "report.html").exists()


def test_a_table_saved_in_another_locale(areas):
    areas[["id", "x", "geometry"]].to_file("shapes")
    shutil.make_archive("shapes", "zip", "shapes")
    table = areas[["id", "y", "y_var"]].astype({"id": int}).dropna().iloc[::-1]
    table.rename(columns={"y_var": "V"}).to_csv("t.csv", sep=";", decimal=",", encoding="utf-16")
    assert run("shapes.zip --table t.csv --on id --var v") == 0
    assert_estimates(areas.sae.sfh("y ~ x"))


@slow
def test_plots_from_a_csv_by_id_or_by_coordinates(areas, capsys):
    plots = areas.loc[areas.index.repeat(3)].reset_index(drop=True)
    places = plots.centroid.to_crs(4326)
    values = plots["truth"] + np.random.default_rng(0).normal(size=len(plots))
    table = pd.DataFrame({"id": plots["id"], "Lon": places.x, "Lat": places.y, "v": values})
    table.to_csv("plots.csv", index=False)
    for arguments in ("--on id", "--plots-crs EPSG:4326"):
        assert run(f"areas.gpkg --plots plots.csv {arguments}", "v ~ x") == 0
        assert_estimates(areas.sae.direct(table, "v", on="id").sae.sfh("v ~ x"))
    for arguments, message in [("", "have no CRS"), ("--xy lat lon --plots-crs 4326", "swapped")]:
        assert run(f"areas.gpkg --plots plots.csv {arguments}", "v ~ x") == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "formula", "message"),
    [
        ("absent.gpkg", "y ~ x", "no file absent.gpkg"),
        ("junk.gpkg", "y ~ x", "cannot be read as a GIS file"),
        ("two.gpkg", "y ~ x", "layers a, b. Choose one with --layer."),
        ("two.gpkg --layer b", "y ~ x", "--zero-var unsampled"),
        ("areas.gpkg", "y ~ truht", "Did you mean 'truth'"),
        ("areas.gpkg --table twice.csv", "y ~ x", "needs --on"),
        ("areas.gpkg --table twice.csv --on id", "y ~ x", "repeat 'id': 001"),
        ("areas.gpkg --raster canopy.tif", "y ~ x", "NAME=FILE"),
        ("areas.gpkg --raster c=absent.tif", "y ~ c_mean", "absent.tif cannot be read"),
        ("areas.gpkg --out junk.gpkg", "y ~ x", "is a file"),
        ("areas.gpkg --weights knn", "y ~ x", "--k and --weights knn go together"),
        ("areas.gpkg --threshold 5", "y ~ x", "--threshold and --weights distance"),
        ("areas.gpkg --weights knn --k 64", "y ~ x", "need --k, a whole number from 1 to 63"),
        ("areas.gpkg --strata s", "y ~ x", "--strata needs --stratum-weights"),
        ("areas.gpkg --stratum-weights twice.csv", "y ~ x", "needs --plots"),
        ("areas.gpkg --moe-level 0.95", "y ~ x", "--moe-level needs --moe"),
        ("absent.gpkg --var v --se s", "y ~ x", "--var and --se each name"),
        ("areas.gpkg --alpha 0.05", "y ~ x", "--alpha needs --select"),
        ("areas.gpkg --select --keep z", "y ~ x", "--keep names 'z'"),
        ("areas.gpkg --benchmark", "y ~ x", "Pass --size a column"),
        ("areas.gpkg --benchmark idd --size ha", "y ~ x", "Did you mean 'id'"),
        ("areas.gpkg --benchmark --size ha --totals twice.csv", "y ~ x", "has 2 totals"),
        ("areas.gpkg --size acres --response-units m3/ha", "y ~ x", "--size is 'ha'"),
        ("areas.gpkg --smooth pooled", "y ~ x", "Name them with --n."),
        ("areas.gpkg --label name", "y ~ x", "no column 'name'"),
        ("areas.gpkg", "y ~ I(open('made', 'w'))", "not allowed"),
        ("areas.gpkg", "y ~ {x.to_csv('made')}", "not allowed"),
        ("areas.gpkg", "y ~ np.save(x)", "not allowed"),
        ("areas.gpkg", "y ~ I(x + 9**9**9)", "not allowed"),
    ],
)
@slow
def test_bad_input_gives_one_message_and_no_output(
    areas, tmp_path, capsys, arguments, formula, message
):
    (tmp_path / "junk.gpkg").write_text("junk")
    (tmp_path / "twice.csv").write_text("id,z\n001,1\n1,2\n")
    areas.to_file("two.gpkg", layer="a")
    areas.assign(y_var=0.0).to_file("two.gpkg", layer="b")
    before = contents(tmp_path)
    assert run(arguments, formula) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("fault", "status"), [(OSError("disk full"), 2), (KeyboardInterrupt(), 130)]
)
@slow
def test_a_failed_run_leaves_earlier_outputs_whole(areas, tmp_path, monkeypatch, fault, status):
    def fail(*arguments):
        raise fault

    assert run() == 0
    before = contents(tmp_path / "out")
    monkeypatch.setattr(report, "_save_map", fail)
    assert run(formula="y ~ log(x)") == status
    assert contents(tmp_path / "out") == before


def test_an_input_is_never_overwritten(areas, tmp_path, capsys):
    assert run() == 0
    before = contents(tmp_path / "out")
    assert run("out/estimates.gpkg") == 2
    assert "is an input" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


def test_a_second_run_keeps_the_other_layers(areas):
    assert run() == 0
    areas.head(3).to_file("out/estimates.gpkg", layer="mine")
    assert run(formula="y ~ log(x)") == 0
    layers = [name for name, kind in pyogrio.list_layers("out/estimates.gpkg") if kind]
    assert sorted(layers) == ["estimates", "mine"]
    result = gpd.read_file("out/estimates.gpkg", layer="estimates")
    assert_allclose(result["fh_eblup"], areas.sae.fh("y ~ log(x)")["fh_eblup"])


@quiet
def test_a_formula_can_use_each_documented_function(areas):
    x = areas["x"]
    terms = {name: getattr(np, name)(x) for name in ("log", "log2", "log10", "log1p", "exp")}
    terms |= {"sqrt": x**0.5, "center": x - x.mean(), "scale": (x - x.mean()) / x.std()}
    formula = " + ".join(f"{name}(x)" for name in terms)
    assert run(formula=f"y ~ I({formula} + abs(x - 3)) + C(x > 3)") == 0
    areas["sum"], areas["high"] = sum(terms.values()) + (x - 3).abs(), 1.0 * (x > 3)
    assert_estimates(areas.sae.sfh("y ~ sum + high"))


def test_users_text_and_columns_survive(areas, tmp_path):
    areas.loc[:2, "id"] = ["=1+1", "<b>x</b>", "-5"]
    areas.assign(fid=areas.index[::-1], geom="g", FH_CV=7).to_file("areas.geojson")
    assert run("areas.geojson") == 0
    assert pd.read_csv("out/estimates.csv")["id"][:3].tolist() == ["'=1+1", "<b>x</b>", "-5"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x" in page
    assert "<b>" not in page
    result = gpd.read_file("out/estimates.gpkg", layer="estimates")
    assert result["id"].tolist() == areas["id"].tolist()
    assert result.loc[0, ["fid", "geom", "FH_CV_"]].tolist() == [63, "g", 7]


def test_whole_numbers_with_gaps_keep_their_digits(areas):
    numbers = pd.array([2**53 + 1, None, *range(62)], "Int64")
    areas.assign(cn=numbers).to_file("areas.gpkg")
    assert run() == 0
    assert pd.read_csv("out/estimates.csv", dtype=str)["cn"][[0, 2]].tolist() == [
        str(2**53 + 1),
        "0",
    ]


def test_new_estimates_are_not_fitted_with_old_variances(areas, capsys):
    areas.assign(y=areas["y"] * 14)[["id", "y"]].to_csv("t.csv", index=False)
    assert run("areas.gpkg --table t.csv --on id") == 2
    assert "no column 'y_var'" in capsys.readouterr().err


def test_a_table_may_repeat_columns_that_have_gaps(areas):
    areas["y"] = areas["y"].round(3)
    areas["unit"] = pd.array([None, *range(63)], "Int64")
    areas.to_file("areas.gpkg")
    areas[["id", "y", "unit"]].to_csv("t.csv", index=False)
    assert run("areas.gpkg --table t.csv --on id") == 0
    assert_estimates(areas.sae.sfh("y ~ x"))
    assert not pd.read_csv("out/estimates.csv").columns.str.endswith("_areas").any()


WITHIN_REACH = {"kind": "distance", "threshold": 2100}


@quiet
@pytest.mark.parametrize(
    ("arguments", "shared", "spatial"),
    [
        ("--method ml --weights rook", {"method": "ml"}, {"weights": "rook"}),
        ("--method moment", {"method": "moment"}, {"method": "reml"}),
        ("--weights knn --k 5", {}, {"weights": {"kind": "knn", "k": 5}}),
        ("--weights distance --threshold 2100", {}, {"weights": WITHIN_REACH}),
        ("--lower 57 --mse integrated", {"lower": 57, "mse": "integrated"}, {}),
        ("--upper 62", {"upper": 62}, {}),
        ("--transform log", {"transform": "log"}, {}),
        ("--se error", {"se": "error"}, {}),
        ("--moe error --moe-level 0.95 --format leaflet", {"moe": "error", "moe_level": 0.95}, {}),
        ("--n n --smooth regional --size 1", {"n": "n", "smooth": "regional", "size": 1}, {}),
    ],
)  # fmt: skip
@slow
def test_model_options_give_the_librarys_numbers(areas, arguments, shared, spatial):
    areas["n"], areas["error"] = 3 + areas.index % 7, areas["y_var"] / 2
    areas.to_file("areas.gpkg")
    if isinstance(spatial.get("weights"), dict):
        spatial = {"weights": areas.sae.weights(**spatial["weights"])}
    assert run(f"areas.gpkg {arguments}") == 0
    fits = (
        geosae.fit_fh(areas, "y ~ x", **shared),
        geosae.fit_sfh(areas, "y ~ x", **shared | spatial),
    )
    assert_fits(areas, *fits)


@quiet
@pytest.mark.parametrize("source", ["strata.csv --on id", "strata.gpkg", "strata.tif"])
@slow
def test_strata_from_a_table_polygons_or_a_raster(areas, source):
    areas, plots = skewed_plots(plots=12)
    west, south, _, north = areas.bounds.loc[plots["id"]].to_numpy().T
    wet = plots.index % 2 == 0  # the western quarter of each area, with half of its plots
    places = gpd.points_from_xy(west + np.where(wet, 100, 600), (south + north) / 2)
    plots = gpd.GeoDataFrame(plots.assign(kind=wet * 1), geometry=places, crs=areas.crs)
    shares = pd.DataFrame({"kind": [1, 0], "weight": [0.25, 0.75]}).merge(areas["id"], "cross")
    left, bottom, _, top = areas.total_bounds
    edges, kinds = left + 250 * np.arange(25), np.tile([1, 0, 0, 0], 6).astype("uint8")
    strips = shapely.box(edges[:-1], bottom, edges[1:], top)
    gpd.GeoDataFrame({"kind": kinds}, geometry=strips, crs=areas.crs).to_file("strata.gpkg")
    write_raster("strata.tif", np.tile(kinds, (24, 1)), pixel=250)
    shares.to_csv("strata.csv", index=False)
    areas.to_file("areas.gpkg")
    plots.to_file("plots.gpkg")
    assert run(f"areas.gpkg --plots plots.gpkg --strata kind --stratum-weights {source}") == 0
    means = plots.groupby(["id", "kind"])["y"].mean().unstack()
    assert_allclose(pd.read_csv("out/estimates.csv")["y"], means @ [0.75, 0.25])


def test_selection_serves_both_models_and_is_reported(areas, capsys):
    areas[["a", "b"]] = np.random.default_rng(1).normal(size=(64, 2))
    areas.to_file("areas.gpkg")
    assert run("areas.gpkg --select --keep b", "y ~ a + x + b") == 0
    assert_fits(areas, geosae.fit_fh(areas, "y ~ x + b"), geosae.fit_sfh(areas, "y ~ x + b"))
    assert "The selected formula is y ~ x + b" in capsys.readouterr().out
    assert '<td class="text">y ~ x + b</td><td class="text">a</td>' in report_text()


@slow
def test_benchmarked_estimates_add_up(areas, capsys):
    areas["half"] = np.where(areas.index < 32, "01", "02")
    areas.to_file("areas.gpkg")
    assert run("areas.gpkg --benchmark half --size ha") == 0
    sums = pd.read_csv("out/estimates.csv").dropna(subset="y").groupby("half").sum()
    assert_allclose(sums[["fh_eblup", "sfh_eblup"]], sums[["y", "y"]])
    assert "pass --unsampled zero" in capsys.readouterr().err
    assert 'pass <span class="flag">--unsampled zero</span>' in report_text()
    assert "unsampled=" not in report_text()

    table = {"half": [2, 1], "Total": [190_000, 200_000], "total_var": [1e6, 4e6]}
    pd.DataFrame(table).to_csv("totals.csv", index=False)
    assert run("areas.gpkg --benchmark half --size ha --totals totals.csv") == 0
    totals = {"totals": {1: 200_000, 2: 190_000}, "totals_var": {1: 4e6, 2: 1e6}}
    fit = geosae.benchmark(areas, geosae.fit_sfh(areas, "y ~ x"), "half", size="ha", **totals)
    assert_fits(areas, fit)

    pd.DataFrame({"total": [390_000]}).to_csv("totals.csv", index=False)
    assert run("areas.gpkg --benchmark --size ha --totals totals.csv") == 0
    assert pd.read_csv("out/estimates.csv")["fh_eblup"].sum() * 100 == pytest.approx(390_000)
    assert "A column total_var in --totals gives" in report_text()


def test_a_warning_that_benchmarking_mends_is_not_given(areas, capsys):
    areas, plots = skewed_plots(plots=6)
    areas.sae.direct(plots, "y", on="id").eval("v = y_var + 1").to_file("areas.gpkg")
    assert run("areas.gpkg --var v") == 0
    assert "--benchmark makes the totals agree" in capsys.readouterr().err
    assert run("areas.gpkg --var v --benchmark --size ha") == 0
    assert "totals agree" not in capsys.readouterr().err + report_text()


@slow
def test_further_formats(areas, tmp_path, capsys):
    formats = "--format " + " --format ".join(["parquet", "geojson", "shp", "xlsx", "leaflet"])
    assert run(f"areas.gpkg {formats} --title '<i>Ours' --response-units t/ha --label id") == 0
    expected = areas.sae.sfh("y ~ x")["sfh_eblup"]
    readers = {"parquet": gpd.read_parquet, "xlsx": pd.read_excel}
    for suffix in "parquet", "geojson", "shp", "xlsx":
        table = readers.get(suffix, gpd.read_file)(f"out/estimates.{suffix}")
        assert_allclose(table["sfh_eblup"], expected)
    assert f'"{expected[0]:.1f}"' in (tmp_path / "out" / "map.html").read_text(encoding="utf-8")
    assert "<h1>&lt;i&gt;Ours</h1>" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "y (t/ha)" in report_text()

    before = contents(tmp_path / "out")
    assert run("out/estimates.shp --format shp") == 2
    assert contents(tmp_path / "out") == before
    capsys.readouterr()
    assert run("areas.gpkg --format xlsx") == 0
    stale = "did not write estimates.parquet, estimates.geojson, estimates.shp, map.html"
    assert stale in capsys.readouterr().err


def test_parquet_names_its_extra_before_the_run(areas, monkeypatch, capsys):
    monkeypatch.setattr("geosae.cli.outputs.find_spec", lambda name: None)
    assert run("absent.gpkg --format parquet") == 2
    assert "[parquet]" in capsys.readouterr().err


def test_the_help_has_examples_that_parse(capsys):
    with pytest.raises(SystemExit):
        main(["estimate", "--help"])
    assert EXAMPLES in capsys.readouterr().out
    lines = EXAMPLES.replace("\\\n", " ").splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("    geosae")]
    for command in commands:
        check_together(read_options(command))
    main_options = {"--method", "--weights", "--smooth", "--strata", "--lower", "--benchmark"}
    assert {*main_options, "--select", "--format"} < {word for words in commands for word in words}
