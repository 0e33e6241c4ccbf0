"""Finding a row of totals in a table of areas or plots."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, warn
from geosae.inputs import frames

_TOTAL = r"(?:grand |sub[- ]?)?(?:totals?|totale|totales|totaux|totaal|totalt|gesamt|insgesamt)"
_OTHER = r"sums?|summe|gesamtergebnis|average|mean|mittelwert|moyenne|promedio|all|overall"
ALONE = re.compile(rf"\W*(?:{_TOTAL}|{_OTHER})\W*", re.IGNORECASE)
# A subtotal's label says what it is of: "Total, Wake County", or "Wake Total" in a pivot table.
WITHIN = re.compile(rf"^\W*{_TOTAL}\b|\b{_TOTAL}\W*$", re.IGNORECASE | re.MULTILINE)
LABEL_COLUMNS, ENDS, SEARCHED_ROWS = 5, 3, 20_000
# Fewer rows can add up to another by chance.
LEAST_PARTS = 6


def check_no_totals(
    table: pd.DataFrame, columns: Sequence[np.ndarray], used: np.ndarray, what: str
) -> None:
    """An error if one of the ``used`` rows surely holds totals, and a warning if it may.

    A row shows that by its label, or by being the sum of the others in one of these ``columns``.
    """
    sums = _sums(columns, len(table))
    named, hinted, label = _labelled(table, used)
    sure = used & (named | (sums + hinted > 1))
    if (rows := sure if sure.any() else used & (hinted | (sums > 0))).any():
        sign = f"it is labelled {label!r}" if hinted[rows].any() else "it is the sum of the others"
        message = (
            f"There seems to be a row of totals in {frames.name_rows(table, rows, what)}: {sign}."
        )
        if sure.any():
            raise InputError(f"{message} Remove it, or rename it if it is one of the {what}.")
        warn(f"{message} If so, remove it.")


def _sums(columns: Sequence[np.ndarray], size: int) -> np.ndarray:
    """In how many columns the first or last value is the sum of the rest, to four digits."""
    count = np.zeros(size, int)
    for values in columns:
        places = np.flatnonzero(np.isfinite(values) & (values != 0))
        if len(places) > LEAST_PARTS:
            parts = values[places]
            for at in places[[0, -1]]:
                rest = parts.sum() - values[at]
                one_sign = abs(rest) > 0.9 * (np.abs(parts).sum() - abs(values[at]))
                count[at] += one_sign and abs(values[at] - rest) <= 5e-4 * abs(rest)
    return count


def _labelled(table: pd.DataFrame, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """The rows at either end that are called a total, all whose label hints at one, and a label."""
    named, hinted, label = np.zeros(len(table), bool), np.zeros(len(table), bool), ""
    at_end = np.zeros(len(table), bool)
    at_end[:1] = at_end[-ENDS:] = True
    levels = (table.index.get_level_values(level) for level in range(table.index.nlevels))
    texts = (
        own.array for own in [*levels, *(values for _, values in table.items())] if _is_text(own)
    )
    for values in islice(texts, LABEL_COLUMNS):
        inside = len(table) <= SEARCHED_ROWS and _may_have_totals(values)
        for text in values[used & (at_end | inside)].unique():
            alone = isinstance(text, str) and ALONE.fullmatch(text)
            if not (alone or (isinstance(text, str) and WITHIN.search(text))):
                continue
            rows = values.isin([text]) & used
            # A word that many rows have, or one beside few others, is a category: sex "Total".
            if rows.sum() == 1 or (WITHIN.search(text) and rows.mean() < 0.1):
                named |= rows & at_end & bool(alone) & (rows.sum() == 1)
                hinted |= rows & (at_end | bool(WITHIN.search(text)))
                label = text if hinted[rows].any() else label
    return named, hinted, label


def _may_have_totals(values: Any) -> bool:
    """Far quicker than a pattern on each label."""
    text = "".join(map(str, np.asarray(values, object).tolist())).lower()
    return "tota" in text or "gesamt" in text


def _is_text(values: pd.Series | pd.Index) -> bool:
    return values.dtype.kind in "OU" and values.dtype.name != "geometry"
