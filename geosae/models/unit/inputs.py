"""The unit-level model's checked variances, sums and population sizes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing
from geosae.inputs import frames
from geosae.models.unit.nested_error import NestedError, Targets
from geosae.survey.sample import Sample

# Residuals this small beside the values are a perfect fit with rounding error on it.
PERFECT = 1e-11


def relative_variances(sample: Sample, var_by: Hashable | None, power: float) -> np.ndarray:
    if var_by is None:
        return np.ones(len(sample.rows))
    way_out = "A plot with no variance would be exact. Add a constant to that column."
    sample.refuse(sample.values[-1] <= 0, f"{var_by!r} is zero or negative", way_out)
    logs = power * np.log(sample.values[-1])
    if np.ptp(logs) > np.log(1e10) or np.abs(logs).max() > 200:
        raise InputError(
            f"{var_by!r} to the power {power:g} is so uneven that a few plots decide the fit. "
            "Lower var_power=, or add a constant to that column."
        )
    return np.exp(logs)


def standardise(model: NestedError, names: list[str], response: str) -> None:
    """Or say why the two variances cannot be told apart."""
    if model.triangle[-1, -1] <= PERFECT * np.linalg.norm(model.triangle[:, -1]):
        raise InputError(
            f"The formula fits {response!r} exactly on every plot, so there is no error to model."
        )
    model.standardise()
    if model.within_freedom < 1:
        raise InputError(
            f"{model.plots:,} plots in {model.sampled.sum():,} areas cannot tell the plots' "
            "errors from the areas' effects. More areas need two plots or more."
        )
    if model.between_freedom < 1:
        raise InputError(
            f"Too few areas have plots: {model.sampled.sum():,}. The coefficients "
            f"({listing(names)}) leave nothing to show how areas differ."
        )
    if model.within_share < 1e-9:
        raise InputError(
            f"The plots of each area do not differ in {response!r}, beyond what the predictors "
            "explain. Is it a figure for the area, copied to its plots? Then use geosae.fh."
        )


def read_targets(
    areas: pd.DataFrame,
    model: NestedError,
    means: np.ndarray,
    columns: np.ndarray,
    area: np.ndarray,
    spread: np.ndarray,
    fpc: Hashable | None,
) -> tuple[np.ndarray, Targets]:
    """What the plots themselves add to each area's mean, and the rest of it."""
    size, count, to_model = len(areas), model.count, model.from_units[:-1, :-1]
    if fpc is None or fpc is False:
        return np.zeros(size), Targets(means @ to_model, np.ones(size), np.zeros(size))
    units = frames.numbers(areas, fpc)
    faulty = ~(np.isfinite(units) & (units >= count) & (units > 0))
    frames.refuse(areas, faulty, "For fpc=, N is empty, zero or below the number of plots")
    seen = np.column_stack([np.bincount(area, row, size) / units for row in columns])
    unseen = 1 - count / units
    typical = np.where(count > 0, np.bincount(area, spread, size) / count.clip(1), spread.mean())
    x = (means - seen[:, :-1]) * (unseen > 0)[:, None]
    return seen[:, -1], Targets(x @ to_model, unseen, unseen * typical / units)
