import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import Queue
from tests.queues.models import QUEUES, REFERENCE


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_reference_queue(case):
    result = QUEUES[case["name"]].solve()
    assert_allclose(result.number.mean(), case["number"]["mean"], rtol=1e-6)
    assert_allclose(result.number.pmf(np.arange(8)), case["number"]["pmf"], rtol=1e-6)
    assert_allclose(result.loss_probability, case.get("loss_probability", 0), rtol=1e-6)
    for name in {"wait", "sojourn"} & set(case):
        law = getattr(result, name)
        assert_allclose(law.mean(), case[name]["mean"], rtol=1e-6)
        assert_allclose(law.sf(case[name]["t"]), case[name]["sf"], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("name", QUEUES)
def test_the_unit_of_time_does_not_matter(name, unit):
    def stretched(process):
        return process.with_mean(unit * process.mean())

    queue = QUEUES[name]
    plain = queue.solve()
    other = Queue(
        stretched(queue.arrivals), stretched(queue.service), queue.servers, queue.capacity
    )
    other = other.solve()
    assert_allclose(other.sojourn.mean(), unit * plain.sojourn.mean(), rtol=1e-11)
    assert_allclose(other.throughput, plain.throughput / unit, rtol=1e-11)
    assert_allclose(other.loss_probability, plain.loss_probability, rtol=1e-11)
    if name in ("MAP/PH/1", "MAP/D/1", "D/PH/1"):
        assert_allclose(other.wait.ppf(0.99), unit * plain.wait.ppf(0.99), rtol=1e-10)


@pytest.mark.parametrize("name", ["MAP/PH/1", pytest.param("MAP/D/1", marks=pytest.mark.slow)])
def test_float32_stays_float32(name):
    def measures(queue):
        result = queue.solve()
        return result.number.mean(), result.wait.ppf(0.99), result.utilization

    narrow = measures(jax.tree.map(lambda leaf: leaf.astype(np.float32), QUEUES[name]))
    assert {value.dtype for value in narrow} == {np.dtype(np.float32)}
    assert_allclose(narrow, measures(QUEUES[name]), rtol=2e-4)
