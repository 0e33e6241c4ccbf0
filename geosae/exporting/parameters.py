"""The table of the models' parameters that goes with a layer. Its layout is public."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, warn
from geosae.fits.attach import attach, check_fit
from geosae.fits.fit import AnyFit, Fit, GroupedFit, members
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
Fits = AnyFit | Iterable[AnyFit] | Mapping[Any, AnyFit] | None


def listed(fits: Fits) -> list[AnyFit]:
    if fits is None:
        return []
    if isinstance(fits, Mapping):
        fits = fits.values()
    given: list[Any] = [fits]
    if isinstance(fits, Iterable) and not isinstance(fits, str | pd.DataFrame):
        given = list(fits)
    names = set()
    for fit in given:
        check_fit(fit)
        if fit.name in names:
            raise InputError(
                f"Two fits are named {fit.name!r}, so only one can have its columns in the file. "
                "Give each its own name=."
            )
        names.add(fit.name)
    return given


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
    one = members(fit)[0]
    return fit._title + (", on the log scale" if one._internals and one._internals.log else "")


def year_of(fit: AnyFit) -> float | None:
    """The year that a trend's estimates are for."""
    return getattr(fit, "year", None)


def _rows(fit: AnyFit) -> Iterator[dict[str, Any]]:
    if isinstance(fit, GroupedFit):
        for label, one in fit.fits.items():
            text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
            yield from ({"group_label": text} | row for row in _numbers(one))
    else:
        yield from _numbers(fit)
    yield from ({"kind": "note", "text": note} for note in fit.notes)
    sources = {"call": fit._call, "written_by": f"geosae {__version__}"}
    yield from ({"kind": "source", "parameter": k, "text": v} for k, v in sources.items() if v)


def _numbers(fit: Fit) -> Iterator[dict[str, Any]]:
    year = year_of(fit)
    remark = None if year is None else "Of a typical plot's line, and not of the region's"
    for (term, value), error in zip(fit.params.items(), fit.bse, strict=True):
        numbers = {"value": value, "std_error": error, "text": remark}
        yield {"kind": "coefficient", "parameter": str(term)} | numbers
    for name, value in fit._components.items():
        row = {"kind": "component", "parameter": name, "value": value}
        if name == "sigma2" and fit.effect_scale is not None and fit.effect_scale.nunique() > 1:
            least, most = fit.effect_scale.agg(["min", "max"])
            row["text"] = f"Times {least:.2f} to {most:.2f} by area"
        yield row
    statistics: dict[str, float] = {"areas": len(fit.estimates)}
    if year is not None:
        statistics["year"] = year
    if np.isfinite(fit.loglik):
        statistics |= {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
    yield from ({"kind": "statistic", "parameter": k, "value": v} for k, v in statistics.items())
