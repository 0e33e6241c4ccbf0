"""Whether a response seems to be a share or a per cent, which no estimate should exceed."""

import re

import numpy as np
import pandas as pd

from geosae.errors import warn
from geosae.inputs import frames
from geosae.inputs.estimates import units_in

ROUNDING = 1e-9
PER_CENT = re.compile(r"%|pct|per.?cent|prct|(?<![a-z])(perc|share|prevalence)", re.IGNORECASE)
AMOUNT = re.compile(
    r"(?<![a-z])(volume|biomass|carbon|basal|height|(vol|age)(?![a-z]))", re.IGNORECASE
)
ABOVE = (
    "The estimate is above {ceiling:g} in {areas}, though {response!r} lies from 0 to {ceiling:g} "
    "in the data. If it is a share, "
)


def ceiling_of(values: np.ndarray, name: str, units: str = "") -> float:
    """1 or 100, or else infinity.

    Many amounts stay below 100. Where neither the units nor the name tell, per cents are known by
    reaching it, or by a twentieth of them being 90 or more.

    >>> values = np.array([20.0, 60, 98])
    >>> ceiling_of(values / 100, "y"), ceiling_of(values, "y"), ceiling_of(values, "volume")
    (1.0, 100.0, inf)
    """
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or exceeds(most := values.max(), 100):
        return np.inf
    if not exceeds(most, 1) and "%" not in units:
        return 1.0
    if PER_CENT.search(units or name):
        return 100.0
    reaches = most >= 100 or np.quantile(values, 0.95) >= 90
    return 100.0 if reaches and not (units or AMOUNT.search(name)) else np.inf


def exceeds(estimates: np.ndarray, ceiling: float) -> np.ndarray:
    return estimates > ceiling * (1 + ROUNDING)


def warn_above(
    areas: pd.DataFrame,
    estimates: np.ndarray,
    name: str,
    response: str,
    table: pd.DataFrame,
    values: np.ndarray,
) -> None:
    """For the estimators that take no bounds. The response's ``values`` are from the ``table``."""
    ceiling = ceiling_of(values, response, units_in(table, response) or units_in(areas, response))
    if (above := exceeds(estimates, ceiling)).any():
        found = ABOVE.format(
            areas=frames.name_rows(areas, above), response=response, ceiling=ceiling
        )
        warn(f"{name}: {found}use a model that takes upper={ceiling:g}, such as fh or bhf.")
