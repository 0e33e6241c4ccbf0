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

from common import SAMPLES, model_areas
from geosae.cli import report
from geosae.cli.main import main


@pytest.fixture
def areas(tmp_path, monkeypatch):
    """areas.gpkg in the working folder. Maps are drawn once, in the test of the samples."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_save_map", lambda *arguments: arguments[-1].write_bytes(b""))
    areas = model_areas()
    areas.insert(0, "id", [f"{i:03}" for i in range(len(areas))])
    areas.to_file("areas.gpkg")
    return areas


def run(arguments="areas.gpkg", formula="y ~ x"):
    return main(["estimate", "--formula", formula, "--out", "out", *shlex.split(arguments)])


def assert_estimates(expected):
    assert_allclose(pd.read_csv("out/estimates.csv")["sfh_eblup"], expected["sfh_eblup"])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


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
    result = gpd.read_file(tmp_path / "estimates.gpkg")
    assert list(result.columns.drop("geometry")) == list(expected.columns.drop("geometry"))
    assert shapely.equals(result.geometry, expected.geometry).all()
    numbers = expected.select_dtypes("number")
    assert_allclose(result[numbers.columns], numbers)
    assert_allclose(pd.read_csv(tmp_path / "estimates.csv")[numbers.columns], numbers)
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in report.MAP_FILES)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 6
    assert "Alamance" in page


def test_a_table_saved_in_another_locale(areas):
    areas[["id", "x", "geometry"]].to_file("shapes")
    shutil.make_archive("shapes", "zip", "shapes")
    table = areas[["id", "y", "y_var"]].astype({"id": int}).dropna().iloc[::-1]
    table.rename(columns={"y_var": "V"}).to_csv("t.csv", sep=";", decimal=",", encoding="utf-16")
    assert run("shapes.zip --table t.csv --on id --var v") == 0
    assert_estimates(areas.sae.sfh("y ~ x"))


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
        ("areas.gpkg", "y ~ I(open('made', 'w'))", "not allowed"),
        ("areas.gpkg", "y ~ {x.to_csv('made')}", "not allowed"),
        ("areas.gpkg", "y ~ np.save(x)", "not allowed"),
        ("areas.gpkg", "y ~ I(x + 9**9**9)", "not allowed"),
    ],
)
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
    assert sorted(pyogrio.list_layers("out/estimates.gpkg")[:, 0]) == ["estimates", "mine"]
    result = gpd.read_file("out/estimates.gpkg", layer="estimates")
    assert_allclose(result["fh_eblup"], areas.sae.fh("y ~ log(x)")["fh_eblup"])


def test_users_text_and_columns_survive(areas, tmp_path):
    areas.loc[:2, "id"] = ["=1+1", "<b>x</b>", "-5"]
    areas.assign(fid=areas.index[::-1], geom="g", FH_CV=7).to_file("areas.geojson")
    assert run("areas.geojson") == 0
    assert pd.read_csv("out/estimates.csv")["id"][:3].tolist() == ["'=1+1", "<b>x</b>", "-5"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x" in page
    assert "<b>" not in page
    result = gpd.read_file("out/estimates.gpkg")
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
