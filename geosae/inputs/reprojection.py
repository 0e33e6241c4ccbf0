"""Taking outlines to another CRS: their edges bend, and the edge of the map may cut them."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Transformer
from scipy.spatial import KDTree

from geosae.crs import Wrap, degrees_of, horizontal, metres_per_unit, seam_of, wrap_of
from geosae.inputs.longitudes import HAIR, POLYGONS, widths, wrapped
from geosae.inputs.rings import rejoined

# How far, in metres, a reprojected edge may stray: to be looked at, and to be measured.
TO_SHOW, TO_MEASURE = 25.0, 0.1
# A straight edge is taken to bend in another CRS no more than a circle of this radius does.
BEND_RADIUS = 1e6
SHORTEST_STEP, LONGEST_STEP = 100.0, 5e6  # metres; no step may look like a tear
MOST_NEW_VERTICES = 2_000_000
TORN_METRES = 1e6  # a shape that the rim of a map has torn is wider than this
ROUND_TRIP = 10.0  # map units: PROJ inverts some world projections only to metres


def carried(shapes: gpd.GeoSeries, crs: CRS, error: float) -> gpd.GeoSeries:
    """The shapes in ``crs``, where each edge is within about ``error`` metres of its true course.

    An edge is straight in the shapes' own CRS. With an infinite error, it is straight in both.
    """
    if not (shapely.get_dimensions(np.asarray(shapes.values)) > 0).any():
        return shapes.to_crs(crs)
    dense = densified(shapes, error if _bends(shapes.crs, crs) else np.inf)
    found = _vertices_in(dense, crs)
    if wrap := wrap_of(crs):
        found = rejoined(found, wrap, short=True)[0]
    elif (seam := seam_of(crs)) and (wide := _wide(found, crs)).any():
        found[wide] = _inside_rim(carried(dense[wide], degrees_of(crs), error), crs, seam, error)
    return gpd.GeoSeries(found, shapes.index, crs)


def _vertices_in(shapes: gpd.GeoSeries, crs: CRS) -> np.ndarray:
    """Rounding can put a vertex just outside the rim of a world map, where it has no place."""
    found = np.array(shapes.to_crs(crs).values)
    if seam_of(shapes.crs) and (lost := np.isinf(shapely.bounds(found)).any(axis=1)).any():
        convert = Transformer.from_crs(shapes.crs, crs, always_xy=True).transform
        x, y = shapely.get_coordinates(shapes.values[lost]).T
        places = shapely.get_coordinates(found[lost], include_z=True)
        for nudge in np.outer([1e-3, 0.1, 1], [-ROUND_TRIP, ROUND_TRIP]).ravel():
            outside = np.isinf(places[:, 0])
            places[outside, :2] = np.column_stack(convert(x[outside] + nudge, y[outside]))
        found[lost] = shapely.set_coordinates(found[lost], places)
    return found


def densified(outlines: gpd.GeoSeries, error: float) -> gpd.GeoSeries:
    """With enough vertices that in another CRS an edge strays by about ``error`` metres."""
    shapes = np.array(outlines.values)
    step = np.clip(np.sqrt(8 * BEND_RADIUS * error), SHORTEST_STEP, LONGEST_STEP)
    step /= metres_per_unit(outlines.crs)
    lengths = shapely.length(shapes)
    long = np.flatnonzero(np.isfinite(lengths) & (lengths > step))
    xy, owner = shapely.get_coordinates(shapes[long], return_index=True)
    edges = np.hypot(*np.diff(xy, axis=0).T) * (np.diff(owner) == 0)
    chosen = long[np.unique(owner[1:][edges > step])]
    step = max(step, lengths[chosen].sum() / MOST_NEW_VERTICES)
    shapes[chosen] = _segmentized(shapes[chosen], step)
    return gpd.GeoSeries(shapes, outlines.index, outlines.crs)


def _segmentized(shapes: np.ndarray, step: float) -> np.ndarray:
    """Ring by ring: given a polygon, GEOS tests it, and drops parts of one that is invalid."""
    kinds = shapely.get_type_id(shapes)
    single, several = (kinds == kind for kind in POLYGONS)
    areal, shapes = single | several, shapes.copy()
    shapes[~areal] = shapely.segmentize(shapes[~areal], step)
    if areal.any():
        parts, owner = shapely.get_parts(shapes[areal], return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        shapely.polygons(shapely.segmentize(rings, step), indices=part, out=parts)
        shapes[areal] = shapely.multipolygons(parts, indices=owner)
        shapes[single] = shapely.get_geometry(shapes[single], 0)
    return shapes


def untorn(shapes: np.ndarray, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """The shapes, with rings that jump across the map cut at its edge; and any doubt of each."""
    if wrap := wrap_of(crs):
        return rejoined(shapes, wrap)
    shapes, doubts = shapes.copy(), np.zeros(len(shapes), int)
    if crs is None or not (wide := np.flatnonzero(_wide(shapes, crs))).size:
        return shapes, doubts
    if seam := seam_of(crs):
        longest = shapely.segmentize(shapely.boundary(shapes[wide]), _torn_width(crs))
        wide = wide[
            shapely.get_num_coordinates(longest) > shapely.get_num_coordinates(shapes[wide])
        ]
        angles = _vertices_in(gpd.GeoSeries(shapes[wide], crs=crs), degrees_of(crs))
        angles = shapely.transform(angles, lambda xy: _on_turn(xy, seam))
        found, doubts[wide] = rejoined(angles, seam)
        torn = ~shapely.equals_identical(found, angles)
        joined = gpd.GeoSeries(found[torn], crs=degrees_of(crs))
        if torn.any():
            cut = _inside_rim(joined, crs, seam, TO_MEASURE)
            shapes[wide[torn]] = _with_vertices_of(shapes[wide[torn]], cut)
    return shapes, doubts


def _with_vertices_of(given: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Undo the error of a trip to degrees and back, so that neighbours still share vertices."""
    own, xy = shapely.get_coordinates(given), shapely.get_coordinates(shapes)
    gaps, nearest = KDTree(own).query(xy)
    xy[gaps < ROUND_TRIP] = own[nearest[gaps < ROUND_TRIP]]
    return shapely.set_coordinates(shapes.copy(), xy)


def repeating(outlines: gpd.GeoSeries) -> gpd.GeoSeries:
    """The vertices in degrees, if the outlines may lie across the rim of a map such as Robinson's.

    Shapes can then be moved by whole turns, as they can in a cylindrical projection.
    """
    crs = outlines.crs
    if crs is None or wrap_of(crs) or not (seam := seam_of(crs)):
        return outlines
    if np.ptp(outlines.total_bounds[::2]) < _torn_width(crs):
        return outlines
    middles = gpd.GeoSeries(shapely.centroid(shapely.get_parts(outlines.values)), crs=crs)
    xy = shapely.get_coordinates(middles.to_crs(degrees_of(crs)).values)
    if not np.isfinite(xy).all() or np.ptp(_on_turn(xy, seam)[:, 0]) <= seam.turn / 2:
        return outlines
    found = carried(outlines, degrees_of(crs), np.inf)
    return found if np.isfinite(found.total_bounds).all() else outlines


def _inside_rim(angles: gpd.GeoSeries, crs: CRS, seam: Wrap, error: float) -> np.ndarray:
    """Shapes in degrees, cut at the seam and projected so that each side keeps to its own rim."""
    cut = gpd.GeoSeries(wrapped(np.asarray(angles.values), seam), crs=angles.crs)
    inset = HAIR * seam.turn / 100
    low, high = [seam.west + inset, -np.inf], [seam.west + seam.turn - inset, np.inf]
    inside = densified(cut, error).transform(lambda xy: np.clip(xy, low, high))
    return np.asarray(inside.to_crs(crs).values)


def _on_turn(xy: np.ndarray, seam: Wrap) -> np.ndarray:
    """Longitudes from −180 to 180, renumbered to run from the seam."""
    outside = np.subtract(xy[:, 0] < seam.west, xy[:, 0] > seam.west + seam.turn, dtype=float)
    return xy + outside[:, None] * [seam.turn, 0]


def _torn_width(crs: CRS) -> float:
    return TORN_METRES / metres_per_unit(crs)


def _wide(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    return widths(shapes) > _torn_width(crs)


def _bends(source: CRS, target: CRS) -> bool:
    """Whether a straight line in the one is curved in the other."""
    if horizontal(source) == horizontal(target):
        return False
    return not all(crs.is_geographic and not crs.is_derived for crs in (source, target))
