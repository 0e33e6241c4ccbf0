"""CSV and Excel files, in which users' text stays text."""

import csv
import re
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd

from geosae.errors import InputError
from geosae.exporting import parameters
from geosae.exporting.contents import (
    Contents,
    as_text,
    attributes,
    exact_integers,
    finite,
    free_name,
)
from geosae.inputs import frames

# A spreadsheet runs text that starts like this, unless it is a plain number.
RUNS_AS_FORMULA = re.compile(r"(?![-+][0-9.]*$)\s*[-=+@]|[\t\r]")
# A workbook writes what XML cannot hold as _x0001_, and so must escape text that looks like that.
NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
SHEET_NAME = re.compile(r"(?!')[^\[\]:*?/\\]+(?<!')")
NAME_CHARACTERS, RESERVED = 31, "history"
MOST_ROWS, MOST_COLUMNS, MOST_CHARACTERS, MOST_DIGITS = 1_048_575, 16_384, 32_767, 15  # Excel's


def write_csv(contents: Contents, path: Path) -> None:
    table_to_csv(attributes(contents.areas), path)


def table_to_csv(table: pd.DataFrame, path: Path) -> None:
    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and RUNS_AS_FORMULA.match(cell) else cell

    table = table.copy()
    texts = list(table.columns)
    for name, values in table.items():
        if values.dtype.kind == "O":
            table[name] = values.map(guarded)
            texts += values.dropna().tolist()
    # Some Pythons leave a carriage return unquoted, and readers then start a new row at it.
    quoting = csv.QUOTE_ALL if any("\r" in text for text in texts) else csv.QUOTE_MINIMAL
    table.rename(columns=guarded).to_csv(path, index=False, quoting=quoting)


def write_workbook(contents: Contents, path: Path) -> None:
    from openpyxl import Workbook

    _check_sheet_name(contents.layer)
    table = _for_excel(attributes(contents.areas), contents.target)
    legend = [(contents.layer, *line) for line in contents.descriptions.items()]
    sheets = {contents.layer: table}
    if contents.parameters is not None:
        name = free_name("parameters", sheets)
        sheets[name] = contents.parameters
        legend += [(name, *line) for line in parameters.COLUMNS.items()]
    if legend:
        headings = ["sheet", "column", "description"]
        sheets[free_name("columns", sheets)] = pd.DataFrame(legend, columns=headings)
    book = Workbook(write_only=True)
    # What openpyxl leaves open after a failure would print errors of its own later.
    try:
        for name, cells in sheets.items():
            _fill(book.create_sheet(name), cells)
    except BaseException:
        for sheet in book.worksheets:
            with suppress(Exception):
                sheet.close()
        raise
    book.save(packed := BytesIO())
    path.write_bytes(packed.getvalue())


def _check_sheet_name(name: str) -> None:
    if name.lower() == RESERVED:
        raise InputError(f"layer={name!r} is a name that Excel keeps for itself. Choose another.")
    if not SHEET_NAME.fullmatch(name) or _length(name) > NAME_CHARACTERS:
        raise InputError(
            f"layer={name!r} cannot name a sheet. Excel allows {NAME_CHARACTERS} characters, "
            r"none of [ ] : * ? / \, and no ' at either end."
        )


def _length(text: str) -> int:
    """As Excel counts, for which an emoji is two characters."""
    return len(text.encode("utf-16-le", "surrogatepass")) // 2


def _for_excel(table: pd.DataFrame, target: Path) -> pd.DataFrame:
    if len(table) > MOST_ROWS or table.shape[1] > MOST_COLUMNS:
        raise InputError(
            f"An Excel sheet holds {MOST_ROWS:,} rows of {MOST_COLUMNS:,} columns, and the areas "
            f"have {len(table):,} of {table.shape[1]:,}. Write a .csv or .parquet file."
        )
    table = finite(exact_integers(table, MOST_DIGITS), target)
    for name, values in table.items():
        if _length(_escaped(name)) > MOST_CHARACTERS:
            raise InputError(
                f"The name of the column {name[:40]!r}... is longer than the {MOST_CHARACTERS:,} "
                "characters of an Excel cell. Shorten it."
            )
        if values.dtype.kind == "M" and (values.dt.tz or (values.dt.year < 1900).any()):
            table[name] = as_text(values)
        elif values.dtype.kind == "O":
            frames.refuse(
                table,
                (values.fillna("").map(_escaped).map(_length) > MOST_CHARACTERS).to_numpy(),
                f"{name!r} is longer than the {MOST_CHARACTERS:,} characters of an Excel cell",
                "Shorten or drop it, or write a .csv file.",
            )
    return table


def _escaped(text: str) -> str:
    return NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def text_cell(text: str) -> Any:
        cell = WriteOnlyCell(sheet, _escaped(text))
        cell.data_type = "s"  # openpyxl takes "=1+1" for a formula, and "#N/A" for an error
        if RUNS_AS_FORMULA.match(text):
            cell.quotePrefix = True  # it stays text when the cell is edited
        return cell

    for place, (name, values) in enumerate(table.items(), start=1):
        texts = as_text(values.head(1000)).dropna() if values.dtype.kind in "OM" else []
        width = max(10, len(name) + 2, *map(len, texts))
        sheet.column_dimensions[get_column_letter(place)].width = min(width, 90) + 2
    sheet.freeze_panes = "A2"
    header = [text_cell(name) for name in table.columns]
    for cell in header:
        cell.font = Font(name="Calibri", size=11, bold=True)
    sheet.append(header)
    if header:
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(header))}{len(table) + 1}"
    for row in table.astype(object).where(table.notna(), None).itertuples(index=False, name=None):
        sheet.append([(text_cell(v) if v else None) if isinstance(v, str) else v for v in row])
