"""The rate at which the tail of a level distribution decays, found without eigenvalues."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.tail import SQUARINGS, Tail
from jaxmc.core.arrays import epsilon

# Newton's method on a convex, nearly straight function; it needs fewer than ten in practice.
_MAX_STEPS = 50


def decay_rate(tail: Tail) -> Float[Array, ""]:
    """The eta = exp(-t) at which K(t) = sum_j K_j exp(j t) has spectral radius 1.

    Phases that the chain never visits are left out. If no visited phase can climb for ever,
    there is no such t, and eta is 0.
    """
    visited = tail.total() > 0
    kernel = tail.kernel * (visited & visited[:, None])
    lags = jnp.arange(1, len(kernel) + 1, dtype=kernel.dtype)
    root = _search(lax.stop_gradient(kernel), lags)
    endless = root < jnp.inf

    def excess(t: Array) -> Array:
        # Adding I removes periodicity, which would spoil second derivatives.
        weights = jnp.exp(jnp.minimum(lags * t, 0.9 * math.log(jnp.finfo(t.dtype).max)))
        eye = jnp.eye(len(visited), dtype=t.dtype)
        return jnp.where(endless, _log_radius((eye + jnp.tensordot(weights, kernel, 1)) / 2), t)

    t = lax.custom_root(
        excess,
        jnp.where(endless, root, 0),
        lambda _, known: known,
        lambda slope, change: change / slope(jnp.ones_like(change)),
    )
    return jnp.where(endless, jnp.exp(-t), 0)


def _search(kernel: Array, lags: Array) -> Array:
    """Newton's method on the log of the radius, which is convex in t. Nothing can overflow."""
    sizes = kernel.max((1, 2))
    shapes = kernel / jnp.where(sizes > 0, sizes, 1)[:, None, None]

    def log_radius(t: Array) -> Array:
        logs = lags * t + jnp.log(sizes)
        return logs.max() + _log_radius(jnp.tensordot(jnp.exp(logs - logs.max()), shapes, 1))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, t, _ = state
        value, slope = jax.jvp(log_radius, (t,), (jnp.ones_like(t),))
        step = jnp.where(value > -jnp.inf, -value / slope, jnp.inf)
        return count + 1, t + step, step

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, t, step = state
        return (count < _MAX_STEPS) & (abs(step) > epsilon(t.dtype) ** 0.75 * (1 + t))

    zero = jnp.zeros((), kernel.dtype)
    return lax.while_loop(unfinished, improve, (jnp.int32(0), zero, zero + 1))[1]


def _log_radius(matrix: Float[Array, "m m"]) -> Array:
    """Gelfand's formula, log |M^n| / n, at n = 2^64. It is not finite if M is nilpotent."""

    def square(matrix: Array, weight: Array) -> tuple[Array, Array]:
        norm = matrix.sum()
        return (matrix / norm) @ (matrix / norm), weight * jnp.log(norm)

    return lax.scan(square, matrix, 0.5 ** jnp.arange(SQUARINGS, dtype=matrix.dtype))[1].sum()
