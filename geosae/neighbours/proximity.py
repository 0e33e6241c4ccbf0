"""Neighbours by the distance between centroids: the k nearest, or all within a band."""

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

from geosae.crs import is_mercator, metres_per_unit
from geosae.errors import InputError

MOST_LINKS = 20_000_000


def _centres(outlines: gpd.GeoSeries) -> np.ndarray:
    """Centroids in metres. Degrees and Mercator become points on the ellipsoid, in 3D."""
    if outlines.crs is not None and is_mercator(outlines.crs):
        outlines = outlines.to_crs(4326)
    centres = shapely.get_coordinates(shapely.centroid(np.asarray(outlines.values)))
    crs = outlines.crs
    if crs is None or not crs.is_geographic:
        return centres if crs is None else centres * metres_per_unit(crs)
    longitude, latitude = centres.T * crs.axis_info[0].unit_conversion_factor
    major, minor = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    reduced = np.arctan(minor / major * np.tan(latitude))
    ring = major * np.cos(reduced)
    return np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), minor * np.sin(reduced)]
    )


def _check_links(count: int, option: str) -> None:
    if count > MOST_LINKS:
        raise InputError(
            f"These weights would have {count:,} links, and the limit is {MOST_LINKS:,}. "
            f"Use a smaller {option}."
        )


def nearest_pairs(outlines: gpd.GeoSeries, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each area's position k times, and its k nearest."""
    size = len(outlines)
    _check_links(size * k, "k")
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
    _check_links(tree.count_neighbors(tree, threshold) - tree.n, "threshold")
    pairs = tree.query_pairs(threshold, output_type="ndarray")
    return pairs[:, 0], pairs[:, 1]
