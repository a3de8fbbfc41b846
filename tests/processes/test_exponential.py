import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.linalg import expm

from jaxmc.linalg.exponential import evolve

TIMES = np.array([0.0, 1e-7, 0.3, 2.0, 40.0])


def transition_matrix(rates, exits, t=1.0):
    eye = jnp.eye(len(rates), dtype=rates.dtype)
    return evolve(eye, rates, exits, jnp.asarray(t)[..., None]).occupancy


exponentials = jax.jit(transition_matrix)


def random_chain(seed, decades=0):
    random = np.random.default_rng(seed)
    scales = 10 ** random.uniform(-decades, decades, (3, 4))
    rates = random.random((3, 4)) * scales * (1 - np.eye(3, 4))
    return rates[:, :3], rates[:, 3]


def generator(rates, exits):
    return rates - np.diag(rates.sum(1) + exits)


def exact(rates, exits, t):
    with mpmath.workdps(80):
        T = mpmath.matrix(rates.tolist())
        for i in range(3):
            T[i, i] = -mpmath.fsum([*rates[i], exits[i]])
        return np.array(mpmath.expm(T * t).tolist(), float)


@given(st.integers(0, 10_000))
def test_every_entry_keeps_its_digits_with_rates_twelve_decades_apart(seed):
    rates, exits = random_chain(seed, decades=6)
    slowest = 1 / np.linalg.inv(-generator(rates, exits)).sum(1).max()
    times = np.array([1e-9, 1e-3, 0.1 / slowest, 1 / slowest, 100 / slowest])
    expected = [exact(rates, exits, t) for t in times]
    assert_allclose(exponentials(rates, exits, times), expected, rtol=1e-11, atol=1e-200)


@pytest.mark.parametrize("unit", [1e-100, 1e-6, 1.0, 1e6, 1e100])
def test_the_unit_of_time_does_not_matter(unit):
    rates, exits = random_chain(0)
    expected = [expm(generator(rates, exits) * t) for t in TIMES]
    assert_allclose(exponentials(rates / unit, exits / unit, TIMES * unit), expected, rtol=1e-11)


def test_generators_and_growing_matrices_are_accepted():
    rates, exits = random_chain(1)
    for leak in 0 * exits, -exits:
        expected = [expm(generator(rates, leak) * t) for t in np.minimum(TIMES, 3)]
        assert_allclose(exponentials(rates, leak, np.minimum(TIMES, 3)), expected, rtol=1e-11)


def test_times_that_cannot_be_followed_are_nan_not_wrong():
    times = np.array([1.0, np.inf, -1.0, np.nan, 1e30])
    ends = exponentials(np.zeros((3, 3)), np.ones(3), times)[:, 0, 0]
    assert_allclose(ends, [np.exp(-1), 0, np.nan, np.nan, 0])
    too_stiff = exponentials(np.zeros((3, 3)), np.array([1e-30, 1, 1]), times)
    assert np.isnan(too_stiff[-1]).all()


def test_two_derivatives_in_both_modes_with_structural_zeros():
    rates, exits = np.diag([2.0, 1.0], 1), np.array([0.0, 0.0, 3.0])

    @jax.jit
    def outputs(rates, exits, t):
        state = evolve(jnp.array([1.0, 0, 0]), rates, exits, t)
        return state.occupancy.sum() + state.absorbed**2

    check_grads(outputs, (rates, exits, 1.5), order=1, rtol=1e-6)
    slope = jax.jit(jax.grad(outputs, (0, 1, 2)))
    check_grads(slope, (rates, exits, 1.5), order=1, modes=["fwd"], rtol=1e-6)


def test_members_of_a_batch_do_not_affect_each_other():
    rates, exits = random_chain(2)
    speeds = np.array([1, 1e9, np.nan])
    batch = jax.jit(jax.vmap(lambda s: transition_matrix(rates * s, exits * s, 2.0)))(speeds)
    assert_allclose(batch[0], expm(2 * generator(rates, exits)), rtol=1e-12)
    assert (batch[1] == 0).all()
    assert np.isnan(batch[2]).all()
