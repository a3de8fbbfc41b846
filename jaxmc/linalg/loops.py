"""A conditional that stays a conditional under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

Value = TypeVar("Value")


def when(condition: ArrayLike, update: Callable[[Value], Value], value: Value) -> Value:
    """`update(value)` if `condition` holds, else `value`.

    A batched `lax.cond` always runs both branches. This loop of at most one turn runs only if
    some member needs it. XLA may hoist work that does not depend on the loop's state, so costly
    work should depend on `value`.
    """
    start = (jnp.asarray(condition), value)
    return lax.while_loop(lambda s: s[0], lambda s: (jnp.asarray(False), update(s[1])), start)[1]
