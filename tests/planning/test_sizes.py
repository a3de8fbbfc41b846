"""Jobs that take several servers at once."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxmc import Log, plan
from jaxmc.optimize.root import least_without
from jaxmc.simulation.recursion import Shifts, waits_of_jobs
from tests.simulation.heap import job_waits, ticking_job_waits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
JOBS = st.lists(
    st.tuples(st.integers(0, 3), st.integers(0, 9), st.integers(1, 6)), min_size=1, max_size=30
)


def least_servers(times, services, sizes, target, q):
    needed = math.ceil(Fraction(str(q)) * len(times))
    counts = range(sizes.max(), sizes.sum() + 1)
    return next(
        c for c in counts if (job_waits(times, services, sizes, c) <= target).sum() >= needed
    )


@settings(max_examples=100)
@given(JOBS, st.lists(st.integers(1, 12), min_size=1, max_size=4))
def test_the_replay_agrees_with_one_that_looks_at_every_tick(jobs, servers):
    gaps, services, sizes = np.array(jobs).T
    times, servers = gaps.cumsum(), np.array(servers)
    flat = ticking_job_waits(times, services, sizes, lambda t: servers[0], until=1000)
    assert_array_equal(waits_of_jobs(1.0 * times, 1.0 * services, sizes, int(servers[0])), flat)

    def on_duty(t):
        return servers[min(t // 10, len(servers) - 1)]

    shifts = Shifts(10.0 * np.arange(len(servers)), servers)
    assert_array_equal(
        waits_of_jobs(1.0 * times, 1.0 * services, sizes, shifts),
        ticking_job_waits(times, services, sizes, on_duty, until=1000),
    )


def test_a_long_replay_carries_its_heap_from_chunk_to_chunk():
    random, n = np.random.default_rng(4), 70_000
    jobs = random.exponential(1, n).cumsum(), random.lognormal(3, 1, n), random.integers(1, 9, n)
    expected = job_waits(*jobs, 170)
    assert 0.2 < np.mean(expected > 0) < 0.8
    assert_allclose(waits_of_jobs(*jobs, 170), expected, atol=1e-7)


@settings(max_examples=60)
@given(JOBS, st.integers(0, 6), st.sampled_from([0.5, 0.9, 1.0]), st.sampled_from([1.0, 0.1]))
def test_a_plan_counts_the_servers_that_the_jobs_take(jobs, target, q, unit):
    gaps, services, sizes = np.array(jobs).T
    times, middle = gaps.cumsum(), len(jobs) // 2
    result = plan(Log(times * unit, services * unit, sizes=sizes), target * unit, q=q, growth=2)
    assert result.servers == least_servers(times, services, sizes, target, q)
    assert result.growth.servers == least_servers(times / 2, services, sizes, target, q)
    if middle:
        later = (column[middle:] for column in (times, services, sizes))
        assert result.halves.second == least_servers(*later, target, q)
    for count in result.neighbours:
        waits = unit * job_waits(times, services, sizes, count.servers)
        assert count.waits.mean == pytest.approx(waits.mean())
    assert result.erlang_c_servers is None
    json.dumps(result.to_dict(), allow_nan=False)


def test_jobs_of_one_size_need_that_many_times_the_servers():
    random = np.random.default_rng(2)
    times, services = random.exponential(1, 3000).cumsum(), random.exponential(9, 3000)
    one, wide = (plan(Log(times, services, sizes=s), 2) for s in (None, np.full(3000, 10**6)))
    assert wide.servers == 10**6 * one.servers
    assert wide.resampling.servers == tuple(10**6 * count for count in one.resampling.servers)
    assert wide.fails_at_growth == one.fails_at_growth
    assert wide.neighbours[2].load == pytest.approx(one.neighbours[2].load)


@pytest.mark.parametrize("minutes", [200, 3000])
def test_every_hour_of_a_schedule_holds_and_every_job_starts(minutes):
    random = np.random.default_rng(3)
    times = np.arange(minutes).repeat(random.poisson(0.2, minutes))
    times -= times[0]
    services, sizes = random.integers(1, 40, len(times)), random.choice([1, 1, 2, 16], len(times))
    found = plan(Log(times, services, sizes=sizes, unit="min"), 30, q=0.8, by="hour").schedule
    servers = [hour.servers for hour in found.hours]

    def on_duty(t):
        return servers[min(t // 60 % 24, len(servers) - 1)]

    waits = ticking_job_waits(times, services, sizes, on_duty, until=10**4)
    assert found.waits.mean == pytest.approx(waits.mean())
    assert np.isfinite(waits).all()
    for hour in np.unique(times // 60 % 24):
        assert np.mean(waits[times // 60 % 24 == hour] <= 30) >= 0.8


@given(st.integers(-5, 3000), st.integers(1, 3000), st.integers(1, 20), st.sampled_from([0, 1, 9]))
def test_regula_falsi_finds_the_threshold_of_a_step_a_line_or_a_curve(edge, guess, lowest, power):
    def excess(k):
        return (edge - k) ** power if k < edge else -1e-3

    assert least_without(excess, guess, lowest=lowest, stride=7) == max(edge, lowest)


@pytest.mark.parametrize("sizes", [[1, 0], [1, 1.5], [1, np.nan], [1, 1e10], [1]])
def test_sizes_are_whole_numbers(sizes):
    with pytest.raises(ValueError, match="sizes must"):
        Log([0, 1], [1, 1], sizes=sizes)


def test_no_queue_is_fitted_to_sizes():
    with pytest.raises(ValueError, match="one server"):
        plan(Log([0, 1], [1, 1], sizes=[2, 2]), 1, fit=True)
