"""A long table's areas, times and neighbours."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geosae.errors import InputError, listing
from geosae.inputs import frames, geometry
from geosae.inputs.groups import read_groups
from geosae.inputs.ids import id_column, id_name, match_ids
from geosae.inputs.times import read_times
from geosae.models.options import Neighbours
from geosae.models.spacetime.likelihood import Panel
from geosae.neighbours.matrix import labels_of, weights_matrix

MOST_PERIODS = 10_000
# The shortest gap is a stray if it is rarer than this, or under this share of the median one.
STRAY_SHARE = 0.2


class LongTable(NamedTuple):
    panel: Panel
    areas: pd.DataFrame  # a row for each
    step: float  # of time


def read_panel(
    table: pd.DataFrame,
    on: Hashable,
    time: Hashable,
    sampled: np.ndarray,
    neighbours: Neighbours,
    regular: bool,
) -> LongTable:
    """The areas are in the order in which they first appear. ``regular`` times are on a grid."""
    names, on = on, id_name(table, on) if isinstance(on, tuple) else on
    area = pd.factorize(read_groups(table, on, "rows").codes)[0]
    times = read_times(table, time, "rows")
    frames.refuse(table, np.isnan(times), f"{time!r} is empty", what="rows")
    repeated = pd.DataFrame({"area": area, "time": times}).duplicated(keep=False).to_numpy()
    way_out = "Keep one row for each area and time."
    frames.refuse(table, repeated, f"{on!r} and {time!r} are repeated", way_out, "rows")
    distinct, period = np.unique(times, return_inverse=True)
    length, stride = 1.0, 1
    if regular:
        length = _period_length(distinct, time)
        period = np.append(0, np.rint(np.diff(distinct) / length).astype(np.int64).cumsum())[period]
        stride = _stride(area[sampled], period[sampled])

    first = np.unique(area, return_index=True)[1]
    ids = pd.Index(id_column(table, on, "rows").iloc[first], name=on)
    if neighbours.weights is None:
        areas, links = pd.DataFrame(index=ids), sparse.csr_array((len(ids), len(ids)))
    else:
        areas, weights = _neighbours(table, area, first, ids, names, neighbours.weights)
        links = weights_matrix(areas, weights, neighbours.islands)
    return LongTable(Panel(area, period, links, stride), areas, stride * length)


def _stride(area: np.ndarray, period: np.ndarray) -> int:
    """The periods in a step, from the gaps between each area's direct estimates.

    A shorter step would leave the sign of φ to chance, and push φ towards 1, where its limit and
    its prior would decide the fit.
    """
    order = np.lexsort((period, area))
    gaps = np.sort(np.diff(period[order])[np.diff(area[order]) == 0])
    if not len(gaps):
        return 1
    shortest, median = int(gaps[0]), int(gaps[(len(gaps) - 1) // 2])
    stray = np.mean(gaps == shortest) < STRAY_SHARE or shortest < STRAY_SHARE * median
    return median if stray or (gaps % shortest).any() else shortest


def _period_length(distinct: np.ndarray, time: Hashable) -> float:
    """The longest time of which every gap is a multiple."""
    gaps = np.diff(distinct)
    if not len(gaps):
        return 1.0
    steps = gaps.min() / np.arange(1, 367)
    for step in steps[np.ptp(distinct) / steps <= MOST_PERIODS]:
        if np.abs(gaps / step - np.rint(gaps / step)).max() < 0.01:
            return float(step)
    raise InputError(
        f"The values of {time!r} ({listing(distinct)}) are not whole steps apart, or span more "
        f"than {MOST_PERIODS:,} steps. Round them to years, or number the periods."
    )


def _neighbours(
    table: pd.DataFrame,
    area: np.ndarray,
    first: np.ndarray,
    ids: pd.Index,
    names: Hashable,
    weights: Any,
) -> tuple[pd.DataFrame, Any]:
    """A frame of the areas, and ``weights=`` as the spatial model takes them for it."""
    on = ids.name
    if isinstance(weights, pd.DataFrame) and geometry.has_geometry(weights):
        wanted = pd.DataFrame({on: ids})
        row = match_ids(weights, wanted, names, "areas of the table", "ignored")
        frames.refuse(wanted, row < 0, f"weights= has no polygon with that {on!r}")
        return weights.iloc[row][[weights.active_geometry_name]].set_axis(ids), "queen"
    areas = pd.DataFrame(index=ids)
    if geometry.has_geometry(table):
        areas = table.iloc[first][[table.active_geometry_name]].set_axis(ids)
    if isinstance(weights, str):
        if not geometry.has_geometry(table):
            raise InputError(
                f"The table has no polygons to find neighbours in. Pass weights= a GeoDataFrame "
                f"with {on!r}, a graph labelled by {on!r}, or None for independent areas."
            )
        shapes = np.asarray(table.geometry.values)
        same = shapely.equals_identical(shapes, shapes[first][area])
        way_out = "Give all rows of an area one outline, or pass the polygons as weights=."
        frames.refuse(table, ~same, "The polygon is missing or changes", way_out, "rows")
    elif (labels := labels_of(weights)) is not None and not ids.isin(labels).all():
        own = table.index.to_flat_index()
        if not (own.equals(own[first][area]) and own[first].is_unique and own.isin(labels).all()):
            raise InputError(
                f"The weights lack {listing(map(repr, ids[~ids.isin(labels)]))}, and have "
                f"the labels {listing(map(repr, labels))}. Build them on polygons whose index is "
                f"{on!r}, or pass those polygons as weights=."
            )
        areas = areas.set_axis(own[first])
    return areas, weights
