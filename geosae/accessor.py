"""``frame.sae``: each method is the function of the same name, with the frame as its areas."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from geosae.models import area_level, fit
from geosae.neighbours import graph
from geosae.plotting import maps
from geosae.rasters.zonal import zonal
from geosae.survey.direct import direct

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _method(
    function: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate["SaeAccessor", Arguments], Result]:
    @wraps(function)
    def method(self: "SaeAccessor", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(self._areas, *args, **kwargs)

    return method


@pd.api.extensions.register_dataframe_accessor("sae")
class SaeAccessor:
    """Small area estimation on a frame with one row an area."""

    def __init__(self, areas: pd.DataFrame) -> None:
        self._areas = areas

    direct = _method(direct)
    zonal = _method(zonal)
    weights = _method(graph.weights)
    fh = _method(area_level.fh)
    sfh = _method(area_level.sfh)
    attach = _method(fit.attach)
    map = _method(maps.map)
