"""Reading a table from any file, however it was saved."""

from collections.abc import Collection, Iterable
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_choice, check_names
from geosae.inputs import frames
from geosae.inputs.cells import parse_number
from geosae.inputs.columns import USUAL_MARK, typed
from geosae.inputs.header import tabulate
from geosae.inputs.layers import is_layer, read_layer
from geosae.inputs.rows import heading, read_rows


def read_table(
    path: str | PathLike[str],
    *,
    columns: str | Iterable[str] | None = None,
    text: str | Iterable[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: float | str | Iterable[float | str] | None = None,
) -> pd.DataFrame:
    """Read a CSV file or an Excel workbook, whatever its encoding, separator and decimal mark.

    Titles above the header and empty rows are skipped, and codes such as ``01001`` stay text. A
    number that can be read in two ways, or a word among numbers, is an error that names the line.
    The file can be zipped. A GIS file is read too, with its geometry.

    Parameters
    ----------
    columns
        The ones to read, in any letter case; they come back spelt as here. By default, all.
    text
        Columns to keep as they are written, such as ids. They are read besides ``columns``.
    sheet
        Of a workbook that has several; or the file in a zip, or the layer of a GIS file.
    encoding
        If it is neither Unicode nor Windows-1252.
    decimal
        ``"."`` or ``","``, if the file does not show which.
    na_values
        Codes that stand for a missing value, such as ``-9999`` or ``"n.d."``. They do not apply
        to the columns in ``text``.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    wanted, labels = check_names("columns", columns), check_names("text", text)
    if decimal is not None:
        check_choice("decimal", decimal, USUAL_MARK.values())
    options: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    table = read_file(
        Path(path).expanduser(), wanted or None, labels, na_values=na_values, **options
    )
    for name in [*wanted, *labels]:
        frames.column(table, name, f"rows of {path}")
    named = [*wanted, *labels, getattr(table, "active_geometry_name", None)]
    kept = [name for name in table.columns if not wanted or name in named]
    return table[kept].reset_index(drop=True).infer_objects()


def read_file(
    path: Path,
    wanted: Collection[str] | None,
    text: Collection[str],
    *,
    sheet: str | None = None,
    sheet_option: str = "sheet",
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: Any = None,
    of_shapes: bool = False,
) -> pd.DataFrame:
    """Every column of a layer, or of a table, which is indexed by line number.

    The names in ``wanted`` and ``text`` locate the header. The wanted columns, or with None all,
    must be sound, and ``na_values`` applies to them. A file ``of_shapes`` is always a layer.
    """
    keys = {heading(name).casefold(): name for name in [*(wanted or ()), *text]}
    words, codes = _missing_codes(na_values)

    def measured(table: pd.DataFrame) -> list[str]:
        names = table.columns if wanted is None else table.columns.intersection(list(wanted))
        return [name for name in names if name not in text] if words else []

    if of_shapes or is_layer(path):
        table = read_layer(path, sheet, sheet_option, encoding)
    else:
        rows, separator = read_rows(path, keys, sheet, sheet_option, encoding)
        table = tabulate(path, rows, keys, bool(separator))
        for name in measured(table):
            table[name] = table[name].mask(table[name].isin(words), "")
        table = typed(path, table, wanted, text, separator, decimal)
    for name in measured(table):
        if (missing := _is_missing(table[name], words, codes)).any():
            table[name] = table[name].mask(missing)
    return table


def _missing_codes(given: Any) -> tuple[list[str], list[float]]:
    """As they would be written, and those that are numbers."""
    several = isinstance(given, Iterable) and not isinstance(given, str | dict)
    listed = [] if given is None else list(given) if several else [given]
    if not all(isinstance(code, str | Real) for code in listed):
        raise InputError(
            f"na_values= takes numbers or text, such as [-9999, 'n.d.'], not {given!r}."
        )
    words = [str(code).strip() for code in listed]
    return words, [number for word in words if (number := parse_number(word, ".")) is not None]


def _is_missing(values: pd.Series, words: list[str], codes: list[float]) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        return values.isin(words).to_numpy(bool)
    numbers = values.to_numpy(float, na_value=np.nan)[:, None]
    near = np.isclose(numbers, codes, rtol=1e-7, atol=0)  # a float32 has fewer digits
    return np.asarray(near.any(axis=1))
