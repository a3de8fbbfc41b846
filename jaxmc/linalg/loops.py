"""Conditionals and loops that `vmap` and reverse mode handle well."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core.compiling import is_forward_only

State = TypeVar("State")


def when(condition: ArrayLike, update: Callable[[State], State], value: State) -> State:
    """`update(value)` if `condition` holds, else `value`.

    A batched `lax.cond` always runs both branches. This one runs `update` only if some member
    of the batch needs it. A loop of at most one turn would not do: XLA hoists work out of it.
    """

    def branch(old: State) -> State:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), update(old), old)

    return lax.cond(in_any_member(jnp.asarray(condition)), branch, lambda old: old, value)


@jax.custom_batching.custom_vmap
def in_any_member(condition: Array) -> Array:
    """`condition`, or under `vmap` whether it holds for any member of the batch."""
    return condition


@in_any_member.def_vmap
def _over_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return in_any_member(condition.any()), False


def bounded_while(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    bounds: tuple[int, ...],
) -> State:
    """Apply `step` while any entry of `unfinished` holds, at most prod(bounds) times.

    It is a nest of scans that skip their bodies once the work is done, so the idle time and the
    memory of reverse mode grow with sum(bounds). With no bounds it is one step. Where no gradient
    can be taken it is a plain loop, which compiles sooner and is never idle.
    """
    if not bounds:
        return step(state)
    if is_forward_only():
        most = math.prod(bounds)
        return lax.while_loop(
            lambda counted: (counted[0] < most) & unfinished(counted[1]).any(),
            lambda counted: (counted[0] + 1, step(counted[1])),
            (jnp.int32(0), state),
        )[1]
    inner = jax.checkpoint(
        lambda state: bounded_while(unfinished, step, state, bounds[1:]), prevent_cse=False
    )

    def step_or_skip(state: State, _: None) -> tuple[State, None]:
        return when(unfinished(lax.stop_gradient(state)).any(), inner, state), None

    return lax.scan(step_or_skip, state, length=bounds[0])[0]
