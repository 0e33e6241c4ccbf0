"""Any kind of ``weights=``, as a row-standardised matrix in the order of the areas."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geosae.errors import InputError, check_choice, listing, warn
from geosae.inputs.frames import name_rows
from geosae.inputs.geometry import has_geometry
from geosae.neighbours.graph import build_links, settle_islands, unique_labels
from geosae.neighbours.limits import check_links

FEWER_LINKS = "Use contiguity or a few nearest neighbours, or set the weakest weights to zero."


def weights_among(areas: pd.DataFrame, weights: Any, groups: list[np.ndarray]) -> list[Any]:
    """``weights=`` for each group of rows. Links between groups are dropped."""
    if isinstance(weights, str):
        return [weights] * len(groups)
    rows: np.ndarray = np.arange(len(areas))
    if labels_of(weights) is not None:  # a table of several periods has each label once a period
        rows, labels = areas.index.to_flat_index().factorize()
        areas = pd.DataFrame(index=labels if len(labels) < len(areas) else areas.index)
    links = _links(areas, weights)
    return [links[rows[group]][:, rows[group]] for group in groups]


def labels_of(weights: Any) -> pd.Index | None:
    """The areas of a graph or a square frame; None for weights that go by position."""
    if isinstance(weights, pd.DataFrame):
        return weights.index
    if _is_wsp(weights):  # asked for ids that it lacks, it would make some up and keep them
        has_ids = hasattr(weights, "_id_order") or not isinstance(weights.index, pd.RangeIndex)
        return pd.Index(weights.id_order) if has_ids else None
    names = (name for name in ("id_order", "unique_ids") if hasattr(weights, name))
    return next((pd.Index(getattr(weights, name)) for name in names), None)


def _is_wsp(weights: Any) -> bool:
    return any(kind.__name__ == "WSP" for kind in type(weights).__mro__)


def weights_matrix(areas: pd.DataFrame, weights: Any, islands: str) -> sparse.csr_array:
    """Rows sum to 1, except an island's, which is empty."""
    links = _links(areas, weights)
    links.sum_duplicates()
    links.eliminate_zeros()
    focal = np.repeat(np.arange(len(areas)), np.diff(links.indptr))
    for faulty, fault in [
        (~(np.isfinite(links.data) & (links.data > 0)), "a negative, missing or infinite weight"),
        (focal == links.indices, "a weight on themselves; the diagonal must be zero"),
    ]:
        if faulty.any():
            rows = np.bincount(focal[faulty], minlength=len(areas)) > 0
            raise InputError(f"{name_rows(areas, rows)} have {fault}.")
    if not isinstance(weights, str) and has_geometry(areas):
        _check_nearness(areas, focal, links.indices)
    links = settle_islands(areas, links, islands)
    links.data /= np.repeat(links.sum(axis=1), np.diff(links.indptr))
    return links


def _check_nearness(areas: pd.DataFrame, focal: np.ndarray, neighbour: np.ndarray) -> None:
    """Warn of links that are no shorter than chance, as when labels have come adrift."""
    if not 30 <= len(focal) < len(areas) ** 2 / 8:
        return
    rng = np.random.default_rng(0)
    link = rng.integers(len(focal), size=300)
    rows = np.stack([focal[link], neighbour[link], rng.integers(len(areas), size=300)])
    bounds = shapely.bounds(np.asarray(areas.geometry.values)[rows])
    centres = bounds[..., :2] + bounds[..., 2:]
    linked, by_chance = np.median(np.linalg.norm(centres[1:] - centres[0], axis=2), axis=1)
    if linked > 0.7 * by_chance:
        warn(
            "The areas that these weights link are hardly nearer to each other than any two areas. "
            "Were the rows sorted or the index reset after the weights were built? A libpysal W "
            "needs use_index=True."
        )


def _links(areas: pd.DataFrame, weights: Any) -> sparse.csr_array:
    if isinstance(weights, str):
        if weights.lower() in ("knn", "distance"):
            raise InputError(f"Build {weights} weights with .sae.weights, and pass that graph.")
        return build_links(areas, check_choice("weights", weights, ("queen", "rook")))
    if isinstance(weights, pd.DataFrame):
        return _by_label(areas, _sparse(weights.to_numpy()), weights.index, weights.columns)
    if _is_wsp(weights):
        if (labels := labels_of(weights)) is None:
            return _links(areas, weights.sparse)
        return _by_label(areas, _sparse(weights.sparse), labels, labels)
    if hasattr(weights, "id_order"):  # a libpysal W
        check_links(sum(map(len, weights.neighbors.values())), FEWER_LINKS)
        labels = pd.Index(weights.id_order)
        return _by_label(areas, _sparse(weights.sparse), labels, labels)
    if hasattr(weights, "unique_ids"):  # a libpysal Graph
        adjacency = weights.adjacency
        check_links(int(np.count_nonzero(adjacency.to_numpy())), FEWER_LINKS)
        index = adjacency.index.remove_unused_levels()
        matrix = sparse.csr_array((adjacency.to_numpy(float), index.codes), shape=index.levshape)
        return _by_label(areas, matrix, *index.levels)
    matrix = _sparse(weights)
    if matrix.shape != (len(areas), len(areas)):
        raise InputError(
            f"The weights have shape {matrix.shape}, but there are {len(areas):,} areas. "
            "A matrix needs a row and a column for each area, unsampled ones included."
        )
    return matrix


def _sparse(weights: Any) -> sparse.csr_array:
    try:
        given: Any = weights if sparse.issparse(weights) else np.asarray(weights)
        if given.dtype.kind not in "biuf" or given.dtype == np.float16:
            given = given.astype(float)
        count = given.nnz if sparse.issparse(given) else int(np.count_nonzero(given))
        check_links(count, FEWER_LINKS)
        return sparse.csr_array(given, dtype=float, copy=True)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            'weights= takes "queen", "rook", a libpysal Graph, W or WSP, or a square matrix of '
            f"numbers, not this {type(weights).__name__}."
        ) from None


def _by_label(
    areas: pd.DataFrame, matrix: sparse.csr_array, rows: pd.Index, columns: pd.Index
) -> sparse.csr_array:
    labels = unique_labels(areas)
    rows, columns = rows.to_flat_index(), columns.to_flat_index()
    if rows.has_duplicates or columns.has_duplicates:
        raise InputError("The weights repeat a label. Each area needs one row and one column.")
    row_at, column_at = rows.get_indexer(labels), columns.get_indexer(labels)
    # In directed weights an area need not be anyone's neighbour, but every neighbour is an area.
    for absent, known in [
        (row_at < 0, rows),
        ((column_at < 0) & ~columns.isin(rows).all(), columns),
    ]:
        if absent.any():
            raise InputError(
                f"The weights lack {name_rows(areas, absent)}. They are matched to the areas' "
                f"index, and have the labels {listing(map(repr, known))}. Build them on this "
                "frame, or pass a matrix to go by the order of the rows."
            )
    if len(rows) > len(labels):
        warn(
            f"The weights have {len(rows) - len(labels):,} labels that are not in the areas' index "
            f"({listing(rows[~rows.isin(labels)])}), and those links are left out. If the index "
            "was reset after the weights were built, they no longer fit: build them again."
        )
    matrix.resize(len(rows), len(columns) + 1)  # position −1 is now an empty column
    return matrix[row_at][:, column_at]
