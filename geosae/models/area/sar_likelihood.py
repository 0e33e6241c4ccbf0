"""The likelihood of the spatial Fay-Herriot model, with no dense D × D matrix.

    direct = Xβ + u + e,    u = ρWu + ε,    ε ~ N(0, σ²I),    e ~ N(0, Ψ)

The three spatial modules share these symbols:

    K = G⁻¹ = (I − ρW)ᵀ(I − ρW) / σ²    the precision of the area effects, sparse
    N = Ψ⁻¹                             diagonal, 0 for an unsampled area
    M = (K + N)⁻¹                       their covariance given the data, as in `sparse_blup`
    B = ∂K/∂ρ

Derivatives are taken in (log σ², ρ), so the first derivatives of K are −K and B.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geosae.algebra.cholesky import Factor, Pattern
from geosae.algebra.regression import Regression
from geosae.algebra.sparse_blup import SparseBlup
from geosae.errors import InputError

MOST_PATTERN_ENTRIES, MOST_NEIGHBOURS = 100_000_000, 5_000
# A sparse product that takes this share of a dense one's steps is the slower of the two.
DENSE_SHARE = 0.02
# Below this many numbers in a factor, handing work to a thread costs more than it saves.
THREADED_FACTOR = 50_000


class SarStructure:
    """σ²K, which depends on ρ alone. ``weights`` is row-standardised."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self.weights, self.transposed, size = weights, weights.T.tocsr(), weights.shape[0]
        degrees = np.diff(weights.indptr).astype(float)
        pairs = min(degrees @ degrees, size**2)
        if pairs > MOST_PATTERN_ENTRIES or degrees.max() > MOST_NEIGHBOURS:
            raise InputError(
                f"These weights give an area {degrees.mean():,.0f} neighbours on average and "
                f"{degrees.max():,.0f} at most, too many for {size:,} areas. The limits are "
                f"{MOST_NEIGHBOURS:,} for an area, and {MOST_PATTERN_ENTRIES:,} for the sum of the "
                "squares of those numbers. "
                "Use contiguity, a few nearest neighbours or a shorter distance."
            )
        # One complex sum puts W + Wᵀ and WᵀW on the same pattern. The real diagonal is I.
        linear = weights + self.transposed + sparse.eye_array(size)
        if size**2 <= MOST_PATTERN_ENTRIES and degrees @ degrees > DENSE_SHARE * size**3:
            full = weights.toarray()
            quadratic = sparse.csr_array(full.T @ full)
        else:
            quadratic = self.transposed @ weights
        both = sparse.tril(linear + 1j * quadratic, format="coo")
        self.pattern = Pattern(size, both.row.astype(np.int64), both.col.astype(np.int64))
        self.identity = self.pattern.from_diagonal(1.0)
        self.linear, self.quadratic = both.data.real - self.identity, both.data.imag.copy()
        self._latest: tuple[float, Factor] | None = None

    def structure(self, rho: float) -> np.ndarray:
        return self.identity + rho * (rho * self.quadratic - self.linear)

    def slope(self, rho: float) -> np.ndarray:
        """σ²B."""
        return 2 * rho * self.quadratic - self.linear

    def structure_factor(self, rho: float) -> Factor:
        if self._latest is None or self._latest[0] != rho:
            self._latest = rho, self.pattern.factor(self.structure(rho))
        return self._latest[1]

    def innovations(self, rho: float, effects: np.ndarray) -> np.ndarray:
        return effects - rho * (self.weights @ effects)

    def effects(self, rho: float, innovations: np.ndarray) -> np.ndarray:
        return self.structure_factor(rho).solve(innovations - rho * (self.transposed @ innovations))


class SarModel(SarStructure):
    """What stays the same while σ² and ρ change."""

    def __init__(
        self,
        data: Regression,
        weights: sparse.csr_array,
        method: str,
        pool: Executor | None = None,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        super().__init__(weights)
        self.pattern.check_coupled()
        self.data, self.reml, self.tick = data, method == "reml", tick
        self.precision = self.pattern.from_diagonal(data.precision)
        self._pool = pool if self.pattern.nodes.panel_start[-1] > THREADED_FACTOR else None

    def variant(self, data: Regression, reml: bool) -> "SarModel":
        """The model for other data on these areas, or another method, on the same pattern."""
        other = copy(self)
        other.data, other.reml = data, reml
        other.precision = self.pattern.from_diagonal(data.precision)
        return other

    def together(self, *jobs: Callable[[], Any]) -> list[Any]:
        """The results of independent jobs, from threads if the problem is large enough."""
        started = jobs if self._pool is None else [self._pool.submit(j).result for j in jobs]
        results = []
        for result in started:
            results.append(result())
            self.tick()
        return results


class SarState(SparseBlup):
    """The model at one value of (σ², ρ)."""

    def __init__(self, model: SarModel, sigma2: float, rho: float) -> None:
        self.model, self.sigma2, self.rho = model, float(sigma2), float(rho)
        self.prior = model.structure(rho) / sigma2  # K
        self.posterior = self.prior + model.precision  # K + N
        factor, self.structure_factor = model.together(
            lambda: model.pattern.factor(self.posterior), lambda: model.structure_factor(rho)
        )
        log_det = self.structure_factor.log_det - len(model.data.y) * np.log(sigma2)
        super().__init__(model.data, factor, log_det, model.reml)
        self.covariance = self.root @ self.root.T  # C

    def innovations(self, columns: np.ndarray) -> np.ndarray:
        return self.model.innovations(self.rho, columns) / np.sqrt(self.sigma2)

    def effects_from(self, noise: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sigma2) * self.model.effects(self.rho, noise[0])

    def times_derivatives(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K Z and −B Z: minus each derivative of K, times Z."""
        lagged = self.model.weights @ columns
        innovations = columns - self.rho * lagged
        back = self.model.transposed @ innovations
        by_rho = back + lagged - self.rho * (self.model.transposed @ lagged)
        return (innovations - self.rho * back) / self.sigma2, by_rho / self.sigma2

    def times_covariance(self, columns: np.ndarray) -> np.ndarray:
        """G Z."""
        return self.sigma2 * self.structure_factor.solve(columns)

    @cached_property
    def slope(self) -> np.ndarray:
        """B."""
        return self.model.slope(self.rho) / self.sigma2

    @cached_property
    def inverses(self) -> tuple[np.ndarray, np.ndarray]:
        """M and G on the pattern."""
        self.given_data, unscaled = self.model.together(
            self.posterior_factor.inverse, self.structure_factor.inverse
        )
        return self.given_data, self.sigma2 * unscaled

    @cached_property
    def beta_sensitivities(self) -> list[np.ndarray]:
        """C XᵀV⁻¹V_jV⁻¹X for each parameter j."""
        smoothed_x = np.ascontiguousarray(self.smoothed[:, :-1])
        return [
            self.covariance @ (smoothed_x.T @ product)
            for product in self.times_derivatives(smoothed_x)
        ]

    def traces(self) -> np.ndarray:
        """tr(V⁻¹V_j) for each parameter j."""
        pattern, (given_data, prior) = self.model.pattern, self.inverses
        by_scale = given_data[pattern.diagonal] @ self.model.data.precision
        return np.array([by_scale, pattern.trace(given_data - prior, self.slope)])

    def score(self) -> np.ndarray:
        """The gradient of ``objective``."""
        twice = np.array([self.effects @ z for z in self.times_derivatives(self.effects)])
        if self.model.reml:
            twice += [np.trace(matrix) for matrix in self.beta_sensitivities]
        return (twice - self.traces()) / 2

    def average_information(self) -> np.ndarray:
        """The curvature of Gilmour, Thompson and Cullis (1995), which needs only solves."""
        effects = self.effects[:, None]
        by_rho = self.times_covariance(self.times_derivatives(effects)[1])
        whitened = self.smooth(np.hstack([effects, by_rho]))[1]
        with_x = (self.whitened.T @ whitened)[:-1]
        return (whitened.T @ whitened - with_x.T @ self.covariance @ with_x) / 2
