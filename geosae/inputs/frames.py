"""Reading columns from users' frames, naming their rows, and appending results."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing, warn
from geosae.inputs import codes
from geosae.inputs.cells import without_signs

Frame = TypeVar("Frame", bound=pd.DataFrame)


def check_frame(frame: object, what: str = "areas") -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The {what} must be a (Geo)DataFrame, not {type(frame).__name__}.")
    if len(frame) == 0:
        raise InputError(f"The table of {what} has no rows.")


def suggestion(name: Hashable, known: Iterable[Hashable]) -> str:
    """A sentence that offers the nearest of the known names, or else lists them."""
    by_key = {str(option).strip().casefold(): option for option in known}
    near = get_close_matches(str(name).strip().casefold(), by_key, n=1)
    if near:
        return f"Did you mean {by_key[near[0]]!r}?"
    return f"There are: {listing(by_key.values(), 15)}."


def column(frame: pd.DataFrame, name: Hashable, what: str = "areas") -> pd.Series:
    if not isinstance(name, Hashable):
        raise InputError(f"Give the name of a column of the {what}, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise InputError(f"The {what} have no column {name!r}. {suggestion(name, frame.columns)}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"The {what} have {values.shape[1]} columns named {name!r}. Keep one.")
    return values


def parse_numbers(text: pd.Series, errors: str = "raise") -> pd.Series:
    """``pd.to_numeric``, with every digit: before 3.1 it stops at the 17th, leading zeros too."""
    values = pd.to_numeric(text, errors=errors)
    if values.dtype.kind == "f":
        with suppress(ValueError):  # a spelling that only pandas reads, such as "1e 5"
            return text.astype(object).where(values.notna(), np.nan).astype(float)
    return values


def numbers(frame: pd.DataFrame, name: Hashable, what: str = "areas") -> np.ndarray:
    """A column as float64, NaN where it is empty. Text that is no number is an error."""
    values = column(frame, name, what)
    if values.dtype.kind in "mMc":
        raise InputError(f"Column {name!r} of the {what} holds {values.dtype}, not real numbers.")
    if not pd.api.types.is_numeric_dtype(values):
        text = values.astype("string").str.strip().replace({"True": "1", "False": "0"})
        values, filled = parse_numbers(text, errors="coerce"), text.fillna("") != ""
        if (values.isna() & filled).any() and (bare := without_signs(text.dropna().unique())):
            values = parse_numbers(text.map(bare).fillna(text), errors="coerce")
        unread = (values.isna() & filled).to_numpy(bool)
        if unread.any():
            raise InputError(
                f"Column {name!r} is not a number in {name_rows(frame, unread, what)}: "
                f"{listing(map(repr, text[unread].unique()))}. Correct or empty those cells."
            )
    return values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def measurements(
    frame: pd.DataFrame, name: Hashable, what: str = "areas", used: np.ndarray | bool = True
) -> np.ndarray:
    """Numbers that an estimate rests on, checked for codes such as −9999; NaN unless ``used``."""
    values = np.where(used, numbers(frame, name, what), np.nan)
    found, sure = codes.suspects(values)
    if found.any():
        shown = [f"{code:.10g}" for code in np.unique(values[found])]
        named = shown[0] if len(shown) == 1 else f"[{', '.join(shown[:8])}]"
        message = (
            f"{name!r} is {listing(shown)} in {name_rows(frame, found, what)}, which looks like a "
            f"code for a missing value. {'Empty' if sure else 'If it is one, empty'} those cells, "
            f"or add the code with na_values={named} in read_table."
        )
        if sure:
            raise InputError(message)
        warn(message)
    return values


def name_rows(frame: pd.DataFrame, chosen: np.ndarray, what: str = "areas") -> str:
    """The count and the first labels of the rows where ``chosen`` is true.

    >>> name_rows(pd.DataFrame({"fips": ["01", "03"]}), np.array([False, True]))
    '1 of 2 areas (03 at row 1)'
    """
    return counted(int(np.count_nonzero(chosen)), len(frame), what, first_rows(frame, chosen))


def counted(count: int, among: int, what: str, first: Iterable[str]) -> str:
    return f"{count:,} of {among:,} {what} ({listing(first)})"


def first_rows(frame: pd.DataFrame, chosen: np.ndarray) -> list[str]:
    """The names of as many of the chosen rows as a message needs."""
    positions = np.flatnonzero(chosen)[:6]
    if not has_row_numbers(frame):
        return [str(label) for label in frame.index[positions]]
    ids = likely_ids(frame)
    return [
        f"row {label}" if ids is None else f"{ids.iloc[position]} at row {label}"
        for label, position in zip(frame.index[positions], positions, strict=True)
    ]


def has_row_numbers(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)


def refuse(
    frame: pd.DataFrame, faulty: np.ndarray, fault: str, way_out: str = "", what: str = "areas"
) -> None:
    """Raise an error that names the faulty rows, if there are any."""
    if faulty.any():
        raise InputError(f"{fault} in {name_rows(frame, faulty, what)}. {way_out}".strip())


def likely_ids(frame: pd.DataFrame) -> pd.Series | None:
    """A copy of an early column of text or whole numbers that tells the rows apart."""
    for _, values in islice(frame.items(), 5):
        if isinstance(values.iloc[0], str | np.integer) and values.is_unique:
            return values.copy()
    return None


def check_prefix(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f"name= is the prefix of the new columns and must be text, not {name!r}.")
    return name


def append(frame: Frame, columns: Mapping[str, Any]) -> Frame:
    """A copy of the frame with these arrays, which are in its row order, as columns."""
    if getattr(frame, "active_geometry_name", None) in columns:
        raise InputError("A new column would replace the geometry. Choose another name=.")
    result = frame.copy()
    for name, values in columns.items():
        result[name] = values
    return result


def percent_of(error: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """A coefficient of variation in per cent, NaN where the estimate is zero."""
    return 100 * error / np.where(estimate == 0, np.nan, np.abs(estimate))


def flags(**conditions: np.ndarray) -> Any:
    """For each row the name of the first condition that holds, else an empty string."""
    first = np.select(list(conditions.values()), range(len(conditions)), len(conditions))
    return pd.Series([*conditions, ""]).array.take(first)
