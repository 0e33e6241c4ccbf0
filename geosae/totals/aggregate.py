"""Estimates for larger units, from those of their areas."""

from collections.abc import Hashable
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosae.errors import InputError, warn
from geosae.fits.attach import rows_in_fit
from geosae.fits.covariance import Sums
from geosae.fits.fit import AnyFit, contract_of
from geosae.fits.making import total_notes
from geosae.fits.notes import warn_of
from geosae.fits.prediction import Z_95
from geosae.inputs import frames, geometry
from geosae.inputs.groups import By, Groups, read_groups
from geosae.inputs.ids import has_column, id_column
from geosae.inputs.sizes import SIZE_HINT, means_totals, read_sizes


def aggregate(
    areas: pd.DataFrame,
    fit: AnyFit,
    by: By = None,
    *,
    size: Hashable | None = None,
    total: bool | None = None,
    covariance: bool = True,
    dissolve: bool = True,
) -> pd.DataFrame:
    """A fit's estimates for groups of areas, such as states.

    A group's total is Σ size × estimate, and its mean is that over Σ size (Coulston et al. 2021,
    equation 24). Areas of size zero add nothing, and need no estimate.

    Parameters
    ----------
    areas
        The frame that was fitted, or some of its rows.
    by
        A column or a list of them. Without it, all the areas are one group.
    size
        As in :func:`geosae.fit_fh`; by default the fit's. If the fit is of totals, they are added
        as they are, and a mean is their sum over Σ size.
    total
        Whether to give totals or means. By default, totals only if ``size`` is 1.
    covariance
        False takes the areas' errors as independent, which as a rule understates the RMSE.
    dissolve
        Whether to join the areas' polygons, if they have any.

    Returns
    -------
    One row a group: the ``by`` columns, ``<name>_areas`` and ``<name>_size``, the direct
    estimate with its ``_var`` and ``_se`` where each area has one, and the fit's seven columns.

    Examples
    --------
    >>> from geosae import fit_fh
    >>> areas = pd.DataFrame({"y": [1.0, 5.0, 9.0], "y_var": 4.0, "ha": [10, 10, 20]})
    >>> aggregate(areas, fit_fh(areas, "y ~ 1"), size="ha", total=True)[["y", "fh_eblup"]]
           y  fh_eblup
    0  240.0     230.0
    """
    rows, results = rows_in_fit(areas, fit), contract_of(fit).results
    groups, sizes = read_groups(areas, by), sizes_for(areas, size, fit, rows)
    extent, of_totals = np.bincount(groups.codes, sizes), results.of_totals or means_totals(size)
    as_total = (means_totals(size) if size is not None else of_totals) if total is None else total
    prediction, no_mean = results.prediction, (extent == 0) & (not as_total)
    weights = np.ones(len(rows)) if of_totals else sizes
    weights = weights if as_total else weights / np.where(no_mean, 1, extent)[groups.codes]
    lacking = np.isnan(prediction.value[rows])
    # An area of size zero adds nothing, unless it has a total of its own.
    counted = (sizes != 0) | (of_totals & ~lacking)
    sums = Sums(rows[counted], groups.codes[counted], weights[counted], len(groups))

    check_times(areas, groups, fit)
    if results.sizes is None and not of_totals and len(rows) == len(results.direct):
        _check_total(fit, sizes[np.argsort(rows)])
    value, direct = (
        np.where(no_mean, np.nan, sums.add(own[sums.area]))
        for own in (prediction.value, results.direct)
    )
    if (incomplete := np.isnan(value) & ~no_mean).any():
        named = frames.name_rows(areas, lacking & counted)
        warn(f"{named} have no estimate, so there is none for {groups.name(incomplete)}.")
    if covariance:
        mse = sums.add(prediction.covariance.with_sums(sums))
    else:
        mse = sums.independent(prediction.mse)
    rmse = np.where(np.isnan(value), np.nan, np.sqrt(np.maximum(mse, 0)))
    direct_se = np.sqrt(sums.independent(np.nan_to_num(results.variance)))
    direct_se[np.isnan(direct)] = np.nan
    lower, upper = (
        sums.add(np.full(len(sums.area), bound)) if np.isfinite(bound) else bound
        for bound in (prediction.lower, prediction.upper)
    )
    response, name = contract_of(fit).quantity.response, fit.name
    table = frames.append(
        groups.keys,
        {
            f"{name}_areas": np.bincount(groups.codes),
            f"{name}_size": extent,
            f"{response}": direct,
            f"{response}_var": direct_se**2,
            f"{response}_se": direct_se,
            f"{name}_eblup": value,
            f"{name}_rmse": rmse,
            f"{name}_cv": frames.percent_of(rmse, value),
            f"{name}_lo": np.maximum(value - Z_95 * rmse, lower),
            f"{name}_hi": np.minimum(value + Z_95 * rmse, upper),
            f"{name}_ser": rmse / np.where(direct_se > 0, direct_se, np.nan),
            f"{name}_flag": frames.flags(
                zero_size=extent == 0, incomplete=incomplete, part_unsampled=np.isnan(direct)
            ),
        },
    )
    if dissolve and geometry.has_geometry(areas):
        return gpd.GeoDataFrame(table, geometry=_outlines(areas, groups), crs=areas.crs)
    return table


def _check_total(fit: AnyFit, sizes: np.ndarray) -> None:
    """A fit that had no sizes checked its total by the areas' land, which people do not follow."""
    contract = contract_of(fit)
    if not total_notes(contract):
        weighted = replace(contract, results=replace(contract.results, weights=sizes))
        warn_of(fit.name, total_notes(weighted))


def sizes_for(
    areas: pd.DataFrame, size: Hashable | None, fit: AnyFit, rows: np.ndarray
) -> np.ndarray:
    """There is no default, since nothing shows whether the estimates are means or totals."""
    contract = contract_of(fit)
    if size is not None:
        sampled = ~np.isnan(contract.results.direct[rows])
        return read_sizes(areas, size, contract.quantity.response, sampled)
    if (sizes := contract.results.sizes) is None:
        raise InputError(f"Adding estimates up needs the sizes of the areas. {SIZE_HINT}")
    return sizes[rows]


def check_times(table: pd.DataFrame, groups: Groups, fit: AnyFit) -> None:
    """Warn where a group holds several times of a fit that has a row for each area and time."""
    time = contract_of(fit).quantity.time
    if has_column(table, time):
        times = id_column(table, time, "rows").groupby(groups.codes).nunique().to_numpy()
        if (times > 1).any():
            warn(
                f"Several values of {time!r} are taken together in {groups.name(times > 1)}, so an "
                f"area counts once for each. For one estimate a time, put {time!r} in by=."
            )


def _outlines(areas: pd.DataFrame, groups: Groups) -> list[shapely.Geometry]:
    shapes = np.asarray(geometry.polygons(areas, "dissolve=True").values)
    return [shapely.union_all(shapes[rows]) for rows in groups.rows()]
