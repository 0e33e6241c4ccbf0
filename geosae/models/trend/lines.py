"""Straight lines in time with random intercepts and slopes, on arrays.

    y = (1, t) · (β + outer group's + inner group's + plot's effect) + e

Each kind of effect is a pair with a 2 × 2 covariance Σ, here in units of the variance of e. Plots
lie within a cell of an inner and an outer group, and those two are crossed. Data with the
information P about a pair leave it the covariance G = (Σ⁻¹ + P)⁻¹, which has a closed form. So
the plots are integrated out, then the inner groups, and a small dense system is left for the outer
ones. Plots visited at the same times share their G, and enter as sums.

Every array of parameters has a leading axis, so that many values are tried at once.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geosae.survey.means import distinct_rows


def _det(m: np.ndarray) -> np.ndarray:
    return np.maximum(m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] ** 2, 0)


def _adjugate(m: np.ndarray) -> np.ndarray:
    return m[..., ::-1, ::-1] * [[1, -1], [-1, 1]]


def _absorb(information: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G and log|I + P Σ|, for Σ = root rootᵀ. Σ may be singular."""
    prior, prior_det = (
        root @ root.mT,
        (root[..., 0, 0] * root[..., 1, 1] - root[..., 0, 1] * root[..., 1, 0]) ** 2,
    )
    adjugate = _adjugate(information)
    det = 1 + np.einsum("...ij,...ij->...", information, prior) + _det(information) * prior_det
    return (prior + prior_det[..., None, None] * adjugate) / det[..., None, None], np.log(det)


class Visits:
    """The sums that the likelihood needs. ``inner`` and ``outer`` are by plot."""

    def __init__(
        self,
        y: np.ndarray,
        t: np.ndarray,
        plot: np.ndarray,
        inner: np.ndarray,
        outer: np.ndarray,
        shape: tuple[int, int],
    ) -> None:
        self.count, self.shape = len(y), shape
        order = np.argsort(t, kind="stable")  # so that the same times give the same sums
        moments = np.column_stack([np.bincount(plot[order], t[order] ** k) for k in range(3)])
        moments, pattern = distinct_rows(moments)
        self.information = moments[:, [[0, 1], [1, 2]]]
        sums = np.column_stack([np.bincount(plot, y), np.bincount(plot, y * t)])
        self.plots = np.bincount(pattern)
        # Each plot's own least-squares line: what it leaves, what it explains, and its products.
        count = np.bincount(plot)
        level, middle = sums[:, 0] / count, np.bincount(plot, t) / count
        change, lapse = y - level[plot], t - middle[plot]
        slope = np.bincount(plot, change * lapse) / np.bincount(plot, lapse**2).clip(1e-300)
        residuals = change - slope[plot] * lapse
        self.unexplained = float(residuals @ residuals)
        self.explained = np.bincount(pattern[plot], (y - residuals) ** 2)
        line = np.column_stack([level - slope * middle, slope])
        self.products = np.zeros((len(moments), 2, 2))
        np.add.at(self.products, pattern, line[:, :, None] * line[:, None, :])
        cells, size = (inner * shape[1] + outer, pattern), (shape[0] * shape[1], len(moments))
        self.counts = sparse.csr_array((np.ones(len(sums)), cells), size)
        self.sums = sparse.hstack([sparse.csr_array((z, cells), size) for z in sums.T], "csr")

    @cached_property
    def mostly_pairs(self) -> bool:
        """Whether many plots have two visits, and few have the third that shows e apart."""
        count = self.information[:, 0, 0]
        return bool(self.plots @ (count > 1) > 10 * (self.plots @ (count - 2).clip(0) + 3))

    @cached_property
    def typical_information(self) -> np.ndarray:
        """About the level and the slope of a plot that was visited again, from its own visits."""
        count, total, squares = self.information.reshape(-1, 4).T[[0, 1, 3]]
        both = np.array([count, squares - total**2 / count])
        return np.asarray(np.average(both, axis=1, weights=self.plots * (count > 1)))

    def by_cell(self, weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """For each set of parameters, the cells' weighted sums of values by pattern."""
        sums = np.array([weights @ own.reshape(len(own), -1) for own in values])
        return sums.reshape(len(values), *self.shape, *values.shape[2:])


class Lines(NamedTuple):
    """Given the variances, each inner group's line is ``mean`` + ``shared`` z + noise.

    z is standard normal, and the noise has the covariance ``own``. β is ``fixed`` + ``of_fixed`` z.
    """

    fixed: np.ndarray
    of_fixed: np.ndarray
    mean: np.ndarray
    shared: np.ndarray
    own: np.ndarray


class LinesState:
    """``roots`` are those of Σ, by parameter set and for plots, inner and outer groups.

    β's prior has the ``centre`` and the ``precision``, which is 0 for REML. ``log_det`` and
    ``squares`` are those of the marginal distribution of y, but for the prior's constant.
    """

    def __init__(
        self, visits: Visits, roots: np.ndarray, precision: np.ndarray, centre: np.ndarray
    ) -> None:
        sets, (inner, outer) = len(roots), visits.shape
        plots, root = visits.information, roots[:, None, 0]
        log_det = _absorb(plots, root)[1]
        self.log_det = log_det @ visits.plots
        # yᵀy − zᵀG z, I − P G and P − P G P for the plots' sums z, with nothing subtracted. Two
        # visits do not rule out an e that is tiny beside Σ, where a difference is all rounding.
        shrunk, adjugate = np.exp(-log_det), _adjugate(root @ root.mT)
        again = (plots[:, :1, :1] > 1) * 1.0
        lost = again * _det(plots)[:, None, None] * adjugate
        left_over = visits.explained + np.einsum("bpij,pij->bp", lost, visits.products)
        self.squares = visits.unexplained + (shrunk * left_over).sum(axis=1)
        kept = shrunk[..., None, None] * (np.eye(2) + adjugate @ (again * _adjugate(plots)))
        cells = visits.by_cell(visits.counts, shrunk[..., None, None] * (plots + lost))
        pulls = visits.by_cell(visits.sums, np.hstack([kept[..., 0], kept[..., 1]]))

        self._own, log_det = _absorb(np.einsum("bahij->baij", cells), roots[:, None, 1])
        pull = np.einsum("bahi->bai", pulls)
        self._alone = np.einsum("baij,baj->bai", self._own, pull)
        self.log_det += log_det.sum(axis=1)
        self.squares -= np.einsum("bai,bai->b", self._alone, pull)
        links = cells.transpose(0, 1, 3, 2, 4).reshape(sets, inner, 2, 2 * outer)
        self._taken = self._own @ links
        flat = links.reshape(sets, 2 * inner, -1)
        information = -flat.mT @ self._taken.reshape(flat.shape)
        information += np.einsum(
            "bhij,hk->bhikj", np.einsum("bahij->bhij", cells), np.eye(outer)
        ).reshape(information.shape)
        left = np.einsum("bahi->bhi", pulls).reshape(sets, -1, 1) - flat.mT @ self._alone.reshape(
            sets, -1, 1
        )

        # The outer groups' lines, from standard normal pairs and then β.
        spread = np.einsum("bij,hk->bhikj", roots[:, 2], np.eye(outer)).reshape(information.shape)
        every = np.broadcast_to(np.tile(np.eye(2), (outer, 1)), (sets, 2 * outer, 2))
        self._lines = np.concatenate([spread, every], axis=2)
        system, side = self._lines.mT @ information @ self._lines, self._lines.mT @ left
        system[:, :-2, :-2] += np.eye(2 * outer)
        system[:, -2:, -2:] += precision
        side[:, -2:, 0] += precision @ centre
        self._factor = np.linalg.cholesky(system)
        self._whitened = np.linalg.solve(self._factor, side)
        self.squares += centre @ precision @ centre - (self._whitened**2).sum(axis=(1, 2))
        pivots = 2 * np.log(np.einsum("bii->bi", self._factor))
        self.log_det += pivots.sum(axis=1)
        self.log_det_beta = pivots[:, -2:].sum(axis=1)

    def lines(self, shares: np.ndarray, variance: np.ndarray) -> Lines:
        """``shares`` mix the outer groups for each inner one, and ``variance`` is that of e."""
        inverse, deviation = np.linalg.inv(self._factor).mT, np.sqrt(variance)[:, None, None]
        through = np.kron(shares, np.eye(2)).reshape(len(shares), 2, -1) - self._taken
        shared = through.reshape(len(inverse), -1, through.shape[-1]) @ (self._lines @ inverse)
        return Lines(
            (inverse[:, -2:] @ self._whitened)[..., 0],
            deviation * inverse[:, -2:],
            self._alone + (shared @ self._whitened).reshape(self._alone.shape),
            (deviation * shared).reshape(*self._alone.shape, -1),
            deviation[..., None] ** 2 * self._own,
        )
