"""GIS files as people have them, and awkward rows in them, through the command."""

import re
import shutil

import pytest
from numpy.testing import assert_allclose
from test_every_estimator import OF_PREDICTORS, REFUSED, SAME, clean, expected

from common import quiet, slow
from geosae.cli.main import main

pytestmark = [quiet, pytest.mark.filterwarnings("ignore:'crs' was not provided")]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the command's spatial estimates, or its message. Nothing is drawn."""
    monkeypatch.chdir(tmp_path)
    written = []
    monkeypatch.setattr("geosae.cli.outputs.write_all", lambda areas, *_: written.append(areas))

    def estimate(areas, *options, job=None):
        job = job or clean()
        job.plots.to_file("plots.gpkg")
        given = [areas, "--plots", "plots.gpkg", "--formula", job.formula, "--out", "out", *options]
        if main(["estimate", *given]):
            return capsys.readouterr().err
        return written[-1][["sfh_eblup", "sfh_rmse"]].to_numpy()

    return estimate


def test_several_layers_are_listed_and_one_can_be_picked(run):
    clean().areas[:4].to_file("areas.gpkg", layer="old")
    clean().areas.to_file("areas.gpkg", layer="new")
    assert "has the layers old, new. Choose one with --layer" in run("areas.gpkg")
    assert_allclose(run("areas.gpkg", "--layer", "new"), expected("sfh"))


@pytest.mark.parametrize("inside", [".", "folder"])
def test_a_zipped_shapefile(run, tmp_path, inside):
    (folder := tmp_path / "packed" / inside).mkdir(parents=True)
    clean().areas.to_file(folder / "areas.shp")
    assert_allclose(run(shutil.make_archive("areas", "zip", "packed")), expected("sfh"))


def test_a_shapefile_without_a_crs_fails_only_where_one_is_needed(run, tmp_path):
    clean().areas.to_file("areas.shp")
    (tmp_path / "areas.prj").unlink()
    assert_allclose(run("areas.shp", "--on", "id"), expected("sfh"))
    assert "no CRS for the areas" in run("areas.shp")
    assert "no CRS" in run("areas.shp", "--on", "id", "--size", "ha")


def test_a_shapefile_without_its_table_or_index(run, tmp_path, capsys):
    clean().areas.to_file("areas.shp")
    (tmp_path / "areas.dbf").unlink()
    assert run("areas.shp", "--formula", "y ~ 1").shape == (25, 2)
    assert "warning: areas.shp lacks areas.dbf" in capsys.readouterr().err
    (tmp_path / "areas.shx").unlink()
    assert "areas.shx" in run("areas.shp")


@pytest.mark.parametrize("name", ["final!.gpkg", "a!b.gpkg", "año #2; 50%?.gpkg"])
def test_signs_in_a_path(run, tmp_path, name):
    clean().areas[:9].to_file("b.gpkg")
    clean().areas.to_file("areas.gpkg")
    (tmp_path / "areas.gpkg").rename(name)
    assert_allclose(run(name), expected("sfh"))


@pytest.mark.parametrize(
    "case",
    [
        "spaces and accents",
        "floats as ids",
        "spaces and case in ids",
        "degrees and feet",
        "Z values",
        "invalid rings",
        "multipolygons",
    ],
)
@slow
def test_awkward_layers_give_the_same_estimates(run, case):
    job = SAME[case](clean())
    job.areas.to_file("areas.gpkg")
    assert_allclose(
        run("areas.gpkg", *["--on", "id"] * bool(job.on), job=job), expected("sfh"), rtol=1e-6
    )


@pytest.mark.parametrize(
    "case", [*sorted(REFUSED.keys() - {"a repeated column", "a misspelt column"}), *OF_PREDICTORS]
)
def test_bad_layers_give_the_librarys_message(run, case):
    change, message = (REFUSED | OF_PREDICTORS)[case]
    job = change(clean())
    job.areas.to_file("areas.gpkg")
    assert re.search(message, run("areas.gpkg", *["--on", "id"] * bool(job.on), job=job))
