"""The default optimiser reaches each minimum. Any other reaches it, or says that it has not.

The losses differ only in the numbers that they close over, so each family is compiled once.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import Between, Positive, Queue, Simplex, Status, exponential, minimize, poisson

RTOL = {np.float32: 1e-3, np.float64: 1e-7}
both_dtypes = pytest.mark.parametrize("dtype", RTOL)


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def arrays(elements, size):
    return st.lists(elements, min_size=size, max_size=size).map(np.array)


def assert_reaches(result, right, dtype, scale=0.0):
    assert result.converged
    assert_allclose(result.parameters, right, RTOL[dtype], RTOL[dtype] * scale)


def mm1_cost(arrival, gap=1.0, weight=1.0, constant=0.0):
    """The mean number of M/M/1 plus a price of speed, least at the rate arrival (1 + gap)."""

    def cost(rate):
        number = jnp.where(rate > arrival, arrival / (rate - arrival), jnp.nan)
        return weight * (number + rate / (arrival * gap**2) + constant)

    return cost


def valley(unit, constant=0.0):
    def rosenbrock(point):
        x, y = point / unit
        return 100 * (y - x * x) ** 2 + (1 - x) ** 2 + constant

    return rosenbrock


@pytest.mark.parametrize(("arrival", "start"), [(1e6, 3e6), (1.0, 1.0001)])
def test_a_queue_in_large_units_and_from_a_steep_start(arrival, start):
    def cost(rate):
        result = Queue(poisson(np.float32(arrival)), exponential(rate)).solve()
        return result.number.mean() + rate / arrival

    with jax.enable_x64(False):
        assert_reaches(minimize(cost, start), 2 * arrival, np.float32)


@both_dtypes
@given(
    arrival=decades(-6, 9),
    gap=decades(-2, 2),
    first_gap=decades(-4, 4),
    weight=decades(-8, 8),
    constant=st.sampled_from([0.0, -3.0, 100.0, 1e6]),
)
def test_units_and_added_constants_do_not_matter(dtype, arrival, gap, first_gap, weight, constant):
    result = minimize(mm1_cost(arrival, gap, weight, constant), dtype(arrival * (1 + first_gap)))
    assert_reaches(result, arrival * (1 + gap), dtype)


@both_dtypes
@given(right=arrays(decades(-6, 9), 2), weights=arrays(decades(-6, 6), 2), start=st.integers(0, 1))
def test_mixed_scales_and_sensitivities(dtype, right, weights, start):
    right, weights = right.astype(dtype), weights.astype(dtype)
    result = minimize(lambda x: weights @ (x / right - 1) ** 2 + 1e4, np.full(2, start, dtype))
    assert_reaches(result, right, dtype)


@both_dtypes
@given(unit=arrays(decades(-6, 9), 2), constant=st.sampled_from([0.0, 100.0]))
def test_a_curved_valley_in_mixed_units(dtype, unit, constant):
    start = (np.array([-1.2, 1]) * unit).astype(dtype)
    assert_reaches(minimize(valley(unit.astype(dtype), constant), start), unit, dtype)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("loss", "right"),
    [
        pytest.param(lambda x: jnp.exp(x + 0.3) - float(np.exp(0.3)) * x, 0, id="noisy zero"),
        pytest.param(lambda x: -jnp.exp(-((x - 10) ** 2)), 10, id="plateau"),
        pytest.param(lambda x: x**4, 0, id="flat zero", marks=pytest.mark.slow),
    ],
)
@given(unit=decades(-6, 9), start=st.floats(3, 17))
def test_minima_at_zero_and_past_a_plateau(dtype, loss, right, unit, start):
    result = minimize(lambda x: loss(x / unit), dtype(start * unit))
    assert_reaches(result, right * unit, dtype, unit)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@given(
    unit=decades(-6, 9),
    aim=arrays(st.sampled_from([-1.0, 0.5, 1.5, 3.0]), 2),
    high=st.sampled_from([2.0, np.inf]),
)
def test_minima_at_a_boundary(dtype, unit, aim, high):
    aim = aim.astype(dtype)
    result = minimize(
        lambda x: ((x / unit - aim) ** 2).sum() + 100,
        np.array([1e-6 * unit, 1.999 * unit], dtype),
        constraints=Between(0.0, high * unit),
    )
    assert_reaches(result, unit * np.clip(aim, 0, high), dtype, unit)
    assert (result.parameters > 0).all()


def test_a_corner_of_a_simplex():
    result = minimize(lambda p: p @ np.array([3.0, 1, 2]), np.ones(3) / 3, constraints=Simplex())
    assert_reaches(result, [0, 1, 0], np.float64, 1)


def test_a_start_at_a_maximum_is_left():
    result = minimize(jnp.cos, 0.0)
    assert result.converged
    assert_allclose(result.loss, -1)


def test_parameters_that_the_loss_cannot_tell_apart_or_does_not_read():
    result = minimize(lambda x: (x[0] * x[1] - 3) ** 2 + 1, np.ones(3), constraints=Positive())
    assert result.converged
    assert_allclose(result.parameters[:2].prod(), 3)


@pytest.mark.parametrize("constraints", [Simplex(), None], ids=["simplex", "own softmax"])
@given(weights=arrays(st.floats(1, 4), 2))
def test_adam_converges_beside_a_direction_that_changes_nothing(constraints, weights):
    weights, shares = weights.astype(np.float32), jax.nn.softmax if constraints is None else abs
    start, adam = np.float32([0.3, 0.7]), optax.adam(0.02)
    result = minimize(
        lambda x: weights**2 @ (1 / shares(x)), start, constraints=constraints, optimizer=adam
    )
    assert result.converged
    assert_allclose(shares(result.parameters), weights / weights.sum(), 1e-3)


def test_a_kink_is_not_certified():
    def ridge(x):
        return jnp.maximum(x[0] - 10 * x[1], 10 * x[1] - 2 * x[0]) + (x[0] - 5) ** 2

    assert not minimize(ridge, np.array([1.0, 3.0])).converged


@pytest.mark.parametrize(
    ("loss", "start", "optimizer"),
    [
        (mm1_cost(1e6), np.float64(3e6), optax.sgd(1e-2)),
        (mm1_cost(1e-6), np.float64(3e-6), optax.sgd(1e-20)),
        (lambda x: (x - 1) ** 2 + 100, np.float32(0), optax.adam(1e-3)),
        (lambda x: (x - 1e-6) ** 2 + 100, np.float32(0), optax.adam(1e-12)),
        (valley(1.0, 100.0), np.float32([0.9, 0.81]), optax.sgd(1e-5)),
    ],
)
def test_an_optimiser_that_crawls_says_so(loss, start, optimizer):
    result = minimize(loss, start, optimizer=optimizer)
    assert (result.status, bool(result.converged)) == (Status.MAX_STEPS, False)


@given(rate=decades(-4, 0), constant=st.sampled_from([0.0, 100.0, 1e6]), right=st.integers(0, 1))
def test_adam_has_converged_just_when_it_has_arrived(rate, constant, right):
    right = float(right)
    loss = lambda x: (x - right) ** 2 + constant  # noqa: E731
    result = minimize(loss, np.float32(1 - right), optimizer=optax.adam(rate))
    error = abs(result.parameters - right)
    assert error < 1e-3 if result.converged else error > 1e-5
    assert result.converged or rate < 0.01
