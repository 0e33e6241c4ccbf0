"""Neighbours by the distance between centroids: the k nearest, or all within a band."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import Transformer
from scipy.spatial import KDTree

from geosae.crs import horizontal, is_mercator, metres_per_unit
from geosae.errors import InputError
from geosae.neighbours.limits import MOST_LINKS, batches, check_links

# Parts of an area that span more of the map than this may lie on both sides of the map's edge.
SPLIT_METRES = 10_000_000


def _centres(outlines: gpd.GeoSeries) -> np.ndarray:
    """Centroids in metres. Degrees and Mercator become points on the ellipsoid, in 3D."""
    if outlines.crs is not None and is_mercator(outlines.crs):
        outlines = _in_degrees(outlines)
    centres, crs = _centroids(outlines), outlines.crs
    if crs is None or not crs.is_geographic:
        return centres if crs is None else centres * metres_per_unit(crs)
    longitude, latitude = centres.T * crs.axis_info[0].unit_conversion_factor
    major, minor = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    reduced = np.arctan(minor / major * np.tan(latitude))
    ring = major * np.cos(reduced)
    return np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), minor * np.sin(reduced)]
    )


def _beside(longitude: np.ndarray, other: np.ndarray, turn: float = 360) -> np.ndarray:
    """The same meridians, numbered so that each is within half a turn of the other."""
    return longitude - turn * np.round((longitude - other) / turn)


def _in_degrees(outlines: gpd.GeoSeries) -> gpd.GeoSeries:
    """A ring that crosses the 180th meridian stays in one piece."""
    middle = outlines.centroid.to_crs(4326).x.to_numpy()
    shapes = np.array(outlines.to_crs(4326).values)
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    whole = (shapely.get_num_geometries(shapes) == 1) | ~_is_split(outlines)
    xy[:, 0] = np.where(whole[owner], _beside(xy[:, 0], middle[owner]), xy[:, 0])
    return gpd.GeoSeries(shapely.set_coordinates(shapes, xy), crs=4326)


def _is_split(outlines: gpd.GeoSeries) -> np.ndarray:
    shapes = np.asarray(outlines.values)
    width = np.ptp(shapely.bounds(shapes)[:, ::2], axis=1) * metres_per_unit(outlines.crs)
    return (width > SPLIT_METRES) & (shapely.get_num_geometries(shapes) > 1)


def _centroids(outlines: gpd.GeoSeries) -> np.ndarray:
    """In the CRS's own units. An area that the edge of a world map splits is joined up first."""
    shapes = np.asarray(outlines.values)
    centres = shapely.get_coordinates(shapely.centroid(shapes))
    crs = None if outlines.crs is None else horizontal(outlines.crs)
    if crs is None or crs.geodetic_crs is None or not (split := _is_split(outlines)).any():
        return centres
    convert = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    turn = 2 * np.pi / crs.geodetic_crs.axis_info[0].unit_conversion_factor
    for at in np.flatnonzero(split):
        parts = shapely.get_parts(shapes[at])
        sizes = shapely.area(parts)
        longitude, latitude = convert(*shapely.get_coordinates(shapely.centroid(parts)).T)
        longitude = _beside(longitude, longitude[sizes.argmax()], turn)
        x, y = np.average([longitude, latitude], axis=1, weights=sizes)
        centres[at] = convert(x, y, direction="INVERSE")
    return centres


def nearest_pairs(outlines: gpd.GeoSeries, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each area's position k times, and its k nearest."""
    size = len(outlines)
    check_links(size * k, "Use a smaller k.")
    centres = _centres(outlines)
    # Sorting by place settles ties, as on a grid, the same way whatever the order of the rows.
    order = np.lexsort((shapely.area(np.asarray(outlines.values)), *centres.T))
    found = KDTree(centres[order]).query(centres[order], k + 1)[1]
    itself = found == np.arange(size)[:, None]
    itself[~itself.any(axis=1), -1] = True  # more than k others share its centroid
    return np.repeat(order, k), order[found[~itself]]


def pairs_within(outlines: gpd.GeoSeries, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each pair no more than ``threshold`` metres apart, once."""
    if outlines.crs is None:
        raise InputError("threshold= is in metres, but the areas have no CRS. Give them one.")
    tree = KDTree(_centres(outlines))
    threshold *= 1 + 1e-9  # on a grid, the threshold is often the spacing itself
    links = 0
    for batch in batches(tree.n, MOST_LINKS):
        links += (tree.query_ball_point(tree.data[batch], threshold, return_length=True) - 1).sum()
        check_links(links, "Use a smaller threshold.", at_least=True)
    pairs = tree.query_pairs(threshold, output_type="ndarray")
    return pairs[:, 0], pairs[:, 1]
