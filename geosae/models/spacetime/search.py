"""The search for the space-time model's parameters, and its MSE averaged over them.

A boundary is handled as in the spatial model: the fit moves to the peak of the restricted
likelihood times each variance and each 1 − ρ².
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from geosae.algebra.blup import Blup, Recipe
from geosae.algebra.importance import importance_nodes
from geosae.algebra.quadrature import HEADROOM, averaged_mse
from geosae.algebra.regression import Regression
from geosae.models.area.estimation import RIVAL, adjustment_power
from geosae.models.area.sar_search import RHO_LIMIT, SHARP_PEAK, at_bound
from geosae.models.spacetime.likelihood import Components, SpaceTimeModel, SpaceTimeState

IS_VARIANCE = np.array([True, False, True, False])
# A variance this small beside a typical sampling variance stands for zero.
FLOOR = 1e-6
# The search is in log(variance + this share of that), which still has a slope at zero.
OFFSET = 0.03
# The least φ where it cannot be negative. That is no boundary to move the fit from.
LEAST_POSITIVE = 1e-3
STARTS = [
    (0.3, 0.5, 0.2, 0.3),
    (0.3, -0.5, 0.05, -0.5),
    (0.01, 0.9, 0.1, 0.85),
    (0.01, -0.9, 0.5, 0),
]


class Peak(NamedTuple):
    state: SpaceTimeState
    height: float
    converged: bool
    on_boundary: np.ndarray  # by parameter


class Solution(NamedTuple):
    chosen: Peak
    peak: Peak  # before any adjustment
    rival: Peak | None

    @property
    def adjusted(self) -> bool:
        return self.chosen is not self.peak


@dataclass(frozen=True)
class Search:
    """``free`` says which of the parameters are estimated. The other correlations are 0."""

    model: SpaceTimeModel
    data: Regression
    free: np.ndarray
    tick: Callable[[], object] = lambda: None

    @property
    def typical(self) -> float:
        real = self.data.sampled & ~self.data.exact
        return float(np.median(1 / self.data.precision[real])) if real.any() else 1e-3

    @property
    def lowest(self) -> np.ndarray:
        floor = FLOOR * self.typical
        phi = -RHO_LIMIT if self.model.whole_steps else LEAST_POSITIVE
        return np.array([floor, -RHO_LIMIT, floor, phi])

    def state(self, values: np.ndarray, reml: bool = True) -> SpaceTimeState:
        self.tick()
        return SpaceTimeState(
            self.model, self.data, Components(*map(float, values * self.free)), reml
        )

    def solve(self, reml: bool, adjust: bool, near: Components | None = None) -> Solution:
        peaks = [self.climb(near or Components(*STARTS[0]), reml)]
        if near is None and not self._is_sharp(peaks[0]):
            peaks += [self.climb(Components(*start), reml) for start in STARTS[1:]]
        peak, *others = sorted(peaks, key=lambda found: -found.height)
        rivals = [
            other
            for other in others
            if other.converged
            and peak.height - RIVAL < other.height < peak.height - 1e-3
            and not other.on_boundary.any()
        ]
        chosen = peak
        if adjust and peak.on_boundary.any():
            chosen = self.climb(Components(*STARTS[0]), True, self.power)
        return Solution(chosen, peak, rivals[0] if rivals else None)

    @property
    def power(self) -> float:
        return adjustment_power(min(len(self.model.first) - 1, self.data.degrees_of_freedom))

    def climb(self, start: Components, reml: bool, power: float = 0.0) -> Peak:
        """Quasi-Newton steps with the exact gradient. ``power`` is that of the adjustment."""
        offset, size, lowest = OFFSET * self.typical, self.data.count, self.lowest
        bounds = [_to_point(ends, offset) for ends in (lowest, np.array([1e4, RHO_LIMIT] * 2))]

        def downhill(point: np.ndarray) -> tuple[float, np.ndarray]:
            state = self.state(np.maximum(_to_values(point, offset), lowest), reml)
            values = np.array(state.at)
            chain = np.where(IS_VARIANCE, 1 + offset / np.where(IS_VARIANCE, values, 1), 1)
            return -_height(state, power) / size, -self._slope(state, power) * chain / size

        first = np.clip(_to_point(np.array(start) * self.free, offset), *bounds)
        found = minimize(
            downhill,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(*bounds, strict=True)),
            options={"ftol": 1e-15, "gtol": 1e-7 / size**0.5, "maxfun": 400},
        )
        state = self.state(np.maximum(_to_values(found.x, offset), lowest), reml)
        vanished = IS_VARIANCE & (found.x < bounds[0] + 1e-3)
        on_boundary = vanished | (
            ~IS_VARIANCE & [at_bound(abs(value) + 1e-5) for value in state.at]
        )
        held = on_boundary | ((found.x <= bounds[0]) & (found.jac > 0))
        steep = np.abs(found.jac[~held]).max(initial=0) * size**0.5
        return Peak(state, _height(state, power), bool(steep < 1e-3), on_boundary)

    def _slope(self, state: SpaceTimeState, power: float) -> np.ndarray:
        """Of the adjusted log-likelihood, in log variances and artanh correlations."""
        values = np.array(state.at)
        chain, pull = (
            np.where(IS_VARIANCE, 1, 1 - values**2),
            np.where(IS_VARIANCE, power, -2 * values * (power > 0)),
        )
        return np.asarray((state.score() * chain + pull) * self.free)

    def _covariance(self, state: SpaceTimeState, power: float) -> np.ndarray:
        """Of the free parameters near a peak. No direction is taken to be flatter than a prior."""
        point, slope = _to_point(np.array(state.at)), self._slope(state, power)
        rows = [
            (slope - self._slope(self.state(_to_values(point + step), state.reml), power))[
                self.free
            ]
            for step in 1e-4 * np.eye(4)[self.free]
        ]
        values, axes = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2e-4)
        return np.asarray(axes / np.maximum(values, 0.25) @ axes.T)

    def _is_sharp(self, peak: Peak) -> bool:
        if peak.on_boundary.any() or not peak.converged:
            return False
        return bool(np.diag(self._covariance(peak.state, 0.0)).max() < SHARP_PEAK**2)

    def integrated_mse(self, solution: Solution, seed: int) -> np.ndarray:
        """As in `quadrature`, with flat priors on both deviations and both correlations."""
        power = min(0.5, self.power)
        near = (
            Components(*STARTS[0])
            if solution.chosen.on_boundary.any()
            else solution.chosen.state.at
        )
        centre = self.climb(near, True, power).state
        start = _to_point(np.array(centre.at))
        highest = np.where(
            IS_VARIANCE, max(start[0], start[2], 0) + HEADROOM, np.arctanh(RHO_LIMIT)
        )
        lowest = _to_point(self.lowest)

        def weighted(moved: np.ndarray) -> tuple[float, SpaceTimeState] | None:
            point = start.copy()
            point[self.free] = moved
            if ((point < lowest) | (point > highest)).any():
                return None
            state = self.state(_to_values(point))
            return _height(state, 0.5), state

        nodes: Iterator[tuple[float, SpaceTimeState]] = importance_nodes(
            weighted, start[self.free], self._covariance(centre, power), seed
        )
        return averaged_mse(nodes, solution.chosen.state.eblup)


@dataclass(frozen=True)
class Refit:
    """For the bootstrap."""

    free: np.ndarray
    reml: bool
    adjust: bool

    def refitter(self, fitted: Recipe, truth: Blup) -> Callable[[Regression], Blup]:
        assert isinstance(truth, SpaceTimeState)
        return lambda drawn: (
            Search(truth.model, drawn, self.free)
            .solve(self.reml, self.adjust, truth.at)
            .chosen.state
        )


def _height(state: SpaceTimeState, power: float) -> float:
    at = state.at
    by_rho = np.log1p(-(at.rho**2)) + np.log1p(-(at.rho_time**2))
    return float(
        state.objective + power * np.log(at.sigma2 * at.sigma2_time) + by_rho * (power > 0)
    )


def _to_point(values: np.ndarray, offset: float = 0.0) -> np.ndarray:
    return np.column_stack([np.log(values[::2] + offset), np.arctanh(values[1::2])]).ravel()


def _to_values(point: np.ndarray, offset: float = 0.0) -> np.ndarray:
    return np.column_stack([np.exp(point[::2]) - offset, np.tanh(point[1::2])]).ravel()
