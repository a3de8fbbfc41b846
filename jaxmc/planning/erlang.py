"""Erlang's formulas for Poisson arrivals, turned round to give the number of servers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core.kernels import kernel


def _one_more(servers: Any, offered: Any, blocked: Any) -> Any:
    """Erlang B at so many servers, from its value at one fewer."""
    return offered * blocked / (servers + offered * blocked)


@kernel
def erlang_b_servers(offered: Array, loss: Array, bound: Any) -> Array:
    """The least number that loses at most this share, or NaN if `bound` is too few."""

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        servers, blocked = state
        return servers + 1, _one_more(servers + 1, offered, blocked)

    # Each server carries less than one Erlang, which rules out a hopeless count at once.
    bound = jnp.where(offered * (1 - loss) < bound, bound, 0)
    first = jnp.zeros_like(offered), jnp.ones_like(offered)
    servers, blocked = lax.while_loop(lambda s: (s[1] > loss) & (s[0] < bound), add, first)
    return jnp.where(blocked <= loss, servers, jnp.nan)


def erlang_c_servers(
    offered: Float[np.ndarray, " n"], target: float, late: Any
) -> Int[np.ndarray, " n"]:
    """For each load, the least number at which at most the share `late` waits past `target`.

    The target is in mean services. A load of 0 needs no server.
    """
    found, is_open = np.zeros(len(offered), int), offered > 0
    # The recursion forgets its start to rounding within nine standard deviations below the load.
    servers, blocked = np.maximum(offered - 9 * offered**0.5, 0).astype(int), np.ones(len(offered))
    while is_open.any():
        servers += 1
        blocked, spare = _one_more(servers, offered, blocked), np.maximum(servers - offered, 0)
        delayed = servers * blocked / (spare + offered * blocked + (offered == 0))
        found[is_open] = servers[is_open]
        is_open &= (spare == 0) | (delayed * np.exp(-spare * target) > late)
    return found
