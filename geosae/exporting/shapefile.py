"""Shapefiles, whose table cuts names, text and numbers short unless someone sees to it."""

import re
import warnings
from collections.abc import Iterable
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from geosae.errors import InputError, warn
from geosae.exporting.completeness import shapefile_is_whole
from geosae.exporting.contents import Contents, as_text, attributes, exact_integers, finite
from geosae.exporting.layers import cut_short, outlines_of, write_layer
from geosae.exporting.spreadsheets import table_to_csv
from geosae.inputs import frames

NAME_BYTES, TEXT_BYTES, MOST_COLUMNS, MOST_DIGITS = 10, 254, 255, 17
# A real number gets 24 characters, with up to 15 decimals and no exponent.
LARGEST, SMALLEST = 1e22, 1e-9
LEGEND = "_columns.csv"
WAY_OUT = "A .gpkg file has no such limit."


def companions(target: Path) -> list[str]:
    """The files of an earlier shapefile that would misdescribe a new one, such as its indexes."""
    endings = ".prj", ".qpj", ".qix", ".sbn", ".sbx", ".idm", ".ind", ".shp.xml"
    return [target.stem + ending for ending in endings]


def write_shapefile(contents: Contents, path: Path) -> None:
    outlines = outlines_of(contents)
    frames.refuse(
        contents.areas,
        shapely.get_type_id(outlines.array) == shapely.GeometryType.GEOMETRYCOLLECTION,
        "A shapefile holds one kind of shape, and the geometry is a collection",
        WAY_OUT,
    )
    table = _fitted(attributes(contents.areas), contents.target)
    names = short_names(table.columns)
    with warnings.catch_warnings():
        # GDAL says this of any large number whose trailing decimals, all noise, do not fit.
        warnings.filterwarnings("ignore", "Value .* not successfully written", RuntimeWarning)
        settings = {"driver": "ESRI Shapefile", "encoding": "UTF-8"}
        write_layer(table.rename(columns=names), outlines, path, contents.target, **settings)
    if not shapefile_is_whole(path, len(table)):
        raise cut_short(contents.target)
    rows = [(short, name, contents.descriptions.get(name)) for name, short in names.items()]
    legend = pd.DataFrame(rows, columns=["column", "full_name", "description"], dtype=object)
    table_to_csv(legend, path.with_name(path.stem + LEGEND))
    if changes := [f"{name} is {short}" for name, short in names.items() if name != short]:
        warn(
            f"A shapefile's names have ten characters, so in {path.name} {', '.join(changes)}. "
            f"{path.stem}{LEGEND} lists them."
        )


def _fitted(table: pd.DataFrame, target: Path) -> pd.DataFrame:
    if table.shape[1] > MOST_COLUMNS:
        raise InputError(
            f"A shapefile holds {MOST_COLUMNS} columns, and the areas have {table.shape[1]:,}. "
            "Drop some, or write a .gpkg or .parquet file."
        )
    table = finite(exact_integers(table, MOST_DIGITS), target)
    for name, values in table.items():
        if values.dtype.kind == "M":  # there are dates, but no times
            table[name] = as_text(values)
        elif values.dtype.kind == "O":
            long = values.fillna("").map(lambda text: len(text.encode())) > TEXT_BYTES
            fault = f"{name!r} is longer than a shapefile's {TEXT_BYTES} bytes"
            frames.refuse(table, long.to_numpy(), fault, WAY_OUT)
        elif values.dtype.kind == "f":
            size = np.nan_to_num(np.abs(frames.numbers(table, name)))
            lost = (size >= LARGEST) | ((size > 0) & (size.max() < SMALLEST))
            fault = f"{name!r} is too large or too small for a shapefile's digits"
            frames.refuse(table, lost, fault, f"Change its units. {WAY_OUT}")
    return table


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Names of ten bytes that differ in any letter case. Those that fit stay as they are.

    Every word is shortened and none dropped, so that a slope's RMSE does not read as the
    estimate's. Numbers, such as years, stay whole while there is room.

    >>> names = ["volume_flag", "trend_slope_rmse", "height_10_15", "heights_10_15"]
    >>> list(short_names(names).values())
    ['volum_flag', 'tr_slo_rms', 'heig_10_15', 'hei2_10_15']
    """
    names = list(names)
    short: dict[str, str] = {}
    taken: set[str] = set()
    for name in reversed(names):  # later columns are the results, so they keep theirs
        fits = re.fullmatch(r"\w+", name) and len(name.encode()) <= NAME_BYTES
        if fits and name.casefold() not in taken:
            short[name] = name
            taken.add(name.casefold())
    for name in names:
        if name not in short:
            tries = (_shortened(name, str(n) if n > 1 else "") for n in count(1))
            short[name] = next(option for option in tries if option.casefold() not in taken)
            taken.add(short[name].casefold())
    return {name: short[name] for name in names}


def _shortened(name: str, mark: str) -> str:
    words = re.findall(r"[^\W_]+", name) or ["column"]

    def joined(gap: str) -> bytes:
        return gap.join([words[0] + mark, *words[1:]]).encode()

    while len(joined("_")) > NAME_BYTES:
        lengths = [0 if word.isdigit() else len(word) for word in words]
        if max(lengths) <= 1:
            start = "".join(words).encode()[: NAME_BYTES - len(mark)]
            return start.decode(errors="ignore") + mark
        longest = lengths.index(max(lengths))
        words[longest] = words[longest][:-1]
    return joined("_").decode()
