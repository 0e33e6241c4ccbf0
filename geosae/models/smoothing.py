"""Variance functions, on arrays."""

import numpy as np


def pooled_variances(variance: np.ndarray, plots: np.ndarray) -> np.ndarray:
    """One within-area variance for all areas, over each area's plot count.

        s² = Σ (n_i − 1) n_i v_i / Σ (n_i − 1),    ψ_i = s² / n_i

    An area with one plot adds nothing to s², and still gets a variance.
    """
    known = (plots > 1) & ~np.isnan(variance)
    within = np.average(plots[known] * variance[known], weights=plots[known] - 1)
    return within / plots
