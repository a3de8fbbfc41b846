import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc import exponential, poisson, required_schedule, required_servers
from jaxmc.planning.erlang import erlang_c_servers
from tests.queues.days.oracle import Day, Oracle
from tests.queues.days.test_days import CASES, day_of

slow = pytest.mark.slow


def schedule(day, target, q, dtype=np.float64):
    queue = day.queue(dtype)
    options = {name: getattr(queue, name) for name in ("interval", "patience", "periodic", "start")}
    return required_schedule(queue.rates, queue.service, target, q=q, **options)


def assert_least(day, target, q, terms=None):
    def meets(servers):
        try:
            found = day._replace(servers=servers).queue().solve(terms=terms)
        except jaxmc.UnstableError:
            return False
        return (found.service_level(target) >= q).all()

    servers = schedule(day, target, q)
    assert meets(servers)
    fewer = servers - np.eye(len(servers), dtype=int)
    assert not any(meets(row) for row in fewer if row.min() >= 0)
    return servers


@pytest.mark.filterwarnings("ignore:this schedule leaves")
@pytest.mark.parametrize(
    ("periodic", "theta"),
    [(False, 0.7), *(pytest.param(*x, marks=slow) for x in [(False, 0), (True, 0), (True, 0.7)])],
)
@given(
    rates=st.lists(st.sampled_from([0.0, 0.4, 2.0, 5.0]), min_size=4, max_size=4),
    interval=st.sampled_from([0.1, 1.0, 3.0]),
    services=st.sampled_from([0.0, 0.2, 0.9]),
    q=st.sampled_from([0.4, 0.8, 0.99]),
    start=st.integers(0, 8),
)
@settings(max_examples=15)
def test_every_interval_meets_the_target_and_none_can_spare_a_server(
    periodic, theta, rates, interval, services, q, start
):
    day = Day(
        rates, [1] * 4, interval, theta=theta, periodic=periodic, start=start * (not periodic)
    )
    assert_least(day, services * interval, q, terms=64 if theta else None)


@slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_reference_days(case):
    servers = assert_least(day_of(case), case["target"], 0.8)
    assert (schedule(day_of(case), case["target"], 0.8, np.float32) == servers).all()


@slow
def test_the_ward_gets_a_smooth_schedule_that_an_independent_method_accepts():
    """Each fall takes patients off the books, so a zigzag would meet the target with fewer."""
    ward = day_of(CASES[0])
    servers = schedule(ward, 0.5, 0.8)
    assert abs(np.diff(servers, 2)).max() <= 3
    assert servers.sum() < sum(ward.servers)
    assert Oracle(ward._replace(servers=servers), 70).service_level(0.5).min() >= 0.8


@slow
@pytest.mark.parametrize("count", [1, 3])
def test_a_constant_cycle_of_long_intervals_needs_the_steady_number(count):
    servers = schedule(Day([20.0] * count, 1, interval=500.0, periodic=True), 0.1, 0.9)
    assert (servers == required_servers(poisson(20.0), exponential(1.0), 0.1, q=0.9)).all()


@slow
def test_a_schedule_that_rests_on_overtime_is_flagged():
    with pytest.warns(UserWarning, match="gone off duty"):
        assert_least(Day([5.0] * 4, 1, interval=0.1, periodic=True), 0.09, 0.4)


def test_an_interval_with_no_goal_is_closed():
    day = Day([2.0, 0.0, 0.0, 2.0], [1] * 4, interval=3.0, theta=0.7)
    assert (schedule(day, 0.2, 0.8) > 0).all()
    servers = assert_least(day, 0.2, np.array([0.8, 0, 0, 0.8]), terms=64)
    assert list(servers > 0) == [True, False, False, True]


def test_erlang_c_for_many_loads_at_once():
    loads = np.array([0.0, 0.01, 1.0, 18.67, 100.0, 3000.5])
    steady = [required_servers(poisson(a), exponential(1.0), 0.08, q=0.8) for a in loads[1:]]
    assert list(erlang_c_servers(loads, 0.08, 0.2)) == [0, *steady]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": 80}, "write 80% as 0.8"),
        ({"q": 0.0}, "between 0 and 1"),
        ({"q": 1 - 1e-12}, "not known to within"),
        ({"q": [0.8] * 3}, "one for each interval"),
        ({"target": -1.0}, "target is -1"),
        ({"rates": [1e9, 1.0]}, "past the limit"),
        ({"service": jaxmc.Deterministic(1.0)}, "exponential service"),
    ],
)
def test_bad_input_is_named(change, message):
    fields = {"rates": [1.0, 2.0], "service": exponential(1.0), "target": 0.1, "interval": 1.0}
    with pytest.raises(ValueError, match=message):
        required_schedule(**fields | change)


def test_the_search_says_that_it_cannot_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda r: required_schedule(r, exponential(1.0), 0.1, interval=1.0))(np.ones(2))
