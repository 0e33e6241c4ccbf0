"""Where a Cholesky factor has entries, and how its columns group into dense blocks.

The elimination tree is Liu's (1990, SIAM J. Matrix Anal. Appl. 11, 134-172). Runs of columns
with nearly the same rows become *supernodes* (Ashcraft and Grimes 1989, ACM Trans. Math. Softw.
15, 291-309). A supernode's *front* is its own columns followed by the rows below them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from geosae.compiled import compiled
from geosae.errors import InputError

MOST_FACTOR_ENTRIES, MOST_FACTOR_STEPS = 1_000_000_000, 1_000_000_000_000


class Supernodes(NamedTuple):
    """The layout of a factor. Arrays named ``*_start`` have one offset more than supernodes."""

    column_start: np.ndarray
    below_start: np.ndarray
    below: np.ndarray  # the rows under each supernode's own columns
    in_parent: np.ndarray  # the place of each of those rows in the parent's front
    first_child: np.ndarray
    next_sibling: np.ndarray
    panel_start: np.ndarray  # front x own columns, column-major, in the factor's storage
    update_at: np.ndarray  # below x below, column-major, in the scratch space
    scratch_size: int
    largest_panel: int


def fill_reducing_order(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A minimum degree order for the symmetric pattern of which one triangle is given."""
    # SciPy offers SuperLU's ordering only with a factorisation, so ask for one that keeps nothing.
    values = np.where(rows == columns, float(size), -1e-3)
    triangle = sparse.csc_array(
        (values, (rows.astype(np.int32), columns.astype(np.int32))), shape=(size, size)
    )
    factor = spilu(
        triangle,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def analyse(
    rows: np.ndarray, columns: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, Supernodes, np.ndarray]:
    """The final order, the factor's layout, and where each given entry lies in its storage."""
    size = len(order)
    low, high = _ranks(order, rows, columns)
    start, entries = _group(high, size)
    earlier = low[entries]
    parent = _elimination_tree(start, earlier)
    heights = _column_heights(start, earlier, parent)

    renumbered = _postorder(parent, np.argsort(heights, kind="stable"))
    former = np.argsort(renumbered)
    order, heights = order[former], heights[former]
    parent = np.where(parent < 0, -1, renumbered[parent])[former]
    low, high = renumbered[low], renumbered[high]

    column_start = _merge_columns(parent, heights)
    last, widths = column_start[1:] - 1, np.diff(column_start)
    depths = heights[last] - 1
    panels = (widths + depths) * widths
    check_factor(int(panels.sum()), MOST_FACTOR_ENTRIES, "numbers")
    owner = np.repeat(np.arange(len(widths)), widths)
    above = np.where(parent[last] < 0, -1, owner[parent[last]])
    first_child, next_sibling, update_at, scratch_size = _plan_updates(above, depths)
    below_start, panel_start = _offsets(depths), _offsets(panels)
    nodes = Supernodes(
        column_start,
        below_start,
        np.empty(below_start[-1], np.int64),
        np.empty(below_start[-1], np.int64),
        first_child,
        next_sibling,
        panel_start,
        update_at,
        scratch_size,
        int(panels.max()),
    )
    places, entry_owner = np.empty(len(rows), np.int64), owner[low]
    _list_rows(nodes, *_group(high, size), entry_owner, above)
    _place_entries(nodes, *_group(entry_owner, len(widths)), low, high, places)
    return order, nodes, places


def factor_steps(nodes: Supernodes) -> int:
    """About how many additions and multiplications one factorisation takes."""
    widths, depths = np.diff(nodes.column_start), np.diff(nodes.below_start).astype(float)
    return int(((widths + depths) ** 3 - depths**3).sum() / 3)


def check_factor(needed: int, most: int, unit: str) -> None:
    if needed > most:
        raise InputError(
            f"These weights need a factor of {needed:,} {unit}, and the limit is {most:,}. "
            "Link each area to fewer, nearer neighbours, or fit regions apart."
        )


def _ranks(
    order: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rank = np.argsort(order)
    first, second = rank[rows], rank[columns]
    return np.minimum(first, second), np.maximum(first, second)


def _offsets(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _group(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions that hold each key: offsets by key, and the positions themselves."""
    start = _offsets(np.bincount(keys, minlength=size))
    return start, _counting_sort(keys, start.copy())


@compiled
def _counting_sort(keys: np.ndarray, cursor: np.ndarray) -> np.ndarray:
    positions = np.empty(len(keys), np.int64)
    for position in range(len(keys)):
        positions[cursor[keys[position]]] = position
        cursor[keys[position]] += 1
    return positions


@compiled
def _elimination_tree(start: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    size = len(start) - 1
    parent = np.empty(size, np.int64)
    shortcut = np.empty(size, np.int64)
    for row in range(size):
        parent[row] = shortcut[row] = -1
        for entry in range(start[row], start[row + 1]):
            column = earlier[entry]
            while 0 <= column < row:
                onward = shortcut[column]
                shortcut[column] = row
                if onward < 0:
                    parent[column] = row
                column = onward
    return parent


@compiled
def _column_heights(start: np.ndarray, earlier: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Entries in each column of the factor. A row fills in along the tree from its entries."""
    heights = np.empty(len(parent), np.int64)
    seen = np.empty(len(parent), np.int64)
    for row in range(len(parent)):
        heights[row], seen[row] = 1, row
        for entry in range(start[row], start[row + 1]):
            column = earlier[entry]
            while seen[column] != row:
                seen[column] = row
                heights[column] += 1
                column = parent[column]
    return heights


@compiled
def _postorder(parent: np.ndarray, by_height: np.ndarray) -> np.ndarray:
    """New numbers under which each subtree is a run, with the tallest child next to its parent."""
    size = len(parent)
    subtree = np.ones(size + 1, np.int64)  # the extra slot, index -1, stands above the roots
    for column in range(size):
        subtree[parent[column]] += subtree[column]
    taken = np.zeros(size + 1, np.int64)
    number = np.empty(size + 1, np.int64)
    for rank in range(size - 1, -1, -1):
        column = by_height[rank]
        number[column] = -1 - taken[parent[column]]
        taken[parent[column]] += subtree[column]
    number[size] = size
    for column in range(size - 1, -1, -1):
        number[column] += number[parent[column]]
    return number[:size]


@compiled
def _merge_columns(parent: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Where supernodes start. Some stored zeros are a fair price for fewer, larger blocks."""
    starts = np.zeros(len(parent) + 1, np.int64)
    count = zeros = 0
    for column in range(1, len(parent)):
        width = column - starts[count]
        added = width * (heights[column] + 1 - heights[column - 1])
        allowed = 128 + width * (width + heights[column]) // 8
        if parent[column - 1] == column and (added == 0 or zeros + added <= allowed):
            zeros += added
        else:
            count += 1
            starts[count], zeros = column, 0
    starts[count + 1] = len(parent)
    return starts[: count + 2]


@compiled
def _plan_updates(
    above: np.ndarray, depths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Link children to parents, and give each update matrix a place in the scratch space.

    Odd and even levels of the tree use two stacks, so a parent never overwrites its children.
    """
    count = len(above)
    first_child = np.zeros(count, np.int64) - 1
    next_sibling = np.zeros(count, np.int64) - 1
    side = np.zeros(count, np.int64)
    for node in range(count - 1, -1, -1):
        if above[node] >= 0:
            next_sibling[node] = first_child[above[node]]
            first_child[above[node]] = node
            side[node] = 1 - side[above[node]]
    update_at = np.empty(count, np.int64)
    top, peak = np.zeros(2, np.int64), np.zeros(2, np.int64)
    for node in range(count):
        own = side[node]
        if first_child[node] >= 0:
            top[1 - own] = update_at[first_child[node]]
        update_at[node] = top[own]
        top[own] += depths[node] * depths[node]
        peak[own] = max(peak[own], top[own])
    for node in range(count):
        update_at[node] += side[node] * peak[0]
    return first_child, next_sibling, update_at, peak[0] + peak[1]


@compiled
def _list_rows(
    nodes: Supernodes, start: np.ndarray, entries: np.ndarray, owner: np.ndarray, above: np.ndarray
) -> None:
    """Fill ``nodes.below``. Going through the rows in turn leaves each list sorted."""
    filled = np.zeros(len(above), np.int64)
    seen = np.zeros(len(above), np.int64)
    for row in range(len(start) - 1):
        for entry in range(start[row], start[row + 1]):
            node = owner[entries[entry]]
            while row >= nodes.column_start[node + 1] and seen[node] != row:
                seen[node] = row
                nodes.below[nodes.below_start[node] + filled[node]] = row
                filled[node] += 1
                node = above[node]


@compiled
def _place_entries(
    nodes: Supernodes,
    start: np.ndarray,
    entries: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    places: np.ndarray,
) -> None:
    """Fill ``nodes.in_parent`` and ``places``."""
    in_front = np.empty(nodes.column_start[-1], np.int64)
    for node in range(len(start) - 1):
        first = nodes.column_start[node]
        height = nodes.column_start[node + 1] - first
        for column in range(height):
            in_front[first + column] = column
        for at in range(nodes.below_start[node], nodes.below_start[node + 1]):
            in_front[nodes.below[at]] = height
            height += 1
        child = nodes.first_child[node]
        while child >= 0:
            for at in range(nodes.below_start[child], nodes.below_start[child + 1]):
                nodes.in_parent[at] = in_front[nodes.below[at]]
            child = nodes.next_sibling[child]
        for at in range(start[node], start[node + 1]):
            entry = entries[at]
            offset = (low[entry] - first) * height + in_front[high[entry]]
            places[entry] = nodes.panel_start[node] + offset
