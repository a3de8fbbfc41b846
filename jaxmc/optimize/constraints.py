"""Constraints on parameters, as smooth maps from all of R^n onto the allowed values."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, namespace, sum_tolerance
from jaxmc.optimize.ruler import VANISHED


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

    def _limits(self, value: Array) -> tuple[Array, Array]:
        """The free coordinates past which a descent from `value` has reached the set's edge."""
        return self.release(value) + math.log(VANISHED), jnp.full_like(value, jnp.inf)


@dataclasses.dataclass(frozen=True)
class Positive(Constraint):
    """Every entry is above 0: value = exp(free). Steps are then relative, in any unit.

    Example:
        >>> float(jaxmc.Positive().constrain(jnp.zeros(())))
        1.0
    """

    def constrain(self, free: Array) -> Array:
        return jnp.exp(free)

    def release(self, value: Array) -> Array:
        return jnp.log(value)

    def rules(self, name: str, value: Any) -> list[checks.Rule]:
        return [checks.positive(name, value)]


@dataclasses.dataclass(frozen=True)
class Between(Constraint):
    """Every entry lies strictly between `low` and `high`, of which one may be infinite.

    Example:
        >>> float(jaxmc.Between(2, 4).constrain(jnp.zeros(())))
        3.0
    """

    low: ArrayLike
    high: ArrayLike

    def constrain(self, free: Array) -> Array:
        low, high, has_low, has_high = self._ends(free)
        both = has_low & has_high
        gap = jnp.exp(jnp.where(both, 0, jnp.where(has_low, free, -free)))
        one_sided = jnp.where(has_low, low + gap, high - gap)
        # Measuring from the nearer end keeps the digits of the value and of its derivative.
        share = jax.nn.sigmoid(jnp.where(free < 0, free, -free))
        two_sided = jnp.where(free < 0, low + (high - low) * share, high - (high - low) * share)
        return jnp.where(both, two_sided, one_sided)

    def release(self, value: Array) -> Array:
        low, high, has_low, has_high = self._ends(value)
        above, below = jnp.where(has_low, value - low, 1), jnp.where(has_high, high - value, 1)
        return jnp.log(above) - jnp.log(below)

    def rules(self, name: str, value: Any) -> list[checks.Rule]:
        xp = namespace(value, self.low, self.high)
        low, high = self._like(value, xp)
        demand = f"it must start strictly between {self.low} and {self.high}"
        return [
            checks.Rule(
                xp.isinf(low) & xp.isinf(high),
                lambda _: f"both ends of the range of {name} are infinite; constrain it with None",
            ),
            checks.entry_rule(name, value, (low < value) & (value < high), demand),
        ]

    def _limits(self, value: Array) -> tuple[Array, Array]:
        low, high, has_low, has_high = self._ends(value)

        def inside(end: Array) -> Array:
            # A few roundings from the end, so that the last step does not land on it.
            gap = VANISHED * jnp.abs(value - end) + 8 * epsilon(value.dtype) * jnp.abs(end)
            return self.release(end + jnp.sign(value - end) * jnp.minimum(gap, abs(value - end)))

        return jnp.where(has_low, inside(low), -jnp.inf), jnp.where(has_high, inside(high), jnp.inf)

    def _like(self, value: Any, xp: Any) -> list[Any]:
        ends = [xp.asarray(end, value.dtype) for end in (self.low, self.high)]
        return xp.broadcast_arrays(*ends, value)[:2]

    def _ends(self, like: Array) -> tuple[Array, Array, Array, Array]:
        low, high = self._like(like, jnp)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return jnp.where(has_low, low, 0), jnp.where(has_high, high, 0), has_low, has_high


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Positive entries whose last axis sums to `total`: probabilities, or shares of a budget.

    Example:
        >>> jaxmc.Simplex(total=8).constrain(jnp.zeros(2)).tolist()
        [4.0, 4.0]
    """

    total: ArrayLike = 1.0

    def constrain(self, free: Array) -> Array:
        total, _ = jnp.broadcast_arrays(jnp.asarray(self.total, free.dtype)[..., None], free)
        # Adding a constant to all coordinates changes nothing. Subtracting the largest makes the
        # computed gradient agree, or a descent would follow its rounding in that direction.
        return total * jax.nn.softmax(free - free.max(-1, keepdims=True))

    def release(self, value: Array) -> Array:
        return jnp.log(value / value.sum(-1, keepdims=True))

    def _limits(self, value: Array) -> tuple[Array, Array]:
        # The shares that vanish push the largest one up, as well as themselves down.
        return super()._limits(value)[0], jnp.full_like(value, -math.log(VANISHED))

    def rules(self, name: str, value: Any) -> list[checks.Rule]:
        if value.ndim == 0:
            raise ValueError(f"{name} is one number, but a Simplex constrains an array of shares")
        xp = namespace(value, self.total)
        sums, total = xp.broadcast_arrays(value.sum(-1), xp.asarray(self.total, value.dtype))
        holds = abs(sums / total - 1) <= sum_tolerance(value.dtype)
        demand = f"its Simplex has the total {self.total}"
        return [
            checks.positive(name, value),
            checks.entry_rule(f"the sum of {name}", sums, holds, demand),
        ]
