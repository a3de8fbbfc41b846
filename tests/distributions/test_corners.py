"""Corners in which a distribution can go silently wrong, each against an independent value."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import BMAP, Deterministic, Empirical, Gamma, LogNormal, Queue, exponential, poisson

slow = pytest.mark.slow
both_precisions = pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=slow)]
)


def in_dtype(dtype, model):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), model)


def second_derivative(function):
    return jax.jit(jax.hessian(function))


@slow
def test_the_second_derivative_of_an_inverted_quantile():
    """This is M/M/1, whose percentile is log(10 a) / (1 - a)."""

    def percentile(a):
        return Queue(poisson(a), Gamma(1.0, 1.0)).solve(terms=256).wait.ppf(0.9)

    assert_allclose(second_derivative(percentile)(0.5), 8 + 16 * np.log(5), 1e-7)


@slow
def test_the_second_derivative_of_a_lower_class_s_quantile():
    def percentile(a):
        arrivals = jaxmc.MarkedMAP.merge(poisson(a), poisson(0.3))
        queue = jaxmc.MulticlassQueue(arrivals, [exponential(1.0)] * 2, "priority")
        return queue.solve().classes[1].wait.ppf(0.9)

    low, middle, high = (percentile(a) for a in (0.299, 0.3, 0.301))
    assert_allclose(second_derivative(percentile)(0.3), (low - 2 * middle + high) / 1e-6, 1e-4)


def test_a_second_derivative_survives_a_loop_around_it():
    """JAX drops custom rules in the body of a loop. Here G = min(p / (1 - p), 1)."""

    def G(p):
        return jaxmc.solve_g(jax.numpy.stack([p, 0 * p, 1 - p]).reshape(3, 1, 1)).value[0, 0]

    looped = second_derivative(lambda p: jax.lax.map(G, p * np.ones(2))[0])
    assert_allclose(looped(0.25), 2 / 0.75**3, 1e-9)


@slow
@pytest.mark.parametrize("rate", [2500.0, 3300.0])
def test_a_quantile_inside_the_atom_is_flat_however_few_wait(rate):
    def measures(a):
        wait = Queue(poisson(a), exponential(1.0), 5000).solve().wait
        return wait.ppf(0.9) + wait.std()

    assert_allclose(second_derivative(measures)(rate), 0, atol=1e-30)


def test_a_wait_that_hardly_varies_gets_more_nodes():
    wait = Queue(poisson(3.0), Gamma(400, 1 / 400), capacity=20).solve().wait
    assert_allclose(wait.median(), 18.710933, 1e-7)


@pytest.mark.parametrize(
    ("service", "longest"),
    [(Deterministic(1.0), 1), pytest.param(Empirical([0.5, 1.5]), 1.5, marks=slow)],
)
def test_a_bounded_time_ends_at_its_bound(service, longest):
    result = Queue(poisson(1.0), service, capacity=3).solve()
    assert [result.wait.ppf(1.0), result.sojourn.isf(0.0)] == [2 * longest, 3 * longest]


def test_a_time_that_never_varies_has_a_flat_deviation():
    def deviation(d):
        return Queue(poisson(1.0), Deterministic(d), np.inf).solve().sojourn.std()

    assert jax.jit(jax.grad(deviation))(1.0) == 0


@both_precisions
def test_samples_that_tie_make_atoms_in_a_batch(dtype):
    """Below the least sample, the work is that of M/D/1 and exceeds t with 1 - exp(r t) / 2."""
    r = 0.25 / 1.1
    queue = Queue(BMAP([[[-r]], [[0]], [[r]]]), Empirical(([1] * 9 + [2]) * 200))
    result = in_dtype(dtype, queue).solve()
    first, second = np.exp(r) / 2, 0.9 / 2
    assert_allclose(result.wait.sf(1.0), 1 - (first + second) / 2, atol=5e-5)
    assert result.wait.median() == 1
    # Two of the shortest samples end together for the second of a batch that finds no work.
    assert_allclose(np.diff(result.sojourn.cdf([1.99999, 2])), (0.1 + 0.81) / 4, atol=1e-4)


@slow
def test_a_quantile_in_an_atom_moves_with_the_atom():
    def median(x):
        arrivals = BMAP(x[0] * np.array([-1.0, 0, 0, 0, 1]).reshape(5, 1, 1))
        return Queue(arrivals, Deterministic(x[1])).solve().wait.ppf(0.6)

    value, slopes = jax.value_and_grad(median)(np.array([0.1, 0.1]))
    assert_allclose([value, *slopes], [0.2, 0, 2], atol=1e-12)


@both_precisions
def test_the_deviation_of_a_long_wait_in_a_full_buffer(dtype):
    """Behind n others the wait is Erlang's, and 9,999 - n is geometric with a mean of 10."""
    queue = in_dtype(dtype, Queue(poisson(1.1), exponential(1.0), capacity=10000))
    assert_allclose(queue.solve().wait.std(), np.sqrt(9989 + 110), 1e-3)


@slow
@pytest.mark.parametrize(
    "queue",
    [
        Queue(poisson(1.5), Deterministic(1.0), capacity=1000),
        Queue(jaxmc.DiscreteMAP([[0.1]], [[0.9]]), jaxmc.DiscreteMAP([[0.3]], [[0.7]]), 1, 10000),
        jaxmc.FluidQueue([[-1, 1], [1, -1]], [0, 3], 1, capacity=2000.0),
    ],
    ids=lambda queue: queue.model,
)
def test_other_full_buffers_keep_their_deviation_in_float32(queue):
    narrow, wide = (in_dtype(dtype, queue).solve().sojourn for dtype in (np.float32, np.float64))
    assert_allclose(wide.var(), wide.moment(2) - wide.mean() ** 2, 1e-5)
    assert_allclose(narrow.std(), wide.std(), 1e-3)


@both_precisions
def test_the_variance_of_the_number_in_heavy_traffic(dtype):
    """By Takacs' recurrence, with the moments 1, 11 and 231 of the service."""
    a = 0.995
    wait = a * 11 / (2 * (1 - a))
    variance = a * (wait + 1) + a**2 * (wait**2 + a * 231 / (3 * (1 - a)) + 10)
    number = in_dtype(dtype, Queue(poisson(a), Gamma(0.1, 10.0))).solve().number
    assert_allclose(number.var(), variance, 1e-3)
    exact = Queue(poisson(a), Gamma(0.1, 10.0)).solve().number
    assert_allclose(number.sf(200), exact.sf(200), 1e-3)


@both_precisions
def test_a_loss_that_comes_from_the_far_tail_of_the_service(dtype):
    queue = Queue(poisson(0.1), LogNormal(-1.125, 1.5), capacity=200)
    assert_allclose(in_dtype(dtype, queue).solve().loss_probability, 2.013e-7, 1e-3)


@slow
def test_the_lost_mass_bounds_the_error_of_a_loss():
    queue = Queue(poisson(0.1), LogNormal(-0.5, 1.0), capacity=100)
    grown, short = queue.solve(), queue.solve(terms=256)
    error = abs(short.loss_probability - grown.loss_probability)
    assert grown.loss_probability / 2 < error <= short.lost_mass
    assert grown.lost_mass < 1e-3 * grown.loss_probability


@slow
def test_a_float32_gradient_in_microseconds():
    def late(a, speed):
        queue = Queue(poisson(a), exponential(speed), service_batch=(2, 4))
        return queue.solve().wait.sf(0.7 / speed)

    difference = (late(2.0001, 1.0) - late(1.9999, 1.0)) / 0.0002
    assert_allclose(difference, 0.1579, 1e-3)
    slope = jax.grad(late)(np.float32(2e6), np.float32(1e6))
    assert_allclose(slope, difference * 1e-6, 1e-3)


def test_a_law_in_slots_is_approximated_with_its_own_variance():
    law = jaxmc.PhaseType.approximate(jaxmc.DiscretePhaseType([1], [[0.75]]), 4)
    assert_allclose([law.mean(), law.scv()], [4, 0.75], 1e-9)


@pytest.mark.parametrize(
    "discipline", ["fcfs", *(pytest.param(d, marks=slow) for d in ("priority", "preemptive"))]
)
def test_a_class_of_rate_0_is_the_limit_of_a_rare_one(discipline):
    """Cobham's formulas, with the classes at the rates 0.5 and `rate`."""

    def solve(rate):
        arrivals = jaxmc.MarkedMAP.merge(poisson(0.5), poisson(rate))
        return jaxmc.MulticlassQueue(arrivals, [exponential(1.0)] * 2, discipline).solve().classes

    def wait(rate):
        return (0.5 + rate) / (0.5 - rate) / (1 if discipline == "fcfs" else 0.5)

    usual, absent = solve(0.0)
    assert_allclose([usual.wait.mean(), absent.wait.mean()], [1, wait(0)], 1e-12)
    assert [absent.number.mean(), absent.throughput, absent.number.sf(0)] == [0, 0, 0]
    assert_allclose(absent.sojourn.sf(2.0), solve(1e-9)[1].sojourn.sf(2.0), 1e-7)
    slope = jax.jit(jax.jacfwd(lambda rate: solve(rate)[1].wait.mean()))(0.0)
    assert_allclose(slope, float(mp.diff(wait, 0)), 1e-9)


def test_a_plain_call_that_cannot_answer_raises():
    with pytest.raises(ValueError, match="the scv of this MAP is not defined"):
        poisson(0.0).scv()
    assert np.isnan(jax.jit(lambda law: law.scv())(poisson(0.0)))
