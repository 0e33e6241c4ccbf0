"""One area-level fit: check the frame, call the kernels, label the result."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from geosae.algebra.blup import Blup, Recipe
from geosae.algebra.regression import Regression, dependent_columns
from geosae.errors import InputError, listing
from geosae.fits.fit import Fit, Internals
from geosae.fits.prediction import Prediction, predict
from geosae.fits.results import Results
from geosae.formulas.design import build_design
from geosae.formulas.formula import Formula
from geosae.inputs import frames
from geosae.inputs.estimates import EXPANSION
from geosae.inputs.sizes import means_totals, read_sizes, relative_sizes
from geosae.models.area.estimation import Estimator, Parameters
from geosae.models.area.notes import (
    Note,
    data_notes,
    graph_notes,
    log_scale_notes,
    mse_source,
    size_notes,
    solution_notes,
    warn_of,
)
from geosae.models.area.sar_likelihood import SarModel
from geosae.models.area.variances import on_model_scale, read_sample
from geosae.models.bootstrap import bootstrap_mse
from geosae.models.options import Options
from geosae.neighbours.graph import find_islands
from geosae.neighbours.matrix import weights_matrix
from geosae.tasks import local_threads, progress_bar, serial_blas


def fit_areas(areas: pd.DataFrame, formula: str, options: Options) -> Fit:
    with serial_blas:
        return Problem(areas, formula, options).fit()


class Problem:
    """The checked input of a model."""

    def __init__(self, areas: pd.DataFrame, formula: str, options: Options) -> None:
        frames.check_frame(areas)
        self.areas, self.formula, self.options = areas, Formula(formula), options
        response = self.formula.response
        self.given = read_sample(areas, response, options)
        self.design = build_design(self.formula, areas, options.missing == "skip")
        x, complete = self.design.x, self.design.complete
        self._check_estimable(complete & ~np.isnan(self.given.direct))
        self.of_totals = means_totals(options.size) or response + EXPANSION in areas.columns
        size = 1 if self.of_totals else options.size
        self.sizes = None if size is None else read_sizes(areas, size, response)
        self.sample = on_model_scale(areas, response, self.given, x, complete, self.sizes, options)
        self.data = self.regression(x)
        self.estimator = Estimator(options.method, options.boundary == "adjust")
        self.weights = None
        if options.spatial:
            self.weights = weights_matrix(areas, options.weights, options.islands)

    def regression(self, x: np.ndarray) -> Regression:
        """This problem's areas and variances, with these predictors."""
        sample = self.sample
        return Regression(
            x, sample.direct, sample.variance, sample.spread and sample.spread.relative
        )

    @contextmanager
    def spatial_model(self) -> Iterator[SarModel | None]:
        """With its threads and its progress bar; None where no areas are linked."""
        if self.weights is None or self.weights.nnz == 0:
            yield None
            return
        with local_threads(2) as pool, progress_bar("Spatial model", " matrices") as bar:
            yield SarModel(self.data, self.weights, self.estimator.likelihood, pool, bar.update)

    def fit(self) -> Fit:
        options = self.options
        with self.spatial_model() as model:
            solution = self.estimator.fit(self.data, model)
            blup = solution.blup
            fitted = Parameters(self.data, model and model.weights, blup.sigma2, blup.rho)
            if options.mse != "bootstrap":
                mse, kind = self.estimator.mse(solution, options.mse == "integrated")
        if options.mse == "bootstrap":
            settings = options.rounds, options.seed, options.executor
            mse, kind = (
                bootstrap_mse(fitted, blup.plug_in_mse, self.estimator, *settings),
                "bootstrap",
            )
        notes = [*solution_notes(solution, kind, options.spatial)]
        prediction = self.predict(blup, mse, fitted, solution.peak.sigma2 > 0, notes)
        island = None
        if self.weights is not None:
            notes += graph_notes(self.areas, self.weights)
            island = find_islands(self.weights)
        source = mse_source(kind, options.rounds, options.seed)
        return Fit(
            **self.fields(self.results(prediction, notes, island), blup.coefficients, blup.root),
            method=options.method,
            sigma2=float(blup.sigma2 * self.data.scale**2),
            rho=float(blup.rho) if options.spatial else None,
            loglik=self.loglik(solution.peak),
            _internals=Internals(fitted, solution.peak.objective, bool(options.transform), source),
        )

    def loglik(self, peak: Blup) -> float:
        """Of the direct estimates on their own scale, so that AIC can judge a transform too."""
        data = peak.data
        jacobian = np.log(self.given.direct[data.sampled]).sum() if self.options.transform else 0
        return data.loglik_in_units(peak.loglik) - float(jacobian)

    def _check_estimable(self, in_fit: np.ndarray) -> None:
        names = self.design.names
        needed = len(names) + 1 + self.options.spatial
        if in_fit.sum() < needed:
            raise InputError(
                f"There are too few areas: {in_fit.sum()} with a direct estimate, and a model with "
                f"{len(names)} coefficients ({listing(names)}) needs {needed}."
            )
        dependent = [names[at] for at in dependent_columns(self.design.x[in_fit])]
        if len(dependent) == 1 or dependent[:-1] == ["Intercept"]:
            raise InputError(
                f"{dependent[-1]!r} is constant over the areas that have a direct estimate, so its "
                "effect cannot be estimated. Drop it; if it is a category, merge it with another."
            )
        if dependent:
            raise InputError(
                f"{dependent[-1]!r} is collinear with {listing(map(repr, dependent[:-1]), 12)} "
                "over the areas that have a direct estimate. Drop one of them; if a category "
                "has no sampled area, merge it with another."
            )

    def predict(
        self, blup: Blup, mse: np.ndarray, fitted: Recipe, has_effects: bool, notes: list[Note]
    ) -> Prediction:
        """In the response's units. What that shows is added to the ``notes``."""
        log, spread = self.options.transform == "log", self.sample.spread
        # With no sign of area effects, their size cannot be said to follow the level.
        growth = spread.growth if spread and has_effects else None
        if log:
            mse = np.where(self.design.complete, mse, 0.0)
            notes += log_scale_notes(self.areas, self.data.unit**2 * mse)
        return predict(blup, mse, fitted, growth, log, self.options.lower)

    def results(
        self, prediction: Prediction, notes: list[Note], island: np.ndarray | None
    ) -> Results:
        areas, options, sample = self.areas, self.options, self.sample
        complete, log = self.design.complete, options.transform == "log"
        if options.lower is not None:
            too_low = self.data.exact & (self.given.direct < options.lower)
            frames.refuse(areas, too_low, f"An exact estimate is below lower={options.lower:g}")
        flags = {"no_predictor": ~complete, "unsampled": ~self.data.sampled, "exact": sample.zero}
        if island is not None:
            flags["island"] = island
        notes = [*notes, *data_notes(areas, self.given, complete)]
        if sample.expansion is not None and not log:
            notes += size_notes(self.design.x, sample.expansion, self.data.sampled)
        stand_ins = (self.sizes, relative_sizes(areas), sample.plots, np.ones(len(areas)))
        return Results(
            prediction.only(complete),
            direct=np.where(
                sample.zero, frames.numbers(areas, self.formula.response), self.given.direct
            ),
            variance=self.given.direct**2 * np.expm1(sample.variance) if log else sample.variance,
            flags=frames.flags(**flags),
            sizes=self.sizes,
            of_totals=self.of_totals,
            weights=next(weights for weights in stand_ins if weights is not None),
            notes=tuple(notes),
        )

    def fields(
        self, results: Results, coefficients: np.ndarray, root: np.ndarray
    ) -> dict[str, Any]:
        """What every area-level fit holds, with a warning for each serious note."""
        areas, name, response = self.areas, self.options.name, self.formula.response
        notes = [*results.value_notes(areas), *results.notes]
        warn_of(name, notes)
        params, root = self.data.coefficients_in_units(coefficients, root)
        spread = self.sample.spread
        return {
            "formula": self.formula.text,
            "name": name,
            "params": pd.Series(params, self.design.names),
            "bse": pd.Series(np.linalg.norm(root, axis=1), self.design.names),
            "estimates": results.columns(name, areas.index),
            "sampling_var": pd.Series(results.variance, areas.index),
            "notes": tuple(note.text for note in notes),
            "effect_scale": None if spread is None else pd.Series(spread.relative, areas.index),
            "_variance_source": self.sample.source,
            "_smoothed": self.sample.plots is not None,
            "_response": pd.Series(frames.numbers(areas, response), name=response),
            "_ids": frames.likely_ids(areas),
            "_results": results,
        }
