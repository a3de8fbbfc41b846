"""The law of a chain of events at given times."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc.chains.events.law import ChainLaw, Masses, Support
from jaxmc.chains.events.moves import Dynamics
from jaxmc.chains.events.states import Integers
from jaxmc.chains.events.structure import explore, rate_status
from jaxmc.chains.events.window import (
    GROWTH,
    PAST_THE_TOP,
    Beginning,
    StartPositions,
    Window,
    any_is,
    in_own_unit,
    require_found,
    with_enough_levels,
)
from jaxmc.chains.sparse import SparseGenerator, occupancy
from jaxmc.core import checks
from jaxmc.core.arrays import as_real, epsilon
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import MAX_ENTRIES, require_at_most
from jaxmc.core.status import Status, first_failure, known, nan_unless
from jaxmc.distributions.routes import Route


def transient(dynamics: Dynamics, t: Any, start: Any, terms: int | None) -> ChainLaw:
    """The work of `MarkovChain.transient`."""
    t, space = as_real(t, "t"), dynamics.space
    checks.require(checks.non_negative, t=t)
    if t.size == 0:
        raise ValueError("t is empty; give one time, or an array of times")

    def attempt(beginning: Beginning, levels: int) -> tuple[ChainLaw, float]:
        moves = dynamics.moves(levels)
        reached, found = explore(moves, levels, beginning.states)
        ways = np.full(reached.size, PAST_THE_TOP)
        window = Window.of(space, reached.ravel(), ways, found, beginning)
        generator = window.generator(moves.rates(window.moves))
        entries, cure = t.size * generator.band.size, "ask for fewer times at once"
        require_at_most(
            MAX_ENTRIES, entries, "pairs of a time and a state", of="this law", cure=cure
        )
        states = np.flatnonzero(reached)
        for route in generator.size.routes(known(_is_stiff(lax.stop_gradient(generator), t))):
            masses = _evolve(
                generator, window.starts, t, window.listing.positions(states), route=route
            )
            status = known(masses.status)
            if status is None or not any_is(status, Status.BREAKDOWN):
                break
        is_bounded = space.levels < np.inf or (window.targets < generator.band.size).all()
        none = np.empty(0, np.int32)
        events = tuple(moves.events)
        support = Support(space, events, window.moves, None, bool(is_bounded), states, none, none)
        return ChainLaw("transient", levels, support, masses), GROWTH * levels

    law = with_enough_levels(attempt, dynamics, start, terms, t)
    require_found(law, space.names[0], "the transient law")
    return law


@kernel
def _is_stiff(generator: SparseGenerator, t: Array) -> Array:
    return generator.is_stiff(t.max())


@kernel
def _evolve(
    generator: SparseGenerator, starts: StartPositions, t: Array, listed: Integers, *, route: Route
) -> Masses:
    rates, dtype = generator.rates, generator.rates.dtype
    is_time = (t >= 0) & (t < jnp.inf)
    given = first_failure(starts.status, rate_status(rates))
    generator, unit = in_own_unit(generator)
    start, gone = starts.vector(generator.band.size, dtype)
    times = jnp.where(is_time & given.ok, t / unit, 0).astype(dtype)
    found = occupancy(generator, start, times.ravel(), route).reshape(*t.shape, -1)
    total = found[..., :-1].sum(-1)
    lost = lax.stop_gradient(found[..., -1] + gone.sum())
    status = first_failure(
        given,
        (is_time, Status.NOT_FINITE),
        (abs(total + lost - 1) < epsilon(dtype) ** 0.25, Status.BREAKDOWN),
        (lost <= epsilon(dtype), Status.TRUNCATED),
    )
    masses = found[..., listed] / nan_unless(status.ok, total)[..., None]
    return Masses(status, lost, masses, rates.reshape(*[1] * t.ndim, len(rates)))
