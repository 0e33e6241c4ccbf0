"""Wherever a run stops, its folder shows the files of one run, and the inputs are untouched."""

import errno
import itertools
import multiprocessing
import os
import shutil
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

import geosae
from common import model_areas, slow
from geosae import InputError
from geosae.cli.main import main
from geosae.exporting.completeness import shapefile_is_whole
from geosae.files.staging import recover, staged

pytestmark = slow
resource = pytest.importorskip("resource", reason="needs POSIX signals, links and limits")

OUT = Path("out")
# Every change of a folder's entries goes through one of these.
STEPS = ("mkdir", "fsync", "link", "symlink", "replace", "unlink", "rmdir")
with_and_without_links = pytest.mark.parametrize("links", [True, False], ids=["links", "no links"])


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shown(folder=OUT):
    """What a program that opens the folder's files finds in them."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def is_tidy(folder=OUT):
    return not any(path.is_symlink() or path.is_dir() for path in folder.iterdir())


@contextmanager
def before_each_step(act, links=True):
    """Call ``act(step, arguments)`` before each one. Without links, the file system is like FAT."""
    busy = []

    def watched(step, real):
        def call(*arguments, **options):
            if not busy:
                if step in ("link", "symlink") and not links:
                    raise OSError(errno.EPERM, "no links here")
                busy.append(True)
                try:
                    act(step, arguments)
                finally:
                    busy.clear()
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for step in STEPS:
            patch.setattr(os, step, watched(step, getattr(os, step)))
        yield


def write(job, formula):
    """Pictures are left out, since they take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("geosae.cli.report._save_map", lambda *given: given[-1].write_text(formula))
        patch.setattr("geosae.reporting.figures._picture", lambda *given, **more: [])
        if job == "command":
            arguments = ["out/areas.gpkg", "--formula", formula, "--format", "shp", "--out", "out"]
            return main(["estimate", *arguments])
        areas = model_areas()
        fit = geosae.fit_fh(areas, formula)
        if job == "report":
            return areas.sae.report(fit, "out/a.html")
        return areas.sae.export(f"out/a.{job}", fits=fit)


def first_run(job):
    """With an input beside the outputs, an index that will go and a file that will come."""
    OUT.mkdir()
    model_areas().to_file("out/areas.gpkg")
    write(job, "y ~ 1")
    for file in OUT.glob("*.cpg"):
        file.rename(file.with_suffix(".qix"))
    return shown()


@pytest.mark.parametrize(
    ("job", "links"),
    [*itertools.product(["command", "shp"], [True, False]), ("gpkg", False), ("report", False)],
)
def test_a_kill_at_any_step_leaves_one_runs_files(job, links):
    """A copy of the folder at each step is what a kill there would leave."""
    old, copies = first_run(job), []

    def copy(*_):
        copies.append(shutil.copytree(OUT, Path(f"copy{len(copies)}"), symlinks=True))

    with before_each_step(copy, links):
        write(job, "y ~ x")
    new = shown()
    assert new != old
    assert new["areas.gpkg"] == old["areas.gpkg"]
    assert is_tidy()
    assert (shown(copies[0]), shown(copies[-1])) == (old, new)
    for folder in copies:
        found = shown(folder)
        if links or job in ("gpkg", "report") or any(name.endswith(".shp") for name in found):
            assert found in (old, new)
        else:
            assert found.items() <= old.items() or found.items() <= new.items()
        for scratch in folder.glob(".geosae-*"):
            if not (scratch / "host").exists():  # killed as it was made, or as it was removed
                os.utime(scratch, (0, 0))
        recover(folder)
        assert shown(folder) in (old, new)
        assert found.items() <= shown(folder).items()
        assert is_tidy(folder)


def stopped(folder, job, number, moment):
    """In a process of its own: get a real signal while writing, or between two renames."""
    os.chdir(folder)
    renames = itertools.count()

    def between(step, arguments):
        if step == "replace" and Path(arguments[1]).parent.name == "out" and next(renames) == 2:
            os.kill(os.getpid(), number)

    def then_stop(real):
        return lambda *given, **more: (real(*given, **more), os.kill(os.getpid(), number))

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    if moment == "writing":
        pd.DataFrame.to_csv = then_stop(pd.DataFrame.to_csv)
        Path.write_text = then_stop(Path.write_text) if job == "report" else Path.write_text
    try:
        with before_each_step(between if moment == "renaming" else lambda *_: None):
            raise SystemExit(write(job, "y ~ x"))
    except KeyboardInterrupt:
        raise SystemExit(130) from None


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=repr)
@pytest.mark.parametrize(
    ("job", "moment"), [("command", "writing"), ("shp", "renaming"), ("report", "writing")]
)
def test_a_real_signal(tmp_path, job, moment, number):
    old = first_run(job)
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["geosae", "libpysal.graph", "pytest"])
    process = processes.Process(target=stopped, args=(tmp_path, job, number, moment))
    process.start()
    process.join()
    assert process.exitcode == (130 if number == signal.SIGINT else -number)
    if moment == "renaming" and number != signal.SIGKILL:  # it waits for the last rename
        assert gpd.read_file("out/a.shp")["fh_eblup"].tolist() == pytest.approx(
            model_areas().sae.fh("y ~ x")["fh_eblup"].tolist()
        )
    else:
        assert shown() == old
    assert is_tidy() == (number != signal.SIGKILL)
    write("shp", "y ~ 1")
    assert is_tidy()


def replace_three(text):
    with staged(OUT, obsolete=["gone"]) as scratch:
        for name in ("a", "b", f"only {text}"):
            (scratch / name).write_text(text)


@with_and_without_links
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
def test_a_failure_of_any_step_is_undone(links, fault):
    def fail(step, arguments):
        if next(steps) == failing:
            raise fault

    undone = 0
    for failing in itertools.count():
        shutil.rmtree(OUT, ignore_errors=True)
        replace_three("old")
        (OUT / "gone").write_text("old")
        old, steps = shown(), itertools.count()
        new = {"a": b"new", "b": b"new", "only new": b"new", "only old": b"old"}
        try:
            with before_each_step(fail, links):
                replace_three("new")
        except OSError:
            assert shown() == old
            assert is_tidy()
            undone += 1
        except KeyboardInterrupt:  # it can also come when all is done
            assert shown() in (old, new)
            undone += shown() == old
        else:
            assert shown() == new
        if next(steps) <= failing:
            break
    assert undone > 12


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("job", ["gpkg", "shp", "geojson", "csv", "xlsx", "parquet", "report"])
def test_a_full_disk(job):
    """A limit on a file's size stops a write as a full disk does. GDAL misses some of these."""
    first_run(job)
    write(job, "y ~ x")
    size = max(len(data) for name, data in shown().items() if name != "areas.gpkg")
    old, limits = shown(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, size // 2, size - 5000, size - 200):
        resource.setrlimit(resource.RLIMIT_FSIZE, (max(room, 0), limits[1]))
        try:
            with pytest.raises((OSError, InputError), match=r"too large|cannot be written"):
                write(job, "y ~ x")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert shown() == old
        assert is_tidy()


def test_a_full_disk_does_not_drop_a_spatial_index():
    areas, limits = (
        model_areas(side=16)[["x", "geometry"]],
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    areas.sae.export("whole.gpkg")
    size = Path("whole.gpkg").stat().st_size
    for room in range(size - 32768, size, 4096):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(InputError, match="cannot be written"):
                areas.sae.export("out/a.gpkg")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not OUT.exists()


@pytest.mark.parametrize("part", [".shp", ".shx", ".dbf", ".prj", ".cpg"])
def test_a_short_part_of_a_shapefile_is_found(part):
    write("shp", "y ~ x")
    file = OUT / f"a{part}"
    data = file.read_bytes()
    gap = [data[:-90] + bytes(40) + data[-50:]] * (part == ".dbf")
    for damaged in [b"", data[:-4], *gap]:
        file.write_bytes(damaged)
        assert not shapefile_is_whole(OUT / "a.shp", 64)


def test_a_live_runs_scratch_folder_and_a_users_own_are_left_alone():
    mine = OUT / ".geosae-notes"
    mine.mkdir(parents=True)
    with staged(OUT) as scratch, ThreadPoolExecutor() as pool:
        (scratch / "slow").write_text("first")
        for folder in (mine, scratch.parent):
            os.utime(folder, (0, 0))
        pool.submit(replace_three, "second").result()
    assert {shown()[name] for name in ("slow", "a")} == {b"first", b"second"}
    assert list(OUT.glob(".*")) == [mine]


@pytest.mark.parametrize(("hours", "kept"), [(1, True), (25, False)])
def test_another_machines_scratch_folder_is_given_a_day(hours, kept):
    scratch = OUT / ".geosae-abcd1234"
    scratch.mkdir(parents=True)
    (scratch / "host").write_text("another machine")
    os.utime(scratch, (time.time() - hours * 3600,) * 2)
    replace_three("new")
    assert scratch.exists() == kept


@pytest.mark.parametrize("job", ["command", "gpkg"])
def test_an_edit_saved_during_the_run_is_not_lost(job, monkeypatch, capsys):
    first_run(job)
    target = OUT / ("estimates.gpkg" if job == "command" else "a.gpkg")

    def edit(*_):
        with closing(sqlite3.connect(target)) as database:
            database.execute("CREATE TABLE edited (x)")

    monkeypatch.setattr("geosae.exporting.geopackage._save_styles", edit)
    if job == "command":
        assert write(job, "y ~ x") == 2
        assert "Another program opened or changed" in capsys.readouterr().err
    else:
        with pytest.raises(InputError, match="Another program opened or changed"):
            write(job, "y ~ x")
    with closing(sqlite3.connect(target)) as database:
        assert database.execute("SELECT count(*) FROM edited").fetchall() == [(0,)]


def test_signal_handlers_are_as_they_were():
    received = []
    before = signal.signal(signal.SIGTERM, lambda number, frame: received.append(number))
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        with staged(OUT) as scratch:
            signal.raise_signal(signal.SIGTERM)
            (scratch / "a").write_text("new")
    finally:
        signal.signal(signal.SIGTERM, before)
    assert (received, shown()) == ([signal.SIGTERM], {"a": b"new"})
    assert signal.getsignal(signal.SIGINT) is interrupt


def test_an_interrupt_that_a_library_swallows_still_stops_the_run():
    def job():
        with staged(OUT) as scratch:
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            (scratch / "a").write_text("new")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            job()
    finally:
        signal.signal(signal.SIGINT, before)
    assert not OUT.exists()
