"""Tagged-customer chains, which follow one customer from arrival until service starts, or ends."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.pytree import Pytree
from jaxmc.distributions.absorption import AbsorbingChain
from jaxmc.distributions.moments import squared_steps
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.inverse import off_diagonal
from jaxmc.linalg.series import shifted
from jaxmc.queues.level_dependent import rates
from jaxmc.queues.level_dependent.padding import PaddedQueue


class WaitingChain(Pytree):
    """The wait. A state is the number who wait ahead, and the phase of the busy servers.

    Attributes:
        start: The share of arrivals that joins the line in each state.
        success: The probability of being served, from each state.
        moves: The changes of phase that end no service.
        turnover: Those with which one service ends and the next begins.
        ahead: The number ahead in each place. Padding repeats the last.
        impatience: The rate at which each who waits gives up.
    """

    start: Float[Array, "places s"]
    success: Float[Array, "places s"]
    moves: Float[Array, "s s"]
    turnover: Float[Array, "s s"]
    ahead: Float[Array, " places"]
    impatience: Float[Array, ""]

    @property
    def states(self) -> int:
        """The size of the chain. Here and below, a batch of chains has leading axes."""
        return math.prod(self.start.shape[-2:])

    def chain(self) -> AbsorbingChain:
        """It ends well when service starts."""
        exits = self.at_head(self.turnover.sum(1))
        return AbsorbingChain(
            self.start, exits, self.success, self.moved, self.solve, self.squared_steps
        )

    def at_head(self, values: Array) -> Array:
        """A vector that has these values at the head of the line, and is 0 behind it."""
        return jnp.pad(values[None], [(0, len(self.start) - 1)] + [(0, 0)] * values.ndim)

    def moved(self, v: Float[Array, "places s ..."]) -> Float[Array, "places s ..."]:
        """The moves within the line, applied to a vector. Further axes are left as they are."""
        nearer = shifted(v, 1, axis=0)
        gone = jnp.einsum("j,j...->j...", self.impatience * self.ahead, nearer)
        served = jnp.einsum("su,ju...->js...", self.turnover, nearer)
        return jnp.einsum("su,ju...->js...", self.moves, v) + served + gone

    def solve(self, v: Float[Array, "places s"]) -> Float[Array, "places s"]:
        """(-T)^-1 v, one place at a time from the head of the line."""

        def step_back(nearer: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            own, ahead = place
            times = sojourn_times(self.moves, self.turnover.sum(1) + (ahead + 1) * self.impatience)
            found = times @ (own + self.turnover @ nearer + ahead * self.impatience * nearer)
            return found, found

        return lax.scan(step_back, jnp.zeros_like(v[0]), (v, self.ahead))[1]

    def squared_steps(self, means: Float[Array, "places s"]) -> Float[Array, "places s"]:
        """As `AbsorbingChain` needs them, for the moves within the line."""
        nearer, chance = (shifted(v, 1, axis=0) for v in (means, self.success))
        gone = (self.impatience * self.ahead)[:, None] * chance * (nearer - means) ** 2
        served = squared_steps(self.turnover, means, nearer, chance)
        return squared_steps(self.moves, means, means, self.success) + served + gone


class SojournChain(Pytree):
    """The sojourn, if nobody else can affect a service: the line, then the service's own phase.

    Attributes:
        line: The wait.
        start: The share of arrivals that is served at once, by the first phase of the service.
        enter: The rates from the head of the line into each phase.
        moves: The changes of phase, with 0 on the diagonal.
        exits: The rates at which the service ends.
    """

    line: WaitingChain
    start: Float[Array, " p"]
    enter: Float[Array, "s p"]
    moves: Float[Array, "p p"]
    exits: Float[Array, " p"]

    @property
    def states(self) -> int:
        """The size of the chain."""
        return self.line.states + self.start.shape[-1]

    def chain(self) -> AbsorbingChain:
        """A vector is a pair: its part for waiting, and its part for service."""
        line = self.line

        def moved(v: tuple[Array, Array]) -> tuple[Array, Array]:
            return line.moved(v[0]) + line.at_head(self.enter @ v[1]), self.moves @ v[1]

        def solve(v: tuple[Array, Array]) -> tuple[Array, Array]:
            serving = sojourn_times(self.moves, self.exits) @ v[1]
            return line.solve(v[0] + line.at_head(self.enter @ serving)), serving

        def steps(means: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, serving = means
            entering = line.at_head(squared_steps(self.enter, waiting[0], serving))
            within = squared_steps(self.moves, serving, serving)
            return line.squared_steps(waiting) + entering, within

        exits = jnp.zeros_like(line.start), self.exits
        success = line.success, jnp.ones_like(self.exits)
        return AbsorbingChain((line.start, self.start), exits, success, moved, solve, steps)


class SojournChainWithSpeeds(Pytree):
    """The sojourn with speeds, where those who come later slow a service down or hasten it.

    While the customer waits, a state is (ahead j, servers' phase s, behind b, arrival phase a).
    In service it is (others k, their phase s, own phase p, arrival phase a).

    Attributes:
        line: The wait.
        seen: The share of arrivals that is let in at each level, by the phases just afterwards.
        queue: The queue.
    """

    line: WaitingChain
    seen: Float[Array, "levels s a"]
    queue: PaddedQueue

    @property
    def states(self) -> int:
        """The size of the chain."""
        waiting = self.line.states * self.queue.layout.places * self.seen.shape[-1]
        return waiting + math.prod(self.seen.shape[-3:]) * self.queue.service.order

    def chain(self) -> AbsorbingChain:
        """A vector is a pair: its part for waiting, and its part for service."""
        queue, line = self.queue, self.line
        n, servers = rates.levels(queue), rates.used_servers(queue)
        places = jnp.arange(len(line.start), dtype=n.dtype)
        joined = jnp.where(
            places[:, None, None] + servers < len(n), rates.row(self.seen, servers + places), 0
        )
        at_once = jnp.where(n[:, None, None] < servers, self.seen, 0)
        start = (
            jnp.pad(joined[:, :, None], ((0, 0), (0, 0), (0, len(places) - 1), (0, 0))),
            jnp.einsum("ksa,p->kspa", at_once, queue.service.alpha),
        )
        ends = jnp.outer(rates.speed(queue, n + 1), queue.service.exits)[:, None, :, None]
        exits = jnp.zeros_like(start[0]), jnp.broadcast_to(ends, start[1].shape)
        served = jnp.broadcast_to(line.success[:, :, None, None], start[0].shape)
        waiting, serving = self._while_waiting(places), self._while_served()
        return AbsorbingChain(
            start, exits, (served, jnp.ones_like(start[1])), lambda v: (waiting(*v), serving(v[1]))
        )

    def _while_waiting(self, places: Array) -> Any:
        queue, line = self.queue, self.line
        servers = rates.used_servers(queue)
        level = (servers + 1 + places[:, None] + places[None])[:, None, :, None]
        let_in, turned_away = rates.streams(queue, level)
        finish = rates.speed(queue, servers) * rates.turnover(queue, servers).finish
        leaving = (line.impatience * line.ahead)[None, None, :, None]

        def moved(v: Array, serving: Array) -> Array:
            entered = rates.row(serving, servers - 1 + places)
            begun = line.at_head(jnp.einsum("su,p,bupa->sba", finish, queue.service.alpha, entered))
            came = self._arriving(v, let_in * shifted(v, -1, axis=2) + turned_away * v)
            return line.moved(v) + begun + came + leaving * shifted(v, 1, axis=2)

        return moved

    def _while_served(self) -> Any:
        queue = self.queue
        level, others = rates.levels(queue) + 1, rates.level_rates(queue, besides=1)
        let_in, turned_away = rates.streams(queue, level[:, None, None, None])
        own = jnp.einsum("k,pq->kpq", rates.speed(queue, level), off_diagonal(queue.service.T))

        def moved(v: Array) -> Array:
            def by(blocks: Array, levels_down: int) -> Array:
                return jnp.einsum("ksu,kupa->kspa", blocks, shifted(v, levels_down, axis=0))

            came = self._arriving(v, let_in * by(others.up, -1) + turned_away * v)
            stayed = by(others.moves, 0) + jnp.einsum("kpq,ksqa->kspa", own, v)
            return came + stayed + by(others.down, 1)

        return moved

    def _arriving(self, without: Array, with_arrival: Array) -> Array:
        """The jumps of the arrival phase, given the vector after each of the two kinds."""
        D0, D1 = self.queue.arrivals.blocks
        return without @ off_diagonal(D0).T + with_arrival @ D1.T
