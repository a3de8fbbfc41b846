"""Tagged-customer chains, which follow one customer from arrival until service starts, or ends."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import namespace
from jaxmc.core.compiling import shared_size
from jaxmc.core.limits import MAX_ENTRIES
from jaxmc.core.status import known
from jaxmc.distributions.absorbing_chain import AbsorbingChain, ChainModel
from jaxmc.distributions.moments import squared_steps
from jaxmc.distributions.routes import ChainSize
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.banded import BandFactors, qbd_factors
from jaxmc.linalg.inverse import off_diagonal
from jaxmc.linalg.series import shifted
from jaxmc.queues.level_dependent import rates
from jaxmc.queues.level_dependent.padding import PaddedQueue

# A smaller chain is not shortened, so that nearby sizes share a program.
_FEW_STATES = 1024


class WaitingChain(ChainModel):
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
    def size(self) -> ChainSize:
        places, phases = self.start.shape[-2:]
        return ChainSize(places * phases, entries=(places + phases) * phases, stages=places)

    def fastest(self) -> Any:
        moves, turnover, ahead, impatience = map(
            np.asarray, (self.moves, self.turnover, self.ahead, self.impatience)
        )
        return (moves + turnover).sum(-1).max(-1) + (ahead[..., -1] + 1) * impatience

    def shortened(self, lost: Any) -> tuple[Self, Any]:
        return self.first_places(lost) if self.size.states > _FEW_STATES else (self, 0 * lost)

    def first_places(self, lost: Any) -> tuple[Self, Any]:
        """The line without its last places, which at most the share `lost` joins."""
        joining = np.asarray(known(self.start)).sum(-1)
        beyond = np.cumsum(joining[..., ::-1], -1)[..., ::-1]
        needed = (beyond > lost[..., None]).sum(-1).max()
        if (places := shared_size(needed, steps=8, least_step=4)) >= joining.shape[-1]:
            return self, 0 * lost
        start, success = (_on_host(x)[..., :places, :] for x in (self.start, self.success))
        short = {"start": start, "success": success, "ahead": _on_host(self.ahead)[..., :places]}
        return dataclasses.replace(self, **short), beyond[..., places]

    def chain(self) -> AbsorbingChain:
        """It ends well when service starts."""
        exits = self.at_head(self.turnover.sum(1))
        return AbsorbingChain(
            self.start,
            exits,
            self.success,
            self.moved,
            lambda s: functools.partial(self.solve, s=s),
            self.squared_steps,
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

    def solve(self, v: Float[Array, "places s"], s: Any = 0.0) -> Float[Array, "places s"]:
        """(s I - T)^-1 v, one place at a time from the head of the line."""

        def step_back(nearer: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            own, ahead = place
            times = sojourn_times(self.moves.astype(v.dtype), self.leaving_place(ahead) + s)
            found = times @ (own + self.turnover @ nearer + ahead * self.impatience * nearer)
            return found, found

        return lax.scan(step_back, jnp.zeros_like(v[0]), (v, self.ahead))[1]

    def leaving_place(self, ahead: Array) -> Float[Array, " s"]:
        """The rate at which a customer with so many ahead moves up, or gives up."""
        return self.turnover.sum(1) + (ahead + 1) * self.impatience

    def squared_steps(self, means: Float[Array, "places s"]) -> Float[Array, "places s"]:
        """As `AbsorbingChain` needs them, for the moves within the line."""
        nearer, chance = (shifted(v, 1, axis=0) for v in (means, self.success))
        gone = (self.impatience * self.ahead)[:, None] * chance * (nearer - means) ** 2
        served = squared_steps(self.turnover, means, nearer, chance)
        return squared_steps(self.moves, means, means, self.success) + served + gone


class SojournChain(ChainModel):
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
    def size(self) -> ChainSize:
        line, phases = self.line.size, self.start.shape[-1]
        return ChainSize(line.states + phases, line.entries + phases**2, line.stages)

    def fastest(self) -> Any:
        serving = np.asarray(self.moves).sum(-1) + np.asarray(self.exits)
        return np.maximum(self.line.fastest(), serving.max(-1))

    def shortened(self, lost: Any) -> tuple[Self, Any]:
        line, dropped = self.line.shortened(lost)
        return dataclasses.replace(self, line=line), dropped

    def chain(self) -> AbsorbingChain:
        """A vector is a pair: its part for waiting, and its part for service."""
        line = self.line

        def moved(v: tuple[Array, Array]) -> tuple[Array, Array]:
            return line.moved(v[0]) + line.at_head(self.enter @ v[1]), self.moves @ v[1]

        def solve(s: Any, v: tuple[Array, Array]) -> tuple[Array, Array]:
            serving = sojourn_times(self.moves.astype(v[1].dtype), self.exits + s) @ v[1]
            return line.solve(v[0] + line.at_head(self.enter @ serving), s), serving

        def steps(means: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, serving = means
            entering = line.at_head(squared_steps(self.enter, waiting[0], serving))
            within = squared_steps(self.moves, serving, serving)
            return line.squared_steps(waiting) + entering, within

        exits = jnp.zeros_like(line.start), self.exits
        success = line.success, jnp.ones_like(self.exits)
        return AbsorbingChain(
            (line.start, self.start),
            exits,
            success,
            moved,
            lambda s: functools.partial(solve, s),
            steps,
        )


class SojournChainWithSpeeds(ChainModel):
    """The sojourn with speeds, where those who come later slow a service down or hasten it.

    While the customer waits, a state is (ahead j, servers' phase s, behind b, arrival phase a).
    In service it is (others k, their phase s, own phase p, arrival phase a). The number ahead only
    falls, so a linear solve takes one QBD in k, and then one in b for each j.

    Attributes:
        line: The wait.
        seen: The share of arrivals that is let in at each level, by the phases just afterwards.
        queue: The queue.
    """

    line: WaitingChain
    seen: Float[Array, "levels s a"]
    queue: PaddedQueue

    @property
    def size(self) -> ChainSize:
        (levels, s, a), places = self.seen.shape[-3:], self.line.start.shape[-2]
        waiting, serving = s * a, s * a * self.queue.service.order
        states = places**2 * waiting + levels * serving
        entries = states + 2 * places * waiting**2 + levels * serving**2
        return ChainSize(states, entries, stages=places)

    def fastest(self) -> Any:
        queue = jax.tree.map(np.asarray, self.queue)
        busy = np.minimum(np.arange(queue.speeds.shape[-1]) + 1, queue.servers[..., None])
        served = (busy * queue.speeds).max(-1) * abs(queue.service.T).max((-2, -1))
        sources = 1 if queue.population is None else queue.population
        return self.line.fastest() + served + sources * abs(queue.arrivals.D0).max((-2, -1))

    def shortened(self, lost: Any) -> tuple[Self, Any]:
        if self.size.states <= _FEW_STATES:
            return self, 0 * lost
        (line, dropped), queue = self.line.first_places(lost), self.queue
        # A member that has failed has NaN servers.
        places, servers = (
            line.start.shape[-2],
            np.nan_to_num(np.asarray(known(queue.servers))).max(),
        )
        levels = shared_size(int(servers) + places + 1, steps=8, least_step=4)
        levels = min(levels, queue.layout.levels)
        layout = queue.layout._replace(levels=levels, places=places)
        seen, queue = (
            _on_host(self.seen)[..., :levels, :, :],
            dataclasses.replace(queue, layout=layout),
        )
        return dataclasses.replace(self, line=line, seen=seen, queue=queue), dropped

    def chain(self) -> AbsorbingChain:
        """A vector is a pair: its part for waiting, and its part for service."""
        queue, line = self.queue, self.line
        n, servers, places = rates.levels(queue), rates.used_servers(queue), self._places()
        joined = jnp.where(
            places[:, None, None] + servers < len(n), rates.row(self.seen, servers + places), 0
        )
        at_once = jnp.where(n[:, None, None] < servers, self.seen, 0)
        start = (
            jnp.pad(joined[:, :, None], ((0, 0), (0, 0), (0, len(places) - 1), (0, 0))),
            jnp.einsum("ksa,p->kspa", at_once, queue.service.alpha),
        )
        ends = jnp.outer(rates.speed(queue, n + 1), queue.service.exits)[:, None, :, None]
        ends = jnp.broadcast_to(ends, start[1].shape)
        served = jnp.broadcast_to(line.success[:, :, None, None], start[0].shape)
        while_served = self._while_served()

        def moved(v: tuple[Array, Array]) -> tuple[Array, Array]:
            behind = self._behind(v[0], waiting=places[:, None, None] + places)
            return line.moved(v[0]) + behind + self._begun(v[1]), while_served(v[1])

        def resolvent(s: Any) -> Callable[[tuple[Array, Array]], tuple[Array, Array]]:
            in_service, solve_line = qbd_factors(while_served, ends + s), self._line_resolvent(s)

            def solve(v: tuple[Array, Array]) -> tuple[Array, Array]:
                serving = in_service.solve(v[1].ravel()).reshape(ends.shape)
                return solve_line(v[0] + self._begun(serving)), serving

            return solve

        return AbsorbingChain(
            start,
            exits=(jnp.zeros_like(start[0]), ends),
            success=(served, jnp.ones_like(ends)),
            ahead=moved,
            resolvent=resolvent if self.size.entries <= MAX_ENTRIES else None,
        )

    def _places(self) -> Array:
        return jnp.arange(len(self.line.start), dtype=self.seen.dtype)

    def _begun(self, serving: Array) -> Array:
        """The moves from the head of the line into service."""
        queue, servers = self.queue, rates.used_servers(self.queue)
        finish = rates.speed(queue, servers) * rates.turnover(queue, servers).finish
        entered = rates.row(serving, servers - 1 + self._places())
        return self.line.at_head(jnp.einsum("su,p,bupa->sba", finish, queue.service.alpha, entered))

    def _behind(self, v: Float[Array, "*j s b a"], *, waiting: Float[Array, "*j 1 b"]) -> Array:
        """The moves of those behind, while so many others wait. The line has only its places."""
        line, level = self.line, rates.used_servers(self.queue) + 1 + waiting[..., None]
        let_in, turned_away = rates.streams(self.queue, level)
        has_room = waiting[..., None] < len(line.start) - 1
        later = jnp.where(has_room, shifted(v, -1, axis=v.ndim - 2), v)
        came = self._arriving(v, let_in * later + turned_away * v)
        if self.queue.patience is None:
            return came
        return came + (line.impatience * line.ahead)[:, None] * shifted(v, 1, axis=v.ndim - 2)

    def _line_resolvent(self, s: Any) -> Callable[[Array], Array]:
        line, places = self.line, self._places()

        def factors(waiting: Array, ahead: Array) -> BandFactors:
            def within(v: Float[Array, "b s a"]) -> Array:
                behind = self._behind(v.swapaxes(0, 1), waiting=waiting[None])
                return line.moves @ v + behind.swapaxes(0, 1)

            exits = line.leaving_place(ahead)[:, None] + s
            return qbd_factors(
                within, jnp.broadcast_to(exits, (len(waiting), *self.seen.shape[1:]))
            )

        # If nobody gives up, the QBD for each j is a stretch of one longer QBD.
        is_patient = self.queue.patience is None
        longer = (
            factors(jnp.append(places, len(places) + places), places[0]) if is_patient else None
        )

        def step_back(nearer: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own, j, ahead = place
            own += line.turnover @ nearer + ahead * line.impatience * nearer
            if longer is None:
                qbd = factors(j + places, ahead)
            else:
                first = j.astype(jnp.int32)
                qbd = BandFactors(
                    *(lax.dynamic_slice_in_dim(x, first, len(places)) for x in longer)
                )
            found = qbd.solve(own.ravel()).reshape(own.shape)
            return found, found

        def solve(v: Array) -> Array:
            v = v.swapaxes(1, 2)
            found = lax.scan(
                jax.checkpoint(step_back), jnp.zeros_like(v[0]), (v, places, line.ahead)
            )[1]
            return found.swapaxes(1, 2)

        return solve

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


def _on_host(array: Array) -> Any:
    """In NumPy if it is concrete, where a slice needs no compilation."""
    return namespace(array).asarray(array)
