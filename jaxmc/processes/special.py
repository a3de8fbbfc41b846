"""Poisson probabilities, and the tails of the normal and gamma laws, to every derivative."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# Stirling's series for log n!, in powers of 1 / n^2. From n = 12 the next term is below 1e-16.
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LARGE = 12
# The trapezoid rule over u = exp(w - exp(-w)), which spans 1e-19 to 50. This step gives 15 digits
# for integrands that fall like exp(-u) or exp(-u^2 / 2).
_STEP = 0.08
_W = np.arange(-3.7, 3.95, _STEP)
HALF_LINE_NODES = np.exp(_W - np.exp(-_W))
HALF_LINE_WEIGHTS = _STEP * HALF_LINE_NODES * (1 + np.exp(-_W))


def log_peak(n: Array) -> Array:
    """log(n^n exp(-n) / n!), for real n >= 0."""
    small, large = jnp.where((n > 0) & (n < _LARGE), n, 1), jnp.where(n < _LARGE, _LARGE, n)
    series: Array | float = 0.0
    for coefficient in _STIRLING:
        series = series / large**2 + coefficient
    stirling = -jnp.log(2 * math.pi * large) / 2 - series / large
    direct = small * jnp.log(small) - small - lax.lgamma(small + 1)
    return jnp.where(n < _LARGE, jnp.where(n > 0, direct, 0), stirling)


def log_fall(n: Array, x: Array) -> Array:
    """log(x^n exp(-x)) less its greatest value, which is at x = n. No large terms cancel."""
    size = jnp.where(n > 0, n, 1)
    near = abs(x - n) < size / 2
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, (x - n) / size, 0)), jnp.log(x / size))
    return n * log_ratio - (x - n)


def log_poisson(n: Array, x: Array) -> Array:
    """log(x^n exp(-x) / n!), for real n >= 0 and x > 0."""
    return log_peak(n) + log_fall(n, x)


def log_normal_tail(z: Array) -> Array:
    """log P(Z > z) for a standard normal Z and z >= 0. JAX's own takes far longer to compile."""
    # Shortly before the tail underflows, its asymptotic series has reached rounding.
    is_far = z > math.sqrt(-1.5 * math.log(jnp.finfo(z.dtype).tiny))
    near, far = jnp.where(is_far, 0, z), jnp.where(is_far, z, 10)
    series: Array | float = 1.0
    for odd in (9, 7, 5, 3, 1):
        series = 1 - odd * series / far**2
    factor = jnp.where(is_far, series / far / math.sqrt(2 * math.pi), lax.erfc(near / 2**0.5) / 2)
    return jnp.log(factor) - jnp.where(is_far, far**2 / 2, 0)


def gamma_tail_ratio(a: Array, x: Array, upper: Array) -> Array:
    """The integral of y^(a-1) exp(-y) above x if `upper`, or else below x, over x^a exp(-x).

    With y = x exp(u) it is that of exp(a u - x (exp(u) - 1)), on one side of 0. `upper` should
    be x > a + 1, so that the integrand falls away from 0. JAX's own function has no second
    derivative in a, and no logarithm.
    """
    steepness = abs(x - a) + jnp.sqrt(a)
    reach = lax.stop_gradient(jnp.where(upper, 1 / steepness, -1 / jnp.minimum(steepness, a)))
    u = reach[..., None] * HALF_LINE_NODES.astype(x.dtype)
    return abs(reach) * (
        jnp.exp(a * u - x[..., None] * jnp.expm1(u)) @ HALF_LINE_WEIGHTS.astype(x.dtype)
    )
