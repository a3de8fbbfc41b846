import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import BMAP, Deterministic, MarkedMAP, poisson, replay
from tests.simulation.heap import heap_waits

KEY = jax.random.key(0)


@given(st.lists(st.floats(0, 100), min_size=9, max_size=9), st.floats(0.01, 0.99))
def test_it_is_lindleys_recursion(intervals, load):
    intervals = np.array([*intervals, 1.0])
    waits = [0.0]
    for interval in intervals:
        waits.append(max(0, waits[-1] + load * intervals.mean() - interval))
    result = replay(intervals, load, key=KEY, service=Deterministic(7), q=[0.5, 1], repeats=2)
    expected = [np.mean(waits[1:]), np.median(waits[1:]), max(waits)]
    assert_allclose([result.mean, *result.quantile], expected, atol=1e-10)


@given(st.lists(st.integers(0, 5), min_size=9, max_size=9), st.integers(1, 4))
def test_several_servers_agree_with_a_heap_in_every_pass(intervals, servers):
    intervals = np.array([*intervals, 1.0])
    arrivals, own = np.append(0, intervals.cumsum()), np.arange(11.0) % 4
    for service, shape in (own, own / own.mean()), (Deterministic(7), np.ones(11)):
        result = replay(intervals, 0.9, key=KEY, service=service, servers=servers, repeats=2, q=1)
        waits = heap_waits(arrivals, 0.9 * servers * intervals.mean() * shape, servers)[1:]
        assert_allclose([result.mean, result.quantile], [waits.mean(), waits.max()], atol=1e-10)


def test_poisson_intervals_give_the_mm1_queue():
    intervals = np.random.default_rng(0).exponential(1e-3, 200_000)
    loads = np.array([0.3, 0.6])
    result, scale = replay(intervals, loads, key=KEY, repeats=5), 1e-3 * loads / (1 - loads)
    assert_allclose(result.mean, loads * scale, 0.03)
    assert_allclose(result.quantile, np.log(100 * loads) * scale, 0.04)


def test_the_standard_error_is_the_spread_between_keys():
    intervals = np.random.default_rng(0).exponential(1, 200)
    results = [replay(intervals, 0.7, key=jax.random.key(k), repeats=30) for k in range(100)]
    spread = np.std([result.mean for result in results])
    assert_allclose(np.mean([result.standard_error for result in results]), spread, 0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loads": [0.5, 1.0]}, r"loads\[1\] is 1"),
        ({"loads": []}, "one or more loads"),
        ({"q": 99}, "0.99"),
        ({"repeats": 10**9}, "limit"),
        ({"servers": 0}, "at least 1"),
        ({"service": [1, 2]}, "4 arrivals"),
        ({"service": 2.0}, "must be a law"),
        ({"service": MarkedMAP([[-3]], [[[1]], [[2]]])}, "MarkedMAP, whose classes"),
        ({"service": BMAP([[[-3]], [[1]], [[2]]])}, "BMAP, whose sizes"),
        ({"service": poisson(0.0)}, "cannot be rescaled"),
        ({"service": jax.tree.map(lambda x: x * np.nan, Deterministic(1.0))}, "not valid"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        replay([1, 2, 3], **{"loads": 0.5, "key": KEY} | options)
