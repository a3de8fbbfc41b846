import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import BMAP, MAP, PhaseType, Queue, UnstableError, erlang, exponential, poisson, renewal
from tests.queues import tagged
from tests.queues.models import QUEUES, mean_from_the_law

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
B = BMAP([[[-1.2]], [[0.6]], [[0.36]], [[0.24]]])
T, K = np.array([0.0, 0.3, 2.0, 7.0]), np.arange(12)


def arrivals(rng, largest, rate):
    D = rng.uniform(0.05, 1, (largest + 1, 2, 2)) ** 2
    D[0] -= np.diag(D.sum((0, 2)))
    phases = D.sum(0)[[1, 0], [0, 1]]
    D *= rate / (np.arange(largest + 1) @ D.sum(2) @ phases / phases.sum())
    return MAP(*D) if largest == 1 else BMAP(D)


def service(rng):
    """A law with the mean 1."""
    moves, alpha = rng.uniform(0.1, 1, (2, 2)), rng.dirichlet([1, 1])
    rates = moves - np.diag(moves.sum(1) + rng.uniform(0.5, 3, 2))
    return PhaseType(alpha, -rates * (alpha @ np.linalg.inv(rates)).sum())


def several_servers(rng, load):
    return Queue(arrivals(rng, 4, 3 * load), service(rng), 3)


def batch_service(rng, load):
    return Queue(arrivals(rng, 1, 5 * load), service(rng), service_batch=(3, 5))


KINDS = {several_servers: tagged.BatchArrivals, batch_service: tagged.BatchService}


def test_right_values():
    assert_allclose(Queue(B, exponential(2.8)).solve().wait.ppf(0.95), 5.5517806, rtol=1e-7)
    assert_allclose(Queue(B, exponential(0.7), 4).solve().wait.mean(), 1.1803486, rtol=1e-7)
    queue = Queue(poisson(3.0), exponential(1.0), service_batch=(2, 8))
    assert_allclose(queue.solve().wait.mean(), 0.9889127, rtol=1e-7)


def check_against_the_chain(queue, kind, times):
    result, chain = queue.solve(), kind(queue, top=120)
    tagged.check_number(result.number, chain.number, K)
    for name in times:
        chain.time(name == "sojourn").check(getattr(result, name), T)


@pytest.mark.parametrize("make", KINDS)
def test_laws_are_those_of_the_chain_written_out(make):
    check_against_the_chain(make(np.random.default_rng(0), 0.4), KINDS[make], ["wait"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("largest", "options"),
    [
        (4, {"servers": 3}),
        (3, {}),
        (2, {"servers": 6}),
        (1, {"service_batch": (3, 5)}),
        (1, {"service_batch": (1, 4)}),
        (1, {"service_batch": (3, 3)}),
    ],
)
def test_waits_and_sojourns_of_other_shapes(largest, options):
    rng = np.random.default_rng(1)
    speed = options.get("servers", 1) * options.get("service_batch", (1, 1))[1]
    queue = Queue(arrivals(rng, largest, 0.4 * speed), service(rng), **options)
    kind = tagged.BatchService if largest == 1 else tagged.BatchArrivals
    check_against_the_chain(queue, kind, ["wait", "sojourn"])


@pytest.mark.parametrize("make", KINDS)
@given(rng=generators, load=st.sampled_from([0.01, 0.5, 0.9, 0.999]))
def test_littles_law_and_flow_balance(make, rng, load):
    queue = make(rng, load)
    result = queue.solve()
    assert_allclose(result.number.mean(), result.throughput * result.sojourn.mean(), rtol=1e-9)
    assert_allclose(result.load, load)
    least = queue.service_batch[0] if queue.service_batch else 1
    busy = result.number.pmf(K) @ (np.minimum(K // least, queue.servers) / queue.servers - 1) + 1
    assert_allclose(result.utilization, busy, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize(("load", "apart"), [(0.999, 1), (0.6, 1e6), (0.6, 1e-6), (1e-6, 1)])
def test_the_law_of_the_wait_has_littles_mean_at_extremes(make, load, apart):
    queue = make(np.random.default_rng(2), load)
    D = np.array(queue.arrivals.blocks)
    D[:, [0, 1], [1, 0]] *= np.where(np.arange(len(D)) == 0, apart, min(apart, 1))[:, None]
    D[0] -= np.diag(D.sum((0, 2)))
    stream = (MAP(*D) if len(D) == 2 else BMAP(D)).with_rate(queue.arrivals.rate)
    result = Queue(stream, queue.service, queue.servers, service_batch=queue.service_batch).solve()
    assert_allclose(mean_from_the_law(result.wait), result.wait.mean(), rtol=1e-7)
    assert_allclose(result.number.mean(), result.throughput * result.sojourn.mean(), rtol=1e-7)


@pytest.mark.slow
def test_batches_of_one_are_no_batches():
    plain = QUEUES["MAP/MAP/1"]
    law = QUEUES["MAP/PH/1"].service.with_mean(plain.service.mean())
    singles = BMAP(np.concatenate([plain.arrivals.blocks, 0 * plain.arrivals.blocks[:1]]))
    pairs = [
        (plain, Queue(singles, plain.service)),
        (Queue(plain.arrivals, law), Queue(plain.arrivals, law, service_batch=(1, 1))),
    ]
    for expected, found in ((a.solve(), b.solve()) for a, b in pairs):
        assert_allclose(found.number.pmf(K), expected.number.pmf(K), rtol=1e-10)
        assert_allclose(found.sojourn.sf(T), expected.sojourn.sf(T), rtol=1e-10)


@pytest.mark.slow
def test_a_renewal_service_process_is_its_law():
    rng = np.random.default_rng(1)
    stream, law = arrivals(rng, 3, 0.8), service(rng)
    found, expected = (Queue(stream, kind).solve().sojourn for kind in (renewal(law), law))
    assert_allclose(found.sf(T), expected.sf(T), rtol=1e-10)


@pytest.mark.slow
def test_a_thousand_servers_neither_overflow_nor_underflow():
    for rate in (950.0, 5.0):
        result = Queue(B.with_rate(rate), exponential(1.0), 1000).solve()
        assert_allclose(result.number.mean(), rate * result.sojourn.mean(), rtol=1e-10)
        assert_allclose(result.wait.cdf(0.0) + result.wait.sf(0.0), 1)


def test_overload_counts_full_batches():
    with pytest.raises(UnstableError, match=r"load is 1\.125,"):
        Queue(poisson(9.0), exponential(1.0), service_batch=(2, 8)).solve()


def test_without_arrivals_the_system_is_empty_unless_a_batch_cannot_form():
    result = Queue(B.with_rate(0.0), exponential(0.7), 4).solve()
    assert result.wait.mean() == 0 and result.utilization == 0
    assert_allclose(result.sojourn.mean(), 1 / 0.7)
    with pytest.raises(ValueError, match="not unique"):
        Queue(poisson(0.0), exponential(1.0), service_batch=(2, 8)).solve()


def test_sizes_past_the_limits_are_refused():
    for queue in (
        Queue(poisson(1.0), exponential(1.0), service_batch=(1, 10**9)),
        Queue(B, exponential(1.0), 10**9),
        Queue(B, erlang(10, 1.0), 20),
    ):
        with pytest.raises(ValueError, match=r"past the limit.*simulate"):
            queue.solve()


@pytest.mark.slow
def test_a_wait_too_large_for_a_law_keeps_its_mean():
    wait = Queue(poisson(600.0), exponential(1.0), service_batch=(1200, 1200)).solve().wait
    assert wait.moment(1) > 1199 / 2 / 600
    with pytest.raises(NotImplementedError, match=r"2,399 phases.*simulate"):
        wait.sf(1.0)
