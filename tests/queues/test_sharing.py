"""Nearby sizes share a compilation, `servers` may be traced, and a queue may have no arrivals."""

import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmc import DiscreteMAP, Queue, Status, erlang, exponential, poisson, sweep
from tests.counting import compilations
from tests.queues.models import QUEUES

M = exponential(1.0)


@pytest.mark.parametrize(
    "options",
    [lambda c: {}, lambda c: {"capacity": c + c // 2}, lambda c: {"patience": M}],
    ids=["plain", "capacity", "patience"],
)
def test_nearby_sizes_share_a_compilation(options):
    def ask(servers):
        result = Queue(poisson(0.8 * servers), M, servers, **options(servers)).solve()
        return result.wait.sf(0.0), result.number.mean()

    ask(10)
    with compilations() as compiled:
        for servers in [*range(1, 21), 60]:
            ask(servers)
    assert not compiled


def test_padding_does_not_show():
    queue = Queue(poisson(0.001), M, np.ceil(1.2), 3.0)
    result = queue.solve()
    assert (queue.servers, queue.capacity, result.model) == (2, 3, "M/M/2/3")
    assert type(queue.servers) is int and pickle.loads(pickle.dumps(queue)).model == "M/M/2/3"
    odds = np.array([1, 1e-3, 1e-6 / 2, 1e-9 / 4, 0])
    assert_allclose(result.number.pi0, odds[:1] / odds.sum(), rtol=1e-13)
    assert_allclose(result.number.levels(4), odds[1:, None] / odds.sum(), rtol=1e-13)
    assert_allclose(result.number.phase_marginal(2), odds[2:].sum() / odds.sum(), rtol=1e-13)
    assert_array_equal(result.number.ppf([0, 1, 2 * np.nan]), [-1, 3, np.nan])
    endless = dataclasses.replace(queue, capacity=None).solve().number
    assert_allclose(endless.decay_rate(), 0.0005, rtol=1e-12)


def test_exponential_service_may_be_a_poisson_process():
    result = Queue(M, poisson(1.0), 2).solve()
    assert_allclose([result.wait.mean(), result.sojourn.mean()], [1 / 3, 4 / 3], rtol=1e-13)


@pytest.mark.parametrize(("rate", "known"), [(0.5, [4, 2]), (0.0, [1, 0])])
def test_a_queue_is_a_pytree_of_its_rates_alone(rate, known):
    """Without arrivals, the slopes are those of light traffic."""
    slopes = jax.grad(lambda queue: queue.solve().number.mean())(Queue(poisson(rate), M))
    assert slopes.servers == 1
    assert_allclose([slopes.arrivals.D1[0, 0], slopes.service.T[0, 0]], known, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"service": M},
        pytest.param(
            {"service": M, "capacity": 6, "speeds": np.arange(1, 6) ** -0.1}, marks=pytest.mark.slow
        ),
        pytest.param({"service": M, "patience": M}, marks=pytest.mark.slow),
        pytest.param({"service": erlang(2, 2.0)}, marks=pytest.mark.slow),
        pytest.param({"service": erlang(2, 2.0), "capacity": 6}, marks=pytest.mark.slow),
    ],
)
def test_traced_servers(options):
    def measures(servers):
        result = Queue(poisson(1.5), servers=servers, max_servers=5, **options).solve()
        return jnp.stack([result.number.mean(), result.sojourn.sf(1.0)]), result.status

    values, status = sweep(measures, np.array([2, 5, 0, 6, 2.5, np.nan]))
    assert_allclose(values[:2], [measures(2)[0], measures(5)[0]], rtol=1e-11)
    assert list(status) == [Status.OK] * 2 + [Status.INVALID_QUEUE] * 4
    assert np.isnan(values[2:]).all()


def test_traced_servers_need_a_bound():
    with pytest.raises(ValueError, match="unless max_servers="):
        jax.vmap(lambda servers: Queue(M, M, servers))(np.arange(1, 3))
    queues = jax.vmap(lambda servers: Queue(M, M, servers, max_servers=2))(np.arange(1, 3))
    assert isinstance(queues, Queue) and queues.model == "M/M/c"
    chex.assert_trees_all_close(queues.servers, np.array([1.0, 2.0]))


@pytest.mark.parametrize(
    "queue",
    [
        Queue(poisson(0.0), M),
        Queue(poisson(0.0), M, 5),
        Queue(poisson(0.0), M, 5, 9),
        Queue(poisson(0.0), M, 5, patience=M),
        *(
            dataclasses.replace(queue, arrivals=queue.arrivals.with_rate(0.0))
            for queue in (QUEUES["MAP/PH/1"], QUEUES["MAP/D/1"])
        ),
        pytest.param(
            Queue(DiscreteMAP([[1.0]], [[0.0]]), DiscreteMAP([[0.5]], [[0.5]])),
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda queue: queue.model,
)
def test_no_arrivals_give_an_empty_queue(queue):
    result = queue.solve()
    zeros = result.number.mean(), result.wait.mean(), result.throughput, result.utilization
    assert_array_equal([*zeros, result.loss_probability, result.abandon_probability], 0)
    assert_allclose(result.wait.sf(0.0), 0, atol=1e-100)
    assert_allclose(result.sojourn.mean(), queue.service.mean(), rtol=1e-13)
