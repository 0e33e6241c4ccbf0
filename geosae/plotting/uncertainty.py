"""One map of estimates and their CVs: darker is more, and the hue says how reliable it is."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.inputs.estimates import value_column
from geosae.plotting import canvas, classes
from geosae.plotting.meaning import meaning_of
from geosae.plotting.scales import NO_VALUE_COLOUR, NO_VALUE_LABEL, checked_breaks
from geosae.plotting.series import read_one
from geosae.plotting.sheet import NO_VALUE_HATCH, Sheet, thin_hatch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From reliable to unreliable, along the blue-to-yellow axis that colour-blind readers keep.
# The colours in a column are equally light.
HUES = (
    ("#c3dcff", "#74aef5", "#2f76cc", "#0a4088"),
    ("#d3ddd8", "#9aaea6", "#5f7c72", "#2c473f"),
    ("#ffd49a", "#ed9838", "#b26000", "#6e3200"),
)
CELL = 30, 15  # points


def uncertainty(
    areas: pd.DataFrame,
    estimator: str,
    *,
    ax: "Axes | None" = None,
    breaks: Iterable[float] | None = None,
    cv_breaks: Iterable[float] = (15, 30),
    title: str | None = None,
    units: str | None = None,
    regions: Any = None,
    scale_bar: bool = True,
    crs: Any = None,
) -> "Axes":
    """Map an estimate by lightness and its CV by hue, from blue to orange.

    Parameters
    ----------
    estimator
        The prefix of its columns, such as ``"sfh"``.
    breaks
        Of the estimate. By default round numbers near its quartiles.
    cv_breaks
        One or two CVs, in per cent, at which the hue changes. An unknown CV is in the last class.
    ax, title, units, regions, scale_bar, crs
        As in ``.sae.map``.
    """
    own = read_one(areas, "estimator", estimator)
    sheet = Sheet(areas, crs, regions, ax)
    known = np.isfinite(own.value)
    if not known.any():
        raise InputError(f"{estimator!r} has no estimate in any area.")
    edges = classes.round_breaks(own.value, 4) if breaks is None else checked_breaks(breaks)
    cv_edges = checked_breaks(cv_breaks, "cv_breaks")
    if len(cv_edges) not in (1, 2):
        raise InputError("cv_breaks= takes one or two CVs in per cent, such as (15, 30).")
    colours = _colours(len(cv_edges) + 1, len(edges) + 1)
    hue = np.where(np.isnan(own.cv), len(cv_edges), classes.classes_of(own.cv, cv_edges))
    codes = np.where(known, hue * colours.shape[1] + classes.classes_of(own.value, edges), -1)

    width, height = sheet.figure_size()
    ax = canvas.axes_for(ax, (width + 1, height), "compressed")
    sheet.fill(ax, codes, colours.ravel().tolist(), sheet.width_on(ax))
    sheet.finish(ax, sheet.width_on(ax))
    if scale_bar:
        sheet.scale_bar(ax)
    limits = [classes.number_text(edge) for edge in cv_edges]
    columns = [f"under\n{limits[0]}", *[" to\n".join(limits)] * (len(limits) - 1)]
    columns.append(f"{limits[-1]} or\nmore" + "*" * bool(np.isnan(own.cv[known]).any()))
    rows = classes.class_labels(edges, own.value[known])
    units = own.units if units is None else str(units)
    _add_key(ax, colours, columns, rows, units or "Estimate", some_blank=not known.all())
    name = meaning_of(areas, value_column(areas, estimator)).name
    canvas.set_title(ax, f"{name} and its CV" if title is None else title)
    return ax


def _colours(hues: int, shades: int) -> np.ndarray:
    from matplotlib.colors import LinearSegmentedColormap, to_hex

    ramps = [LinearSegmentedColormap.from_list("", hue) for hue in HUES[:: 4 - hues]]
    return np.array([[to_hex(ramp(at)) for at in np.linspace(0, 1, shades)] for ramp in ramps])


def _add_key(
    ax: "Axes",
    colours: np.ndarray,
    columns: list[str],
    rows: list[str],
    units: str,
    some_blank: bool,
) -> None:
    """A grid of the colours to the right of the map, with the highest estimates at the top."""
    from matplotlib.offsetbox import AnchoredOffsetbox, DrawingArea, HPacker, TextArea, VPacker
    from matplotlib.patches import Rectangle

    def text(words: str, size: int = 9, **style: Any) -> Any:
        return TextArea(words, textprops={"size": size, "parse_math": False} | style)

    def cell(colour: str, **style: Any) -> Any:
        box = DrawingArea(*CELL)
        patch = Rectangle((0, 0), *CELL, facecolor=colour, edgecolor="white")
        patch.set(**style)
        thin_hatch(patch, 0.3)
        box.add_artist(patch)
        return box

    def line(cells: list[Any], label: str, align: Any = "center") -> Any:
        return HPacker(children=[*cells, DrawingArea(6, 0), text(label)], align=align, sep=0, pad=0)

    heads = [
        VPacker(children=[text(head, 8, ma="center"), DrawingArea(CELL[0], 2)], align="center")
        for head in columns
    ]
    lines = [
        text("CV (%)"),
        DrawingArea(0, 3),
        line(heads, canvas.wrapped(units, 1.2, 9), "bottom"),
    ]
    for shade in reversed(range(len(rows))):
        lines.append(line([cell(colour) for colour in colours[:, shade]], rows[shade]))
    if some_blank:
        blank = cell(NO_VALUE_COLOUR, hatch=NO_VALUE_HATCH, edgecolor="#808080", linewidth=0.4)
        lines += [DrawingArea(0, 6), line([blank], NO_VALUE_LABEL)]
    if columns[-1].endswith("*"):
        lines += [DrawingArea(0, 6), text("* or unknown", 8)]
    key = AnchoredOffsetbox(
        "center left",
        child=VPacker(children=lines, align="left", sep=0, pad=0),
        bbox_to_anchor=(1, 0.5),
        bbox_transform=ax.transAxes,
        frameon=False,
    )
    key.set_clip_on(False)
    ax.add_artist(key)
