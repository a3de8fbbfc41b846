"""Events, and the moves that they make on a grid of states.

Where a move leads is found in NumPy. Only its rate may be traced, and the rates are gathered in
one operation, so the size of a program follows the number of events and not that of the states.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxmc.chains.events.states import FARTHEST, Integers, States, StateSpace, call, geometric
from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, namespace
from jaxmc.core.limits import require_at_most
from jaxmc.core.status import is_traced, known

Mask = Bool[np.ndarray, "..."]

# In place of a step: the event cannot happen there, or it is at fault.
_IMPOSSIBLE, _FAULTY = -(2**62), -(2**62) + 1
# The pairs of a state and an event in one grid. At the limit, evaluating them takes a few seconds.
MOST_PAIRS = 2**25
# A probe looks at each level up to these limits, which takes milliseconds, and then at a few.
_USUAL_PAIRS, _USUAL_LEVELS = 2**19, 2**13
_SPACING = 1.5
# Two rates that differ by so many roundings were meant to be equal.
_ROUNDINGS = 4
# The relative and absolute change that takes a parameter off any special value.
_NUDGE = 1e-3


class Event:
    """Something that happens at a `rate`, in the states `when` it can, and sets `new_values`.

    Variables that are left out keep their values. The rate may be traced, but the rest is the
    structure of the chain, and may not. They all broadcast, with the states along the last axis,
    so one event with a leading axis stands for several, such as a batch of each size.

    Example:
        >>> def events(s):
        ...     return {
        ...         "arrive": jaxmc.Event(1.0, jobs=s.jobs + 1),
        ...         "finish": jaxmc.Event(2.0, when=s.jobs > 0, jobs=s.jobs - 1),
        ...     }
        >>> print(f"{jaxmc.MarkovChain(events, {'jobs': np.inf}).stationary().rate('finish'):.4f}")
        1.0000
    """

    def __init__(self, /, rate: Any, when: Any = True, **new_values: Any) -> None:
        self.rate, self.when, self.new_values = rate, when, new_values

    def __repr__(self) -> str:
        fields = {"rate": self.rate, "when": self.when} | self.new_values
        return f"Event({', '.join(f'{name}={value!r}' for name, value in fields.items())})"


class _Evaluated(NamedTuple):
    """One event on a grid.

    Attributes:
        rate: As it was given.
        steps: What the event adds to the number of each state, for each entry of its leading axes.
        faults: The rules that it breaks, whether in states that are reached or not.
        nearby: In a probe, a traced rate after its parameters have been nudged.
    """

    rate: Any
    steps: Integers
    faults: list[checks.Rule]
    nearby: Any = None


class Transitions(NamedTuple):
    """A list of moves. `picks` are the places of their rates among those of all the events."""

    events: Integers
    sources: Integers
    targets: Integers
    picks: Integers

    def select(self, chosen: Any) -> "Transitions":
        """Some of the moves."""
        return Transitions(*(column[chosen] for column in self))


class Moves(NamedTuple):
    """The events on all the states of some `levels`. A row is a place among those levels."""

    space: StateSpace
    levels: Integers
    events: dict[str, _Evaluated]

    @property
    def consecutive(self) -> int:
        """How many of the levels are 0, 1, 2, ..."""
        return int(np.count_nonzero(self.levels == np.arange(len(self.levels))))

    def rows(self, first: int, end: int) -> "Moves":
        """Some of the rows, for comparing."""
        part = slice(first * self.space.width, end * self.space.width)

        def cut(array: Any) -> Any:
            return array if array is None or array.shape[-1:] in ((), (1,)) else array[..., part]

        events = {
            name: _Evaluated(cut(event.rate), cut(event.steps), [], cut(event.nearby))
            for name, event in self.events.items()
        }
        return Moves(self.space, self.levels[first:end], events)

    def transitions(self, among: Mask, rows: Integers | None = None) -> Transitions:
        """The moves out of the states `among`, which has a row for each of the first levels.

        With `rows`, its row k stands for level k, and moves as `rows[k]` of this grid does.
        """
        width = self.space.width
        row, phase = np.divmod(np.flatnonzero(among), width)
        sources = (self.levels[row] if rows is None else row) * width + phase
        places = (row if rows is None else rows[row]) * width + phase
        parts, offset = [], 0
        for k, event in enumerate(self.events.values()):
            steps = event.steps.reshape(-1, event.steps.shape[-1])[:, places]
            slot, state = np.nonzero(steps > _FAULTY)
            index = np.arange(event.rate.size).reshape(event.rate.shape)
            leading = np.unravel_index(slot, event.steps.shape[:-1] or 1)[: event.steps.ndim - 1]
            picks = offset + np.broadcast_to(index, event.steps.shape)[(*leading, places[state])]
            starts = sources[state]
            parts.append((np.full(len(slot), k), starts, starts + steps[slot, state], picks))
            offset += event.rate.size
        return Transitions(*map(np.concatenate, zip(*parts, strict=True)))

    def rates(self, transitions: Transitions) -> Any:
        """The rates of some moves. They are float32 if any that was given is."""
        rates = [event.rate for event in self.events.values()]
        is_narrow = any(rate.dtype.kind == "f" and rate.dtype.itemsize < 8 for rate in rates)
        dtype = np.dtype(np.float32 if is_narrow else jnp.result_type(float))
        with np.errstate(over="ignore"):
            rates = [rate if is_traced(rate) else rate.astype(dtype) for rate in rates]
        return _gather(transitions.picks.astype(np.int32), *rates, dtype=dtype)

    def require_valid(self, reached: Mask) -> None:
        """Raise for an event that is at fault in one of the states `reached`, from the first on."""
        counts = np.zeros(len(self.levels) * self.space.width, bool)
        counts[: reached.size] = reached.ravel()
        for event in self.events.values():
            checks.enforce(rule._replace(broken=rule.broken & counts) for rule in event.faults)

    def is_faulty(self, phases: Mask) -> Mask:
        """For each row, whether an event is at fault in any of these `phases`."""
        found = (self._by_row(event.steps == _FAULTY) for event in self.events.values())
        return functools.reduce(np.logical_or, (_in_any(faulty & phases) for faulty in found))

    def other_structure(self, row: int, phases: Any = True) -> Mask:
        """For each row, whether the moves out of these `phases` lead elsewhere than in `row`."""
        differs = np.zeros(len(self.levels), bool)
        for event in self.events.values():
            steps = self._by_row(event.steps)
            is_other = steps != steps[..., row, None, :]
            differs |= _in_any(is_other if np.all(phases) else is_other & phases)
        return differs

    def other_rates(self, row: int, phases: Mask) -> tuple[Mask, Any]:
        """For each row, whether a rate differs from that of `row`: as far as is known, and at all.

        A rate whose derivative differs counts too, as with abandonment at a rate of 0.
        """
        differs, hidden = np.zeros(len(self.levels), bool), []
        for event in self.events.values():
            possible = (self._by_row(event.steps)[..., row, None, :] > _FAULTY) & phases
            for rate in (event.rate, event.nearby):
                if rate is None or rate.shape[-1:] in ((), (1,)):
                    continue
                found = _other_rates(rate, possible, row=row, rows=len(self.levels))
                if is_traced(found):
                    hidden.append(found)
                else:
                    differs |= found
        return differs, functools.reduce(operator.or_, hidden, differs)

    def _by_row(self, array: Any) -> Any:
        return array.reshape(*array.shape[:-1], len(self.levels), -1)


def _in_any(by_row: Any) -> Any:
    return by_row.any((*range(by_row.ndim - 2), -1))


@checks.builder
def _gather(picks: Any, *rates: Any, dtype: np.dtype) -> Any:
    return namespace(picks, rates).concatenate([x.ravel().astype(dtype) for x in rates])[picks]


@checks.builder
def _other_rates(rate: Any, counted: Any, *, row: int, rows: int) -> Any:
    rate = rate.reshape(*rate.shape[:-1], rows, -1)
    own = rate[..., row, None, :]
    if rate.dtype.kind != "f":
        return _in_any((rate != own) & counted)
    if not is_traced(rate) and (rate == own).all():
        return np.zeros(rows, bool)
    with np.errstate(all="ignore"):
        return _in_any(~(abs(rate - own) <= _ROUNDINGS * epsilon(rate.dtype) * abs(own)) & counted)


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """A user's function of events, on a space of states.

    Attributes:
        kinds: The number of events, counting each entry of a leading axis.
        is_traced: Whether any rate is.
    """

    function: Callable[[States], Mapping[str, Event]]
    space: StateSpace
    kinds: int = 1
    is_traced: bool = False

    @classmethod
    def of(cls, function: Any, space: StateSpace) -> Self:
        """Count the kinds of move on a grid of three states, so that no large one need be built."""
        found = []

        def count() -> None:
            events = cls(function, space)._evaluate(space.values(np.zeros(3, np.int64)))
            kinds = sum(math.prod(event.steps.shape[:-1]) for event in events.values())
            rates = [event.rate for event in events.values()]
            found.append(cls(function, space, max(kinds, 1), is_traced(rates)))

        # Tracing it compiles nothing.
        jax.make_jaxpr(count)()
        return found[0]

    @property
    def most_levels(self) -> int:
        """The most levels that a grid can have."""
        return MOST_PAIRS // (self.kinds * self.space.width)

    def grouped(self, count: int) -> Self:
        """The same, with `count` levels taken as one."""
        space = dataclasses.replace(self.space, period=count * self.space.period)
        return dataclasses.replace(self, space=space)

    def moves(self, levels: int) -> Moves:
        """The first so many levels. The rates keep their derivatives."""
        self._require_room(levels)
        rows = np.arange(levels)
        return Moves(self.space, rows, self._evaluate(self.space.on_grid(rows)))

    def probe(self, least: int) -> Moves:
        """At `least` so many of the first levels, and then a few far above them."""
        usual = min(_USUAL_PAIRS // (self.kinds * self.space.width), _USUAL_LEVELS)
        self._require_room(count := int(min(max(least, usual), self.space.levels)))
        return self.sample(np.append(np.arange(count), self.far_from(count)))

    def far_from(self, level: int) -> Integers:
        """This level, and ever more widely spaced ones above it."""
        return geometric(level, min(self.space.levels - 1, FARTHEST // self.space.period), _SPACING)

    def sample(self, levels: Integers) -> Moves:
        """These levels. A traced rate loses its derivative, and gains a `nearby` value."""
        if not self.is_traced:
            return Moves(self.space, levels, self._evaluate(self.space.on_grid(levels)))
        events: dict[str, _Evaluated] = {}

        def traced_rates() -> dict[str, Any]:
            events.update(self._evaluate(self.space.on_grid(levels)))
            return {name: event.rate for name, event in events.items() if is_traced(event.rate)}

        program, shapes = jax.make_jaxpr(traced_rates, return_shape=True)()
        nudged = [_nudged(x, k) for k, x in enumerate(program.consts)]
        actual, nearby = (
            _visible(jax.core.eval_jaxpr(program.jaxpr, constants))
            for constants in ([_visible(x) for x in program.consts], nudged)
        )
        for name, rate, other in zip(sorted(shapes), actual, nearby, strict=True):
            events[name] = events[name]._replace(rate=rate, nearby=other)
        return Moves(self.space, levels, events)

    def _require_room(self, levels: int) -> None:
        grid = f"a grid of {levels:,} levels with {self.space.width:,} states each"
        pairs, cure = levels * self.space.width * self.kinds, "lower the bounds"
        require_at_most(MOST_PAIRS, pairs, "pairs of a state and an event", of=grid, cure=cure)

    def _evaluate(self, values: dict[str, Integers]) -> dict[str, _Evaluated]:
        events = call(self.function, values)
        if not isinstance(events, Mapping) or not events:
            raise ValueError(
                'events must return a dict of named events, such as {"arrive": Event(1.0, '
                f"{self.space.names[0]}=s.{self.space.names[0]} + 1)}}; got {type(events).__name__}"
            )
        with np.errstate(all="ignore"):
            return {
                name: _evaluated(name, event, self.space, values) for name, event in events.items()
            }


def _visible(tree: Any) -> Any:
    """Without derivatives, and in NumPy unless `jit` or `vmap` hides the values."""
    values = known(tree)
    return lax.stop_gradient(tree) if values is None else jax.tree.map(np.asarray, values)


def _nudged(constant: Any, seed: int) -> Any:
    """A traced parameter, moved by a different small amount in each entry."""
    value = _visible(constant)
    if not is_traced(constant) or constant.dtype.kind != "f":
        return value
    amounts = _NUDGE * (2 + np.cos(np.arange(value.size) + seed / 3)).reshape(value.shape)
    return value + amounts.astype(value.dtype) * (abs(value) + (value == 0).astype(value.dtype))


def _evaluated(name: Any, event: Any, space: StateSpace, old: dict[str, Integers]) -> _Evaluated:
    """Check the types and the shapes. Values are judged only once the states reached are known."""
    if not isinstance(name, str) or not isinstance(event, Event):
        raise ValueError(
            f"events must give an Event for each name, which is text; {name!r} has a "
            f"{type(event).__name__}"
        )
    subject = f"the event {name!r}"
    for variable in event.new_values:
        space.require_known(variable, subject)
    rate = _numbers(event.rate, f"the rate of {subject}", may_be_traced=True)
    when = _numbers(event.when, f"when= of {subject}")
    if when.dtype != bool and not np.isin(when, (0, 1)).all():
        raise ValueError(
            f"when= of {subject} must be true or false, as from s.{space.names[0]} > 0; it has "
            f"the value {when[~np.isin(when, (0, 1))][0]}"
        )
    new = {key: _numbers(x, f"{key}= of {subject}") for key, x in event.new_values.items()}
    shapes = {"rate": rate.shape, "when": when.shape} | {key: x.shape for key, x in new.items()}
    try:
        shape = np.broadcast_shapes(old[space.names[0]].shape, *shapes.values())
    except ValueError:
        raise ValueError(
            f"the shapes of {subject} do not broadcast with a vector of states: they are {shapes}. "
            "For one event of each size, put the sizes on a leading axis, as in sizes[:, None]"
        ) from None

    def explain(problem: str, value: Any, cure: str, index: tuple[int, ...]) -> str:
        state = space.describe(space.number({key: x[index[-1]] for key, x in old.items()}))
        shown = problem.format(np.broadcast_to(value, shape)[index].item())
        return f"{subject} {shown} in the state {state}; {cure}"

    possible, faults, steps = when.astype(bool, copy=False), [], np.zeros(shape, np.int64)
    for broken, problem, value, cure in _rules(rate, new, space):
        if broken.any() and (broken := np.broadcast_to(broken & possible, shape)).any():
            faults.append(checks.Rule(broken, functools.partial(explain, problem, value, cure)))
    for key, value in new.items():
        change = value.astype(np.int64, copy=False) - old[key]
        steps += change if space.stride(key) == 1 else space.stride(key) * change
    if not (happens := possible if is_traced(rate) else possible & (rate != 0)).all():
        np.copyto(steps, _IMPOSSIBLE, where=~happens)
    for fault in faults:
        np.copyto(steps, _FAULTY, where=fault.broken)
    return _Evaluated(rate, steps, faults)


def _rules(
    rate: Any, new: dict[str, Any], space: StateSpace
) -> Iterator[tuple[Any, str, Any, str]]:
    """Where a value is wrong, how to say so, the value, and the cure."""
    say_when = "say with when= where it can happen"
    if not is_traced(rate):
        cure = f"a rate must be finite and not negative, so {say_when}"
        yield ~((rate >= 0) & (rate < np.inf)), "has the rate {:.6g}", rate, cure
    for key, value in new.items():
        sets, bound = f"sets {key} to {{}}", space.bounds[space.names.index(key)]
        if value.dtype.kind == "f":
            cure = "variables are whole numbers, so round it, or divide with //"
            yield ~(abs(value) < 2.0**53) | (value != np.floor(value)), sets, value, cure
        cure = f"{key} runs from 0 to {bound}, so {say_when}"
        yield (value < 0) | (value > min(bound, 2**40)), sets, value, cure


def _numbers(value: Any, name: str, *, may_be_traced: bool = False) -> Any:
    if is_traced(value) and not may_be_traced:
        raise ValueError(
            f"{name} is traced, but it is part of the chain's structure, which has to be known "
            "beforehand. Only rates may depend on what jit, vmap or grad varies: multiply the rate "
            "by the condition, or write an event for each outcome"
        )
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got {array.dtype.name} values")
    return array
