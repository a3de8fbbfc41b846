import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import Queue, erlang, mmpp, poisson, required_service_rate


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


def test_bursty_arrivals_and_two_servers():
    arrivals, service = mmpp([[-1, 1], [0.1, -0.1]], [10, 0.5]), erlang(2, 1.0)
    rate = required_service_rate(arrivals, 3.0, q=0.95, service=service, servers=2)
    wait = Queue(arrivals, service.with_rate(rate), servers=2).solve().wait
    assert_allclose(wait.sf(3.0), 0.05, 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": -1}, "target is -1"),
        ({"target": 0, "include_service": True}, "target is 0"),
        ({"target": 1e14}, "same unit"),
        ({"q": 99}, "0.99"),
        ({"arrivals": [1.0, 2.0]}, "fit_map"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        required_service_rate(**{"arrivals": poisson(1), "target": 1} | options)
