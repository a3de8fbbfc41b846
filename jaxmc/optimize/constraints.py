"""Constraints on parameters, as smooth maps from all of R^n onto the allowed values."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.arrays import namespace, sum_tolerance
from jaxmc.processes import checks


class Constraint:
    """A map from free coordinates onto the interior of a set."""

    def constrain(self, free: Array) -> Array:
        """The value that these free coordinates stand for."""
        raise NotImplementedError

    def release(self, value: Array) -> Array:
        """Free coordinates for this value."""
        raise NotImplementedError

    def rules(self, name: str, value: Any) -> list[checks.Rule]:
        """What a starting value has to satisfy."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Positive(Constraint):
    """Every entry is above 0: value = exp(free). Steps are then relative, in any unit."""

    def constrain(self, free: Array) -> Array:
        return jnp.exp(free)

    def release(self, value: Array) -> Array:
        return jnp.log(value)

    def rules(self, name: str, value: Any) -> list[checks.Rule]:
        return [checks.positive(name, value)]


@dataclasses.dataclass(frozen=True)
class Between(Constraint):
    """Every entry lies strictly between `low` and `high`, of which one may be infinite."""

    low: ArrayLike
    high: ArrayLike

    def constrain(self, free: Array) -> Array:
        low, high, has_low, has_high = self._ends(free)
        both = has_low & has_high
        gap = jnp.exp(jnp.where(both, 0, jnp.where(has_low, free, -free)))
        one_sided = jnp.where(has_low, low + gap, high - gap)
        return jnp.where(both, low + (high - low) * jax.nn.sigmoid(free), one_sided)

    def release(self, value: Array) -> Array:
        low, high, has_low, has_high = self._ends(value)
        above, below = jnp.where(has_low, value - low, 1), jnp.where(has_high, high - value, 1)
        return jnp.log(above) - jnp.log(below)

    def rules(self, name: str, value: Any) -> list[checks.Rule]:
        xp = namespace(value, self.low, self.high)
        low, high = xp.asarray(self.low), xp.asarray(self.high)
        demand = f"it must start strictly between {self.low} and {self.high}"
        return [
            checks.Rule(
                xp.isinf(low) & xp.isinf(high),
                lambda _: f"both ends of the range of {name} are infinite; constrain it with None",
            ),
            checks.entry_rule(name, value, (low < value) & (value < high), demand),
        ]

    def _ends(self, like: Array) -> tuple[Array, Array, Array, Array]:
        low, high = jnp.asarray(self.low, like.dtype), jnp.asarray(self.high, like.dtype)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return jnp.where(has_low, low, 0), jnp.where(has_high, high, 0), has_low, has_high


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Positive entries whose last axis sums to `total`: probabilities, or shares of a budget."""

    total: ArrayLike = 1.0

    def constrain(self, free: Array) -> Array:
        return jnp.asarray(self.total, free.dtype)[..., None] * jax.nn.softmax(free)

    def release(self, value: Array) -> Array:
        return jnp.log(value / value.sum(-1, keepdims=True))

    def rules(self, name: str, value: Any) -> list[checks.Rule]:
        if value.ndim == 0:
            raise ValueError(f"{name} is one number, but a Simplex constrains an array of shares")
        sums = value.sum(-1)
        holds = abs(sums / self.total - 1) <= sum_tolerance(value.dtype)
        demand = f"its Simplex has the total {self.total}"
        return [
            checks.positive(name, value),
            checks.entry_rule(f"the sum of {name}", sums, holds, demand),
        ]
