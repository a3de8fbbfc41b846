"""Simulation of a chain that marks some of its jumps as arrivals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmc.arrays import whole_number
from jaxmc.status import nan_unless

# Jumps simulated for each draw of random numbers; larger rounds are no faster.
_ROUND = 4096


def sample_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    """A count or a shape, as a shape."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(whole_number("the number of samples", size, 0) for size in sizes)


@jax.jit(static_argnums=4)
def simulate(
    key: PRNGKeyArray,
    start: Float[Array, " m"],
    D: Float[Array, "k m m"],
    valid: Bool[Array, ""],
    shape: tuple[int, ...],
) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """Successive intervals of the BMAP `D`, and the size of the batch that ends each.

    The time taken is proportional to the number of jumps. A path is a discontinuous function of
    the rates, so its derivative would mislead, and is NaN.
    """
    count, m = int(np.prod(shape)), len(start)
    if count == 0:
        return jnp.zeros(shape, D.dtype), jnp.zeros(shape, jnp.int32)
    zero = no_derivative(D.sum() + start.sum())
    start, D = lax.stop_gradient((start, D))
    # Outcome b m + j is a jump to phase j that brings b arrivals.
    rates = D.at[0].multiply(1 - jnp.eye(m, dtype=D.dtype)).swapaxes(0, 1).reshape(m, -1)
    leaving = rates.sum(1)
    thresholds = jnp.cumsum(rates, 1)
    thresholds = thresholds / thresholds[:, -1:]
    first_key, key = jax.random.split(key)

    def jump(phase: Array, uniform: Array) -> tuple[Array, Any]:
        outcome = (thresholds[phase] <= uniform).sum(dtype=jnp.int32)
        return outcome % m, (phase, outcome // m)

    def simulate_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        key, phase, done, intervals, sizes = state
        key, draw = jax.random.split(key)
        choices, clocks = jax.random.uniform(draw, (2, _ROUND), D.dtype)
        phase, (phases, batches) = lax.scan(jump, phase, choices)
        arrives = (batches > 0).astype(jnp.int32)
        index = done + jnp.cumsum(arrives) - arrives
        intervals = intervals.at[index].add(-jnp.log1p(-clocks) / leaving[phases], mode="drop")
        sizes = sizes.at[index].add(batches, mode="drop")
        return key, phase, done + arrives.sum(dtype=jnp.int32), intervals, sizes

    phase = jax.random.categorical(first_key, jnp.log(start)).astype(jnp.int32)
    state: tuple[Array, ...] = (
        key,
        phase,
        jnp.int32(0),
        jnp.zeros(count, D.dtype),
        jnp.zeros(count, jnp.int32),
    )
    *_, intervals, sizes = lax.while_loop(lambda s: valid & (s[2] < count), simulate_round, state)
    return nan_unless(valid, intervals.reshape(shape) + zero), sizes.reshape(shape)


@jax.custom_jvp
def no_derivative(x: Array) -> Array:
    """Zero, with a NaN derivative, to be added to a value whose derivative would mislead."""
    return jnp.zeros_like(x)


no_derivative.defjvps(lambda tangent, *_: tangent * jnp.nan)
