"""What an estimator gains over another, in the measures of Cao et al. (2022) and others."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_choice, check_names, check_number, warn
from geosae.inputs import frames
from geosae.inputs.estimates import (
    CORRECTION,
    WILD,
    Estimates,
    flagged,
    multiplier,
    read_estimates,
    value_column,
)
from geosae.inputs.frames import Frame
from geosae.inputs.margins import SamplingErrors

CUBIC_FEET = {"ft3": 1.0, "m3": 1 / 0.3048**3}


def efficiency(
    areas: Frame,
    estimators: str | Sequence[str],
    *,
    against: str,
    var: Hashable | None = None,
    se: Hashable | None = None,
    moe: Hashable | None = None,
    moe_level: float = 0.9,
    n: Hashable | None = None,
) -> Frame:
    """Append each estimator's gain over another, area by area.

    Parameters
    ----------
    estimators
        The prefixes of their columns, such as ``["greg", "fh"]``.
    against
        The estimator to compare them with, usually the direct one.
    var, se, moe, moe_level
        A column of its variances, standard errors or margins of error, as in
        :func:`geosae.fit_fh`; by default ``<against>_var``.
    n
        A column of its sample sizes; by default ``<against>_n``, if there is one.

    Returns
    -------
    The areas with ``<name>_re``, the relative efficiency (the other's variance over this one's),
    and ``_rmse_pct``, the error in per cent of the other's estimate. With sample sizes, also
    ``_n_apparent``, the sample that the other would need to be as precise, and ``_n_gain``.
    """
    errors = SamplingErrors(var=var, se=se, moe=moe, moe_level=moe_level)
    baseline, plots = _baseline(areas, against, errors, n)
    columns: dict[str, np.ndarray] = {}
    for name in check_names("estimators", estimators):
        measures = _measures(_rival(areas, name, baseline), baseline, plots)
        columns |= {f"{name}_{part}": values for part, values in measures.items()}
    return frames.append(areas, columns)


def compare(
    areas: pd.DataFrame,
    estimators: str | Sequence[str],
    *,
    against: str,
    var: Hashable | None = None,
    se: Hashable | None = None,
    moe: Hashable | None = None,
    moe_level: float = 0.9,
    n: Hashable | None = None,
    data_cost: float | None = None,
    plot_cost: float | None = None,
) -> pd.DataFrame:
    """A row for each estimator that sums up :func:`efficiency`, which has the same options.

    ``areas`` counts those with an estimate, and ``compared`` those where both variances are
    positive; the other columns are over the latter. With the cost of the auxiliary data and that
    of one plot, ``cost_effectiveness`` is ``data_cost / (plot_cost × n_gain)``: below 1, the data
    are the cheaper way to that precision.
    """
    errors = SamplingErrors(var=var, se=se, moe=moe, moe_level=moe_level)
    baseline, plots = _baseline(areas, against, errors, n)
    rows = {}
    for name in dict.fromkeys([against, *check_names("estimators", estimators)]):
        own = baseline if name == against else _rival(areas, name, baseline)
        table = pd.DataFrame(_measures(own, baseline, plots))
        table["cv"] = frames.percent_of(np.sqrt(own.variance), own.value)
        table = table.dropna(subset="re")
        rows[name] = {
            "areas": int(np.isfinite(own.value).sum()),
            "compared": len(table),
            "median_cv": table["cv"].dropna().median(),
            "median_rmse_pct": table["rmse_pct"].dropna().median(),
            "median_ser": (table["re"] ** -0.5).median(),
            "mean_ser": (table["re"] ** -0.5).mean(),
            "median_re": table["re"].median(),
            "share_better": (table["re"] > 1).mean(),
        } | ({} if plots is None else {"n_gain": table["n_gain"].sum()})
    summary = pd.DataFrame(list(rows.values()), pd.Index(rows, name="estimator"))
    if data_cost is not None or plot_cost is not None:
        if plots is None:
            raise InputError("Cost-effectiveness needs sample sizes. Name them with n=.")
        in_plots = check_number("data_cost", data_cost, True) / check_number(
            "plot_cost", plot_cost, True
        )
        summary["cost_effectiveness"] = in_plots / summary["n_gain"].clip(lower=0)
    return summary


def precision_standard(volume: Any, *, unit: str, percent: float = 5.0) -> Any:
    """The sampling error, in per cent, that FIA's standard allows a total of this volume.

    The standard is ``percent`` for a billion cubic feet, and goes with one over the square root
    of the volume. ``unit`` is ``"m3"`` or ``"ft3"``.

    >>> float(precision_standard(250e6, unit="ft3"))
    10.0
    """
    factor = CUBIC_FEET[check_choice("unit", unit, CUBIC_FEET)] / 1e9
    try:
        numbers = volume.astype(float) if isinstance(volume, pd.Series) else np.array(volume, float)
    except (TypeError, ValueError):
        raise InputError("precision_standard takes a volume, or a column of them.") from None
    billions = numbers * factor
    with np.errstate(divide="ignore", invalid="ignore"):
        return check_number("percent", percent, positive=True) / np.sqrt(billions)


def _baseline(
    areas: pd.DataFrame, against: str, errors: SamplingErrors, n: Hashable | None
) -> tuple[Estimates, np.ndarray | None]:
    frames.check_frame(areas)
    if not isinstance(against, str):
        raise InputError("against= is the prefix of one estimator's columns, such as 'volume'.")
    if errors.option is None:
        baseline = _trusted(areas, against)
    else:
        value = frames.measurements(areas, value_column(areas, against))
        baseline = Estimates(value, errors.variances(areas, against, ~np.isnan(value)))
    if n is None and f"{against}_n" in areas.columns:
        n = f"{against}_n"
    return baseline, None if n is None else frames.numbers(areas, n)


def _trusted(areas: pd.DataFrame, name: str) -> Estimates:
    """With the error of an area's own regression, and no variance where that can be anything."""
    value, variance = read_estimates(areas, name)
    variance = variance * multiplier(areas, name + CORRECTION)
    return Estimates(value, np.where(flagged(areas, name, *WILD), np.nan, variance))


def _rival(areas: pd.DataFrame, name: str, baseline: Estimates) -> Estimates:
    own = _trusted(areas, name)
    both = np.isfinite(own.value + baseline.value)
    small, large = sorted(np.abs(estimates.value[both]).sum() for estimates in (own, baseline))
    if large > 10 * small > 0:
        warn(
            f"{name!r} and what it is compared with differ {large / small:,.0f}-fold. "
            "Is one a total, or in other units?"
        )
    return own


def _measures(
    own: Estimates, baseline: Estimates, plots: np.ndarray | None
) -> dict[str, np.ndarray]:
    """A zero variance says that a few plots were alike, so it is no basis for a ratio."""
    comparable = (own.variance > 0) & (baseline.variance > 0) & ~np.isnan(baseline.value)
    comparable &= np.isfinite(own.variance) | np.isfinite(baseline.variance)
    relative = baseline.variance / np.where(comparable, own.variance, np.nan)
    measures = {
        "re": relative,
        "rmse_pct": frames.percent_of(np.sqrt(own.variance), baseline.value),
    }
    if plots is not None:
        measures |= {"n_apparent": plots * relative, "n_gain": plots * (relative - 1)}
    return measures
