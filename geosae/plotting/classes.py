"""Class breaks for a choropleth, on arrays."""

from itertools import pairwise

import numpy as np

TAIL = 0.04  # the share of values that an open-ended class may take from the even steps
CROWDED = 0.4  # the share of values in one class at which even steps give way to quantiles


def sequential_breaks(values: np.ndarray) -> np.ndarray:
    """Even, round steps if they spread the values over the classes, else round quantiles.

    >>> sequential_breaks(np.array([*range(100), 1e9])).tolist()
    [20.0, 40.0, 60.0, 80.0]
    """
    values = values[np.isfinite(values)]
    if len(np.unique(values)) > 8:
        low, high = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
        breaks = even_steps(low, high, 7, whole=bool((values % 1 == 0).all()))
        if len(breaks) >= 4 and _fullest(breaks, values) <= CROWDED:
            return breaks
    return round_breaks(values)


def centred_breaks(values: np.ndarray) -> np.ndarray:
    """Zero, and the same round breaks on both sides of it.

    >>> centred_breaks(np.linspace(-3, 9, 50)).tolist()
    [-6.0, -4.0, -2.0, 0.0, 2.0, 4.0, 6.0]
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return np.zeros(1)
    steps = even_steps(0.0, np.quantile(sizes, 0.85, method="lower"), 3)
    if len(steps) < 2 or _fullest(steps, sizes) > 1.6 * CROWDED:
        steps = round_breaks(sizes, classes=4)
    return np.concatenate([-steps[::-1], [0.0], steps])


def even_steps(low: float, high: float, most: int, whole: bool = False) -> np.ndarray:
    """The multiples above ``low`` and up to ``high`` of the finest round step with few enough."""
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        return np.array([])
    power = int(np.floor(np.log10((high - low) / (most + 1))))
    for digits in (100, 200, 250, 500, 1000, 2000):
        step = float(f"{digits}e{power - 2}")
        first, last = int(np.floor(low / step + 1e-9)) + 1, int(np.floor(high / step + 1e-9))
        if last - first < most and not (whole and step % 1):
            return np.array([float(f"{k * digits}e{power - 2}") for k in range(first, last + 1)])
    return np.array([])


def classes_of(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Each value's class, or −1 if it is not finite. A class includes its lower break."""
    return np.where(np.isfinite(values), np.searchsorted(breaks, values, side="right"), -1)


def _fullest(breaks: np.ndarray, values: np.ndarray) -> float:
    return float(np.bincount(classes_of(values, breaks)).max() / len(values))


def round_breaks(values: np.ndarray, classes: int = 7) -> np.ndarray:
    """Inner breaks near the quantiles, each as round as the distance to the next allows.

    Quantiles keep one outlier from flattening the colours.

    >>> round_breaks(np.arange(1000.0), classes=4).tolist()
    [200.0, 500.0, 700.0]
    """
    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    if len(distinct) <= classes:
        return np.array([_round_between(*pair) for pair in pairwise(distinct.tolist())])
    levels = np.linspace(0, 1, classes + 1)
    quantiles = np.quantile(values, levels)
    if (np.diff(quantiles) == 0).any():  # many ties, such as zeros, would use up the classes
        quantiles = np.quantile(distinct, levels)
    gaps = np.diff(quantiles)
    digits = -np.floor(np.log10(np.minimum(gaps[:-1], gaps[1:]))).astype(int)
    rounded = [round(float(q), int(d)) + 0.0 for q, d in zip(quantiles[1:-1], digits, strict=True)]
    breaks = np.unique(rounded)
    return breaks[(breaks > distinct[0]) & (breaks <= distinct[-1])]


def _round_between(low: float, high: float) -> float:
    """The roundest number above ``low`` that is no more than ``high``."""
    first = -int(np.log10(max(abs(low), abs(high)))) - 1
    candidates = (
        round(end, d) + 0.0 for d in range(first, first + 18) for end in (high, (low + high) / 2)
    )
    return next((value for value in candidates if low < value <= high), high)


def class_labels(breaks: np.ndarray, values: np.ndarray) -> list[str]:
    """A label for each class. A class includes its lower break.

    >>> class_labels(np.array([0.5, 2000.0]), np.array([0.0, 3000.0]))
    ['under 0.5', '0.5 to 2,000', '2,000 or more']
    """
    texts = [number_text(value) for value in breaks]
    if not texts:
        return [" to ".join(dict.fromkeys(f"{v:,.6g}" for v in (values.min(), values.max())))]
    between = [f"{low} to {high}" for low, high in pairwise(texts)]
    return [f"under {texts[0]}", *between, f"{texts[-1]} or more"]


def count_labels(breaks: np.ndarray) -> list[str]:
    """The labels of classes of whole numbers from zero up.

    >>> count_labels(np.array([1.0, 2.0, 5.0]))
    ['0', '1', '2 to 4', '5 or more']
    """
    ends = [(number_text(low), number_text(high - 1)) for low, high in pairwise([0.0, *breaks])]
    return [*(" to ".join(dict.fromkeys(end)) for end in ends), f"{breaks[-1]:,.0f} or more"]


def number_text(value: float) -> str:
    """With commas, a true minus sign, and an exponent only at extreme sizes.

    >>> number_text(-2.5e6), number_text(0.00002)
    ('−2,500,000', '0.00002')
    """
    text = f"{value + 0.0:,.14g}"
    if 1e-7 <= abs(value) < 1e-3:
        text = np.format_float_positional(value, precision=12, fractional=False, trim="-")
    return text.replace("-", "−")
