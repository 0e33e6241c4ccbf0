"""Joining a table of area figures to the areas."""

import numpy as np
import pandas as pd

from geosae.errors import warn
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

    columns = {}
    shape = getattr(table, "active_geometry_name", None)
    for name in table.columns.drop([on, shape], errors="ignore"):
        values = table[name].array.take(row, allow_fill=True)
        if name in areas.columns:
            if areas[name][row >= 0].tolist() == values[row >= 0].tolist():
                continue
            columns[f"{name}_areas"] = areas[name].array
            warn(f"The joined table replaces {name!r}. The areas' own is now {name}_areas.")
        columns[name] = values
    return frames.append(areas, columns)
