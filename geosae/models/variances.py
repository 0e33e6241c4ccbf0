"""The direct estimates and the sampling variances that an area-level model is given."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_choice
from geosae.inputs import frames
from geosae.models.smoothing import pooled_variances

# A standard error this small beside the estimates is a zero with rounding error on it.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Sample:
    """``direct`` and ``variance`` are NaN where an area takes no part in the fit."""

    direct: np.ndarray
    variance: np.ndarray
    source: str  # where the variances came from, for the summary
    smoothed: bool
    zero: np.ndarray  # areas whose zero variance was set aside or taken as exact


def read_sample(
    areas: pd.DataFrame,
    response: str,
    var: Hashable | None,
    n: Hashable | None,
    smooth: str | bool | None,
    zero_var: str,
) -> Sample:
    zero_var = check_choice("zero_var", zero_var, ("raise", "unsampled", "exact"))
    counts = _count_column(areas, response, var, n, smooth)
    direct = frames.numbers(areas, response)
    if var is None:
        var = f"{response}_var"
        if var not in areas.columns:
            raise InputError(
                f"The areas have no column {var!r}. Name the sampling variances of {response!r} "
                f"with var=. {frames.suggestion(var, areas.columns.drop(response))}"
            )
    sampled = ~np.isnan(direct)
    variance = np.where(sampled, frames.numbers(areas, var), np.nan)
    if not sampled.any():
        raise InputError(f"{response!r} is empty in every area.")
    _refuse(areas, np.isinf(direct), f"{response!r} is infinite")
    _refuse(areas, np.isinf(variance) | (variance < 0), f"{var!r} is negative or infinite")
    size = np.maximum(np.abs(direct), np.abs(direct[sampled]).mean())
    variance[np.sqrt(variance) <= ROUNDING * size] = 0.0
    lacking = sampled & np.isnan(variance)
    no_variance = f"{response!r} has an estimate but {var!r} has no variance"

    if counts is not None:
        plots = np.where(sampled, frames.numbers(areas, counts), np.nan)
        uncounted = sampled & ~(np.isfinite(plots) & (plots >= 1))
        _refuse(areas, uncounted, f"{response!r} has an estimate but {counts!r} is not 1 or more")
        _refuse(areas, lacking & (plots >= 2), no_variance)
        if not ((plots > 1) & (variance > 0)).any():
            raise InputError(
                f"No area has two or more plots that differ in {response!r}, so nothing shows how "
                "precise the direct estimates are. Merge areas, or give variances with var=."
            )
        source = f"{var}, pooled with the plot counts in {counts}"
        return Sample(direct, pooled_variances(variance, plots), source, True, sampled & False)

    way_out = "If those have one plot, name the plot counts with n= to smooth the variances."
    _refuse(areas, lacking, no_variance, way_out)
    zero = variance == 0
    if zero_var == "raise":
        _refuse(
            areas,
            zero,
            f"{var!r} is zero",
            "The model would take those estimates as exact. Name the plot counts with n= to "
            'smooth the variances, or pass zero_var="unsampled" to predict those areas, or '
            'zero_var="exact" if they really have no error.',
        )
    if zero_var == "unsampled":
        direct[zero] = variance[zero] = np.nan
    return Sample(direct, variance, f"{var}, as given", False, zero)


def _count_column(
    areas: pd.DataFrame,
    response: str,
    var: Hashable | None,
    n: Hashable | None,
    smooth: str | bool | None,
) -> Hashable | None:
    """The column of plot counts to smooth with, or None to leave the variances as they are."""
    if smooth is None or isinstance(smooth, bool):
        smooth = "pooled" if smooth else "none"
    smooth = check_choice("smooth", smooth, ("auto", "pooled", "none"))
    if smooth == "none":
        return None
    if n is not None:
        return n
    usual = f"{response}_n"
    if smooth == "auto":
        return usual if var is None and usual in areas.columns else None
    if usual not in areas.columns:
        raise InputError(
            f"Smoothing needs plot counts, and there is no {usual!r}. Name them with n=."
        )
    return usual


def _refuse(areas: pd.DataFrame, faulty: np.ndarray, fault: str, way_out: str = "") -> None:
    if faulty.any():
        raise InputError(f"{fault} in {frames.name_rows(areas, faulty)}. {way_out}".strip())
