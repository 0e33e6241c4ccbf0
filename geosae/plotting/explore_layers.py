"""The colours and tooltips of the interactive map's layers, as plain data."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from geosae.inputs import frames
from geosae.inputs.estimates import counts_plots, value_column
from geosae.plotting.meaning import Meaning, capital, count_column, with_units
from geosae.plotting.readouts import FLAGS, as_text, decimals_for, number_texts
from geosae.plotting.scales import (
    NO_VALUE_COLOUR,
    NO_VALUE_LABEL,
    Scale,
    checked_breaks,
    number_scale,
    scale_for,
)
from geosae.plotting.series import Series

# Estimators whose sums are within this factor are taken to be of one quantity.
ALIKE = 1.3


def layer_data(
    areas: pd.DataFrame,
    series: list[Series],
    n: Hashable | None,
    breaks: Iterable[float] | None,
    units: str | None,
) -> dict[str, Any]:
    scales = _scales(areas, series, None if breaks is None else checked_breaks(breaks))
    readouts, layers, cv_layers = [], [], []
    for at, (own, scale) in enumerate(zip(series, scales, strict=True)):
        title, stated = own.label, own.units if units is None else str(units)
        readouts.append({"title": title, "units": stated, **_readout(areas, own, n)})
        layers.append(_layer(title, with_units(title, stated), scale, at))
        reliability = number_scale(own.cv, Meaning("cv", "CV", "%"))
        cv_layers.append(_layer(f"{title}: CV", f"{title}: CV (%)", reliability, at))
    return {
        "estimators": readouts,
        "layers": layers + cv_layers,
        "first": len(layers) - 1,
        "noValue": {"colour": NO_VALUE_COLOUR, "label": NO_VALUE_LABEL},
    }


def _scales(areas: pd.DataFrame, series: list[Series], breaks: np.ndarray | None) -> list[Scale]:
    """Each estimator has the breaks of the last one that seems to be of the same quantity."""
    columns = [value_column(areas, own.name) for own in series]
    alone = [scale_for(areas, column, breaks) for column in columns]
    scales = []
    for own, column, scale in zip(series, columns, alone, strict=True):
        peers = [one for other, one in zip(series, alone, strict=True) if _alike(own, other)]
        shared = peers[-1] if peers else scale
        fits = shared.kind == scale.kind and len(shared.labels) > 1
        scales.append(scale_for(areas, column, shared.breaks) if fits else scale)
    return scales


def _alike(first: Series, second: Series) -> bool:
    both = np.isfinite(first.value + second.value)
    small, large = sorted(np.abs(own.value[both]).sum() for own in (first, second))
    return bool(large < ALIKE * small) and len({first.units, second.units} - {""}) < 2


def _layer(name: str, title: str, scale: Scale, estimator: int) -> dict[str, Any]:
    return {
        "name": name,
        "title": title,
        "estimator": estimator,
        "codes": scale.codes.tolist(),
        "labels": scale.labels,
        "colours": scale.colours,
    }


def _readout(areas: pd.DataFrame, own: Series, n: Hashable | None) -> dict[str, Any]:
    """The tooltips' lines."""
    n = count_column(areas, own.name) if n is None else n
    decimals = decimals_for(own.value, own.error)
    ends = zip(number_texts(own.low, decimals), number_texts(own.high, decimals), strict=True)
    flags = as_text(frames.column(areas, flag)) if (flag := f"{own.name}_flag") in areas else None
    return {
        "estimate": number_texts(own.value, decimals),
        "interval": [f"{first} to {last}" if first and last else "" for first, last in ends],
        "cv": [text and f"{text}%" for text in number_texts(own.cv, 1)],
        "plots": None if n is None else number_texts(frames.numbers(areas, n), 0),
        "counted": "Plots" if counts_plots(areas, n) else "Sample size",
        "flag": flags and [capital(FLAGS.get(word, word)) for word in flags],
    }
