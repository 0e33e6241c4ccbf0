"""The models that the command's options ask for."""

from argparse import Namespace
from typing import Any, NamedTuple

import pandas as pd

from geosae.assessment.selection import backward_elimination
from geosae.errors import Held, held_warnings, warn
from geosae.fits.fit import Fit
from geosae.models.area.fh import fit_fh, fit_sfh
from geosae.neighbours.graph import build_links
from geosae.totals.benchmark import benchmark

SHARED = ("var", "n", "smooth", "zero_var", "missing", "lower", "transform", "size", "mse")


class Models(NamedTuple):
    fits: list[Fit]  # the plain one, then the spatial one
    selection: pd.DataFrame | None  # the path of a backward elimination


def fit_models(areas: pd.DataFrame, options: Namespace, totals: dict[str, Any]) -> Models:
    """Both models have one formula, so that the likelihood ratio can compare them."""
    plain = _given(options, *SHARED, "method")
    spatial = plain | {"weights": _weights(areas, options), "islands": options.islands}
    if options.method == "moment":
        spatial["method"] = "reml"
    formula, path = options.formula, None
    if options.select:
        # Only the formula is kept, so the choice need not wait for a slow kind of MSE.
        rules = plain | _given(options, "alpha", "keep")
        rules["mse"] = "analytic"
        with held_warnings() as held:
            chosen, path = backward_elimination(areas, formula, **rules)
        _pass_on(held, notes_of([chosen]))
        formula = chosen.formula
    with held_warnings() as held:
        fits = first = [fit_fh(areas, formula, **plain), fit_sfh(areas, formula, **spatial)]
        if options.benchmark is not None:
            by = None if options.benchmark is True else options.benchmark
            settings = _given(options, "size", "unsampled") | totals
            fits = [benchmark(areas, fit, by, **settings) for fit in fits]
    # After benchmarking, a warning that the estimates miss the total no longer holds.
    _pass_on(held, notes_of(first) - notes_of(fits))
    return Models(fits, path)


def notes_of(fits: list[Fit]) -> set[str]:
    """As their warnings word them."""
    return {f"{fit.name}: {note}" for fit in fits for note in fit.notes}


def _pass_on(held: Held, but: set[str]) -> None:
    for text, kind in held:
        if text not in but:
            warn(text, kind)


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _weights(areas: pd.DataFrame, options: Namespace) -> Any:
    if options.weights in ("queen", "rook"):
        return options.weights
    return build_links(areas, options.weights, **_given(options, "k", "threshold"))
