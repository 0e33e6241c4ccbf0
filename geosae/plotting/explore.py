"""An interactive map with a layer for each estimator."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geosae.crs import wrap_of
from geosae.errors import InputError, warn
from geosae.inputs import frames, geometry, longitudes
from geosae.inputs.estimates import estimator_names
from geosae.inputs.reprojection import TO_SHOW, densified
from geosae.plotting.explore_layers import layer_data
from geosae.plotting.readouts import Label, naming_columns
from geosae.plotting.series import Estimators, Series, read_series

if TYPE_CHECKING:
    import folium

MOST_VERTICES = 500_000
FLAT_SPAN = 200.0  # the width that a map with no CRS is scaled to, which fits Leaflet's zoom levels


def explore(
    areas: pd.DataFrame,
    estimators: Estimators | None = None,
    *,
    label: Label = None,
    n: Hashable | None = None,
    breaks: Iterable[float] | None = None,
    units: str | None = None,
    tiles: Any = None,
) -> "folium.Map":
    """An interactive map with layers of each estimator's estimates and CVs.

    An area's tooltip gives its name, estimate, 95% interval, CV, plot count and flag. A notebook
    shows the map, and its ``save(path)`` writes a page. The browser fetches Leaflet from the web.

    Parameters
    ----------
    estimators
        The prefixes of their columns, such as ``["volume", "fh", "sfh"]``, or a mapping from
        label to prefix; by default all that the areas have. The last one shows first.
    label
        The column that names an area, or a list of them. By default a name and an id, if the
        areas seem to have them, or else the index.
    n
        A column of plot counts. By default an estimator's own ``_n``, and for a model that of its
        response.
    breaks, units
        For the estimates of all the layers, as in ``.sae.map``.
    tiles
        A background map as :class:`folium.Map` takes it, such as ``"OpenStreetMap"``.
    """
    from geosae.plotting.explore_page import leaflet_map

    outlines = geometry.polygons(areas, "An interactive map")
    data = layer_data(areas, _series(areas, estimators), n, breaks, units)
    _check_repeats(areas, outlines)
    on_earth = outlines.crs is not None and outlines.crs.geodetic_crs is not None
    if tiles is not None and not on_earth:
        raise InputError("The areas have no CRS on the Earth, so they cannot be laid over tiles=.")
    shapes = _light(_in_degrees(outlines) if on_earth else _flat(np.asarray(outlines.values)))
    data |= {"shapes": _coordinates(shapes), "names": _names(areas, label)}
    data["order"] = np.argsort(-_widths(shapes)).tolist()  # a small area lies over a large one
    return leaflet_map(data, shapely.total_bounds(shapes), on_earth, tiles)


def _series(areas: pd.DataFrame, estimators: Estimators | None) -> list[Series]:
    if estimators is None and not (estimators := estimator_names(areas)):
        raise InputError(
            "There are no estimates to map. Append some first, as with .sae.direct or .sae.fh."
        )
    series = read_series(areas, estimators)
    if isinstance(estimators, Mapping):
        return series
    # The page has no title, so the direct layer says what it is of.
    return [replace(own, label=f"{own.name}, direct") if own.is_direct else own for own in series]


def _check_repeats(areas: pd.DataFrame, outlines: Any) -> None:
    hidden = geometry.repeated_outlines(outlines)
    message = f"{frames.name_rows(areas, hidden)} are hidden under a later row with their polygon."
    if hidden.mean() > 1 / 3:
        raise InputError(f"{message} If the table has several periods, choose the rows of one.")
    if hidden.any():
        warn(message)


def _names(areas: pd.DataFrame, label: Label) -> list[list[str]]:
    """For each area a heading, and then the other naming columns in a line."""
    table = naming_columns(areas, label)
    first, *others = table.columns
    return [
        [
            f"{first} {heading}" if heading.isdigit() else heading,
            " · ".join(f"{name} {cell}" for name, cell in zip(others, cells, strict=True) if cell),
        ]
        for heading, *cells in table.itertuples(index=False, name=None)
    ]


def _in_degrees(outlines: Any) -> np.ndarray:
    """Longitudes run on past ±180 where that keeps the areas together."""
    crs = CRS(4326)
    shapes = np.asarray(geometry.reprojected(outlines, crs, "areas", "web map").values)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"The coordinates do not fit the areas' CRS, {outlines.crs.name}.")
    shapes = longitudes.gathered(shapes, wrap_of(crs))
    # Leaflet draws an edge straight in Mercator.
    return np.asarray(densified(gpd.GeoSeries(shapes, crs=crs), TO_SHOW).values)


def _flat(shapes: np.ndarray) -> np.ndarray:
    west, south, east, north = shapely.total_bounds(shapes)
    factor = FLAT_SPAN / max(east - west, north - south)
    return shapely.transform(shapes, lambda places: (places - [west, south]) * factor)


def _widths(shapes: np.ndarray) -> np.ndarray:
    return np.sqrt(shapely.area(shapes))


def _light(shapes: np.ndarray) -> np.ndarray:
    """Outlines too detailed for a browser lose what is under 1/300 of their own width."""
    if shapely.get_num_coordinates(shapes).sum() <= MOST_VERTICES:
        return shapes
    return shapely.simplify(shapes, _widths(shapes) / 300)


def _coordinates(shapes: np.ndarray) -> list[Any]:
    """Each area as Leaflet takes it: polygons of rings of [latitude, longitude]."""
    digits = int(np.clip(3 - np.floor(np.log10(max(_widths(shapes).min(), 1e-9))), 3, 9))

    def places(ring: shapely.LinearRing) -> list[list[float]]:
        return shapely.get_coordinates(ring)[:-1, ::-1].round(digits).tolist()

    return [
        [[places(ring) for ring in shapely.get_rings(part)] for part in shapely.get_parts(shape)]
        for shape in shapes
    ]
