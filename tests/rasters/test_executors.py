"""Tiles on threads and on a real Dask cluster, progress bars, and interruption."""

import io
import os
import pickle
import sys
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

import geosae
from common import SAMPLES, model_areas, quiet, slow
from geosae import tasks
from geosae.cli.main import main
from geosae.rasters.reading import Reading
from geosae.rasters.sources import open_raster

pytestmark = slow
CANOPY = SAMPLES / "canopy.tif"
OPTIONS = {"stats": "mean std max", "bins": [0, 5, 20, 45], "unit": "km2"}


@pytest.fixture
def counties(monkeypatch):
    monkeypatch.setattr("geosae.rasters.grid.TILE_PIXELS", 256**2)
    return gpd.read_file(SAMPLES / "counties.gpkg")


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


class Watched(Executor):
    """Passes tasks on, and calls ``before`` with each one's number."""

    def __init__(self, inner, before=lambda number: None):
        self.inner, self.before, self.tasks, self.futures = inner, before, [], []

    def submit(self, work, task):
        self.before(len(self.tasks))
        self.tasks.append(task)
        self.futures.append(self.inner.submit(work, task))
        return self.futures[-1]


def test_dask_gives_the_local_numbers(counties, client):
    assert os.getpid() not in client.run(os.getpid).values()
    expected = counties.sae.zonal(CANOPY, **OPTIONS)
    for executor in (client.get_executor(), client):
        result = counties.sae.zonal(CANOPY, executor=executor, **OPTIONS)
        assert_frame_equal(result, expected, check_exact=True)


@quiet
def test_recipes_and_medians_run_on_workers(counties, client):
    some, height = counties.head(9), geosae.canopy_height(CANOPY, [CANOPY], land_cover=CANOPY)
    result = some.sae.zonal(height, stats="count median", executor=client)
    assert_frame_equal(result, some.sae.zonal(height, stats="count median"))


def test_gdal_settings_reach_dask_workers_and_do_not_stay(client):
    def setting(*given):
        return rasterio.env.get_gdal_config("GDAL_HTTP_MAX_RETRY")

    source = open_raster(CANOPY)
    with rasterio.Env(GDAL_HTTP_MAX_RETRY=7):
        assert list(Reading([source], client).run(setting, range(4), 4)) == [7] * 4
    assert list(Reading([source], client).run(setting, range(4), 4)) == [None] * 4


def test_the_command_takes_a_scheduler(counties, client, tmp_path, monkeypatch):
    def tasks_done(dask_scheduler):
        return dask_scheduler.n_tasks

    monkeypatch.chdir(SAMPLES)
    before = client.run_on_scheduler(tasks_done)
    arguments = (
        "counties.gpkg --plots plots.gpkg --raster c=canopy.tif --formula volume~c_mean+c_std"
    )
    more = ["--out", str(tmp_path), "--scheduler", client.scheduler.address]
    assert main(["estimate", *arguments.split(), *more]) == 0
    assert client.run_on_scheduler(tasks_done) > before
    expected = counties.sae.zonal(CANOPY, stats="std")["canopy_std"]
    assert_allclose(pd.read_csv(tmp_path / "estimates.csv")["c_std"], expected)


def test_a_worker_lost_midway_changes_nothing(counties, client):
    victim = next(iter(client.run(os.getpid).values()))
    executor = Watched(client.get_executor(), lambda number: number == 12 and os.kill(victim, 9))
    result = counties.sae.zonal(CANOPY, executor=executor, **OPTIONS)
    assert len(executor.tasks) > 20
    assert_frame_equal(result, counties.sae.zonal(CANOPY, **OPTIONS), check_exact=True)


def test_each_tile_is_one_task_that_carries_no_pixels():
    counties = gpd.read_file(SAMPLES / "counties.gpkg").iloc[:1]
    with ThreadPoolExecutor(1) as pool:
        executor = Watched(pool)
        counties.sae.zonal(CANOPY, executor=executor, **OPTIONS)
        assert pool.submit(int).result() == 0  # the user's executor is left running
    (task,) = executor.tasks
    assert len(pickle.dumps(task)) < task.patch.window.height * task.patch.window.width / 50


def test_the_command_names_the_missing_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    model_areas().to_file(tmp_path / "a.gpkg")
    options = ["--formula", "y ~ x", "--out", str(tmp_path), "--scheduler", "tcp://127.0.0.1:1"]
    assert main(["estimate", str(tmp_path / "a.gpkg"), *options]) == 2
    assert "[dask]" in capsys.readouterr().err


def run(work, count, executor=None):
    return list(
        tasks.run_tasks(
            work, range(count), total=count, label="Work", unit="tile", executor=executor
        )
    )


def test_an_interrupt_cancels_the_waiting_tasks():
    def work(number):
        time.sleep(0.05)
        if number == 0:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        executor = Watched(pool)
        with pytest.raises(KeyboardInterrupt):
            run(work, 200, executor)
        assert all(future.cancelled() for future in executor.futures[20:])
        assert len(executor.futures) > 20


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
def test_progress_shows_where_someone_watches(monkeypatch, place):
    module = "ipykernel.iostream" if place == "notebook" else __name__
    members = {"isatty": lambda self: place == "terminal", "__module__": module}
    monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), members)())
    monkeypatch.setattr(tasks, "QUIET_SECONDS", 0)
    assert run(np.square, 3) == [0, 1, 4]
    assert ("Work" in sys.stderr.getvalue()) == (place != "log")


def test_a_fit_gives_blas_its_threads_back():
    areas = model_areas()
    areas.sae.sfh("y ~ x")
    with threadpool_limits(2):
        before = threadpool_info()
        areas.sae.sfh("y ~ x")
        assert threadpool_info() == before
