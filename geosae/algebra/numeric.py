"""Compiled loops over a supernodal factor, with SciPy's BLAS for the dense blocks.

The factorisation is multifrontal (Duff and Reid 1983, ACM Trans. Math. Softw. 9, 302-325). The
selected inverse runs the same tree backwards, with the recurrences of Takahashi, Fagan and Chen
(1973) applied a block at a time.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from geosae.algebra.symbolic import Supernodes
from geosae.compiled import compiled


def _routine(library: str, name: str, arguments: int) -> Any:
    """Bind a Fortran routine by name; numba cannot cache code that holds a raw address."""
    add_symbol(f"geosae_{name}", get_cython_function_address(f"scipy.linalg.{library}", name))
    return types.ExternalFunction(f"geosae_{name}", types.void(*[types.intp] * arguments))


_gemm = _routine("cython_blas", "dgemm", 13)
_symm = _routine("cython_blas", "dsymm", 12)
_syrk = _routine("cython_blas", "dsyrk", 10)
_trmm = _routine("cython_blas", "dtrmm", 11)
_trsm = _routine("cython_blas", "dtrsm", 11)
_potrf = _routine("cython_lapack", "dpotrf", 5)
_trtri = _routine("cython_lapack", "dtrtri", 6)

# Fortran takes every argument by address. These are byte offsets into the array from
# `fortran_arguments`, whose first three slots hold the current supernode's dimensions.
WIDTH, DEPTH, HEIGHT, SIDES, INFO, L, R, N, T, ONE, MINUS_ONE, ZERO = range(0, 96, 8)


def fortran_arguments(sides: int = 0) -> np.ndarray:
    """Storage for the scalars that BLAS reads. Each call to a loop below needs its own."""
    slots = np.array([0, 0, 0, sides, 0, *b"LRNT", 0, 0, 0], dtype=np.int64)
    slots.view(np.float64)[-3:] = 1.0, -1.0, 0.0
    return slots


@compiled
def _enter(nodes: Supernodes, node: int, slots: np.ndarray) -> tuple[int, int, int]:
    width = nodes.column_start[node + 1] - nodes.column_start[node]
    depth = nodes.below_start[node + 1] - nodes.below_start[node]
    slots[0], slots[1], slots[2] = width, depth, width + depth
    return width, depth, width + depth


@compiled
def _exchange(
    nodes: Supernodes,
    node: int,
    scratch: np.ndarray,
    block: np.ndarray,
    first: int,
    stop: int,
    skip: int,
    upward: bool,
) -> None:
    """Add the children's updates to a block of the front, or hand its values down to them.

    The block holds the front's columns from ``first`` to ``stop``, less the top ``skip`` rows.
    """
    stride = len(block) // (stop - first)
    child = nodes.first_child[node]
    while child >= 0:
        places = nodes.in_parent[nodes.below_start[child] : nodes.below_start[child + 1]]
        size = len(places)
        for column in range(size):
            if first <= places[column] < stop:
                own = nodes.update_at[child] + column * size
                there = (places[column] - first) * stride - skip
                # Unsigned indices spare numba a test for negative ones in the hottest loops.
                if upward:
                    for row in range(column, size):
                        at = np.uint64(there + places[np.uint64(row)])
                        block[at] += scratch[np.uint64(own + row)]
                else:
                    for row in range(column, size):
                        at = np.uint64(there + places[np.uint64(row)])
                        scratch[np.uint64(own + row)] = block[at]
        child = nodes.next_sibling[child]


@compiled
def factorise(
    nodes: Supernodes, store: np.ndarray, scratch: np.ndarray, slots: np.ndarray
) -> float:
    """Turn a matrix into its factor in place. Gives log|matrix|, or NaN if it is not definite."""
    a = np.intp(slots.ctypes.data)
    log_det, top, upward = 0.0, np.int64(0), np.bool_(True)
    for node in range(len(nodes.update_at)):
        width, depth, height = _enter(nodes, node, slots)
        panel = store[nodes.panel_start[node] : nodes.panel_start[node + 1]]
        _exchange(nodes, node, scratch, panel, top, width, top, upward)
        head = np.intp(panel.ctypes.data)
        _potrf(a + L, a + WIDTH, head, a + HEIGHT, a + INFO)
        if slots[INFO // 8] != 0:
            return np.nan
        for column in range(width):
            log_det += 2 * np.log(panel[column * (height + 1)])
        if depth:
            update = scratch[nodes.update_at[node] : nodes.update_at[node] + depth * depth]
            tail, rest = head + 8 * width, np.intp(update.ctypes.data)
            # fmt: off
            _trsm(a + R, a + L, a + T, a + N, a + DEPTH, a + WIDTH, a + ONE,
                  head, a + HEIGHT, tail, a + HEIGHT)
            _syrk(a + L, a + N, a + DEPTH, a + WIDTH, a + MINUS_ONE,
                  tail, a + HEIGHT, a + ZERO, rest, a + DEPTH)
            # fmt: on
            _exchange(nodes, node, scratch, update, width, height, width, upward)
    return log_det


@compiled
def invert(
    nodes: Supernodes, store: np.ndarray, scratch: np.ndarray, work: np.ndarray, slots: np.ndarray
) -> None:
    """Replace a factor by the entries of the matrix's inverse in the same places.

    With a panel [H; B] and the inverse Z already known below it, Y = B H⁻¹ gives the new
    blocks: −Z Y under the supernode, and H⁻ᵀ H⁻¹ + Yᵀ Z Y on it.
    """
    a, copy = np.intp(slots.ctypes.data), np.intp(work.ctypes.data)
    top, upward = np.int64(0), np.bool_(False)
    for node in range(len(nodes.update_at) - 1, -1, -1):
        width, depth, height = _enter(nodes, node, slots)
        panel = store[nodes.panel_start[node] : nodes.panel_start[node + 1]]
        head = np.intp(panel.ctypes.data)
        tail, scaled = head + 8 * width, copy + 8 * width
        for at in range(len(panel)):
            work[at] = panel[at]
        _trtri(a + L, a + N, a + WIDTH, copy, a + HEIGHT, a + INFO)
        # fmt: off
        _syrk(a + L, a + T, a + WIDTH, a + WIDTH, a + ONE,
              copy, a + HEIGHT, a + ZERO, head, a + HEIGHT)
        if depth:
            known = scratch[nodes.update_at[node] : nodes.update_at[node] + depth * depth]
            _trmm(a + R, a + L, a + N, a + N, a + DEPTH, a + WIDTH, a + ONE,
                  copy, a + HEIGHT, scaled, a + HEIGHT)
            _symm(a + L, a + L, a + DEPTH, a + WIDTH, a + MINUS_ONE, np.intp(known.ctypes.data),
                  a + DEPTH, scaled, a + HEIGHT, a + ZERO, tail, a + HEIGHT)
            _gemm(a + T, a + N, a + WIDTH, a + WIDTH, a + DEPTH, a + MINUS_ONE,
                  scaled, a + HEIGHT, tail, a + HEIGHT, a + ONE, head, a + HEIGHT)
            _exchange(nodes, node, scratch, known, width, height, width, upward)
        # fmt: on
        _exchange(nodes, node, scratch, panel, top, width, top, upward)


@compiled
def solve(
    nodes: Supernodes,
    store: np.ndarray,
    sides: np.ndarray,
    work: np.ndarray,
    slots: np.ndarray,
    whole: bool,
) -> None:
    """Solve in place for the columns of ``sides``, which BLAS sees as its transpose.

    Unless ``whole``, only with the factor's transpose.
    """
    a, gathered = np.intp(slots.ctypes.data), np.intp(work.ctypes.data)
    count, columns = len(nodes.update_at), sides.shape[1]
    for step in range(0 if whole else count, 2 * count):
        forward = step < count
        node = step if forward else 2 * count - 1 - step
        width, depth, _ = _enter(nodes, node, slots)
        head = np.intp(store.ctypes.data) + 8 * nodes.panel_start[node]
        own = np.intp(sides.ctypes.data) + 8 * columns * nodes.column_start[node]
        below = nodes.below[nodes.below_start[node] : nodes.below_start[node + 1]]
        # fmt: off
        if depth and not forward:
            for row in range(depth):
                for column in range(columns):
                    work[row, column] = sides[below[row], column]
            _gemm(a + N, a + N, a + SIDES, a + WIDTH, a + DEPTH, a + MINUS_ONE,
                  gathered, a + SIDES, head + 8 * width, a + HEIGHT, a + ONE, own, a + SIDES)
        _trsm(a + R, a + L, a + (T if forward else N), a + N, a + SIDES, a + WIDTH, a + ONE,
              head, a + HEIGHT, own, a + SIDES)
        if depth and forward:
            _gemm(a + N, a + T, a + SIDES, a + DEPTH, a + WIDTH, a + ONE,
                  own, a + SIDES, head + 8 * width, a + HEIGHT, a + ZERO, gathered, a + SIDES)
            for row in range(depth):
                for column in range(columns):
                    sides[below[row], column] -= work[row, column]
        # fmt: on
