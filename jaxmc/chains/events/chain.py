"""A Markov chain that is written as events on a few counters."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmc.chains.events.law import ChainLaw
from jaxmc.chains.events.moves import Dynamics, Event, Transitions
from jaxmc.chains.events.passage import time_until
from jaxmc.chains.events.states import Integers, States, StateSpace
from jaxmc.chains.events.stationary import FINITE, Repetition, stationary
from jaxmc.chains.events.structure import explore, find_structure
from jaxmc.chains.events.transient import transient
from jaxmc.core.arrays import whole_number
from jaxmc.core.pytree import Pytree, static
from jaxmc.distributions.time import PassageTime

Start = Mapping[str, int] | ChainLaw | None


class MarkovChain(Pytree):
    """A chain in continuous time, whose state is a few whole numbers that events change.

    Args:
        events: Takes the states `s`, in which each variable is a NumPy vector, and returns an
            `Event` for each name. Each state's entries may depend on that state alone.
        variables: The greatest value of each. One may be `inf`, and is then the level. In a finite
            chain the first is.
        start: The first state, in which what is left out is 0. Only the states that can be reached
            from it count.

    Example:
        >>> def events(s):
        ...     return {
        ...         "arrive": jaxmc.Event(1.0, jobs=s.jobs + 1),
        ...         "finish": jaxmc.Event(2.0, when=s.jobs > 0, jobs=s.jobs - 1),
        ...     }
        >>> jaxmc.MarkovChain(events, {"jobs": np.inf})
        MarkovChain(jobs unbounded): QBD, with 1 phase at each level from 1 up
    """

    _events: Partial
    _space: StateSpace = static()
    _start: int = static()

    def __init__(
        self,
        events: Callable[[States], Mapping[str, Event]],
        variables: Mapping[str, float],
        start: Mapping[str, int] | None = None,
    ) -> None:
        if not callable(events):
            raise ValueError(
                "events must be a function that takes the states s and returns a dict of Events; "
                f"got {type(events).__name__}"
            )
        if not isinstance(start, Mapping | None):
            raise ValueError(
                f"start must be a dict of the variables' first values, got {type(start).__name__}; "
                "transient() and time_until() can also start from a law"
            )
        space = StateSpace.of(variables)
        function = events if isinstance(events, Partial) else Partial(events)
        self._set(_events=function, _space=space, _start=space.given(start or {}))

    def stationary(self, terms: int | None = None) -> ChainLaw:
        """The law of the state in the long run.

        Args:
            terms: How many levels to treat one by one. Above them the rates are taken to repeat. A
                plain call finds enough. Under `jit` or `vmap`, pass the `terms` of a plain call: if
                the default is too few there, the status is `TRUNCATED`.

        Raises:
            UnstableError: The level does not drift down once it is large.
            ValueError: An event is at fault in a state that is reached, the steady state is not
                unique, or the chain is too large.
        """
        return stationary(self._dynamics(), self._start, _count(terms))

    def transient(self, t: ArrayLike, start: Start = None, *, terms: int | None = None) -> ChainLaw:
        """The law of the state at the time t, or at each of an array of times.

        Args:
            t: The time since the start.
            start: In place of the chain's own: a dict, or a law over the same variables.
            terms: How many levels to follow. It is found, and passed on, as for `stationary`.
        """
        return transient(self._dynamics(), t, self._beginning(start), _count(terms))

    def time_until(
        self, condition: Callable[[States], Any], start: Start = None, *, terms: int | None = None
    ) -> PassageTime:
        """The time until the state first meets a condition, which is 0 if it does at the start.

        If that may never happen, `sf(inf)` is the chance that it does not, and the mean is `inf`.
        `start` and `terms` are as for `transient`.
        """
        return time_until(self._dynamics(), condition, self._beginning(start), _count(terms))

    def __repr__(self) -> str:
        bounds = zip(self._space.names, self._space.bounds, strict=True)
        try:
            found = self._description()
        except ValueError as error:
            found = str(error)
        ranges = (f"{x} unbounded" if top == math.inf else f"{x} <= {top}" for x, top in bounds)
        return f"MarkovChain({', '.join(ranges)}): {found}"

    def _description(self) -> str:
        structure = find_structure(self._dynamics(), self._start)
        if structure.is_finite:
            return f"{FINITE}, with {_counted(int(structure.recurrent.sum()), 'state')}"
        repetition, period = Repetition.of(structure), structure.dynamics.space.period
        levels = "at each level" if period == 1 else f"in every {period} levels"
        text = f"{repetition.name}, with {_counted(repetition.phases, 'phase')} {levels}"
        if repetition.level < math.inf:
            text += f" from {period * repetition.level:,} up"
        if max(repetition.up, repetition.down) > 1:
            text += (
                f", and jumps of up to +{period * repetition.up} and -{period * repetition.down}"
            )
        return text

    def _diagram(self, levels: int) -> "Diagram":
        """So many levels from the lowest that is reached, which may be by way of higher ones."""
        probe = self._dynamics().probe(self._start // self._space.width + levels)
        reached, moves = explore(probe, probe.consecutive, np.array([self._start]))
        states = np.flatnonzero(reached)
        end = (states[0] // self._space.width + levels) * self._space.width
        shown = moves.select(moves.sources < end)
        return Diagram(self._space, list(probe.events), states[states < end], shown)

    def _dynamics(self) -> Dynamics:
        return Dynamics.of(self._events, self._space)

    def _beginning(self, start: Start) -> Any:
        if start is not None:
            return start
        return {name: int(value) for name, value in self._space.values(self._start).items()}


class Diagram(NamedTuple):
    """Some states, and the moves out of them."""

    space: StateSpace
    events: list[str]
    states: Integers
    moves: Transitions


def _count(terms: int | None) -> int | None:
    return None if terms is None else whole_number("terms", terms, 1)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
