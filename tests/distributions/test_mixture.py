import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc.distributions.base import Curves
from jaxmc.distributions.mixture import MixedTime, Mixture


class BusyWeibull(MixedTime):
    """A Weibull time with the probability `busy`, and otherwise 0."""

    shape: float
    scale: float
    busy: float

    def mixture(self):
        def excess(t):
            hazard = (t / self.scale) ** self.shape
            sf = self.busy * jnp.exp(-hazard)
            return Curves(-self.busy * jnp.expm1(-hazard), sf, sf * self.shape * hazard / t)

        return Mixture(1 - self.busy, self.busy, excess)


def weibull_quantile(shape, scale, q, busy=1.0):
    mean = busy * scale * jnp.exp(jax.lax.lgamma(1 + 1 / shape))
    return BusyWeibull(shape, scale, busy).quantile(q, upper=False, mean=mean)


solve = jax.jit(weibull_quantile)


@pytest.mark.parametrize("shape", [0.1, 1.0, 50.0])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_heavy_and_steep_laws_in_any_unit(shape, scale):
    q = np.array([1e-20, 1e-3, 0.5, 0.99, 1 - 1e-15])
    assert_allclose(solve(shape, scale, q, 1.0), scale * (-np.log1p(-q)) ** (1 / shape), 1e-12)


def test_the_atom_and_the_ends():
    found = solve(1.0, 1.0, np.array([0.0, 0.2, 0.5, 0.9, 1.0]), 0.5)
    assert_allclose(found, [0, 0, 0, np.log(5), np.inf])


def test_second_derivatives_and_a_flat_quantile_inside_the_atom():
    def closed(x):
        return x[1] * (-jnp.log((1 - x[2]) / x[3])) ** (1 / x[0])

    hessian = jax.jit(jax.hessian(lambda x: weibull_quantile(*x)))
    x = np.array([0.7, 2.0, 0.9, 0.6])
    assert_allclose(hessian(x), jax.jit(jax.hessian(closed))(x), rtol=1e-9, atol=1e-12)
    assert (hessian(np.array([0.7, 2.0, 0.1, 0.6])) == 0).all()
