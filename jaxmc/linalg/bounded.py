"""A while loop that reverse mode can differentiate."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array

from jaxmc.linalg.loops import when

State = TypeVar("State")


def bounded_while(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    bounds: tuple[int, ...],
) -> State:
    """Apply `step` while any entry of `unfinished` holds, at most prod(bounds) times.

    It is a nest of scans that skip their bodies once the work is done, so the idle time and the
    memory of reverse mode grow with sum(bounds). With no bounds it is one step.
    """
    if not bounds:
        return step(state)
    inner = jax.checkpoint(
        lambda state: bounded_while(unfinished, step, state, bounds[1:]), prevent_cse=False
    )

    def step_or_skip(state: State, _: None) -> tuple[State, None]:
        return when(unfinished(lax.stop_gradient(state)).any(), inner, state), None

    return lax.scan(step_or_skip, state, length=bounds[0])[0]
