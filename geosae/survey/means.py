"""Sample means by area, on arrays."""

import numpy as np


def sample_means(
    values: np.ndarray, area: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each area's mean ȳ, its variance s²/n and its count n; NaN where undefined."""
    count = np.bincount(area, minlength=size)
    # Working from each area's smallest value makes the variance of equal values exactly zero.
    origin = np.full(size, np.inf)
    np.minimum.at(origin, area, values)
    shifted = values - origin[area]
    excess = np.bincount(area, shifted, size) / np.where(count > 0, count, np.nan)
    squares = np.bincount(area, (shifted - excess[area]) ** 2, size)
    return origin + excess, squares / np.where(count > 1, count * (count - 1.0), np.nan), count
