"""Erlang B and Engset, with any law of service."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import Queue, exponential, poisson, required_servers

STAY = jaxmc.LogNormal(math.log(4) - 0.5, 1.0)


def erlang_b(servers, offered):
    terms = [Fraction(offered) ** n / math.factorial(n) for n in range(servers + 1)]
    return float(terms[-1] / sum(terms))


def test_the_reference_ward():
    ward = Queue(poisson(6.0), STAY, 28, capacity=28).solve()
    assert_allclose(ward.loss_probability, 0.066612134, 1e-8)
    assert_allclose([ward.sojourn.sf(9.0), ward.wait.mean()], [STAY.sf(9.0), 0], 1e-12)
    assert required_servers(poisson(6.0), STAY, loss=0.05) == 30


@given(rate=st.floats(1e-3, 1e3), servers=st.integers(1, 120), loss=st.floats(1e-9, 0.9))
def test_erlang_b_to_relative_accuracy(rate, servers, loss):
    found = Queue(poisson(rate), STAY, servers, capacity=servers).solve().loss_probability
    assert_allclose(found, erlang_b(servers, 4 * rate), 1e-11, 1e-300)
    count, offered = required_servers(poisson(rate / 40), STAY, loss=loss), rate / 10
    assert erlang_b(count, offered) <= loss < erlang_b(count - 1, offered)


@pytest.mark.parametrize(("servers", "sources"), [(3, 10), (4, 4), (6, 4)])
def test_engset_loses_the_share_of_calls_and_not_of_time(servers, sources):
    terms = [math.comb(sources - 1, n) * 0.4**n for n in range(servers + 1)]
    found = Queue(poisson(0.1), STAY, servers, servers, population=sources).solve()
    assert_allclose(found.loss_probability, terms[-1] / sum(terms), 1e-12)
    assert_allclose(found.number.mean(), 4 * found.throughput, 1e-12)


@pytest.mark.slow
def test_service_phases_are_kept_while_they_fit_and_change_nothing():
    small, large = (
        Queue(poisson(6.0), jaxmc.erlang(k, k / 4), c, c).solve() for k, c in [(2, 3), (9, 28)]
    )
    assert small.number.levels(3).shape == (3, 4)
    found = [small.loss_probability, large.loss_probability]
    assert_allclose(found, [erlang_b(3, 24), erlang_b(28, 24)], 1e-12)


@pytest.mark.slow
def test_bursts_need_more_servers_and_the_least_that_do():
    bursts, service = jaxmc.mmpp([[-1, 1], [1, -1]], [3.0, 9.0]), exponential(0.25)
    count = required_servers(bursts, service, loss=0.05)
    fewer, enough = (
        Queue(bursts, service, c, c).solve().loss_probability for c in (count - 1, count)
    )
    assert count > 30
    assert enough <= 0.05 < fewer


def test_the_count_under_vmap():
    count = jax.vmap(lambda rate, loss: required_servers(poisson(rate), STAY, loss=loss))
    found = count(np.array([6.0, -1.0, 6.0, 0.0]), np.array([0.05, 0.05, 5.0, 0.05]))
    assert_allclose(found, [30, np.nan, np.nan, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass a target .* or loss="),
        ({"loss": 5}, "write 5% as 0.05"),
        ({"loss": 0.05, "target": 1.0}, "nobody waits"),
        ({"loss": 0.05, "patience": STAY}, "nobody waits"),
        ({"loss": 0.05, "max_servers": 29}, "max_servers=29 is too few"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        required_servers(poisson(6.0), STAY, **options)
