"""Writing results whole or not at all."""

import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import geopandas as gpd
import pandas as pd
from pyogrio.errors import DataLayerError, DataSourceError

from geosae.errors import InputError, warn

# A spreadsheet runs text that starts like this, unless it is a plain number.
RUNS_AS_FORMULA = re.compile(r"(?![-+][0-9.]*$)\s*[-=+@]|[\t\r]")


def check_targets(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file. Name a folder.")
    for target in (folder / name for name in names):
        if target.is_dir():
            raise InputError(f"{target} is a folder, so it cannot be replaced by a result.")
        if target.exists() and any(path.exists() and path.samefile(target) for path in inputs):
            raise InputError(
                f"{target} is an input and would be overwritten. Choose another --out."
            )
    if Path(f"{folder / 'estimates.gpkg'}-wal").exists():
        raise InputError(f"{folder / 'estimates.gpkg'} is open in another program. Close it first.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace those in ``folder`` once all of them are written."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".geosae-", dir=folder))
    try:
        yield scratch
        written = sorted(scratch.iterdir())
        for target in (folder / file.name for file in written):
            if target.exists():  # on Windows, a file that is open elsewhere cannot be replaced
                target.open("r+b").close()
        for file in written:
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # succeeds only if nothing was put there


def write_csv(areas: gpd.GeoDataFrame, path: Path) -> None:
    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and RUNS_AS_FORMULA.match(cell) else cell

    table = pd.DataFrame(areas.drop(columns=areas.active_geometry_name))
    for name, values in table.items():
        if values.dtype.kind in "OU":
            table[name] = values.map(as_text)
    table.rename(columns=as_text).to_csv(path, index=False)


def write_geopackage(areas: gpd.GeoDataFrame, path: Path, earlier: Path) -> None:
    """Write the layer ``estimates``, and keep the other layers of an earlier file."""
    # A GeoPackage ignores letter case in names. Later columns are the results, so they keep theirs.
    taken: set[str] = set()
    renamed = {}
    for name in reversed(areas.columns):
        if (free := _free_name(name, taken)) != name:
            renamed[name] = free
            warn(f"In estimates.gpkg, which ignores letter case, {name!r} is called {free!r}.")
        taken.add(free.casefold())
    # A user's own "fid" would otherwise become the key, and reorder the rows.
    keys = {"FID": _free_name("fid", taken), "GEOMETRY_NAME": _free_name("geom", taken)}
    try:
        if earlier.exists():
            with closing(sqlite3.connect(earlier)) as old, closing(sqlite3.connect(path)) as new:
                old.backup(new)
        areas.rename(columns=renamed).to_file(
            path, layer="estimates", driver="GPKG", index=False, layer_options=keys
        )
    except (DataSourceError, DataLayerError, sqlite3.Error) as error:
        raise InputError(f"{earlier} cannot be written: {error}") from None


def _free_name(name: str, taken: set[str]) -> str:
    while name.casefold() in taken:
        name += "_"
    return name
