"""Constraints on parameters, as smooth maps from all of R^n onto the allowed values.

`FreeCoordinates` applies them to a pytree, so that an optimiser sees one unconstrained vector.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, epsilon, namespace, sum_tolerance
from jaxmc.core.status import nan_unless
from jaxmc.optimize.descent import VANISHED, Scaling, Vector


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


class _ParameterLeaf(NamedTuple):
    start: Any
    constraint: Constraint | None
    rules: list[checks.Rule]


class FreeCoordinates:
    """The free coordinates for `start`, which is checked against its `constraints`."""

    def __init__(self, start: Any, constraints: Any) -> None:
        self._structure: Any
        named, self._structure = jax.tree.flatten_with_path(start)
        try:
            spread = jax.tree.broadcast(constraints, start, is_leaf=lambda node: node is None)
        except (ValueError, TypeError) as error:
            raise ValueError(f"constraints must be shaped like the top of start: {error}") from None
        pairs = zip(named, self._structure.flatten_up_to(spread), strict=True)
        self._leaves = [_checked(path, value, constraint) for (path, value), constraint in pairs]
        self.size = sum(leaf.start.size for leaf in self._leaves)
        if self.size == 0:
            raise ValueError("start holds no parameters")
        self.dtypes = [np.dtype(leaf.start.dtype) for leaf in self._leaves]
        self.dtype = np.result_type(*self.dtypes)

    def parameters(self, point: Vector) -> Any:
        """The pytree that `point` stands for."""
        ends = list(itertools.accumulate(leaf.start.size for leaf in self._leaves))
        values = []
        for leaf, part in zip(self._leaves, jnp.split(point, ends[:-1]), strict=True):
            free = part.reshape(leaf.start.shape).astype(leaf.start.dtype)
            values.append(free if leaf.constraint is None else leaf.constraint.constrain(free))
        return self._structure.unflatten(values)

    def start(self, tol: ArrayLike, precision: DTypeLike) -> tuple[Vector, Scaling]:
        """The first point, and the scales that it sets for arithmetic of this precision."""
        parts = [_released(leaf) for leaf in self._leaves]
        point, low, high = (
            jnp.concatenate([part.ravel().astype(self.dtype) for part in column])
            for column in zip(*parts, strict=True)
        )
        is_linear = np.concatenate(
            [np.full(leaf.start.size, leaf.constraint is None) for leaf in self._leaves]
        )
        return point, Scaling(
            unit=jnp.where(is_linear & (point != 0), jnp.abs(point), 1),
            is_linear=jnp.asarray(is_linear),
            low=low,
            high=high,
            tol=jnp.asarray(tol, self.dtype),
            gain=jnp.zeros((), self.dtype),
            eps=jnp.asarray(epsilon(precision), self.dtype),
        )


def _checked(path: Any, value: Any, constraint: Any) -> _ParameterLeaf:
    name = "start" + jax.tree_util.keystr(path)
    value = as_real(value, name)
    value = namespace(value).asarray(value)
    checks.enforce([checks.entry_rule(name, value, abs(value) < np.inf, "it must be finite")])
    if not isinstance(constraint, Constraint | None):
        raise ValueError(
            f"the constraint on {name} must be Positive(), Between(low, high), "
            f"Simplex(total) or None; got {constraint!r}"
        )
    rules = [] if constraint is None else constraint.rules(name, value)
    checks.enforce(rules)
    return _ParameterLeaf(value, constraint, rules)


def _released(leaf: _ParameterLeaf) -> tuple[Any, Any, Any]:
    """The free coordinates of a start, with their lower and upper limits."""
    value = jnp.asarray(leaf.start)
    if leaf.constraint is None:
        return value, jnp.full_like(value, -jnp.inf), jnp.full_like(value, jnp.inf)
    free = nan_unless(checks.verdict(leaf.rules).ok, leaf.constraint.release(value))
    return free, *leaf.constraint._limits(value)
