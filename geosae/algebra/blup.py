"""What the area-level models have in common once their variance parameters are fixed."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from geosae.algebra.regression import Regression, squared_lengths


class Blup(ABC):
    """The best linear unbiased predictor, on standardised data.

    With N the sampling precisions and M the covariance of the area effects given the data, its
    errors have the covariance M + L Lᵀ, where L is ``beta_error``.
    """

    noise_layers = 1  # normal numbers that a row's effect is drawn from
    data: Regression
    sigma2: float
    rho: float
    loglik: float
    objective: float  # the restricted log-likelihood for REML, else the ordinary one
    coefficients: np.ndarray
    root: np.ndarray  # times its transpose, the covariance of the coefficients

    @property
    def linked(self) -> bool:
        """Whether M has entries off its diagonal."""
        return self.rho != 0

    @property
    @abstractmethod
    def eblup(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def effect_mse(self) -> np.ndarray:
        """The diagonal of M, known as g1."""

    @property
    @abstractmethod
    def beta_error(self) -> np.ndarray:
        """(X − M N X) ``root``. The squared lengths of its rows are known as g2."""

    @abstractmethod
    def solve(self, columns: np.ndarray) -> np.ndarray:
        """M times the columns."""

    @abstractmethod
    def errors_from(self, noise: np.ndarray) -> np.ndarray:
        """Columns with the covariance M, from columns of standard normal noise for every effect."""

    @abstractmethod
    def effects_from(self, noise: np.ndarray) -> np.ndarray:
        """Columns of area effects, from standard normal noise by layer, row and column."""

    @cached_property
    def plug_in_mse(self) -> np.ndarray:
        """The MSE if σ² and ρ were known."""
        return self.effect_mse + squared_lengths(self.beta_error)

    def predict(self, responses: np.ndarray) -> np.ndarray:
        """The BLUPs for other responses, one a column."""
        weighted = self.data.precision[:, None] * responses
        return self.solve(weighted) + self.beta_error @ (self.beta_error.T @ weighted)

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Columns of direct estimates drawn from the model, with β = 0."""
        noise = rng.standard_normal((count, self.noise_layers + 1, len(self.data.y)))
        noise = noise[..., self._ranks].transpose(1, 2, 0)
        precision = np.where(self.data.sampled, self.data.precision, np.inf)[:, None]
        direct = self.effects_from(noise[:-1]) + noise[-1] / np.sqrt(precision)
        return direct * self.data.sampled[:, None]

    @cached_property
    def _ranks(self) -> np.ndarray:
        """Draws go to the areas by their data, so that the order of the rows has no say."""
        keys = np.round([self.plug_in_mse, self.eblup], 6)
        return np.argsort(np.lexsort((*keys, self.data.direct)))


class Recipe(Protocol):
    """Enough to build a predictor again, without the memory that its factors take."""

    @property
    def data(self) -> Regression: ...

    @property
    def weights(self) -> sparse.csr_array | None:
        """Between the rows."""

    def blup(self) -> Blup: ...
