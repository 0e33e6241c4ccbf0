"""Whether GDAL wrote all of a file. On a full disk it can stop short and report no error."""

import re
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

BLOCK = 1 << 20


def geojson_is_whole(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 16))
        return re.search(rb"\n\]\s*\}\s*$", file.read()) is not None


def has_spatial_index(path: Path, layer: str, shapes: str) -> bool:
    """It is the one part of a GeoPackage's layer that is written as the file is closed."""
    with closing(sqlite3.connect(path)) as database:
        name = f"rtree_{layer}_{shapes}"
        return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name=?", [name]).fetchall())


def shapefile_is_whole(path: Path, rows: int) -> bool:
    index, crs = path.with_suffix(".shx"), path.with_suffix(".prj")
    return (
        _has_stated_length(path)
        and _has_stated_length(index)
        and index.stat().st_size == 100 + 8 * rows
        and _table_is_whole(path.with_suffix(".dbf"), rows)
        and path.with_suffix(".cpg").read_bytes() == b"UTF-8"
        and (not crs.exists() or crs.read_bytes().rstrip().endswith(b"]"))
    )


def _has_stated_length(path: Path) -> bool:
    with path.open("rb") as file:
        words = int.from_bytes(file.read(28)[24:], "big")
    return 100 <= 2 * words == path.stat().st_size


def _table_is_whole(path: Path, rows: int) -> bool:
    with path.open("rb") as file:
        count, start, width = struct.unpack("<4xIHH", file.read(12).ljust(12, b"\0"))
        file.seek(start)
        # Records are text. Zero bytes are a gap, left while the disk was full for a moment.
        gaps = any(b"\0" in block for block in iter(lambda: file.read(BLOCK), b""))
    return count == rows and path.stat().st_size >= start + rows * width and not gaps
