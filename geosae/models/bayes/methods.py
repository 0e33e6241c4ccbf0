"""The two ways to the Fay-Herriot posterior, with its parameters labelled and in their units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from geosae.algebra.regression import Regression, squared_lengths
from geosae.errors import InputError
from geosae.fits.covariance import Covariance, MixedCovariance, ModelCovariance
from geosae.fits.notes import REMARK, Kind, Note
from geosae.fits.prediction import Prediction
from geosae.models.bayes.area_posterior import AreaModel, Grid, integrate
from geosae.models.bayes.car import CarRecipe
from geosae.models.bayes.fit import (
    Drawable,
    Draws,
    draws_table,
    mixture_prediction,
    sampling_fact,
    sampling_notes,
)
from geosae.models.bayes.mixture import Mixture
from geosae.models.bayes.uncertain import CHAINS, VariancePrior, sample_chains
from geosae.models.options import Bounds
from geosae.storing import stored
from geosae.tasks import progress_bar, serial_blas

MOST_KEPT_NUMBERS = 100_000_000
OWN_VARIANCES = Kind(
    "own_variances",
    REMARK,
    "Each sampling variance follows its area's own sample in part. If the values are skewed or "
    "often zero, low estimates then get too much weight; a higher prior_plots= guards against "
    "that.",
)


@dataclass(frozen=True)
class Posterior:
    """``areas`` is standardised. ``centre`` and ``spread`` are the mean and the covariance of the
    variance parameters' points, and ``data`` has the mean sampling precisions.
    """

    areas: Mixture
    coefficients: Mixture
    table: pd.DataFrame
    centre: np.ndarray
    spread: np.ndarray
    data: Regression
    draws: Drawable
    method: str  # for the summary
    notes: tuple[Note, ...] = ()


@stored("hb_problem")
@dataclass(frozen=True)
class HbProblem:
    """``names`` are those of the coefficients, and ``prior_scale`` is in the response's units."""

    data: Regression
    links: sparse.csr_array | None
    prior_scale: float
    names: list[str]
    draws: int
    seed: int

    def model(self) -> AreaModel:
        return AreaModel(self.links, self.prior_scale / self.data.scale)

    def solve(self, variances: VariancePrior | None) -> Posterior:
        model = self.model()
        with progress_bar("Posterior", " matrices") as bar:
            grid, (areas, coefficients) = integrate(model, self.data, bar.update)
        if variances is not None:
            return self._sampled(model, variances, grid)
        rows, ends = {}, self._components(model, grid.interval())
        for label, values in self._components(model, grid.points).items():
            mean = grid.weights @ values
            rows[label] = [mean, np.sqrt(grid.weights @ (values - mean) ** 2), *ends[label]]
        table = pd.DataFrame(coefficients.summary(), self.names)
        table = pd.concat([table, pd.DataFrame(rows, table.columns).T])
        method = f"by quadrature on {len(grid.weights):,} points"
        draws = GridDraws(self, grid)
        return Posterior(
            areas, coefficients, table, grid.mean, grid.covariance, self.data, draws, method
        )

    def _sampled(self, model: AreaModel, variances: VariancePrior, near: Grid) -> Posterior:
        chains = sample_chains(model, self.data, variances, near, self.draws, self.seed)
        (areas, coefficients), kept = chains.mixtures, self._labelled(model, *chains[:3])
        table, points = draws_table(kept.parameters), np.concatenate(chains.points)
        table.update(pd.DataFrame(coefficients.summary(), self.names))
        return Posterior(
            areas,
            coefficients,
            table,
            points.mean(axis=0),
            np.atleast_2d(np.cov(points.T)),
            self.data.with_precision(chains.precision),
            kept,
            sampling_fact(table, chains.points.shape, self.seed),
            (*sampling_notes(table), OWN_VARIANCES()),
        )

    def in_units(self, found: Posterior, bounds: Bounds) -> tuple[Mixture, Prediction]:
        data = found.data
        unit = np.where(data.exact, 0.0, data.unit)
        means = np.where(data.exact, data.direct, data.values_in_units(found.areas.means))
        mixture = Mixture(found.areas.weights, means, unit**2 * found.areas.variances)
        prediction = mixture_prediction(mixture, bounds.lower, bounds.upper)
        return mixture, replace(prediction, covariance=self._covariance(found, prediction.mse))

    def _covariance(self, found: Posterior, mse: np.ndarray) -> Covariance:
        """That between the components' means, plus the mean of those within them.

        The latter is taken at two points on each axis of the variance parameters, and scaled to
        give each area its own posterior variance.
        """
        model, between = self.model(), found.areas.shared()
        values, axes = np.linalg.eigh(found.spread)
        offsets = (axes * np.sqrt(values.clip(0) * len(values))).T
        parts, within = [], np.zeros(len(mse))
        for point in found.centre + np.vstack([offsets, -offsets]):
            state = model.state(found.data, point)
            recipe = CarRecipe(found.data, self.links, state.sigma2, state.rho)
            linked = recipe if state.linked else None
            parts.append(ModelCovariance(np.sqrt(state.effect_mse), state.beta_error, linked))
            within += state.plug_in_mse
        scale = np.sqrt(mse / found.areas.variance)
        share = np.sqrt(np.maximum(found.areas.variance - squared_lengths(between), 0) / within)
        of_means = ModelCovariance(np.zeros(len(mse)), between)
        return MixedCovariance([(scale, of_means), *((scale * share, part) for part in parts)])

    def _components(self, model: AreaModel, points: np.ndarray) -> dict[str, np.ndarray]:
        sigma2, rho = model.values(points)
        return {"sigma2": sigma2 * self.data.scale**2} | ({} if model.car is None else {"rho": rho})

    def _labelled(
        self, model: AreaModel, points: np.ndarray, areas: np.ndarray, params: np.ndarray
    ) -> Draws:
        by_name = dict(zip(self.names, np.moveaxis(params, -1, 0), strict=True))
        values = np.where(self.data.exact, self.data.direct, self.data.values_in_units(areas))
        return Draws(by_name | self._components(model, points), values)

    def grid_draws(self, grid: Grid) -> Draws:
        model, count = self.model(), -(-self.draws // CHAINS) * CHAINS
        check_kept(count, len(self.data.y))
        with serial_blas:
            rows = grid.draws(model, self.data, count, self.seed)
        return self._labelled(model, *(part.reshape(CHAINS, -1, part.shape[1]) for part in rows))


@stored("grid_draws")
@dataclass(frozen=True)
class GridDraws:
    """They are made only when asked for, since the estimates need none."""

    problem: HbProblem
    grid: Grid

    def drawn(self) -> Draws:
        return self.problem.grid_draws(self.grid)


def check_kept(draws: int, areas: int) -> None:
    if draws * areas > MOST_KEPT_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {areas:,} areas are more than the limit of "
            f"{MOST_KEPT_NUMBERS:,} numbers. Fit with fewer draws=."
        )
