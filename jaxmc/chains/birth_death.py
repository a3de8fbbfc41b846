"""The stationary law of a QBD with one phase, where pi_(k+1) = pi_k up_k / down_(k+1).

It is what censoring gives, from a program that is smaller and several times faster.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.tail import Tail
from jaxmc.core.status import Status


def birth_death_law(
    status: Status, up: Float[Array, " levels"], down: Float[Array, " levels"], *, endless: bool
) -> LevelDistribution:
    """From the rates out of each level. Once `up` is 0, it must stay so.

    If `endless`, the last level repeats for ever. The products are summed as logarithms, which
    cannot overflow, and the rounding of that sum is carried along (Kahan), since it may be large.
    """
    ratios = up[:-1] / down[1:]
    underflow = 2 * math.log(jnp.finfo(up.dtype).tiny)
    logs = jnp.where(ratios == 0, underflow, jnp.log(jnp.where(ratios == 0, 1, ratios)))

    def add(sums: tuple[Array, Array], log: Array) -> tuple[Any, Any]:
        total, lost = sums
        new = total + (log + lost)
        return (new, lax.stop_gradient((total - new) + log + lost)), sums

    zero = jnp.zeros((), up.dtype)
    _, (totals, lost) = lax.scan(add, (zero, zero), jnp.pad(logs, (0, 1)))
    odds = jnp.exp((totals - lax.stop_gradient(totals.max())) + lost)[:, None]
    if not endless:
        return LevelDistribution.normalized(status, odds, None, (1,))
    tail = Tail.of(up[-1:, None, None], 1 / down[-1:, None]).with_source(odds[-1:])
    return LevelDistribution.normalized(status, odds[:-1], tail, (1,))
