"""Times, as numbers."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geosae.inputs import frames
from geosae.inputs.ids import id_column

ISO_DATE = r"\s*\d{4}-\d\d-\d\d([ T][\d:.]+)?\s*$"


def read_times(frame: pd.DataFrame, name: Hashable, what: str) -> np.ndarray:
    """From a column or an index level; NaN where it is empty. A date becomes a year with a
    fraction, in which every month is a twelfth.

    >>> read_times(pd.DataFrame({"t": pd.to_datetime(["2015-07-01"])}), "t", "plots").tolist()
    [2015.5]
    """
    values = id_column(frame, name, what)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    elif pd.api.types.infer_dtype(values) in ("date", "datetime"):
        values = pd.to_datetime(values)
    elif pd.api.types.infer_dtype(values) == "string" and values.dropna().str.match(ISO_DATE).all():
        dates = pd.to_datetime(values.str.strip(), format="ISO8601", errors="coerce")
        frames.refuse(
            frame, (dates.isna() & values.notna()).to_numpy(), f"{name!r} is no date", what=what
        )
        values = dates
    if values.dtype.kind == "M":
        date = values.dt
        years = date.year + (date.month - 1 + (date.day - 1) / date.days_in_month) / 12
        return years.to_numpy(np.float64, na_value=np.nan)
    times = frames.numbers(frame if name in frame.columns else values.to_frame(name), name, what)
    frames.refuse(frame, np.isinf(times), f"{name!r} is infinite", what=what)
    return times
