"""Queen and rook contiguity that survives imperfect outlines.

libpysal links polygons that share vertices. Pairs that it leaves out, though they touch or nearly
do, are then examined here.
"""

import geopandas as gpd
import numpy as np
import shapely

from geosae.crs import metres_per_unit, wrap_of
from geosae.errors import InputError
from geosae.inputs import longitudes
from geosae.inputs.reprojection import repeating
from geosae.neighbours.limits import MOST_TOUCHING, MOST_TOUCHING_EACH, batches

# A gap is a hairline up to this many metres, and up to this share of a typical polygon's width.
HAIRLINE_METRES = 1.0
HAIRLINE_SHARE = 1e-3
# Two outlines share an edge if they stay within the tolerance for this many times its length.
EDGE_LENGTHS = 10
ROUNDING = 1e-13  # a length up to this share of the coordinates is no length


def level_shapes(outlines: gpd.GeoSeries) -> np.ndarray:
    """The polygons in about metres, with longitudes shrunk as at their middle latitude."""
    shapes = np.asarray(outlines.values)
    if outlines.crs is None:
        return shapes
    scale = np.full(2, metres_per_unit(outlines.crs))
    if outlines.crs.is_geographic:
        scale[0] *= np.cos(np.radians(outlines.total_bounds[[1, 3]].mean()))
    return shapes if (scale == 1).all() else shapely.transform(shapes, lambda xy: xy * scale)


def contiguous_pairs(
    outlines: gpd.GeoSeries, rook: bool, tolerance: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each pair of neighbours, once."""
    size, shapes = len(outlines), level_shapes(outlines)
    if tolerance is None:
        width = float(np.sqrt(np.median(shapely.area(shapes))))
        tolerance = min(HAIRLINE_METRES, HAIRLINE_SHARE * width)
    pairs = _touching(outlines, shapes, rook, tolerance)
    copies, owner = _round_the_globe(outlines, tolerance)
    if len(copies) == size:
        return pairs
    at_edge = np.flatnonzero(np.bincount(owner)[owner] > 1)
    copies, owner = copies.iloc[at_edge].reset_index(drop=True), owner[at_edge]
    more = owner[np.array(_touching(copies, level_shapes(copies), rook, tolerance))]
    first, second = np.sort(np.hstack([pairs, more]), axis=0)
    return np.divmod(np.unique((first * size + second)[first != second]), size)


def _round_the_globe(outlines: gpd.GeoSeries, metres: float) -> tuple[gpd.GeoSeries, np.ndarray]:
    """The outlines, and copies of those that come this near from beyond the edge of the map.

    With them goes the position of the area that each is.
    """
    outlines = repeating(outlines)
    if (wrap := wrap_of(outlines.crs)) is None:
        return outlines, np.arange(len(outlines))
    west, _, east, _ = outlines.total_bounds
    margin = min(metres / metres_per_unit(outlines.crs), east - west)
    west, east = west - margin, east + margin
    shapes, owner = longitudes.copies_between(np.asarray(outlines.values), west, east, wrap)
    return gpd.GeoSeries(shapes, crs=outlines.crs), owner


def _touching(
    outlines: gpd.GeoSeries, shapes: np.ndarray, rook: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours on the flat map. ``shapes`` are the outlines made level."""
    from libpysal.graph import Graph  # takes seconds to import

    size = len(outlines)
    if size == 1:
        return np.zeros(0, int), np.zeros(0, int)
    tree = shapely.STRtree(shapes)
    near = _near_pairs(tree, tolerance)

    links = Graph.build_contiguity(outlines, rook=rook).adjacency.index
    focal, neighbour = (links.get_level_values(level).to_numpy(np.int64) for level in (0, 1))
    known = (focal * size + neighbour)[focal < neighbour]
    near = np.setdiff1d(near, known, assume_unique=True)

    first, second = near // size, near % size
    linked = np.zeros(len(near), bool) if rook else _nothing_between(tree, first, second)
    rest = np.flatnonzero(~linked)
    linked[rest] = _share_an_edge(shapes[first[rest]], shapes[second[rest]], tolerance)
    return np.divmod(np.concatenate([known, near[linked]]), size)


def _near_pairs(tree: shapely.STRtree, tolerance: float) -> np.ndarray:
    """Each pair within the tolerance, as first × size + second. It stops if there are too many."""
    size = len(tree)
    most = max(MOST_TOUCHING, MOST_TOUCHING_EACH * size)
    pairs, links = [], 0
    for batch in batches(size, most // 4):
        first, second = tree.query(tree.geometries[batch], "dwithin", tolerance)
        first += batch.start
        pairs.append((first * size + second)[first < second])
        if (links := links + 2 * len(pairs[-1])) > most:
            raise InputError(
                f"The {size:,} areas touch or overlap so many others that they have at least "
                f"{links:,} links, and the limit for contiguity is {most:,}. Is a polygon repeated "
                'in many rows, or is tolerance= too large? For areas that overlap, use "knn".'
            )
    return np.concatenate(pairs)


def _nothing_between(tree: shapely.STRtree, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether two polygons touch, or face each other across a gap that no third one fills.

    In a clean layer, corners that nearly meet are kept apart by the polygons between them.
    """
    bridges = shapely.shortest_line(tree.geometries[first], tree.geometries[second])
    gaps = shapely.length(bridges)
    apart = np.flatnonzero(gaps > ROUNDING * np.abs(shapely.bounds(bridges)).max(axis=1))
    bridge, other = tree.query(shapely.centroid(bridges[apart]), "dwithin", gaps[apart] / 100)
    pair = apart[bridge]
    filled = pair[(other != first[pair]) & (other != second[pair])]
    return np.bincount(filled, minlength=len(first)) == 0


def _share_an_edge(first: np.ndarray, second: np.ndarray, tolerance: float) -> np.ndarray:
    boxes = shapely.bounds(first), shapely.bounds(second)
    low, high = np.maximum(*boxes)[:, :2], np.minimum(*boxes)[:, 2:]
    reach = np.abs(high).max(initial=1.0)
    margin = 2 * tolerance + 1e-9 * reach
    common = shapely.box(*(low - margin).T, *(high + margin).T)
    shapes = first, second
    edges = [shapely.intersection(shapely.boundary(shape), common) for shape in shapes]
    shared = shapely.length(shapely.intersection(*edges)) > ROUNDING * reach
    for edge, other in zip(edges, reversed(shapes), strict=True):
        beside = shapely.buffer(shapely.intersection(other, common), tolerance, quad_segs=2)
        shared |= shapely.length(shapely.intersection(edge, beside)) > EDGE_LENGTHS * tolerance
    return shared


def nearest_to_islands(
    outlines: gpd.GeoSeries, islands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each island, and the area or equally near areas across the shortest gap from it."""
    copies, owner = _round_the_globe(outlines, np.inf)
    shapes = level_shapes(copies)
    island, nearest = shapely.STRtree(shapes).query_nearest(shapes[islands], exclusive=True)
    pairs = np.unique([islands[island], owner[nearest]], axis=1)
    island, nearest = pairs[:, pairs[0] != pairs[1]]
    return island, nearest
