import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxmc import DiscreteMAP, DiscretePhaseType, Queue, UnstableError, exponential
from tests.queues import tagged
from tests.queues.models import mean_from_the_law

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/models.json").read_text())
(CASE,) = (case for case in REFERENCE["queues"] if "slotted" in case["name"])
C, S = (np.array([CASE[name]["D0"], CASE[name]["D1"]]) for name in ("arrivals", "service"))
K = np.arange(8)

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def bernoulli(p):
    return DiscreteMAP([[1 - p]], [[p]])


def fixed(slots):
    return DiscretePhaseType(np.eye(slots)[0], np.eye(slots, k=1))


def test_right_values():
    result = Queue(DiscreteMAP(*C), DiscreteMAP(*S)).solve()
    assert_allclose(result.number.pmf(K), CASE["number"]["pmf"], rtol=1e-9)
    assert_allclose(result.number.mean(), CASE["number"]["mean"], rtol=1e-9)
    assert_allclose(result.sojourn.mean(), CASE["sojourn"]["mean"], rtol=1e-9)


@pytest.mark.parametrize(
    "capacity", [None, 4, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 300))]
)
def test_laws_are_those_of_the_chain_written_out(capacity):
    result = Queue(DiscreteMAP(*C), DiscreteMAP(*S), capacity=capacity).solve()
    chain = tagged.Slots(C, S, capacity or 100)
    tagged.check_number(result.number, chain.number, K)
    assert_allclose(result.loss_probability, chain.loss, atol=1e-14)
    chain.time(True).check_slots(result.sojourn, K**2)
    if capacity == 1:
        assert result.wait.cdf(0) == 1
    else:
        chain.time(False).check_slots(result.wait, K**2)


@pytest.mark.slow
def test_a_long_full_buffer_is_walked_through():
    sojourn = Queue(DiscreteMAP(*C[::-1]), DiscreteMAP(*S), capacity=300).solve().sojourn
    k = np.arange(1500)
    pmf = np.asarray(sojourn.pmf(k))
    assert_allclose(pmf @ k, sojourn.mean(), rtol=1e-10)
    assert float(sojourn.ppf(0.99)) == np.argmax(pmf.cumsum() >= 0.99)
    assert sojourn.sf(1e12) == 0


@pytest.mark.parametrize("capacity", [None, 4])
@given(rng=generators)
def test_littles_law_and_flow_balance(capacity, rng):
    def process(order, events):
        D = rng.uniform(0.3, 1, (2, order, order)) * np.reshape([1, events], (2, 1, 1))
        return DiscreteMAP(*D / D.sum((0, 2))[:, None])

    queue = Queue(process(3, 0.3), process(2, 2.0), capacity=capacity)
    result = queue.solve()
    assert_allclose(result.number.mean(), result.throughput * result.sojourn.mean(), rtol=1e-11)
    assert_allclose(result.utilization, 1 - result.number.pmf(K)[0], rtol=1e-11)
    assert_allclose(result.utilization, result.load * (1 - result.loss_probability), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q"), [(0.3, 0.5), (0.4995, 0.5), (0.999e-6, 1e-6), (1e-6, 1.0)])
def test_the_sojourn_of_geo_geo_1_is_geometric(p, q):
    sojourn = Queue(bernoulli(p), DiscretePhaseType([1], [[1 - q]])).solve().sojourn
    leaves = (q - p) / (1 - p)
    k = np.floor(np.array([0.5, 1, 30]) / leaves)
    assert_allclose([sojourn.mean(), mean_from_the_law(sojourn)], 1 / leaves, rtol=1e-7)
    assert_allclose(sojourn.sf(k), (1 - np.longdouble(leaves)) ** k, rtol=1e-5, atol=1e-30)


@pytest.mark.slow
def test_queues_without_chance():
    early = Queue(fixed(3), fixed(2)).solve()
    assert_allclose(early.number.pmf([0, 1, 2]), [1 / 3, 2 / 3, 0], atol=1e-15)
    assert_array_equal(early.sojourn.ppf([0.01, 0.99]), 2)
    assert early.sojourn.std() < 1e-7
    # This one never empties. Two of three arrivals get in, and a departure makes room at once.
    full = Queue(fixed(2), fixed(3), capacity=3).solve()
    assert_allclose(full.loss_probability, 1 / 3)
    assert_allclose(full.sojourn.pmf([8, 9]), 0.5)
    saturated = Queue(bernoulli(1.0), bernoulli(0.25), capacity=3).solve()
    assert_allclose([saturated.number.mean(), saturated.sojourn.mean()], [3, 12])


def test_without_arrivals_a_sojourn_is_one_service():
    silent, service = DiscreteMAP(C.sum(0), 0 * C[1]), DiscreteMAP(*S)
    result = Queue(silent, service).solve()
    assert result.number.mean() == 0 and result.wait.mean() == 0
    assert_allclose(result.wait.sf(K), 0, atol=1e-100)
    assert_allclose(result.sojourn.moment(2), service.moment(2))


def test_refusals():
    arrivals, service = DiscreteMAP(*C), DiscreteMAP(*S)
    with pytest.raises(ValueError, match=r"counts slots.*continuous"):
        Queue(arrivals, exponential(1.0))
    with pytest.raises(ValueError, match=r"DMAP/DMAP/1, does not take several servers"):
        Queue(arrivals, service, 2).solve()
    with pytest.raises(ValueError, match="past the limit"):
        Queue(arrivals, service, capacity=10**9).solve()
    with pytest.raises(UnstableError, match=r"load is 1\.9"):
        Queue(DiscreteMAP(*C[::-1]), service).solve()
    with pytest.raises(NotImplementedError, match="pmf"):
        Queue(arrivals, service).solve().wait.pdf(1.0)
