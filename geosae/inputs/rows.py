"""The rows of cells in a text file or a workbook, whatever its encoding and separator."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from geosae.errors import InputError, listing, warn

SEPARATORS = "\t;|,"
HEADER_WITHIN = 50
# Other alphabets give runs of accented letters in Windows-1252, and UTF-8 gives Ã with a sign.
GARBLED = re.compile("[^\x00-\x7f]{4,}|Ã[\xa0-\xbf]")

Row = tuple[int, list[Any]]  # a line number, and that line's cells


def read_rows(
    path: Path, keys: Collection[str], sheet: str | None, option: str, encoding: str | None
) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator, which is empty for a workbook.

    ``keys`` are names in lower case that the header may have. ``option`` is how a sheet is named.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        return _sheet_rows(path, content, sheet, option), ""
    if sheet is not None:
        raise InputError(f"{path} is a text file, and has no sheets. Drop {option}=.")
    text = _decode(path, content, encoding)
    if text.count("\0") > 1:
        raise InputError(f"{path} has NUL bytes, so it is neither a text table nor a workbook.")
    return _text_rows(path, text, keys)


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    if encoding is not None:
        candidates = [encoding]
    elif content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        candidates = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif content[:200].count(0) > len(content[:200]) // 4:
        little = content[1:200:2].count(0) > content[0:200:2].count(0)
        candidates = ["utf-16-le" if little else "utf-16-be"]
    else:
        candidates = ["utf-8", "cp1252"]
    for candidate in candidates:
        try:
            text = content.decode(candidate).lstrip("\ufeff").rstrip("\x1a")
        except (UnicodeError, LookupError):
            continue
        if encoding is None and candidate == "cp1252" and (odd := GARBLED.search(text)):
            warn(
                f"{path} was read as Windows-1252, which gives text such as {odd[0][:20]!r}. If "
                'that is garbled, name the encoding, such as encoding="cp1251".'
            )
        return text
    raise InputError(f"{path} is not text in {' or '.join(candidates)}. Name it with encoding=.")


def _text_rows(path: Path, text: str, keys: Collection[str]) -> tuple[list[Row], str]:
    """The rows, split on the separator that yields the most keys, and then rows of one length."""

    def split(separator: str, lines: int | None) -> list[Row]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [c.strip() for c in row]) for row in islice(reader, lines)]
        except csv.Error as error:
            raise InputError(f"{path} cannot be read at line {reader.line_num}: {error}") from None
        return [row for row in rows if any(row[1])]

    def merit(separator: str) -> tuple[int, int]:
        rows = [cells for _, cells in split(separator, HEADER_WITHIN)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        found = max((hits(cells, keys) for cells in rows), default=0)
        return found, max(widths.values(), default=0)

    separator = max(SEPARATORS, key=merit)
    rows = split(separator, None)
    for line, cells in rows:
        # A quote that is never closed swallows the lines after it.
        if any("\n" in cell and _holds_a_row(cell, separator, len(rows[-1][1])) for cell in cells):
            raise InputError(f"{path} has a quote that is not closed, before line {line}.")
    return rows, separator


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(width - 1, 1) for line in cell.split("\n")[1:])


def hits(cells: Sequence[Any], keys: Collection[str]) -> int:
    return len({heading(cell).casefold() for cell in cells}.intersection(keys))


def heading(cell: Any) -> str:
    return re.sub(r"\s+", " ", str(cell))


def _sheet_rows(path: Path, content: bytes, sheet: str | None, option: str) -> list[Row]:
    try:
        filled = _sheets(content, sheet, values=True)
        if sheet is None and len(filled) <= 1:
            sheet = next(iter(filled), None)
        if sheet is not None and filled.get(sheet):
            return _with_formulas(filled[sheet], _sheets(content, sheet, values=False)[sheet])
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
