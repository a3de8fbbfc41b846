"""Simulation of a chain that marks some of its jumps as arrivals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmc.core.arrays import whole_number
from jaxmc.core.status import nan_unless

# Jumps simulated for each draw of random numbers; larger rounds are no faster.
_ROUND = 4096


def sample_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    """A count or a shape, as a shape."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(whole_number("the number of samples", size, 0) for size in sizes)


class _Path(NamedTuple):
    """A simulation that has so far finished `done` intervals."""

    key: PRNGKeyArray
    phase: Array
    done: Array
    intervals: Array
    sizes: Array


def simulate(
    key: PRNGKeyArray,
    start: Float[Array, " m"],
    D: Float[Array, "k m m"],
    valid: Bool[Array, ""],
    shape: tuple[int, ...],
    *,
    slotted: bool = False,
) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """Successive intervals of the BMAP `D`, and the size of the batch that ends each.

    The time taken is proportional to the number of jumps. A path is a discontinuous function of
    the rates, so its derivative would mislead, and is NaN. Without arrivals, intervals are endless.
    If `slotted`, `D` holds probabilities for one slot, and a stay in a phase is geometric.
    """
    count, m = int(np.prod(shape)), len(start)
    if count == 0:
        return jnp.zeros(shape, D.dtype), jnp.zeros(shape, jnp.int32)
    zero = no_derivative(D.sum() + start.sum())
    start, D = lax.stop_gradient((start, D))
    # Outcome b m + j is a jump to phase j that brings b arrivals.
    rates = D.at[0].multiply(1 - jnp.eye(m, dtype=D.dtype)).swapaxes(0, 1).reshape(m, -1)
    hazards = -jnp.log1p(-jnp.minimum(rates.sum(1), 1)) if slotted else rates.sum(1)
    thresholds = jnp.cumsum(rates, 1)
    thresholds = thresholds / thresholds[:, -1:]
    first_key, key = jax.random.split(key)

    def jump(phase: Array, uniform: Array) -> tuple[Array, Any]:
        outcome = (thresholds[phase] <= uniform).sum(dtype=jnp.int32)
        return outcome % m, (phase, outcome // m)

    def simulate_round(path: _Path) -> _Path:
        key, draw = jax.random.split(path.key)
        choices, clocks = jax.random.uniform(draw, (2, _ROUND), D.dtype)
        phase, (phases, batches) = lax.scan(jump, path.phase, choices)
        arrives = (batches > 0).astype(jnp.int32)
        index = path.done + jnp.cumsum(arrives) - arrives
        stays = -jnp.log1p(-clocks) / hazards[phases]
        stays = jnp.maximum(jnp.ceil(stays), 1) if slotted else stays
        return _Path(
            key=key,
            phase=phase,
            done=path.done + arrives.sum(dtype=jnp.int32),
            intervals=path.intervals.at[index].add(stays, mode="drop"),
            sizes=path.sizes.at[index].add(batches, mode="drop"),
        )

    has_arrivals = D[1:].any()
    path = _Path(
        key=key,
        phase=jax.random.categorical(first_key, jnp.log(start)).astype(jnp.int32),
        done=jnp.int32(0),
        intervals=jnp.full(count, jnp.where(has_arrivals, 0, jnp.inf), D.dtype),
        sizes=jnp.zeros(count, jnp.int32),
    )
    path = lax.while_loop(lambda p: valid & has_arrivals & (p.done < count), simulate_round, path)
    return nan_unless(valid, path.intervals.reshape(shape) + zero), path.sizes.reshape(shape)


@jax.custom_jvp
def no_derivative(x: Array) -> Array:
    """Zero, with a NaN derivative, to be added to a value whose derivative would mislead."""
    return jnp.zeros_like(x)


no_derivative.defjvps(lambda tangent, *_: tangent * jnp.nan)
