import math

import ciw
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import (
    BMAP,
    Deterministic,
    Queue,
    UnstableError,
    erlang,
    exponential,
    mmpp,
    poisson,
    simulate,
)
from jaxmc.simulation import events
from tests.simulation.checks import KEY, agrees, run
from tests.simulation.heap import heap_waits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ONE = exponential(1.0)
BATCHES = BMAP(np.array([-1.2, 0.6, 0.36, 0.24]).reshape(4, 1, 1))
MEASURES = {
    "wait": lambda r: r.wait.mean(),
    "delayed": lambda r: r.wait.sf(0),
    "p95": lambda r: r.wait.ppf(0.95),
    "number": lambda r: r.number.mean(),
    "empty": lambda r: r.number.pmf(0),
    "loss": lambda r: r.loss_probability,
    "abandon": lambda r: r.abandon_probability,
    "busy": lambda r: r.utilization,
}
SLOWING = 1 / (0.2 + 0.01 * np.arange(1, 65))


@pytest.mark.parametrize(
    ("queue", "exact"),
    [
        (Queue(poisson(0.5), ONE), {"wait": 1, "p95": 2 * math.log(10), "empty": 0.5, "busy": 0.5}),
        (Queue(poisson(0.8), Deterministic(1.0), capacity=5), {"loss": 0.035290396}),
        (Queue(poisson(9.0), ONE, 10, 20), {"delayed": 0.56800144, "p95": 0.99581858}),
        (Queue(poisson(3.2), Deterministic(1.0), 4), {"wait": 0.38609493}),
        (Queue(BATCHES, exponential(0.7), 4), {"wait": 1.1803486}),
        (Queue(poisson(3.0), ONE, service_batch=(2, 8)), {"wait": 0.9889127}),
        (
            Queue(poisson(5 / 3), exponential(0.1), 15, patience=exponential(0.2)),
            {"abandon": 0.17087872, "busy": (1 - 0.17087872) / 0.9},
        ),
        pytest.param(
            Queue(poisson(70.0), ONE, 64, 700, speeds=SLOWING),
            {"number": 50.457524},
            marks=pytest.mark.slow,
        ),
        (Queue(poisson(1 / 200), exponential(1 / 20), population=12), {"number": 3.1973919}),
        (Queue(poisson(2.0), Deterministic(1.0), math.inf), {"number": 2, "empty": math.exp(-2)}),
    ],
    ids=lambda given: getattr(given, "model", ""),
)
def test_known_values(queue, exact):
    result = run(queue, 400_000 if queue.servers == 64 else 50_000)
    for name, value in exact.items():
        agrees(result, MEASURES[name], value)
    little = result.throughput * result.sojourn.mean()
    if queue.patience is None:
        assert result.number.mean() == pytest.approx(little, rel=0.01)


def test_all_the_options_at_once_agree_with_their_birth_and_death_chain():
    speeds, sources, n = np.array([1.0, 0.8, 0.5]), 9, np.arange(7)
    queue = Queue(poisson(0.4), ONE, 3, 6, patience=exponential(0.3), speeds=speeds, population=9)
    busy = np.minimum(n, 3)
    births, served, impatient = 0.4 * (sources - n), busy * speeds[busy - 1], 0.3 * (n - busy)
    pmf = np.cumprod([1, *births[:-1] / (served + impatient)[1:]])
    pmf /= pmf.sum()
    result = run(queue)
    agrees(result, lambda r: r.number.pmf(n), pmf)
    agrees(result, lambda r: r.throughput, pmf @ served)
    agrees(result, MEASURES["loss"], pmf[-1] * births[-1] / (pmf @ births))
    agrees(result, MEASURES["abandon"], pmf @ impatient / (pmf @ births))
    agrees(result, MEASURES["busy"], pmf @ busy / 3)


def test_each_server_keeps_its_own_phase_while_idle():
    """With no room to wait, Erlang's formula holds for any stationary sequence of services."""
    moody = mmpp([[-0.1, 0.1], [0.1, -0.1]], [0.5, 3.0])
    offered = 2 / 1.75
    blocked = offered**2 / 2 / (1 + offered + offered**2 / 2)
    agrees(run(Queue(poisson(2.0), moody, 2, 2)), MEASURES["loss"], blocked)
    agrees(run(Queue(poisson(2.0), moody, math.inf)), MEASURES["empty"], math.exp(-offered))


def test_it_agrees_with_ciw_on_a_queue_that_has_no_exact_method():
    queue = Queue(poisson(3.0), erlang(2, 2.0), 3, 7, patience=Deterministic(0.8))
    with pytest.raises(ValueError, match="simulate"):
        queue.solve()
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(3.0)],
        service_distributions=[ciw.dists.Gamma(2, 0.5)],
        reneging_time_distributions=[ciw.dists.Deterministic(0.8)],
        number_of_servers=[3],
        queue_capacities=[4],
    )
    ciw.seed(0)
    peer = ciw.Simulation(network)
    peer.simulate_until_max_time(4000)
    records = peer.get_all_records()
    fates = np.array([record.record_type for record in records])
    waits = np.array([r.waiting_time for r in records if r.record_type == "service"])
    theirs = (
        waits.mean(),
        np.mean(waits > 0),
        np.mean(fates == "renege"),
        np.mean(fates == "rejection"),
    )
    result, both = run(queue), math.sqrt(1 + 50_000 / len(records))
    for name, value in zip(["wait", "delayed", "abandon", "loss"], theirs, strict=True):
        error = both * result.standard_error(MEASURES[name])
        assert MEASURES[name](result) == pytest.approx(value, abs=4 * error)


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 9)), min_size=1, max_size=40),
    st.integers(1, 4),
)
def test_the_event_loop_agrees_with_a_heap_on_ties_and_zero_service_times(rows, servers):
    gaps, services = np.array(rows, float).T.copy()
    rules = events.EventRules(servers, math.inf, [], None, least=1, most=1, own_phases=False)
    visits = events.run(rules, events.QueueDraws(gaps.cumsum(), services, None))
    assert (visits.starts - visits.arrivals == heap_waits(gaps.cumsum(), services, servers)).all()


def test_simultaneous_events_have_a_fixed_order():
    tenth, short = Deterministic(0.1), {"key": KEY, "customers": 1200}
    assert simulate(Queue(tenth, Deterministic(0.3), 3, 3), **short).loss_probability == 0
    # Every other customer finds the server free just as its patience ends.
    waiting = simulate(Queue(tenth, Deterministic(0.2), patience=tenth), **short)
    assert (waiting.abandon_probability, waiting.wait.mean()) == pytest.approx((0.5, 0.1))
    batched = simulate(Queue(tenth, Deterministic(0.15), service_batch=(3, 3)), **short)
    assert (batched.wait.mean(), batched.utilization) == pytest.approx((0.1, 0.5))


def test_a_batch_does_not_count_those_who_gave_up():
    """The second of a pair must come within the first's patience of 1, and service is instant."""
    queue = Queue(poisson(1.0), Deterministic(1e-9), service_batch=(2, 2), patience=ONE)
    agrees(run(queue), MEASURES["abandon"], 1 / 3)


def test_standard_errors_are_the_spread_between_keys():
    queue = Queue(poisson(0.7), ONE)
    runs = [simulate(queue, key=jax.random.key(k), customers=50_000) for k in range(30)]
    for measure in (MEASURES[name] for name in ("wait", "p95", "number", "busy")):
        spread = np.std([measure(each) for each in runs], ddof=1)
        assert np.mean([each.standard_error(measure) for each in runs]) == pytest.approx(
            spread, 0.3
        )


def test_a_run_that_is_too_short_says_so():
    rare = mmpp([[-1e-9, 1e-9], [1e-9, -1e-9]], [0.2, 0.4])
    for queue in Queue(poisson(0.999), ONE), Queue(rare, ONE):
        with pytest.warns(UserWarning, match="too few"):
            result = run(queue)
        assert not result.converged
        assert "too short" in repr(result)
    with pytest.warns(UserWarning, match="so far into the tail"):
        result.wait.isf(1e-9)


def test_a_run_is_a_repeatable_pytree_that_keeps_its_digits_in_32_bit_mode():
    with jax.enable_x64(False):
        queue = Queue(poisson(1e-3), Deterministic(1e-3), 2)
        first, second = (simulate(queue, key=KEY, customers=1000, warmup=0) for _ in range(2))
    assert first.sojourn.ppf([0.1, 0.9]) == pytest.approx(1e-3, rel=1e-6)
    assert repr(jax.tree.map(lambda x: x, first)) == repr(second)
    assert "M/D/2 queue, simulated" in repr(first)


def test_what_cannot_be_simulated_is_named():
    stable = Queue(poisson(0.5), ONE)
    for queue in Queue(poisson(1.0), ONE), Queue(poisson(1.5), ONE, 2, speeds=[2, 0.5]):
        with pytest.raises(UnstableError, match="load is 1"):
            simulate(queue, key=KEY)
    for message, call in {
        "must be a Queue": lambda: simulate(ONE, key=KEY),
        "nobody arrives": lambda: simulate(Queue(poisson(0.0), ONE), key=KEY),
        "JAX key": lambda: simulate(stable, key=0),
        "at least 1000": lambda: simulate(stable, key=KEY, customers=10),
        "limit": lambda: simulate(stable, key=KEY, customers=1e9),
        "outside jit": lambda: jax.jit(lambda queue: simulate(queue, key=KEY))(stable),
        "not valid": lambda: simulate(jax.tree.map(lambda x: x * np.nan, stable), key=KEY),
        "batch": lambda: simulate(jax.tree.map(lambda x: x[None], stable), key=KEY),
        "such as lambda": lambda: run(stable).standard_error("wait"),
        "0.99": lambda: run(stable).wait.ppf(99),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
