"""Rings with an edge that spans over half the globe: torn at the edge of the map, or meant so."""

import numpy as np
import shapely

from geosae.crs import Wrap
from geosae.inputs.longitudes import (
    HAIR,
    moved,
    polygons_in,
    repaired,
    united,
    widths,
    wrapped,
)

# In degrees. An edge's step is its width if it goes the short way round.
NO_STEP = 1e-5
SURE_STEP, SURE_HEIGHT = 10, 20
LIKELY_STEP, LIKELY_HEIGHT = 60, 45
NEAR_POLE, POLAR = 0.1, 30

# How a shape was read, where another reading is possible too.
SHORT_WAY, AS_DRAWN = 1, 2


def rejoined(shapes: np.ndarray, wrap: Wrap, short: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The shapes, with torn polygons cut at the edge of the map instead, and any doubt of each.

    With ``short``, all edges are known to go the short way round.
    """
    shapes, doubts, width = shapes.copy(), np.zeros(len(shapes), int), widths(shapes)
    for at in np.flatnonzero((width > wrap.turn / 2) & (width < 2 * wrap.turn)):
        parts, torn = polygons_in(shapes[at]), False
        for part in np.flatnonzero(widths(parts) > wrap.turn / 2):
            rings = shapely.get_rings(parts[part])
            found, doubt = zip(*(_read(ring, wrap, short) for ring in rings), strict=True)
            doubts[at] = max(doubts[at], *doubt)
            if any(found):
                insides = np.where(shapely.is_missing(found), shapely.polygons(rings), found)
                shell, *holes = wrapped(repaired(insides), wrap)
                parts[part], torn = shell.difference(shapely.union_all(holes)), True
        if torn:
            shapes[at] = united(polygons_in(wrapped(parts, wrap)))
    return shapes, doubts


def _read(ring: shapely.LinearRing, wrap: Wrap, short: bool) -> tuple[shapely.Geometry | None, int]:
    """What the ring holds, or None if that is as it is drawn; and any doubt."""
    x, y = shapely.get_coordinates(ring).T
    across = np.diff(x) / wrap.turn
    jumps = np.where(np.abs(across) > 0.5 + HAIR, across.round(), 0)
    if not jumps.any():
        return None, 0
    x = moved(x, -np.append(0, jumps.cumsum()), wrap)
    joined = _cap(x, y, wrap) if jumps.sum() else shapely.Polygon(np.column_stack([x, y]))
    if short:
        return joined, 0
    torn, sure = _is_torn(shapely.Polygon(ring), joined, x, y, jumps, wrap)
    return joined if torn else None, 0 if sure else SHORT_WAY if torn else AS_DRAWN


def _cap(x: np.ndarray, y: np.ndarray, wrap: Wrap) -> shapely.Geometry:
    """What lies between a ring that goes round the globe and the nearer pole."""
    level = np.average(y[1:] + y[:-1], weights=np.diff(x))
    pole = wrap.north if level > wrap.south + wrap.north else wrap.south
    laps = np.arange(-2, 3)[:, None] * np.sign(x[-1] - x[0])
    line = np.column_stack([moved(x[:-1], laps, wrap).ravel(), np.tile(y[:-1], len(laps))])
    outline = shapely.polygons([np.vstack([line, [line[-1, 0], pole], [line[0, 0], pole]])])
    frame = shapely.box(wrap.west, min(pole, y.min()), wrap.west + wrap.turn, max(pole, y.max()))
    return united(polygons_in(shapely.intersection(repaired(outline), frame)))


def _is_torn(
    drawn: shapely.Polygon,
    joined: shapely.Geometry,
    x: np.ndarray,
    y: np.ndarray,
    jumps: np.ndarray,
    wrap: Wrap,
) -> tuple[bool, bool]:
    """Whether the long edges are meant the short way round, as ``x`` has them; and if surely."""
    degree = wrap.turn / 360
    steps, rises = np.abs(np.diff(x)) / degree, np.diff(y)
    at_pole = np.minimum(y - wrap.south, wrap.north - y) < NEAR_POLE * degree
    long = (jumps != 0) & ~(at_pole[1:] & at_pole[:-1])  # along a pole, either way is no way
    if not long.any():
        return False, True
    if jumps.sum():  # round a pole, or a band with one straight side
        edges = np.flatnonzero((steps > 0) | (rises != 0) | long)
        before, after = (np.roll(edges, by)[long[edges]] for by in (1, -1))
        upright = np.maximum(steps[before], steps[after]) < NO_STEP
        if (upright & (rises[before] * rises[after] < 0)).all():
            return False, True
        latitudes = (y - (wrap.south + wrap.north) / 2) / degree
        lowest = max(latitudes.min(), -latitudes.max())
        polar = lowest > POLAR or not drawn.is_valid
        return polar, polar and lowest > 0
    step, width, height = steps[long].max(), np.ptp(x) / degree, np.ptp(y) / degree
    if step < NO_STEP:  # from one edge of the map to the other
        return joined.is_valid and width > 2 * NO_STEP, True
    if joined.is_valid and not drawn.is_valid:
        return True, True
    if height > max(SURE_HEIGHT, 50 * width):  # the world, less a margin
        return False, True
    like_others = step <= min(3 * steps[jumps == 0].max(initial=0), LIKELY_STEP)
    if like_others or (step <= SURE_STEP and height <= SURE_HEIGHT):
        return True, True
    return step <= LIKELY_STEP and height <= LIKELY_HEIGHT, False
