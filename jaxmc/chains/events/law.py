"""The law of a chain's state, and its measures."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.events.moves import Transitions
from jaxmc.chains.events.states import (
    FARTHEST,
    Integers,
    States,
    StateSpace,
    geometric,
    listed,
    on_states,
)
from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status, first_failure, is_traced, known, nan_unless
from jaxmc.core.summary import Summary
from jaxmc.distributions.marginal import Marginal
from jaxmc.distributions.tail import Tail

# The levels of a tail that are listed: at least, where a trace hides how far its mass goes, and the
# most states in all.
_FEWEST_LEVELS, _USUAL_LEVELS, _MOST_STATES = 64, 2**13, 2**22
# A quarter more levels than reach rounding leave a mass that is ten thousand times smaller.
_MARGIN = 1.25
# Past the listed levels, a function is sampled at levels that are this factor apart.
_SPACING = 1.1


@dataclasses.dataclass(frozen=True, eq=False)
class Support:
    """The states of a law, and the moves out of them. Equal ones share compiled programs.

    Attributes:
        space: The numbering of the states.
        events: The names of the events.
        moves: In the order of their sources.
        frozen: The level whose moves stand for those of all above, or None.
        is_bounded: Whether the chain can reach no higher level than those that are listed.
        states: Those that are listed.
        tail_states: Those of the tail's first level. Each recurs at every level above.
        tail_phases: The phase of the tail from which each takes its mass.
    """

    space: StateSpace
    events: tuple[str, ...]
    moves: Transitions
    frozen: int | None
    is_bounded: bool
    states: Integers
    tail_states: Integers
    tail_phases: Integers

    @functools.cached_property
    def _key(self) -> tuple:
        arrays = *self.moves[:3], self.states, self.tail_states, self.tail_phases
        return self.space, self.events, self.frozen, self.is_bounded, *(x.tobytes() for x in arrays)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Support) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def in_tail(self, levels: Integers) -> Integers:
        """The states so many `levels` into the tail, in one vector."""
        return (levels[:, None] * self.space.width + self.tail_states).ravel()

    def outcomes(self, states: Integers, event: str) -> tuple[Integers, Integers, Integers]:
        """Each way that `event` can happen: the place in `states`, the move, and the next state."""
        if event not in self.events:
            raise ValueError(f"there is no event {event!r}; this chain has {listed(self.events)}")
        own, width = np.flatnonzero(self.moves.events == self.events.index(event)), self.space.width
        excess = 0 if self.frozen is None else np.maximum(states // width - self.frozen, 0) * width
        first, last = (
            np.searchsorted(self.moves.sources[own], states - excess, side)
            for side in ("left", "right")
        )
        counts = last - first
        entry = np.repeat(np.arange(len(states)), counts)
        move = own[np.arange(len(entry)) + np.repeat(last - counts.cumsum(), counts)]
        return entry, move, states[entry] + (self.moves.targets - self.moves.sources)[move]


class Masses(Pytree):
    """The numbers of a law. State q of the tail's level n has `weights[q]` times one of x_n."""

    status: Status
    lost: Float[Array, ""]
    listed: Float[Array, " states"]
    rates: Float[Array, " moves"]
    tail: Tail | None = None
    weights: Float[Array, " tail_states"] | None = None

    def in_tail(self, vectors: Float[Array, "*levels m"], phases: Any) -> Array:
        """The masses of the tail's states, given its `vectors`."""
        assert self.weights is not None
        return vectors[..., phases] * self.weights


def _for_each_law(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that maps over the leading axes of a batch of `Masses`, its first argument."""

    @kernel
    @functools.wraps(function)
    def mapped(masses: Masses, *arguments: Any, **options: Any) -> Any:
        def of_member(masses: Masses) -> Any:
            return function(masses, *arguments, **options)

        batch = jnp.shape(masses.status.code)
        for _ in batch:
            of_member = jax.vmap(of_member)
        # The laws at several times share their rates.
        rates = jnp.broadcast_to(masses.rates, (*batch, masses.rates.shape[-1]))
        return of_member(dataclasses.replace(masses, rates=rates))

    return mapped


class ChainLaw(Summary):
    """The law of the state of a `MarkovChain`. `law["jobs"]` is the distribution of one variable.

    A law at several times, or from `vmap`, gives each measure for each of them.

    Attributes:
        structure: The kind of chain that was found, such as "QBD".
        terms: The number of levels that were treated one by one.

    Example:
        >>> def events(s):
        ...     return {"switch": jaxmc.Event(np.where(s.on, 3.0, 1.0), on=1 - s.on)}
        >>> law = jaxmc.MarkovChain(events, {"on": 1}).stationary()
        >>> print(f"{law['on'].mean():.2f} {law.rate('switch'):.2f}")
        0.25 1.50
    """

    structure: str = static()
    terms: int = static()
    _support: Support = static()
    _masses: Masses

    @property
    def status(self) -> Status:
        """Why the law holds or does not. After a failure every measure is NaN."""
        return self._masses.status

    @property
    def lost_mass(self) -> Float[Array, ""]:
        """The probability on the levels whose true rates were not used."""
        return self._masses.lost

    def __getitem__(self, name: str) -> Marginal:
        support, space = self._support, self._support.space
        space.require_known(name, "this question")
        own, later = (space.values(x)[name] for x in (support.states, support.tail_states))
        is_level = name == space.names[0]
        first = int(later.min()) if is_level and len(later) else 0
        places = own.astype(np.int32), (later - first).astype(np.int32), support.tail_phases
        shape = _MarginalShape(
            size=int(np.append(own, [] if is_level else later).max(initial=0)) + 1,
            first=first,
            offsets=int(later.max() - first) + 1 if is_level and len(later) else 0,
            period=space.period,
            is_bounded=support.is_bounded or not is_level,
        )
        return _marginal(self._masses, *places, shape=shape)

    def rate(self, event: str) -> Float[Array, ""]:
        """How often an event happens in unit time, even if it changes nothing."""
        return self._with_repeating_tail()._following(event)[1]

    def after(self, event: str) -> "ChainLaw":
        """The law of the state just after a typical occurrence of an event."""
        law, rate = self._with_repeating_tail()._following(event)
        is_impossible = not len(law._support.states) and not len(law._support.tail_states)
        if is_impossible or (not is_traced(rate) and np.any(np.asarray(rate) == 0)):
            raise ValueError(f"the event {event!r} never happens, so there is no law after it")
        return law

    def expect(self, function: Callable[[States], Any]) -> Float[Array, "..."]:
        """The mean of a function of the state, which is a probability if that is true or false.

        The function gets many states at once, as that of the events does. Its result may have
        leading axes. The endless tail is summed in closed form from where the function is a
        polynomial of degree 2 or less in the level, and otherwise for as long as it matters.
        """
        support, levels = self._support, self._levels_with_mass(_USUAL_LEVELS)
        while True:
            far = geometric(levels, FARTHEST // support.space.period, _SPACING)
            states = np.append(support.states, support.in_tail(np.append(np.arange(levels), far)))
            values = on_states(function, support.space, states, "expect")
            terms = _Summands.of(values, support, levels, far, self._masses.listed.dtype)
            mean, is_settled = _expect(self._masses, terms, support.tail_phases)
            if (settled := known(is_settled)) is None or np.all(settled):
                return mean
            if not len(support.tail_states) or 4 * levels * len(support.tail_states) > _MOST_STATES:
                break
            levels *= 4
        if is_traced(mean):
            return mean
        undefined = np.isnan(np.broadcast_to(values, (*np.shape(values)[:-1], len(states))))
        if undefined.any():
            state = support.space.describe(states[np.argwhere(undefined)[0, -1]])
            raise ValueError(f"the function of expect gives NaN in the state {state}")
        raise ValueError(
            f"the mean of this function has not settled within {levels:,} levels of "
            f"{support.space.names[0]}: it is infinite, or the tail is too long for a function "
            "that is no polynomial"
        )

    def _title(self) -> str:
        return f"law of a {self.structure} chain, with {self.terms:,} levels one by one"

    def _rows(self) -> dict[str, Any]:
        means = {f"mean {name}": self[name].mean() for name in self._support.space.names}
        return means | {"lost mass": self.lost_mass}

    def _levels_with_mass(self, otherwise: int) -> int:
        """How many levels of the tail to list. The rest has a negligible mass, if that is known."""
        if self._masses.tail is None:
            return _FEWEST_LEVELS
        needed = known(_reach(self._masses))
        needed = otherwise if needed is None else _MARGIN * np.nan_to_num(needed, posinf=0).max()
        most = _MOST_STATES // len(self._support.tail_states)
        return min(2 ** math.ceil(math.log2(max(needed, _FEWEST_LEVELS))), most)

    def _with_listed(self, levels: int) -> "ChainLaw":
        """The same law, with so many more levels of its tail listed."""
        old = self._support
        support = dataclasses.replace(
            old,
            states=np.append(old.states, old.in_tail(np.arange(levels))),
            tail_states=old.in_tail(np.array([levels])),
        )
        masses = _list_more(self._masses, old.tail_phases, levels=levels)
        return dataclasses.replace(self, _support=support, _masses=masses)

    def _with_repeating_tail(self) -> "ChainLaw":
        """An earlier `after` may have moved the tail down, to levels whose moves are their own."""
        support = self._support
        if support.frozen is None or not len(support.tail_states):
            return self
        short = support.frozen - int(support.tail_states.min()) // support.space.width
        return self._with_listed(short) if short > 0 else self

    def _following(self, event: str) -> tuple["ChainLaw", Array]:
        """The law after an event, and its rate."""
        old = self._support
        entry, move, targets = old.outcomes(old.states, event)
        states, place = np.unique(targets, return_inverse=True)
        head = _EventFlows(entry, move, place)
        entry, move, targets = old.outcomes(old.tail_states, event)
        pairs = np.stack([targets, old.tail_phases[entry]])
        (later, phases), place = np.unique(pairs, axis=1, return_inverse=True)
        tail = _EventFlows(entry, move, place.ravel(), old.tail_phases[entry])
        new = {"states": states, "tail_states": later, "tail_phases": phases.astype(np.int32)}
        flows = jax.tree.map(lambda x: x.astype(np.int32), (head, tail))
        masses, rate = _after(self._masses, flows, sizes=(len(states), len(later)))
        return ChainLaw(self.structure, self.terms, dataclasses.replace(old, **new), masses), rate

    def _listing(self, levels: int) -> tuple[dict[str, Integers], Array, Array]:
        """The variables in the states that hold mass, their masses, and what those leave out."""
        has_tail = self._masses.tail is not None
        law = self._with_listed(self._levels_with_mass(levels)) if has_tail else self
        support, masses = law._support, law._masses
        rest = _mass_of_tail(masses, support.tail_phases)
        return support.space.values(support.states), masses.listed, rest


@_for_each_law
def _reach(masses: Masses) -> Array:
    assert masses.tail is not None
    return lax.stop_gradient(masses.tail).reach()


@kernel
def _mass_of_tail(masses: Masses, phases: Integers) -> Array:
    if masses.tail is None:
        return jnp.zeros_like(masses.lost)
    return lax.stop_gradient(masses.in_tail(masses.tail.total(), phases).sum())


@_for_each_law
def _list_more(masses: Masses, phases: Integers, *, levels: int) -> Masses:
    assert masses.tail is not None
    vectors, tail = masses.tail.split(levels)
    listed = jnp.append(masses.listed, masses.in_tail(vectors, phases))
    return dataclasses.replace(masses, listed=listed, tail=tail)


class _MarginalShape(NamedTuple):
    size: int  # of the listed values
    first: int  # the least value of the level in the tail
    offsets: int  # the values that it takes at the tail's first level, or 0 for another variable
    period: int
    is_bounded: bool


@_for_each_law
def _marginal(
    masses: Masses, values: Array, later: Array, phases: Array, *, shape: _MarginalShape
) -> Marginal:
    head, tail, weights = jnp.zeros(shape.size, masses.listed.dtype), masses.tail, None
    head = head.at[values].add(masses.listed)
    if tail is not None and shape.offsets:
        weights = jnp.zeros((shape.offsets, len(tail.visits)), head.dtype)
        weights = weights.at[later, phases].add(masses.weights)
    elif tail is not None:
        head, tail = head.at[later].add(masses.in_tail(tail.total(), phases)), None
    return Marginal(masses.status, head, tail, weights, shape.first, shape.period, shape.is_bounded)


class _EventFlows(NamedTuple):
    """For each flow: its source among the states, its move, and its target among the new states."""

    entry: Any
    move: Any
    place: Any
    phase: Any = None


@_for_each_law
def _after(
    masses: Masses, flows: tuple[_EventFlows, _EventFlows], *, sizes: tuple[int, int]
) -> Any:
    """The masses after an event, and its rate."""
    (head, later), tail, weights = flows, masses.tail, None
    flow = masses.listed[head.entry] * masses.rates[head.move]
    total = flow.sum()
    if tail is not None and masses.weights is not None and len(later.entry):
        per_unit = masses.weights[later.entry] * masses.rates[later.move]
        total += per_unit @ tail.total()[later.phase]
        weights = jax.ops.segment_sum(per_unit, later.place, sizes[1]) / total
    listed = jax.ops.segment_sum(flow, head.place, sizes[0]) / total
    status = first_failure(masses.status, (total > 0, Status.BREAKDOWN))
    tail = None if weights is None else tail
    rate = nan_unless(masses.status.ok, total)
    return Masses(status, masses.lost, listed, masses.rates, tail, weights), rate


class _Summands(Pytree):
    """A function on the listed states, on `levels` levels of the tail, and then at `far` ones.

    Past those levels it is taken to be a polynomial, and the far values are what that misses.
    """

    values: Any
    coefficients: Any  # of the powers of the distance from the last of the levels, or None
    far: Any
    levels: int = static()

    @classmethod
    def of(cls, values: Any, support: Support, levels: int, far: Integers, dtype: Any) -> Any:
        """Cut the levels short if the function is a polynomial on their upper half."""
        listed, width = len(support.states), len(support.tail_states)
        if is_traced(values):
            return cls(values, None, far.astype(dtype), levels)
        lead, coefficients = values.shape[:-1], None
        values = np.broadcast_to(
            values.astype(float), (*lead, listed + (levels + len(far)) * width)
        )
        rows = np.moveaxis(values[..., listed:].reshape(*lead, levels + len(far), width), -2, 0)
        with np.errstate(all="ignore"):
            rounding = 16 * epsilon(dtype) * np.fmax(abs(rows[: levels - 3]), abs(rows[3:levels]))
            bends = ~(abs(np.diff(rows[:levels], 3, axis=0)) <= rounding)
            last = np.flatnonzero(bends.reshape(levels - 3, -1).any(1)).max(initial=0)
            if width and (first := 2 ** math.ceil(math.log2(last + 4))) <= levels // 2:
                fitted, exact = _quadratic(rows[first:levels], dtype)
                if exact:
                    coefficients, distances = fitted.astype(dtype), far - first
                    beyond = np.tensordot(np.vander(distances, 3, True), fitted, 1)
                    rows, levels = np.concatenate([rows[:first], rows[levels:] - beyond]), first
            later = np.moveaxis(rows, 0, -2).reshape(*lead, -1)
            values = np.concatenate([values[..., :listed], later], -1).astype(dtype)
        return cls(values, coefficients, far.astype(dtype), levels)


def _quadratic(rows: np.ndarray, dtype: Any) -> tuple[np.ndarray, bool]:
    """The polynomial through the first, middle and last of `rows`, and whether all lie on it."""
    half = (len(rows) - 1) // 2
    first, middle, last = rows[0], rows[half], rows[2 * half]
    bend = (last - 2 * middle + first) / (2 * half**2)
    coefficients = np.stack([first, (middle - first) / half - half * bend, bend])
    fitted = np.tensordot(np.vander(np.arange(len(rows)), 3, True), coefficients, 1)
    scale = np.maximum.reduce([abs(first), abs(middle), abs(last)])
    return coefficients, bool((abs(fitted - rows) <= 64 * epsilon(dtype) * scale).all())


@_for_each_law
def _expect(masses: Masses, terms: _Summands, phases: Array) -> tuple[Array, Array]:
    """The mean, and whether what has been left out is negligible."""
    values, weights, tail = terms.values.astype(masses.listed.dtype), masses.listed, masses.tail
    if tail is not None:
        vectors, tail = tail.split(terms.levels)
        weights = jnp.append(weights, masses.in_tail(vectors, phases))
    size = len(weights) + len(terms.far) * len(phases)
    values, misses = jnp.split(
        jnp.broadcast_to(values, (*values.shape[:-1], size)), [len(weights)], -1
    )
    summands = weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)
    mean, scale, error = summands.sum(-1), abs(summands).sum(-1), 0 * weights[0]
    if tail is not None and masses.tail is not None:
        if terms.coefficients is not None:
            moments = masses.in_tail(tail.phase_moments(2, 0), phases)
            rest = jnp.einsum("kq,k...q->...", moments, terms.coefficients)
            mean, scale = mean + rest, scale + abs(rest)
        # Each far value stands for the levels down to the one before it.
        largest = jnp.finfo(mean.dtype).max
        misses = abs(misses).reshape(*mean.shape, -1, len(phases)).max(-1)
        logs = jnp.log(jnp.nan_to_num(misses, nan=largest, posinf=largest))
        logs -= jnp.append(terms.far[0], terms.far[:-1]) / masses.tail.length_scale()
        error = masses.in_tail(masses.tail.total(), phases).sum() * jnp.exp(logs).sum(-1)
        # Masses that underflow must not hide a sum that goes on growing.
        is_faint = weights < float(jnp.finfo(mean.dtype).tiny) / epsilon(mean.dtype)
        error += abs(summands * (is_faint & (abs(values) > 1 / epsilon(mean.dtype)))).sum(-1)
    is_settled = lax.stop_gradient(~(error > sum_tolerance(mean.dtype) * scale) & ~jnp.isnan(mean))
    return nan_unless(masses.status.ok & is_settled, mean), is_settled | ~masses.status.ok
