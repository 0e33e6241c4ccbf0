"""Which files are tables, and the content of one that is zipped or compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePath, PurePosixPath

from geosae.errors import InputError, listing
from geosae.inputs.archives import open_member

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".psv", ".dat", ".prn", ".xlsx", ".xlsm", ".xls")
LAYER_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gdb")
COMPRESSED: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# What comes with a table in a download.
NOTES = re.compile(r"read.?me|meta.?data|notes|licen[cs]e|codebook|dictionary", re.IGNORECASE)


def is_table(path: Path) -> bool:
    """Whether it has a text table's or a workbook's name, or is a zip of those and no layer."""
    if path.suffix.lower() != ".zip":
        return _suffix(path) in TABLE_SUFFIXES
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(_tables(archive)) and not any(
                part.suffix.lower() in LAYER_SUFFIXES and part.suffix.lower() != ".json"
                for name in members(archive)
                for part in (name, *name.parents)
            )
    except zipfile.BadZipFile:
        return False


def members(archive: zipfile.ZipFile) -> list[PurePosixPath]:
    return [PurePosixPath(name) for name in archive.namelist() if "__MACOSX/" not in name]


def _suffix(path: PurePath) -> str:
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED else path).suffix.lower()


def _tables(archive: zipfile.ZipFile) -> list[str]:
    return [str(name) for name in members(archive) if name.suffix.lower() in TABLE_SUFFIXES]


def unpacked(path: Path, sheet: str | None, option: str) -> tuple[bytes, str | None]:
    """The table's bytes, and the ``sheet`` unless that named a file in a zip."""
    content = path.read_bytes()
    try:
        if path.suffix.lower() != ".zip":
            return COMPRESSED.get(path.suffix.lower(), bytes)(content), sheet
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            archive.filename = str(path)
            if not (names := _tables(archive)):
                return content, sheet  # perhaps a workbook under another name
            files = {name: PurePosixPath(name) for name in names}
            chosen = [name for name, file in files.items() if sheet in (name, file.name, file.stem)]
            likely = [name for name, file in files.items() if not NOTES.search(file.stem)]
            if len(found := chosen or likely or names) > 1:
                raise InputError(f"{path} holds {listing(names, 15)}. Choose one with {option}=.")
            with open_member(archive, found[0]) as file:
                return file.read(), None if chosen else sheet
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, ValueError) as error:
        raise InputError(f"{path} cannot be unpacked: {error}") from None
