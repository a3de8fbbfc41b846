"""Generalised conjugate residuals: an approximate solver of a linear equation, made exact."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core.arrays import epsilon

Linear = Callable[[Array], Array]

# Directions kept in one cycle. Each costs two copies of the unknown.
_DIRECTIONS = 24
# A step that leaves more than this share of the residual passes the turn on.
_LITTLE_GAIN = 0.7


class _Cycle(NamedTuple):
    """Each vector is stacked on its image under `apply`, so that one update serves both."""

    k: Array  # the directions so far
    turn: Array
    length: Array  # of the residual
    current: Array  # x, and minus its residual
    basis: Array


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

    def unfinished(state: _Cycle) -> Array:
        return (state.k < size) & (state.length > goal)

    def extend(state: _Cycle) -> _Cycle:
        direction = approximate(state.turn, state.current[1].reshape(e.shape))
        raw = jnp.stack([direction, apply(direction)]).reshape(2, -1)
        new = lax.fori_loop(0, state.k, lambda i, new: _reject(new, state.basis[i]), raw)
        # A direction that overflowed, or that repeats the earlier ones, is left out.
        is_new = norm(new[1]) > epsilon(e.dtype) ** 0.5 * norm(raw[1])
        new = jnp.where(is_new, new / norm(new[1]), 0)
        current = _reject(state.current, new)
        length = norm(current[1])
        turn = state.turn + (length > _LITTLE_GAIN * state.length)
        basis = lax.dynamic_update_index_in_dim(state.basis, new, state.k, 0)
        return _Cycle(k=state.k + 1, turn=turn, length=length, current=current, basis=basis)

    zero, basis = jnp.int32(0), jnp.zeros((size, 2, e.size), e.dtype)
    current = jnp.stack([jnp.zeros_like(e), -e]).reshape(2, -1)
    start = _Cycle(k=zero, turn=zero, length=norm(e), current=current, basis=basis)
    return lax.while_loop(unfinished, extend, start).current[0].reshape(e.shape)


def _reject(pair: Array, unit: Array) -> Array:
    """Subtract the multiple of `unit` that makes the two images orthogonal."""
    return pair - (pair[1] @ unit[1]) * unit
