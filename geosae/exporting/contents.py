"""A user's frame as files can hold it: one header of distinct names, and plain kinds of values."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from pandas.api.types import infer_dtype

from geosae.errors import InputError, listing, warn
from geosae.inputs import frames
from geosae.inputs.geometry import has_geometry


class Contents(NamedTuple):
    """What every format's writer is given."""

    areas: pd.DataFrame
    target: Path  # where the file will end up, and where an earlier one may be
    layer: str
    descriptions: dict[str, str]
    parameters: pd.DataFrame | None
    styled: list[str]  # the columns to draw, the default first


def flattened(areas: pd.DataFrame) -> pd.DataFrame:
    """A copy with text for column names, and the labels of the index as its first columns."""
    names = pd.Index([_name(label) for label in areas.columns])
    if names.has_duplicates:
        repeated = listing(map(repr, names[names.duplicated()].unique()))
        raise InputError(f"The areas have several columns named {repeated}. Keep one of each.")
    flat = areas.set_axis(names, axis=1).reset_index(drop=True)
    index = areas.index
    if index.names == [None] and pd.api.types.is_integer_dtype(index):
        return flat  # row numbers
    for level in reversed(range(index.nlevels)):
        labels, name = index.get_level_values(level), index.names[level]
        if name is None:
            name = "index" if index.nlevels == 1 else f"level_{level}"
        if (name := _name(name)) in flat.columns:
            if labels.equals(pd.Index(flat[name])):
                continue
            name = free_name(f"{name}_index", flat.columns)
        flat.insert(0, name, labels)
    return flat


def _name(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(str(part) for part in parts if part != "") or "unnamed"


def free_name(name: str, taken: Iterable[str]) -> str:
    """The name, with as many underscores as make it new in any letter case."""
    keys = {other.casefold() for other in taken}
    while name.casefold() in keys:
        name += "_"
    return name


def distinct_in_any_case(names: Iterable[str], target: Path) -> dict[str, str]:
    """Each column's name in a file. Later columns are the results, so they keep theirs."""
    names = list(names)
    stored: dict[str, str] = {}
    taken: set[str] = set()
    for name in reversed(names):
        clashes = name.casefold() in taken
        stored[name] = free = free_name(name, [*names, *taken]) if clashes else name
        if free != name:
            warn(f"In {target.name}, where letter case is ignored, {name!r} is called {free!r}.")
        taken.add(free.casefold())
    return {name: stored[name] for name in names}


def attributes(areas: pd.DataFrame) -> pd.DataFrame:
    """The columns other than the outlines, as numbers, truth values, times and text."""
    outlines = areas.active_geometry_name if has_geometry(areas) else None
    columns = {name: plain(values) for name, values in areas.items() if name != outlines}
    return pd.DataFrame(columns, areas.index)


def plain(values: pd.Series) -> pd.Series:
    if values.dtype.name == "geometry":
        return pd.Series(shapely.to_wkt(values.array, rounding_precision=-1), values.index)
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufM"):
        values = _inferred(values)
    kind = values.dtype.kind
    if kind == "u" and values.dtype.itemsize == 8:  # files have signed integers only
        return as_text(values) if (values >= 2**63).any() else values.astype("Int64")
    if kind == "f" and values.dtype.itemsize not in (4, 8):
        return values.astype(float)
    return values if kind in "biufM" else as_text(values)


def _inferred(values: pd.Series) -> pd.Series:
    """Categories, Arrow arrays and Python objects by what their cells hold."""
    # Going by the cells keeps a long id with gaps from passing through a float.
    cells = pd.Series(list(values.array), values.index, object).where(values.notna(), None)
    found = infer_dtype(cells)
    if found == "empty" and pd.api.types.is_numeric_dtype(values):
        found = "floating"
    try:
        if found in ("floating", "mixed-integer-float", "decimal"):
            return cells.astype(float)
        if found in ("integer", "boolean"):
            return cells.astype("Int64" if found == "integer" else "boolean")
    except (OverflowError, TypeError):
        return cells
    return cells.infer_objects() if found == "datetime" else cells


def as_text(values: pd.Series) -> pd.Series:
    texts = [None if gap else str(cell) for cell, gap in zip(values, values.isna(), strict=True)]
    return pd.Series(texts, values.index, object)


def exact_integers(table: pd.DataFrame, digits: int) -> pd.DataFrame:
    """Columns with whole numbers of more digits than a format keeps become text."""
    table = table.copy()
    for name, values in table.items():
        if (
            values.dtype.kind in "iu"
            and not values.dropna().between(-(10**digits), 10**digits).all()
        ):
            table[name] = as_text(values)
    return table


def finite(table: pd.DataFrame, target: Path) -> pd.DataFrame:
    """For formats that have no infinity."""
    table = table.copy()
    for name, values in table.items():
        if values.dtype.kind == "f" and (infinite := np.isinf(values).to_numpy()).any():
            warn(
                f"{name!r} is infinite in {frames.name_rows(table, infinite)}. {target.name} "
                "cannot hold that, so those cells are empty."
            )
            table[name] = values.mask(infinite)
    return table
