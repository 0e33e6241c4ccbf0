"""Reading a layer from a GIS file."""

import shutil
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory

import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from shapely.errors import GEOSException

from geosae.errors import InputError, listing, warn
from geosae.inputs.columns import typed
from geosae.inputs.encodings import recoded
from geosae.inputs.packed import LAYER_SUFFIXES, is_table, members

# pyogrio reads a path as a URL, in which these signs would lead it to another file.
URL_SIGNS = set("!;")


def is_layer(path: Path) -> bool:
    """Whether GDAL is to read it. It takes every cell of a CSV file for text, so never those."""
    if is_table(path) or not path.exists():
        return False
    if path.is_dir() or path.suffix.lower() in (*LAYER_SUFFIXES, ".zip"):
        return True
    try:
        with _plain_path(path) as plain, warnings.catch_warnings(action="ignore"):
            return pyogrio.read_info(plain, layer=0)["driver"] != "CSV"
    except (DataSourceError, DataLayerError):
        return False


def read_layer(path: Path, layer: str | None, option: str, encoding: str | None) -> pd.DataFrame:
    """The named layer, or the file's only one. ``option`` is how a user names a layer.

    ``encoding`` is for a shapefile that does not state its own.
    """
    if path.suffix.lower() == ".shp":
        _check_companions(path)
    try:
        with _plain_path(path) as plain:
            source = _inside(plain, path) if path.suffix.lower() == ".zip" else str(plain)
            layers = pyogrio.list_layers(source)
            names = [name for name, _ in layers]
            # Beside one layer with geometry, plain tables are styles and notes.
            likely = [name for name, kind in layers if kind] or names
            if layer not in names and (layer is not None or len(likely) != 1):
                raise InputError(
                    f"{path} has the layers {listing(names, 15)}. Choose one with {option}=."
                )
            frame, driver = _read(source, layer or likely[0])
            if driver == "CSV":  # with shapes as text
                words = frame.columns.drop("geometry", errors="ignore")
                frame[words] = typed(
                    path, frame[words].astype(object).fillna(""), (), (), ",", None
                )
            if driver != "ESRI Shapefile":
                return frame
            return _recoded(frame, None if _has_code_page(path, layer or likely[0]) else encoding)
    except (
        DataSourceError,
        DataLayerError,
        GEOSException,
        UnicodeError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} cannot be read as a GIS file: {error}") from None


def _companions(path: Path) -> list[Path]:
    return [file for file in path.parent.iterdir() if file.stem == path.stem]


def _check_companions(path: Path) -> None:
    found = {file.suffix.lower() for file in _companions(path)}
    if lacking := [path.stem + suffix for suffix in (".shx", ".dbf") if suffix not in found]:
        message = f"{path} lacks {' and '.join(lacking)}. A shapefile's files belong together."
        if ".shx" not in found:
            raise InputError(message)
        warn(f"{message} Its columns are missing.")


@contextmanager
def _plain_path(path: Path) -> Iterator[Path]:
    if not URL_SIGNS & set(str(path)):
        yield path
        return
    with TemporaryDirectory() as folder:
        stem = "".join(sign for sign in path.stem if sign not in URL_SIGNS) or "layer"
        for file in _companions(path):
            if file == path or not file.is_dir():
                copy = shutil.copytree if file.is_dir() else shutil.copyfile
                copy(file, Path(folder, stem + file.suffix))
        yield Path(folder, stem + path.suffix)


def _inside(archive: Path, given: Path) -> str:
    """The data in a zip, which is often in a folder of its own. Shapefiles count by folder."""
    with zipfile.ZipFile(archive) as file:
        parts = {part for member in members(file) for part in (member, *member.parents)}
    found = {
        str(part.parent if part.suffix.lower() == ".shp" else part)
        for part in parts
        if part.suffix.lower() in LAYER_SUFFIXES
    }
    if len(found) > 1:
        found = {name for name in found if not name.lower().endswith(".json")} or found
    if not found or "." in found:
        return str(archive)
    if len(found) > 1:
        raise InputError(f"{given} holds {listing(sorted(found))}. Unpack it, and name one.")
    return f"/vsizip/{archive.resolve().as_posix()}/{found.pop()}"


def _has_code_page(path: Path, layer: str) -> bool:
    sizes: dict[PurePath, int]
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            sizes = {PurePath(file.filename): file.file_size for file in archive.infolist()}
    else:
        found = (path if path.is_dir() else path.parent).glob("*.[cC][pP][gG]")
        sizes = {file: file.stat().st_size for file in found}
    own = (file for file in sizes if file.stem in (layer, path.stem))
    return any(file.suffix.lower() == ".cpg" and sizes[file] > 2 for file in own)


def _recoded(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    words = [name for name in frame.columns if pd.api.types.infer_dtype(frame[name]) == "string"]
    texts = {*frame.columns, *(text for name in words for text in frame[name].dropna().unique())}
    if right := recoded([text for text in texts if not text.isascii()], encoding):
        for name in words:
            frame[name] = frame[name].map(lambda text: right.get(text, text))
    return frame.rename(columns=right)


def _read(path: str, layer: str) -> tuple[pd.DataFrame, str]:
    """The layer and its driver.

    pyogrio turns whole numbers into floats if any is null, which rounds long ids.
    """
    frame = pyogrio.read_dataframe(path, layer=layer)
    info = pyogrio.read_info(path, layer=layer)
    for name, stored in zip(info["fields"], info["dtypes"], strict=True):
        if stored.startswith(("int", "bool")) and frame[name].dtype.kind == "f":
            known = frame[name].notna()
            values = frame[name].mask(frame[name].abs() >= 2**53, 0)
            values = values.astype("boolean" if stored == "bool" else "Int64")
            if frame[name].abs().max() >= 2**53:
                where = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
                exact = pyogrio.read_dataframe(path, layer=layer, columns=[name], where=where)
                values[known] = exact[name].to_numpy()
            frame[name] = values
    return frame, info["driver"]
