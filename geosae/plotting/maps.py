"""Choropleth maps."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.inputs import frames, geometry
from geosae.plotting.classes import class_labels, round_breaks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_VALUE = {"facecolor": "#e4e4e4", "edgecolor": "#777777", "hatch": "//////", "linewidth": 0.3}
MOST_CATEGORIES = 20


def map(
    areas: pd.DataFrame,
    column: Hashable,
    *,
    ax: "Axes | None" = None,
    breaks: Iterable[float] | None = None,
    cmap: Any = None,
    title: str | None = None,
    legend: bool = True,
    **style: Any,
) -> "Axes":
    """Draw a column as a choropleth. Areas with no value are grey and hatched.

    Parameters
    ----------
    ax
        The axes to draw on; by default those of a new figure.
    breaks
        The values at which the colour changes, so that several maps can share a scale. By
        default they are round numbers near the column's quantiles.
    cmap
        A matplotlib colour map, or its name.
    title
        By default the column's name.
    style
        Passed to geopandas, such as ``edgecolor`` or ``linewidth``.
    """
    import matplotlib as mpl
    from matplotlib.patches import Patch

    outlines = geometry.polygons(areas, "A map")
    codes, labels, ordered = _classify(areas, column, breaks)
    if clash := sorted({"color", "facecolor", "scheme", "k", "vmin", "vmax"}.intersection(style)):
        raise InputError(
            f"Choose the classes with breaks= and the colours with cmap=, not {clash[0]}=."
        )
    if isinstance(cmap, str) and cmap not in mpl.colormaps:
        raise InputError(
            f"There is no colour map {cmap!r}. {frames.suggestion(cmap, mpl.colormaps)}"
        )
    palette = mpl.colormaps.get_cmap(cmap or ("viridis" if ordered else "tab20"))
    steps = np.arange(len(labels))
    is_ramp = palette.N > MOST_CATEGORIES or ordered
    colours = palette(steps / max(len(labels) - 1, 1) if is_ramp else steps % palette.N)
    if ax is None:
        from matplotlib import pyplot

        size = style.pop("figsize", None) or figure_size(outlines)
        ax = pyplot.subplots(figsize=size, layout="compressed")[1]

    known = codes >= 0
    style = {"edgecolor": "#00000050", "linewidth": min(0.4, 5 / len(areas) ** 0.5)} | style
    handles = [Patch(facecolor=colour) for colour in colours]
    if known.any():
        outlines[known].plot(ax=ax, color=colours[codes[known]], **style)
    if ordered:
        handles, labels = handles[::-1], labels[::-1]
    if not known.all():
        outlines[~known].plot(ax=ax, **NO_VALUE)
        handles.append(Patch(**NO_VALUE))  # type: ignore[arg-type]
        labels.append("No value")
    if legend:
        key = ax.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        for text in key.get_texts():
            text.set_parse_math(False)
    ax.set_title(str(column) if title is None else title, parse_math=False)
    ax.set_axis_off()
    ax.margins(0.01)
    return ax


def figure_size(outlines: Any) -> tuple[float, float]:
    """Inches that fit the map's shape, with room for a title and a legend."""
    west, south, east, north = outlines.total_bounds
    return 10.0, float(np.clip(8.2 * (north - south) / (east - west) + 0.6, 3, 8))


def _classify(
    areas: pd.DataFrame, column: Hashable, breaks: Iterable[float] | None
) -> tuple[np.ndarray, list[str], bool]:
    """Each area's class, or −1 for no value; the classes' labels; whether they are ordered."""
    given = frames.column(areas, column)
    if pd.api.types.infer_dtype(given) in ("string", "categorical", "boolean"):
        codes, categories = pd.factorize(given, sort=True)
        if len(categories) > MOST_CATEGORIES:
            raise InputError(
                f"{column!r} has {len(categories):,} categories, and a map can tell "
                f"{MOST_CATEGORIES} apart. If it holds numbers, convert it."
            )
        return codes, [str(category) or "(empty)" for category in categories], False
    values = frames.numbers(areas, column)
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(values), -1), [], True
    if breaks is not None and not np.iterable(breaks):
        raise InputError(f"breaks= takes the values at which the colour changes, not {breaks!r}.")
    edges = round_breaks(values) if breaks is None else np.array(list(breaks), dtype=float)
    if not (np.diff(edges) > 0).all():
        raise InputError("breaks= takes numbers in rising order.")
    codes = np.where(known, np.searchsorted(edges, values, side="right"), -1)
    return codes, class_labels(edges, values[known]), True
