"""The likelihood of the space-time Fay-Herriot model, with sparse matrices only.

    direct_dt = x_dtᵀβ + u_d + v_dt + e_dt,    u = ρWu + ε,    v_dt = φ v_d,t−1 + η_dt

Marhuenda, Molina and Morales (2013, Computational Statistics and Data Analysis 58, 308-325). ε
and η have the variances σ² and τ², and v is stationary. The effects are taken to be each row's
u + v, and then the areas' u. A row is linked only with its area and with that area's last row
before it, however long ago that was, so their precision K is as sparse as the spatial model's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geosae.algebra.cholesky import Pattern
from geosae.algebra.regression import Regression
from geosae.algebra.sparse_blup import SparseBlup
from geosae.models.area.sar_likelihood import SarStructure
from geosae.storing import stored


@stored("spacetime_components")
class Components(NamedTuple):
    sigma2: float
    rho: float
    sigma2_time: float  # τ²
    rho_time: float  # φ


@stored("panel")
@dataclass(frozen=True)
class Panel:
    """Each row's area, and its time in whole periods, of which a step of φ has ``stride``.

    ``weights`` are between the areas.
    """

    area: np.ndarray
    period: np.ndarray
    weights: sparse.csr_array
    stride: int = 1


class SpaceTimeModel:
    """What stays the same while the parameters and the data change."""

    def __init__(self, panel: Panel) -> None:
        self.space, count = SarStructure(panel.weights), len(panel.area)
        self.order = np.lexsort((panel.period, panel.area))
        follows = np.diff(panel.area[self.order]) == 0
        self.later, self.earlier = self.order[1:][follows], self.order[:-1][follows]
        self.first = self.order[np.append(True, ~follows)]  # by area
        self.period = panel.period
        self.lag = (panel.period[self.later] - panel.period[self.earlier]) / panel.stride
        # A negative φ has no power for a part of a step.
        self.whole_steps = not (self.lag % 1).any()
        self.own_area, rows, space = count + panel.area, np.arange(count), self.space.pattern
        # The diagonal, each row with its area, with its last row, and the areas with each other.
        self.pattern = Pattern(
            count + space.size,
            np.concatenate(
                [rows, self.own_area, np.maximum(self.later, self.earlier), count + space.rows]
            ),
            np.concatenate(
                [rows, rows, np.minimum(self.later, self.earlier), count + space.columns]
            ),
        )
        self.spatial_part = slice(len(self.pattern.rows) - len(space.rows), None)

    def steps(self, rho_time: complex) -> tuple[np.ndarray, np.ndarray]:
        """By row: the share of the last v that is left, and τ² over the variance of what is new."""
        kept = np.zeros(len(self.own_area), np.result_type(rho_time, float))
        # A complex power of a negative number would lose the small step that `score` takes.
        sign = -1.0 if rho_time.real < 0 else 1.0
        kept[self.later] = sign**self.lag * (sign * rho_time) ** self.lag
        return kept, (1 - rho_time**2) / (1 - kept**2)

    def time_structure(self, rho_time: complex) -> np.ndarray:
        """τ² times the part of K that comes from v."""
        kept, precision = self.steps(rho_time)
        back, of_area = precision * kept, precision * (kept - 1)
        diagonal, with_area = precision.copy(), of_area.copy()
        diagonal[self.earlier] += (back * kept)[self.later]
        with_area[self.earlier] -= (of_area * kept)[self.later]
        between = np.zeros(len(self.space.identity), kept.dtype)
        area = self.own_area - len(kept)
        np.add.at(between, self.space.pattern.diagonal[area], of_area * (kept - 1))
        return np.concatenate([diagonal, with_area, -back[self.later], between])


class SpaceTimeState(SparseBlup):
    """The model at one value of its four parameters."""

    noise_layers = 2

    def __init__(self, model: SpaceTimeModel, data: Regression, at: Components, reml: bool) -> None:
        self.model, self.at, self.reml, self.sigma2, self.rho = model, at, reml, at.sigma2, at.rho
        self._kept, precision = model.steps(at.rho_time)
        self._spread = np.sqrt(at.sigma2_time / precision)
        self._in_time = model.time_structure(at.rho_time) / at.sigma2_time
        self._in_space = model.space.structure(at.rho) / at.sigma2
        self._space_factor = model.space.structure_factor(at.rho)
        posterior = self._in_time.copy()
        posterior[model.spatial_part] += self._in_space
        posterior[: len(data.y)] += data.precision
        log_det = self._space_factor.log_det - len(model.first) * np.log(at.sigma2)
        log_det -= 2 * np.log(self._spread).sum()
        super().__init__(data, model.pattern.factor(posterior), log_det, reml)

    @property
    def linked(self) -> bool:
        return True

    def innovations(self, columns: np.ndarray) -> np.ndarray:
        model, count = self.model, len(self.data.y)
        new = columns[:count] - columns[model.own_area]
        new[model.later] -= self._kept[model.later, None] * new[model.earlier]
        of_areas = model.space.innovations(self.rho, columns[count:]) / np.sqrt(self.sigma2)
        return np.vstack([new / self._spread[:, None], of_areas])

    def effects_from(self, noise: np.ndarray) -> np.ndarray:
        model, in_time = self.model, noise[0] * self._spread[:, None]
        periods = model.period[model.later]
        for step in (periods == period for period in np.unique(periods)):
            rows = model.later[step]
            in_time[rows] += self._kept[rows, None] * in_time[model.earlier[step]]
        of_areas = np.sqrt(self.sigma2) * model.space.effects(self.rho, noise[1][model.first])
        return in_time + of_areas[model.own_area - len(in_time)]

    def score(self) -> np.ndarray:
        """The gradient of ``objective`` in (log σ², ρ, log τ², φ).

        Twice each entry is ∂log|K| − tr(S ∂K), where S is the mean square of the effects given
        the data, and for REML given their uncertain β too.
        """
        model, at, pattern = self.model, self.at, self.model.pattern
        columns = [self.effects, *((self.smoothed[:, :-1] @ self.root).T if self.reml else ())]
        square = self.given_data + sum(z[pattern.rows] * z[pattern.columns] for z in columns)
        space, of_areas = model.space, square[model.spatial_part]
        # A complex step gives a derivative that is exact to rounding.
        nudged = at.rho_time + 1e-30j
        by_phi = model.time_structure(nudged).imag / 1e-30 / at.sigma2_time
        by_rho = self._space_factor.inverse() - of_areas / at.sigma2
        twice = [
            space.pattern.trace(of_areas, self._in_space) - len(model.first),
            space.pattern.trace(by_rho, space.slope(at.rho)),
            pattern.trace(square, self._in_time) - len(self.data.y),
            np.log(model.steps(nudged)[1]).imag.sum() / 1e-30 - pattern.trace(square, by_phi),
        ]
        return np.array(twice) / 2


@stored("spacetime_recipe")
@dataclass(frozen=True)
class SpaceTimeRecipe:
    data: Regression
    panel: Panel
    at: Components

    def blup(self) -> SpaceTimeState:
        return SpaceTimeState(SpaceTimeModel(self.panel), self.data, self.at, reml=True)

    @cached_property
    def weights(self) -> sparse.csr_array:
        """Between the rows of neighbours at the same time."""
        periods, period = np.unique(self.panel.period, return_inverse=True)
        cell = self.panel.area * len(periods) + period
        every = sparse.kron(self.panel.weights, sparse.eye_array(len(periods)), format="csr")
        return sparse.csr_array(every[cell][:, cell])
