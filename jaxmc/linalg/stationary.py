"""The long run of a finite Markov chain, without subtraction.

`rates` may be a generator or a stochastic matrix: only its off-diagonal entries are read.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.linalg.inverse import sojourn_times, with_diagonal


def limiting_matrix(rates: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Row i is the long-run share of time in each state, from state i. It has no derivative.

    This is the limit of s (s I - Q)^-1 as s falls to 0. Subtraction-free elimination stays
    accurate at an s far below rounding, so one inverse serves periodic and reducible chains.
    """
    generator = with_diagonal(jax.lax.stop_gradient(rates))
    fastest = jnp.abs(generator).max()
    s = float(jnp.finfo(rates.dtype).tiny) ** 0.5
    exits = jnp.full(len(rates), s, rates.dtype)
    return s * sojourn_times(generator / jnp.where(fastest > 0, fastest, 1), exits)


def closed_classes(limit: Float[Array, "m m"]) -> Int[Array, ""]:
    """The number of closed classes, from the limiting matrix: each adds 1 to its trace."""
    return jnp.round(jnp.trace(limit)).astype(jnp.int32)


@jax.custom_jvp
@jax.jit
def stationary_vector(rates: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The probability vector p with p Q = 0, or NaN if there are several closed classes."""
    limit = limiting_matrix(rates)
    return jnp.where(closed_classes(limit) == 1, limit[0] / limit[0].sum(), jnp.nan)


@stationary_vector.defjvp
def _stationary_vector_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve dp Q = -p dQ. An exit from the likeliest state makes Q invertible."""
    (rates,), p = primals, stationary_vector(*primals)
    fastest = jax.lax.stop_gradient(jnp.abs(with_diagonal(rates)).max())
    exits = (jnp.arange(len(p)) == jnp.argmax(p)) * jnp.where(fastest > 0, fastest, 1)
    change = p @ with_diagonal(*tangents) @ sojourn_times(rates, exits)
    return p, change - change.sum() * p
