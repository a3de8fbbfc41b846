import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import Deterministic, Queue, erlang, mmpp, poisson, required_service_rate

BURSTS = mmpp([[-0.001, 0.001], [1.0, -1.0]], rates=[0.3, 60.0])
FIXED = Deterministic(1.0)


@pytest.mark.parametrize(
    ("rate", "target", "q"),
    [(1, 5, 0.99), (1, 1e-3, 0.99), (1, 1e6, 0.99), (1e6, 1e-6, 1 - 1e-9), (1, 0, 0.9)],
)
def test_mm1_wait(rate, target, q):
    mu = float(required_service_rate(poisson(rate), target, q=q))
    assert_allclose(rate / mu * np.exp((rate - mu) * target), 1 - q, 1e-8)


def test_mm1_sojourn_with_its_derivative_and_a_bad_member():
    def rate(target):
        return required_service_rate(poisson(1.0), target, include_service=True)

    target = np.array([2.0, -1.0, 1e-6])
    value, slope = jax.jit(jax.vmap(lambda t: jax.jvp(rate, (t,), (1.0,))))(target)
    spoil = np.where(target > 0, np.log(100), np.nan)
    assert_allclose([value, slope], [1 + spoil / target, -spoil / target**2], 1e-9)


def test_with_no_arrivals_only_the_service_time_counts():
    assert required_service_rate(poisson(0.0), 2.0) == 0
    assert_allclose(required_service_rate(poisson(0.0), 2.0, include_service=True), np.log(10))


def test_bursty_arrivals_and_two_servers():
    arrivals, service = mmpp([[-1, 1], [0.1, -0.1]], [10, 0.5]), erlang(2, 1.0)
    rate = required_service_rate(arrivals, 3.0, q=0.95, service=service, servers=2)
    wait = Queue(arrivals, service.with_rate(rate), servers=2).solve().wait
    assert_allclose(wait.sf(3.0), 0.05, 1e-9)


def test_the_series_grows_as_in_a_solve():
    rate = required_service_rate(BURSTS, 50.0, service=FIXED)
    result = Queue(BURSTS, Deterministic(1 / rate)).solve()
    assert result.terms > 64
    assert_allclose(result.wait.sf(50.0), 0.01, 1e-8)


def test_a_series_that_is_too_short_is_named_as_the_cause():
    with pytest.raises(ValueError, match=r"64 terms.*terms= to required_service_rate"):
        required_service_rate(BURSTS, 5000.0, service=FIXED, terms=64)


@pytest.mark.slow
def test_the_series_grows_under_grad_but_not_under_vmap():
    def rate(target):
        return required_service_rate(BURSTS, target, service=FIXED)

    assert_allclose(jax.grad(rate)(50.0), (rate(50.01) - rate(49.99)) / 0.02, 1e-6)
    assert_allclose(jax.vmap(rate)(np.array([50.0, 5000.0])), [rate(50.0), np.nan], 1e-9)


@pytest.mark.slow
def test_a_target_that_the_service_time_itself_decides():
    def rate(target):
        return required_service_rate(poisson(1e-3), target, service=FIXED, include_service=True)

    assert_allclose(jax.value_and_grad(rate)(2.0), [0.5, -0.25], 1e-9)


@pytest.mark.slow
def test_second_derivatives():
    def rate(arrival_rate, target):
        return required_service_rate(poisson(arrival_rate), target, include_service=True)

    curvature = jax.hessian(lambda x: rate(*x))(np.array([1.0, 2.0]))
    assert_allclose(curvature, [[0, 0], [0, np.log(100) / 4]], atol=1e-9)


@pytest.mark.parametrize(
    ("arrivals", "service"),
    [
        (poisson(1.0), jaxmc.Gamma(2.0, 1.0)),
        pytest.param(jaxmc.Gamma(2.0, 0.5), jaxmc.exponential(1.0), marks=pytest.mark.slow),
    ],
)
def test_a_gamma_law_needs_the_rate_of_the_same_erlang_law(arrivals, service):
    def as_erlang(law):
        return erlang(2, 2 / law.mean()) if isinstance(law, jaxmc.Gamma) else law

    rate = required_service_rate(arrivals, 5.0, service=service)
    wait = Queue(as_erlang(arrivals), as_erlang(service).with_rate(rate)).solve().wait
    assert_allclose(wait.sf(5.0), 0.01, 1e-7)


@pytest.mark.slow
def test_at_light_load_the_longest_measured_service_decides():
    service = jaxmc.Empirical([1.0, 2, 7])
    rate = required_service_rate(poisson(1e-3), 4.0, service=service, include_service=True)
    assert_allclose(service.with_rate(rate).ppf(1.0), 4, 1e-9)


def test_slots():
    """In Geo/Geo/1 the sojourn is geometric, with the ratio (1 - service) / (1 - arrival)."""
    arrivals = jaxmc.DiscretePhaseType([1.0], [[0.3]])
    rate = required_service_rate(arrivals, 3, include_service=True)
    assert_allclose(rate, 1 - 0.3 * 0.01 ** (1 / 3), 1e-9)
    with pytest.raises(ValueError, match="too slow"):
        required_service_rate(arrivals, 0.5, include_service=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": -1}, "target is -1"),
        ({"target": 0, "include_service": True}, "target is 0"),
        ({"target": 1e14}, "same unit"),
        ({"q": 99}, "0.99"),
        ({"arrivals": jax.tree.map(lambda x: x * np.nan, poisson(1.0))}, "not valid"),
        ({"service": jaxmc.MarkedMAP([[-3]], [[[1]], [[2]]])}, "whose classes"),
        ({"arrivals": [1.0, 2.0]}, "fit_map"),
        ({"service": BURSTS, "servers": 2}, "^no exact method|^M/MAP/2"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        required_service_rate(**{"arrivals": poisson(1), "target": 1} | options)


@pytest.mark.parametrize("late", [1e-7, 1e-10])
def test_float32_keeps_the_digits_of_1_minus_q(late):
    with jax.enable_x64(False):
        rate = required_service_rate(poisson(1.0), 2.0, q=1 - late, include_service=True)
    assert_allclose(rate, 1 - np.log(late) / 2, 1e-5)
