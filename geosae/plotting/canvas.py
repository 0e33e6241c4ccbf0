"""Figures, axes, and the text and legends around them. No text is read as mathematics."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from geosae.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

INK, FAINT = "#222222", "#666666"
Size = tuple[float, float]
Entry = tuple[Any, str]  # of a legend: a handle and its label


def axes_for(ax: "Axes | None", size: Size, layout: str = "constrained") -> "Axes":
    """The user's axes, or those of a new figure of this many inches."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout=layout)[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax= takes one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def figure_for(figure: Any, size: Size) -> Any:
    """The user's empty figure or subfigure, or a new one. One of the default size is resized."""
    import matplotlib as mpl
    from matplotlib.figure import Figure, FigureBase

    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    if not isinstance(figure, FigureBase):
        raise InputError(f"figure= takes a matplotlib Figure, not {type(figure).__name__}.")
    if figure.axes:
        raise InputError("figure= already has axes. Pass an empty Figure, or an empty SubFigure.")
    if isinstance(figure, Figure):
        if list(figure.get_size_inches()) == list(mpl.rcParams["figure.figsize"]):
            figure.set_size_inches(size)
        if figure.get_layout_engine() is None:
            figure.set_layout_engine("constrained")
    return figure


def inches_of(ax: "Axes") -> Size:
    """The room that the axes have before the figure is laid out."""
    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return room.width / ax.figure.dpi, room.height / ax.figure.dpi


def wrapped(text: str, width: float, points: float) -> str:
    """The text in lines of about ``width`` inches."""
    letters = max(16, int(width * 72 / (0.55 * points)))
    return "\n".join(textwrap.fill(line, letters) for line in str(text).split("\n"))


def set_title(ax: "Axes", title: str, width: float | None = None, **style: Any) -> None:
    text = wrapped(title, width or max(inches_of(ax)[0], 3), style.get("fontsize", 12))
    ax.set_title(text, parse_math=False, **style)


def add_legend(ax: "Axes", entries: Sequence[Entry], title: str = "", **style: Any) -> "Legend":
    """A legend to the right of the axes, where it covers nothing."""
    style = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": 9, **style}
    # matplotlib drops a label that starts with an underscore, so the texts are set afterwards.
    key = ax.legend(
        [handle for handle, _ in entries],
        [" "] * len(entries),
        title=wrapped(title, 1.5, 9) or None,
        title_fontsize=9,
        frameon=False,
        alignment="left",
        **style,
    )
    for text, (_, label) in zip(key.get_texts(), entries, strict=True):
        text.set(text=wrapped(label, 2.2, 9), parse_math=False)
    key.get_title().set_parse_math(False)
    return key
