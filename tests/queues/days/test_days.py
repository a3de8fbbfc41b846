import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmc
from jaxmc import Queue, Status, TimeVaryingQueue, exponential, poisson
from tests.queues.days.oracle import Day, Oracle

CASES = json.loads((Path(__file__).parents[2] / "reference/days.json").read_text("utf-8"))
# Days of four intervals and 64 levels share their programs.
RUSH = Day([3.0, 5.0, 0.0, 1.0], [0, 5, 2, 3], theta=0.3)
PATIENT = Day([1.0, 3.0, 0.5, 1.0], [2, 3, 4, 2])
slow = pytest.mark.slow


def day_of(case):
    return Day(**{name: case[name] for name in Day._fields if name in case})


@pytest.mark.parametrize(
    "case", [*(pytest.param(c, marks=slow) for c in CASES[:3]), CASES[3]], ids=lambda c: c["name"]
)
@pytest.mark.parametrize(
    ("dtype", "error"), [(np.float64, 1e-6), pytest.param(np.float32, 1e-4, marks=slow)]
)
def test_the_reference_days(case, dtype, error):
    day = day_of(case).queue(dtype).solve()
    level = day.service_level(dtype(case["target"]))
    assert level.dtype == dtype
    assert_allclose(level, case["service_level"], atol=error)
    assert_allclose(day.abandon_probability, case["abandon_probability"], atol=error)
    assert_allclose(day.number.mean(), case["mean_number"], error)


@slow
def test_a_backlog_at_a_load_of_one():
    day = Day([5.0], [5], interval=200.0, start=10).queue().solve()
    assert_allclose([1 - day.service_level(15.0), day.wait.sf(15.0)], 0.030674, atol=5e-7)


def fours(values):
    return st.lists(values, min_size=4, max_size=4)


@pytest.mark.parametrize("periodic", [False, pytest.param(True, marks=slow)])
@given(
    rates=fours(st.sampled_from([0.0, 0.3, 2.0, 6.0])),
    servers=fours(st.integers(0, 7)),
    interval=st.sampled_from([0.3, 1.0]),
    theta=st.floats(0.4, 2),
    capacity=st.sampled_from([None, 3, 9]),
    start=st.integers(0, 3),
    t=st.sampled_from([0.0, 0.01, 0.25, 0.3, 0.9, 1.0, 2.2]),
)
@settings(max_examples=8)
def test_random_days_agree_with_dense_exponentials(periodic, t, start, **fields):
    day = Day(**fields, periodic=periodic, start=0 if periodic else start)
    found, oracle = day.queue().solve(terms=64), Oracle(day)
    assert_allclose(found.service_level(t), oracle.service_level(t), atol=1e-9)
    assert_allclose(found.number.mean(), np.array(oracle.ends) @ oracle.n, atol=1e-9)
    assert_allclose(found.utilization, oracle.utilization(), atol=1e-9)
    assert_allclose(found.loss_probability, oracle.loss(), atol=1e-9)
    gone = found.abandon_probability + found.loss_probability
    assert_allclose(found.service_level(1e3), 1 - gone, atol=1e-9)


@slow
@pytest.mark.parametrize("t", [0.4, 1.7])
def test_a_front_that_passes_within_an_interval_is_resolved(t):
    day = Day([8.0, 2.0, 0.0], [20, 6, 15], start=60)
    oracle = Oracle(day, levels=90)
    assert_allclose(day.queue().solve().service_level(t), oracle.service_level(t), atol=1e-7)


@slow
@pytest.mark.parametrize("theta", [0.0, 0.5])
@pytest.mark.parametrize(
    "shape",
    [{"interval": 3000.0}, {"interval": 1e9}, {"interval": 0.05, "periodic": True}],
    ids=str,
)
def test_a_long_or_repeating_constant_day_is_the_steady_queue(theta, shape):
    queue = Day([4.0, 4.0], [5, 5], theta=theta, **shape).queue()
    day, steady = (
        queue.solve(),
        Queue(poisson(4.0), queue.service, 5, patience=queue.patience).solve(),
    )
    for measure in (
        lambda x: x.wait.mean(),
        lambda x: x.wait.var(),
        lambda x: x.wait.sf(0.7),
        lambda x: x.wait.ppf(0.99),
        lambda x: x.number.mean(),
        lambda x: x.utilization,
        lambda x: x.abandon_probability,
    ):
        assert_allclose(measure(day)[-1], measure(steady), 1e-8)


@slow
def test_in_float32_rounding_does_not_end_a_slow_cycle_early():
    day = Day([4.75], [5], periodic=True).queue(np.float32).solve()
    steady = Queue(poisson(4.75), exponential(1.0), 5).solve()
    assert_allclose(day.number.mean(), steady.number.mean(), 1e-3)


@slow
def test_leaps_give_the_values_and_the_gradient_of_single_steps():
    def level(rates, terms):
        queue = TimeVaryingQueue(rates, exponential(1.0), [40, 50], interval=9.0)
        return queue.solve(terms=terms).utilization[1]

    rates = np.array([33.0, 41.0])
    single, leaping = (
        jax.jit(jax.value_and_grad(level), static_argnums=1)(rates, n) for n in (255, 256)
    )
    assert_allclose(np.hstack(leaping), np.hstack(single), 1e-10)


def test_with_servers_to_spare_the_number_is_poisson():
    day, means = Day([2.0, 0.0, 5.0, 1.0], [40] * 4, theta=1.0), [0.0]
    for rate in day.rates:
        means.append(rate + (means[-1] - rate) / np.e)
    expected = stats.poisson.pmf(np.arange(12), np.array(means[1:])[:, None])
    assert_allclose(day.queue().solve(terms=64).number.pmf(np.arange(12)), expected, 1e-10)


@slow
def test_where_nobody_will_be_served_the_wait_is_infinite():
    day = Day([1.0, 1.0, 0.0, 1.0], [0, 0, 3, 0]).queue().solve(terms=64)
    assert_array_equal(day.service_level(np.inf)[3], 0)
    for found in day.wait.mean(), day.wait.var(), day.wait.ppf(0.5):
        assert_array_equal(np.isinf(found), [False, False, False, True])
    assert_allclose(day.wait.ppf(0.0)[:3], [1, 0, 0])
    assert_allclose(day.wait.sf(50.0), [0, 0, 0, 1], atol=1e-14)


@slow
@pytest.mark.parametrize(
    "day",
    [
        RUSH,
        PATIENT._replace(rates=[0.0, 2.0, 0.0, 1.0], servers=[1, 3, 1, 2]),
        PATIENT._replace(periodic=True),
    ],
)
def test_the_gradient_in_every_parameter(day):
    def total(queue):
        found = queue.solve(terms=128)
        parts = found.service_level(0.4), found.abandon_probability, found.utilization
        return (sum(parts) + found.number.mean()) @ jnp.arange(1.0, 5)

    queue = day.queue()
    gradient, leaves = jax.tree.leaves(jax.jit(jax.grad(total))(queue)), jax.tree.leaves(queue)
    for k, leaf in enumerate(leaves):
        # One-sided, since a rate of 0 cannot fall.
        direction = np.arange(1.0, leaf.size + 1).reshape(leaf.shape)

        def at(h, k=k, direction=direction):
            moved = [x + h * direction if j == k else x for j, x in enumerate(leaves)]
            return total(jax.tree.unflatten(jax.tree.structure(queue), moved))

        slope = (4 * at(1e-5) - at(2e-5) - 3 * at(0.0)) / 2e-5
        assert_allclose((gradient[k] * direction).sum(), slope, 1e-5, 1e-6)


@slow
def test_under_vmap_a_bad_member_spoils_only_itself_and_it_lowers_for_cuda():
    def level(rates, servers):
        day = TimeVaryingQueue(rates, exponential(1.0), servers, interval=1.0, periodic=True).solve(
            terms=128
        )
        return day.service_level(0.3), day.status

    rates = np.array([[1.0, 2.0], [1.0, -1.0], [9.0, 9.0], [1.0, 2.0], [2.9, 2.9]])
    servers = np.array([[2, 3], [2, 3], [2, 3], [2, 2.5], [3, 3]])
    found, status = jax.jit(jax.vmap(level))(rates, servers)
    expected = (
        Status.OK,
        Status.INVALID_PROCESS,
        Status.UNSTABLE,
        Status.INVALID_QUEUE,
        Status.TRUNCATED,
    )
    assert list(map(int, status)) == list(map(int, expected))
    assert_allclose(found[0], level(rates[0], servers[0])[0], 1e-10)
    assert np.isnan(found[1:]).all()
    traced = jax.jit(jax.grad(lambda r: level(r, [2, 3])[0].sum())).trace(rates[0])
    assert "while" in traced.lower(lowering_platforms=("cuda",)).as_text()


@slow
def test_servers_who_go_off_duty_can_make_a_cycle_stable():
    """Its servers finish 0.5 of the 2 who arrive, and take 5 more along."""
    day = Day([10.0, 10.0], [5, 0], interval=0.1, periodic=True)
    assert_allclose(
        day.queue().solve().number.mean(), np.array(Oracle(day).ends) @ np.arange(40), 1e-9
    )
    with pytest.raises(jaxmc.UnstableError, match=r"load is 1\.09"):
        day._replace(rates=[30.0, 30.0]).queue().solve()


def test_too_few_levels_are_an_error():
    with pytest.raises(ValueError, match=r"64 levels misplaces .* larger terms="):
        RUSH._replace(rates=[40.0] * 4).queue().solve(terms=64)


@slow
def test_a_day_is_saved_and_shown(tmp_path):
    queue = RUSH._replace(capacity=9, start=2).queue()
    jaxmc.save_model(tmp_path / "day.json", queue)
    loaded = jaxmc.load_model(tmp_path / "day.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(queue)
    assert repr(loaded.solve()) == repr(queue.solve())
    assert repr(queue.solve()).startswith("Mt/M/ct/9+M queue")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": [1.0, -1.0]}, r"rates\[1\] is -1"),
        ({"rates": [1.0, 2.0, 3.0]}, "one entry for each interval"),
        ({"rates": [], "servers": []}, "one entry for each interval"),
        ({"rates": poisson(1.0)}, "rates must hold numbers"),
        ({"rates": np.ones(200_000), "servers": 1}, "200,000 intervals, past the limit"),
        ({"rates": [1e9, 1e9]}, "past the limit of 100,000 customers"),
        ({"servers": [1, 2.5]}, r"servers\[1\] is 2.5"),
        ({"servers": [1, np.inf]}, r"servers\[1\] is inf"),
        ({"interval": 0.0}, "interval is 0"),
        ({"service": 1.0}, r"service must be the law .* exponential\(rate\)"),
        (
            {"service": jaxmc.erlang(2, 1.0)},
            "Mt/PH/ct is not covered .* exponential service.*simulate",
        ),
        ({"patience": jaxmc.Deterministic(1.0)}, "exponential patience.*simulate"),
        ({"start": 2, "periodic": True}, "has no start"),
        ({"start": 5, "capacity": 3}, "capacity is only 3"),
    ],
)
def test_bad_input_is_named(change, message):
    fields = {"rates": [1.0, 2.0], "service": exponential(1.0), "servers": [1, 2], "interval": 1.0}
    with pytest.raises(ValueError, match=message):
        TimeVaryingQueue(**fields | change).solve()
