"""Fay-Herriot and spatial Fay-Herriot models on frames."""

from collections.abc import Hashable
from concurrent.futures import Executor
from dataclasses import replace
from inspect import signature
from typing import Any

import pandas as pd

from geosae.errors import InputError, check_choice
from geosae.fits.attach import attach, takes_options_of
from geosae.fits.fit import Fit
from geosae.fits.summary import call_text
from geosae.inputs import frames
from geosae.inputs.frames import Frame
from geosae.inputs.groups import By
from geosae.models.area.grouped import fit_groups
from geosae.models.area.problem import fit_areas
from geosae.models.options import Options


def fit_fh(
    areas: pd.DataFrame,
    formula: str,
    *,
    var: Hashable | None = None,
    n: Hashable | None = None,
    method: str = "reml",
    smooth: str | bool | None = "auto",
    size: Hashable | None = None,
    regional_var: float | None = None,
    zero_var: str = "raise",
    missing: str = "raise",
    lower: float | None = None,
    transform: str | None = None,
    boundary: str = "adjust",
    mse: str = "analytic",
    rounds: int = 200,
    seed: int = 0,
    by: By = None,
    executor: Executor | None = None,
    name: str = "fh",
) -> Fit | Any:
    """Fit the Fay-Herriot model: direct estimate = regression + area effect + sampling error.

    Parameters
    ----------
    areas
        One row an area. Those with no direct estimate are predicted.
    formula
        Such as ``"volume ~ log(canopy) * C(state)"``; ``- 1`` drops the intercept.
    var
        A column of sampling variances, to be used as they are. Left out, the model takes
        ``<response>_var``, and smooths it if there is a ``<response>_n``.
    n
        A column of plot counts to smooth the variances with.
    method
        ``"reml"``, ``"adjusted_reml"`` (Li and Lahiri), ``"ml"`` or ``"moment"``.
    smooth
        ``"linear"``, ``"pooled"``, ``"regional"``, ``"loglinear"`` or ``"none"``. ``"auto"`` goes
        as described under ``var``: linear for means, and regional for totals (``size=1``).
    size
        What turns an estimate into a total: a column, a unit such as ``"ha"`` or ``"acres"`` in
        which to measure the polygons, or 1 if the response is a total.
    regional_var
        For ``smooth="regional"``, the variance of the region's total; by default the areas' sum.
    zero_var
        For zero variances that are not smoothed: ``"raise"``, ``"unsampled"`` to predict those
        areas, or ``"exact"`` to keep their direct estimates.
    missing
        For areas that lack a predictor: ``"raise"``, or ``"skip"`` to flag them and give them
        no estimate.
    lower
        The least value that the quantity can have, usually 0.
    transform
        ``"log"`` fits the model to logarithms, and gives estimates on the original scale.
    boundary
        Where σ² is estimated at 0 or ρ at its limit: ``"adjust"`` turns to adjusted REML, and
        ``"keep"`` gives the textbook result.
    mse
        ``"analytic"`` (second-order), ``"integrated"`` (over the likelihood of σ² and ρ) or
        ``"bootstrap"``, which takes ``rounds`` and ``seed``.
    by
        A column, or a list of them. Each group is fitted apart, and the result is a
        :class:`GroupedFit`.
    executor
        Where groups or bootstrap rounds run; by default on this machine's cores.
    name
        The prefix of the estimates' columns.

    Examples
    --------
    >>> areas = pd.DataFrame({"y": [1.0, 5.0, 9.0, None], "y_var": 4.0})
    >>> fit = fit_fh(areas, "y ~ 1")
    >>> round(fit.sigma2, 6), fit.estimates["fh_eblup"].round(6).tolist()
    (12.0, [2.0, 5.0, 8.0, 5.0])
    """
    return _fit(**locals())


def fit_sfh(
    areas: pd.DataFrame,
    formula: str,
    *,
    var: Hashable | None = None,
    n: Hashable | None = None,
    weights: Any = "queen",
    method: str = "reml",
    islands: str = "keep",
    smooth: str | bool | None = "auto",
    size: Hashable | None = None,
    regional_var: float | None = None,
    zero_var: str = "raise",
    missing: str = "raise",
    lower: float | None = None,
    transform: str | None = None,
    boundary: str = "adjust",
    mse: str = "analytic",
    rounds: int = 200,
    seed: int = 0,
    by: By = None,
    executor: Executor | None = None,
    name: str = "sfh",
) -> Fit | Any:
    """Fit the spatial Fay-Herriot model, whose area effects follow u = ρWu + ε.

    Parameters
    ----------
    weights
        ``"queen"`` or ``"rook"``; a libpysal ``Graph`` or ``W`` or a square DataFrame, matched
        to the areas' index; or a sparse or dense matrix in the order of the rows. It is
        row-standardised here.
    method
        ``"reml"``, ``"adjusted_reml"`` or ``"ml"``.
    islands
        ``"keep"`` gives an area with no neighbour an independent effect, and ``"nearest"``
        links it with the nearest area.

    The other parameters are those of :func:`fit_fh`.
    """
    return _fit(**locals(), spatial=True)


@takes_options_of(fit_fh)
def fh(areas: Frame, formula: str, **options: Any) -> Frame:
    """Append Fay-Herriot estimates. This is :func:`fit_fh`, with its options, and then attach.

    The columns are ``fh_eblup``, ``_rmse``, ``_cv`` (per cent), ``_lo`` and ``_hi`` (a 95%
    interval), ``_ser`` (the RMSE over the direct standard error after any smoothing)
    and ``_flag``.
    """
    return attach(areas, fit_fh(areas, formula, **options))


@takes_options_of(fit_sfh)
def sfh(areas: Frame, formula: str, **options: Any) -> Frame:
    """Append spatial estimates. This is :func:`fit_sfh`, with its options, and then attach.

    The columns are those of :func:`fh`, with the prefix ``sfh``.
    """
    return attach(areas, fit_sfh(areas, formula, **options))


def read_options(model: str, given: dict[str, Any]) -> Options:
    """The options of ``"fh"`` or ``"sfh"``, with the defaults for those not given."""
    spatial = check_choice("model", model, ("fh", "sfh")) == "sfh"
    known = signature(fit_sfh if spatial else fit_fh).parameters
    defaults = {name: p.default for name, p in known.items() if p.kind is p.KEYWORD_ONLY}
    del defaults["by"]
    for name in given.keys() - defaults.keys():
        raise InputError(f"{name}= is not an option here. {frames.suggestion(name, defaults)}")
    return Options(**defaults | given, spatial=spatial)


def _fit(areas: pd.DataFrame, formula: str, by: By, **given: Any) -> Any:
    options = Options(**given)
    fit = (
        fit_areas(areas, formula, options)
        if by is None
        else fit_groups(areas, formula, options, by)
    )
    fitter = fit_sfh if options.spatial else fit_fh
    return replace(fit, _call=call_text(fitter, areas=areas, formula=formula, by=by, **given))
