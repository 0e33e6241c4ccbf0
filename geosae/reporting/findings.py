"""The opening of a report, in plain words."""

from contextlib import suppress

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing
from geosae.fits.contract import BENCHMARKED
from geosae.fits.fit import contract_of, single
from geosae.formulas.formula import Formula
from geosae.plotting.readouts import as_text
from geosae.reporting.subject import (
    CV_LIMIT,
    LEVEL,
    Estimator,
    Subject,
    Test,
    imprecise,
)

NO_GAIN = 0.02  # a median SER this near to 1


def headlines(subject: Subject) -> list[tuple[str, str]]:
    """A few numbers, each with its caption."""
    table = subject.lead.table
    cv, ser = _median(table["cv"]), _median(table["ser"])
    count = table["eblup"].count()
    found = [(f"{count:,}", f"{subject.rows[: -1 if count == 1 else None]} estimated")]
    if np.isfinite(cv):
        found.append((percent(cv), "typical error of an estimate (median CV)"))
    if np.isfinite(ser):
        way = "smaller" if ser <= 1 else "larger"
        found.append((f"{abs(1 - ser):.0%}", f"{way} error than the direct estimates, typically"))
    return found


def estimated(subject: Subject) -> list[str]:
    value, rows = subject.lead.table["eblup"], subject.rows
    sampled, count = subject.direct.table["eblup"].notna(), len(subject.areas)
    source = "each area's direct estimate, which comes from its own sample,"
    if subject.plots is not None and subject.of_plots:
        source = f"each area's direct estimate, from its own plots ({_total(subject)} in all),"
    if subject.contract.quantity.from_plots:
        source = "each area's own plots" + (
            "" if subject.plots is None else f" ({_total(subject)} in all)"
        )
    extent = f"in {count:,} {rows}" if count > 1 else "in one area"
    if subject.time is not None:
        first, last = as_text(subject.time.dropna().sort_values().iloc[[0, -1]])
        extent = f"from {first} to {last}, in {count:,} rows: one for each area and time"
    when = f", for {subject.year}" if subject.year else ""
    text = [f"This report estimates {subject.quantity} {extent}{when}."]
    if findings := subject.contract.model.findings:
        text += findings(subject.lead.table)
    else:
        text.append(f"The model combines {source} with {_other_sources(subject)}.")
    if (whole := len(subject.fit.estimates)) > count:
        text.append(f"It was fitted to {whole:,} {rows}, and its notes are about all of those.")
    if value.count() == 1:
        text.append(f"The estimate is {subject.numbers(value.dropna())[0]}.")
    elif value.count():
        low, middle, high = subject.numbers([value.min(), value.median(), value.max()])
        least, most = (subject.name(int(at), timed=True) for at in (value.idxmin(), value.idxmax()))
        text.append(
            f"The estimates run from {low} ({least}) to {high} ({most}), with a median of {middle}."
        )
    if sampled.any() and (alone := int((value.notna() & ~sampled).sum())):
        text.append(f"In {alone:,} of the {rows} there is no direct estimate, only the model's.")
    if lacking := int(value.isna().sum()):
        text.append(f"There is no estimate for {lacking:,} of the {rows}.")
    if void := int(subject.void.sum()):
        text.append(f"The size of {void:,} of the {rows} is zero, so they add nothing to a total.")
    if BENCHMARKED in subject.contract.adjustments:
        text.append("The estimates were benchmarked: adjusted so that they add up to totals.")
    return text


def gained(subject: Subject) -> list[str]:
    model, direct = subject.lead.table, subject.direct.table
    ser, cv, direct_cv = _median(model["ser"]), _median(model["cv"]), _median(direct["cv"])
    if np.isnan(ser):
        text = ["No direct estimate has a known error, so the gain cannot be measured."]
    elif ser < 1 - NO_GAIN:
        text = [
            f"In a typical area the model's error is {1 - ser:.0%} smaller than the direct "
            "estimate's.",
            f"Without the model, that would take about {ser**-2:,.1f} times the sample.",
        ]
    elif ser > 1 + NO_GAIN:
        text = [
            f"None: in a typical area the model's error is {ser - 1:.0%} larger than the direct "
            "estimate's."
        ]
    else:
        text = ["Next to none: in a typical area the model is as precise as the direct estimate."]
    if np.isfinite(ser) and (year := subject.year):
        text.append(f"The direct estimates have the visits of {year} alone; the model has all.")
    if ser < 1 - NO_GAIN and (worse := int((model["ser"] > 1).sum())):
        text.append(f"The model's error is the larger one in {worse:,} of the {subject.rows}.")
    if np.isfinite(cv):
        against = f", against {percent(direct_cv)} for the direct estimates"
        text.append(
            f"The median error is {percent(cv)} of the estimate{against * bool(direct_cv > 0)}."
        )
    return [*text, "These errors are themselves estimates, and hold as far as the model does."]


def favoured(subject: Subject) -> list[str]:
    lead = subject.lead
    columns = f"The {lead.title} estimates are in the column {subject.fit.name}_eblup."
    if len(subject.models) == 1:
        return [
            f"There is one model, and so no test: {subject.contract.title}.",
            f"Its estimates are in the column {subject.fit.name}_eblup.",
        ]
    if subject.chosen_by == "test":
        test = subject.tests[0]
        reason = (
            "Neighbouring areas are related beyond what the predictors explain"
            if test.result.pvalue < LEVEL
            else "The data do not show that neighbours add anything, so the simpler model will do"
        )
        return [f"The test favours {lead.title}.", f"{reason} ({_evidence(test)}).", columns]
    if subject.chosen_by == "aic":
        text = [f"{lead.title} has the lowest AIC, which weighs fit against complexity.", columns]
    else:
        text = [
            f"No test ranks all these models, so the report leads with the first: {lead.title}."
        ]
        text.append(columns)
    return text + [
        f"Between {test.plain.title} and {test.spatial.title}, the test favours "
        f"{test.winner.title} ({_evidence(test)})."
        for test in subject.tests
    ]


def overview(subject: Subject) -> pd.DataFrame:
    """A row of text for each estimator."""

    def row(estimator: Estimator) -> dict[str, str]:
        table, fit = estimator.table, estimator.fit
        smoothed = fit is None and subject.contract.smoothed
        cv, ser = _median(table["cv"]), _median(table["ser"])
        aic = single(fit).aic if fit and contract_of(fit).ranked_by_aic else np.nan
        return {
            "Estimator": estimator.title + ", variances smoothed" * smoothed,
            subject.rows.capitalize(): f"{table['eblup'].count():,}",
            "Median CV": "" if np.isnan(cv) else percent(cv),
            "Median SER": "" if np.isnan(ser) else f"{ser:.2f}",
            f"CV over {CV_LIMIT}%": f"{imprecise(estimator):,}",
            "AIC": f"{aic:,.1f}" if np.isfinite(aic) and subject.chosen_by != "order" else "",
        }

    table = pd.DataFrame([row(estimator) for estimator in [*subject.with_direct, *subject.models]])
    return table.loc[:, (table != "").any()]


def same_variances(subject: Subject) -> bool:
    """Whether all the models' gains are measured against the same direct errors."""
    given = [np.sort(contract_of(fit).results.variance) for fit in subject.fits]
    return all(
        own.shape == given[0].shape and np.allclose(own, given[0], atol=0, equal_nan=True)
        for own in given
    )


def percent(value: float) -> str:
    return f"{value:,.1f}%" if value >= 0.1 else f"{value:.1g}%"


def _median(values: pd.Series) -> float:
    return float(values.dropna().median())


def _total(subject: Subject) -> str:
    assert subject.plots is not None
    return f"{np.nansum(subject.plots):,.0f}"


def _other_sources(subject: Subject) -> str:
    text = "what the other areas show" if subject.time is None else "what the other rows show"
    with suppress(InputError):
        if predictors := Formula(subject.fit.formula).predictors:
            text += f" and with the predictor{'s' * (len(predictors) > 1)} {listing(predictors, 8)}"
    return text


def _evidence(test: Test) -> str:
    p = test.result.pvalue
    return f"likelihood ratio {test.result.statistic:,.1f}, p " + (
        "< 0.001" if p < 0.001 else f"= {p:.3f}"
    )
