"""Open datasets, GDAL's settings, and addresses that hold secrets."""

import multiprocessing
import re
import shlex
import shutil
import zipfile
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.session import Session
from rasterio.vrt import WarpedVRT
from shapely import box

import geosae
from common import NORTH, SAMPLES, WEST, on_map, slow, write_raster
from geosae import InputError
from geosae.cli.main import main
from geosae.rasters.addresses import printable, short_name
from geosae.rasters.reading import Reading
from geosae.rasters.sources import open_raster
from geosae.reporting.record import Run

pytestmark = pytest.mark.usefixtures("small_tiles")
VALUES = np.random.default_rng(0).integers(1, 40, (64, 64)).astype("uint8")
AREAS = on_map([box(8, 8, 56, 56)])
MEAN = pytest.approx(VALUES[8:56, 8:56].mean())
SECRET = "s3cr3t-t0ken"


@pytest.fixture
def path(tmp_path):
    return write_raster(tmp_path / "canopy.tif", VALUES, nodata=0)


def mean(raster, **options):
    return AREAS.sae.zonal(raster, name="r", **options)["r_mean"].item()


def test_a_warped_dataset_is_read_as_opened(path, tmp_path):
    with rasterio.open(path) as file, WarpedVRT(file, crs=4326, resampling=1) as warped:
        copy = write_raster(
            tmp_path / "w.tif", warped.read(1), transform=warped.transform, crs=4326, nodata=0
        )
        found = AREAS.sae.zonal(warped, executor=Executor())
    assert found["canopy_mean"].item() == pytest.approx(mean(copy), rel=1e-3)
    assert found["canopy_mean"].item() != MEAN
    with pytest.raises(InputError, match=r"canopy.tif is closed"):
        mean(warped)


def test_an_overview_is_read_as_opened(path):
    with rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    with rasterio.open(path, overview_level=0) as file:
        assert mean(file) == pytest.approx(file.read(1)[4:28, 4:28].mean())
        assert mean(rasterio.band(file, 1)) == mean(file) != MEAN


def test_datasets_that_only_this_process_has(path):
    with rasterio.MemoryFile(path.read_bytes()) as memory, memory.open() as file:
        for raster in memory, file, memory.name:
            assert AREAS.sae.zonal(raster, executor=Executor())["raster_mean"].item() == MEAN
    with rasterio.open(path, opener=open) as file:
        assert mean(file, executor=Executor()) == MEAN


def test_a_dataset_that_its_name_would_not_give_again(path):
    path.with_suffix(".tfw").write_text(f"30\n0\n0\n-30\n{WEST + 45}\n{NORTH - 15}\n")
    with rasterio.Env(GDAL_GEOREF_SOURCES="WORLDFILE,INTERNAL"):
        file = rasterio.open(path)
    with file:
        assert mean(file) == pytest.approx(VALUES[8:56, 7:55].mean())


def test_datasets_that_are_open_for_writing(path, tmp_path):
    with rasterio.open(path, "r+") as file:
        file.write(VALUES * 0 + 3, 1)
        assert mean(file) == 3
        profile = file.profile
    with rasterio.open(tmp_path / "new.tif", "w", **profile) as file:
        file.write(VALUES, 1)
        with pytest.raises(InputError, match="open only for writing"):
            mean(file)
    assert mean(file) == MEAN


def test_a_raster_in_a_zip(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write(path, "maps/canopy.tif")
    for address in (
        "/vsizip/all.zip/maps/canopy.tif",
        f"zip://{path.parent}/all.zip!maps/canopy.tif",
    ):
        assert AREAS.sae.zonal(address)["canopy_mean"].item() == MEAN


@pytest.mark.parametrize(
    ("address", "name"),
    [
        (f"https://ann:{SECRET}@example.org/a/canopy.tif", "canopy"),
        (f"https://ann:a/b@{SECRET}@example.org/canopy.tif", "canopy"),
        (f"https://{SECRET}@example.org:80/tree%20cover.tif", "tree cover"),
        (f"/vsicurl/https://example.org/canopy.tif?sv=1.2&sig=a/b.{SECRET}==", "canopy"),
        (f"/vsicurl?url=https%3A%2F%2Fexample.org%2Fcanopy.tif%3Fsig%3D{SECRET}", "canopy"),
        (f"/vsicurl?header.Authorization=Bearer {SECRET}&url=https://example.org/a.tif", "a"),
        (f"/vsizip/{{/vsicurl/https://example.org/a.zip?sig={SECRET}}}/canopy.tif", "canopy"),
        (f'NETCDF:"/vsicurl/https://example.org/f.nc?key={SECRET}":rain', "rain"),
        (f"PG:dbname=gis password='{SECRET} x' table=canopy", "raster"),
        ('HDF5:"f.h5"://grids/ndvi', "ndvi"),
        ("/vsigzip/maps/canopy.tif.gz", "canopy"),
    ],
)
def test_names_and_printable_forms(address, name):
    assert short_name(address) == name
    run = Run(shlex.join(["geosae", f"c={address}"]), [Path(address)], {"--raster": address})
    assert SECRET not in printable(address) + repr(run)


@pytest.mark.parametrize(
    "text", [r"\\?\C:\maps\a.tif", "Is it? No.", "https://example.org:80/a@2x.tif", "C:/me@work/a"]
)
def test_other_text_is_printed_as_it_is(text):
    assert printable(text) == text


class Files(BaseHTTPRequestHandler):
    """Serves a folder in ranges, to those who give the secret in the query or in a header."""

    def do_HEAD(self):
        file = self.server.folder / self.path.partition("?")[0].lstrip("/")
        allowed = SECRET in self.path + self.headers.get("X-Key", "")
        if not (allowed and file.is_file()):
            self.send_error(404 if allowed else 403)
            return b""
        data, span = file.read_bytes(), re.findall(r"\d+", self.headers.get("Range", ""))
        first, last = map(int, span or [0, len(data)])
        part = data[first : last + 1]
        self.send_response(206 if span else 200)
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return part

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *given):
        pass


@pytest.fixture
def site(path, monkeypatch):
    """In a process of its own, since GDAL can wait for an answer while it holds the GIL."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        server.folder = path.parent
        process = multiprocessing.get_context("spawn").Process(
            target=serve, args=(server.socket, path.parent)
        )
        process.start()
        yield f"http://127.0.0.1:{server.server_port}"
        process.terminate()
        process.join()


def serve(socket, folder):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Files, bind_and_activate=False)
    server.socket, server.folder = socket, folder
    server.serve_forever()


@slow
def test_an_address_with_a_token(site, path, capfd):
    address = f"{site}/canopy.tif?sig={SECRET}".replace("//", f"//ann:{SECRET}@")
    assert AREAS.sae.zonal(address)["canopy_mean"].item() == MEAN
    path.with_name("cut.tif").write_bytes(path.read_bytes()[:2000])
    path.with_name("text.tif").write_text("No raster")
    for name in "absent", "cut", "text":
        with pytest.raises(InputError, match=rf"{name}.tif\?\.\.\. cannot be read") as error:
            mean(address.replace("canopy", name))
        assert SECRET not in str(error.value)
    assert SECRET not in repr(open_raster(address)) + "".join(capfd.readouterr())


@slow
def test_no_token_is_in_what_the_command_writes(site, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("geosae.rasters.grid.TILE_PIXELS", 2**22)
    monkeypatch.setattr("geosae.cli.report._save_map", lambda *given: given[-1].touch())
    monkeypatch.setattr("geosae.reporting.figures._picture", lambda *given, **more: [])
    shutil.copy(SAMPLES / "canopy.tif", tmp_path)
    monkeypatch.chdir(SAMPLES)
    arguments = "estimate counties.gpkg --plots plots.gpkg --formula volume~c_mean --out"
    raster = f"--raster=c={site}/canopy.tif?sig={SECRET}"
    assert main([*arguments.split(), str(tmp_path / "out"), raster]) == 0
    assert "canopy.tif?..." in (tmp_path / "out" / "report.html").read_text()
    assert not [
        file for file in (tmp_path / "out").iterdir() if SECRET.encode() in file.read_bytes()
    ]
    assert SECRET not in "".join(capfd.readouterr())


@slow
def test_settings_reach_threads_and_processes(site):
    def job(executor):
        with rasterio.Env(
            GDAL_HTTP_HEADERS=f"X-Key: {SECRET}", CPL_VSIL_CURL_NON_CACHED="/vsicurl/"
        ):
            found, source = (
                mean(f"{site}/canopy.tif", executor=executor),
                open_raster(f"{site}/canopy.tif"),
            )
        assert SECRET not in repr(vars(source))
        return found, mean(source, executor=executor)

    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(1) as thread, ProcessPoolExecutor(1, spawn) as processes:
        for executor in None, processes:
            assert thread.submit(job, executor).result() == (MEAN, MEAN)
    with pytest.raises(InputError, match="403"):
        mean(f"{site}/canopy.tif?again")


def test_a_sessions_keys_reach_a_raster_that_was_opened_before(path):
    class Keys(Session):
        def get_credential_options(self):
            return {"AWS_ACCESS_KEY_ID": "made-up", "AWS_SECRET_ACCESS_KEY": SECRET}

    def key(*given):
        return rasterio.env.get_gdal_config("AWS_SECRET_ACCESS_KEY")

    def job():
        with rasterio.Env(Keys()), closing(Reading([height], pool).run(key, [0], 1)) as found:
            return next(found)

    height = geosae.canopy_height(path, path)
    with ThreadPoolExecutor(1) as thread, ThreadPoolExecutor(1) as pool:
        assert thread.submit(job).result() == SECRET
        assert pool.submit(key).result() != SECRET
