"""Building the graph of neighbours from polygons."""

from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from geosae.errors import InputError, check_choice, listing, warn
from geosae.inputs.frames import name_rows
from geosae.inputs.geometry import polygons
from geosae.neighbours import contiguity, proximity

if TYPE_CHECKING:
    from libpysal.graph import Graph

ISLANDS = "keep", "nearest"


def weights(
    areas: pd.DataFrame,
    kind: str = "queen",
    *,
    k: int | None = None,
    threshold: float | None = None,
    tolerance: float | None = None,
    islands: str = "keep",
) -> "Graph":
    """Find each area's neighbours. Areas with none, the islands, draw a warning.

    Parameters
    ----------
    areas
        Polygons with a unique index.
    kind
        ``"queen"`` (a shared point), ``"rook"`` (a shared edge), ``"knn"`` (the ``k`` nearest
        centroids) or ``"distance"`` (centroids within ``threshold`` metres).
    tolerance
        For queen and rook, the widest gap in metres that still counts as touching. By default
        1 m, or a thousandth of a typical polygon's width if that is less.
    islands
        ``"keep"``, or ``"nearest"`` to link each island with the area nearest to it.

    Returns
    -------
    A :class:`libpysal.graph.Graph` on the areas' index, in which each link has weight 1.
    """
    from libpysal.graph import Graph

    links = build_links(areas, kind, k=k, threshold=threshold, tolerance=tolerance)
    links = settle_islands(areas, links, islands)
    alone = find_islands(links)
    labels = unique_labels(areas)
    if alone.any():
        warn(
            f"{name_rows(areas, alone)} are islands: they have no neighbour. "
            'islands="nearest" links them.'
        )
    # libpysal marks an island by a link of weight 0 to itself.
    marked = (links + sparse.diags_array(alone.astype(float))).tocsr().sorted_indices().tocoo()
    index = pd.MultiIndex(
        levels=[labels, labels], codes=[marked.row, marked.col], names=["focal", "neighbor"]
    )
    adjacency = pd.Series((marked.row != marked.col).astype(float), index, name="weight")
    return Graph(adjacency, is_sorted=True)


def unique_labels(areas: pd.DataFrame) -> pd.Index:
    labels = areas.index.to_flat_index()
    if labels.has_duplicates or labels.hasnans:
        raise InputError(
            "Weights are labelled by the areas' index, and it has repeated or missing labels: "
            f"{listing(labels[labels.duplicated() | labels.isna()].unique())}. "
            "Give each area its own label, for instance with reset_index(drop=True)."
        )
    return labels


def build_links(
    areas: pd.DataFrame,
    kind: str,
    *,
    k: int | None = None,
    threshold: float | None = None,
    tolerance: float | None = None,
) -> sparse.csr_array:
    """A 0/1 matrix of neighbours, in the order of the rows."""
    kind = check_choice("kind", kind, ("queen", "rook", "knn", "distance"))
    own = {"knn": "k", "distance": "threshold"}.get(kind, "tolerance")
    for option, value in {"k": k, "threshold": threshold, "tolerance": tolerance}.items():
        if value is not None and option != own:
            raise InputError(f"{option}= has no meaning for {kind} weights.")
        if value is not None and not (isinstance(value, Real) and 0 <= value < np.inf):
            raise InputError(f"{option}= must be a number that is not negative, not {value!r}.")
    outlines = polygons(areas, "Finding neighbours")
    size = len(outlines)
    if kind == "knn":
        if not (isinstance(k, Integral) and 0 < k < size):
            raise InputError(f"knn weights need k=, a whole number from 1 to {size - 1}.")
        return _matrix(*proximity.nearest_pairs(outlines, int(k)), size)
    if kind == "distance":
        if threshold is None:
            raise InputError("distance weights need threshold=, in metres.")
        return _both_ways(*proximity.pairs_within(outlines, threshold), size)
    return _both_ways(*contiguity.contiguous_pairs(outlines, kind == "rook", tolerance), size)


def find_islands(links: sparse.csr_array) -> np.ndarray:
    return np.diff(links.indptr) == 0


def settle_islands(areas: pd.DataFrame, links: sparse.csr_array, islands: str) -> sparse.csr_array:
    """The links, with the islands tied in if that is asked for."""
    alone = np.flatnonzero(find_islands(links))
    if check_choice("islands", islands, ISLANDS) == "keep" or not len(alone):
        return links
    outlines = polygons(areas, 'islands="nearest"')
    bridges = _both_ways(*contiguity.nearest_to_islands(outlines, alone), len(areas))
    # A new link weighs as much as the average link of its row.
    degrees = np.diff(links.indptr)
    typical = np.where(degrees > 0, links.sum(axis=1) / np.maximum(degrees, 1), 1.0)
    return links + sparse.diags_array(typical) @ (bridges > (links > 0)).astype(float)


def _matrix(focal: np.ndarray, neighbour: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(focal)), (focal, neighbour)), shape=(size, size))


def _both_ways(first: np.ndarray, second: np.ndarray, size: int) -> sparse.csr_array:
    one_way = _matrix(first, second, size)
    return one_way.maximum(one_way.T).tocsr()
