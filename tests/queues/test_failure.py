import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import Deterministic, Queue, Status, UnstableError, erlang, exponential, mmpp, poisson
from tests.queues.models import QUEUES, mean_from_the_law

M, D = exponential(1.0), Deterministic(1.0)
MAP, BMAP = QUEUES["MAP/PH/1"].arrivals, QUEUES["BMAP/PH/1"].arrivals


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5, M), r"arrivals must be .* poisson\(rate\)"),
        ((M, M, 0), "servers must be at least 1"),
        ((M, M, 1.5), "servers must be an integer"),
        ((M, M, 3, 2), "counts those in service, must be at least 3"),
        ((M, BMAP), "service cannot be a BMAP"),
    ],
)
def test_a_queue_without_meaning_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Queue(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((M, D, 2, 9), "M/D/2/9 is not covered.*MAP/PH/c/K, needs service of the kind PH"),
        ((D, D), "D/D/1 is not covered"),
        ((M, MAP, 2), "M/MAP/2 is not covered.*MarkovChain can solve it"),
        ((MAP, erlang(10, 1.0), 20), "20,030,010 phases, past the limit of 2,000"),
        ((M, M, 1, 10**12), "past the limit"),
        ((M, M, 10**12), "past the limit"),
    ],
)
def test_a_queue_that_cannot_be_solved_can_be_made(arguments, message):
    queue = Queue(*arguments)
    with pytest.raises(ValueError, match=f"{message}.*simulate"):
        queue.solve()


@pytest.mark.parametrize("load", [1.0, 1.25])
@pytest.mark.parametrize("name", ["MAP/M/4", "MAP/D/1", "D/PH/1", "BMAP/PH/1"])
def test_an_unstable_queue_gives_its_load(name, load):
    queue = QUEUES[name]
    arrivals = queue.arrivals.with_rate(load * queue.servers * queue.service.rate)
    with pytest.raises(UnstableError, match=f"load is {load:g},"):
        Queue(arrivals, queue.service, queue.servers).solve()


def test_a_series_grows_when_it_can_and_fails_when_it_cannot():
    queue = Queue(mmpp([[-1e-3, 1e-3], [1, -1]], [0.3, 60]), D)
    result = queue.solve()
    assert result.terms == 256 and result.lost_mass < 1e-30
    assert_allclose(mean_from_the_law(result.wait), result.wait.mean(), rtol=1e-10)
    with pytest.raises(ValueError, match=r"at 64 terms loses a probability of 0\.1"):
        queue.solve(terms=64)
    traced = jax.jit(Queue.solve)(queue)
    assert traced.status == Status.TRUNCATED and not traced.converged
    assert np.isnan([traced.wait.mean(), traced.number.mean(), traced.throughput]).all()
    assert "cut too early" in repr(traced)


def test_summaries():
    def solve(rate):
        return Queue(poisson(rate), M, capacity=20).solve()

    result = solve(1.0)
    assert repr(result).splitlines()[::2] == [
        "M/M/1/20 queue",
        "  utilization       0.952381",
        "  loss probability  0.047619",
        "  mean wait         9.5",
    ]
    assert "mean number</th><td>10</td>" in result._repr_html_()
    batch = jax.jit(jax.vmap(solve))(np.array([1.0, -1.0]))
    assert "[10 nan]" in repr(batch) and "1 of 2 failed" in repr(batch)
    shapes = jax.eval_shape(solve, 1.0)
    assert "M/M/1/20" in repr(shapes) and "status" in repr(shapes.wait)
