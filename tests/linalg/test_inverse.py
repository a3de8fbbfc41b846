import jax
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxmc.linalg import inverse, pivoted_inverse, sojourn_times


@pytest.mark.parametrize("m", [1, 7, 67])
def test_inverses_match_lapack(m):
    rng = np.random.default_rng(m)
    rates, exits = rng.uniform(size=(2, m, m)), rng.uniform(size=(2, m))
    matrix = np.eye(m) * (rates.sum(-1) + exits)[..., None] - rates
    expected = np.linalg.inv(matrix)
    np.testing.assert_allclose(inverse(matrix), expected, rtol=1e-11)
    np.testing.assert_allclose(sojourn_times(rates, exits), expected, rtol=1e-11)


def test_pivoting_gets_past_a_zero_diagonal():
    matrix = np.random.default_rng(0).normal(size=(2, 9, 9)) * (1 - np.eye(9))
    np.testing.assert_allclose(pivoted_inverse(matrix), np.linalg.inv(matrix), atol=1e-11)


def test_sojourn_times_keep_relative_accuracy_when_nearly_singular():
    rng = np.random.default_rng(1)
    rates, exits = 10 ** rng.uniform(-12, 0, (35, 35)), 1e-30 * rng.uniform(size=35)
    with mpmath.workdps(70):
        matrix = -mpmath.matrix(rates)
        for i in range(35):
            matrix[i, i] += mpmath.fsum([*rates[i], exits[i]])
        expected = np.array((matrix**-1).tolist(), dtype=float)
    np.testing.assert_allclose(sojourn_times(rates, exits), expected, rtol=1e-13)


def test_derivatives():
    rates, exits = np.random.default_rng(2).uniform(size=(3, 3)), np.ones(3)
    check_grads(jax.jit(sojourn_times), (rates, exits), 2, modes=["rev"])
    for invert in (inverse, pivoted_inverse):
        check_grads(jax.jit(invert), (3 * np.eye(3) - rates,), 1)
