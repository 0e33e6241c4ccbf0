"""Many symmetric positive definite matrices on one pattern, analysed once."""

from dataclasses import dataclass

import numpy as np

from geosae.algebra import numeric, symbolic


class Pattern:
    """The entries of one triangle, the whole diagonal included.

    A matrix on the pattern is a vector with one value for each entry, and so is a *selected
    inverse*: the values of the matrix's inverse at those entries.
    """

    def __init__(
        self, size: int, rows: np.ndarray, columns: np.ndarray, order: np.ndarray | None = None
    ) -> None:
        self.size, self.rows, self.columns = size, rows, columns
        chosen = symbolic.fill_reducing_order(size, rows, columns) if order is None else order
        self.order, self.nodes, self.places = symbolic.analyse(rows, columns, chosen)
        if order is None:  # one with a given order is derived from a pattern that has passed
            steps = symbolic.factor_steps(self.nodes)
            symbolic.check_factor(steps, symbolic.MOST_FACTOR_STEPS, "steps")
        on_diagonal = np.flatnonzero(rows == columns)
        self.diagonal = np.empty(size, np.int64)
        self.diagonal[rows[on_diagonal]] = on_diagonal

    def factor(self, matrix: np.ndarray) -> "Factor":
        store = np.zeros(self.nodes.panel_start[-1])
        store[self.places] = matrix
        scratch = np.empty(self.nodes.scratch_size)
        log_det = numeric.factorise(self.nodes, store, scratch, numeric.fortran_arguments())
        if not np.isfinite(log_det):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return Factor(self, store, log_det)

    def inverse(self, matrix: np.ndarray) -> np.ndarray:
        """The selected inverse, for when the factor itself is not needed."""
        return _invert(self, self.factor(matrix).store)

    def from_diagonal(self, values: np.ndarray | float) -> np.ndarray:
        matrix = np.zeros(len(self.rows))
        matrix[self.diagonal] = values
        return matrix

    def trace(self, first: np.ndarray, second: np.ndarray) -> float:
        """The trace of a product, of which one matrix has no entries off the pattern."""
        return float(2 * (first @ second) - first[self.diagonal] @ second[self.diagonal])

    def check_coupled(self) -> None:
        """Refuse before a fit what `coupled_inverse` would refuse after it."""
        entries = 4 * int(self.nodes.panel_start[-1])
        symbolic.check_factor(entries, symbolic.MOST_FACTOR_ENTRIES, "numbers")

    def coupled_inverse(
        self, first: np.ndarray, link: np.ndarray, second: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two blocks of the selected inverse of [[first, link], [link, second]].

        Gives the top-left block, and the symmetric part of the top-right one.
        """
        count, off = len(self.rows), self.rows != self.columns
        rows, columns = 2 * self.rows, 2 * self.columns
        doubled = Pattern(
            2 * self.size,
            np.concatenate([rows, rows + 1, rows + 1, rows[off]]),
            np.concatenate([columns, columns + 1, columns, columns[off] + 1]),
            np.column_stack([2 * self.order, 2 * self.order + 1]).ravel(),
        )
        inverse = doubled.inverse(np.concatenate([first, second, link, link[off]]))
        cross = inverse[2 * count : 3 * count].copy()
        cross[off] = (cross[off] + inverse[3 * count :]) / 2
        return inverse[:count].copy(), cross


@dataclass(frozen=True)
class Factor:
    """The Cholesky factor of one matrix on a pattern."""

    pattern: Pattern
    store: np.ndarray
    log_det: float

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """The matrix's inverse times a two-dimensional array."""
        return self._solve(sides, True)

    def draw(self, noise: np.ndarray) -> np.ndarray:
        """Columns whose covariance is the matrix's inverse, from standard normal ones."""
        return self._solve(noise, False)

    def _solve(self, sides: np.ndarray, whole: bool) -> np.ndarray:
        order = self.pattern.order
        ordered = np.ascontiguousarray(sides.take(order, axis=0), dtype=np.float64)
        result = np.empty_like(ordered)  # serves as the solver's work space first
        arguments = numeric.fortran_arguments(sides.shape[1])
        numeric.solve(self.pattern.nodes, self.store, ordered, result, arguments, whole)
        result[order] = ordered
        return result

    def inverse(self) -> np.ndarray:
        """The selected inverse."""
        return _invert(self.pattern, self.store.copy())


def _invert(pattern: Pattern, store: np.ndarray) -> np.ndarray:
    nodes = pattern.nodes
    scratch, work = np.empty(nodes.scratch_size), np.empty(nodes.largest_panel)
    numeric.invert(nodes, store, scratch, work, numeric.fortran_arguments())
    return store[pattern.places]
