import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import GIM1Chain, MG1Chain, QBDChain, Status
from tests.chains.compiling import run_portably

# Phases 0 and 1 alternate, and phase 2 is transient.
TURN = np.array([[0, 1, 0], [1, 0, 0], [0.5, 0, 0.5]])


def blocks(x, weights):
    """x[0] weighs the block that leads first, and x[1] sets the phases apart."""
    A = np.reshape(weights, (-1, 1, 1)) * TURN
    A = jnp.asarray(A).at[0].multiply(x[0] * x[1] ** np.arange(3.0)[:, None])
    return A / A.sum((0, 2), keepdims=True)


CHAINS = {
    "mg1": lambda x: MG1Chain(blocks(x, [6, 1, 1, 1])),
    "gim1": lambda x: GIM1Chain(blocks(1 / x, [1.5, 1, 1, 1])),
    "qbd": lambda x: QBDChain(*blocks(x, [2, 1, 1])),
}


@pytest.mark.parametrize(
    "kind", ["qbd", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("mg1", "gim1"))]
)
def test_gradients_and_hessians_under_jit_and_vmap(kind):
    def measures(x):
        law = CHAINS[kind](x).stationary()
        values = jnp.stack([law.mean(), law.var(), law.sf(20)])
        return values, (values, law.status)

    def gradient(x):
        slopes, rest = jax.jacrev(measures, has_aux=True)(x)
        return slopes, (slopes, *rest)

    step, unstable = 1e-5, [0.1, 1.0]
    points = [1.0, 1.3] + step * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    points = np.array([*points, unstable])
    traced = jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True))).trace(points)
    hessians, (slopes, values, status) = run_portably(traced, points)

    def differences(results):
        return np.moveaxis(results[1:3] - results[3:5], 0, -1) / (2 * step)

    assert_allclose(slopes[0], differences(values), rtol=1e-6)
    assert_allclose(hessians[0], differences(slopes), rtol=1e-6)
    assert list(status) == [Status.OK] * 5 + [Status.UNSTABLE]
    assert all(np.isnan(result[-1]).all() for result in (values, slopes, hessians))


def test_the_diagonal_makes_up_for_a_change_in_any_other_entry():
    """In M/M/1/2 the mean is (r + 2 r^2) / (1 + r + r^2), whose slope at r = 1 is 2/3."""

    def mean(down, local, up):
        return QBDChain(down, local, up, levels=3, continuous=True).stationary().mean()

    slopes = jax.jit(jax.grad(mean, (0, 1, 2)))(1.0, -2.0, 1.0)
    assert_allclose(slopes, [-2 / 3, 0, 2 / 3], atol=1e-14)
