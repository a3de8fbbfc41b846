import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmc
from jaxmc import Deterministic, TimeVaryingQueue, exponential, poisson
from tests.queues.days.test_days import CASES, RUSH, day_of

slow = pytest.mark.slow


def assert_within_errors(run, measure, expected):
    """An event too rare to have been seen has a standard error of 0."""
    assert (abs(measure(run) - expected) <= 4.5 * run.standard_error(measure) + 1e-3).all()


@pytest.mark.parametrize(
    "day",
    [
        RUSH._replace(capacity=6, start=3),
        *(pytest.param(day_of(case), marks=slow) for case in CASES),
        pytest.param(RUSH._replace(capacity=6, periodic=True), marks=slow),
    ],
)
def test_a_run_agrees_with_the_exact_day(day):
    run = jaxmc.simulate(day.queue(), key=jax.random.key(1), customers=60_000)
    exact = day.queue().solve(terms=None if day.capacity is None else 64)

    def measures(x):
        shares = x.abandon_probability, x.loss_probability, x.utilization
        return np.array([x.service_level(0.4 * day.interval), *shares, x.number.mean()])

    assert_within_errors(run, measures, measures(exact))
    assert run.converged
    assert f"{run.days:,} days" in repr(run)


@slow
def test_the_waits_agree_too():
    run = jaxmc.simulate(RUSH.queue(), key=jax.random.key(2), customers=200_000)

    def measures(x):
        return np.array([x.wait.mean(), x.wait.std(), x.wait.sf(0.5)])

    assert_within_errors(run, measures, measures(RUSH.queue().solve(terms=64)))


@slow
def test_with_servers_to_spare_any_service_gives_the_offered_load():
    rates, survival = [4.0, 0.0, 9.0], stats.lognorm(0.8).sf
    queue = TimeVaryingQueue(rates, jaxmc.LogNormal(0.0, 0.8), 60, interval=0.5)
    left = [integrate.quad(survival, age / 2, (age + 1) / 2)[0] for age in range(3)]
    run = jaxmc.simulate(queue, key=jax.random.key(0), customers=50_000)
    assert_within_errors(run, lambda x: x.number.mean(), np.convolve(rates, left)[:3])


@slow
def test_a_constant_cycle_with_a_timeout_is_the_steady_queue():
    laws = {"service": exponential(1.0), "servers": 3, "patience": Deterministic(0.7)}
    queue = TimeVaryingQueue([3.5, 3.5], interval=0.3, periodic=True, **laws)
    steady = jaxmc.Queue(poisson(3.5), **laws).solve()

    def measures(x):
        return np.array([x.abandon_probability, x.wait.mean(), x.number.mean()]).T

    run = jaxmc.simulate(queue, key=jax.random.key(0), customers=100_000)
    assert_within_errors(run, measures, measures(steady))


def test_a_backlog_of_fixed_services_follows_the_rule_for_going_off_duty():
    """Of five, three start at once. Two of those leave with their servers, and one ends at 2.5."""
    queue = TimeVaryingQueue(0.0, Deterministic(2.5), [3, 1, 1, 1, 1, 0], interval=1.0, start=5)
    run = jaxmc.simulate(queue, key=jax.random.key(0), customers=1000)
    assert_allclose(run.number.mean(), [5, 3, 2, 2, 1, 1])
    assert_allclose(run.utilization, [1, 1, 1, 1, 1, 0])
    assert_allclose(run.service_level(100.0), 0)


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [(9.0, {"periodic": True}, "no steady state"), (1e7, {}, "past the limit of 25,000,000")],
)
def test_a_hopeless_run_is_refused(rate, options, message):
    queue = TimeVaryingQueue([rate], exponential(1.0), 2, interval=1.0, **options)
    with pytest.raises(ValueError, match=message):
        jaxmc.simulate(queue, key=jax.random.key(0))
