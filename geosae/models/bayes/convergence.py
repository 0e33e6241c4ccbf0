"""R-hat and the effective sample size, for draws with a row for each chain.

Both are on split chains and on ranks, so that they serve heavy tails too (Vehtari, Gelman, Simpson,
Carpenter and Bürkner 2021, Bayesian Analysis 16, 667-718).
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> float:
    """The larger of that for the location and that for the spread."""
    halves = _halves(draws)
    both = [_variances(_scores(z)) for z in (halves, np.abs(halves - np.median(halves)))]
    return float(max(np.sqrt(pooled / within) if within else np.inf for within, pooled in both))


def effective_size(draws: np.ndarray) -> float:
    """Autocorrelations are added in pairs for as long as those stay positive, and never rising."""
    scores = _scores(_halves(draws))
    (within, pooled), length = _variances(scores), scores.shape[1]
    if not within:
        return 1.0
    power = np.abs(fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = fft.irfft(power.mean(axis=0))[:length] / length
    correlations = np.append(1.0, 1 - (within - covariances[1:]) / pooled)
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(scores.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(scores.size)))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _scores(draws: np.ndarray) -> np.ndarray:
    """Normal scores of the ranks. Ties share theirs."""
    _, place, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 0.375) / (draws.size + 0.25))[place].reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Within chains, and with what is between them."""
    within, length = draws.var(axis=1, ddof=1).mean(), draws.shape[1]
    return within, within * (length - 1) / length + draws.mean(axis=1).var(ddof=1)
