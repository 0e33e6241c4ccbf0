"""The table of the models' parameters that goes with a layer. Its layout is public."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import warn
from geosae.fits.attach import attach
from geosae.fits.fit import AnyFit, Fit, contract_of, single
from geosae.inputs import frames
from geosae.version import __version__

COLUMNS = {
    "name": "The prefix of the model's columns in the layer",
    "model": "The model, and how it was fitted",
    "formula": "The model's formula",
    "group_label": "The group of areas, if the model was fitted to each apart",
    "kind": "coefficient, component (of the variance), statistic, note or source",
    "parameter": "The term of the formula, or the name of the component, statistic or source",
    "value": "Its value",
    "std_error": "The standard error of a coefficient",
    "text": "A note on what to worry about, a source, or a remark on the value",
}


def with_estimates(areas: pd.DataFrame, fit: AnyFit) -> pd.DataFrame:
    """The areas with the fit's columns, so that no parameters stand beside another's numbers."""
    column = f"{fit.name}_eblup"
    if column not in areas.columns:
        return attach(areas, fit)
    # By value, since the rows may have been filtered, joined or relabelled since.
    values, own = frames.numbers(areas, column), np.sort(fit.estimates[column].dropna())
    slack = 1e-6 * np.abs(values)
    foreign = np.searchsorted(own, values - slack) == np.searchsorted(own, values + slack, "right")
    if (foreign := foreign & ~np.isnan(values)).any():
        warn(
            f"{column!r} is not an estimate of the fit in {frames.name_rows(areas, foreign)}. "
            "Unless you rounded, converted or added up its estimates, the parameters in the file "
            "belong to other numbers: attach the fit again."
        )
    return areas


def parameter_table(fits: list[AnyFit]) -> pd.DataFrame:
    rows = [
        {"name": fit.name, "model": model_of(fit), "formula": fit.formula} | row
        for fit in fits
        for row in _rows(fit)
    ]
    table = pd.DataFrame(rows, columns=list(COLUMNS), dtype=object)
    return table.where(table.notna(), None).astype({"value": float, "std_error": float})


def model_of(fit: AnyFit) -> str:
    contract = contract_of(fit)
    return contract.title + ", on the log scale" * contract.log


def _rows(fit: AnyFit) -> Iterator[dict[str, Any]]:
    contract = contract_of(fit)
    for label, one in contract.groups.items():
        text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        yield from ({"group_label": text} | row for row in _numbers(one))
    if not contract.groups:
        yield from _numbers(single(fit))
    yield from ({"kind": "note", "text": note} for note in fit.notes)
    sources = {"call": contract.call, "written_by": f"geosae {__version__}"}
    yield from ({"kind": "source", "parameter": k, "text": v} for k, v in sources.items() if v)


def _numbers(fit: Fit) -> Iterator[dict[str, Any]]:
    contract = contract_of(fit)
    for (term, value), error in zip(fit.params.items(), fit.bse, strict=True):
        numbers = {"value": value, "std_error": error, "text": contract.model.about_coefficients}
        yield {"kind": "coefficient", "parameter": str(term)} | numbers
    for name, value in contract.components.items():
        row = {"kind": "component", "parameter": name, "value": value}
        if name == "sigma2" and fit.effect_scale is not None and fit.effect_scale.nunique() > 1:
            least, most = fit.effect_scale.agg(["min", "max"])
            row["text"] = f"Times {least:.2f} to {most:.2f} by area"
        yield row
    statistics: dict[str, float] = {"areas": len(fit.estimates)}
    if (year := contract.quantity.year) is not None:
        statistics["year"] = year
    if np.isfinite(fit.loglik):
        statistics |= {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
    yield from ({"kind": "statistic", "parameter": k, "value": v} for k, v in statistics.items())
