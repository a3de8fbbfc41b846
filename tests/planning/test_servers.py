import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmc import Deterministic, Gamma, Queue, erlang, exponential, poisson, required_servers

M = exponential(1.0)


def test_known_staffing():
    assert required_servers(poisson(140 / 30), exponential(0.25), 1 / 3, q=0.8) == 23
    assert required_servers(poisson(950.0), M, 0.02, q=0.9) == 984
    assert required_servers(poisson(0.0), M, 0.0) == 1


def assert_least(arrivals, service, target, q, patience=None, include_service=False):
    def in_time(servers):
        if servers == 0 or (patience is None and servers <= arrivals.rate * service.mean()):
            return 0
        result = Queue(arrivals, service, servers, patience=patience).solve()
        time = result.sojourn if include_service else result.wait
        return (1 - result.abandon_probability) * (1 - time.sf(target))

    options = {"q": q, "patience": patience, "include_service": include_service}
    servers = required_servers(arrivals, service, target, **options)
    assert type(servers) is int and in_time(servers - 1) < q <= in_time(servers)


@pytest.mark.parametrize("patience", [None, exponential(2.0)])
@given(rate=st.floats(0.01, 40), target=st.floats(0, 2), q=st.floats(0.05, 0.9999))
def test_one_fewer_would_miss(patience, rate, target, q):
    assert_least(poisson(rate), M, target, q, patience)


def test_a_target_for_the_sojourn():
    assert_least(poisson(9.0), M, 2.4, 0.9, include_service=True)
    with pytest.raises(ValueError, match=r"no number of servers is enough.*0\.135335"):
        required_servers(poisson(9.0), M, 2.0, q=0.9, include_service=True)


@pytest.mark.slow
@pytest.mark.parametrize("service", [erlang(2, 2.0), Deterministic(1.0)])
def test_other_service_laws(service):
    assert_least(poisson(1.7), service, 0.5, 0.9)


@pytest.mark.parametrize("patience", [None, pytest.param(M, marks=pytest.mark.slow)])
def test_under_vmap(patience):
    def servers(rate, q):
        return required_servers(poisson(rate), M, 0.1, q=q, patience=patience, max_servers=100)

    found = jax.jit(jax.vmap(servers))(np.array([0.1, 30, 99, -1, 5]), np.array([0.9] * 4 + [-1]))
    assert_array_equal(found, [servers(0.1, 0.9), servers(30.0, 0.9), np.nan, np.nan, np.nan])


def test_a_whole_number_has_no_derivative():
    assert jax.grad(lambda rate: rate * required_servers(poisson(rate), M, 0.0, q=0.4))(0.5) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"q": 80.0}, "write the 99th percentile as 0.99"),
        ({"q": 1}, "strictly between 0 and 1"),
        ({"target": -1.0}, "target is -1"),
        ({"target": [1.0, 2.0]}, "one number"),
        ({"service": 2.0}, r"exponential\(rate\)"),
        ({"max_servers": 6}, "max_servers=6 is too few"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        required_servers(**{"arrivals": poisson(5.0), "service": M, "target": 0.1} | changes)


@pytest.mark.parametrize(
    ("service", "message"),
    [(Gamma(2.0, 0.5), "M/G/c is not covered"), (erlang(3, 3.0), "M/PH/c queue is too large")],
)
def test_an_error_does_not_name_the_count_that_the_search_tried(service, message):
    with pytest.raises(ValueError, match=f"search for the number of servers.*{message}") as error:
        required_servers(poisson(450.0), service, 0.1)
    assert "451" not in str(error.value)


def test_a_share_that_float32_would_round_to_1():
    """With no time to wait, Erlang C must be at most 1e-9: it is 1e-8 at 11, 8e-10 at 12."""
    with jax.enable_x64(False):
        assert required_servers(poisson(1.0), exponential(1.0), 0.0, q=np.array(1 - 1e-9)) == 12
