"""The three ways to reach a level, and the decay rate, on kernels that are given directly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc.distributions.tail import Tail, decay_rate

pytestmark = pytest.mark.usefixtures("as_in_a_kernel")


def tail_of(kernel):
    m = kernel.shape[-1]
    return Tail.of(kernel, jnp.eye(m)).with_source(jnp.ones((1, m)) / m)


@pytest.mark.parametrize(
    "m", [2, pytest.param(80, marks=pytest.mark.slow)], ids=["squared", "walked"]
)
def test_far_traced_levels_and_their_gradient(m):
    """With flat blocks the masses obey x_n = a x_(n-1) + x_(n-2) / 4, which has a closed form."""
    n = np.array([1.0, 3, 255, 256, 2000, 1e15])

    def ours(a, n):
        at, above = tail_of(jnp.array([a, 0.25])[:, None, None] * jnp.ones((m, m)) / m).at(n, False)
        return jnp.concatenate([at.sum(1), above.sum(1)])

    def exact(a, n):
        roots = (a + jnp.array([1, -1]) * jnp.sqrt(a * a + 1)) / 2
        terms = roots ** (n[:, None] + 1) * jnp.array([1, -1]) / (roots[0] - roots[1])
        return jnp.concatenate([terms.sum(1), (terms * roots / (1 - roots)).sum(1)])

    def with_slope(function):
        return jax.jit(lambda a, n: (function(a, n), jax.jacrev(function)(a, n)))(0.7, n)

    assert_allclose(with_slope(ours), with_slope(exact), rtol=1e-11, atol=1e-300)


@jax.jit
def rate_and_derivatives(kernel):
    def rate(x):
        return decay_rate(tail_of(x * kernel))

    return jax.value_and_grad(rate)(1.0), jax.jacfwd(jax.jacfwd(rate))(1.0)


CYCLE, NONE = np.roll(np.eye(3), 1, 1), np.zeros((3, 3))


@pytest.mark.parametrize(
    ("kernel", "rate", "power"),
    [
        ([0.9999 * CYCLE, NONE], 0.9999, 1),
        ([NONE, 0.25 * CYCLE], 0.5, 0.5),
        ([1e-40 * np.eye(3), NONE], 1e-40, 1),
        ([np.diag([0.1, 0.7, 0.2]), NONE], 0.7, 1),
        ([np.eye(3, k=1), NONE], 0, 1),
        ([NONE, NONE], 0, 1),
    ],
    ids=["periodic phases", "periodic levels", "tiny", "reducible", "bounded", "no climb"],
)
def test_decay_rate(kernel, rate, power):
    """Multiplying these kernels by x multiplies the rate by x^power."""
    (value, slope), curvature = rate_and_derivatives(np.array(kernel))
    expected = rate * np.array([1, power, power * (power - 1)])
    assert_allclose([value, slope, curvature], expected, rtol=1e-11, atol=1e-11 * rate)
