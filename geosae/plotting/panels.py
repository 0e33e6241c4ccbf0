"""Several estimators' maps on one scale, with the maps of their CVs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geosae.errors import check_number
from geosae.plotting import canvas
from geosae.plotting.meaning import Meaning, has_both_signs
from geosae.plotting.scales import Scale, number_scale
from geosae.plotting.series import Estimators, read_series, shared_units
from geosae.plotting.sheet import SWATCHES, Sheet, class_entries, hatch_entry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches.
TITLE, LINE, LETTER = 0.42, 0.185, 0.075


def panels(
    areas: pd.DataFrame,
    estimators: Estimators,
    *,
    figure: Any = None,
    stacked: bool = False,
    breaks: Iterable[float] | None = None,
    cmap: Any = None,
    title: str | None = None,
    units: str | None = None,
    cv_limit: float | None = None,
    regions: Any = None,
    scale_bar: bool = True,
    crs: Any = None,
) -> "Figure":
    """Map estimators side by side on one scale, with their CVs below on another.

    Parameters
    ----------
    estimators
        Their prefixes, such as ``["volume", "fh", "sfh"]``, or a mapping from label to prefix.
        An ordinary column, such as a simulated truth, is mapped without a CV.
    figure
        An empty matplotlib figure or subfigure to draw on; by default a new one.
    stacked
        Give each estimator a row, with its CV to the right. This suits a wide region.
    breaks, cmap, units, cv_limit
        For the maps of the estimates, as in ``.sae.map``.
    title, regions, scale_bar, crs
        As in ``.sae.map``.
    """
    series = read_series(areas, estimators, plain=True)
    sheet = Sheet(areas, crs, regions)
    values, cvs = np.array([own.value for own in series]), np.array([own.cv for own in series])
    kind = "difference" if has_both_signs(values) else "sequential"
    meaning = Meaning(kind, "Estimate", shared_units(series, units))
    scales = [number_scale(values, meaning, breaks, cmap)]
    keys = [class_entries(scales[0])]
    with_errors = np.array([own.has_errors for own in series])
    if with_errors.any():
        scales.append(number_scale(cvs, Meaning("cv", "CV", "%")))
        keys.append(class_entries(replace(scales[1], codes=scales[1].codes[with_errors])))
    hatched = np.zeros(values.shape, bool)
    if cv_limit is not None:
        limit = check_number("cv_limit", cv_limit, positive=True)
        hatched = np.isfinite(values) & with_errors[:, None] & ~(cvs <= limit)
        keys[0].append(hatch_entry(limit, np.isnan(cvs[hatched]).any()))

    arrange = _in_rows if stacked else _in_columns
    figure, axes, width = arrange(figure, sheet, len(series), scales, keys, bool(title))
    for at, own in enumerate(series):
        for ax, scale in zip(axes[:, at], scales, strict=True):
            is_cv = scale is not scales[0]
            if is_cv and not own.has_errors:
                ax.remove()
                continue
            sheet.fill(ax, scale.codes[at], scale.colours, width)
            if not is_cv:
                sheet.hatch(ax, hatched[at], replace(scale, codes=scale.codes[at]))
            sheet.finish(ax, width)
            canvas.set_title(ax, own.label + ": CV" * is_cv, max(width, 1.6), fontsize=11)
    if scale_bar:
        last_row = axes[:, -1] if stacked else axes[-1, with_errors | ~with_errors.any()]
        sheet.scale_bar(last_row[0])
    if title:
        text = canvas.wrapped(title, figure.bbox.width / figure.dpi - 1, 13)
        figure.suptitle(text, fontsize=13, parse_math=False)
    return figure


def _in_columns(
    figure: Any, sheet: Sheet, count: int, scales: list[Scale], keys: list[Any], titled: bool
) -> tuple[Any, np.ndarray, float]:
    """The figure, its maps' axes by scale and estimator, and a map's width. Keys are at right."""
    key_width = max(1.3, 0.6 + LETTER * max(map(_longest, keys)))
    width = min(11.5 / count, 7, 3.6 / sheet.shape)
    heights = [max(width * sheet.shape + TITLE, LINE * (len(key) + 2.5)) for key in keys]
    room = max(width, 1.6)
    size = count * (room + 0.1) + key_width, sum(heights) + 0.25 + TITLE * titled
    figure = canvas.figure_for(figure, size)
    width *= min(1, figure.bbox.width / figure.dpi / size[0])
    grid = figure.add_gridspec(len(scales), count + 1, width_ratios=[room] * count + [key_width])
    axes = np.array(
        [
            [figure.add_subplot(grid[row, at]) for at in range(count)]
            for row in (0, -1)[: len(scales)]
        ]
    )
    for row, (scale, key) in enumerate(zip(scales, keys, strict=True)):
        _key(figure.add_subplot(grid[row, -1]), key, scale, bbox_to_anchor=(0, 0.5))
    return figure, axes, width


def _in_rows(
    figure: Any, sheet: Sheet, count: int, scales: list[Scale], keys: list[Any], titled: bool
) -> tuple[Any, np.ndarray, float]:
    """As ``_in_columns``, with the keys below."""
    width = min(5.4, 3.2 / sheet.shape)
    room, height = max(width, 3.2), width * sheet.shape
    across = int(np.clip(room // (0.75 + LETTER * max(map(_longest, keys))), 1, 4))
    key_height = LINE * (-(-max(map(len, keys)) // across) + 2)
    size = len(scales) * (room + 0.1), count * (height + TITLE) + key_height + 0.4 + TITLE * titled
    figure = canvas.figure_for(figure, size)
    width *= min(1, figure.bbox.width / figure.dpi / size[0])
    grid = figure.add_gridspec(
        count + 1, len(scales), height_ratios=[height] * count + [key_height]
    )
    axes = np.array(
        [[figure.add_subplot(grid[at, side]) for at in range(count)] for side in range(len(scales))]
    )
    for side, (scale, key) in enumerate(zip(scales, keys, strict=True)):
        classes = len(scale.labels)
        rising = key[:classes][::-1] + key[classes:]
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
        _key(figure.add_subplot(grid[-1, side]), rising, scale, ncols=across, **place)
    return figure, axes, width


def _key(ax: Any, entries: list[canvas.Entry], scale: Scale, **place: Any) -> None:
    ax.set_axis_off()
    canvas.add_legend(ax, entries, scale.title, **SWATCHES | {"borderaxespad": 0} | place)


def _longest(entries: list[canvas.Entry]) -> int:
    return max(len(line) for _, label in entries for line in label.split("\n"))
