"""The rows of cells in a text file or a workbook, however it is packed, encoded and separated."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from geosae.errors import InputError, listing, warn
from geosae.inputs.cells import Row, is_number
from geosae.inputs.encodings import decode
from geosae.inputs.packed import unpacked
from geosae.inputs.sheets import sheet_rows

SEPARATORS = "\t;|,"
HEADER_WITHIN = 50
QUOTED = re.compile(r'"[^"]*"')


def read_rows(
    path: Path, keys: Collection[str], sheet: str | None, option: str, encoding: str | None
) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator, which is empty for a workbook.

    ``keys`` are names in lower case that the header may have. ``option`` is how a sheet is named.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    content, sheet = unpacked(path, sheet, option)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        return sheet_rows(path, content, sheet, option), ""
    if sheet is not None:
        raise InputError(f"{path} is a text file, and has no sheets. Drop {option}=.")
    text = decode(path, content, encoding)
    if text.count("\0") > 1:
        raise InputError(f"{path} has NUL bytes, so it is neither a text table nor a workbook.")
    return _text_rows(path, text, keys)


def _split(path: Path, text: str, separator: str, most: int | None = None) -> list[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        (f"{line.strip()}\n" for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    try:
        rows = [(reader.line_num, [c.strip() for c in row]) for row in islice(reader, most)]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read at line {reader.line_num}: {error}") from None
    return [row for row in rows if any(row[1])]


def _text_rows(path: Path, text: str, keys: Collection[str]) -> tuple[list[Row], str]:
    """The rows, split on the separator that yields the most keys, and then rows of one length."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [cells for _, cells in _split(path, text, separator, HEADER_WITHIN)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        found = max((hits(cells, keys) for cells in rows), default=0)
        return found, max(widths.values(), default=0)

    top = ["", *islice(io.StringIO(text, newline=None), HEADER_WITHIN)]  # by line number
    merits = {separator: merit(separator) for separator in SEPARATORS}
    separator = max(merits, key=merits.__getitem__)
    start = _spaced_header(_split(path, text, " ", HEADER_WITHIN), top, keys, merits[separator])
    separator = " " if start else separator
    rows = [row for row in _split(path, text, separator) if row[0] >= start]
    for line, cells in rows:
        # A quote that is never closed swallows the lines after it.
        if any("\n" in cell and _holds_a_row(cell, separator, len(rows[-1][1])) for cell in cells):
            raise InputError(f"{path} has a quote that is not closed, before line {line}.")
    if start:
        _check_spaced(path, rows)
    return _with_row_names(path, rows, top, separator), separator


def _spaced_header(
    rows: list[Row], top: list[str], keys: Collection[str], rival: tuple[int, int]
) -> int:
    """The line of the header if spaces part the cells, and else 0.

    Spaces are in titles, names and numbers too. So the header must have no other separator, and
    be all in quotes or stand right above a number. The rows must fit it as well as the ``rival``.
    """
    widths = Counter(len(cells) for _, cells in rows[1:])
    width = max(widths, key=widths.__getitem__, default=0)
    headers = {
        line: hits(cells, keys)
        for (line, cells), (_, below) in pairwise(rows)
        if 1 < len(cells) in (width, width - 1) and line < len(top) and len(below) >= len(cells)
        if not set(SEPARATORS) & set(bare := QUOTED.sub("", top[line]))
        if not any("\t" in cell or cell.endswith(tuple(SEPARATORS)) for cell in below)
        if bare.isspace() or (any(map(_is_value, below)) and not all(map(is_number, cells)))
    }
    line = max(headers, key=headers.__getitem__, default=0)
    return line if line and (headers[line], widths[width] + 1) >= rival else 0


def _is_value(cell: str) -> bool:
    return cell == "NA" or is_number(cell)


def _check_spaced(path: Path, rows: list[Row]) -> None:
    width = Counter(len(cells) for _, cells in rows[1:]).most_common(1)[0][0]
    if odd := [line for line, cells in rows[1:] if len(cells) != width and cells != rows[0][1]]:
        raise InputError(
            f"{path} has spaces between its cells, and not the usual {width} cells in line "
            f"{listing(odd)}. Put quotes round text that has spaces, and write NA in empty cells."
        )


def _with_row_names(path: Path, rows: list[Row], top: list[str], separator: str) -> list[Row]:
    """R's ``write.table`` starts each row with a label, and gives the header no cell for it."""
    width = len(rows[-1][1]) if rows else 0
    at = max((i for i, (_, cells) in enumerate(rows) if len(cells) != width), default=len(rows))
    if at + 1 >= len(rows) or rows[at + 1][0] >= len(top) or len(rows[at][1]) != width - 1:
        return rows
    (line, header), body = rows[at], [cells for _, cells in rows[at + 1 :]]
    labels = [cells[0] for cells in body]
    if not any(map(_is_value, body[0])) or len(set(labels)) < len(labels):
        return rows  # that is a title, and the header follows
    if not any(cells[-1] for cells in body):
        return rows
    if not all(top[own].lstrip().startswith('"') for own in (line, rows[at + 1][0])):
        # Decimal commas would also make each row longer.
        if separator == "," or not all(label.isdigit() for label in labels):
            return rows
        if separator != " ":
            warn(f"{path} has a name too few in its header, so column 1 is taken as row numbers.")
    return [*rows[:at], (line, ["", *header]), *rows[at + 1 :]]


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(width - 1, 1) for line in cell.split("\n")[1:])


def hits(cells: Sequence[Any], keys: Collection[str]) -> int:
    return len({heading(cell).casefold() for cell in cells}.intersection(keys))


def heading(cell: Any) -> str:
    return re.sub(r"\s+", " ", str(cell))
