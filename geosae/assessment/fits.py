"""Fits side by side: a table of them, a test between two, and many in one call."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from geosae.errors import FitWarning, InputError, check_names, listing, warn
from geosae.fits.catalogue import MODELS
from geosae.fits.columns import COMMON
from geosae.fits.fit import Fit, GroupedFit, contract_of, is_fit, single
from geosae.fits.residuals import linear_of
from geosae.formulas.formula import Formula
from geosae.inputs import frames
from geosae.inputs.groups import By, read_groups
from geosae.inputs.margins import OPTIONS
from geosae.models.area.fh import read_settings
from geosae.models.area.grouped import Attempt, Job, attempt_all, group_jobs


class LikelihoodRatio(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def likelihood_ratio(plain: Fit, spatial: Fit) -> LikelihoodRatio:
    """Test the plain model against the spatial one, that is, whether ρ is zero.

    The fits must differ in nothing else. REML fits are compared by their restricted likelihoods,
    as in Cao et al. (2022), and ML fits by their ordinary ones.
    """
    first, second = linear_of(plain), linear_of(spatial)
    if contract_of(spatial).model.extends != contract_of(plain).model_name:
        pairs = [
            f"fit_{m.extends}, then one from fit_{m.name}" for m in MODELS.values() if m.extends
        ]
        raise InputError(f"likelihood_ratio takes a fit from {'; or from '.join(pairs)}.")
    if len({fit.method.removeprefix("adjusted_") for fit in (plain, spatial)}) > 1:
        raise InputError(
            f"The fits are by {plain.method} and by {spatial.method}. Fit both by reml or by ml."
        )
    a, b = first.recipe.data, second.recipe.data
    if not (_same_sample(plain, spatial) and contract_of(plain).log == contract_of(spatial).log):
        raise InputError("The fits differ in their areas or direct estimates. Fit both alike.")
    # Both sets of columns are orthonormal, so they span one space if this product is a rotation.
    here, there = _by_value(plain), _by_value(spatial)
    overlap = a.x[here].T @ b.x[there] if a.x.shape[1] == b.x.shape[1] else np.zeros((1, 1))
    if not (
        np.allclose(np.linalg.svd(overlap)[1], 1)
        and np.allclose(a.precision[here], b.precision[there])
    ):
        raise InputError(
            "The fits differ in their predictors or variances, so their likelihoods cannot be "
            "compared. Give both the same formula and options."
        )
    statistic = max(2 * (second.objective - first.objective), 0.0)
    return LikelihoodRatio(statistic, 1, float(chdtrc(1, statistic)))


def compare_fits(fits: Iterable[Fit] | Mapping[Any, Fit] | GroupedFit) -> pd.DataFrame:
    """A row for each fit: its model, parameters, likelihood and precision.

    ``delta_aic`` is counted from the best of the fits that have the same direct estimates
    and the same source of variances.
    ``total_pct`` is how far the estimates' total is from the direct one.
    """
    given: Any = (contract_of(fits).groups or fits) if is_fit(fits) else fits
    if not isinstance(given, Iterable):
        raise InputError("compare_fits takes a list of fits, or a mapping from labels to fits.")
    labelled = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    if not labelled:
        raise InputError("There are no fits to compare.")
    table = pd.DataFrame(
        [_described(single(fit)) for fit in labelled.values()], pd.Index(list(labelled))
    )
    best = [
        np.fmin.reduce([other.aic for other in labelled.values() if _comparable(fit, other)])
        for fit in labelled.values()
    ]
    table.insert(table.columns.get_loc("aic") + 1, "delta_aic", table["aic"] - best)
    return table


def fit_many(
    areas: pd.DataFrame,
    formulas: str | Sequence[str],
    *,
    models: str | Sequence[str] = ("fh", "sfh"),
    by: By = None,
    keep: By = None,
    executor: Executor | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit every formula with every model in every group, and give one long table.

    Parameters
    ----------
    models
        ``"fh"``, ``"sfh"`` or both.
    by
        The columns that split the rows into groups, such as a state or a period.
    keep
        Further columns to copy, such as an id.
    options
        Those of :func:`geosae.fit_sfh`, for all the fits.

    Returns
    -------
    A row for each area in each fit, under the area's index label: the ``by`` and ``keep`` columns;
    ``model``, ``response``, ``formula`` and ``direct``; ``eblup``, ``rmse``, ``cv``, ``lo``,
    ``hi``, ``ser`` and ``flag``; and the fit's ``sigma2``, ``rho``, ``aic``, ``warning`` and
    ``error``. A fit that fails keeps its rows, with the flag ``failed``.
    """
    frames.check_frame(areas)
    formulas, models = check_names("formulas", formulas), check_names("models", models)
    responses = {formula: Formula(formula).response for formula in formulas}
    if not (responses and models):
        raise InputError("fit_many needs at least one formula and one model.")
    named = [option for option in OPTIONS if options.get(option) is not None]
    if named and len(set(responses.values())) > 1:
        raise InputError(
            f"One {named[0]}= cannot serve several responses. Fit each apart, or give each its "
            "variances as <response>_var."
        )
    groups, jobs = read_groups(areas, by), []
    plain = {key: value for key, value in options.items() if key not in ("weights", "islands")}
    for model in models:
        settings = read_settings(model, plain if model.lower() == "fh" else options)
        jobs += group_jobs(areas, groups, responses, settings)
    wanted = [*groups.keys.columns, *(keep if isinstance(keep, list) else [keep])]
    copied = [name for name in dict.fromkeys(wanted) if name is not None]
    copied = [name for name in copied if name not in areas.index.names]
    for name in copied:
        frames.column(areas, name)

    attempts = attempt_all(jobs, executor)
    tables = [_rows(job, attempt, copied) for job, attempt in zip(jobs, attempts, strict=True)]
    if failed := [attempt.error for attempt in attempts if not attempt.fit]:
        message = f"{len(failed):,} of {len(jobs):,} fits failed; see the column 'error'."
        warn(f"{message} The first: {failed[0]}", FitWarning)
    if troubled := sum(bool(attempt.cautions) for attempt in attempts):
        warn(
            f"{troubled:,} of {len(jobs):,} fits call for care; see the column 'warning'.",
            FitWarning,
        )
    return pd.concat(tables)


def _rows(job: Job, attempt: Attempt, copied: list[Any]) -> pd.DataFrame:
    fit, response = attempt.fit, Formula(job.formula).response
    try:
        direct: Any = frames.numbers(job.areas, response)
    except InputError:
        direct = np.nan
    columns = {
        "model": job.settings.model,
        "response": response,
        "formula": job.formula,
        "direct": direct,
        **{part: fit.estimates[f"{fit.name}_{part}"].array if fit else np.nan for part in COMMON},
        **{key: np.float64(getattr(fit, key, None)) for key in ("sigma2", "rho", "aic")},
        "warning": " ".join(attempt.cautions),
        "error": attempt.error,
    } | ({} if fit else {"flag": "failed"})
    if taken := [name for name in copied if name in columns]:
        raise InputError(f"The table has its own column {listing(map(repr, taken))}. Rename yours.")
    return frames.append(job.areas[copied], columns)


def _by_value(fit: Fit) -> np.ndarray:
    """The positions of the areas in a fit, in an order that does not depend on the rows'."""
    rows = np.flatnonzero(fit.sampling_var.notna())
    keys = linear_of(fit).recipe.data.y[rows], contract_of(fit).quantity.given[rows]
    return rows[np.lexsort((keys[0], fit.sampling_var.to_numpy(np.float32)[rows], keys[1]))]


def _same_sample(first: Fit, second: Fit) -> bool:
    a, b = (
        np.sort(contract_of(fit).quantity.given[fit.sampling_var.notna()])
        for fit in (first, second)
    )
    return np.array_equal(a, b)


def _comparable(first: Fit, second: Fit) -> bool:
    """Raw variances are made from the direct estimates, and so flatter their likelihood."""
    return contract_of(first).evidence == contract_of(second).evidence and _same_sample(
        first, second
    )


def _described(fit: Fit) -> dict[str, Any]:
    contract = contract_of(fit)
    cv, ser = (fit.estimates[f"{fit.name}_{part}"].dropna().median() for part in ("cv", "ser"))
    return {
        "model": contract.model_name + " (log)" * contract.log,
        "formula": fit.formula,
        "method": fit.method,
        "areas": fit.sampling_var.count(),
        "sigma2": fit.sigma2,
        "rho": np.nan if fit.rho is None else fit.rho,
        "loglik": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "median_cv": cv,
        "median_ser": ser,
        "total_pct": 100 * contract.results.gap().share,
    }
