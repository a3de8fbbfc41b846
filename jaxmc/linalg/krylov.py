"""Generalised conjugate residuals: an approximate solver of a linear equation, made exact."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.arrays import epsilon

Linear = Callable[[Array], Array]

# Directions kept in one cycle. Each costs two copies of the unknown.
_DIRECTIONS = 24
# A step that leaves more than this share of the residual passes the turn on.
_LITTLE_GAIN = 0.7


def norm(x: Array) -> Array:
    """The Frobenius norm."""
    return jnp.sqrt(jnp.vdot(x, x))


def conjugate_residuals(
    apply: Linear, approximate: Callable[[Array, Array], Array], e: Array, goal: Array
) -> Array:
    """One cycle for apply(x) = e from x = 0, which stops once the residual's norm is at `goal`.

    The iterates are those of GMRES, but the preconditioner may change on the way: it is
    `approximate(turn, residual)`, where `turn` counts the steps that gained little. JAX's own
    GMRES cannot do that, and it calls LAPACK.
    """
    size = min(_DIRECTIONS, 2 * e.size)

    def unfinished(state: tuple[Array, ...]) -> Array:
        k, _, length, *_ = state
        return (k < size) & (length > goal)

    # Each vector h is stacked on apply(h), so that one update serves both.
    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, turn, length, current, basis = state
        direction = approximate(turn, current[1].reshape(e.shape))
        raw = jnp.stack([direction, apply(direction)]).reshape(2, -1)
        new = lax.fori_loop(0, k, lambda i, new: _reject(new, basis[i]), raw)
        # A direction that overflowed, or that repeats the earlier ones, is left out.
        is_new = norm(new[1]) > epsilon(e.dtype) ** 0.5 * norm(raw[1])
        new = jnp.where(is_new, new / norm(new[1]), 0)
        current = _reject(current, new)
        turn += norm(current[1]) > _LITTLE_GAIN * length
        basis = lax.dynamic_update_index_in_dim(basis, new, k, 0)
        return k + 1, turn, norm(current[1]), current, basis

    zero, basis = jnp.int32(0), jnp.zeros((size, 2, e.size), e.dtype)
    current = jnp.stack([jnp.zeros_like(e), -e]).reshape(2, -1)
    start: tuple[Array, ...] = (zero, zero, norm(e), current, basis)
    return lax.while_loop(unfinished, extend, start)[3][0].reshape(e.shape)


def _reject(pair: Array, unit: Array) -> Array:
    """Subtract the multiple of `unit` that makes the two images orthogonal."""
    return pair - (pair[1] @ unit[1]) * unit
