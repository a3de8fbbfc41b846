import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxmc import BMAP, MAP, Deterministic, PhaseType, Queue
from tests.queues.models import QUEUES, mean_from_the_law


def redrawn(process, rng):
    """A random process of the same kind and shape, with rates over two orders of magnitude."""
    if isinstance(process, Deterministic):
        return process
    m = process.order
    D = 10 ** rng.uniform(-1, 1, (len(process.D) if isinstance(process, BMAP) else 2, m, m))
    D[0] -= np.diag(D.sum((0, 2)))
    if isinstance(process, PhaseType):
        return PhaseType(rng.dirichlet(np.ones(m)), D[0])
    return BMAP(D) if isinstance(process, BMAP) else MAP(*D)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name == "BMAP/D/1" else name for name in QUEUES],
)
@given(rng=st.integers(0, 2**32 - 1).map(np.random.default_rng), load=st.floats(0.1, 0.99))
def test_littles_law(name, rng, load):
    like = QUEUES[name]
    arrivals = redrawn(like.arrivals, rng).with_rate(load * like.servers)
    result = Queue(arrivals, redrawn(like.service, rng).with_mean(1), like.servers, like.capacity)
    result = result.solve()
    # Unlike `mean`, `moment` comes from the law of the time, so it does not assume Little's law.
    assert_allclose(
        result.number.mean(), result.throughput * mean_from_the_law(result.sojourn), rtol=1e-10
    )
    assert_allclose(result.wait.mean() + 1, mean_from_the_law(result.sojourn), rtol=1e-10)
    assert_allclose(result.throughput, arrivals.rate * (1 - result.loss_probability), rtol=1e-12)
    idle = np.maximum(like.servers - np.arange(8.0), 0) @ result.number.pmf(np.arange(8))
    assert_allclose(result.utilization, 1 - idle / like.servers, rtol=1e-10)


@pytest.mark.parametrize("name", ["MAP/PH/1", "MAP/D/1"])
def test_the_measures_of_a_wait_agree(name):
    wait = QUEUES[name].solve().wait
    # A deterministic service leaves kinks at whole numbers, so each panel lies between two.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    t = np.arange(4)[:, None] + (1 + nodes) / 2
    assert_allclose(
        np.sum(np.asarray(wait.pdf(t)) * weights / 2), wait.cdf(4.0) - wait.cdf(0.0), rtol=1e-9
    )
    q = np.array([1e-200, 1e-30, 0.01, 0.5])
    assert_allclose(wait.sf(wait.isf(q)), q, rtol=1e-9)
    q = np.array([0.3, 0.5, 0.99, 1 - 1e-9])
    assert_allclose(wait.cdf(wait.ppf(q)), q, rtol=1e-11)
    assert_array_equal(wait.ppf([0, float(wait.cdf(0.0)) / 2, 1, np.nan]), [0, 0, np.inf, np.nan])
    assert_array_equal(wait.sf([-1, 1e30, np.inf, np.nan]), [1, 0, 0, np.nan])
