"""Which states count, where they begin to repeat, and which way the level drifts far up.

All of this is NumPy on a finite window of levels, apart from the drift. The window tells the truth
about the endless chain once the states that are reached form a constant pattern on a stretch of
levels that is longer than any jump: that pattern, continued for ever, is then closed.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.sparse import csgraph, csr_array

from jaxmc.chains.events.moves import Dynamics, Mask, Moves, Transitions
from jaxmc.chains.events.states import MOST_COMBINATIONS, Integers, StateSpace
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import MAX_ENTRIES, MAX_PHASES, require_at_most
from jaxmc.core.status import Status, UnstableError, first_failure
from jaxmc.linalg.banded import Band
from jaxmc.linalg.loops import when
from jaxmc.linalg.stationary import limiting_matrix

# Above the last change of structure, the window has four margins. The middle two must repeat.
_FIRST_MARGIN = 6
# Rates that recur are sought among so many of the highest levels, so at a lag of up to a third.
_RECURRING = 96
# The states that are compared at once. So many stay in the processor's cache.
_PIECE = 2**15


class Listing(NamedTuple):
    """The states that count, level by level from the `lowest`. The last row stands for all above.

    They are given positions as in a `Band`, so a level with few states is padded.
    """

    space: StateSpace
    lowest: int
    present: Mask

    @classmethod
    def of(cls, space: StateSpace, present: Mask) -> "Listing":
        """For the states that are `present`, of which there is at least one."""
        used = np.flatnonzero(present.any(1))
        return cls(space, int(used[0]), present[used[0] : used[-1] + 1])

    @property
    def width(self) -> int:
        """The most states at one level."""
        return int(self.present.sum(1).max(initial=1))

    @property
    def states(self) -> Integers:
        """Their numbers."""
        return np.flatnonzero(self.present) + self.lowest * self.space.width

    @property
    def is_padding(self) -> Any:
        """For each position, whether it has no state."""
        return (np.arange(self.width) >= self.present.sum(1)[:, None]).ravel()

    def positions(self, states: Integers) -> Integers:
        """Those of states that count."""
        level, phase = np.divmod(states - self.lowest * self.space.width, self.space.width)
        rank = self.present.cumsum(1)[np.clip(level, 0, len(self.present) - 1), phase] - 1
        return (level * self.width + rank).astype(np.int32)

    def band(self, moves: Transitions) -> Band:
        """The band that holds these moves between its states."""
        return Band(len(self.present), self.width, *longest_jumps(moves, self.space))


def jumps(moves: Transitions, space: StateSpace) -> Integers:
    """The change of level in each move."""
    return moves.targets // space.width - moves.sources // space.width


def longest_jumps(moves: Transitions, space: StateSpace) -> tuple[int, int]:
    """The most levels that a move rises, and falls. Each counts as at least 1."""
    lengths = jumps(moves, space)
    return int(lengths.max(initial=1)), int(-lengths.min(initial=-1))


def require_small(band: Band, space: StateSpace) -> None:
    """Refuse a band that cannot be eliminated."""
    cure = "lower the bounds of the other variables"
    level = f"one level of {space.names[0]}"
    require_at_most(MAX_PHASES, band.width, "states that can be reached", of=level, cure=cure)
    chain = (
        f"a chain of {band.levels:,} levels with {band.width:,} phases each, in which "
        f"{space.names[0]} moves by up to {max(band.up, band.down):,} at once,"
    )
    require_at_most(MAX_ENTRIES, band.entries, "entries in its blocks", of=chain)


def reachable(sources: Integers, targets: Integers, starts: Integers, size: int) -> Mask:
    """Which of the first `size` states the moves lead to from `starts`, without leaving those."""
    inside = (sources < size) & (targets < size)
    sources = np.append(sources[inside], np.full(len(starts), size))
    graph = _graph(sources, np.append(targets[inside], starts), size + 1)
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]


def _graph(sources: Integers, targets: Integers, size: int) -> Any:
    ends = sources.astype(np.int32), targets.astype(np.int32)
    return csr_array((np.ones(len(sources)), ends), shape=(size, size))


class Structure(NamedTuple):
    """The one closed class of a chain.

    Attributes:
        dynamics: The events, on levels that are grouped so that the class repeats.
        probe: Their moves, on many of the first levels and a few far ones.
        recurrent: Its states, from level 0 to the first that stands for all above.
    """

    dynamics: Dynamics
    probe: Moves
    recurrent: Mask

    @property
    def is_finite(self) -> bool:
        """Whether it has a highest level."""
        return not self.recurrent[-1].any()

    def differences(self, level: int) -> tuple[Mask, Any]:
        """Which levels of the probe move otherwise than `level`: as far as is known, and at all."""
        structure = self.probe.other_structure(level, self.recurrent[-1])
        visible, rates = self.probe.other_rates(level, self.recurrent[-1])
        return structure | visible, structure | rates

    def goes_on_alike(self, levels: int) -> bool:
        """Whether the levels after the probe's first ones, up to so many, move as its last does."""
        last, count = self.probe.consecutive - 1, max(_PIECE // self.dynamics.space.width, 1)
        for first in range(last + 1, levels, count):
            piece = self.dynamics.sample(np.append(last, np.arange(first, first + count)))
            if self._replace(probe=piece).differences(0)[0].any():
                return False
        return True


def find_structure(dynamics: Dynamics, start: int, levels: int = 0) -> Structure:
    """The closed class that the chain reaches from `start`, probing at least so many `levels`."""
    space, margin = dynamics.space, _FIRST_MARGIN
    if space.levels < np.inf:
        probe = dynamics.probe(int(space.levels))
        reached, moves = explore(probe, probe.consecutive, np.array([start]))
        closed = _closed_class(space, moves, reached, lasting=reached.size, rising=reached.size)
        return Structure(dynamics, probe, np.pad(closed, ((0, 1), (0, 0))))
    first = start // space.width + 1
    probe = dynamics.probe(max(levels, first + 4 * margin))
    changed = probe.other_structure(probe.consecutive - 1)[: probe.consecutive]
    while True:
        if probe.consecutive < first + 4 * margin:
            return _with_more_levels(dynamics, start, 4 * probe.consecutive)
        settled = max(min(_end_of(changed), probe.consecutive - 4 * margin), first)
        reached, moves = explore(probe, settled + 4 * margin, np.array([start]))
        stretch = slice(settled + margin, settled + 3 * margin)
        _require_bounded_jumps(probe, np.asarray(reached[stretch].any(0)))
        period = (
            _period(reached[stretch]) if sum(longest_jumps(moves, space)) < 2 * margin else None
        )
        if period == 1:
            lasting, rising = stretch.stop * space.width, stretch.start * space.width
            try:
                closed = _closed_class(space, moves, reached, lasting=lasting, rising=rising)
            except ValueError:
                # Other moves far up may still bring the chain back, or join its classes.
                higher = probe.other_structure(probe.consecutive - 1, reached[stretch].any(0))
                if not higher[probe.consecutive :].any():
                    raise
                return _with_more_levels(dynamics, start, 4 * probe.consecutive)
            period = _period(closed[stretch])
        if period == 1:
            last = _end_of((closed[: stretch.stop] != closed[stretch.start]).any(1))
            structure = Structure(dynamics, probe, closed[: last + 1])
            if (period := _period_of_moves(structure)) == 1:
                return structure
        if period is not None and period * space.width <= MOST_COMBINATIONS:
            return find_structure(dynamics.grouped(period), start, levels // period)
        margin *= 4


def _period_of_moves(structure: Structure) -> int:
    """The lag at which the moves of the highest levels recur, or 1 if they do not."""
    end = structure.probe.consecutive
    highest = structure.probe.rows(max(end - _RECURRING, end // 2), end)
    return _lag(~structure._replace(probe=highest).differences(-1)[0]) or 1


def _with_more_levels(dynamics: Dynamics, start: int, levels: int) -> Structure:
    if levels > dynamics.most_levels:
        raise ValueError(
            f"the states that this chain reaches form no pattern within {levels // 4:,} levels of "
            f"{dynamics.space.names[0]}, which is all that fit; shorten its jumps, or give it a "
            "bound"
        )
    return find_structure(dynamics, start, levels)


def _end_of(mask: Mask) -> int:
    """The place after the last that is true."""
    return int(np.flatnonzero(mask).max(initial=-1)) + 1


def _period(rows: Mask) -> int | None:
    return _lag((rows == rows[-1]).all(1))


def _lag(is_like_last: Mask) -> int | None:
    """The least lag at which the last row recurs throughout, if it does so at least twice."""
    lags = range(1, len(is_like_last) // 3 + 1)
    return next((lag for lag in lags if is_like_last[::-lag].all()), None)


def explore(
    grid: Moves, levels: int, starts: Integers, stops: Mask | None = None
) -> tuple[Mask, Transitions]:
    """The states on the first `levels` that `starts` lead to, and the moves out of them.

    No path goes on from a state that `stops` marks. An event that is at fault on the way raises.
    """
    size = levels * grid.space.width
    free = np.ones(size, bool) if stops is None else ~stops[:size]
    moves = grid.transitions(free.reshape(levels, -1))
    reached = reachable(moves.sources, moves.targets, starts[(starts >= 0) & (starts < size)], size)
    grid.require_valid(reached & free)
    return reached.reshape(levels, -1), moves.select(reached[moves.sources])


def _require_bounded_jumps(probe: Moves, phases: Mask) -> None:
    """Refuse an event whose jump grows with the level."""
    farthest = np.zeros((len(probe.levels), len(phases)), bool)
    farthest[-1] = phases
    moves = probe.transitions(farthest)
    if (is_long := abs(jumps(moves, probe.space)) > MOST_COMBINATIONS).any():
        k, space = is_long.argmax(), probe.space
        raise ValueError(
            f"the event {list(probe.events)[moves.events[k]]!r} changes {space.names[0]} by ever "
            f"more as it grows: it leads from {space.describe(moves.sources[k])} to "
            f"{space.describe(moves.targets[k])}. A steady state needs jumps of bounded length, so "
            f"give {space.names[0]} a bound that it hardly reaches, and stop it there with when="
        )


def _closed_class(
    space: StateSpace, moves: Transitions, reached: Mask, *, lasting: int, rising: int
) -> Mask:
    """The only closed class among the states `reached`.

    States that lead to none below `lasting` are cut off only by the end of the window, and are
    left out. A class that lies above `rising` and leads to such states is one that the chain passes
    through on its way up.
    """
    size, low = reached.size, np.flatnonzero(reached.ravel()[:lasting])
    kept = np.append(reachable(moves.targets, moves.sources, low, size), False)
    stays = kept[np.minimum(moves.targets, size)]
    sources, targets = moves.sources[stays], moves.targets[stays]
    count, labels = csgraph.connected_components(
        _graph(sources, targets, size), connection="strong"
    )
    is_open = np.bincount(labels[sources], labels[sources] != labels[targets], count) > 0
    members = np.flatnonzero(kept[:size] & ~is_open[labels])
    firsts = np.sort(members[np.unique(labels[members], return_index=True)[1]])
    for first in firsts[firsts >= rising]:
        if (labels[moves.sources[~stays]] == labels[first]).any():
            raise UnstableError(
                f"the chain has no steady state: from {space.describe(first)}, {space.names[0]} "
                "can only grow, and the chain never comes back; add an event that lowers it"
            )
    if len(firsts) > 1:
        raise ValueError(
            f"the steady state is not unique: the chain has {len(firsts):,} closed classes, and "
            f"the states {space.describe(firsts[0])} and {space.describe(firsts[1])} never reach "
            "each other. Add an event that joins them, or start= in one of them"
        )
    return (labels == labels[firsts[0]]).reshape(reached.shape)


class Drifts(NamedTuple):
    """The mean rate of rising over that of falling, if the rates of a level held at all levels.

    Where the phases have several closed classes, `least` and `greatest` differ. Both are NaN from
    the first level whose rates are not valid, as when its square overflows. `strays` says whether a
    level leads to a phase that was not expected.
    """

    levels: Integers
    least: Float[Array, " levels"]
    greatest: Float[Array, " levels"]
    strays: bool
    longest_jump: int


def drifts_from(dynamics: Dynamics, level: int, phases: Mask, wanted: Any = True) -> Drifts:
    """The drifts at `level` and at ever higher ones. They are 0, at no cost, unless `wanted`."""
    space, sample = dynamics.space, dynamics.sample(dynamics.far_from(level))
    moves = sample.transitions(phases & ~sample.is_faulty(phases)[:, None])
    is_expected, rank = phases[moves.targets % space.width], np.cumsum(phases, dtype=np.int32) - 1
    moves = moves.select(is_expected)
    places = _Places(
        level=np.searchsorted(sample.levels, moves.sources // space.width).astype(np.int32),
        source=rank[moves.sources % space.width],
        target=rank[moves.targets % space.width],
        jump=jumps(moves, space).astype(np.float32),
    )
    shape = len(sample.levels), int(phases.sum())
    least, greatest = _drifts(sample.rates(moves), places, wanted, shape=shape)
    longest = max(longest_jumps(moves, space))
    return Drifts(sample.levels, least, greatest, not is_expected.all(), longest)


class _Places(NamedTuple):
    level: Any
    source: Any
    target: Any
    jump: Any


@kernel
def _drifts(rates: Array, places: _Places, wanted: Any, *, shape: tuple[int, int]) -> Any:
    levels, m = shape

    def at(level: Array) -> tuple[Array, Array]:
        own = jnp.where(places.level == level, rates, 0)
        phases = jnp.zeros((m, m), own.dtype).at[places.source, places.target].add(own)
        up, down = (
            jnp.zeros(m, own.dtype).at[places.source].add(own * jnp.maximum(sign * places.jump, 0))
            for sign in (1, -1)
        )
        ratios = jnp.where((own >= 0).all(), drift_ratios(phases, up, down), jnp.nan)
        return ratios.min(), ratios.max()

    zeros = jnp.zeros(levels, rates.dtype)
    each = functools.partial(lax.map, at, jnp.arange(levels, dtype=jnp.int32))
    least, greatest = when(wanted, lambda _: each(), (zeros, zeros))
    is_spoiled = jnp.cumsum(jnp.isnan(least)) > 0
    return jnp.where(is_spoiled, jnp.nan, least), jnp.where(is_spoiled, jnp.nan, greatest)


def drift_ratios(phases: Float[Array, "m m"], up: Array, down: Array) -> Float[Array, " m"]:
    """From each phase: the levels climbed in the long run, for each that is fallen."""
    rises, falls = (limiting_matrix(phases) @ lax.stop_gradient(jnp.stack([up, down], 1))).T
    return rises / falls


def rate_status(rates: Array) -> Status:
    """Whether rates that a trace has kept from being checked are valid."""
    is_finite, is_signed = jnp.isfinite(rates).all(), (rates >= 0).all()
    return first_failure((is_finite, Status.NOT_FINITE), (is_signed, Status.NEGATIVE))
