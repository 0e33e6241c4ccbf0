"""Which of a file's columns hold numbers, and those numbers."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing
from geosae.inputs.cells import NO_VALUE, decimal_evidence, is_number, parse_number, without_signs

USUAL_MARK = {",": ".", ";": ","}  # by separator
# Digits that a float would damage: a leading zero, or more than it can hold.
CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
OUTLINE = re.compile(r"[0-9]+(\.[1-9][0-9]*)?")


def typed(
    path: Path,
    table: pd.DataFrame,
    wanted: Collection[str] | None,
    text: Collection[str],
    separator: str,
    decimal: str | None,
) -> pd.DataFrame:
    """Doubt about the numbers of a wanted column, or with None of any, is an error.

    Other doubtful columns stay text.
    """
    texts = {}
    for name in table.columns.drop(list(text), errors="ignore"):
        cells = table[name].unique()
        if (wanted is None or name in wanted) and (bare := without_signs(map(str, cells))):
            table[name] = table[name].map(bare).fillna(table[name])
            cells = table[name].unique()
        texts[name] = [cell for cell in cells if isinstance(cell, str)]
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
            table[name] = _column(path, table[name], min(marks), way_out if strict else None)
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
    return 2 * sum(map(is_number, filled)) >= len(filled)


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


def _column(path: Path, cells: pd.Series, decimal: str, way_out: str | None) -> pd.Series:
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
    if unread.any() or _are_codes(distinct[~empty], decimal):
        return cells.map(str).where(cells != "" if unread.any() else ~empty[codes])
    numbers = pd.Series(np.array(values, dtype=float)[codes], cells.index)
    whole = (numbers % 1 == 0).all() and (numbers.abs() < 2**53).all()
    return numbers.astype(np.int64) if whole else numbers


def _are_codes(cells: pd.Index, decimal: str) -> bool:
    """Whether as numbers they would lose digits, or two would be one, as stands 7.1 and 7.10."""
    if all(str(cell).isdigit() for cell in cells):
        return any(isinstance(cell, str) and CODE.fullmatch(cell) for cell in cells)
    if decimal != "." or not all(OUTLINE.fullmatch(str(cell)) for cell in cells):
        return False
    # Numbering does not reach 12.50 with a handful of ids.
    counted = max(int(str(cell).partition(".")[2] or 0) for cell in cells) <= max(len(cells), 12)
    return counted and len(set(map(float, cells))) < len(set(map(str, cells)))
