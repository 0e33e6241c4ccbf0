"""Reading a table from CSV or Excel, however it was saved."""

from collections import Counter
from collections.abc import Collection, Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_choice, check_names, listing, warn
from geosae.inputs import frames
from geosae.inputs.cells import CODE, NO_VALUE, decimal_evidence, parse_number
from geosae.inputs.rows import HEADER_WITHIN, Row, heading, hits, read_rows

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls")
USUAL_MARK = {",": ".", ";": ","}  # by separator
MOST_CELLS = 500_000_000
YEARS = range(1800, 2200)


def read_table(
    path: str | PathLike[str],
    *,
    columns: str | Iterable[str] | None = None,
    text: str | Iterable[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file or an Excel workbook, whatever its encoding, separator and decimal mark.

    Titles above the header and empty rows are skipped, and codes such as ``01001`` stay text. A
    number that can be read in two ways, or a word among numbers, is an error that names the line.

    Parameters
    ----------
    columns
        The ones to read, in any letter case; they come back spelt as here. By default, all.
    text
        Columns to keep as they are written, such as ids. They are read besides ``columns``.
    sheet
        Of a workbook that has several.
    encoding
        If it is neither Unicode nor Windows-1252.
    decimal
        ``"."`` or ``","``, if the file does not show which.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    wanted, labels = check_names("columns", columns), check_names("text", text)
    if decimal is not None:
        check_choice("decimal", decimal, USUAL_MARK.values())
    options: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    table = table_by_line(Path(path).expanduser(), wanted or None, labels, **options)
    for name in [*wanted, *labels]:
        frames.column(table, name, f"rows of {path}")
    kept = [name for name in table.columns if not wanted or name in (*wanted, *labels)]
    return table[kept].reset_index(drop=True).infer_objects()


def table_by_line(
    path: Path,
    wanted: Collection[str] | None,
    text: Collection[str],
    *,
    sheet: str | None = None,
    sheet_option: str = "sheet",
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Every column, indexed by line number.

    The names in ``wanted`` and ``text`` locate the header. Doubt about the numbers of a wanted
    column, or with None of any, is an error. Other doubtful columns stay text.
    """
    keys = {heading(name).casefold(): name for name in [*(wanted or ()), *text]}
    rows, separator = read_rows(path, keys, sheet, sheet_option, encoding)
    table = _tabulate(path, rows, keys, bool(separator))
    texts = {
        name: [cell for cell in cells.unique() if isinstance(cell, str)]
        for name, cells in table.items()
        if name not in text
    }
    evidence = {name: decimal_evidence(cells) for name, cells in texts.items()}
    in_file = {
        mark
        for name, (proven, _) in evidence.items()
        for mark in proven
        if all(c.casefold() in NO_VALUE or parse_number(c, mark) is not None for c in texts[name])
    }
    way_out = "Correct or empty those cells." + " If it holds labels, name it in text=." * (
        wanted is None
    )
    for name, (proven, ambiguous) in evidence.items():
        marks = (
            {decimal}
            if decimal
            else proven or _likely_marks(texts[name], ambiguous, in_file, separator)
        )
        strict = wanted is None or name in wanted
        if len(marks) == 1:
            table[name] = _typed(path, table[name], min(marks), way_out if strict else None)
        elif strict and _mostly_numbers(texts[name]):
            doubt = f"has {listing(map(repr, ambiguous), 3)}, which can be read in two ways"
            raise InputError(
                f"Column {name!r} of {path} {'mixes points and commas' if proven else doubt}. "
                'Name the decimal mark with decimal="." or decimal=",".'
            )
    for name in table.columns.intersection(list(text)):
        table[name] = table[name].map(str).where(table[name] != "")
    return table


def _mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.casefold() not in NO_VALUE]
    numbers = sum(any(parse_number(cell, mark) is not None for mark in ".,") for cell in filled)
    return 2 * numbers >= len(filled)


def _likely_marks(
    cells: list[str], ambiguous: list[str], in_file: set[str], separator: str
) -> set[str]:
    """The decimal marks that are possible in a column that does not prove one by itself.

    Other columns can show that its mark is a decimal one. To take it for a thousands separator,
    they must also agree with the file's separator.
    """
    used = {mark for mark in ".," if any(mark in cell for cell in ambiguous)}
    # Beside 532, but not beside 0, 1.234 is more likely a thousand than one and a bit.
    mixed = separator in ("\t", "|") and any(cell.lstrip("-0").isdigit() for cell in cells)
    if not used or (used == {"."} and not (in_file or mixed or separator == ";")):
        return {"."}
    if len(in_file) == 1 and in_file in (used, {USUAL_MARK.get(separator)}):
        return in_file
    return {".", ","}


def _header_at(path: Path, top: list[list[Any]], keys: Collection[str]) -> int:
    """The first row with the most keys. Without keys, the first that is about as full as any."""
    filled = [sum(cell != "" for cell in cells) for cells in top]
    at = max(range(len(top)), key=lambda i: (hits(top[i], keys), filled[i] > 1))
    if hits(top[at], keys):
        return at
    # R and pandas give no name to a first column of row labels.
    at = next(
        i
        for i, cells in enumerate(top)
        if filled[i] + (cells[0] == "" and filled[i] > 1) >= max(filled)
    )
    numbers = [
        str(cell) for cell in top[at] if any(parse_number(str(cell), m) is not None for m in ".,")
    ]
    if not all(text.isdigit() and int(text) in YEARS for text in numbers):
        lacking = (
            f"No row of {path} has {listing(map(repr, keys))} in it, and the"
            if keys
            else f"In {path}, the"
        )
        raise InputError(
            f"{lacking} first full row has numbers, so it is no header: {listing(top[at])}. Give "
            "the table a header" + ("." if keys else ", or name some of its columns with columns=.")
        )
    return at


def _tabulate(path: Path, rows: list[Row], keys: dict[str, str], is_text: bool) -> pd.DataFrame:
    """The cells under the header."""
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data.")
    at = _header_at(path, [cells for _, cells in rows[:HEADER_WITHIN]], keys)
    header = [heading(cell) for cell in rows[at][1]]
    names = [
        name if keys.get(name.casefold()) in header else keys.get(name.casefold(), name)
        for name in header
    ]
    if repeated := sorted(name for name, count in Counter(names).items() if name and count > 1):
        raise InputError(f"{path} has more than one column named {listing(map(repr, repeated))}.")
    body = [row for row in rows[at + 1 :] if row[1] != rows[at][1]]  # files joined end to end
    if not body:
        raise InputError(f"{path} has no rows of data.")
    named = max(place for place, name in enumerate(names, start=1) if name)
    if is_text:
        _check_lengths(path, body, len(names), named)
    else:
        names += [""] * (max(len(cells) for _, cells in body) - len(names))
    if len(body) * len(names) > MOST_CELLS:
        raise InputError(
            f"{path} has {len(body):,} rows of {len(names):,} cells, and the limit is "
            f"{MOST_CELLS:,} cells. Is there a stray cell far to the right?"
        )
    table = pd.DataFrame(
        [(cells + [""] * len(names))[: len(names)] for _, cells in body],
        pd.Index([f"line {line}" for line, _ in body]),
        [name or f"column_{place}" for place, name in enumerate(names, start=1)],
        dtype=object,
    )
    columns = zip(names, table.items(), strict=True)
    return table.loc[:, [bool(name) or any(cells != "") for name, (_, cells) in columns]]


def _check_lengths(path: Path, body: list[Row], width: int, named: int) -> None:
    if long := [line for line, cells in body if any(cells[width:])]:
        raise InputError(
            f"{path} has more cells than its header's {width} in line {listing(long)}. "
            "Is there a separator inside a value that has no quotes?"
        )
    if short := [line for line, cells in body if len(cells) < named]:
        warn(
            f"{path} has fewer cells than its header's {named} in line {listing(short)}. Their "
            "last columns are taken as empty. Is the file cut short, or is that a note?"
        )


def _typed(path: Path, cells: pd.Series, decimal: str, way_out: str | None) -> pd.Series:
    """Numbers if that is what it holds, else text. With a ``way_out``, a mix is an error."""
    codes, distinct = pd.factorize(cells)
    values = [parse_number(cell, decimal) if isinstance(cell, str) else cell for cell in distinct]
    empty = np.array([str(cell).casefold() in NO_VALUE for cell in distinct], bool)
    unread = np.array([value is None for value in values], bool) & ~empty
    if way_out and 0 < unread[codes].sum() <= (~empty[codes]).sum() / 2:
        faulty = cells[unread[codes]]
        raise InputError(
            f"Column {cells.name!r} of {path} is not a number in {listing(faulty.index)}: "
            f"{listing(map(repr, faulty.unique()))}. {way_out}"
        )
    is_code = any(isinstance(cell, str) and CODE.fullmatch(cell) for cell in distinct)
    if unread.any() or (is_code and all(str(cell).isdigit() for cell in distinct[~empty])):
        return cells.map(str).where(cells != "" if unread.any() else ~empty[codes])
    numbers = pd.Series(np.array(values, dtype=float)[codes], cells.index)
    whole = (numbers % 1 == 0).all() and (numbers.abs() < 2**53).all()
    return numbers.astype(np.int64) if whole else numbers
