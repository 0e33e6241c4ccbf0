"""A raster's band, nodata and CRS through the command."""

import re
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import model_areas, slow, write_raster
from geosae.cli.main import main

pytestmark = slow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the areas, if any, and what the command said."""
    monkeypatch.chdir(tmp_path)
    model_areas().to_file("areas.gpkg")

    def estimate(arguments):
        results = [None]
        monkeypatch.setattr("geosae.cli.outputs.write_all", lambda a, *_: results.append(a))
        main(shlex.split(f"estimate areas.gpkg --formula y~x --out out {arguments}"))
        return results[-1], capsys.readouterr().err

    return estimate


def forties(path, code, dtype, **profile):
    values = np.full((80, 80), 40, dtype)
    values[::20] = code
    return write_raster(path, values, pixel=100, **profile)


def advice(message, way):
    return re.search(rf"{way} with (--nodata \S+)\.", message)[1]


def test_the_advice_on_a_code_can_be_followed(run):
    forties("c.tif", -9999, "int16", nodata=255)
    result, message = run("--raster c=c.tif")
    assert result is None
    assert "holds -9999" in message
    assert "open_raster" not in message
    assert_allclose(run(f"--raster c=c.tif {advice(message, 'it out')}")[0]["c_mean"], 40)
    assert run(f"--raster c=c.tif {advice(message, 'say so')}")[0]["c_mean"].min() < 0


@pytest.mark.parametrize("given", ["c=254,255", "254,255", "c=254 --nodata c=255"])
def test_several_nodata_values(run, given):
    forties("c.tif", np.tile([254, 255], 40), "uint8", nodata=255)
    assert_allclose(run(f"--raster c=c.tif --nodata {given}")[0]["c_mean"], 40)


def test_each_raster_has_its_own_band_and_crs(run):
    bands = np.arange(1, 4, dtype="uint8")[:, None, None] * np.ones((80, 80), "uint8")
    write_raster("a.tif", bands, pixel=100)
    write_raster("b.tif", bands, pixel=100, crs=None)
    both = "--raster a=a.tif --raster b=b.tif --band a=2"
    assert "no CRS for the raster b. Give it with --raster-crs.\n" in run(f"{both} --band b=1")[1]
    result, message = run(f"{both} --raster-crs b=EPSG:5070")
    assert "3 bands, and the first is used. Choose one with --band.\n" in message
    assert_allclose(result[["a_mean", "b_mean"]], [[2, 1]] * len(result))


def test_a_raster_of_strata_takes_them_too(run):
    areas = model_areas()
    plots = areas.sample(frac=4, replace=True, random_state=0)[["truth", "geometry"]]
    plots.assign(geometry=plots.centroid, y=np.arange(len(plots)) % 7).to_file("plots.gpkg")
    forties("s.tif", -9999, "int16")
    given = "--plots plots.gpkg --stratum-weights s.tif"
    assert "--nodata NAME=-9999" in run(given)[1]
    assert run(f"{given} --nodata stratum-weights=-9999")[0] is not None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--band 2", "NAME is one of the rasters: there are none"),
        ("--raster a=c.tif --raster b=c.tif --nodata 0", "NAME is one of the rasters: a, b"),
        ("--raster a=c.tif --band b=1", "NAME is one of the rasters: a. It is given 'b=1'"),
        ("--raster a=c.tif --nodata a=none", "such as a=254,255, not 'a=none'"),
        ("--raster a=c.tif --band 1 --band a=1", "given twice for a"),
        ("--raster a=c.tif --raster-crs EPSG:4326", "has its own CRS"),
        ("--raster folder/c.tif?sig=secret", "not 'folder/c.tif?...'"),
    ],
)
def test_mistakes(run, arguments, message):
    forties("c.tif", 40, "uint8")
    assert message in run(arguments)[1]
