"""Patience, speeds, a population, a capacity and infinitely many servers."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxmc import MAP, QBDChain, Queue, coxian, exponential, hyperexponential, mmpp, poisson
from tests.chains.compiling import run_portably
from tests.queues.models import QUEUES
from tests.queues.oracle import Oracle

M, COXIAN = exponential(1.0), coxian([2.0, 1.0], [0.6])
BURSTS = MAP([[-3.2, 0.2], [0.3, -1.4]], [[2.5, 0.5], [0.1, 1.0]])
MODELS = json.loads((Path(__file__).parents[1] / "reference/models.json").read_text())
TIMES = np.array([0.0, 0.05, 0.3, 2.0])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def test_a_finite_buffer():
    wait = Queue(poisson(9.0), M, 10, 20).solve().wait
    assert_allclose([wait.sf(0.0), wait.ppf(0.95)], [0.56800144, 0.99581858], rtol=1e-7)


def test_fifteen_agents():
    result = Queue(poisson(5 / 3), exponential(0.1), 15, patience=exponential(0.2)).solve()
    assert_allclose(result.abandon_probability, 0.17087872, rtol=1e-7)
    assert result.model == "M/M/15+M" and "abandoning        0.170879" in repr(result)


def test_servers_that_slow_each_other_down():
    speeds = 1 / (0.2 + 0.01 * np.arange(1, 65))
    result = Queue(poisson(70.0), M, 64, 700, speeds=speeds).solve()
    assert_allclose(result.number.mean(), 50.457524, rtol=1e-7)
    assert_allclose(result.sojourn.mean() * result.throughput, 50.457524, rtol=1e-7)


def test_twelve_machines():
    result = Queue(poisson(1 / 200), exponential(1 / 20), population=12).solve()
    assert_allclose(result.number.mean(), 3.1973919, rtol=1e-7)
    assert (result.model, result.number.ppf(1), result.loss_probability) == ("M/M/1//12", 12, 0)


def test_unequal_servers_as_a_chain():
    chain = QBDChain(
        2.5, -4.5, 2.0,
        boundary_local=[[[-2.0]], [[-4.0, 0], [0, -2.5]]],
        boundary_up=[[[2.0, 0]], [[2.0], [2.0]]],
        boundary_down=[[[2.0], [0.5]], [[0.5, 2.0]]],
        continuous=True,
    )  # fmt: skip
    assert_allclose(chain.stationary().mean(), 4.5289855, rtol=1e-7)


@pytest.mark.parametrize(
    "case", [case for case in MODELS["queues"] if "patience" in case], ids=lambda case: case["name"]
)
def test_impatient_reference(case):
    service, patience = (exponential(case[name]["rate"]) for name in ("service", "patience"))
    arrivals = MAP(case["arrivals"]["D0"], case["arrivals"]["D1"])
    result = Queue(arrivals, service, case["servers"], patience=patience).solve()
    assert_allclose(result.abandon_probability, case["abandon_probability"], rtol=1e-6)
    assert_allclose(result.number.mean(), case["number"]["mean"], rtol=1e-6)
    assert_allclose(result.wait.mean(), case["wait"]["mean"], rtol=1e-6)
    assert_allclose(result.wait.sf(case["wait"]["t"]), case["wait"]["sf"], rtol=1e-6)


@pytest.mark.parametrize(
    ("queue", "top"),
    [
        (Queue(BURSTS, COXIAN, 2, 7, patience=exponential(0.4), speeds=[1.3, 0.8]), 7),
        (Queue(BURSTS, M, 2, patience=exponential(0.7)), 40),
        slow(Queue(BURSTS, COXIAN, 3, 40), 40),
        slow(Queue(BURSTS, COXIAN, 2, patience=exponential(0.7)), 40),
        slow(Queue(BURSTS, exponential(2.0), 3, speeds=[1, 1.2, 0.9]), 45),
        slow(Queue(BURSTS, COXIAN.with_mean(0.3), 2, speeds=[1, 1.2]), 40),
        slow(Queue(poisson(0.3), COXIAN, 3, 6, population=8), 6),
        slow(Queue(poisson(0.3), COXIAN, 5, population=3, speeds=[1, 2, 3, 4, 5]), 3),
        slow(Queue(poisson(0.4), M, 2, 6, population=9, patience=M, speeds=[1, 0.7]), 6),
        slow(Queue(poisson(0.9), COXIAN, 1, 5, speeds=[1.5]), 5),
    ],
    ids=lambda value: getattr(value, "model", None),
)
def test_against_the_whole_chain(queue, top):
    result, exact = queue.solve(), Oracle(queue, top)
    assert_allclose(result.number.pmf(np.arange(4)), exact.pmf[:4], rtol=1e-10)
    assert_allclose(result.utilization, exact.utilization, rtol=1e-10)
    assert_allclose(result.throughput, exact.throughput, rtol=1e-10)
    assert_allclose(result.loss_probability, exact.loss, atol=1e-12)
    assert_allclose(result.abandon_probability, exact.abandon, atol=1e-12)
    for law, known in [(result.wait, exact.wait), (result.sojourn, exact.sojourn)]:
        assert_allclose(law.sf(TIMES), known.sf(TIMES), rtol=1e-10)
        assert_allclose([law.mean(), law.moment(2)], known.moments, rtol=1e-10)


def test_the_measures_of_a_walked_wait_agree():
    queue = Queue(poisson(9.0), M, 10, 20)
    wait, exact = queue.solve().wait, Oracle(queue, 20).wait
    assert_allclose(wait.pdf(TIMES), exact.pdf(TIMES), rtol=1e-11)
    q = np.array([1e-300, 1e-30, 0.01, 0.5])
    assert_allclose(wait.sf(wait.isf(q)), q, rtol=1e-9)
    assert_array_equal(wait.sf([-1, 1e30, np.inf, np.nan]), [1, 0, 0, np.nan])


def test_an_overloaded_buffer_keeps_the_digits_of_its_short_waits():
    """Those who are let in find n there with odds 3^n, and then wait for n services."""
    wait, n = Queue(poisson(3.0), M, 1, 100).solve().wait, np.arange(100)
    seen, t = 3.0**n / np.sum(3.0**n), np.array([0, 20.0, 100.0, 400.0])
    assert_allclose(wait.sf(t), stats.poisson.cdf(n - 1, t[:, None]) @ seen, rtol=1e-11)
    assert_allclose(wait.cdf(t), stats.poisson.sf(n - 1, t[:, None]) @ seen, rtol=1e-11)


def test_where_nobody_waits_every_quantile_is_zero():
    wait = Queue(poisson(9.0), M, 10, 10).solve().wait
    assert_array_equal([wait.sf(0.0), wait.ppf(0.99), wait.ppf(1.0), wait.mean()], 0)


def test_infinitely_many_servers():
    """The factorial moments f_k by phase obey f_k (k I - D) = k f_(k-1) D_1."""
    result = Queue(BURSTS, M, np.inf).solve()
    D1, D = np.asarray(BURSTS.D1), np.asarray(BURSTS.D0 + BURSTS.D1)
    first = np.array([4, 7]) / 11 @ D1 @ np.linalg.inv(np.eye(2) - D)
    second = 2 * first @ D1 @ np.linalg.inv(2 * np.eye(2) - D)
    assert_allclose(result.number.moment([1, 2]), [first.sum(), (first + second).sum()], rtol=1e-12)
    assert_allclose(result.sojourn.sf(TIMES), np.exp(-TIMES), rtol=1e-12)
    assert (result.model, result.wait.mean(), result.utilization) == ("MAP/M/inf", 0, 0)


def test_a_line_grows_when_it_can_and_reports_its_loss_when_it_cannot():
    """With patience as long as service, the number is that at infinitely many servers."""
    rare_floods = mmpp([[-1e-3, 1e-3], [0.1, -0.1]], [1.0, 300.0])
    queue = Queue(rare_floods, M, 2, patience=M)
    result = queue.solve()
    assert result.terms == 1024 and result.lost_mass < 1e-31
    assert_allclose(result.number.mean(), (100 + 300) / 101, rtol=1e-12)
    with pytest.raises(ValueError, match=r"at 256 terms loses a probability of 0\.0.*simulate"):
        queue.solve(terms=256)


@pytest.mark.slow
def test_the_sojourn_refuses_a_cut_that_the_rest_does_not_need():
    result = Queue(poisson(1.8), M, 2, speeds=[1, 1]).solve(terms=32)
    assert_allclose(result.sojourn.mean(), 1 / (1 - 0.9**2), rtol=1e-12)
    with pytest.raises(ValueError, match=r"a share of 0\.0293 joins.*larger terms="):
        result.sojourn.sf(1.0)


@pytest.mark.slow
def test_map_service_with_a_long_buffer_is_that_without():
    arrivals, service = QUEUES["MAP/MAP/1"].arrivals, QUEUES["MAP/MAP/1"].service
    arrivals = arrivals.with_rate(0.2 * service.rate)
    bounded, endless = (Queue(arrivals, service, capacity=k).solve() for k in (100, None))
    assert_allclose(summary(bounded), summary(endless), rtol=1e-9)
    assert_allclose(bounded.sojourn.sf(TIMES), endless.sojourn.sf(TIMES), rtol=1e-9)


@pytest.mark.slow
def test_machines_that_never_wait():
    result = Queue(poisson(0.5), COXIAN, np.inf, population=4).solve()
    down = 1.1 / (2 + 1.1)
    assert_allclose(result.number.pmf(np.arange(5)), stats.binom.pmf(np.arange(5), 4, down))
    assert_allclose(result.sojourn.sf(TIMES), COXIAN.sf(TIMES), rtol=1e-12)


@pytest.mark.slow
def test_a_stiff_chain_is_squared():
    queue = Queue(poisson(0.9), hyperexponential([0.999, 0.001], [1e3, 1e-3]), 1, 40)
    wait = queue.solve().wait
    nodes, weights = np.polynomial.laguerre.laggauss(60)
    assert_allclose(wait.sf(1e3 * nodes) @ (weights * np.exp(nodes)) * 1e3, wait.mean(), rtol=1e-3)


@pytest.mark.slow
def test_a_distribution_that_is_too_large_names_simulate():
    sojourn = Queue(poisson(4.0), M, 2, 3000, speeds=[1, 1]).solve().sojourn
    assert_allclose(sojourn.mean(), 2999 / 2, rtol=1e-12)
    with pytest.raises(NotImplementedError, match=r"only mean\(\).*simulate"):
        sojourn.sf(1.0)


RATES = st.floats(0.05, 3.0)
SERVERS = st.integers(1, 20)


@given(load=RATES, patience=st.floats(0.5, 50), servers=SERVERS)
def test_flows_balance_and_littles_law_holds(load, patience, servers):
    rate, n = load * servers, np.arange(400)
    result = Queue(poisson(rate), M, servers, patience=exponential(patience)).solve()
    p = np.asarray(result.number.pmf(n))
    assert_allclose(result.throughput, np.minimum(n, servers) @ p, rtol=1e-11)
    assert_allclose(result.throughput, rate * (1 - result.abandon_probability), rtol=1e-11)
    assert_allclose(result.sojourn.mean() - result.wait.mean(), 1, rtol=1e-11)
    # Those who abandon have waited too, so the served alone fall short of Little's law.
    assert result.throughput * result.sojourn.mean() <= n @ p * (1 + 1e-11)


def summary(result):
    return [result.number.mean(), result.sojourn.mean(), *result.wait.sf(TIMES)]


@given(load=st.floats(0.05, 0.6), servers=SERVERS)
def test_endless_patience_is_none(load, servers):
    plain = Queue(poisson(load * servers), M, servers).solve()
    patient = Queue(poisson(load * servers), M, servers, patience=exponential(1e-13)).solve()
    assert_allclose(summary(patient), summary(plain), rtol=1e-9)


@given(load=RATES, speed=RATES, servers=SERVERS, places=st.integers(0, 20))
def test_equal_speeds_are_none(load, speed, servers, places):
    arrivals, sizes = poisson(load * servers), (servers, servers + places)
    plain = Queue(arrivals, exponential(speed), *sizes).solve()
    paced = Queue(arrivals, M, *sizes, speeds=np.full(servers, speed)).solve()
    assert_allclose(summary(paced), summary(plain), rtol=1e-11)
    assert_allclose(paced.sojourn.sf(TIMES), plain.sojourn.sf(TIMES), rtol=1e-11)


VARIED = {
    "patience": lambda x: Queue(
        poisson(3 * x[0]), exponential(x[1]), 3, patience=exponential(x[2])
    ),
    "speeds": lambda x: Queue(poisson(2 * x[0]), M, 2, 6, speeds=x[1:]),
    "speeds and no capacity": lambda x: Queue(poisson(x[0]), M, 2, speeds=x[1:]),
    "population": lambda x: Queue(poisson(x[0]), coxian(2 * x[1:], [0.5]), 2, population=5),
    "infinite": lambda x: Queue(mmpp([[-1, 1], [2, -2]], x[:2]), exponential(x[2]), np.inf),
}


def test_the_gradient_of_a_service_level():
    def late(x):
        result = VARIED["patience"](x).solve()
        return result.abandon_probability + result.wait.mean() + result.wait.sf(0.2)

    x, step = np.array([1.1, 0.9, 0.8]), 1e-5
    changes = np.array([late(x + h) - late(x - h) for h in step * np.eye(3)])
    slopes = run_portably(jax.jit(jax.grad(late)).trace(x), x)
    assert_allclose(slopes, changes / (2 * step), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIED)
def test_gradients_agree_with_finite_differences(name):
    def measures(x):
        result = VARIED[name](x).solve(terms=64)
        shares = result.abandon_probability, result.loss_probability, result.utilization
        means = result.number.mean(), result.wait.mean(), result.sojourn.var()
        return jnp.stack([*shares, *means, result.sojourn.ppf(0.9), result.wait.sf(0.2)])

    x, step = np.array([1.1, 0.9, 0.8]), 1e-5
    changes = [measures(x + h) - measures(x - h) for h in step * np.eye(3)]
    slopes = run_portably(jax.jit(jax.jacrev(measures)).trace(x), x)
    assert_allclose(slopes, np.transpose(changes) / (2 * step), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives():
    def late(x):
        return VARIED["patience"](x).solve().wait.sf(0.2)

    x, step, slope = np.array([1.1, 0.9, 0.8]), 1e-5, jax.jit(jax.grad(late))
    changes = np.array([slope(x + h) - slope(x - h) for h in step * np.eye(3)])
    assert_allclose(jax.jit(jax.hessian(late))(x), changes / (2 * step), rtol=1e-6)


@pytest.mark.slow
def test_a_thousand_impatient_servers_in_float32():
    def measures(queue):
        with jax.debug_nans():
            result = queue.solve()
            return result.abandon_probability, result.wait.ppf(0.99), result.sojourn.sf(3.0)

    queue = Queue(poisson(1020.0), M, 1000, patience=exponential(0.5))
    narrow = measures(jax.tree.map(lambda leaf: leaf.astype(np.float32), queue))
    assert {value.dtype for value in narrow} == {np.dtype(np.float32)}
    assert_allclose(narrow, measures(queue), rtol=1e-4)
