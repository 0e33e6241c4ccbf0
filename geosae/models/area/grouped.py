"""Fits of many groups or formulas, of which one may fail without the others."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from geosae.errors import FitWarning, Held, InputError, held_warnings, warn
from geosae.fits.attach import results_of
from geosae.fits.covariance import JoinedCovariance
from geosae.fits.fit import Fit, GroupedFit
from geosae.fits.prediction import Prediction
from geosae.fits.results import Results
from geosae.formulas.formula import Formula
from geosae.inputs import frames
from geosae.inputs.groups import By, Groups, read_groups
from geosae.models.area.notes import Note, warn_of
from geosae.models.area.problem import fit_areas
from geosae.models.options import Options
from geosae.neighbours.matrix import weights_among
from geosae.tasks import run_tasks


class Job(NamedTuple):
    areas: pd.DataFrame
    formula: str
    options: Options


class Attempt(NamedTuple):
    fit: Fit | None
    error: str
    warnings: Held

    @property
    def cautions(self) -> list[str]:
        """The fit's serious notes."""
        return [text.partition(": ")[2] for text, kind in self.warnings if kind is FitWarning]


def group_jobs(
    areas: pd.DataFrame, groups: Groups, formulas: Iterable[str], options: Options
) -> list[Job]:
    """A job for each formula and group."""
    if options.regional_var is not None and len(groups) > 1:
        raise InputError("regional_var= is the variance of one region, so it cannot go with by=.")
    rows = groups.rows()
    weights = weights_among(areas, options.weights, rows) if options.spatial else [None] * len(rows)
    parts = [
        (areas.iloc[own], replace(options, weights=links, executor=None))
        for own, links in zip(rows, weights, strict=True)
    ]
    return [Job(part, formula, own) for formula in formulas for part, own in parts]


def attempt_all(jobs: list[Job], executor: Executor | None) -> list[Attempt]:
    """Warnings about the data are passed on once. If no fit succeeds, that is an error."""
    attempts = list(
        run_tasks(_attempt, jobs, total=len(jobs), label="Models", unit=" fits", executor=executor)
    )
    if not any(attempt.fit for attempt in attempts):
        raise InputError(f"Every fit failed. The first: {attempts[0].error}")
    for text, kind in dict.fromkeys(held for attempt in attempts for held in attempt.warnings):
        if kind is not FitWarning:
            warn(text, kind)
    return attempts


def _attempt(job: Job) -> Attempt:
    with held_warnings() as held:
        try:
            return Attempt(fit_areas(*job), "", held)
        except InputError as error:
            return Attempt(None, str(error), held)
        except (ArithmeticError, ValueError) as error:
            return Attempt(None, f"{type(error).__name__}: {error}", held)


def fit_groups(areas: pd.DataFrame, formula: str, options: Options, by: By) -> GroupedFit:
    frames.check_frame(areas)
    response, groups = Formula(formula).response, read_groups(areas, by)
    attempts = attempt_all(group_jobs(areas, groups, [formula], options), options.executor)
    labelled = dict(zip(groups.labels(), attempts, strict=True))
    failures = {label: attempt.error for label, attempt in labelled.items() if not attempt.fit}
    notes = [Note(f"{label}: no fit. {error}") for label, error in failures.items()]
    notes += [Note(f"{key}: {text}") for key, one in labelled.items() for text in one.cautions]
    fitted = [
        (rows, results_of(attempt.fit))
        for rows, attempt in zip(groups.rows(), attempts, strict=True)
        if attempt.fit
    ]
    direct = frames.numbers(areas, response)
    results = _joined(fitted, len(areas), tuple(notes))

    if failures:
        failed = groups.name(np.array([not attempt.fit for attempt in attempts]))
        message = f"{failed} could not be fitted and have no estimates. The first: "
        warn(f"{options.name}: {message}{next(iter(failures.values()))}", FitWarning)
    if (troubled := np.array([bool(attempt.cautions) for attempt in attempts])).any():
        message = f"The fits of {groups.name(troubled)} call for care. The summary says why."
        warn(f"{options.name}: {message}", FitWarning)
    overall = list(results.value_notes(areas))
    warn_of(options.name, overall)
    return GroupedFit(
        formula=formula,
        name=options.name,
        fits={label: attempt.fit for label, attempt in labelled.items() if attempt.fit},
        failures=failures,
        estimates=results.columns(options.name, areas.index),
        sampling_var=pd.Series(results.variance, areas.index),
        notes=tuple(note.text for note in [*overall, *notes]),
        _response=pd.Series(direct, name=response),
        _ids=frames.likely_ids(areas),
        _results=results,
    )


def _joined(parts: list[tuple[np.ndarray, Results]], size: int, notes: tuple[Note, ...]) -> Results:
    rows, first = np.concatenate([own for own, _ in parts]), parts[0][1]

    def gathered(path: str, empty: object = np.nan) -> np.ndarray:
        values = np.full(size, empty, object if isinstance(empty, str) else float)
        values[rows] = np.concatenate([attrgetter(path)(part) for _, part in parts])
        return values

    covariances = [(own, part.prediction.covariance) for own, part in parts]
    value, mse, below, above = (
        gathered(f"prediction.{name}") for name in ("value", "mse", "below", "above")
    )
    covariance = JoinedCovariance(size, covariances)
    return Results(
        Prediction(value, mse, below, above, covariance, first.prediction.lower),
        gathered("direct"),
        gathered("variance"),
        pd.Series(gathered("flags", "failed").tolist()).array,
        None if first.sizes is None else gathered("sizes"),
        first.of_totals,
        gathered("weights"),
        notes,
    )
