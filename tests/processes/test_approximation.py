import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jaxmc import Deterministic, LogNormal, PhaseType, Status


def moments_of(law, count):
    row, times = np.asarray(law.alpha), np.linalg.inv(-np.asarray(law.T))
    return [(row := k * row @ times).sum() for k in range(1, count + 1)]


@pytest.mark.parametrize(
    ("moments", "order"),
    [
        ([1e6, 2e12, 6e18], 1),
        ([2, 6, 24], 2),
        ([1, 4, 30], 2),
        ([1, 3], 2),
        ([stats.gamma(0.5).moment(k) for k in range(1, 5)], 3),
        (np.exp((0.7 * np.arange(1, 6)) ** 2 / 2), 9),
    ],
)
def test_from_moments(moments, order):
    law = PhaseType.from_moments(moments)
    assert law.order == order
    assert_allclose(moments_of(law, len(moments)), moments, 1e-11)


@given(st.floats(1.01, 1e3), st.floats(1.51, 1e3))
def test_three_moments_of_a_variable_law_take_two_phases(scv, ratio):
    moments = [1, 1 + scv, ratio * (1 + scv) ** 2]
    assert_allclose(moments_of(PhaseType.from_moments(moments), 3), moments, 1e-10)


@pytest.mark.slow
def test_from_moments_is_differentiable_and_fails_with_a_status():
    def third(moments):
        law = PhaseType.from_moments(moments, stages=1)
        return law.moment(3), law.status

    both = jax.jit(jax.grad(third, has_aux=True))
    assert_allclose(both(np.array([1.0, 4, 30]))[0], [0, 0, 1], atol=1e-11)
    assert both(np.array([1.0, 1.5, 3]))[1] == Status.INVALID_PROCESS


@pytest.mark.parametrize(("sigma", "distance"), [(0.5, 0.02), (1.0, 0.005), (1.5, 0.03)])
def test_approximate_keeps_two_moments_and_the_shape(sigma, distance):
    law, peer = PhaseType.approximate(LogNormal(3.0, sigma), 8), stats.lognorm(sigma, scale=np.e**3)
    assert_allclose(moments_of(law, 2), [peer.moment(1), peer.moment(2)], 1e-10)
    q = np.linspace(0.01, 0.99, 50)
    sf = [(np.asarray(law.alpha) @ linalg.expm(np.asarray(law.T) * t)).sum() for t in peer.isf(q)]
    assert_allclose(sf, q, atol=distance)


def test_a_law_that_is_too_regular_gets_the_erlang_law():
    T = PhaseType.approximate(LogNormal(-0.005, 0.1), 8).T
    assert_allclose(T, 8 * (np.eye(8, k=1) - np.eye(8)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.2, 0.93])
def test_approximate_is_differentiable(sigma):
    both = jax.jit(jax.value_and_grad(lambda s: PhaseType.approximate(LogNormal(0, s), 5).sf(2.0)))
    assert_allclose(both(sigma)[1], (both(sigma + 1e-6)[0] - both(sigma - 1e-6)[0]) / 2e-6, 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PhaseType.from_moments([1, 0.5, 2]), r"E\[X\^2\] is too small.*raw"),
        (lambda: PhaseType.from_moments([1, 2, 3]), r"E\[X\^3\] is too small"),
        (lambda: PhaseType.from_moments([1, -2, 3]), r"moments\[1\] is -2"),
        (lambda: PhaseType.from_moments([]), "1 to 9 numbers"),
        (lambda: PhaseType.from_moments([1, 1 + 1e-6, 1 + 4e-6]), "use Deterministic"),
        (lambda: PhaseType.from_moments([1, 1.2, 1.7], stages=2), "at least 6"),
        (lambda: PhaseType.approximate([1.0, 2.0], 4), "Empirical"),
        (lambda: PhaseType.approximate(Deterministic(1), 0), "at least 1"),
        (lambda: PhaseType.approximate(Deterministic(1), 10**6), "past the limit"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
