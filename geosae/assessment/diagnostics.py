"""Checks of an area-level fit, at its own σ² and ρ and on its own scale."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from geosae.algebra.blup import Blup
from geosae.errors import check_count
from geosae.fits.attach import in_fit_order, rows_in_fit
from geosae.fits.covariance import BLOCK_NUMBERS
from geosae.fits.fit import AnyFit, Fit, contract_of
from geosae.fits.notes import CAUTION, Kind, Note
from geosae.fits.residuals import LeaveOneOut, linear_of
from geosae.fits.summary import Summary, p_value, summary_text
from geosae.inputs import frames
from geosae.inputs.geometry import has_geometry
from geosae.neighbours.matrix import weights_matrix
from geosae.tasks import progress_bar, serial_blas

LEVEL = 0.05
INFLUENTIAL = 0.5  # Cook's distance
ROUNDS = 499
# By test: what it means to fail it, for an analyst and for a manager.
FINDINGS = {
    test: Kind(test, CAUTION, *wordings)
    for test, wordings in {
        "moran_i": (
            "The residuals are spatially correlated beyond what the model allows for.",
            "The model leaves a pattern between neighbouring areas unexplained.",
        ),
        "normality": (
            "The residuals are not normal, so the intervals may not cover as stated.",
            "The data do not scatter about the model in the bell shape that it assumes, so the 95% "
            "intervals may not hold the truth as often as they should.",
        ),
        "bias_slope": (
            "Direct and model estimates differ systematically between low and high areas.",
            "Going by the direct estimates, the model misstates how far the low and the high areas "
            "are apart.",
        ),
        "bias_mean": (
            "The estimates are on average away from the direct ones. Check the variances.",
            "On average, the estimates lie to one side of the direct ones.",
        ),
    }.items()
}
OF_VALUES = "bias_slope", "bias_mean"  # the findings that an adjustment of the estimates outdates
OUTLYING = Kind(
    "outlying",
    CAUTION,
    "{areas} have a residual beyond ±{limit:.1f}.",
    "The data of {areas} are far from what the model expects. Check them.",
)
SWAYING = Kind(
    "swaying",
    CAUTION,
    f"{{areas}} sway the regression: Cook's distance is over {INFLUENTIAL}.",
    "The model leans heavily on the data of {areas}. Check them.",
)
DECIDING = Kind(
    "deciding",
    CAUTION,
    "{areas} each decide a coefficient alone.",
    "Part of the model rests on one area alone, in {areas}.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """What :func:`geosae.diagnose` returns.

    Attributes
    ----------
    areas
        The frame with ``<name>_shrinkage`` (the weight of the area's own direct estimate),
        ``_residual`` (standardised), ``_loo`` and ``_loo_rmse`` (the prediction from the other
        areas, and its error as a guess of the direct estimate) and ``_cook`` (Cook's distance).
    tests
        By test: its ``statistic``, the value ``expected`` under the model, and the ``pvalue``.
    notes
        What stands out.
    """

    areas: pd.DataFrame
    tests: pd.DataFrame
    notes: tuple[str, ...]
    _facts: dict[str, str]

    def summary(self) -> Summary:
        formats = {"statistic": "{:.4g}".format, "expected": "{:.4g}".format, "pvalue": p_value}
        table = pd.DataFrame({name: self.tests[name].map(text) for name, text in formats.items()})
        return summary_text("Diagnostics", self._facts, table.rename_axis(None), self.notes)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        return self.summary()


class Examination(NamedTuple):
    diagnostics: Diagnostics
    notes: list[Note]


def diagnose(
    areas: pd.DataFrame, fit: Fit, *, weights: Any = None, rounds: int = ROUNDS, seed: int = 0
) -> Diagnostics:
    """Residuals, influence and leave-one-out predictions, with tests of the model.

    Parameters
    ----------
    areas
        The frame that was fitted.
    weights
        For Moran's I. By default the spatial fit's own, or queen contiguity if there are polygons.
    rounds, seed
        Each p-value ranks a statistic among those of this many data sets drawn from the fit.
    """
    return examine(areas, fit, weights, rounds, seed).diagnostics


def examine(
    areas: pd.DataFrame, fit: AnyFit, weights: Any = None, rounds: int = ROUNDS, seed: int = 0
) -> Examination:
    recipe, ordered, rows = linear_of(fit).recipe, in_fit_order(areas, fit), rows_in_fit(areas, fit)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    links = recipe.weights
    if weights is not None or (links is None and has_geometry(areas)):
        order = np.argsort(rows)
        links = weights_matrix(areas, "queen" if weights is None else weights, "keep")
        links = links[order][:, order]
    with serial_blas:
        residuals = _Residuals(recipe.blup(), links)
        tests = residuals.tests(check_count("rounds", rounds, 19), rng)
    columns = residuals.columns()
    notes = [FINDINGS[name]() for name in tests.index[tests["pvalue"] < LEVEL]]
    limit = -ndtri(LEVEL / 2 / residuals.free.sum())
    for kind, chosen in [
        (OUTLYING, np.abs(columns["residual"]) > limit),
        (SWAYING, columns["cook"] > INFLUENTIAL),
        (DECIDING, residuals.blup.data.sampled & ~residuals.free),
    ]:
        if chosen.any():
            notes.append(kind(ordered, chosen, limit=limit))

    free, data = residuals.free, residuals.blup.data
    missed = np.sqrt(np.mean((data.direct - columns["loo"])[free] ** 2))
    covered = np.mean(np.abs(columns["residual"][free]) < -ndtri(LEVEL / 2))
    facts = {
        "Formula": fit.formula + ", on the log scale" * contract_of(fit).log,
        "Shrinkage": f"the median weight of a direct estimate is "
        f"{np.median(columns['shrinkage'][data.sampled]):.2f}",
        "Leave one out": f"RMSE {missed:.4g}; {covered:.0%} of direct estimates within 1.96 errors",
    }
    appended = {f"{fit.name}_{part}": values[rows] for part, values in columns.items()}
    texts = tuple(note.text for note in notes)
    return Examination(Diagnostics(frames.append(areas, appended), tests, texts, facts), notes)


class _Residuals(LeaveOneOut):
    def __init__(self, blup: Blup, links: sparse.csr_array | None) -> None:
        super().__init__(blup)
        self.links = None if links is None else links[self.free][:, self.free]

    def tests(self, rounds: int, rng: np.random.Generator) -> pd.DataFrame:
        blup, data = self.blup, self.blup.data
        regression = data.x @ blup.coefficients
        observed = self._statistics((data.y - regression)[:, None]).iloc[0]
        width, blocks = max(1, BLOCK_NUMBERS // 4 // len(data.y)), []
        with progress_bar("Diagnostics", " rounds", rounds) as bar:
            for first in range(0, rounds, width):
                blocks.append(self._statistics(blup.simulate(rng, min(width, rounds - first))))
                bar.update(len(blocks[-1]))
        drawn = pd.concat(blocks)
        lower = (1 + (drawn <= observed + 1e-9).sum()) / (1 + rounds)
        upper = (1 + (drawn >= observed - 1e-9).sum()) / (1 + rounds)
        pvalue = (2 * np.minimum(lower, upper)).clip(upper=1.0)
        pvalue["normality"] = lower["normality"]
        table = pd.DataFrame({"statistic": observed, "expected": drawn.mean(), "pvalue": pvalue})
        return table.dropna(subset="statistic").rename_axis("test")

    def _statistics(self, responses: np.ndarray) -> pd.DataFrame:
        """A row for each column of direct estimates less the fit's regression."""
        data, free = self.blup.data, self.free
        predicted = self.blup.predict(responses)
        gaps = (responses - predicted)[free]
        residuals = gaps * (data.precision / np.sqrt(self.diagonal))[free, None]
        residuals -= residuals.mean(axis=0)
        scores = ndtri((np.arange(len(gaps)) + 0.625) / (len(gaps) + 0.25))
        regression = data.values_in_units(data.x @ self.blup.coefficients)
        estimates = (regression[:, None] + data.unit[:, None] * predicted)[free]
        estimates -= estimates.mean(axis=0)
        gaps = gaps * data.unit[free, None]
        found = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = (residuals**2).sum(axis=0)
            if self.links is not None and self.links.nnz:
                lagged = (residuals * (self.links @ residuals)).sum(axis=0)
                found["moran_i"] = len(gaps) / self.links.sum() * lagged / squares
            # Shapiro and Francia's W: the squared correlation in a normal quantile plot.
            found["normality"] = (
                (scores @ np.sort(residuals, axis=0)) ** 2 / (scores @ scores) / squares
            )
            found["bias_slope"] = 1 + (estimates * gaps).sum(axis=0) / (estimates**2).sum(axis=0)
        found["bias_mean"] = np.round(-gaps.mean(axis=0) / data.scale, 9) * data.scale
        return pd.DataFrame(found)
