"""The long run of a finite Markov chain, without subtraction.

`rates` may be a generator or a stochastic matrix: only its off-diagonal entries are read.
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxmc.core.implicit import Along, implicit
from jaxmc.linalg.inverse import sojourn_times, with_diagonal


def vanishing_rate(dtype: DTypeLike) -> float:
    """A rate far below rounding, whose reciprocal can still be squared without overflow."""
    return float(jnp.finfo(dtype).tiny) ** 0.5


def limiting_matrix(rates: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Row i is the long-run share of time in each state, from state i. It has no derivative.

    This is the limit of s (s I - Q)^-1 as s falls to 0. Subtraction-free elimination stays
    accurate at an s far below rounding, so one inverse serves periodic and reducible chains.
    """
    moves = jnp.where(jnp.eye(len(rates), dtype=bool), 0, jax.lax.stop_gradient(rates))
    total = moves.sum()
    s = vanishing_rate(rates.dtype)
    exits = jnp.full(len(rates), s, rates.dtype)
    return s * sojourn_times(moves / jnp.where(total > 0, total, 1), exits)


def closed_classes(limit: Float[Array, "m m"]) -> Int[Array, ""]:
    """The number of closed classes, from the limiting matrix: each adds 1 to its trace."""
    return jnp.round(jnp.trace(limit)).astype(jnp.int32)


@jax.jit
def stationary_vector(rates: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The probability vector p with p Q = 0, or NaN if there are several closed classes."""
    limit = limiting_matrix(rates)
    return as_stationary(rates, jnp.where(closed_classes(limit) == 1, limit[0], jnp.nan))


def as_stationary(rates: Float[Array, "m m"], row: Float[Array, " m"]) -> Float[Array, " m"]:
    """A row of the limiting matrix, with the derivative of a stationary vector attached."""
    return implicit(_derivative, row / row.sum(), rates)


def _derivative(p: Array, rates: Array, along: Along) -> Array:
    """Solve dp Q = -p dQ. An exit from the likeliest state makes Q invertible."""
    Q, dQ = along(with_diagonal)
    fastest = jax.lax.stop_gradient(jnp.abs(Q).max())
    exits = jnp.where(jnp.arange(len(p)) == jnp.argmax(p), 1, vanishing_rate(p.dtype))
    exits = exits.astype(p.dtype) * jnp.where(fastest > 0, fastest, 1)
    change = p @ dQ @ sojourn_times(rates, exits)
    return change - change.sum() * p
