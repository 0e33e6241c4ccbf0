"""What a zonal summary is asked for, checked, and the names of its columns."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import islice, pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from geosae.crs import SQUARE_METRES
from geosae.errors import InputError, check_choice, listing
from geosae.rasters.grid import Grid

STREAMED = ("count", "sum", "mean", "std", "min", "max", "range")
WHOLE_POLYGON = ("median", "majority", "minority", "unique")
PERCENTILE = re.compile(r"percentile_(100|[0-9]{1,2}(\.[0-9]+)?)")
MOST_CLASSES, MOST_CLASS_NUMBERS = 1_000, 200_000_000


def is_statistic(name: object) -> bool:
    return name in STREAMED + WHOLE_POLYGON or bool(PERCENTILE.fullmatch(str(name)))


def value_label(value: float) -> str:
    """A number as part of a column's name that a formula can use.

    >>> [value_label(value) for value in (5.0, 2.5, -1)]
    ['5', '2p5', 'm1']
    """
    return np.format_float_positional(float(value), trim="-").replace(".", "p").replace("-", "m")


class Slots(NamedTuple):
    """Bins or classes in rising order. A shared edge goes to the bin that is closed there."""

    lower: np.ndarray
    upper: np.ndarray
    closed: str

    def limits(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest value in each slot, where 0.1 means the raster's own 0.1."""
        precision = np.float32 if dtype == np.float32 else np.float64
        with np.errstate(over="ignore"):
            lower, upper = self.lower.astype(precision), self.upper.astype(precision)
        shared = np.flatnonzero(upper[:-1] == lower[1:])
        if self.closed == "right":
            lower[shared + 1] = np.nextafter(lower[shared + 1], np.inf)
        else:
            upper[shared] = np.nextafter(upper[shared], -np.inf)
        return lower, upper


class Request:
    def __init__(
        self,
        stats: str | Iterable[str] | None,
        add_stats: Mapping[str, Callable[..., float]] | None,
        bins: Iterable[float] | None,
        closed: str,
        classes: Any,
        unit: str,
    ) -> None:
        named = stats.split() if isinstance(stats, str) else () if stats is None else stats
        self.stats = list(dict.fromkeys(map(str, named)))
        if unknown := [stat for stat in self.stats if not is_statistic(stat)]:
            raise InputError(
                f"{listing(map(repr, unknown))} is not a statistic. There are "
                f"{', '.join(STREAMED + WHOLE_POLYGON)} and percentile_<q>; "
                "add_stats= takes functions."
            )
        if not isinstance(add_stats, Mapping | None):
            raise InputError("add_stats= takes a mapping from a column's label to a function.")
        self.add_stats = dict(add_stats or {})
        self.whole_polygon = [stat for stat in self.stats if stat not in STREAMED]
        self.needs_spread = not {"std", "min", "max", "range"}.isdisjoint(self.stats)
        self.unit = check_choice("unit", unit, ("count", "share", *SQUARE_METRES))
        closed = check_choice("closed", closed, ("left", "right"))
        classes = None if classes is False else classes
        if bins is not None and classes is not None:
            raise InputError("Give bins= or classes=, not both.")
        if bins is None and classes is None and self.unit != "count":
            raise InputError("unit= is the unit of bins= or classes=, and neither is given.")

        self.all_classes = classes is True
        self.classes: list[float] = []
        self.slots: Slots | None = None
        self.labels: dict[int, str] = {}  # by position in the slots, in the order of the columns
        if bins is not None:
            self._set_bins(number_list(bins, "bins"), closed)
        elif classes is not None and not self.all_classes:
            self._set_classes(classes)
        names = Counter([*self.stats, *self.add_stats, *self.labels.values(), "cover"])
        if repeated := [name for name, count in names.items() if count > 1]:
            raise InputError(f"Two columns would both end in {listing(repeated)}. Rename one.")

    def _set_bins(self, edges: np.ndarray, closed: str) -> None:
        if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
            raise InputError("bins= takes two or more edges in rising order, such as [0, 5, 10].")
        self.slots = Slots(edges[:-1], edges[1:], closed)
        self.labels = dict(enumerate(map("_".join, pairwise(map(value_label, edges)))))

    def _set_classes(self, classes: Any) -> None:
        values = number_list(classes, "classes")
        ordered = np.unique(values)
        if len(ordered) < len(values):
            raise InputError("classes= names a value twice.")
        labels = classes.values() if isinstance(classes, Mapping) else map(value_label, values)
        self.classes, self.slots = ordered.tolist(), Slots(ordered, ordered, "left")
        self.labels = dict(
            zip(ordered.searchsorted(values).tolist(), map(str, labels), strict=True)
        )

    def row_areas(self, grid: Grid) -> np.ndarray:
        """What a pixel of each row adds to its bin or class."""
        if self.unit == "count" or (self.unit == "share" and grid.crs is None):
            return np.ones(grid.height)
        return grid.pixel_areas() / SQUARE_METRES.get(self.unit, 1.0)


class NotClasses(InputError):
    """A raster has too many values, or fractional ones, to take each as a class."""


def check_class_numbers(areas: int, classes: int) -> None:
    if areas * classes > MOST_CLASS_NUMBERS:
        raise InputError(
            f"{classes:,} bins or classes in {areas:,} areas are more than the limit of "
            f"{MOST_CLASS_NUMBERS:,} numbers. Use fewer, or take the areas in parts."
        )


def number_list(values: Any, option: str) -> np.ndarray:
    listed = list(islice(values, MOST_CLASSES + 1)) if isinstance(values, Iterable) else [None]
    if not all(isinstance(value, Real) for value in listed):
        raise InputError(f"{option}= takes a list of numbers, not {values!r:.200}.")
    result = np.array(listed, dtype=float)
    if not 0 < len(result) <= MOST_CLASSES or np.isnan(result).any():
        raise InputError(f"{option}= takes from 1 to {MOST_CLASSES:,} numbers, none of them NaN.")
    return result
