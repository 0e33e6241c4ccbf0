"""The posterior of the Fay-Herriot model when the sampling variances ψ are uncertain too.

    (n − 1) v / ψ ~ χ²(n − 1),    ν ψ̃ / ψ ~ χ²(ν)

v is the variance from the area's own n plots (You and Chapman 2006, Survey Methodology 32,
97-103), and the prior is worth ν plots at the smoothed variance ψ̃ (Sugasawa, Tamae and Kubokawa
2017, Scandinavian Journal of Statistics 44, 150-167). A Gibbs sampler draws σ² and ρ with the
effects integrated out, by a Metropolis step, then the areas and β together, then each ψ.
"""

from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from geosae.algebra.importance import Student
from geosae.algebra.regression import Regression
from geosae.models.area.sar_likelihood import THREADED_FACTOR
from geosae.models.bayes.area_posterior import AreaModel, Component, Grid, draw_from, mixtures
from geosae.models.bayes.mixture import Mixture
from geosae.tasks import local_threads, progress_bar

CHAINS, WARM_UP, BLOCK = 4, 120, 20
COMPONENTS = 1_000


class VariancePrior(NamedTuple):
    """ψ̃ / ψ is a χ² with this ``freedom`` over ``squares``, before the direct estimate is seen."""

    freedom: np.ndarray
    squares: np.ndarray


class Chains(NamedTuple):
    """The first three are by chain and draw."""

    points: np.ndarray
    areas: np.ndarray
    coefficients: np.ndarray
    precision: np.ndarray  # its posterior mean
    mixtures: list[Mixture]


class _Chain:
    def __init__(
        self,
        model: AreaModel,
        data: Regression,
        prior: VariancePrior,
        start: Student,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.smoothed, self.prior, self.rng = copy(model), data, prior, rng
        self.model.car = copy(model.car)  # each chain's own latest factor
        self.data, self.proposal, self.point = data, start, self._drawn(start)
        self.rows: list[tuple[np.ndarray, ...]] = []
        self.components: list[Component] = []
        self.precision = np.zeros(len(data.y))

    def _drawn(self, student: Student) -> np.ndarray:
        return student.points(self.rng.random((1, len(student.centre) + 1)))[0].clip(-20, 20)

    def advance(self, steps: int, every: int | None) -> None:
        """One draw in ``every`` goes into the mixtures. With None, the chain is warming up."""
        rng, smoothed, root = self.rng, self.smoothed, self.proposal.root
        for _ in range(steps):
            if rng.random() < (0.8 if every else 0.3):
                point = self._drawn(self.proposal)
                bias = np.subtract(*self.proposal.log_density(np.array([self.point, point])))
            else:
                point, bias = self.point + 1.5 * root @ rng.standard_normal(len(root)), 0.0
            here, there = (self.model.at(self.data, at) for at in (self.point, point))
            assert here is not None
            if there is not None and there[0] - here[0] + bias > -rng.exponential():
                here, self.point = there, point
            areas, params = (columns[:, 0] for columns in draw_from(here[1], rng, 1))
            squares = self.prior.squares + smoothed.precision * (smoothed.y - areas) ** 2
            factor = np.where(smoothed.exact, 1, rng.chisquare(self.prior.freedom + 1) / squares)
            self.data = smoothed.with_precision(smoothed.precision * factor)
            if every and len(self.rows) % every == 0:
                self.components.append(Component.of(here[1]))
            self.rows.append((self.point, areas, params))
            self.precision += self.data.precision


def sample_chains(
    model: AreaModel, data: Regression, prior: VariancePrior, near: Grid, draws: int, seed: int
) -> Chains:
    """``near`` is the posterior at the smoothed variances, which shapes the first proposals."""
    start = Student(near.mean, 1.1 * np.linalg.cholesky(near.covariance))
    chains = [
        _Chain(model, data, prior, start, rng) for rng in np.random.default_rng(seed).spawn(CHAINS)
    ]
    length = -(-draws // CHAINS)
    # Small factors leave the threads little to do but to wait for each other.
    large = model.car is not None and model.car.pattern.nodes.panel_start[-1] > THREADED_FACTOR
    with (
        local_threads(CHAINS if large else 1) as pool,
        progress_bar("Sampling", " steps", WARM_UP + length) as bar,
    ):
        for total, every in (WARM_UP, None), (length, -(-draws // COMPONENTS)):
            if every:
                centre = np.mean(
                    [row[0] for chain in chains for row in chain.rows[WARM_UP // 3 :]], axis=0
                )
                for chain in chains:
                    chain.proposal, chain.rows, chain.precision[:] = (
                        Student(centre, start.root),
                        [],
                        0,
                    )
            for done in range(0, total, BLOCK):
                steps = min(BLOCK, total - done)
                list(pool.map(partial(_Chain.advance, steps=steps, every=every), chains))
                bar.update(steps)
    points, areas, params = (
        np.array([[row[at] for row in chain.rows] for chain in chains]) for at in range(3)
    )
    components = [component for chain in chains for component in chain.components]
    precision = np.mean([chain.precision for chain in chains], axis=0) / length
    weights = np.full(len(components), 1 / len(components))
    return Chains(points, areas, params, precision, mixtures(weights, components))
