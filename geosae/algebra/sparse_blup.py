"""The predictor of any model whose effects have a sparse precision K.

With N the sampling precisions and M = (K + N)⁻¹, which is only ever factored,

    V⁻¹ = K M N,    log|V| = log|K + N| − log|K| − log|N|

The first effects are those of the data's rows. Any further ones are not observed.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from geosae.algebra.blup import Blup
from geosae.algebra.cholesky import Factor
from geosae.algebra.regression import Regression, qr_triangle


class SparseBlup(Blup):
    """β is at its generalised least squares value."""

    def __init__(self, data: Regression, factor: Factor, prior_log_det: float, reml: bool) -> None:
        """``factor`` is that of K + N."""
        self.data, self.posterior_factor, self._rows = data, factor, slice(len(data.y))
        self.smoothed, self.whitened = self.smooth(np.column_stack([data.x, data.y]))
        triangle = qr_triangle(self.whitened)
        self.root = np.linalg.inv(triangle[:-1, :-1])
        self.coefficients = self.root @ triangle[:-1, -1]
        self.effects = self.smoothed @ np.append(-self.coefficients, 1.0)  # û
        sampling = np.log(data.precision[data.sampled] / (2 * np.pi)).sum()
        self.loglik = -float(factor.log_det - prior_log_det - sampling + triangle[-1, -1] ** 2) / 2
        self.objective = self.loglik + reml * float(np.log(np.abs(np.diag(self.root))).sum())

    @abstractmethod
    def innovations(self, columns: np.ndarray) -> np.ndarray:
        """R times columns of effects, for any R with RᵀR = K."""

    def smooth(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """M N Z, and an array whose cross product is ZᵀV⁻¹Z, free of cancellation."""
        precision = self.data.precision[:, None]
        smoothed = self._solve(precision * columns)
        errors = np.sqrt(precision) * (columns - smoothed[self._rows])
        return smoothed, np.vstack([self.innovations(smoothed), errors])

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        hidden = self.posterior_factor.pattern.size - len(columns)
        return self.posterior_factor.solve(
            np.pad(columns, ((0, hidden), (0, 0))) if hidden else columns
        )

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self._solve(columns)[self._rows]

    def errors_from(self, noise: np.ndarray) -> np.ndarray:
        return self.posterior_factor.draw(noise)[self._rows]

    @cached_property
    def given_data(self) -> np.ndarray:
        """M on the pattern."""
        return self.posterior_factor.inverse()

    @cached_property
    def eblup(self) -> np.ndarray:
        return self.data.x @ self.coefficients + self.effects[self._rows]

    @cached_property
    def effect_mse(self) -> np.ndarray:
        return self.given_data[self.posterior_factor.pattern.diagonal[self._rows]]

    @cached_property
    def beta_error(self) -> np.ndarray:
        return (self.data.x - self.smoothed[self._rows, :-1]) @ self.root
