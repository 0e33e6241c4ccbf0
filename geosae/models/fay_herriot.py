"""The Fay-Herriot model on arrays, in time linear in the areas.

    direct_i = x_iᵀβ + u_i + e_i,    u_i ~ N(0, σ²),    e_i ~ N(0, ψ_i)

Fay and Herriot (1979, JASA 74, 269-277). The second-order MSE is that of Datta and Lahiri (2000,
Statistica Sinica 10, 613-627) for REML and ML, and that of Datta, Rao and Smith (2005,
Biometrika 92, 183-196) for the moment method.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from geosae.models.regression import Regression, Solution, qr_triangle, squared_lengths


class WeightedFit:
    """Generalised least squares on the sampled areas at one value of σ².

    The covariance of the coefficients is ``root @ root.T``.
    """

    def __init__(self, x_rows: np.ndarray, y: np.ndarray, total_var: np.ndarray) -> None:
        self.weights = 1 / total_var
        spread = np.sqrt(self.weights)
        weighted = x_rows * spread
        # The normal equations are quicker, but lose digits when the weights are very unequal.
        if total_var.max() < 1e6 * total_var.min():
            triangle = np.linalg.cholesky(weighted @ weighted.T).T
        else:
            triangle = qr_triangle(weighted.T)
        self.root = np.linalg.inv(triangle)
        self._basis = self.root.T @ weighted
        self.coefficients = self.root @ (self._basis @ (spread * y))
        self.residuals = y - self.coefficients @ x_rows
        self.scaled = self.residuals * self.weights

    def reml_correction(self) -> float:
        """tr(C XᵀV⁻²X): what the score loses to the estimation of β."""
        return float(squared_lengths(self._basis.T) @ self.weights)

    def equation(self, method: str) -> float:
        """The method's estimating equation. Positive means that σ² should be larger."""
        if method == "moment":
            return float(self.scaled @ self.residuals) - (len(self.weights) - len(self.root))
        score = float(self.scaled @ self.scaled - self.weights.sum())
        return score + self.reml_correction() if method == "reml" else score

    def loglik(self, restricted: bool = False) -> float:
        value = (np.log(self.weights / (2 * np.pi)).sum() - self.scaled @ self.residuals) / 2
        return float(value + restricted * np.log(np.abs(np.diag(self.root))).sum())


class FayHerriot:
    def __init__(self, data: Regression, method: str) -> None:
        self.data, self.method = data, method
        self._x_rows = np.ascontiguousarray(data.x.T.compress(data.sampled, axis=1))
        self._y = data.y[data.sampled]
        self._sampling_var = 1 / data.precision[data.sampled]

    def at(self, sigma2: float) -> WeightedFit:
        return WeightedFit(self._x_rows, self._y, self._sampling_var + sigma2)

    def estimate_sigma2(self) -> float:
        """The highest of the likelihood's peaks, or the moment equation's single root.

        Unequal sampling variances can give the likelihood several peaks, so the equation is
        scanned over the whole range in which it can change sign.
        """
        smallest, typical = self._sampling_var.min(), 1 / np.mean(1 / self._sampling_var)
        power = 1 if self.method == "moment" else 2

        @cache
        def equation(sigma2: float) -> float:
            """Scaled to be nearly a straight line, which the root finder likes."""
            return self.at(sigma2).equation(self.method) * (sigma2 + typical) ** power

        residual_var = self._y @ self._y / (len(self._y) - len(self._x_rows))
        # Every equation is negative once σ² > r + √(r max ψ), for the residual variance r.
        ladder = [1.01 * (residual_var + np.sqrt(residual_var * self._sampling_var.max()))]
        while ladder[-1] > smallest / 4:
            ladder.append(ladder[-1] / 2.5)
        ladder.append(0.0)
        peaks = [0.0] if equation(0.0) <= 0 else []
        peaks += [
            brentq(equation, low, high, xtol=1e-13 * smallest, rtol=1e-12)
            for high, low in pairwise(ladder)
            if equation(low) > 0 >= equation(high)
        ]
        if len(peaks) == 1:
            return float(peaks[0])
        return float(max(peaks, key=lambda peak: self.at(peak).loglik(self.method == "reml")))

    def solve(self, sigma2: float) -> Solution:
        """EBLUPs and MSEs. An unsampled area is the limit of an infinite sampling variance."""
        data, fit = self.data, self.at(sigma2)
        on_regression = 1 / (1 + sigma2 * data.precision)  # 1 − γ
        synthetic = data.x @ fit.coefficients
        variance, bias = self._sigma2_error(fit)
        from_effect = sigma2 * on_regression  # g1
        from_beta = on_regression**2 * squared_lengths(data.x @ fit.root)  # g2
        from_sigma2 = on_regression**2 * on_regression * data.precision * variance  # g3
        # The bias-corrected g1 estimates a variance, so it stops at zero.
        corrected = np.maximum(from_effect + from_sigma2 - bias * on_regression**2, 0)
        return Solution(
            coefficients=fit.coefficients,
            covariance=fit.root @ fit.root.T,
            sigma2=sigma2,
            loglik=fit.loglik(),
            eblup=data.y + on_regression * (synthetic - data.y),
            mse=corrected + from_beta + from_sigma2,
        )

    def _sigma2_error(self, fit: WeightedFit) -> tuple[float, float]:
        """The asymptotic variance and bias of the estimate of σ²."""
        count, total, squares = len(fit.weights), fit.weights.sum(), fit.weights @ fit.weights
        if self.method == "moment":
            return 2 * count / total**2, 2 * (count * squares - total**2) / total**3
        return 2 / squares, -fit.reml_correction() / squares if self.method == "ml" else 0.0


def fit_fay_herriot(data: Regression, method: str) -> Solution:
    model = FayHerriot(data, method)
    return model.solve(model.estimate_sigma2())
