"""The search for σ² and ρ in the spatial model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from geosae.models.area.sar_likelihood import SarModel, SarState

RHO_LIMIT = 0.999
RHO_GRID = (-RHO_LIMIT, -0.9, -0.6, -0.3, 0.0, 0.3, 0.6, 0.8, 0.92, 0.98, RHO_LIMIT)
# With many areas, peaks are far apart and each evaluation is dear.
MANY_AREAS, COARSE_GRID = 5_000, (-0.7, 0.3, 0.9, 0.99)
# A peak whose standard errors in (log σ², artanh ρ) are below this is taken to be the only one.
SHARP_PEAK = 0.15
# A gain in log-likelihood smaller than this is no evidence of area effects.
NO_GAIN = 1e-6
SAME_RHO = 0.05
MOST_STEPS = 100


class Peak(NamedTuple):
    state: SarState
    converged: bool
    sharp: bool


class Adjustment(NamedTuple):
    """The likelihood is multiplied by σ² and by 1 − ρ², each to its power here."""

    sigma2: float = 0.0
    rho: float = 0.0

    def height(self, state: SarState) -> float:
        by_rho = self.rho * np.log1p(-(state.rho**2))
        return float(state.objective + self.sigma2 * np.log(state.sigma2) + by_rho)

    def curvature(self, state: SarState) -> np.ndarray:
        """Of the adjusted log-likelihood near its peak, in (log σ², artanh ρ)."""
        chain = np.array([1.0, 1 - state.rho**2])
        own = np.diag([self.sigma2, 2 * self.rho * chain[1]])
        return state.average_information() * np.outer(chain, chain) + own


UNADJUSTED = Adjustment()


def at_bound(rho: float) -> bool:
    return abs(rho) > RHO_LIMIT - 1e-9


def find_peaks(model: SarModel, no_effects: float, sigma2: float, rho: float) -> list[Peak]:
    """The distinct peaks above ``no_effects``, the height at σ² = 0, with the highest first."""
    peaks = [climb(model, sigma2, rho, no_effects=no_effects)]
    if not peaks[0].sharp:
        for start in _grid_peaks(model, no_effects + NO_GAIN):
            other, best = climb(model, *start, no_effects=no_effects), peaks[0]
            margin = NO_GAIN if best.converged else 0.0
            higher = other.state.objective > best.state.objective + margin
            peaks.insert(0 if higher else len(peaks), other)
    distinct: list[Peak] = []
    for peak in [peaks[0], *sorted(peaks[1:], key=lambda peak: -peak.state.objective)]:
        apart = all(abs(peak.state.rho - seen.state.rho) > SAME_RHO for seen in distinct)
        if apart and peak.state.objective > no_effects + NO_GAIN:
            distinct.append(peak)
    return distinct


def limits(model: SarModel) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on (log σ², artanh ρ). The data are standardised, so σ² is seldom above 1."""
    edge = np.arctanh(RHO_LIMIT)
    smallest = 1e-9 / max(model.data.precision.max(), 1.0)
    return np.array([np.log(smallest), -edge]), np.array([np.log(1e4), edge])


def climb(
    model: SarModel,
    sigma2: float,
    rho: float,
    adjustment: Adjustment = UNADJUSTED,
    no_effects: float = -np.inf,
) -> Peak:
    """Newton steps in (log σ², artanh ρ) with the exact gradient.

    The curvature is the average information while steps are long, and is refined by BFGS
    updates once they are short.
    """
    lower, upper = limits(model)
    point = np.array([np.log(sigma2), np.arctanh(rho)])
    state = SarState(model, sigma2, rho)
    step, gradient, curvature = np.ones(2), np.zeros(2), np.eye(2)
    for _ in range(MOST_STEPS):
        pull = np.array([adjustment.sigma2, -2 * adjustment.rho * state.rho])
        previous, gradient = gradient, state.score() * [1.0, 1 - state.rho**2] + pull
        change = previous - gradient
        if np.abs(step).max() > 0.3 or min(change @ step, step @ curvature @ step) <= 0:
            curvature = adjustment.curvature(state)
        else:
            along = curvature @ step
            curvature = curvature + np.outer(change, change) / (change @ step)
            curvature -= np.outer(along, along) / (along @ step)
        # Damping shortens steps across flat ground, and fades as the gradient does.
        damped = curvature + np.diag(np.abs(gradient) / 6 + 1e-12 * (1 + np.trace(curvature)))

        at_lower, at_upper = point <= lower + 1e-12, point >= upper - 1e-12
        free = ~(at_lower & (gradient < 0) | at_upper & (gradient > 0))
        step = _newton_step(damped, gradient, free)
        # The other parameter can drag this one across its bound, against its own gradient.
        free &= ~(at_lower & (step < 0) | at_upper & (step > 0))
        step = _newton_step(damped, gradient, free)
        gain = gradient @ step
        vanishing = gradient[0] < 0 and abs(state.objective - no_effects) < NO_GAIN
        if gain < 1e-12 or vanishing or not free[0]:
            sharp = free.all() and np.diag(np.linalg.inv(damped)).max() < SHARP_PEAK**2
            return Peak(state, True, bool(sharp))

        room = np.where(step > 0, upper - point, point - lower)
        step /= max(1.0, *(np.abs(step) / np.clip(room, 1e-12, [3.0, 1.0])))
        rounding = 1e-12 * (len(model.data.y) + 1 / (1 - abs(state.rho)) ** 2 / 100)
        for _ in range(12):
            trial = SarState(model, np.exp(point[0] + step[0]), np.tanh(point[1] + step[1]))
            if adjustment.height(trial) > adjustment.height(state) - rounding:
                break
            step /= 3
        else:
            return Peak(state, gain < NO_GAIN, False)
        point, state = point + step, trial
    return Peak(state, False, False)


def _newton_step(curvature: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    step = np.zeros(2)
    step[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
    return step


def _grid_peaks(model: SarModel, floor: float) -> Iterator[tuple[float, float]]:
    """A starting point near each peak of the profile likelihood of ρ."""
    lower, _ = limits(model)
    grid = RHO_GRID if len(model.data.y) < MANY_AREAS else COARSE_GRID
    profile = [
        minimize_scalar(
            lambda log_sigma2, rho=rho: -SarState(model, np.exp(log_sigma2), rho).objective,
            bounds=(lower[0], np.log(100)),
            method="bounded",
            options={"xatol": 0.1},
        )
        for rho in grid
    ]
    heights = [-best.fun for best in profile]
    for at, rho in enumerate(grid):
        if heights[at] > floor and heights[at] == max(heights[max(at - 1, 0) : at + 2]):
            yield float(np.exp(profile[at].x)), rho
