"""Weighted points that stand for a posterior of a few parameters, too many for an even grid.

Sobol points of a Student distribution are weighted by the posterior over their own density. The
distribution is first moved to the weighted points' mean and covariance until it fits (adaptive
importance sampling: Oh and Berger 1992, Journal of Statistical Computation and Simulation 41,
143-168).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtri, ndtri, softmax

from geosae.algebra.quadrature import NEGLIGIBLE
from geosae.algebra.regression import squared_lengths

TAIL = 6  # degrees of freedom
TRIAL_PAIRS, MOST_TRIALS = 32, 4
GOOD_SHARE = 0.7  # of the points that count, by Kish's effective sample size
State = TypeVar("State")


class Student(NamedTuple):
    """A multivariate t distribution whose scale matrix is ``root @ root.T``."""

    centre: np.ndarray
    root: np.ndarray

    def points(self, uniform: np.ndarray) -> np.ndarray:
        """From rows of uniform numbers, one more than there are parameters."""
        uniform = uniform.clip(1e-12, 1 - 1e-12)
        stretch = np.sqrt(TAIL / chdtri(TAIL, uniform[:, -1:]))
        return self.centre + (ndtri(uniform[:, :-1]) * stretch) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        distance = squared_lengths(np.linalg.solve(self.root, (points - self.centre).T).T)
        return -(TAIL + len(self.centre)) / 2 * np.log1p(distance / TAIL)


def importance_nodes(
    at: Callable[[np.ndarray], tuple[float, State] | None],
    centre: np.ndarray,
    covariance: np.ndarray,
    seed: int,
) -> Iterator[tuple[float, State]]:
    """Log weights and states. ``at`` gives a log density and a state, or None outside the range."""
    from scipy.stats import qmc

    def spread_over(student: Student, pairs: int) -> tuple[np.ndarray, np.ndarray]:
        points = student.points(qmc.Sobol(len(centre) + 1, seed=seed).random(pairs))
        points = np.vstack([points, 2 * student.centre - points])
        return points, student.log_density(points)

    student, share = Student(centre, np.linalg.cholesky(covariance)), 0.0
    for trial in range(MOST_TRIALS):
        points, densities = spread_over(student, TRIAL_PAIRS * (2 if trial else 1))
        weights = softmax([(at(point) or (-np.inf,))[0] for point in points] - densities)
        counting = 1 / (weights @ weights)
        if (share := counting / len(points)) > GOOD_SHARE:
            break
        # The old shape counts for a few points, so that a handful of heavy ones cannot flatten it.
        new, mean = counting / (counting + 10), weights @ points
        covariance = new * (points - mean).T * weights @ (points - mean) + (1 - new) * covariance
        student = Student(new * mean + (1 - new) * student.centre, np.linalg.cholesky(covariance))

    top = -np.inf
    for point, density in zip(
        *spread_over(student, 64 if share > GOOD_SHARE else 256), strict=True
    ):
        if (found := at(point)) is not None and found[0] - density > top - NEGLIGIBLE:
            top = max(top, found[0] - density)
            yield found[0] - density, found[1]
