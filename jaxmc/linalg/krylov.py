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

    def unfinished(state: tuple[Array, ...]) -> Array:
        k, _, residual, *_ = state
        return (k < size) & (norm(residual) > goal)

    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, x, residual, directions, images = state
        direction = approximate(residual.reshape(e.shape))
        image = apply(direction).ravel()
        overlap = images @ image
        direction, image = direction.ravel() - overlap @ directions, image - overlap @ images
        length = norm(image)
        scale = jnp.where(length == 0, 0, 1 / length)
        direction, image = scale * direction, scale * image
        step = image @ residual
        x, residual = x + step * direction, residual - step * image
        return k + 1, x, residual, directions.at[k].set(direction), images.at[k].set(image)

    basis = jnp.zeros((size, e.size), e.dtype)
    start = (0, jnp.zeros(e.size, e.dtype), e.ravel(), basis, basis)
    return lax.while_loop(unfinished, extend, start)[1].reshape(e.shape)
