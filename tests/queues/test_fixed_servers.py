import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxmc import BMAP, MAP, Deterministic, Queue, Status, mmpp, poisson
from tests.queues.models import mean_from_the_law

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/models.json").read_text())
CASES = {case["name"]: case for case in REFERENCE["queues"] if "/D/" in case["name"]}
D, K, T = Deterministic(1.0), np.arange(8), np.array([0.0, 0.25, 1.0, 2.6])


@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    case = CASES[name]
    result = Queue(MAP(case["arrivals"]["D0"], case["arrivals"]["D1"]), D, case["servers"]).solve()
    assert_allclose(result.number.pmf(K), case["number"]["pmf"], rtol=1e-8)
    assert_allclose(result.wait.mean(), case["wait"]["mean"], rtol=1e-8)
    assert result.lost_mass < 1e-30


def mean_of_m_d_c(rate, c):
    """Pollaczek's series: the wait is the maximum of a random walk."""
    k = np.arange(1.0, 2000)
    return (
        stats.poisson.sf(k * c - 1, k * rate) - c / rate * stats.poisson.sf(k * c, k * rate)
    ).sum()


@pytest.mark.parametrize(("rate", "c", "mean"), [(3.2, 4, 0.38609493), (8.0, 10, 0.10982779)])
def test_right_values(rate, c, mean):
    assert_allclose(Queue(poisson(rate), D, c).solve().wait.mean(), mean, rtol=1e-7)


@pytest.mark.parametrize("load", [1e-4, 0.3, 0.8, 0.999])
def test_m_d_4_against_the_roots_of_its_transform(load):
    rate, roots = 4 * load, np.zeros(3, np.clongdouble)
    for _ in range(200):
        roots = np.array([1j, -1, -1j]) * np.exp(np.longdouble(load) * (roots - 1))
    waiting = (1 / (1 - roots)).sum().real + (rate**2 - 12) / (2 * (4 - rate))
    # At light load that formula cancels, but those who wait have nearly all come in one service.
    light = stats.poisson.pmf(np.arange(5, 9), rate) @ np.arange(1, 5)
    expected = (light if load < 0.01 else float(waiting)) / rate
    assert_allclose(Queue(poisson(rate), D, 4).solve().wait.mean(), expected, rtol=1e-9)


def test_the_wait_of_m_d_4_is_crommelins():
    """P(wait <= k - u) counts those who waited at time -u, and the arrivals since."""
    result = Queue(poisson(3.2), D, 4).solve()
    waiting = np.diff(result.number.cdf(np.arange(4, 16)), prepend=0)
    k = np.floor(T) + 1
    expected = waiting @ stats.poisson.cdf(4 * k - 1 - np.arange(12)[:, None], 3.2 * (k - T))
    assert_allclose(result.wait.cdf(T), expected, rtol=1e-11)


@given(rng=st.integers(0, 2**32 - 1).map(np.random.default_rng))
def test_as_many_are_served_as_arrive(rng):
    up, down = rng.uniform(0.01, 1, 2)
    d = rng.uniform(0.1, 10)
    arrivals = mmpp([[-up, up], [down, -down]], rng.uniform(0.1, 2.99, 2) / d)
    result = Queue(arrivals, Deterministic(d), 3).solve()
    idle = np.maximum(3.0 - K, 0) @ np.asarray(result.number.pmf(K))
    assert_allclose(3 - idle, result.throughput * d, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[1.0], [0.5, 0.0, 0.3, 0.2]])
def test_each_server_is_a_queue_of_every_third_customer(sizes):
    case = CASES["MAP/D/3"]["arrivals"]
    blocks = np.array([case["D0"], *(p * np.array(case["D1"]) for p in sizes)])
    blocks /= np.arange(1, len(sizes) + 1) @ sizes
    thinned = np.zeros((3, 3, 2, 3, 2))
    for size, r in np.ndindex(len(blocks), 3):
        thinned[(r + size) // 3, r, :, (r + size) % 3] = blocks[size]
    several = Queue(BMAP(blocks), D, 3).solve()
    one = Queue(BMAP(thinned.reshape(3, 6, 6)), D).solve()
    assert_allclose(several.wait.sf(T), one.wait.sf(T), rtol=1e-10)
    assert_allclose(several.sojourn.pdf(T + 1.1), one.sojourn.pdf(T + 1.1), rtol=1e-9)
    assert_allclose(several.wait.var(), one.wait.var(), rtol=1e-10)


@pytest.mark.slow
def test_pairs_at_two_servers_are_single_customers_at_one():
    result = Queue(BMAP([[[-0.8]], [[0.0]], [[0.8]]]), D, 2).solve()
    assert_allclose(result.wait.moment([1, 2]), [2, 8 + 0.8 / 0.6], rtol=1e-10)
    assert_allclose(result.wait.cdf(0.0), 0.2, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switch", "load"), [(0.3, 0.999), (1e-6, 0.5), (1e-6, 0.9), (1e6, 0.9), (0.3, 1e-3)]
)
def test_the_law_of_the_wait_has_littles_mean_at_extremes(switch, load):
    arrivals = mmpp([[-switch, switch], [switch, -switch]], [1.5 * load, 4.5 * load])
    result = Queue(arrivals, D, 3).solve()
    assert_allclose(mean_from_the_law(result.wait), result.wait.mean(), rtol=1e-7)
    assert_allclose(3 - np.maximum(3.0 - K, 0) @ result.number.pmf(K), 3 * load, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [30.0, 95.0])
def test_a_hundred_servers_keep_the_digits_of_rare_events(rate):
    result = Queue(poisson(rate), D, 100).solve()
    assert_allclose(result.wait.mean(), mean_of_m_d_c(rate, 100), rtol=1e-8)
    assert_allclose(mean_from_the_law(result.wait), result.wait.mean(), rtol=1e-8)
    assert_allclose(result.number.pmf(0), np.exp(-rate) * result.number.cdf(100), rtol=1e-8)


@pytest.mark.slow
def test_a_short_series_grows_or_reports_its_loss():
    queue = Queue(mmpp([[-1e-3, 1e-3], [1, -1]], [0.3, 70]), D, 3)
    result = queue.solve()
    assert result.terms > 72 and result.lost_mass < 1e-30
    with pytest.raises(ValueError, match=r"at 72 terms loses a probability of 0\.\d"):
        queue.solve(terms=72)
    assert jax.jit(Queue.solve)(queue).status == Status.TRUNCATED


def test_without_arrivals_nobody_waits():
    result = Queue(poisson(0.0), D, 4).solve()
    assert result.wait.mean() == 0 and result.sojourn.mean() == 1
    assert_allclose(result.wait.cdf(T), 1)


def test_too_many_servers_are_refused():
    with pytest.raises(ValueError, match=r"3,000 phases, past the limit.*simulate"):
        Queue(poisson(1.0), D, 3000).solve()
