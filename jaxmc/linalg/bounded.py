"""A while loop that reverse mode can differentiate."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

State = TypeVar("State")


def bounded_while(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    bounds: tuple[int, ...],
) -> State:
    """Apply `step` while any entry of `unfinished` holds, at most prod(bounds) times.

    It is a nest of scans that skip their bodies once the work is done, so the idle time and the
    memory of reverse mode grow with sum(bounds). With no bounds it is one step. Under `vmap`
    all members step until the last is done, so a further step must leave the answer as it is.
    """
    if not bounds:
        return step(state)
    inner = jax.checkpoint(
        lambda state: bounded_while(unfinished, step, state, bounds[1:]), prevent_cse=False
    )

    def step_or_skip(state: State, _: None) -> tuple[State, None]:
        go_on = _any_member(unfinished(lax.stop_gradient(state)))
        return lax.cond(go_on, inner, lambda state: state, state), None

    return lax.scan(step_or_skip, state, length=bounds[0])[0]


@custom_vmap
def _any_member(flags: Array) -> Array:
    """`flags.any()`, over the axes of `vmap` too: a batched `cond` would skip nothing."""
    return flags.any()


@_any_member.def_vmap
def _any_member_vmap(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_member(flags), False
