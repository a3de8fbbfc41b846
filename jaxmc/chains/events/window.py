"""The first levels of a chain of events, on which it is followed in time.

The mass that climbs past them is counted, and a plain call takes more until that is negligible.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.chains.events.law import ChainLaw
from jaxmc.chains.events.moves import Dynamics, Mask, Transitions
from jaxmc.chains.events.states import Integers, StateSpace, listed
from jaxmc.chains.events.structure import Listing
from jaxmc.chains.sparse import SparseGenerator
from jaxmc.core.arrays import epsilon
from jaxmc.core.compiling import has_values, shared_size
from jaxmc.core.status import (
    ConvergenceError,
    Status,
    has_failed,
    is_traced,
    known,
)
from jaxmc.distributions.time import PassageTime
from jaxmc.linalg import binary

Result = TypeVar("Result", ChainLaw, PassageTime)

# The levels of a first try. Under a trace it is the only one, and has about so many states.
_FEWEST_LEVELS, _USUAL_LEVELS, _USUAL_STATES = 64, 1024, 2**14
# Each length is compiled anew, so few should be tried.
GROWTH, MOST_LEVELS = 4, 2**20
# The ways out of the listed states: the condition holds, it never will, or the levels end.
ENDED, NEVER, PAST_THE_TOP = range(3)


class Beginning(NamedTuple):
    """A start: some `states`, their `masses`, and the mass that has no state in this chain."""

    states: Integers
    masses: Any
    missing: Any = np.float32(0)
    status: Status = Status.OK

    @classmethod
    def of(cls, start: Any, space: StateSpace, levels: int) -> "Beginning":
        """From a dict or a law. So many `levels` of a tail are listed if a trace hides its mass."""
        if isinstance(start, Mapping):
            return cls(np.array([space.given(start)]), np.ones(1, np.float32))
        if not isinstance(start, ChainLaw):
            raise ValueError(
                f'start must be a dict such as {{"{space.names[0]}": 3}}, or a law from '
                f"stationary(), transient() or after(); got {type(start).__name__}"
            )
        if np.ndim(start.status.code):
            raise ValueError("start holds several laws; give one, or map over them with jax.vmap")
        values, masses, missing = start._listing(levels)
        if set(values) != set(space.names):
            raise ValueError(
                f"start is a law of {listed(values)}, but this chain has {listed(space.names)}"
            )
        fits = np.all([values[n] <= b for n, b in zip(space.names, space.bounds, strict=True)], 0)
        if not fits.all() and (visible := known(masses)) is not None:
            outside = np.where(fits, 0, visible)
            if outside.sum() > epsilon(outside.dtype):
                state = ", ".join(f"{name}={x[outside.argmax()]}" for name, x in values.items())
                raise ValueError(
                    f"start gives the probability {outside.sum():.3g} to states past the bounds of "
                    f"this chain, such as {state}; raise those bounds"
                )
        return cls(np.where(fits, space.number(values), -1), masses, missing, start.status)

    def levels(self, width: int) -> int:
        """The levels that hold its mass, or all of them if a trace hides that."""
        levels = self.states // width
        if (masses := known(self.masses)) is None or np.isnan(masses).any():
            return int(levels.max()) + 1
        above = np.bincount(levels + 1, masses)[::-1].cumsum()
        return max(int(np.count_nonzero(above > epsilon(masses.dtype) / 16)) - 1, 1)


class Window(NamedTuple):
    """The states that a chain reaches on its first levels, and its moves out of them."""

    listing: Listing
    moves: Transitions
    sources: Any
    targets: Any
    starts: "StartPositions"

    @classmethod
    def of(
        cls, space: StateSpace, kept: Mask, ways: Any, moves: Transitions, beginning: Beginning
    ) -> "Window":
        """`ways` has the way out that each state stands for, unless it is `kept`."""
        present = kept.reshape(-1, space.width)
        listing = Listing.of(space, present) if kept.any() else Listing(space, 0, present[:1])
        size = len(listing.present) * listing.width

        def positions(states: Integers) -> Integers:
            inside = (states >= 0) & (states < len(kept))
            states = np.where(inside, states, 0)
            found = np.where(inside, size + ways[states], size + PAST_THE_TOP).astype(np.int32)
            is_kept = inside & kept[states]
            found[is_kept] = listing.positions(states[is_kept])
            return found

        moves = moves.select(kept[moves.sources])
        moves = moves.select(np.argsort(moves.sources, kind="stable"))
        states, masses, missing, status = beginning
        starts = StartPositions(positions(states), masses, missing, status)
        return cls(listing, moves, positions(moves.sources), positions(moves.targets), starts)

    def generator(self, rates: Any) -> SparseGenerator:
        """The band holds the moves that stay in it. One that changes nothing has no part here."""
        size = len(self.listing.present) * self.listing.width
        band = self.listing.band(self.moves.select(self.targets < size))
        sources: Any = np.where(self.sources == self.targets, size, self.sources)
        return SparseGenerator(sources, self.targets, rates, self.listing.is_padding, band)


def with_enough_levels(
    attempt: Callable[[Beginning, int], tuple[Result, float]],
    dynamics: Dynamics,
    start: Any,
    terms: int | None,
    given: Any = None,
) -> Result:
    """`attempt` gives a result, and the number of levels that would be worth the next try.

    Only one is made if a trace hides the rates, the start, or what else is `given`.
    """
    space = dynamics.space
    usual = max(min(_USUAL_LEVELS, _USUAL_STATES // space.width), _FEWEST_LEVELS)
    beginning = Beginning.of(start, space, terms or usual)
    most = int(min(space.levels, dynamics.most_levels // 2, MOST_LEVELS))
    rates = [event.rate for event in dynamics.sample(np.arange(2)).events.values()]
    is_hidden = not has_values((rates, beginning.masses, given))
    least = max(beginning.levels(space.width) + _FEWEST_LEVELS // 2, usual if is_hidden else 1)
    first = shared_size(least, least_step=_FEWEST_LEVELS)
    levels = min(terms or min(first, max(most, least)), space.levels)
    while True:
        result, longer = attempt(beginning, int(levels))
        status = known(result.status)
        if status is None or terms or not any_is(status, Status.TRUNCATED):
            return result
        if (longer := min(longer, most)) <= levels:
            return result
        levels = longer


def any_is(status: Status, wanted: Status) -> bool:
    """Whether any member of a concrete status is that one."""
    return bool((np.asarray(status) == int(wanted)).any())


def require_found(result: Any, level: str, name: str) -> None:
    """Raise for the first failure in a concrete result."""
    codes = None if is_traced(result) else np.asarray(result.status.code).ravel()
    if codes is None or not has_failed(status := Status(codes[(codes != 0).argmax()])):
        return
    if status == Status.TRUNCATED:
        raise ValueError(
            f"{name} follows {result.terms:,} levels of {level}, and the chain climbs past them "
            f"with a probability of {np.nanmax(result.lost_mass):.3g}, where what follows is not "
            f"known; pass a larger terms=, or give {level} a bound"
        )
    if status == Status.BREAKDOWN:
        raise ConvergenceError(
            f"{name} could not be found in {result.lost_mass.dtype}: the time is too long beside "
            "the fastest rate of the chain"
        )
    raise ValueError(f"{name} could not be found. {status}")


class StartPositions(NamedTuple):
    """A `Beginning` in a band."""

    positions: Any
    masses: Any
    missing: Any
    status: Status

    def vector(self, size: int, dtype: Any) -> tuple[Array, Array]:
        """The mass in each state, and in each way out."""
        vector = jnp.zeros(size + 3, dtype).at[self.positions].add(self.masses.astype(dtype))
        return vector[:size], vector[size:].at[PAST_THE_TOP].add(self.missing.astype(dtype))


def in_own_unit(generator: SparseGenerator) -> tuple[SparseGenerator, Array]:
    """A power of 2 near the shortest stay is the unit, which keeps the derivatives in range."""
    unit = binary.power_of_two(-binary.exponent(generator.leaving().max()), generator.rates.dtype)
    return dataclasses.replace(generator, rates=generator.rates * unit), unit
