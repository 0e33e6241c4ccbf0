"""A warning points at the user's line, whatever stands between that and its cause."""

import pandas as pd
import pytest

import geosae

# Compiled as if it were a file of the package.
INSIDE = """
from contextlib import contextmanager
from functools import cached_property

@contextmanager
def managed():
    warn("cause")
    yield

class Lazy:
    @cached_property
    def value(self):
        warn("cause")

def plain(table=None):
    warn("cause")

def in_a_library():
    sorted([1], key=lambda _: pd.concat(warn("cause") or pd.Series([1]) for _ in range(1)))

def in_a_context():
    with managed():
        pass
"""
CALLS = {
    "plain": lambda inside: inside["plain"](),
    "called back by a library": lambda inside: inside["in_a_library"](),
    "in a context manager": lambda inside: inside["in_a_context"](),
    "a cached property": lambda inside: inside["Lazy"]().value,
    "piped": lambda inside: pd.DataFrame().pipe(inside["plain"]),
}


@pytest.mark.parametrize("case", CALLS)
def test_a_warning_points_at_the_callers_line(case):
    inside = {"warn": geosae.errors.warn, "pd": pd}
    exec(compile(INSIDE, geosae.__file__, "exec"), inside)
    with pytest.warns(geosae.DataWarning, match="cause") as caught:
        CALLS[case](inside)
    line = CALLS[case].__code__.co_firstlineno
    assert [(warning.filename, warning.lineno) for warning in caught] == [(__file__, line)]
