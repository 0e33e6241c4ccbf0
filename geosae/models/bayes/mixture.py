"""Posteriors that are normal once the variance parameters are known, and so mixtures of normals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from geosae.algebra.regression import qr_triangle
from geosae.storing import stored

# The means move with a few parameters, so a few directions hold what the quantities share.
SHARED_DIRECTIONS = 12


@stored("mixture")
@dataclass(frozen=True)
class Mixture:
    """A row for each component and a column for each quantity. The weights add up to 1."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @cached_property
    def mean(self) -> np.ndarray:
        return self.means[0] + self.weights @ (self.means - self.means[0])

    @cached_property
    def variance(self) -> np.ndarray:
        return self.weights @ (self.variances + (self.means - self.mean) ** 2)

    def exceeds(self, threshold: np.ndarray | float) -> np.ndarray:
        gaps, deviations = self.means - threshold, np.sqrt(self.variances)
        certain = np.where(gaps > 0, np.inf, -np.inf)
        above = ndtr(np.divide(gaps, deviations, out=certain, where=deviations > 0))
        return np.asarray(self.weights @ above).clip(0, 1)

    def quantile(self, level: float) -> np.ndarray:
        """By Newton's steps, kept between the components' own quantiles."""
        ends = self.means + ndtri(level) * np.sqrt(self.variances)
        low, high, tolerance = ends.min(axis=0), ends.max(axis=0), 1e-9 * np.sqrt(self.variance)
        value = (self.mean + ndtri(level) * np.sqrt(self.variance)).clip(low, high)
        deviations = np.sqrt(np.where(self.variances > 0, self.variances, 1.0))
        for _ in range(100):
            z = (value - self.means) / deviations
            excess = self.weights @ ndtr(z) - level
            low, high = np.where(excess < 0, value, low), np.where(excess < 0, high, value)
            density = self.weights @ (np.exp(-(z**2) / 2) / deviations) / np.sqrt(2 * np.pi)
            with np.errstate(all="ignore"):
                step = value - excess / density
            last, value = value, np.where((low <= step) & (step <= high), step, (low + high) / 2)
            if not (np.abs(value - last) > tolerance + 1e-15 * np.abs(value)).any():
                break
        return value

    def summary(self) -> dict[str, np.ndarray]:
        """The mean, the standard deviation and a central 95% interval."""
        ends = {"lo": self.quantile(0.025), "hi": self.quantile(0.975)}
        return {"mean": self.mean, "sd": np.sqrt(self.variance), **ends}

    def shared(self) -> np.ndarray:
        """A root, with a row for each quantity, of most of the covariance between the means."""
        spread = (self.means - self.mean) * np.sqrt(self.weights)[:, None]
        return leading_columns(spread.T, SHARED_DIRECTIONS)


def leading_columns(root: np.ndarray, count: int) -> np.ndarray:
    """A root with at most this many columns, of as much as they can hold of ``root @ root.T``."""
    if root.shape[1] > len(root):
        root = qr_triangle(root.T).T
    return root @ np.linalg.eigh(root.T @ root)[1][:, -count:]
