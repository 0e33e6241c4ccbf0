"""What a fit estimates, and how a frame records that beside the estimates."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.inputs import frames
from geosae.inputs.estimates import units_in
from geosae.inputs.shares import ceiling_of
from geosae.storing import stored

EVERY_ROW = slice(None)


@stored("quantity")
@dataclass(frozen=True, eq=False)
class Quantity:
    response: str
    given: np.ndarray  # by row: the response as it was given, or the plain mean of the plots
    units: str = ""
    ids: pd.Series | None = None  # a column that tells the rows apart
    from_plots: bool = False  # whether the response was read from plots, and not from the areas
    time: Hashable | None = None  # the column of times, if an area has a row for each
    year: float | None = None  # of the estimates, if the fit can predict any year as a trend does
    ceiling: float = np.inf  # 1 or 100, if the data seem to be shares or per cents

    @classmethod
    def of_areas(cls, areas: pd.DataFrame, response: str) -> "Quantity":
        given, units = frames.numbers(areas, response), units_in(areas, response)
        ceiling = ceiling_of(given, response, units)
        return cls(response, given, units, frames.likely_ids(areas), ceiling=ceiling)

    @classmethod
    def of_plots(
        cls,
        areas: pd.DataFrame,
        plots: pd.DataFrame,
        response: str,
        values: np.ndarray,
        means: np.ndarray,
    ) -> "Quantity":
        """With the ``values`` of the plots in the fit, and their ``means`` by area."""
        own = cls(response, means, units_in(plots, response), frames.likely_ids(areas), True)
        units = own.units_for(areas)
        return replace(own, units=units, ceiling=ceiling_of(values, response, units))

    def is_in(self, areas: pd.DataFrame, rows: np.ndarray | slice = EVERY_ROW) -> bool:
        """Whether the frame's column of the response's name is what the fit was given."""
        try:
            values = frames.numbers(areas, self.response)
        except InputError:
            return False
        return np.allclose(values, self.given[rows], atol=0, equal_nan=True)

    def units_for(self, areas: pd.DataFrame, rows: np.ndarray | slice = EVERY_ROW) -> str:
        """Those that the frame states now, unless they are of another column of that name."""
        is_other = self.response in areas.columns and not self.is_in(areas, rows)
        return ("" if is_other else units_in(areas, self.response)) or self.units

    def record(self, areas: pd.DataFrame, rows: np.ndarray) -> dict[str, str]:
        """By suffix. A model of plots names no column of the frame that other plots gave."""
        elsewhere = self.from_plots and not self.is_in(areas, rows)
        record = {"of": f"{self.response} in the plots" if elsewhere else self.response}
        return record | ({"units": units} if (units := self.units_for(areas, rows)) else {})
