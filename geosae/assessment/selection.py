"""Backward elimination of predictors, as in Cao et al. (2022)."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from geosae.errors import FitWarning, InputError, check_names, check_number, held_warnings, warn
from geosae.fits.fit import Fit
from geosae.formulas.design import build_design
from geosae.formulas.formula import Formula
from geosae.inputs import frames
from geosae.models.area.fh import read_settings
from geosae.models.area.fitting import Settings, fit_areas, spatial_model
from geosae.models.area.problem import Problem
from geosae.models.area.sar_likelihood import SarModel
from geosae.tasks import progress_bar, serial_blas


class Selection(NamedTuple):
    fit: Fit
    path: pd.DataFrame


class Candidate(NamedTuple):
    formula: Formula
    aic: float
    pvalues: dict[str, float]  # of the terms that may go


def backward_elimination(
    areas: pd.DataFrame,
    formula: str,
    *,
    model: str = "fh",
    alpha: float = 0.01,
    keep: str | Sequence[str] = (),
    **options: Any,
) -> Selection:
    """Drop terms one at a time: while that lowers the AIC, then while one has p above ``alpha``.

    The intercept, the terms in ``keep`` and the parts of a remaining interaction stay. A category
    goes as a whole. Every step has the areas and the variances of the full model, so that the
    likelihoods can be compared.

    Parameters
    ----------
    model
        ``"fh"`` or ``"sfh"``, whose options are passed on.

    Returns
    -------
    ``fit``, the ordinary fit of the chosen formula, and ``path``, with a row for each step: the
    term ``dropped``, the ``rule`` that dropped it, its ``pvalue``, and then the ``aic`` and the
    ``formula``.
    """
    if not 0 < check_number("alpha", alpha) <= 1:
        raise InputError(f"alpha= is a significance level such as 0.01, not {alpha!r}.")
    settings = read_settings(model, options)
    with serial_blas:
        with held_warnings():  # the chosen model's fit gives them
            problem, weights = settings.read(areas, formula)
        spelt = {term.replace(" ", ""): term for term in problem.formula.terms}
        kept = {spelt.get(re.sub("[ `]", "", term), term) for term in check_names("keep", keep)}
        for term in kept - set(problem.formula.terms):
            hint = frames.suggestion(term, problem.formula.terms)
            raise InputError(f"keep= names {term!r}, which is not a term of the formula. {hint}")
        with spatial_model(problem, weights, settings.estimator) as spatial:
            path, last = _eliminate(problem, settings, spatial, kept, alpha)
    if weak := [term for term, p in last.pvalues.items() if p > alpha]:
        message = f"{weak[0]} has p = {last.pvalues[weak[0]]:.3f}, but is the only term left."
        warn(f"{settings.rows.name}: {message}", FitWarning)
    table = pd.DataFrame(path, columns=["dropped", "rule", "pvalue", "aic", "formula"])
    return Selection(fit_areas(areas, last.formula.text, settings), table.rename_axis("step"))


def _eliminate(
    problem: Problem, settings: Settings, spatial: SarModel | None, kept: set[str], alpha: float
) -> tuple[list[tuple[str, str, float, float, str]], Candidate]:
    with progress_bar("Elimination", " fits") as bar:

        def fitted(formula: Formula) -> Candidate:
            bar.update()
            return _fitted(problem, settings, spatial, formula, kept)

        current, rule = fitted(problem.formula), "aic"
        path = [("", "", np.nan, current.aic, current.formula.text)]
        while current.pvalues and len(current.formula.terms) > 1:
            pvalues = current.pvalues
            if rule == "aic":
                smaller = {term: fitted(current.formula.without(term)) for term in pvalues}
                term = min(smaller, key=lambda term: smaller[term].aic)
                if smaller[term].aic >= current.aic:
                    rule = "pvalue"
                    continue
                current = smaller[term]
            else:
                term = max(pvalues, key=pvalues.__getitem__)
                if pvalues[term] <= alpha:
                    break
                current = fitted(current.formula.without(term))
            path.append((term, rule, pvalues[term], current.aic, current.formula.text))
    return path, current


def _fitted(
    problem: Problem, settings: Settings, spatial: SarModel | None, formula: Formula, kept: set[str]
) -> Candidate:
    design = build_design(formula, problem.areas, True, among=problem.design.complete)
    data = problem.regression(design.x)
    solution = settings.estimator.fit(data, spatial and spatial.variant(data, spatial.reml))
    params, root = data.coefficients_in_units(solution.blup.coefficients, solution.blup.root)
    pvalues = {}
    for term in formula.droppable():
        if term not in kept:
            columns = design.terms[term]
            errors = np.linalg.norm(root[columns], axis=1, keepdims=True)
            whitened = np.linalg.lstsq(root[columns] / errors, params[columns] / errors[:, 0])[0]
            pvalues[term] = float(chdtrc(len(columns), whitened @ whitened))  # Wald's test
    count = len(params) + 1 + settings.spatial
    return Candidate(formula, 2 * count - 2 * problem.loglik(solution.peak), pvalues)
