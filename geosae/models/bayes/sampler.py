"""The peak of a posterior of a few parameters, and draws from it by emcee.

Most moves are drawn from a Student distribution that is fitted during the warm-up. The others are
those of differential evolution (ter Braak 2006, Statistics and Computing 16, 239-249), which reach
what that distribution misses. emcee is by Foreman-Mackey and others (2013, Publications of the
Astronomical Society of the Pacific 125, 306-312).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from geosae.algebra.importance import Student
from geosae.models.bayes.convergence import effective_size
from geosae.tasks import progress_bar

Density = Callable[[np.ndarray], np.ndarray]  # a logarithm for each row of parameters
WALKERS = 24
WARM_UP = (60, 90, 200)  # steps, after each run of which the Student distribution is fitted anew
MOST_THINNING = 30


def find_peak(density: Density, start: np.ndarray, size: float) -> tuple[np.ndarray, float, bool]:
    """The point, its height, and whether the search converged. ``size`` counts the data."""
    steps = 1e-5 * np.eye(len(start))

    def downhill(point: np.ndarray) -> tuple[float, np.ndarray]:
        heights = -density(np.vstack([point, point + steps, point - steps])) / size
        if not np.isfinite(heights).all():
            return np.inf, np.zeros(len(point))
        return heights[0], np.subtract(*np.split(heights[1:], 2)) / 2e-5

    found = minimize(downhill, start, jac=True, method="BFGS", options={"gtol": 1e-6 / size**0.5})
    converged = np.isfinite(found.fun) and np.abs(found.jac).max() * size**0.5 < 1e-3
    return found.x, -found.fun * size, bool(converged)


def curvature(density: Density, peak: np.ndarray) -> np.ndarray:
    """Minus the second derivatives, raised so that no direction has a deviation above 2."""
    steps = 1e-2 * np.eye(len(peak))
    corners = [peak + a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)]
    heights = np.reshape([density(points) for corner in corners for points in corner], (4, -1))
    second = (np.array([-1, 1, 1, -1]) @ heights).reshape(steps.shape) / 4e-4
    values, axes = np.linalg.eigh(second)
    return np.asarray(axes * np.maximum(values, 0.25) @ axes.T)


def sample(density: Density, peak: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """Draws by walker, step and parameter, thinned to about half their autocorrelation time."""
    import emcee

    # Rounding keeps the last digits of the search, and so the order of the rows, out of the draws.
    peak = peak.round(3)
    student = Student(peak, np.linalg.cholesky(np.linalg.inv(curvature(density, peak))))
    random = np.random.RandomState(np.random.MT19937(seed))

    def propose(points: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        new = student.points(random.rand(len(points), len(peak) + 1))
        return new, student.log_density(points) - student.log_density(new)

    walkers = student.points(random.rand(WALKERS, len(peak) + 1))
    walkers[~np.isfinite(density(walkers))] = peak
    state = emcee.State(walkers, random_state=random.get_state())
    moves = [(emcee.moves.MHMove(propose), 0.6), (emcee.moves.DEMove(), 0.4)]
    sampler = emcee.EnsembleSampler(WALKERS, len(peak), density, moves=moves, vectorize=True)

    def run(kept: int, thinning: int, label: str) -> np.ndarray:
        nonlocal state
        chains = np.empty((WALKERS, kept, len(peak)))
        steps = sampler.sample(
            state, iterations=kept * thinning, store=False, skip_initial_state_check=True
        )
        with progress_bar(label, " steps", kept * thinning) as bar:
            for step, state in enumerate(steps):
                chains[:, step // thinning] = state.coords
                bar.update()
        return chains

    for length in WARM_UP:
        chains = run(length, 1, "Warming up")
        late = chains[:, length // 3 :].reshape(-1, len(peak))
        scale = np.atleast_2d(np.cov(late.T)) + student.root @ student.root.T / 50
        student = Student(late.mean(axis=0), np.linalg.cholesky(0.85 * scale))
    slowest = max(values.size / effective_size(values) for values in chains.transpose(2, 0, 1))
    return run(-(-draws // WALKERS), int(min(np.ceil(slowest / 2), MOST_THINNING)), "Sampling")
