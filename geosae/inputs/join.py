"""Joining a table of area figures to the areas."""

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from geosae.errors import listing, warn
from geosae.inputs import frames
from geosae.inputs.frames import Frame
from geosae.inputs.ids import check_unique, id_column, match_ids


def join_table(areas: Frame, table: pd.DataFrame, on: str) -> Frame:
    """Append the table's columns. Where the areas have other values under a name, those move."""
    frames.check_frame(table, "joined rows")
    area = match_ids(areas, table, on, "joined rows")
    matched = area >= 0
    check_unique(id_column(areas, on, "areas").iloc[area[matched]], on, "joined rows")
    row = np.full(len(areas), -1)
    row[area[matched]] = np.flatnonzero(matched)
    if (row < 0).any():
        warn(f"{frames.name_rows(areas, row < 0)} have no row in the joined table.")

    shape = getattr(table, "active_geometry_name", None)
    table = table.drop(columns=[on, shape], errors="ignore")
    if (taken := getattr(areas, "active_geometry_name", None)) in table.columns:
        table = table.rename(columns={taken: f"{taken}_table"})
    columns = {name: values.array.take(row, allow_fill=True) for name, values in table.items()}
    displaced = []
    for name in table.columns.intersection(areas.columns):
        if _cells(areas[name].array[row >= 0]) == _cells(columns[name][row >= 0]):
            del columns[name]
        else:  # an old estimate's variance and count must not pass for the new one's
            family = [name, *(f"{name}_{part}" for part in ("var", "se", "cv", "n", "flag"))]
            displaced += [n for n in family if n in areas.columns and (n == name or n not in table)]
    if displaced:
        warn(
            f"The joined table displaces {listing(map(repr, displaced))}. The areas' own columns "
            "now have the suffix _areas."
        )
    return frames.append(areas.rename(columns={n: f"{n}_areas" for n in displaced}), columns)


def _cells(values: ExtensionArray) -> list[object]:
    """The values with None for every kind of gap, since NaN and NA do not equal themselves."""
    return pd.Series(values).astype(object).to_numpy(na_value=None).tolist()
