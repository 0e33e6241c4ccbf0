"""Matching a fit with the rows of a frame."""

from collections.abc import Callable, Hashable, Iterator
from inspect import Signature, signature
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.fits.fit import AnyFit, Fit, Internals
from geosae.fits.results import Results
from geosae.inputs import frames
from geosae.inputs.frames import Frame
from geosae.inputs.ids import loose_key

Appender = TypeVar("Appender", bound=Callable[..., Any])
TOO_OLD = "This fit was saved by geosae 0.1, which kept less of it. Fit it again."


def attach(areas: Frame, fit: AnyFit) -> Frame:
    """Append a fit's columns to the areas that it was fitted on, or to some of them.

    Rows are matched by their index labels.
    """
    rows = rows_in_fit(areas, fit)
    result = frames.append(areas, {name: v.array.take(rows) for name, v in fit.estimates.items()})
    # An earlier fit's would be taken for this one's.
    optional = (f"{fit.name}_{part}" for part in getattr(fit, "_optional_parts", ()))
    stale = [name for name in optional if name in result.columns and name not in fit.estimates]
    return result.drop(columns=stale) if stale else result


def takes_options_of(
    fitter: Callable[..., Any], but: tuple[str, ...] = ()
) -> Callable[[Appender], Appender]:
    """So that help and completion in a notebook show the options that an appender passes on."""

    def decorate(appender: Appender) -> Appender:
        own = list(signature(appender).parameters.values())[:-1]
        options = [p for p in signature(fitter).parameters.values() if p.kind is p.KEYWORD_ONLY]
        passed_on = [p for p in options if p.name not in but]
        vars(appender)["__signature__"] = Signature(own + passed_on, return_annotation=pd.DataFrame)
        return appender

    return decorate


def check_fit(fit: object) -> None:
    if not isinstance(fit, AnyFit):
        raise InputError(f"This takes a fit, such as one from fit_fh, not {type(fit).__name__}.")


def results_of(fit: AnyFit) -> Results:
    check_fit(fit)
    if fit._results is None:
        raise InputError(TOO_OLD)
    return fit._results


def internals_of(fit: Fit) -> Internals:
    check_fit(fit)
    if not isinstance(fit, Fit):
        raise InputError("This takes one group's fit at a time. They are in the mapping fit.fits.")
    if not fit._reads_response:
        raise InputError(f"This is for area-level models, and {fit.name!r} is a model of plots.")
    if fit._internals is None:
        raise InputError(TOO_OLD)
    return fit._internals


def rows_in_fit(areas: pd.DataFrame, fit: AnyFit) -> np.ndarray:
    """For each row of the frame, its position in the fit."""
    frames.check_frame(areas)
    check_fit(fit)
    labels = fit.estimates.index
    rows: np.ndarray
    if labels.equals(areas.index):
        rows = np.arange(len(areas))
    elif labels.has_duplicates:
        raise InputError(
            "The fit's index repeats labels, so it can only be matched with rows in the order "
            "that it was fitted in."
        )
    else:
        rows = labels.to_flat_index().get_indexer(areas.index.to_flat_index())
        if (rows < 0).any():
            raise InputError(
                f"The fit does not know the index labels of {frames.name_rows(areas, rows < 0)}. "
                "Use the frame that it was fitted on."
            )
    for name, changed in _differences(areas, fit, rows):
        frames.refuse(
            areas,
            changed,
            f"{name!r} is not what the fit was given",
            "Were the rows relabelled or the values changed? Use the frame that it was fitted "
            "on, or fit again.",
        )
    return rows


def in_fit_order(areas: pd.DataFrame, fit: AnyFit) -> pd.DataFrame:
    """The frame with its rows as in the fit. It must have each of them once."""
    rows = rows_in_fit(areas, fit)
    if not np.array_equal(np.sort(rows), np.arange(len(fit.estimates))):
        raise InputError(
            f"The fit has {len(fit.estimates):,} areas, and the frame must have each of them "
            f"once. It has {len(np.unique(rows)):,} of them in {len(rows):,} rows."
        )
    return areas.iloc[np.argsort(rows)]


def _differences(
    areas: pd.DataFrame, fit: AnyFit, rows: np.ndarray
) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Where the response or the id has changed, as it does when an index is reset."""
    name = fit._response.name
    if fit._reads_response and name in areas.columns:
        now, then = frames.numbers(areas, name), fit._response.to_numpy()[rows]
        yield name, ~np.isclose(now, then, rtol=1e-6, atol=0, equal_nan=True)
    ids = fit._ids
    if ids is not None and list(areas.columns).count(ids.name) == 1:
        both = areas[ids.name].array, ids.array.take(rows)
        if not both[0].equals(both[1]):
            now, then = (np.array([loose_key(str(key)) for key in keys]) for keys in both)
            yield ids.name, now != then
