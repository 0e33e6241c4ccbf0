"""Direct estimates: what each area's own plots say."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_choice
from geosae.inputs import frames
from geosae.inputs.frames import Frame
from geosae.survey.means import sample_means
from geosae.survey.membership import assign_plots


def direct(
    areas: Frame,
    plots: pd.DataFrame,
    y: Hashable,
    *,
    on: Hashable | None = None,
    missing: str = "raise",
    name: str | None = None,
) -> Frame:
    """Append the mean of each area's plots, with its variance s²/n.

    The plots are taken as a simple random sample, so those without forest belong in the table,
    with the value 0.

    Parameters
    ----------
    areas, plots
        Tables with one row an area and one row a plot.
    y
        The plots' column to average.
    on
        An id column that both tables have. Without it, plots fall into polygons by location.
    missing
        For plots with no value: ``"raise"``, or ``"skip"`` to leave them out.
    name
        The prefix of the new columns; by default ``y``.

    Returns
    -------
    The areas with ``<name>``, ``<name>_var``, ``_se``, ``_cv`` (per cent), ``_n`` and ``_flag``
    (``unsampled``, ``one_plot``, ``zero_var`` or empty).

    Examples
    --------
    >>> areas = pd.DataFrame({"fips": ["01", "03"]})
    >>> plots = pd.DataFrame({"fips": [1, 1], "volume": [10, 30]})
    >>> direct(areas, plots, "volume", on="fips")[["volume", "volume_se", "volume_n"]]
       volume  volume_se  volume_n
    0    20.0       10.0         2
    1     NaN        NaN         0
    """
    frames.check_frame(areas)
    frames.check_frame(plots, "plots")
    missing = check_choice("missing", missing, ("raise", "skip"))
    values = frames.numbers(plots, y, "plots")
    name = frames.check_prefix(str(y) if name is None else name)
    plot, area = assign_plots(areas, plots, on)

    used = np.bincount(plot, minlength=len(plots)) > 0
    infinite, empty = used & np.isinf(values), used & np.isnan(values)
    if infinite.any():
        raise InputError(f"{y!r} is infinite in {frames.name_rows(plots, infinite, 'plots')}.")
    if empty.any() and missing == "raise":
        raise InputError(
            f"{y!r} is empty in {frames.name_rows(plots, empty, 'plots')}. Fill in 0 where a "
            'plot had nothing to measure; missing="skip" leaves out plots that were not measured.'
        )
    measured = ~empty[plot]
    mean, variance, count = sample_means(values[plot[measured]], area[measured], len(areas))
    error = np.sqrt(variance)
    flag = frames.flags(unsampled=count == 0, one_plot=count == 1, zero_var=variance == 0)
    return frames.append(
        areas,
        {
            name: mean,
            f"{name}_var": variance,
            f"{name}_se": error,
            f"{name}_cv": frames.percent_of(error, mean),
            f"{name}_n": count,
            f"{name}_flag": flag,
        },
    )
