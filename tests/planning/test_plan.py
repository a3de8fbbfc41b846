import json
import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc import Log, plan
from jaxmc.optimize.root import least
from jaxmc.planning.plan.fitted_queue import service_law
from tests.simulation.heap import heap_waits, ticking_waits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAY = 86400


def heap_servers(times, services, target, q):
    needed = math.ceil(Fraction(str(q)) * len(times))
    counts = range(1, len(times) + 1)
    return next(c for c in counts if (heap_waits(times, services, c) <= target).sum() >= needed)


def steady(seed=0, n=4000, gap=1.0, service=2.0, **fields):
    random = np.random.default_rng(seed)
    return Log(random.exponential(gap, n).cumsum(), random.exponential(service, n), **fields)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 9)), min_size=1, max_size=40),
    st.integers(0, 6),
    st.sampled_from([0.5, 0.7, 0.9, 0.99, 1.0]),
    st.sampled_from([1.0, 0.1]),
)
def test_it_agrees_with_a_heap_on_ties_and_zero_service_times(rows, target, q, unit):
    gaps, services = np.array(rows).T
    times, middle = gaps.cumsum(), len(rows) // 2
    result = plan(Log(times * unit, services * unit), target * unit, q=q, growth=2)
    assert result.servers == heap_servers(times, services, target, q)
    assert result.growth.servers == heap_servers(times / 2, services, target, q)
    if middle:
        assert result.halves.first == heap_servers(times[:middle], services[:middle], target, q)
        assert result.halves.second == heap_servers(times[middle:], services[middle:], target, q)
        assert result.halves.held_out.meets == (result.halves.first >= result.halves.second)
    for count in result.neighbours:
        waits = unit * heap_waits(times, services, count.servers)
        expected = waits.mean(), np.quantile(waits, q, method="inverted_cdf")
        assert (count.waits.mean, count.waits.quantile) == pytest.approx(expected)
    json.dumps(result.to_dict(), allow_nan=False)


@given(st.integers(-5, 300), st.integers(-5, 300), st.integers(1, 20), st.integers(1, 9))
def test_the_search_finds_a_threshold_from_any_guess(threshold, guess, lowest, stride):
    found = least(lambda k: k >= threshold, guess, lowest=lowest, stride=stride)
    assert found == max(threshold, lowest)


def test_the_plan_fails_at_the_growth_that_it_states_and_no_sooner():
    log = steady()
    result = plan(log, 1.5)
    for factor, more in (result.fails_at_growth - 0.001, 0), (result.fails_at_growth, 1):
        assert (
            heap_servers(log.times / factor, log.service_times, 1.5, 0.99) == result.servers + more
        )
    assert plan(Log([0, 1, 2], [1, 1, 1]), 5).fails_at_growth == np.inf


def test_erlang_c_has_its_textbook_values():
    calls = Log(np.arange(1000) * 30 / 140, np.full(1000, 4.0))
    assert plan(calls, 1 / 3, q=0.8).erlang_c_servers == 23
    one, two = plan(Log(np.arange(200.0), np.full(200, 0.5)), 1).neighbours[:2]
    assert (one.erlang_c, two.erlang_c) == pytest.approx((np.log(50), np.log(10) / 3))


def test_the_interval_covers_the_quantile_of_mm1_nearly_as_often_as_it_says():
    counts = [plan(steady(seed, 8000, service=0.5), 99, q=0.9).neighbours[0] for seed in range(40)]
    low, high = np.array([count.interval for count in counts]).T
    assert np.mean((low <= np.log(5)) & (np.log(5) <= high)) >= 0.85
    spread = np.std([count.waits.quantile for count in counts])
    assert np.mean(high - low) == pytest.approx(2 * 1.96 * spread, rel=0.3)


def test_one_hard_day_in_ten_widens_the_interval():
    times = np.arange(0, 10 * DAY, 600.0)
    services = np.where(times // DAY == 9, 2900, 500)
    drawn = plan(Log(times, services, unit="s"), 0).resampling
    assert (drawn.servers, drawn.blocks, drawn.whole_days) == ((1, 5), 10, True)


def test_a_trend_is_warned_of_and_steady_traffic_is_not():
    log = steady()
    assert [plan(steady(seed), 5).warnings for seed in range(5)] == [()] * 5
    times = np.cbrt(log.times * log.times[-1] ** 2)
    with pytest.warns(UserWarning, match="trending"):
        rising = plan(Log(times, log.service_times), 2)
    early = np.sum(times < (times[0] + times[-1]) / 2)
    assert rising.trend.arrivals == pytest.approx((4000 - early) / early)
    assert not rising.halves.held_out.meets
    with pytest.warns(UserWarning, match="trending"):
        plan(Log(log.times, log.service_times * np.linspace(2, 1, 4000)), 2)


def test_a_coarse_clock_gets_both_bounds():
    log = Log(3.0 * np.arange(100).repeat(12), np.full(1200, 0.45), tick=3.0, unit="s")
    with pytest.warns(UserWarning, match="every 3 s.* 6 if .* together, and 2 if"):
        assert plan(log, 0.5).servers == 6
    assert plan(log, 31).coarse_clock is None


def test_an_overload_and_a_short_log_are_warned_of():
    overload, short = plan(Log(np.arange(50.0), np.full(50, 2.0)), 1000).warnings
    assert "the load is 2" in overload
    assert "50 requests are too few" in short


def test_each_class_has_its_own_waits():
    log = steady(classes=np.array(["a", "b", "b", "b"] * 1000))
    result = plan(log, 3)
    waits = heap_waits(log.times, log.service_times, result.servers)
    assert list(result.classes) == ["b", "a"]
    assert result.classes["a"].mean == pytest.approx(waits[::4].mean())
    assert result.classes["a"].quantile == pytest.approx(np.sort(waits[::4])[989])


@pytest.mark.parametrize("target", [0, 600, 7200])
def test_every_hour_of_a_schedule_holds_in_an_independent_replay(target):
    random, opening = np.random.default_rng(1), 9 * 3600 + 1200
    minutes = np.arange(3 * 1440)
    times = 60 * minutes.repeat(random.poisson(0.3 + 0.25 * np.sin(minutes * 2 * np.pi / 1440)))
    services = 60 * random.integers(0, 30, len(times))
    clock = np.datetime64("2025-01-06") + (times + opening).astype("m8[s]")
    found = plan(Log(times, services, clock=clock, unit="s"), target, q=0.9, by="hour").schedule
    servers, hours = [hour.servers for hour in found.hours], (times + opening) // 3600 % 24
    waits = ticking_waits(times, services, lambda t: servers[(t + opening) // 3600 % 24], 60)
    for hour in found.hours:
        assert hour.waits.mean == pytest.approx(waits[hours == hour.hour].mean(), abs=1e-5)
        assert np.mean(waits[hours == hour.hour] <= target) >= 0.9
    assert found.server_hours == sum(servers) < 0.8 * 24 * max(servers)
    assert sum(servers) >= services.sum() / 3600 / 3


def test_a_schedule_follows_the_wall_clock_into_summer_time():
    hours = np.arange(96)
    wall = hours + (hours >= 50)
    times, wall = (3600 * each.repeat(np.where(wall % 24 == 12, 5, 1)) for each in (hours, wall))
    clock = np.datetime64("2025-03-28") + wall.astype("m8[s]")
    result = plan(Log(times, np.full(len(times), 60), clock=clock), 0, by="hour", growth=100)
    assert [hour.servers for hour in result.schedule.hours] == [1] * 12 + [5] + [1] * 11
    assert result.growth.schedule.hours[0].servers == 2


def test_a_short_log_in_other_units_is_scheduled_for_the_hours_that_it_has():
    with pytest.warns(UserWarning, match="no time of day"):
        found = plan(Log([30, 70, 70, 200], [1, 1, 1, 1], unit="min"), 0, by="hour").schedule
    assert [(hour.hour, hour.servers) for hour in found.hours] == [(0, 1), (1, 2), (2, 1), (3, 1)]


@pytest.mark.parametrize(
    ("servers", "spread", "order", "scv"),
    [(1, 0.5, 4, 0.25), (4, 0.5, 3, 1 / 3), (14, 0.5, 2, 0.5), (15, 0.5, 1, 1), (4, 0.9, 2, 0.81)],
)
def test_the_service_law_keeps_the_variance_as_far_as_the_servers_allow(
    servers, spread, order, scv
):
    law = service_law(3 * np.array([1 - spread, 1 + spread]), servers)
    times = np.linalg.inv(-np.asarray(law.T))
    first, second = (np.asarray(law.alpha) @ power.sum(1) for power in (times, 2 * times @ times))
    assert (law.order, first, second / first**2 - 1) == pytest.approx((order, 3, scv))


def test_a_plan_is_a_pytree_and_takes_a_float32_share_at_its_word():
    result = plan(Log([0] * 2 + list(range(1, 99)), [0.5] * 100), 0, q=np.float32(0.99))
    assert jax.tree.map(lambda x: x, result).servers == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": [1, 2]}, "must be a Log"),
        ({"log": Log([1, 2])}, "no service times.*service_column"),
        ({"log": Log([], [])}, "got 0"),
        ({"target": -1}, "0 or more"),
        ({"target": np.nan}, "0 or more"),
        ({"target": "30"}, "one concrete number"),
        ({"target": [1, 2]}, "one concrete number"),
        ({"q": 99}, "0.99"),
        ({"growth": 0}, "positive factor"),
        ({"by": "day"}, "hour"),
        ({"by": "hour"}, "unit=s"),
        ({"by": "hour", "log": Log([0, 1e12], [1, 1], unit="s")}, "limit"),
        ({"fit": True, "log": Log(range(200), [0.1] * 200)}, "nothing to match"),
        ({"fit": True, "target": 1e6}, "load between 0 and 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        plan(**{"log": Log([0, 1, 2], [3, 3, 3]), "target": 1} | options)
