"""A time that never varies."""

from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.processes.general import General
from jaxmc.processes.law import Curves


class Deterministic(General):
    """The law of a time that always equals `value`. It has no density.

    Example:
        >>> print(jaxmc.Deterministic(2.0).mean())
        2.0
    """

    value: Float[Array, ""]

    def __init__(self, value: ArrayLike) -> None:
        (value,) = checks.guard(_rules, checks.scalar("value", value, checks.positive))
        self._set(value=value)

    def _is_valid(self) -> Array:
        return checks.verdict(_rules(self.value)).ok

    def _moments(self, highest: int) -> Array:
        return jnp.stack([lax.integer_pow(self.value, k) for k in range(highest + 1)])

    def _mean(self) -> Array:
        return self.value

    def _var(self) -> Array:
        return 0 * self.value

    def _curves(self, t: Array) -> Curves:
        cdf = (t >= self.value).astype(self.dtype) + self._var()
        return Curves(cdf=cdf, sf=1 - cdf, pdf=0 * cdf)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return jnp.broadcast_to(self.value, q.shape)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(self.value, shape)

    def _stretched(self, factor: Array) -> Self:
        return self._with(value=self.value * factor)

    def _reach(self, depth: float) -> Any:
        return self.value

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        return self.value[None], jnp.ones(1, self.dtype)


def _rules(value: Any) -> list[checks.Rule]:
    return [checks.positive("value", value)]
