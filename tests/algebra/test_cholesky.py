import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import slow
from geosae.algebra.cholesky import Pattern


def random_matrix(rng, mask):
    values = np.tril(mask * rng.normal(size=mask.shape), -1)
    values += values.T
    return values + np.diag(np.abs(values).sum(axis=1) + rng.uniform(0.1, 1, len(mask)))


@pytest.mark.parametrize("size", [1, 2, 9, 60, 400])
@pytest.mark.parametrize("neighbours", [0, 1, 4, 1000])
@slow
def test_against_dense_algebra(size, neighbours):
    rng = np.random.default_rng(size + neighbours)
    mask = np.tril(rng.random((size, size)) < neighbours / size) | np.eye(size, dtype=bool)
    entries = rng.permutation(np.argwhere(mask)).T
    at = tuple(entries)
    first, second, link = (random_matrix(rng, mask) for _ in range(3))
    link /= 50 * np.abs(link).max()
    pattern = Pattern(size, *entries.copy())

    factor, sides = pattern.factor(first[at]), rng.normal(size=(size, 3))
    assert factor.log_det == pytest.approx(np.linalg.slogdet(first)[1])
    assert_allclose(factor.inverse(), np.linalg.inv(first)[at], atol=1e-12)
    assert_allclose(factor.solve(sides), np.linalg.solve(first, sides), atol=1e-11)
    trace = np.trace(np.linalg.solve(first, second))
    assert pattern.trace(factor.inverse(), second[at]) == pytest.approx(trace)

    inverse = np.linalg.inv(np.block([[first, link], [link, second]]))
    corner, cross = pattern.coupled_inverse(first[at], link[at], second[at])
    assert_allclose(corner, inverse[:size, :size][at], atol=1e-12)
    assert_allclose(cross, (inverse[:size, size:] + inverse[size:, :size])[at] / 2, atol=1e-12)


def test_an_indefinite_matrix_is_refused():
    pattern = Pattern(2, np.array([0, 1, 1]), np.array([0, 0, 1]))
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factor(np.array([1.0, 2.0, 1.0]))
