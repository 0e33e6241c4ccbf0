"""What the area-level kernels share: their standardised input and their result."""

from dataclasses import dataclass, replace

import numpy as np

# An exact direct estimate gets this variance, relative to the smallest real one.
EXACT_VARIANCE = 1e-9
COLLINEAR = 1e-9


@dataclass(frozen=True)
class Solution:
    """A fitted area-level model, as arrays over all areas."""

    coefficients: np.ndarray
    covariance: np.ndarray
    sigma2: float
    loglik: float
    eblup: np.ndarray
    mse: np.ndarray
    rho: float | None = None
    rho_at_bound: bool = False
    rho_taken_as_known: bool = False
    converged: bool = True


class Regression:
    """The data with their units taken out, so that no tolerance in a kernel depends on them.

    ``x`` is orthonormal over the sampled areas, and ``y`` is the least-squares residual over a
    typical spread. An unsampled area has ``y`` 0 and ``precision`` 0.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, sampling_var: np.ndarray) -> None:
        self.sampled = ~np.isnan(y)
        self.count = int(self.sampled.sum())
        self._direct, self._exact = y, self.sampled & (sampling_var == 0)
        self._to_units = np.linalg.inv(qr_triangle(x[self.sampled]))
        self.x = x @ self._to_units

        filled = np.where(self.sampled, y, 0.0)
        self._start = filled @ self.x
        residual = np.where(self.sampled, filled - self.x @ self._start, 0.0)
        variance = np.where(self.sampled, sampling_var, np.inf)
        spread = residual @ residual / self.count + np.median(variance[self.sampled])
        self._scale = float(np.sqrt(spread)) or 1.0
        self.y = residual / self._scale
        variance /= self._scale**2
        variance[self._exact] = EXACT_VARIANCE * variance.min(where=~self._exact, initial=1.0)
        self.precision = 1 / variance

    def in_units(self, solution: Solution) -> Solution:
        """A solution of the standardised problem, as one of the original problem."""
        scale = self._scale
        coefficients = self._start + scale * solution.coefficients
        eblup = self.x @ self._start + scale * solution.eblup
        return replace(
            solution,
            coefficients=self._to_units @ coefficients,
            covariance=scale**2 * self._to_units @ solution.covariance @ self._to_units.T,
            sigma2=scale**2 * solution.sigma2,
            loglik=solution.loglik - self.count * float(np.log(scale)),
            eblup=np.where(self._exact, self._direct, eblup),
            mse=np.where(self._exact, 0.0, scale**2 * solution.mse),
        )


def dependent_columns(x: np.ndarray) -> list[int]:
    """The first set of columns that are collinear, the redundant one last; else nothing."""
    triangle = qr_triangle(x)
    lengths = np.linalg.norm(triangle, axis=0)
    triangle = triangle / np.where(lengths > 0, lengths, 1)
    redundant = np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEAR)
    if not len(redundant):
        return []
    last = int(redundant[0])
    weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
    return [*np.flatnonzero(np.abs(weights) > 1e-6).tolist(), last]


def squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def qr_triangle(columns: np.ndarray) -> np.ndarray:
    """The upper triangular R for which RᵀR is the columns' cross product."""
    return np.asarray(np.linalg.qr(columns, mode="r"))
