"""The second-order MSE of the spatial model: Singh, Shukla and Kundu (2005, Survey Methodology
31, 183-195).

In the symbols of `sar_likelihood`, with C the covariance of β, F the inverse of the information
matrix, and K_j and K_jk the derivatives of K, the MSE is the diagonal of

    M + (M K X) C (M K X)ᵀ + Σ_jk F_jk [M K_j G K_k M − 2 M K_j M K_k M + ½ M K_jk M]

Each product in the sum, and each trace in the information, is a derivative of a selected
inverse. With a small ε and any sparse A,

    (M⁻¹ + εA)⁻¹ = M − ε M A M + ε² M A M A M − ...

so two selected inverses, at +ε and −ε, give both products by central differences. The product
with G in the middle comes in the same way from the inverse of [[M⁻¹, εB], [εB, K]].
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from geosae.models.area.sar_likelihood import SarState

# STEP balances rounding, which grows as 1/ε², against truncation, which grows as ε². The sum weighs
# more where areas are few, so there two long steps are extrapolated to ε = 0 (Richardson).
STEP, LONG_STEP, FEW_AREAS = 2e-4, 2e-3, 1_000
# The expansion in ρ has failed when ρ could be anywhere in (−1, 1), or when what should be a small
# correction multiplies or divides an MSE by this much.
LARGEST_RHO_ERROR = 1.0
LARGEST_CORRECTION = 4.0


class Products(NamedTuple):
    """Named by their factors. The first four are on the pattern, the others are diagonals."""

    mnm: np.ndarray
    mbm: np.ndarray
    gbg: np.ndarray
    mbg: np.ndarray
    mnmnm: np.ndarray
    mnmbm: np.ndarray
    rho_term: np.ndarray  # M B G B M − 2 M B M B M + ½ M K_ρρ M


def singh_mse(state: SarState, rho_at_bound: bool, power: float = 0.0) -> tuple[np.ndarray, bool]:
    """The MSEs, and whether they had to take ρ as known.

    ``power`` is that of σ² in the adjustment of the likelihood that ``state`` maximises.
    """
    diagonal, x = state.model.pattern.diagonal, state.model.data.x
    given_data = state.inverses[0][diagonal]
    if len(x) < FEW_AREAS:
        near, far = _products(state, LONG_STEP), _products(state, 2 * LONG_STEP)
        products = Products(*((4 * a - b) / 3 for a, b in zip(near, far, strict=True)))
    else:
        products = _products(state, STEP)
    information = _information(state, products)

    mnm, mbm = products.mnm[diagonal], products.mbm[diagonal]
    scale_term = 2 * np.maximum(mnm - products.mnmnm, 0)
    mixed_term = mbm / 2 - 2 * products.mnmbm
    # ML and adjusted estimates are biased by −F shortfall, and so is M by its gradient times that.
    shortfall = np.array([-power, 0.0])
    if not state.model.reml:
        shortfall += [np.trace(matrix) / 2 for matrix in state.beta_sensitivities]
    gradient = np.column_stack([given_data - mnm, -mbm])

    def corrected(inverse: np.ndarray) -> np.ndarray:
        mse = state.plug_in_mse + inverse[0, 0] * scale_term + 2 * inverse[0, 1] * mixed_term
        mse += inverse[1, 1] * products.rho_term
        return mse + gradient @ (inverse @ shortfall)

    rho_known = corrected(np.diag([1 / information[0, 0], 0.0]))
    determinant = np.linalg.det(information)
    if not rho_at_bound and 0 < information[0, 0] < determinant * LARGEST_RHO_ERROR**2:
        mse = corrected(np.linalg.inv(information))
        if np.all((mse < rho_known * LARGEST_CORRECTION) & (rho_known < mse * LARGEST_CORRECTION)):
            return mse, False
    return rho_known, True


def _products(state: SarState, step: float) -> Products:
    model, pattern, diagonal = state.model, state.model.pattern, state.model.pattern.diagonal
    rho_step = step * (1 - abs(state.rho))  # relative to K, the size of B is about 1 / (1 − |ρ|)
    along_n, along_b = step * model.precision, rho_step * state.slope
    # Shifting the matrix by ε²K_ρρ/2 subtracts ½ M K_ρρ M at second order.
    bent = state.posterior + rho_step**2 * model.quadratic / state.sigma2

    def shifted(matrix: np.ndarray, shift: np.ndarray, sign: int) -> np.ndarray:
        return pattern.inverse(matrix + sign * shift)

    pairs = [
        (state.posterior, along_n),
        (bent, along_b),
        (bent, along_n + along_b),
        (state.prior, along_b),
    ]
    (coupled, cross), *inverses = model.together(
        partial(pattern.coupled_inverse, bent, along_b, state.prior),
        *[partial(shifted, *pair, sign) for pair in pairs for sign in (1, -1)],
    )
    centre = state.inverses[0][diagonal]
    plus, minus = inverses[::2], inverses[1::2]
    by_n, by_b, by_both = ((plus[i][diagonal] + minus[i][diagonal]) / 2 - centre for i in range(3))
    return Products(
        mnm=(minus[0] - plus[0]) / (2 * step),
        mbm=(minus[1] - plus[1]) / (2 * rho_step),
        gbg=(minus[3] - plus[3]) / (2 * rho_step),
        mbg=-cross / rho_step,
        mnmnm=by_n / step**2,
        mnmbm=(by_both - by_n - by_b) / (2 * step * rho_step),
        rho_term=(coupled[diagonal] - centre - 2 * by_b) / rho_step**2,
    )


def _information(state: SarState, products: Products) -> np.ndarray:
    """The REML information ½ tr(P V_j P V_k). It serves ML too, as in R's ``sae``."""
    trace, slope = state.model.pattern.trace, state.slope
    # tr(V⁻¹V_j V⁻¹V_k) = tr((G − M) K_j (G − M) K_k), and (G − M) K = M N.
    mixed = state.traces()[1] + trace(products.mnm, slope)
    information = np.array(
        [
            [trace(products.mnm, state.model.precision), mixed],
            [mixed, trace(products.gbg - 2 * products.mbg + products.mbm, slope)],
        ]
    )
    smoothed_x = state.smoothed[:, :-1]
    by_rho = state.times_covariance(state.times_derivatives(smoothed_x)[1])
    whitened = [state.smooth(columns)[1] for columns in (smoothed_x, by_rho)]
    sensitivities = state.beta_sensitivities
    for j, k in np.ndindex(2, 2):
        information[j, k] += np.trace(sensitivities[j] @ sensitivities[k])
        information[j, k] -= 2 * np.trace(state.covariance @ (whitened[j].T @ whitened[k]))
    return information / 2
