"""The time until a chain of events meets a condition, which it may never do."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.chains.events.moves import Dynamics, Mask, Moves, Transitions
from jaxmc.chains.events.states import Integers, StateSpace, on_states
from jaxmc.chains.events.structure import (
    drifts_from,
    explore,
    rate_status,
    reachable,
    require_small,
)
from jaxmc.chains.events.window import (
    ENDED,
    GROWTH,
    MOST_LEVELS,
    NEVER,
    PAST_THE_TOP,
    Beginning,
    StartPositions,
    Window,
    in_own_unit,
    require_found,
    with_enough_levels,
)
from jaxmc.chains.sparse import Absorption, SparseGenerator
from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, namespace, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import MAX_ENTRIES
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless
from jaxmc.distributions.absorption import SparseTime
from jaxmc.distributions.time import PassageTime

# The states above the probe in which the condition is sought, and so many at once.
_MOST_SEARCHED, _PIECE = 2**22, 2**16
# An exponential tail falls below 1% in so many of its scales.
_TAIL_SCALES = 5


class _Above(NamedTuple):
    """What becomes of the mass that climbs past the last level.

    Attributes:
        escapes: Whether the chain drifts up from there for ever, where the condition never holds.
        lingers: Whether it drifts up only in places, so that a rare visit may be a very long one.
    """

    escapes: Any = np.False_
    lingers: Any = np.False_


def time_until(dynamics: Dynamics, condition: Any, start: Any, terms: int | None) -> PassageTime:
    """The work of `MarkovChain.time_until`."""
    law = with_enough_levels(
        functools.partial(_attempt, dynamics, condition), dynamics, start, terms
    )
    require_found(law, dynamics.space.names[0], "the time")
    return law


def _attempt(
    dynamics: Dynamics, condition: Any, beginning: Beginning, levels: int
) -> tuple[PassageTime, float]:
    """The time as so many levels show it, and the number of levels that would be worth a try."""
    space, probe, size = dynamics.space, dynamics.probe(2 * levels), levels * dynamics.space.width
    holds = _where_it_holds(condition, space, space.grid(probe.levels))
    reached, found = explore(probe, levels, beginning.states, holds)
    # One move past the last level may still end the time.
    beyond = found.targets[found.targets >= size]
    ending = beyond[_where_it_holds(condition, space, beyond)]
    climbs = len(ending) < len(beyond)
    later = _next_holding(condition, probe, holds, levels) if climbs else math.inf
    if climbs:
        hopeful = _may_end(probe, holds, levels, later)
    else:
        hopeful = _leading_to(found, holds[:size], ending)
    kept = reached & (hopeful & ~holds[:size]).reshape(reached.shape)

    moves, ways = dynamics.moves(levels), np.where(holds[:size], ENDED, NEVER)
    window = Window.of(space, kept.ravel(), ways, moves.transitions(kept), beginning)
    ended = len(window.listing.is_padding) + ENDED
    targets = np.where(np.isin(window.moves.targets, ending), ended, window.targets)
    generator = window._replace(targets=targets).generator(moves.rates(window.moves))
    require_small(generator.band, space)
    above = _Above()
    if climbs and later == math.inf:
        above = _above(dynamics, levels, np.asarray(kept[levels // 2 :].any(0)))
    law = _passage(generator, window.starts, above, terms=levels)
    is_within_reach = later == math.inf or (holds[:size] & reached.ravel()).any()
    longer = max(GROWTH * levels, 0 if is_within_reach else later + 1)
    return law, min(longer, levels * MAX_ENTRIES // generator.band.entries)


def _next_holding(condition: Any, probe: Moves, holds: Mask, level: int) -> float:
    """The first level from this one up at which the condition is seen to hold, or infinity.

    It may hold at one level alone, so the search goes on past the probe, state by state.
    """
    space, first = probe.space, probe.consecutive * probe.space.width
    seen = probe.levels[holds.reshape(len(probe.levels), -1).any(1) & (probe.levels >= level)]
    end = int(min([*seen[:1], space.levels, MOST_LEVELS]) * space.width)
    for low in range(first, min(end, first + _MOST_SEARCHED), _PIECE):
        found = _where_it_holds(condition, space, np.arange(low, min(low + _PIECE, end)))
        if found.any():
            return (low + int(found.argmax())) // space.width
    return int(seen[0]) if len(seen) else math.inf


def _where_it_holds(condition: Any, space: StateSpace, states: Integers) -> Mask:
    if not len(states):
        return np.empty(0, bool)
    holds = on_states(condition, space, states, "time_until")
    if is_traced(holds) or holds.dtype != bool or holds.ndim > 1:
        found = "traced" if is_traced(holds) else f"{holds.dtype.name} of shape {holds.shape}"
        raise ValueError(
            "the condition of time_until must be true or false for each state, and not traced, as "
            f"lambda s: s.{space.names[0]} > 5 is; this one is {found}"
        )
    return np.broadcast_to(holds, states.shape)


def _may_end(probe: Moves, holds: Mask, levels: int, later: float) -> Mask:
    """The states on the first `levels` that may lead to the condition, which next holds `later`.

    Where all the higher levels are alike, as many again stand for them, joined in a ring. That has
    every path of the true chain. Where they are not, any path that leaves those may end.
    """
    top, width = min(2 * levels, probe.consecutive), probe.space.width
    size, end, by_level = levels * width, top * width, holds.reshape(-1, width)
    moves = probe.transitions(np.ones((top, width), bool))
    beyond = moves.targets[moves.targets >= end]
    is_other = probe.other_structure(top - 1) | (by_level != by_level[top - 1]).any(1)
    if len(beyond) and not is_other[levels:].any() and not top <= later < math.inf:
        passes = (moves.targets >= end) | ((moves.sources >= size) & (moves.targets < size))
        ring = moves.select(passes)
        ring = ring._replace(targets=size + (ring.targets - size) % (end - size))
        moves, beyond = Transitions(*map(np.append, moves, ring)), beyond[:0]
    return _leading_to(moves, holds[:end], beyond)[:size]


def _leading_to(moves: Transitions, holds: Mask, beyond: Integers) -> Mask:
    """The states that lead to one that `holds`, or to one of the higher states `beyond`."""
    goals = np.append(np.flatnonzero(holds), moves.sources[np.isin(moves.targets, beyond)])
    return reachable(moves.targets, moves.sources, goals, len(holds))


def _above(dynamics: Dynamics, level: int, phases: Mask) -> _Above:
    if not phases.any() or dynamics.space.levels < np.inf:
        return _Above()
    drifts = drifts_from(dynamics, level, phases)
    least, greatest = (
        x if is_traced(x) else np.asarray(x) for x in (drifts.least, drifts.greatest)
    )
    is_seen = not drifts.strays and 8 * drifts.longest_jump <= level
    return _judged(least, greatest, np.asarray(is_seen))


@checks.builder
def _judged(least: Any, greatest: Any, is_seen: Any) -> _Above:
    xp, margin = namespace(least, greatest, is_seen), sum_tolerance(least.dtype)
    escapes = is_seen & (least[0] > 1 + margin) & ~xp.any(least <= 1 + margin)
    return _Above(escapes, lingers=~escapes & xp.any(greatest >= 1 - margin))


@kernel
def _passage(
    generator: SparseGenerator, starts: StartPositions, above: _Above, *, terms: int
) -> PassageTime:
    band, dtype = generator.band, generator.rates.dtype
    given = first_failure(starts.status, rate_status(generator.rates))
    generator, unit = in_own_unit(generator)
    start, at_once = starts.vector(band.size, dtype)
    solve = generator.factors().solve
    chances = solve(jnp.stack([generator.exits(way) for way in range(3)], 1))
    success, (ended, never, climbed) = chances[:, ENDED], at_once + start @ chances
    # If those who climb high hardly ever come back to end, then none come back from higher still.
    is_high = jnp.arange(band.size) >= band.size * 3 // 4
    times, returns = solve(jnp.stack([success, is_high * generator.leaving() * success], 1)).T
    time, returns = start @ times, start @ returns
    ends = jnp.where(ended > 0, ended, 1)
    escaped = jnp.where(above.escapes, climbed - at_once[PAST_THE_TOP], 0)
    lost = jnp.where(above.escapes, returns / ends + at_once[PAST_THE_TOP], climbed)
    never, lost = never + escaped, lax.stop_gradient(lost)
    status = first_failure(
        given,
        (jnp.isfinite(ended + never + lost + time), Status.BREAKDOWN),
        ((lost <= epsilon(dtype)) & ~above.lingers, Status.TRUNCATED),
    )
    # A time that never ends is given an atom at 0, for a condition that has the chance 0.
    atom, mean = jnp.where(ended > 0, at_once[ENDED] / ends, 1), time / ends
    model = Absorption(
        generator, start / ends, success, lax.stop_gradient(generator.leaving().max())
    )
    # E[X^2] / 2 E[X] is the scale of the tail, and a far quantile is several times that.
    far = _TAIL_SCALES * lax.stop_gradient(start @ solve(times) / jnp.where(time > 0, time, 1))
    form = SparseTime(model, atom, horizon=far, route=model.size.routes(is_stiff=None)[0])
    law = PassageTime(
        status,
        average=jnp.where(never > 0, jnp.inf, unit * mean),
        _form=form,
        _unit=unit,
        _chances=jnp.stack([ended, never]) / (ended + never),
        _mean_if_ended=unit * mean,
        terms=terms,
    )
    return dataclasses.replace(nan_unless(status.ok, law), lost_mass=lost)
