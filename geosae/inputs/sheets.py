"""The rows of cells in an Excel workbook, as a person reads them."""

import io
import re
import zipfile
from bisect import bisect_right
from itertools import zip_longest
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from geosae.errors import InputError, listing
from geosae.inputs.cells import Row

FIXED = re.compile(r"0\.(0+)")  # the format of a number
MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")


class Shown(float):
    """A number that reads as its cell shows it, since as ids 7.10 and 7.1 are two."""

    places: int

    def __str__(self) -> str:
        return f"{float(self):.{self.places}f}"


def sheet_rows(path: Path, content: bytes, sheet: str | None, option: str) -> list[Row]:
    try:
        filled = _sheets(content, sheet, values=True)
        if sheet is None and len(filled) <= 1:
            sheet = next(iter(filled), None)
        if sheet is not None and filled.get(sheet):
            rows = _with_formulas(filled[sheet], _sheets(content, sheet, values=False)[sheet])
            return _filled_down(rows, _merged(content, sheet))
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, ParseError) as error:
        raise InputError(f"{path} cannot be read as an Excel workbook: {error}") from None
    if not filled or sheet in filled:
        return []
    raise InputError(f"{path} has the sheets {listing(filled, 15)}. Choose one with {option}=.")


def _sheets(content: bytes, only: str | None, values: bool) -> dict[str, list[Row]]:
    """The sheets that have cells. With ``only``, the others are listed without being read."""
    from openpyxl import load_workbook

    book, found = load_workbook(io.BytesIO(content), read_only=True, data_only=values), {}
    for page in book.worksheets:
        page.reset_dimensions()  # the stated ones can be wrong, which would cut rows off
        cells = page.iter_rows() if only in (None, page.title) else ()
        rows = [(line, [_cell(cell) for cell in row]) for line, row in enumerate(cells, start=1)]
        if (rows := [row for row in rows if any(cell != "" for cell in row[1])]) or only:
            found[page.title] = rows
    return found


def _cell(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, float) and (fixed := FIXED.fullmatch(cell.number_format)):
        shown = Shown(value)
        shown.places = len(fixed[1])
        return shown if float(str(shown)) == value else value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if value is None:
        return None if cell.data_type == "str" else ""  # None is a formula that gave empty text
    return str(value).strip().removesuffix(" 00:00:00")


def _with_formulas(values: list[Row], formulas: list[Row]) -> list[Row]:
    """A formula that was never calculated stays as its text, and does not pass for a gap."""
    known, rows = dict(values), []
    for line, cells in formulas:
        pairs = zip_longest(known.get(line, []), cells, fillvalue="")
        merged = [own if value == "" else "" if value is None else value for value, own in pairs]
        if any(cell != "" for cell in merged):
            rows.append((line, merged))
    return rows


def _merged(content: bytes, sheet: str) -> list[tuple[int, int, int]]:
    """The first column, first line and last line of each block of merged cells.

    openpyxl gives these only if it holds an object for every cell of the workbook.
    """
    from openpyxl import load_workbook
    from openpyxl.utils import range_boundaries

    page = load_workbook(io.BytesIO(content), read_only=True)[sheet]
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        blocks = MERGED.findall(book.read(page._worksheet_path))
    corners = (range_boundaries(block.decode()) for block in blocks)
    return [(left - 1, top, bottom) for left, top, _, bottom in corners]


def _filled_down(rows: list[Row], merged: list[tuple[int, int, int]]) -> list[Row]:
    """A cell that is merged downwards belongs to each of its rows. One merged across is a title."""
    lines, by_line = [line for line, _ in rows], dict(rows)
    for place, top, bottom in merged:
        for value in by_line.get(top, [])[place : place + 1]:
            for _, cells in rows[bisect_right(lines, top) : bisect_right(lines, bottom)]:
                cells += [""] * (place + 1 - len(cells))
                cells[place] = value
    return rows
