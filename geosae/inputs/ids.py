"""Matching ids between tables, whichever way each table has spelt them."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing, warn
from geosae.inputs.frames import column, name_rows, suggestion

# What becomes of rows that belong to no area.
Spare = Literal["left out", "in the model", "as zeros", "ignored"]
FATES = {
    "left out": "They are left out.",
    "in the model": "They serve the model only.",
    "as zeros": "What they stand for is in no area's estimate.",
}
NUMBER = re.compile(r"(-?)0*([0-9]+?)(?:\.([0-9]*?)0*)?")


def id_column(frame: pd.DataFrame, on: Hashable, what: str) -> pd.Series:
    """The ids, from a column or else from the index level of that name."""
    if isinstance(on, str) and on not in frame.columns and on in frame.index.names:
        return pd.Series(frame.index.get_level_values(on))
    return column(frame, on, what)


def loose_key(text: str) -> str:
    """An id without the differences that spreadsheets introduce.

    >>> [loose_key(text) for text in ["01001", "1001.0", " Wake  County"]]
    ['1001', '1001', 'wake county']
    """
    key = " ".join(unicodedata.normalize("NFKC", text).split()).casefold()
    number = NUMBER.fullmatch(key)
    return f"{number[1]}{number[2]}.{number[3] or ''}".removesuffix(".") if number else key


def _as_text(ids: pd.Series, on: Hashable, what: str) -> tuple[np.ndarray, list[str]]:
    """Codes into the distinct ids, and those ids as text. A missing id has the code −1."""
    codes, distinct = pd.factorize(ids)
    if ids.dtype.kind == "f" and len(distinct):
        digits = np.finfo(getattr(ids.dtype, "numpy_dtype", ids.dtype)).nmant + 1
        if np.abs(distinct).max() > 2**digits:
            raise InputError(
                f"The {what} hold {on!r} as floating-point numbers too long to be exact, such "
                f"as {np.abs(distinct).max():.0f}. Read that column as text."
            )
    return codes, [str(value).strip() for value in distinct]


def match_ids(
    areas: pd.DataFrame, other: pd.DataFrame, on: Hashable, what: str, spare: Spare = "left out"
) -> np.ndarray:
    """For each row of ``other`` the position of its area, or −1."""
    tables = {"areas": areas, what: other}
    lacking = (
        [role for role, t in tables.items() if on not in [*t.columns, *t.index.names]]
        if isinstance(on, str)
        else []
    )
    if len(lacking) == 1:
        raise InputError(
            f"The {lacking[0]} have no column {on!r}. {suggestion(on, tables[lacking[0]].columns)} "
            "The id needs one name in both tables, so rename it in one."
        )
    area_ids = id_column(areas, on, "areas")
    codes, texts = _as_text(area_ids, on, "areas")
    keys = [loose_key(text) for text in texts]
    blank = np.array([key == "" for key in keys] + [True])[codes]
    if blank.any():
        raise InputError(f"{on!r} is empty in {name_rows(areas, blank)}. Each area needs an id.")
    check_unique(pd.Series(texts).take(codes), on, "areas")

    exact = {text: position for position, text in enumerate(texts)}
    loose: dict[str, list[int]] = {}
    for position, key in enumerate(keys):
        loose.setdefault(key, []).append(position)

    other_ids = id_column(other, on, what)
    other_codes, other_texts = _as_text(other_ids, on, what)
    found = np.full(len(other_texts) + 1, -1)
    for code, text in enumerate(other_texts):
        candidates = loose.get(loose_key(text), [-1])
        # A number has no spelling, so it cannot choose between "01" and "1".
        if len(candidates) > 1 and text in exact and other_ids.dtype.kind not in "iuf":
            candidates = [exact[text]]
        if len(candidates) > 1:
            raise InputError(
                f"The {what} have {on!r} {text!r}, which could be any of the areas "
                f"{listing(repr(texts[at]) for at in candidates)}. Spell the ids alike in both."
            )
        found[code] = candidates[0]
    positions = found[other_codes]

    lost = positions < 0
    if lost.any():
        unused = np.setdiff1d(np.arange(len(areas)), positions)
        side = f"Areas with no {what} have" if len(unused) else "The areas have"
        report_unplaced(
            lost,
            f"{lost.sum():,} of {len(other):,} {what} match no area on {on!r}: they have "
            f"{listing(other_ids[lost].unique())}. "
            f"{side} {listing([texts[at] for at in unused] or texts)}.",
            f"Correct the ids, or keep only the {what} of these areas.",
            spare,
        )
    return positions


def check_unique(ids: pd.Series, on: Hashable, what: str) -> None:
    repeated = ids[ids.duplicated()].unique()
    if len(repeated):
        raise InputError(
            f"The {what} repeat {on!r}: {listing(repeated)}. Keep one row for each area."
        )


def report_unplaced(lost: np.ndarray, message: str, way_out: str, spare: Spare) -> None:
    """Rows that belong to no area. It is an error if all do, or if most would be left out."""
    if lost.all() or (lost.mean() > 0.5 and spare == "left out"):
        raise InputError(f"{message} {way_out}")
    if spare != "ignored":
        warn(f"{message} {FATES[spare]}")
