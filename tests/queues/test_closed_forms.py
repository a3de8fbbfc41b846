import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import (
    Deterministic,
    PhaseType,
    Queue,
    erlang,
    exponential,
    hyperexponential,
    mmpp,
    poisson,
    renewal,
)
from tests.chains import oracle
from tests.queues.models import QUEUES

LOADS = [0.01, 0.5, 0.9999]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(300):
        yield


def close(value, exact, rtol=1e-9):
    assert_allclose(value, np.array(exact, float), rtol=rtol)


def erlang_b(servers, offered):
    loss = mp.mpf(1)
    for n in range(1, servers + 1):
        loss = offered * loss / (n + offered * loss)
    return loss


def as_poisson(rate, order):
    """Poisson arrivals with a phase that does nothing, in the shape of a reference queue."""
    return mmpp(1 - order * np.eye(order), np.full(order, rate))


@pytest.mark.parametrize("offered", [20.0, 190.0, 1e4])
def test_erlang_b(offered):
    result = Queue(poisson(offered), exponential(1), 200, 200).solve()
    close(result.loss_probability, erlang_b(200, offered))
    close(result.throughput, offered * (1 - erlang_b(200, offered)))
    close([result.wait.mean(), result.sojourn.mean()], [0, 1])


def test_erlang_b_does_not_depend_on_the_law_of_the_service():
    result = Queue(poisson(2.0), QUEUES["MAP/PH/1"].service.with_mean(1.5), 6, 6).solve()
    close(result.loss_probability, erlang_b(6, 3))


@pytest.mark.parametrize("load", [0.2, 0.9, 0.9999])
@pytest.mark.parametrize(("servers", "order"), [(4, 3), (200, 1)])
def test_erlang_c(servers, order, load):
    result = Queue(as_poisson(load * servers, order), exponential(1), servers).solve()
    loss = erlang_b(servers, load * servers)
    delay, rate = loss / (1 - load + load * loss), servers * (1 - load)
    t = np.array([0, 0.1, 1, 30]) / rate
    close(result.wait.sf(t), delay * np.exp(-rate * t))
    close([result.wait.mean(), result.utilization], [delay / rate, load])
    close(result.wait.isf(float(delay) / 100), np.log(100) / rate)
    close(result.sojourn.moment(2), 2 * delay / rate**2 + 2 * delay / rate + 2)


@pytest.mark.parametrize("load", [0.01, 1.0, 1.4, 1e4])
def test_mm1k(load):
    result = Queue(poisson(load), exponential(1), capacity=20).solve()
    exact = load ** np.arange(21) / np.sum(load ** np.arange(21))
    close(result.number.pmf(np.arange(21)), exact)
    close([result.loss_probability, result.utilization], [exact[-1], exact[1:].sum()])
    close(result.wait.mean(), np.arange(20) @ exact[1:] / exact[1:].sum())


@pytest.mark.parametrize("load", LOADS)
def test_md1(load):
    """Erlang's alternating sum, which only many digits can follow into the tail."""

    def sf(t):
        gaps = [mp.mpf(load) * (k - mp.mpf(t)) for k in range(int(t) + 1)]
        terms = (x**k / mp.factorial(k) * mp.exp(-x) for k, x in enumerate(gaps))
        return 1 - (1 - mp.mpf(load)) * mp.fsum(terms)

    result = Queue(as_poisson(load, 2), Deterministic(1.0)).solve()
    t, mean = np.array([0, 0.4, 7, 60.5]), load / (2 * (1 - load))
    close(result.wait.sf(t), [sf(x) for x in t])
    close(result.sojourn.sf(t + 1), [sf(x) for x in t])
    close(result.wait.pdf(2.5), -mp.diff(sf, 2.5))
    close([result.wait.mean(), result.number.mean()], [mean, load * (1 + mean)])
    close(result.wait.var(), mean**2 + load / (3 * (1 - load)))
    close(result.sojourn.moment(2), 2 * mean**2 + load / (3 * (1 - load)) + 2 * mean + 1)


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize(
    "service",
    [
        QUEUES["MAP/PH/1"].service,
        hyperexponential([0.001, 0.5, 0.499], [1e-3, 1, 1e3]),
        PhaseType([1, 0, 0], [[-1e6, 1e6, 0], [0, -1, 0], [0, 1, -5]]),
        PhaseType([1, 0, 0], [[-1e6, 1e6, 0], [1e6, -1e6 - 1, 0.5], [0, 0, -1]]),
        hyperexponential([1e-7, 0.5, 0.5 - 1e-7], [1e-6, 1, 2]),
    ],
    ids=["dense", "six orders", "unused phase", "fast switching", "rare and slow"],
)
def test_mph1(service, load):
    """The wait is a geometric sum of residual services."""
    result = Queue(as_poisson(load / float(service.mean()), 2), service).solve()
    T, alpha = mp.matrix(service.T.tolist()), mp.matrix([service.alpha.tolist()])
    ones, residual = mp.ones(3, 1), alpha * (-T) ** -1
    start = residual * load / (residual * ones)[0]
    K = T - T * ones * start
    mean = (start * (-K) ** -1 * ones)[0]
    t = float(mean / load) * np.array([0, 0.01, 1, 50])
    # The documented growth of rounding passes 1e-9 only for the rare, slow phase at load 0.9999.
    rtol = max(1e-9, 4e-16 / (1 - float(result.number.decay_rate())))
    close(result.wait.mean(), mean, rtol)
    close(result.wait.sf(t), [(start * mp.expm(K * x) * ones)[0] for x in t], rtol)


def test_a_large_queue_is_solved_on_its_factors():
    service = erlang(64, 64.0)
    result = Queue(as_poisson(0.9999, 2), service).solve()
    close(result.wait.mean(), 0.9999 * (1 + 1 / 64) / (2 * (1 - 0.9999)))


def check_exponential_server(result, transform, load):
    """In GI/M/1 the sojourn has the rate 1 - sigma, where sigma = transform(1 - sigma)."""
    low, high = mp.mpf(0), mp.mpf(1)
    for _ in range(400):
        middle = (low + high) / 2
        low, high = (middle, high) if transform(1 - middle) > middle else (low, middle)
    t = np.array([0, 0.1, 1, 30]) / float(1 - low)
    close(result.wait.mean(), low / (1 - low))
    close(result.wait.sf(t), [low * mp.exp((low - 1) * x) for x in t])
    close(result.sojourn.sf(t), [mp.exp((low - 1) * x) for x in t])
    close(
        result.number.pmf(np.arange(8)), [1 - load] + [load * (1 - low) * low**k for k in range(7)]
    )


UNIT_EXPONENTIAL = hyperexponential([0.2, 0.3, 0.5], [1, 1, 1])


@pytest.mark.parametrize("load", LOADS)
def test_dm1(load):
    result = Queue(Deterministic(1 / load), UNIT_EXPONENTIAL).solve()
    check_exponential_server(result, lambda s: mp.exp(-s * mp.mpf(1 / load)), load)


@pytest.mark.parametrize("load", [0.01, 0.5, 0.99])
def test_arrival_rates_that_span_six_orders(load):
    intervals = hyperexponential([0.999, 0.001], [1e3, 1e-3]).with_rate(load)
    a, b = (mp.mpf(float(rate)) for rate in intervals.exits)
    p = mp.mpf(0.001)
    result = Queue(renewal(intervals), UNIT_EXPONENTIAL).solve()
    check_exponential_server(result, lambda s: (1 - p) * a / (a + s) + p * b / (b + s), load)


def test_map_service_with_a_capacity_against_the_whole_generator():
    arrivals, service = QUEUES["MAP/MAP/1"].arrivals, QUEUES["MAP/MAP/1"].service
    (D0, D1), (S0, S1), eye = np.asarray(arrivals.blocks), np.asarray(service.blocks), np.eye

    def block(i, j):
        local = np.kron(D0 + (i == 5) * D1, eye(2)) + (i > 0) * np.kron(eye(3), S0)
        return {-1: np.kron(eye(3), S1), 0: local, 1: np.kron(D1, eye(2))}.get(j - i)

    exact = oracle.stationary(oracle.assemble([6] * 6, block)).reshape(6, 3, 2).sum(2)
    result = Queue(arrivals, service, capacity=5).solve()
    close(result.number.pmf(np.arange(6)), exact.sum(1))
    close(result.loss_probability, exact[-1] @ D1.sum(1) / (exact.sum(0) @ D1.sum(1)))
    close(result.utilization, exact[1:].sum())
