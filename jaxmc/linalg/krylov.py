"""Generalised conjugate residuals: an approximate solver of a linear equation, made exact."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Linear = Callable[[Array], Array]

# Directions kept in one cycle. Each costs two copies of the unknown.
_DIRECTIONS = 16


def norm(x: Array) -> Array:
    """The Frobenius norm."""
    return jnp.sqrt(jnp.vdot(x, x))


def conjugate_residuals(apply: Linear, approximate: Linear, e: Array, goal: Array) -> Array:
    """One cycle for apply(x) = e from x = 0, which stops once the residual's norm is at `goal`.

    The iterates are those of GMRES, but the preconditioner `approximate` need not be exactly
    linear and no least-squares problem is left to solve. JAX's own GMRES calls LAPACK.
    """
    size = min(_DIRECTIONS, e.size)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        k, (_, error), _ = state
        return (k < size) & (norm(error) > goal)

    # Each vector h is stacked on apply(h), so that one update serves both.
    def extend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, current, basis = state
        direction = approximate(current[1].reshape(e.shape))
        new = jnp.stack([direction, apply(direction)]).reshape(2, -1)
        new = lax.fori_loop(0, k, lambda i, new: _reject(new, basis[i]), new)
        square = new[1] @ new[1]
        new = new * jnp.where(square == 0, 0, lax.rsqrt(square))
        return k + 1, _reject(current, new), lax.dynamic_update_index_in_dim(basis, new, k, 0)

    start = jnp.stack([jnp.zeros_like(e), -e]).reshape(2, -1)
    basis = jnp.zeros((size, 2, e.size), e.dtype)
    return lax.while_loop(unfinished, extend, (jnp.int32(0), start, basis))[1][0].reshape(e.shape)


def _reject(pair: Array, unit: Array) -> Array:
    """Subtract the multiple of `unit` that makes the two images orthogonal."""
    return pair - (pair[1] @ unit[1]) * unit
