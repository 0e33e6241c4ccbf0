"""Moving shapes by whole turns of the globe, on a map whose x repeats.

A place has many longitudes, 360° apart, and so many x in a cylindrical projection. With no
``Wrap``, as in any other CRS, these functions leave things where they are.
"""

import numpy as np
import shapely

from geosae.crs import Wrap

POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
HAIR = 1e-9  # of a turn, or 4 cm: what is this near the edge of the map is on it
WORLD_WIDE = 0.75  # of a turn: a layer this wide has no better edge than the map's own


def moved(x: np.ndarray, turns: np.ndarray | float, wrap: Wrap) -> np.ndarray:
    """The same meridians, whole turns to the east. Decimals stay exact: −179.7 becomes 180.3."""
    x = x + turns * wrap.turn
    neat = x.round(9)
    x = np.where((turns != 0) & (np.abs(neat - x) < 4e-16 * wrap.turn), neat, x)
    edge = wrap.west + wrap.turn * np.round((x - wrap.west) / wrap.turn)
    return np.where(np.abs(x - edge) < HAIR * wrap.turn, edge, x)


def beside(x: np.ndarray, other: np.ndarray | float, wrap: Wrap | None) -> np.ndarray:
    """The same meridians, numbered so that each is within half a turn of the other."""
    return x if wrap is None else moved(x, -np.floor((x - other) / wrap.turn + 0.5), wrap)


def shifted(shapes: np.ndarray, turns: np.ndarray | float, wrap: Wrap) -> np.ndarray:
    places, owner = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    places[:, 0] = moved(places[:, 0], np.broadcast_to(turns, len(shapes))[owner], wrap)
    return shapely.set_coordinates(shapes.copy(), places)


def copies_between(
    shapes: np.ndarray, west: float, east: float, wrap: Wrap
) -> tuple[np.ndarray, np.ndarray]:
    """The shapes, then the copies a turn or two away that reach a range of x; and whose each is."""
    low, high = shapely.bounds(shapes)[:, ::2].T / wrap.turn
    turns = np.array([[-2], [-1], [1], [2]])
    reach = (high + turns >= west / wrap.turn - HAIR) & (low + turns <= east / wrap.turn + HAIR)
    turn, owner = np.nonzero(reach & np.isfinite(low + high))
    copies = shifted(shapes[owner], turns[turn, 0], wrap)
    return np.append(shapes, copies), np.append(np.arange(len(shapes)), owner)


def widths(shapes: np.ndarray) -> np.ndarray:
    """From west to east; NaN for shapes that are missing or have no place."""
    bounds = shapely.bounds(shapes)
    bounds[~np.isfinite(bounds).all(axis=1)] = np.nan
    return bounds[:, 2] - bounds[:, 0]


def wrapped(shapes: np.ndarray, wrap: Wrap | None, middle: float | None = None) -> np.ndarray:
    """The shapes within half a turn of ``middle``, which by default is that of the map.

    Polygons that cross the ends of that turn are cut, and parts that come to meet are joined.
    """
    if wrap is None:
        return shapes
    west = wrap.west if middle is None else middle - wrap.turn / 2
    first, last = _turns(shapes, west, wrap)
    shapes, whole = shapes.copy(), (first == last) & (first != 0)
    shapes[whole] = shifted(shapes[whole], -first[whole], wrap)
    for at in np.flatnonzero(first < last):
        if shapely.get_dimensions(shapes[at]) == 2:
            shapes[at] = _cut(shapes[at], west, wrap)
    return shapes


def _turns(shapes: np.ndarray, west: float, wrap: Wrap) -> tuple[np.ndarray, np.ndarray]:
    """The first and last turn that each shape reaches, where turn 0 starts at ``west``."""
    ends = (shapely.bounds(shapes)[:, ::2] - west) / wrap.turn
    ends[~(widths(shapes) < 4 * wrap.turn)] = 0  # not on the globe, as with the wrong CRS
    first = np.floor(ends[:, 0] + HAIR)
    return first, np.maximum(np.ceil(ends[:, 1] - HAIR) - 1, first)


def _cut(shape: shapely.Geometry, west: float, wrap: Wrap) -> shapely.Geometry:
    parts = polygons_in(repaired(polygons_in(shape)))
    first, last = _turns(parts, west, wrap)
    _, south, _, north = shape.bounds
    pieces = []
    for turn in np.arange(first.min(initial=0), last.max(initial=0) + 1):
        ends = moved(np.full(2, west), turn + np.arange(2), wrap)
        frame = shapely.box(ends[0], south - 1, ends[1], north + 1)
        own = parts.copy()
        own[first < last] = shapely.intersection(own[first < last], frame)
        pieces.append(shifted(polygons_in(own[(first <= turn) & (turn <= last)]), -turn, wrap))
    return united(np.concatenate(pieces))


def polygons_in(shapes: np.ndarray | shapely.Geometry) -> np.ndarray:
    """The single polygons, without the lines and points that an overlay leaves."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]


def repaired(shapes: np.ndarray) -> np.ndarray:
    shapes, invalid = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    return shapes


def united(parts: np.ndarray) -> shapely.Geometry:
    whole = parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))
    return whole if whole.is_valid else shapely.union_all(repaired(parts))


def gathered(shapes: np.ndarray, wrap: Wrap | None) -> np.ndarray:
    """The shapes side by side: x runs on past the edge of the map, if they lie across it.

    Shapes that need no moving are returned themselves, and not as a copy.
    """
    if wrap is None or (width := np.ptp(shapely.total_bounds(shapes)[::2])) <= wrap.turn / 2:
        return shapes
    middle, span = extent(shapes, wrap)
    if span > WORLD_WIDE * wrap.turn:
        return wrapped(shapes, wrap) if width > wrap.turn * (1 + HAIR) else shapes
    if width < span + HAIR * wrap.turn:
        return shapes
    return wrapped(shifted(shapes, 0, wrap), wrap, middle)


def extent(shapes: np.ndarray, wrap: Wrap) -> tuple[float, float]:
    """The middle and the width of the narrowest range of x that holds the shapes."""
    parts, turn = shapely.get_parts(shapes), wrap.turn
    parts = parts[~shapely.is_empty(parts)]
    wests = shapely.bounds(parts)[:, 0] % turn
    order = np.argsort(wests)
    wests, easts = wests[order], np.maximum.accumulate((wests + widths(parts))[order])
    gaps = np.append(wests[1:], wests[0] + turn) - np.maximum(easts, easts[-1] - turn)
    span = turn - gaps.max()
    middle = easts[gaps.argmax()] - span / 2
    return float((middle - wrap.west) % turn + wrap.west), float(span)


def centroids(shapes: np.ndarray, wrap: Wrap | None) -> np.ndarray:
    """As x and y. An area in parts on both sides of the map's edge has its centroid among them."""
    if wrap is not None:
        shapes = shapes.copy()
        for at in np.flatnonzero(widths(shapes) > wrap.turn / 2):
            shapes[at] = gathered(shapes[[at]], wrap)[0]
    return shapely.get_coordinates(shapely.centroid(shapes))
