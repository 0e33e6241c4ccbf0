"""What every function that fits a model does beside fitting."""

import re
from collections.abc import Callable
from functools import wraps
from inspect import cleandoc, signature
from typing import Any, ParamSpec, TypeVar

from geosae.fits.making import with_call
from geosae.fits.summary import call_text
from geosae.models.options import GROUPS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# In a docstring's list of parameters: a line of names, and the indented lines under it.
ENTRY = re.compile(r"^(\w+(?:, \w+)*)\n(?:    .*\n?)+", re.MULTILINE)


def fitter(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Each fit records the call that made it, and the docstring gains the shared options."""

    @wraps(function)
    def fit(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        made: Any = function(*args, **kwargs)
        given = signature(function).bind(*args, **kwargs).arguments
        return with_call(made, call_text(function, **given))

    fit.__doc__ = function.__doc__ and _with_shared_options(function)
    return fit


def _with_shared_options(function: Callable[..., Any]) -> str:
    text, heading, examples = cleandoc(function.__doc__ or "").partition("\n\nExamples\n")
    if "\nParameters\n" not in text:
        text += "\n\nParameters\n----------"
    lacking = set(signature(function).parameters)
    lacking -= {name for entry in ENTRY.finditer(text) for name in entry[1].split(", ")}
    for group in GROUPS:
        for entry in ENTRY.finditer(cleandoc("\n" + (group.__doc__ or ""))):
            if lacking.issuperset(names := entry[1].split(", ")):
                text += "\n" + entry[0].rstrip()
                lacking -= set(names)
    return text + heading + examples
