"""Reading a table from CSV or Excel, however it was saved."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Collection, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing
from geosae.inputs.cells import CODE, NO_VALUE, decimal_evidence, parse_number

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls")
SEPARATORS = "\t;|,"
HEADER_WITHIN = 50

Row = tuple[int, list[Any]]  # a line number, and that line's cells


def read_table(
    path: Path,
    *,
    wanted: Collection[str],
    ids: str | None = None,
    sheet: str | None = None,
    sheet_option: str = "sheet",
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table indexed by line number.

    The ``wanted`` names locate the header and are matched in any letter case. Doubt about the
    numbers in those columns is an error; other doubtful columns stay text, and so does ``ids``.
    """
    content = path.read_bytes()
    keys = {name.casefold(): name for name in [*wanted, ids] if name}
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        rows, separator = _sheet_rows(path, content, sheet, sheet_option), ""
    else:
        rows, separator = _text_rows(path, _decode(path, content, encoding), keys)
    table = _tabulate(path, rows, keys)

    evidence = {
        name: decimal_evidence(cell for cell in cells.unique() if isinstance(cell, str))
        for name, cells in table.items()
        if name != ids
    }
    in_file = set().union(*(proven for proven, _ in evidence.values()))
    for name, (proven, ambiguous) in evidence.items():
        marks = {decimal} if decimal else proven or _likely_marks(ambiguous, in_file, separator)
        if len(marks) == 1:
            table[name] = _typed(path, table[name], min(marks), name in wanted)
        elif name in wanted:
            doubt = f"has {listing(map(repr, ambiguous), 3)}, which can be read in two ways"
            raise InputError(
                f"Column {name!r} of {path} {'mixes points and commas' if proven else doubt}. "
                'Name the decimal mark with decimal="." or decimal=",".'
            )
    return table


def _likely_marks(ambiguous: list[str], in_file: set[str], separator: str) -> set[str]:
    """The decimal marks that are possible in a column that does not prove one by itself."""
    has_comma = any("," in cell for cell in ambiguous)
    if not ambiguous or (separator == "," and not has_comma):
        return {"."}
    return in_file or ({".", ","} if has_comma or separator == ";" else {"."})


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
            return content.decode(candidate).lstrip("\ufeff").rstrip("\x1a")
        except (UnicodeError, LookupError):
            continue
    raise InputError(f"{path} is not text in {' or '.join(candidates)}. Name it with encoding=.")


def _text_rows(path: Path, text: str, keys: Collection[str]) -> tuple[list[Row], str]:
    """The rows, split on the separator that yields the most wanted names, or else cells."""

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
        return max(((_hits(cells, keys), len(cells)) for cells in rows), default=(0, 0))

    separator = max(SEPARATORS, key=merit)
    rows = split(separator, None)
    for line, cells in rows:
        # A quote that is never closed swallows the lines after it.
        if any("\n" in cell and _holds_a_row(cell, separator, len(rows[-1][1])) for cell in cells):
            raise InputError(f"{path} has a quote that is not closed, before line {line}.")
    return rows, separator


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(width - 1, 1) for line in cell.split("\n")[1:])


def _hits(cells: Sequence[Any], keys: Collection[str]) -> int:
    return len({_heading(cell).casefold() for cell in cells}.intersection(keys))


def _heading(cell: Any) -> str:
    return re.sub(r"\s+", " ", str(cell))


def _sheet_rows(path: Path, content: bytes, sheet: str | None, option: str) -> list[Row]:
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(content), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as an Excel workbook: {error}") from None
    filled = {}
    for page in book.worksheets:
        rows = [(line, [_cell(v) for v in row]) for line, row in enumerate(page.values, start=1)]
        if rows := [row for row in rows if any(cell != "" for cell in row[1])]:
            filled[page.title] = rows
    if sheet is None and len(filled) <= 1:
        return next(iter(filled.values()), [])
    if sheet not in filled:
        raise InputError(f"{path} has the sheets {listing(filled, 15)}. Choose one with {option}=.")
    return filled[sheet]


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()


def _tabulate(path: Path, rows: list[Row], keys: dict[str, str]) -> pd.DataFrame:
    """The cells under the header: the first row with the most wanted names."""
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data.")
    top = [cells for _, cells in rows[:HEADER_WITHIN]]
    at = max(range(len(top)), key=lambda i: (_hits(top[i], keys), len(set(top[i]) - {""}) > 1))
    header = [_heading(cell) for cell in top[at]]
    names = [
        name if keys.get(name.casefold()) in header else keys.get(name.casefold(), name)
        for name in header
    ]
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise InputError(f"{path} has more than one column named {listing(map(repr, repeated))}.")
    body = [row for row in rows[at + 1 :] if row[1] != top[at]]  # files joined end to end
    if long := [line for line, cells in body if any(cells[len(names) :])]:
        raise InputError(
            f"{path} has more cells than its header's {len(names)} in line {listing(long)}. "
            "Is there a separator inside a value that has no quotes?"
        )
    table = pd.DataFrame(
        [(cells + [""] * len(names))[: len(names)] for _, cells in body],
        pd.Index([f"line {line}" for line, _ in body]),
        [name or f"column_{place}" for place, name in enumerate(names, start=1)],
        dtype=object,
    )
    return table.loc[
        :,
        [
            bool(name) or any(cells != "")
            for name, (_, cells) in zip(names, table.items(), strict=True)
        ],
    ]


def _typed(path: Path, cells: pd.Series, decimal: str, wanted: bool) -> pd.Series:
    """A column as numbers if that is what it holds, else as text."""
    codes, distinct = pd.factorize(cells)
    values = [parse_number(cell, decimal) if isinstance(cell, str) else cell for cell in distinct]
    empty = np.array([str(cell).casefold() in NO_VALUE for cell in distinct], bool)
    unread = np.array([value is None for value in values], bool) & ~empty
    if wanted and 0 < unread[codes].sum() < (~empty[codes]).sum() / 2:
        faulty = cells[unread[codes]]
        raise InputError(
            f"Column {cells.name!r} of {path} is not a number in {listing(faulty.index)}: "
            f"{listing(map(repr, faulty.unique()))}. Correct or empty those cells."
        )
    is_code = any(isinstance(cell, str) and CODE.fullmatch(cell) for cell in distinct)
    if unread.any() or (is_code and all(str(cell).isdigit() for cell in distinct[~empty])):
        return cells.map(str).where(~empty[codes] if wanted else cells != "")
    numbers = pd.Series(np.array(values, dtype=float)[codes], cells.index)
    whole = (numbers % 1 == 0).all() and (numbers.abs() < 2**53).all()
    return numbers.astype(np.int64) if whole else numbers
