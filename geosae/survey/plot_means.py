"""What a model of plots is compared with: the plain mean of each area's plots."""

import numpy as np

from geosae.survey.means import sample_means
from geosae.survey.smoothing import pooled_variances


def plot_means(y: np.ndarray, area: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The means and their variances s²/n. An area with one plot takes the pooled s²."""
    mean, variance, count = sample_means(y, area, size)
    if (count > 1).any():
        pooled = pooled_variances(variance, np.where(count > 0, count, np.nan))
        variance = np.where(count == 1, pooled, variance)
    return mean, variance
