"""The classes and colours of a column, for every kind of map.

The ramps are ColorBrewer's that are safe for colour-blind readers, and the categories' colours
are Paul Tol's.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_choice
from geosae.inputs import frames
from geosae.plotting import classes
from geosae.plotting.meaning import Meaning, meaning_of, split_column, with_units
from geosae.plotting.series import read_series

NO_VALUE_COLOUR = "#c8c8c8"
NO_VALUE_LABEL = "No value"
MOST_CATEGORIES = 20
CATEGORY_COLOURS = (
    *("#88ccee", "#cc6677", "#ddcc77", "#117733", "#332288"),
    *("#aa4499", "#44aa99", "#999933", "#882255"),
)
SPAN = 0.02, 0.97  # the part of a sequential ramp that is used
EMPTY_COLOUR = "#f7f7f2"  # of empty text, such as the flag of an ordinary area


@dataclass(frozen=True)
class Ramp:
    cmap: str
    breaks: tuple[float, ...] | None = None  # fixed ones, so that any two maps can be compared
    centre: float | None = None


RAMPS = {
    "sequential": Ramp("YlGnBu"),
    "count": Ramp("BuPu"),
    "error": Ramp("OrRd"),
    "cv": Ramp("OrRd", (5, 10, 15, 20, 30, 50)),
    "ser": Ramp("RdBu_r", (0.4, 0.6, 0.8, 1, 1.25, 1.5), centre=1),
    "efficiency": Ramp("RdBu", (0.5, 0.75, 1, 2, 4, 8), centre=1),
    "difference": Ramp("BrBG", centre=0),
    "probability": Ramp("PuOr", (0.05, 0.25, 0.5, 0.75, 0.95), centre=0.5),
}


@dataclass(frozen=True, eq=False)
class Scale:
    """A column's classes, from the lowest to the highest.

    Attributes
    ----------
    codes
        Each row's class, or −1 for no value.
    labels, colours
        By class. The colours are like ``"#1d91c0"``.
    breaks
        The inner breaks; a class includes its lower one. None for categories.
    kind
        ``"category"``, or a key of ``RAMPS``.
    name, units, title
        What the column holds, its units (empty if unknown), and the two together.
    """

    codes: np.ndarray
    labels: list[str]
    colours: list[str]
    breaks: np.ndarray | None
    kind: str
    name: str
    units: str

    @property
    def title(self) -> str:
        return with_units(self.name, self.units)


def scale_for(
    areas: pd.DataFrame,
    column: Hashable,
    breaks: Iterable[float] | None = None,
    cmap: Any = None,
    *,
    kind: str | None = None,
) -> Scale:
    """The scale of a column. ``breaks``, ``cmap`` and ``kind`` replace what would be chosen."""
    meaning = meaning_of(areas, column)
    if kind is not None:
        meaning = meaning._replace(kind=check_choice("kind", kind, [*RAMPS, "category"]))
    if meaning.kind == "category":
        return _category_scale(frames.column(areas, column), meaning, cmap)
    return number_scale(_known_values(areas, column), meaning, breaks, cmap)


def _known_values(areas: pd.DataFrame, column: Hashable) -> np.ndarray:
    """Without the errors of zero that plots give when they happen to be alike."""
    values, (estimator, part) = frames.numbers(areas, column), split_column(areas, column)
    if estimator is None or part not in ("cv", "se", "var") or not (values == 0).any():
        return values
    return np.where(
        (values == 0) & np.isnan(read_series(areas, estimator)[0].error), np.nan, values
    )


def number_scale(
    values: np.ndarray, meaning: Meaning, breaks: Iterable[float] | None = None, cmap: Any = None
) -> Scale:
    """The scale of some numbers, which may be those of several columns in the rows of an array."""
    ramp, known = RAMPS[meaning.kind], values[np.isfinite(values)]
    edges = _default_breaks(known, meaning.kind) if breaks is None else checked_breaks(breaks)
    if not len(known):
        return Scale(np.full(values.shape, -1), [], [], np.array([]), *meaning)
    labels = classes.class_labels(edges, known)
    whole = np.concatenate([known, edges - 1])
    if meaning.kind == "count" and len(edges) and ((whole >= 0) & (whole % 1 == 0)).all():
        labels = classes.count_labels(edges)
    if ramp.centre is not None and (cmap is None or breaks is None):
        places = _about_centre(edges, ramp.centre, known)
    elif cmap is None:
        places = np.linspace(*SPAN, len(labels)) if len(edges) else np.array([0.5])
    else:
        places = np.linspace(0, 1, len(labels))
    colours = _hex(_palette(ramp.cmap if cmap is None else cmap)(places))
    return Scale(classes.classes_of(values, edges), labels, colours, edges, *meaning)


def _default_breaks(known: np.ndarray, kind: str) -> np.ndarray:
    if (fixed := RAMPS[kind].breaks) is not None:
        return np.array(fixed, dtype=float)
    if kind == "difference":
        return classes.centred_breaks(known)
    breaks = classes.sequential_breaks(known)
    if kind == "count" and len(breaks):  # areas without plots get a class of their own
        return np.unique(np.ceil([*breaks, *([1] if known.min() == 0 else [])]))
    return breaks


def checked_breaks(breaks: Any, option: str = "breaks") -> np.ndarray:
    wrong = InputError(f"{option}= takes the values at which the colour changes, not {breaks!r}.")
    if isinstance(breaks, str):
        raise wrong
    try:
        edges = np.array(list(breaks), dtype=float)
    except (TypeError, ValueError):
        raise wrong from None
    if edges.ndim != 1 or np.isnan(edges).any() or not (edges[1:] > edges[:-1]).all():
        raise InputError(f"{option}= takes numbers in rising order.")
    return edges


def _about_centre(edges: np.ndarray, centre: float, known: np.ndarray) -> np.ndarray:
    """Each class's place on a diverging ramp. One that spans the centre is at its middle."""
    if not len(edges):
        return np.array([0.5 + 0.25 * (np.sign(known.min() - centre) * (np.ptp(known) == 0))])
    below, above = int((edges <= centre).sum()), int((edges >= centre).sum())
    steps = np.array([*range(-below, 0), *([] if centre in edges else [0]), *range(1, above + 1)])
    reach = (np.abs(steps) - 0.25) / (max(below, above, 2) - 0.25)
    return 0.5 + 0.44 * np.sign(steps) * reach


def _category_scale(given: pd.Series, meaning: Meaning, cmap: Any) -> Scale:
    codes, categories = pd.factorize(given, sort=True)
    count = len(categories)
    if count > MOST_CATEGORIES:
        raise InputError(
            f"{given.name!r} has {count:,} categories, and a map can tell "
            f"{MOST_CATEGORIES} apart. If it holds numbers, convert it."
        )
    texts = [str(category) for category in categories]
    if cmap is None and getattr(given.dtype, "ordered", False):
        colours = _hex(_palette(RAMPS["sequential"].cmap)(np.linspace(*SPAN, count)))
    elif cmap is None and count <= len(CATEGORY_COLOURS):
        unused = iter(CATEGORY_COLOURS)
        colours = [next(unused) if text else EMPTY_COLOUR for text in texts]
    else:
        palette, steps = _palette("tab20" if cmap is None else cmap), np.arange(count)
        is_ramp = palette.N > MOST_CATEGORIES
        colours = _hex(palette(steps / max(count - 1, 1) if is_ramp else steps % palette.N))
    return Scale(codes, [text or "(empty)" for text in texts], colours, None, *meaning)


def _palette(cmap: Any) -> Any:
    import matplotlib as mpl

    if isinstance(cmap, mpl.colors.Colormap):
        return cmap
    if not isinstance(cmap, str):
        raise InputError(f"cmap= takes a matplotlib colour map or its name, not {cmap!r}.")
    if cmap not in mpl.colormaps:
        raise InputError(
            f"There is no colour map {cmap!r}. {frames.suggestion(cmap, mpl.colormaps)}"
        )
    return mpl.colormaps[cmap]


def _hex(colours: np.ndarray) -> list[str]:
    from matplotlib.colors import to_hex

    return [to_hex(colour, keep_alpha=bool(colour[3] < 1)) for colour in colours]
