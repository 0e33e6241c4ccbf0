"""What it takes to repeat a run: its command or calls, inputs, options and versions."""

import hashlib
import os
import platform
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pandas as pd

from geosae.fits.fit import contract_of
from geosae.inputs.geometry import has_geometry
from geosae.rasters.addresses import printable
from geosae.reporting.subject import Subject
from geosae.version import __version__

LIBRARIES = (
    *("numpy", "scipy", "pandas", "geopandas", "shapely", "pyproj", "pyogrio", "rasterio"),
    *("formulaic", "numba", "emcee"),
)
MOST_HASHED = 500_000_000  # bytes in all, so that a report does not wait for large rasters
SHAPEFILE_PARTS = (".dbf", ".prj")


@dataclass(frozen=True)
class Run:
    """What only the command line knows, less the tokens and passwords in its addresses."""

    command: str = ""
    inputs: Sequence[Path] = ()
    options: dict[str, str] = field(default_factory=dict)
    outputs: Sequence[str] = ()
    warnings: Sequence[str] = ()
    selection: pd.DataFrame | None = None
    spell: Callable[[str], str] = str  # puts a note in the terms of the command's options

    def __post_init__(self) -> None:
        safe = {
            "command": shlex.join(map(printable, shlex.split(self.command))),
            "inputs": [
                path if os.path.exists(path) else Path(printable(str(path))) for path in self.inputs
            ],
            "options": {name: printable(value) for name, value in self.options.items()},
            "warnings": [*map(printable, self.warnings)],
        }
        for name, value in safe.items():
            object.__setattr__(self, name, value)


def calls(subject: Subject) -> str:
    return "\n".join(call for fit in subject.fits if (call := contract_of(fit).call))


def frame_text(areas: pd.DataFrame) -> str:
    text = f"{len(areas):,} rows"
    if has_geometry(areas):
        text += ", with no CRS" if areas.crs is None else f", in {areas.crs.name}"
    return text


def input_table(paths: Sequence[Path]) -> pd.DataFrame:
    files = list(paths)
    for path in paths:
        if path.suffix.lower() == ".shp":
            files += [part for end in SHAPEFILE_PARTS if (part := path.with_suffix(end)).exists()]
    rows, hashed = [], 0
    for path in dict.fromkeys(files):
        row = dict.fromkeys(["File", "Bytes", "Changed (UTC)", "SHA-256"], "") | {"File": str(path)}
        if path.is_file():  # and not a folder, or an address that GDAL reads
            status = path.stat()
            changed = datetime.fromtimestamp(status.st_mtime, UTC)
            row |= {"Bytes": f"{status.st_size:,}", "Changed (UTC)": f"{changed:%Y-%m-%d %H:%M}"}
            if hashed + status.st_size <= MOST_HASHED:
                hashed += status.st_size
                with path.open("rb") as file:
                    row["SHA-256"] = hashlib.file_digest(file, "sha256").hexdigest()
        rows.append(row)
    return pd.DataFrame(rows)


def versions() -> dict[str, str]:
    found = {"geosae": __version__, "Python": platform.python_version()}
    for name in LIBRARIES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    return found
