import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm, null_space

from jaxmc import MAP, log_likelihood, poisson
from jaxmc.fitting.grid_likelihood import Trace, blocks_loss
from jaxmc.linalg import stationary_vector, with_diagonal

TIMES = np.exp(np.random.default_rng(0).uniform(-5, 2, 600))


def random_blocks(seed):
    D = np.random.default_rng(seed).random((2, 2, 2)) ** 2
    D[0] -= np.diag(D.sum((0, 2)))
    return D


def forward_algorithm(D0, D1, times):
    row = null_space((D0 + D1).T, 1e-9)[:, 0] @ D1
    row, total = row / row.sum(), 0.0
    for factor in expm(D0 * times[:, None, None]) @ D1:
        row = row @ factor
        row, total = row / row.sum(), total + np.log(row.sum())
    return total


@given(st.integers(0, 10_000), st.sampled_from([1e-9, 1.0, 1e9]))
def test_it_is_the_forward_algorithm_in_any_unit(seed, unit):
    D0, D1 = random_blocks(seed)
    expected = forward_algorithm(D0, D1, TIMES) - len(TIMES) * np.log(unit)
    assert_allclose(log_likelihood(MAP(D0 / unit, D1 / unit), TIMES * unit), expected, 1e-11)


def test_a_gap_whose_density_underflows():
    times = np.append(TIMES[1:], 1e9)
    disguised = MAP([[-3, 1], [1, -3]], [[2, 0], [0, 2]])
    assert_allclose(log_likelihood(disguised, times), 600 * np.log(2) - 2 * times.sum(), 1e-12)


def test_the_binned_likelihood_and_its_gradient_follow_the_exact_ones():
    trace = Trace.of(TIMES, 0.0)

    @jax.jit
    @jax.value_and_grad
    def binned(D):
        return -len(TIMES) * blocks_loss(
            stationary_vector(D.sum(0)), with_diagonal(D[0], D[1].sum(1)), D[1], trace
        )

    D, step = random_blocks(1), 1e-6 * random_blocks(2)
    value, gradient = binned(D)
    assert_allclose(value, forward_algorithm(*D, TIMES), atol=0.05)
    change = np.sum(gradient * step) * 2
    assert_allclose(change, binned(D + step)[0] - binned(D - step)[0], 1e-6)
    exact = forward_algorithm(*(D + step), TIMES) - forward_algorithm(*(D - step), TIMES)
    assert_allclose(change, exact, 1e-3)


def test_bad_times_are_named():
    with pytest.raises(ValueError, match=r"times\[1\] is -2"):
        log_likelihood(poisson(1.0), [1, -2])
