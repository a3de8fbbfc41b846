"""A pytree of constrained parameters, as one vector of free coordinates."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, epsilon, namespace
from jaxmc.core.status import nan_unless
from jaxmc.optimize.constraints import Constraint
from jaxmc.optimize.ruler import Ruler, Vector


class _Leaf(NamedTuple):
    start: Any
    constraint: Constraint | None
    rules: list[checks.Rule]


class Coordinates:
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

    def start(self, tol: ArrayLike, precision: DTypeLike) -> tuple[Vector, Ruler]:
        """The first point, and the scales that it sets for arithmetic of this precision."""
        parts = [_released(leaf) for leaf in self._leaves]
        point, low, high = (
            jnp.concatenate([part.ravel().astype(self.dtype) for part in column])
            for column in zip(*parts, strict=True)
        )
        is_linear = np.concatenate(
            [np.full(leaf.start.size, leaf.constraint is None) for leaf in self._leaves]
        )
        return point, Ruler(
            unit=jnp.where(is_linear & (point != 0), jnp.abs(point), 1),
            is_linear=jnp.asarray(is_linear),
            low=low,
            high=high,
            tol=jnp.asarray(tol, self.dtype),
            gain=jnp.zeros((), self.dtype),
            eps=jnp.asarray(epsilon(precision), self.dtype),
        )


def _checked(path: Any, value: Any, constraint: Any) -> _Leaf:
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
    return _Leaf(value, constraint, rules)


def _released(leaf: _Leaf) -> tuple[Any, Any, Any]:
    """The free coordinates of a start, with their lower and upper limits."""
    value = jnp.asarray(leaf.start)
    if leaf.constraint is None:
        return value, jnp.full_like(value, -jnp.inf), jnp.full_like(value, jnp.inf)
    free = nan_unless(checks.verdict(leaf.rules).ok, leaf.constraint.release(value))
    return free, *leaf.constraint._limits(value)
