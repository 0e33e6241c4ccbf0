"""Moving estimates so that their sums meet targets, on arrays.

With A the sums' weights, t the targets and H the shares in which areas take up a gap (A H = I),

    benchmarked = estimate + H (t − A estimate)
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geosae.fits.covariance import Covariance, MixedCovariance, Product, Sums
from geosae.fits.prediction import Prediction
from geosae.storing import stored


@dataclass(frozen=True)
class _Adjusted(Covariance):
    base: Covariance
    sums: sparse.csr_array  # A
    shares: sparse.csr_array  # Hᵀ

    def __len__(self) -> int:
        return len(self.base)


@stored("covariance_to_direct")
@dataclass(frozen=True)
class ToDirect(_Adjusted):
    """Σ + H A (Ψ − Σ) Aᵀ Hᵀ: the errors of a BLUP are uncorrelated with its residuals."""

    sampling_var: np.ndarray

    def product(self) -> Product:
        base = self.base.product()

        def times(columns: np.ndarray) -> np.ndarray:
            spread = self.sums.T @ (self.shares @ columns)
            gaps = self.sums @ (self.sampling_var[:, None] * spread - base(spread))
            return base(columns) + self.shares.T @ gaps

        return times


@stored("covariance_to_given")
@dataclass(frozen=True)
class ToGiven(_Adjusted):
    """(I − H A) Σ (I − H A)ᵀ + H T Hᵀ, for independent targets with the variances T."""

    target_var: np.ndarray

    def product(self) -> Product:
        base = self.base.product()

        def times(columns: np.ndarray) -> np.ndarray:
            by_group = self.shares @ columns
            kept = base(columns - self.sums.T @ by_group)
            return kept + self.shares.T @ (self.target_var[:, None] * by_group - self.sums @ kept)

        return times


def readiness(prediction: Prediction, how: str) -> np.ndarray:
    """What each estimate's share of a gap is in proportion to. An exact one does not move."""
    if how == "mse":
        return prediction.mse
    bounds = [bound for bound in (prediction.lower, prediction.upper) if np.isfinite(bound)]
    room = np.prod([np.abs(prediction.value - bound) for bound in bounds or [0.0]], axis=0)
    # Between two bounds, that comes to the distance from either as the estimate nears it.
    return np.asarray(room / (np.ptp(bounds or [0.0]) or 1.0) * (prediction.mse > 0))


def shares_of(prediction: Prediction, sums: Sums, how: str) -> np.ndarray:
    """H by term; NaN in a group where nothing can move."""
    by_mse = sums.weight * prediction.mse[sums.area]
    ready = by_mse if how == "mse" else readiness(prediction, how)[sums.area]
    ready = np.where(sums.add(ready)[sums.group] > 0, ready, by_mse)
    whole = sums.add(ready)
    return ready / np.where(whole > 0, whole, np.nan)[sums.group]


def meet_direct(
    prediction: Prediction, sums: Sums, shares: np.ndarray, gaps: np.ndarray, variance: np.ndarray
) -> Prediction:
    """Targets that are sums of the direct estimates, which have this ``variance``."""
    with_sum = prediction.covariance.with_sums(sums)
    gap_var = np.maximum(sums.independent(variance) - sums.add(with_sum), 0)
    covariance = ToDirect(*_operators(prediction, sums, shares), variance)
    return _moved(
        prediction, sums, shares * gaps[sums.group], shares**2 * gap_var[sums.group], covariance
    )


def meet_given(
    prediction: Prediction, sums: Sums, shares: np.ndarray, gaps: np.ndarray, variance: np.ndarray
) -> Prediction:
    """Targets from another source, which have this ``variance``."""
    with_sum = prediction.covariance.with_sums(sums)
    change = shares**2 * (sums.add(with_sum) + variance)[sums.group] - 2 * shares * with_sum
    covariance = ToGiven(*_operators(prediction, sums, shares), variance)
    return _moved(prediction, sums, shares * gaps[sums.group], change, covariance)


def as_part(
    part: Prediction, whole: Prediction, gaps: np.ndarray, shares: np.ndarray, all_mse: np.ndarray
) -> Prediction:
    """A part that takes these ``shares`` of the gaps, and so of the whole's errors.

    It keeps the error of the split between the parts, whose MSEs add up to ``all_mse``. The fits'
    true covariance is unknown, so no MSE is allowed to fall.
    """
    from_whole = shares**2 * whole.mse
    of_split = part.mse * (1 - part.mse / np.where(all_mse > 0, all_mse, 1.0))
    mse = np.maximum(part.mse, of_split + from_whole)
    own = np.sqrt(np.maximum(mse - from_whole, 0) / np.where(part.mse > 0, part.mse, 1.0))
    scales = [(np.nan_to_num(own), part.covariance), (np.nan_to_num(shares), whole.covariance)]
    return part.moved(part.value + shares * gaps, mse, MixedCovariance(scales))


def _operators(
    prediction: Prediction, sums: Sums, shares: np.ndarray
) -> tuple[Covariance, sparse.csr_array, sparse.csr_array]:
    size = len(prediction.value)
    return prediction.covariance, sums.matrix(size), sums._replace(weight=shares).matrix(size)


def _moved(
    prediction: Prediction,
    sums: Sums,
    shift: np.ndarray,
    mse_change: np.ndarray,
    covariance: Covariance,
) -> Prediction:
    value, mse = prediction.value.copy(), prediction.mse.copy()
    value[sums.area] += shift
    mse[sums.area] = np.maximum(mse[sums.area] + mse_change, 0)
    return prediction.moved(value, mse, covariance)
