"""The models that the command's options ask for."""

from argparse import Namespace
from typing import Any, NamedTuple

import pandas as pd

from geosae.assessment.selection import backward_elimination
from geosae.fits.catalogue import Model, command_models
from geosae.fits.fit import Fit
from geosae.fits.notes import quiet_notes
from geosae.inputs.margins import OPTIONS, SamplingErrors
from geosae.neighbours.graph import build_links
from geosae.totals.benchmark import benchmark

ERRORS = *OPTIONS, "moe_level"
# The flags that go to any model that has an option of that name.
PASSED_ON = (
    *ERRORS,
    *("n", "smooth", "zero_var", "lower", "upper", "transform"),
    *("missing", "size", "mse", "method", "islands"),
)


class Models(NamedTuple):
    fits: list[Fit]  # in the order of the list of models
    selection: pd.DataFrame | None  # the path of a backward elimination


def fit_models(areas: pd.DataFrame, options: Namespace, totals: dict[str, Any]) -> Models:
    """All have one formula, so that the likelihood ratio can compare them.

    Their notes draw no warnings here, since selection and benchmarking outdate some.
    """
    given = _given(options, *PASSED_ON) | {"weights": _weights(areas, options)}
    models, formula, path = command_models(), options.formula, None
    with quiet_notes():
        if options.select:
            # Only the formula is kept, so the choice need not wait for a slow kind of MSE.
            rules = _taken(models[0], given) | _given(options, "alpha", "keep")
            rules.pop("mse", None)
            chosen, path = backward_elimination(areas, formula, model=models[0].name, **rules)
            formula = chosen.formula
        fits = [model.fit(areas, formula, **_taken(model, given)) for model in models]
        if options.benchmark is not None:
            by = None if options.benchmark is True else options.benchmark
            settings = _given(options, "size", "unsampled") | totals
            fits = [benchmark(areas, fit, by, **settings) for fit in fits]
    return Models(fits, path)


def sampling_errors(options: Namespace) -> SamplingErrors:
    return SamplingErrors(**_given(options, *ERRORS))


def _taken(model: Model, given: dict[str, Any]) -> dict[str, Any]:
    """The options that the model has. In place of a choice that it lacks, it keeps its default."""
    return {
        name: value
        for name, value in given.items()
        if name in model.options and (name not in model.choices or value in model.choices[name])
    }


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _weights(areas: pd.DataFrame, options: Namespace) -> Any:
    if options.weights in ("queen", "rook"):
        return options.weights
    return build_links(areas, options.weights, **_given(options, "k", "threshold"))
