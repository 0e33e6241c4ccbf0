"""The two ways to fit a trend, from checked visits to lines and parameters in their units."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_number
from geosae.fits.notes import REMARK, Note
from geosae.models.bayes.fit import draws_table, sampling_fact, sampling_notes
from geosae.models.notes import NOT_CONVERGED
from geosae.models.options import Sampling
from geosae.models.trend.lines import Visits
from geosae.models.trend.model import Fitted, LineMixture, Priors, TrendModel
from geosae.models.trend.notes import SINGULAR
from geosae.models.trend.visits import Record

# The paper's priors in m³/ha, over the standard deviation of its visits, which is 60 m³/ha.
INTERCEPT_SPREAD, SLOPE_SPREAD, DEVIATION_SCALE = 250 / 60, 100 / 60, 100 / 60
COEFFICIENTS = ["intercept", "slope"]
FIXED, REGION = slice(2), slice(2, 4)


@dataclass(frozen=True)
class Estimated:
    """``table`` has a row for each component, and if it was sampled for each coefficient."""

    fitted: Fitted
    table: pd.DataFrame
    notes: list[Note]
    loglik: float = np.nan
    priors: dict[str, Any] = field(default_factory=dict)
    draws: dict[str, np.ndarray] | None = None
    sampling: str | None = None


class TrendProblem:
    def __init__(self, record: Record) -> None:
        region, y, time = record.region, record.y, record.time
        self.record, self.centre, self.scale = record, float(y.mean()), float(y.std())
        first = np.unique(record.plot, return_index=True)[1]
        standard = (y - self.centre) / self.scale, (time - time.mean()) / time.std()
        groups = region.inner[first], region.outer[first]
        names = ["plot" if len(first) < len(y) else None, *region.names]
        self.levels = [name for name in names if name]
        self.model = TrendModel(
            Visits(*standard, record.plot, *groups, (len(region.shares), region.shares.shape[1])),
            np.array([name is not None for name in names]),
            np.array([[1, (time.min() - time.mean()) / time.std()], [0, 1 / time.std()]]),
            region.shares,
            np.zeros(len(region.shares)) if region.weights is None else region.weights,
        )
        self.to_units = self.scale * self.model.to_origin

    def by_reml(self) -> Estimated:
        fitted, roots, deviation, loglik, converged = self.model.reml()
        values = self._components(self.model.to_origin @ roots, np.array(deviation))
        table = pd.DataFrame({"mean": {label: float(value) for label, value in values.items()}})
        notes = list(self._reml_notes(roots / deviation, converged))
        return Estimated(fitted, table, notes, loglik - len(self.record.y) * np.log(self.scale))

    def by_bayes(self, given: Any, sampling: Sampling) -> Estimated:
        priors, seed = self._read_priors(given), sampling.seed
        pairs = np.array([priors[key] for key in COEFFICIENTS]) - [[self.centre, 0], [0, 0]]
        centre, deviations = pairs.T / self.scale
        standard = Priors(centre, deviations, priors["scale"] / self.scale)
        fitted, chains = self.model.bayes(standard, sampling.draws, seed)
        kept = self._line_draws(fitted, chains.shape[:2], seed)
        kept |= self._components(self.model.roots_of(chains), np.exp(chains[..., -1]))
        table = draws_table(kept)
        fact = sampling_fact(table, chains.shape, seed)
        return Estimated(fitted, table, list(sampling_notes(table)), np.nan, priors, kept, fact)

    def in_units(self, lines: LineMixture) -> LineMixture:
        means = [self.centre, 0] + lines.means @ self.to_units.T
        return LineMixture(means, self.to_units @ lines.covariances @ self.to_units.T)

    def joint(self, fitted: Fitted, part: slice) -> LineMixture:
        """``FIXED`` or ``REGION``, in the response's units."""
        covariance = fitted.joint_covariance[:, None, part, part]
        return self.in_units(LineMixture(fitted.joint[:, None, part], covariance))

    def _line_draws(
        self, fitted: Fitted, shape: tuple[int, ...], seed: int
    ) -> dict[str, np.ndarray]:
        noise = np.random.default_rng(seed).standard_normal((len(fitted.joint), 4, 1))
        drawn = fitted.joint + (_square_root(fitted.joint_covariance) @ noise)[..., 0]
        lines = ([self.centre, 0] + drawn.reshape(-1, 2, 2) @ self.to_units.T).reshape(*shape, 4)
        of_region = [f"region_{name}" for name in COEFFICIENTS]
        names = COEFFICIENTS + of_region * (self.record.region.weights is not None)
        return {name: lines[..., at] for at, name in enumerate(names)}

    def _components(self, roots: np.ndarray, residual: np.ndarray) -> dict[str, np.ndarray]:
        """From roots of the levels' covariances, whose last three axes are a level and 2 × 2."""
        found = {}
        for level, root in zip(self.levels, np.moveaxis(roots, -3, 0), strict=True):
            intercept, slope = np.moveaxis(np.linalg.norm(root, axis=-1), -1, 0)
            product = (root[..., 0, :] * root[..., 1, :]).sum(axis=-1)
            found[f"sd_{level}_intercept"] = self.scale * intercept
            found[f"sd_{level}_slope"] = self.scale * slope
            found[f"cor_{level}"] = product / np.maximum(intercept * slope, 1e-300)
        return found | {"sd_residual": self.scale * residual}

    def _read_priors(self, given: Any) -> dict[str, Any]:
        priors: dict[str, Any] = {
            "intercept": (self.centre, INTERCEPT_SPREAD * self.scale),
            "slope": (0.0, SLOPE_SPREAD * self.scale),
            "scale": DEVIATION_SCALE * self.scale,
        }
        if given is not None and not (isinstance(given, Mapping) and set(given) <= set(priors)):
            raise InputError('priors= is a mapping with any of "intercept", "slope" and "scale".')
        priors |= given or {}
        for key in COEFFICIENTS:
            if not isinstance(priors[key], tuple | list | np.ndarray) or len(priors[key]) != 2:
                raise InputError(f"The {key}'s prior is a pair: a mean and a standard deviation.")
            mean, deviation = priors[key]
            priors[key] = check_number("priors", mean), check_number("priors", deviation, True)
        return priors | {"scale": check_number("priors", priors["scale"], positive=True)}

    def _reml_notes(self, roots: np.ndarray, converged: bool) -> Iterator[Note]:
        if not converged:
            yield NOT_CONVERGED(what="the variances", advice='Try method="bayes".')
        for level, root in zip(self.levels, roots, strict=True):
            if np.linalg.svd(root)[1].min() < 1e-3:
                note = SINGULAR(level=level)
                yield note if level == self.record.region.names[0] else replace(note, level=REMARK)


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric one, which a singular matrix has too."""
    values, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(values.clip(0))[..., None, :] @ axes.mT)
