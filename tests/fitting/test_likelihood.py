import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm, null_space

from jaxmc import MAP, erlang, log_likelihood, poisson
from jaxmc.core.arrays import kernel_settings
from jaxmc.fitting.binned_likelihood import BinnedTrace, blocks_loss
from jaxmc.linalg import stationary_vector, with_diagonal

TIMES = np.exp(np.random.default_rng(0).uniform(-5, 2, 600))
TICK = 0.5
ROUNDED = TICK * np.round(TIMES / TICK)


def random_blocks(seed):
    D = np.random.default_rng(seed).random((2, 2, 2)) ** 2
    D[0] -= np.diag(D.sum((0, 2)))
    return D


def blurred(D0, time, tick):
    """The mean of exp(D0 t) under the triangular law around `time`, by Gauss's quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    sides = np.array([-1, 1] if time else [1])[:, None, None, None]
    away = (nodes[:, None, None] + 1) / 2
    heights = weights[:, None, None] / 2 * (1 - away)
    return (heights * expm(D0 * (time + sides * away * tick))).sum((0, 1))


def forward_algorithm(D0, D1, times, tick=0.0):
    values, index = np.unique(times, return_inverse=True)
    factors = [blurred(D0, t, tick) for t in values] if tick else expm(D0 * values[:, None, None])
    row = null_space((D0 + D1).T, 1e-9)[:, 0] @ D1
    row, total = row / row.sum(), 0.0
    for factor in np.asarray(factors)[index] @ D1:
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


@pytest.mark.parametrize("tick", [0.0, TICK])
def test_the_binned_likelihood_and_its_gradient_follow_the_exact_ones(tick):
    times = ROUNDED if tick else TIMES
    trace = BinnedTrace.of(times, tick)

    @jax.jit
    @kernel_settings
    @jax.value_and_grad
    def binned(D):
        D0, phases = with_diagonal(D[0], D[1].sum(1)), stationary_vector(D.sum(0))
        return -len(times) * blocks_loss(phases, D0, D[1], trace)

    D, step = random_blocks(1), 1e-6 * random_blocks(2)
    value, gradient = binned(D)
    assert_allclose(value, forward_algorithm(*D, times, tick), atol=0.05)
    change = np.sum(gradient * step) * 2
    assert_allclose(change, binned(D + step)[0] - binned(D - step)[0], 1e-6)
    up, down = (forward_algorithm(*moved, times, tick) for moved in (D + step, D - step))
    assert_allclose(change, up - down, 1e-3)


@given(st.integers(0, 10_000))
def test_a_rounded_interval_counts_with_the_chance_of_its_record(seed):
    D = random_blocks(seed)
    found = log_likelihood(MAP(*D), ROUNDED, resolution=TICK)
    assert_allclose(found, forward_algorithm(*D, ROUNDED, TICK), 1e-11)


def test_the_chance_of_a_record_is_what_a_coarse_clock_shows():
    ticks = np.diff(np.floor(np.cumsum(np.random.default_rng(0).exponential(0.5, 200_000))))
    chances = [np.exp(log_likelihood(poisson(2.0), [k], resolution=1)) for k in range(3)]
    assert_allclose(chances, [np.mean(ticks == k) for k in range(3)], 0.03)


def test_rounded_weighted_and_censored_samples_under_grad():
    times, weights, censored = np.array([0, 0.5, 3, 3]), np.array([2, 1, 0.5, 4]), np.arange(4) == 3

    def expected(rate):
        sf = stats.gamma(2, scale=1 / rate).sf
        chances = np.where(
            censored, sf(times), (sf(times - TICK / 2) - sf(times + TICK / 2)) / TICK
        )
        return weights @ np.log(chances)

    def found(rate):
        options = {"resolution": TICK, "weights": weights, "censored": censored}
        return log_likelihood(erlang(2, rate), times, **options)

    value, slope = jax.jit(jax.value_and_grad(found))(1.5)
    assert_allclose(value, expected(1.5), 1e-12)
    assert_allclose(slope, (expected(1.5 + 1e-5) - expected(1.5 - 1e-5)) / 2e-5, 1e-7)


def test_bad_times_are_named():
    with pytest.raises(ValueError, match=r"times\[1\] is -2"):
        log_likelihood(poisson(1.0), [1, -2])
    with pytest.raises(ValueError, match="independent samples"):
        log_likelihood(poisson(1.0), [1, 2], weights=[1, 2])


def test_a_plain_call_with_no_answer_raises():
    with pytest.raises(ValueError, match="not valid"):
        log_likelihood(jax.tree.map(lambda x: x * np.nan, MAP(*random_blocks(0))), TIMES)
