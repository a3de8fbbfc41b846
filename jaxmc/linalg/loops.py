"""A conditional that stays a conditional under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

Value = TypeVar("Value")


def when(condition: ArrayLike, update: Callable[[Value], Value], value: Value) -> Value:
    """`update(value)` if `condition` holds, else `value`.

    A batched `lax.cond` always runs both branches. This one runs `update` only if some member
    of the batch needs it. A loop of at most one turn would not do: XLA hoists work out of it.
    """

    def branch(old: Value) -> Value:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), update(old), old)

    return lax.cond(_in_any_member(jnp.asarray(condition)), branch, lambda old: old, value)


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    return condition


@_in_any_member.def_vmap
def _over_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_member(condition.any()), False
