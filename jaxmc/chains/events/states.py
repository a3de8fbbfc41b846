"""The variables of a chain, the numbering of its states, and users' functions of them."""

import dataclasses
import math
import traceback
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Int

from jaxmc.core.arrays import is_infinite, kernel_settings, whole_number
from jaxmc.core.limits import require_at_most
from jaxmc.core.status import is_traced

Integers = Int[np.ndarray, "..."]

# The combinations of the variables other than the level. Only those that are reached are phases.
MOST_COMBINATIONS = 2**15
# The highest level that is ever looked at. It fits JAX's 32-bit integers, with room for a jump.
FARTHEST = 2**30


class States:
    """What a user's function gets: a vector for each variable, with an entry for each state."""

    def __init__(self, values: Mapping[str, Integers]) -> None:
        for vector in values.values():
            vector.flags.writeable = False
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise ValueError(f"s.{name} is no variable of this chain, which has {listed(vars(self))}")

    def __getitem__(self, name: str) -> Integers:
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"States({', '.join(f'{name}={x}' for name, x in vars(self).items())})"


@dataclasses.dataclass(frozen=True)
class StateSpace:
    """The variables, with the level first. A state's number has their values as its digits.

    Where states or rates recur only at every few levels, `period` levels count as one, and their
    states as its phases. So the state with the number n is at level n // `width`.
    """

    names: tuple[str, ...]
    bounds: tuple[float, ...]
    period: int = 1

    @classmethod
    def of(cls, variables: Mapping[str, Any]) -> Self:
        """The space with these bounds, or an error that says what is wrong with them."""
        if not isinstance(variables, Mapping) or not variables:
            raise ValueError(
                "variables must be a dict with the greatest value of each, such as "
                f'{{"jobs": inf, "broken": 5}}; got {variables!r}'
            )
        for name in variables:
            if not isinstance(name, str) or name in ("rate", "when") or name.startswith("_"):
                raise ValueError(
                    f"{name!r} cannot name a variable: a name is text that does not begin with _, "
                    "and rate and when are taken by Event"
                )
        endless = [name for name, bound in variables.items() if is_infinite(bound)]
        if len(endless) > 1:
            raise ValueError(
                f"{listed(endless)} are unbounded, but only one variable may be; give the others a "
                "bound that they hardly reach, and stop them there with when="
            )
        names = sorted(variables, key=lambda name: name not in endless)
        bounds = [
            math.inf
            if name in endless
            else whole_number(f"the bound of {name}", variables[name], 0)
            for name in names
        ]
        space = cls(tuple(names), tuple(bounds))
        what = f"combinations of {listed(names[1:])}"
        cure = "lower their bounds" + ("" if endless else ", or list the largest variable first")
        require_at_most(MOST_COMBINATIONS, space.width, what, of="this chain", cure=cure)
        return space

    @property
    def width(self) -> int:
        """The number of states at one level, whether they are reached or not."""
        return self.period * math.prod(self._sizes)

    @property
    def levels(self) -> float:
        """The number of levels."""
        return self.bounds[0] + 1

    @property
    def _sizes(self) -> list[int]:
        return [int(bound) + 1 for bound in self.bounds[1:]]

    def stride(self, name: str) -> int:
        """What one more of a variable adds to a state's number."""
        return math.prod(self._sizes[self.names.index(name) :])

    def grid(self, levels: Integers) -> Integers:
        """All the states of these levels, in one vector."""
        return (levels[:, None] * self.width + np.arange(self.width)).ravel()

    def values(self, states: Any) -> dict[str, Integers]:
        """The value of each variable."""
        found, states = {}, np.asarray(states)
        for name, size in zip(self.names[:0:-1], self._sizes[::-1], strict=True):
            higher = states // size
            states, found[name] = higher, states - size * higher
        return {self.names[0]: np.array(states)} | {name: found[name] for name in self.names[1:]}

    def on_grid(self, levels: Integers) -> dict[str, Integers]:
        """The same for all the states of these levels, with no division."""
        level, *others = self.values(np.arange(self.width)).items()
        own = {level[0]: (self.period * levels[:, None] + level[1]).ravel()}
        return own | {name: np.tile(values, len(levels)) for name, values in others}

    def number(self, values: Mapping[str, Any]) -> Any:
        """The states with these values. What is left out is 0."""
        return sum(self.stride(name) * value for name, value in values.items())

    def given(self, start: Mapping[str, Any]) -> int:
        """The state that a user has written as a dict."""
        values = {}
        for name, value in start.items():
            self.require_known(name, "start")
            values[name] = whole_number(f"start[{name!r}]", value, 0)
            if values[name] > (bound := min(self.bounds[self.names.index(name)], FARTHEST)):
                raise ValueError(
                    f"start[{name!r}] is {values[name]:,}, past its bound of {bound:,}"
                )
        return self.number(values)

    def describe(self, state: Any) -> str:
        """A state as text, such as "jobs=3, broken=0"."""
        return ", ".join(f"{name}={x}" for name, x in self.values(state).items())

    def require_known(self, name: Any, user: str) -> None:
        """Refuse a `name` that is not a variable's."""
        if name not in self.names:
            raise ValueError(
                f"{user} has the unknown variable {name!r}; this chain has {listed(self.names)}"
            )


def listed(names: Any) -> str:
    """Names for a message."""
    return ", ".join(map(repr, names))


@kernel_settings
def call(function: Callable[[States], Any], values: Mapping[str, Integers]) -> Any:
    """A user's function of the states. What it does without a traced value stays concrete.

    States that are never reached may well divide by 0, so NumPy does not warn.
    """
    try:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            return function(States(values))
    except (ValueError, jax.errors.TracerBoolConversionError) as error:
        if isinstance(error, ValueError) and "truth value" not in str(error):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        line = next((f.line for f in reversed(frames) if "site-packages" not in f.filename), None)
        raise ValueError(
            f"{f'`{line}`' if line else 'a function of the state'} asks whether an array is true, "
            "but s holds many states at once, and a rate may be traced. In place of if, and, or, "
            "not, min and max, use np.where, &, |, ~, np.minimum and np.maximum"
        ) from error


def on_states(function: Any, space: StateSpace, states: Integers, name: str) -> Any:
    """The result of a measure's function, with the states along its last axis."""
    if not callable(function):
        example = f"lambda s: s.{space.names[0]} > 5"
        raise ValueError(f"{name} takes a function of the state, such as {example}")
    found = call(function, space.values(states))
    found = found if is_traced(found) else np.asarray(found)
    if found.dtype.kind not in "biuf" or found.shape[-1:] not in ((), (1,), states.shape):
        raise ValueError(
            f"the function of {name} must give a real number for each state, along the last axis; "
            f"for {len(states):,} states it gave {found.dtype.name} values of shape {found.shape}"
        )
    return found


def geometric(low: int, high: float, factor: float) -> Integers:
    """Levels from `low` to `high`, each about `factor` times the one before."""
    high = min(high, FARTHEST)
    if low > high:
        return np.empty(0, np.int64)
    count = math.ceil(math.log(high / low, factor)) + 1
    return np.unique(np.geomspace(low, high, count).round().astype(np.int64))
