"""Conditional autoregressive area effects (Leroux, Lei and Breslow 2000).

    K = [ρ (D − A) + (1 − ρ) I] / σ²

A says which areas are neighbours, and D holds their numbers. At ρ = 0 the effects are independent.
An island has D = 1, so that its effect has the variance σ² whatever ρ is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geosae.algebra.blup import Blup
from geosae.algebra.cholesky import Factor, Pattern
from geosae.algebra.regression import Regression
from geosae.algebra.sparse_blup import SparseBlup
from geosae.models.area.fay_herriot import FayHerriot
from geosae.storing import stored


class CarStructure:
    """σ²K. Two areas are neighbours if the ``weights`` link them either way."""

    def __init__(self, weights: sparse.csr_array) -> None:
        links, size = sparse.tril(weights + weights.T, -1, format="coo"), weights.shape[0]
        self.ends = np.array([links.row, links.col], np.int64)
        self.pattern = Pattern(size, *(np.append(np.arange(size), end) for end in self.ends))
        self.degree = np.bincount(self.ends.ravel(), minlength=size)
        self._latest: tuple[float, Factor] | None = None

    def own(self, rho: float) -> np.ndarray:
        """What the diagonal has beyond the links."""
        return 1 - rho * (self.degree > 0)

    def structure(self, rho: float) -> np.ndarray:
        return np.append(self.own(rho) + rho * self.degree, np.full(self.ends.shape[1], -rho))

    def factor(self, rho: float) -> Factor:
        if (latest := self._latest) is None or latest[0] != rho:
            self._latest = latest = rho, self.pattern.factor(self.structure(rho))
        return latest[1]


class CarState(SparseBlup):
    def __init__(self, car: CarStructure, data: Regression, sigma2: float, rho: float) -> None:
        self.car, self.sigma2, self.rho = car, sigma2, rho
        posterior = car.structure(rho) / sigma2 + car.pattern.from_diagonal(data.precision)
        log_det = car.factor(rho).log_det - len(data.y) * np.log(sigma2)
        super().__init__(data, car.pattern.factor(posterior), log_det, reml=True)

    def innovations(self, columns: np.ndarray) -> np.ndarray:
        first, second = (columns.take(end, axis=0) for end in self.car.ends)
        own = np.sqrt(self.car.own(self.rho))[:, None] * columns
        return np.vstack([np.sqrt(self.rho) * (first - second), own]) / np.sqrt(self.sigma2)

    def effects_from(self, noise: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sigma2) * self.car.factor(self.rho).draw(noise[0])


def state_at(car: CarStructure | None, data: Regression, sigma2: float, rho: float) -> Blup:
    """Without a structure, the effects are independent."""
    if car is None:
        return FayHerriot(data, "reml").at(sigma2)
    return CarState(car, data, sigma2, rho)


@stored("car_recipe")
@dataclass(frozen=True)
class CarRecipe:
    data: Regression
    weights: sparse.csr_array | None
    sigma2: float
    rho: float

    def blup(self) -> Blup:
        car = None if self.weights is None else CarStructure(self.weights)
        return state_at(car, self.data, self.sigma2, self.rho)
