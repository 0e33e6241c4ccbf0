"""Finding rows of totals in a table of areas or plots."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from geosae.errors import InputError, warn
from geosae.inputs import frames

_TOTAL = r"(?:grand |sub[- ]?)?(?:totals?|totale|totales|totaux|totaal|totalt|gesamt|insgesamt)"
_OTHER = (
    r"sums?|summe|gesamtergebnis|average|mean|mittelwert|moyenne|promedio|all|overall|statewide"
)
ALONE = re.compile(rf"\W*(?:{_TOTAL}|{_OTHER})\W*", re.IGNORECASE)
# A subtotal's label says what it is of: "Total, Wake County", or "Wake Total" in a pivot table.
WITHIN = re.compile(rf"^\W*{_TOTAL}\b|\b{_TOTAL}\W*$", re.IGNORECASE)
# Far quicker to look for than those patterns. Other labels count only at a table's ends.
PARTS = "tota", "gesamt", "sum", "average", "mean", "mittelwert", "moyenne", "promedio"
LABEL_COLUMNS, ENDS, SEARCHED_ROWS = 5, 3, 20_000
# Fewer rows can add up to another by chance.
LEAST_PARTS = 6
# How near a total is to its sum, if it has four digits or more, and if it is rounded.
EXACT, ROUNDED = 5e-4, 1e-2


def check_no_totals(
    table: pd.DataFrame, columns: Sequence[np.ndarray], used: np.ndarray, what: str
) -> None:
    """An error if some of the ``used`` rows surely hold totals, and a warning if they may.

    A row shows that by its label, or by being the sum of others in these ``columns``.
    """
    at_end = np.zeros(len(table), bool)
    at_end[:1] = at_end[-ENDS:] = True
    exact, near = _sums(columns, len(table))
    sure, likely = exact > 1, (near > 1) | (at_end & (exact > 0))
    sign = "it is the sum of other rows"
    for label, rows, is_name in _labelled(table, used, at_end):
        last = rows.sum() == 1 and at_end[rows].all() and bool(ALONE.fullmatch(label))
        summary = near[rows].any() or any(_is_summary(own, rows, used) for own in columns)
        # A table can have Total as one of a few classes, beside Men and Women.
        if (summary and rows.mean() < 0.25) or (last and is_name):
            sure |= rows
        elif summary or (WITHIN.search(label) and (is_name or last)):
            likely |= rows
        else:
            continue
        sign = f"it is labelled {label!r}"
    if (rows := used & (sure if (sure & used).any() else likely)).any():
        found = f"There seems to be a row of totals in {frames.name_rows(table, rows, what)}"
        if (sure & used).any():
            raise InputError(
                f"{found}: {sign}. Remove it, or rename it if it is one of the {what}."
            )
        warn(f"{found}: {sign}. If so, remove it.")


def _sums(columns: Sequence[np.ndarray], size: int) -> np.ndarray:
    """In how many columns each row is exactly, and nearly, the sum of all before or after it."""
    counts = np.zeros((2, size), int)
    for values in columns:
        places = np.flatnonzero(np.isfinite(values) & (values != 0))
        for order in places, places[::-1]:
            own = values[order]
            before = np.cumsum(own)[LEAST_PARTS - 1 : -1]
            miss = np.abs(own[LEAST_PARTS:] - before)
            at = np.flatnonzero(miss <= ROUNDED * np.abs(before))
            if len(at):  # with mixed signs a sum can be anything, and one large part may recur
                parts, last, whole = np.abs(own), at + LEAST_PARTS - 1, np.abs(before[at])
                largest = np.maximum.accumulate(parts)[last]
                at = at[(whole > 0.9 * np.cumsum(parts)[last]) & (largest < 0.9 * whole)]
                counts[0, order[at + LEAST_PARTS]] += miss[at] <= EXACT * np.abs(before[at])
                counts[1, order[at + LEAST_PARTS]] += 1
    return counts


def _is_summary(values: np.ndarray, rows: np.ndarray, used: np.ndarray) -> bool:
    """Whether these rows together hold the sum of the others, or one of them their mean."""
    known = used & np.isfinite(values)
    own, rest = values[rows & known], values[~rows & known]
    if not len(own) or len(rest) < 2 or not rest.std():
        return False
    if len(own) == 1 and abs(own[0] - rest.mean()) < 2e-3 * rest.std():
        return True
    return bool(abs(own.sum() - rest.sum()) < EXACT * abs(rest.sum()))


def _labelled(
    table: pd.DataFrame, used: np.ndarray, at_end: np.ndarray
) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each label that sounds like a total's, its rows, and whether its column holds names."""
    levels = (table.index.get_level_values(level) for level in range(table.index.nlevels))
    columns = [*levels, *(values for _, values in table.items())]
    texts = (own for own in columns if own.dtype.kind in "OU" and own.dtype.name != "geometry")
    for values in (own.array for own in islice(texts, LABEL_COLUMNS)):
        searched = at_end
        if len(table) <= SEARCHED_ROWS:
            text = "".join(map(str, np.asarray(values, object).tolist())).lower()
            searched = at_end | any(part in text for part in PARTS)
        for label in values[used & searched].unique():
            if isinstance(label, str) and (ALONE.fullmatch(label) or WITHIN.search(label)):
                rows = values.isin([label])
                names = len(values[~rows].dropna().unique()) > 0.9 * np.count_nonzero(~rows)
                yield label, rows & used, bool(names)
