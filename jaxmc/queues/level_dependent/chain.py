"""Queues whose rates depend on the number in the system: one QBD, as stacks of blocks.

Servers, speeds, patience, a population and a capacity all just set the rates of each level. As
in `markovian`, the phase is that of the servers, then that of the arrivals.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.censoring import Boundary, birth_death_law, censor_finite, censor_infinite
from jaxmc.chains.qbd import recurrent_g
from jaxmc.core.arrays import sum_tolerance
from jaxmc.core.status import Status, nan_unless
from jaxmc.distributions.absorbing_chain import ChainModel
from jaxmc.distributions.absorption import SparseTime
from jaxmc.distributions.levels import LevelDistribution, PaddedLevels
from jaxmc.distributions.time import Representation
from jaxmc.linalg import with_diagonal
from jaxmc.linalg.inverse import off_diagonal
from jaxmc.linalg.series import lengthened
from jaxmc.processes import PhaseType
from jaxmc.queues.level_dependent import rates
from jaxmc.queues.level_dependent.padding import PaddedQueue
from jaxmc.queues.level_dependent.tagged import SojournChain, SojournChainWithSpeeds, WaitingChain
from jaxmc.queues.model import Outcome, Remainder, mean_waiting, truncated
from jaxmc.queues.sengupta import SenguptaTime
from jaxmc.queues.servers import with_arrival_phases

# A far quantile of a time is about this many times its mean.
_FAR = 4


class _ArrivalEpoch(NamedTuple):
    """The arrival-epoch distribution. It weights each state by the rate of arrivals in it.

    Attributes:
        rate: Arrivals in unit time, whether let in or not.
        let_in: The share that is let in at each level, by the phases just afterwards.
        at_once: The share that finds a server free, by the phase of the servers.
        turned_away: The share that finds the top level.
    """

    rate: Array
    let_in: Float[Array, "levels s a"]
    at_once: Float[Array, " s"]
    turned_away: Array


def solve_level_dependent(status: Status, queue: Any, _: int | None) -> Outcome:
    """The builder of every model whose queue comes padded."""
    law = _stationary(status, queue)
    seen = _at_arrivals(queue, law)
    status, top, loss, remainder = law.status, rates.top(queue), seen.turned_away, Remainder()
    if queue.layout.truncated:
        status, remainder = truncated(status, jnp.maximum(loss, rates.row(law.head, top).sum()))
        law, top, loss = nan_unless(status.ok, law), jnp.full_like(top, jnp.inf), 0 * loss
    number = PaddedLevels(status, law.head, law.tail, law.sizes, top)

    # Little's law gives the mean time in the line of all arrivals, and the mean time of a service.
    busy, in_line = _mean_busy(queue, number), mean_waiting(number, queue.servers) / seen.rate
    wait: SenguptaTime | SparseTime
    sojourn: Representation
    if queue.layout.endless:
        wait, mean, throughput = _endless_wait(queue, number, seen), in_line, seen.rate
        if queue.speeds is None:
            sojourn = wait.sojourn(queue.service, queue.servers)
        else:
            beyond = _beyond_the_line(queue, number, seen)
            chain = _tagged_sojourn(queue, seen, _line(queue, seen.let_in))
            sojourn = _absorption_time(
                chain,
                atom=0 * mean,
                weight=1 + 0 * mean,
                mean=mean + busy / throughput,
                missing=beyond,
            )
            # Only this law is truncated, and it may never be asked for, so the solve stands.
            remainder = Remainder(is_negligible=~(beyond > sum_tolerance(beyond.dtype)))
    else:
        line, atom = _line(queue, seen.let_in), seen.at_once.sum()
        served_later = (line.start * line.success).sum()
        served = atom + served_later
        waits = in_line if queue.patience is None else (line.start * line.solve(line.success)).sum()
        mean, throughput = waits / served, served * seen.rate
        wait = _absorption_time(line, atom=atom, weight=served_later, mean=waits / served_later)
        chain = _tagged_sojourn(queue, seen, line)
        sojourn = _absorption_time(
            chain, atom=0 * atom, weight=served, mean=mean + busy / throughput
        )
    return Outcome(
        number,
        throughput,
        mean,
        wait,
        sojourn,
        mean_sojourn=mean + busy / throughput,
        utilization=busy / queue.servers,
        loss=loss,
        abandon=0.0 if queue.patience is None else queue.patience.rate * in_line,
        remainder=remainder,
    )


def _stationary(status: Status, queue: PaddedQueue) -> LevelDistribution:
    D0, D1 = queue.arrivals.blocks
    own = rates.level_rates(queue)
    let_in, turned_away = (x[:, None, None] for x in rates.streams(queue, rates.levels(queue)))
    if own.up.shape[-1] == len(D0) == 1:
        births, deaths = (let_in * D1).ravel(), own.down.ravel()
        return birth_death_law(status, births, deaths, endless=queue.layout.endless)

    # An arrival that is turned away still changes the phase of its process.
    unseen = jnp.kron(
        jnp.eye(own.up.shape[-1], dtype=D0.dtype)[None], D0[None] + turned_away * D1[None]
    )
    down, local = with_arrival_phases(own.down, D0), with_arrival_phases(own.moves, D0) + unseen
    up = jnp.kron(let_in * own.up, D1[None])

    sizes = tuple(count * len(D0) for count in rates.phase_counts(queue))
    boundary = Boundary(down[1:], local[:-1], up[:-1], sizes)
    blocks = jnp.stack([down[-1], with_diagonal(local[-1], (down[-1] + up[-1]).sum(1)), up[-1]])
    if not queue.layout.endless:
        return censor_finite(boundary, blocks, local[-1], len(local)).law(status)
    status, G = recurrent_g(status, blocks)
    return censor_infinite(boundary, blocks, G).law(status)


def _at_arrivals(queue: PaddedQueue, law: LevelDistribution) -> _ArrivalEpoch:
    D1, n = queue.arrivals.blocks[1], rates.levels(queue)[: len(law.head)]
    coming = law.head.reshape(len(n), -1, len(D1)) @ D1
    flows, (let_in, turned_away) = coming.sum((1, 2)), rates.streams(queue, n)
    rate = queue.arrivals.rate if queue.layout.endless else (let_in + turned_away) @ flows
    seen = coming * (let_in / rate)[:, None, None]
    at_once = jnp.where(n[:, None] < queue.servers, seen.sum(2), 0).sum(0)
    return _ArrivalEpoch(rate, seen, at_once, turned_away @ flows / rate)


def _mean_busy(queue: PaddedQueue, law: LevelDistribution) -> Array:
    busy = jnp.minimum(rates.levels(queue)[: len(law.head)], queue.servers) @ law.head.sum(1)
    return busy if law.tail is None else busy + queue.servers * law.tail.total().sum()


def _full_staff(queue: PaddedQueue) -> rates.Staff:
    """The blocks of the servers, at their speed, while somebody waits."""
    servers = rates.used_servers(queue)
    start, moves, finish = rates.turnover(queue, servers)
    pace = rates.speed(queue, servers)
    return rates.Staff(start, pace * moves, pace * finish)


def _endless_wait(queue: PaddedQueue, law: LevelDistribution, seen: _ArrivalEpoch) -> SenguptaTime:
    assert law.tail is not None
    D0, D1 = queue.arrivals.blocks
    restart, moves, finish = (with_arrival_phases(block, D0) for block in _full_staff(queue))
    return SenguptaTime(
        atom=seen.at_once.sum(),
        start=rates.row(law.head, queue.servers - 1)[None] @ restart,
        ladder=law.tail.ladder,
        visits=law.tail.visits,
        moves=moves,
        finish=finish,
        restart=restart,
        arriving=jnp.tile(D1.sum(1), len(restart) // len(D1))[None] / seen.rate,
    )


def _beyond_the_line(queue: PaddedQueue, law: LevelDistribution, seen: _ArrivalEpoch) -> Array:
    """The share of arrivals that finds more waiting than a tagged chain has places."""
    D1 = queue.arrivals.blocks[1]
    _, beyond = law.vectors((queue.servers + queue.layout.places)[None])
    return (beyond.reshape(-1, len(D1)) @ D1).sum() / seen.rate


def _line(queue: PaddedQueue, seen: Float[Array, "levels s a"]) -> WaitingChain:
    servers, full = rates.used_servers(queue), _full_staff(queue)
    places = jnp.arange(queue.layout.places, dtype=seen.dtype)
    room = jnp.minimum(rates.top(queue), len(seen)) - servers
    start = jnp.where(places[:, None] < room, rates.row(seen.sum(2), servers + places), 0)
    line = WaitingChain(
        start,
        success=jnp.ones_like(start),
        moves=full.moves,
        turnover=full.finish @ full.start,
        ahead=jnp.clip(room - 1, 0, places),
        impatience=jnp.zeros_like(room) if queue.patience is None else queue.patience.rate,
    )
    if queue.patience is None:
        return line
    return dataclasses.replace(line, success=line.solve(line.chain().exits))


def _tagged_sojourn(queue: PaddedQueue, seen: _ArrivalEpoch, line: WaitingChain) -> ChainModel:
    service, ends = queue.service, line.turnover.sum(1)
    if queue.speeds is not None:
        return SojournChainWithSpeeds(line, lengthened(seen.let_in, queue.layout.levels), queue)
    if isinstance(service, PhaseType):
        start, enter = seen.at_once.sum() * service.alpha, jnp.outer(ends, service.alpha)
        return SojournChain(line, start, enter, off_diagonal(service.T), service.exits)
    # A MAP serves each customer from the phase in which it left the last.
    return SojournChain(line, seen.at_once, line.turnover, line.moves, ends)


def _absorption_time(
    chain: ChainModel, *, atom: Array, weight: Array, mean: Array, missing: Array | None = None
) -> SparseTime:
    """The paths of `chain` that end well have this `weight`, and take this `mean` time."""
    horizon, weight = lax.stop_gradient((_FAR * mean, weight))
    return SparseTime(chain, atom, horizon, missing=missing, weight=weight)
