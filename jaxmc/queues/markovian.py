"""Queues with unlimited room, in which arrivals and services are both Markovian.

The level is the number in the system. The phase is that of the servers, then that of the arrivals,
so that a level with few servers busy uses the first phases of a padded block. With single arrivals
the chain is a QBD, and with batches it is of M/G/1 type above the levels with a server free.
"""

import bisect
import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc.chains.censoring import (
    Batches,
    Boundary,
    LevelBlocks,
    Stretch,
    censor_infinite,
    censor_levels,
    law_in_stretches,
    level_vectors,
)
from jaxmc.chains.chain import bottom_vector
from jaxmc.chains.qbd import stable_g
from jaxmc.chains.skip_free import mg1_tail
from jaxmc.core.limits import MAX_PHASES
from jaxmc.core.status import Status
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.linalg.inverse import with_diagonal
from jaxmc.linalg.series import shifted
from jaxmc.queues.model import Outcome, Size, mean_waiting
from jaxmc.queues.sengupta import SenguptaTime
from jaxmc.queues.servers import Servers, pool, server_phases, with_arrival_phases
from jaxmc.queues.station import Station, largest_batch

# Up to this many entries, the levels with a server free are padded to one size and stored.
_SMALL_STACK = 2**22
# Past that, they are made as needed, in stretches of their own size. Each stretch is compiled, so
# there are few: one ends at each of these shares of the widest level's phases.
_SHARES = 0.5, 0.75


def solve_single_arrivals(status: Status, queue: Station, _: None) -> Outcome:
    """MAP/PH/c and MAP/MAP/1."""
    D, rate, count = queue.arrivals.blocks, queue.arrivals.rate, queue.servers
    blocks, moves, restart, finish = _all_busy(queue)
    status, G = stable_g(status, blocks, finish, restart)
    if len(bounds := _stretch_bounds(queue)) == 2:
        number = censor_infinite(_boundary(queue, _not_all_busy(queue)), blocks, G).law(status)
    else:
        stretches = [
            Stretch(range(low, high), functools.partial(_level, queue, most=high))
            for low, high in itertools.pairwise(bounds)
        ]
        number = law_in_stretches(status, stretches, _sizes(queue), blocks, G)
    assert number.tail is not None

    arriving = jnp.tile(D[1].sum(1), len(G) // D.shape[-1]) / rate
    wait = SenguptaTime(
        atom=number.head.sum(0) @ arriving,
        start=number.head[-1:, : len(restart)] @ restart,
        ladder=number.tail.ladder,
        visits=number.tail.visits,
        moves=moves,
        finish=finish,
        restart=restart,
        arriving=arriving[None],
    )
    mean = mean_waiting(number, count) / rate
    return Outcome(number, rate, mean, wait, wait.sojourn(queue.service, count))


def solve_batch_arrivals(status: Status, queue: Station, _: None) -> Outcome:
    """BMAP/PH/c and BMAP/MAP/1. The wait is that of a random member of a batch.

    A vector of a lower level is *lifted* to a higher one by starting the servers that a batch would
    start on its way there.
    """
    D, rate, count = queue.arrivals.blocks, queue.arrivals.rate, queue.servers
    servers = _not_all_busy(queue)
    boundary, (blocks, moves, restart, finish) = _boundary(queue, servers), _all_busy(queue)
    status, G = stable_g(status, blocks, finish, restart)
    tail, lifts = mg1_tail(blocks, G), with_arrival_phases(servers.start, D)

    lower, top = dataclasses.replace(boundary, up=lifts), blocks[1] + tail.ladder[0] @ G
    censored = censor_levels(lower, top, tail, Batches(direct=blocks[2:], to_top=tail.ladder))
    status, pi0 = bottom_vector(status, censored.bottom)
    head, window = level_vectors(pi0, censored.ratios[:-1], lifts[:-1])
    window = window @ lifts[-1]
    tail = tail.fed_by(window[:count])
    number = LevelDistribution.normalized(status, head, tail, boundary.sizes)

    places = jnp.tile(lax.cumsum(D[1:].sum(2), reverse=True), (1, len(G) // D.shape[-1])) / rate
    free = np.minimum(count - np.arange(count), len(places))
    wait = SenguptaTime(
        atom=(number.head * lax.cumsum(places)[free - 1]).sum(),
        start=window / (head.sum() + tail.total().sum()),
        ladder=tail.ladder,
        visits=tail.visits,
        moves=moves,
        finish=finish,
        restart=restart,
        arriving=places,
    )
    mean = mean_waiting(number, count) / rate
    return Outcome(number, rate, mean, wait, wait.sojourn(queue.service, count))


def markovian_size(queue: Station, terms: int | None) -> Size:
    """A block for each level with a server free and each size of batch, or for each term."""
    phases = getattr(queue.arrivals, "order", 1) * server_phases(queue.service, queue.servers)
    return Size(max(terms or 0, (queue.servers - 1) * largest_batch(queue) + 2), phases)


def single_arrivals_size(queue: Station, terms: None) -> Size:
    """In stretches, only one of the usual four stacks is stored."""
    whole = markovian_size(queue, terms)
    if whole.phases > MAX_PHASES or len(bounds := _stretch_bounds(queue)) == 2:
        return whole
    sizes = _sizes(queue)
    entries = sum((high - low) * sizes[high] ** 2 for low, high in itertools.pairwise(bounds))
    return Size(entries // (3 * whole.phases**2) + 1, whole.phases)


def _sizes(queue: Station) -> tuple[int, ...]:
    """The phases while 0 to c servers are busy."""
    busy = range(queue.servers + 1)
    return tuple(queue.arrivals.order * server_phases(queue.service, n) for n in busy)


def _stretch_bounds(queue: Station) -> list[int]:
    """The first level of each stretch, and then c."""
    sizes = _sizes(queue)
    if queue.servers * sizes[-1] ** 2 <= _SMALL_STACK:
        return [0, queue.servers]
    ends = (bisect.bisect_right(sizes, share * sizes[-1]) - 1 for share in _SHARES)
    return sorted({0, *(max(end, 0) for end in ends), queue.servers})


def _level(queue: Station, n: Any, *, most: int) -> LevelBlocks:
    """Level n, at which a server is free, in the size of level `most`."""
    D = queue.arrivals.blocks
    fewer, own = (pool(queue.service, busy, most) for busy in (n - 1, n))
    return _with_arrivals(D, own, moves=jnp.where(n > 0, fewer.moves, 0))


def _not_all_busy(queue: Station) -> Servers:
    return pool(queue.service, np.arange(queue.servers, dtype=np.int32), queue.servers)


def _boundary(queue: Station, servers: Servers) -> Boundary:
    """All the levels with a server free."""
    moves = shifted(servers.moves, 1, axis=0)
    blocks = jax.vmap(_with_arrivals, (None, 0, 0))(queue.arrivals.blocks, servers, moves)
    return Boundary(*blocks, _sizes(queue))


def _with_arrivals(D: Array, servers: Servers, moves: Array) -> LevelBlocks:
    """The blocks of a level from those of its servers, whose own changes of phase are `moves`."""
    local = with_arrival_phases(moves, D) + jnp.kron(jnp.eye(len(moves), dtype=D.dtype), D[0])
    return LevelBlocks(with_arrival_phases(servers.finish, D), local, jnp.kron(servers.start, D[1]))


class _AllBusy(NamedTuple):
    """The levels at which no server is free.

    Attributes:
        blocks: The generator blocks down, local, up, ...
        moves: The servers' changes of phase.
        restart: How the last free server starts.
        finish: How one of all finishes. The block down is this times `restart`.
    """

    blocks: Array
    moves: Array
    restart: Array
    finish: Array


def _all_busy(queue: Station) -> _AllBusy:
    D, count = queue.arrivals.blocks, queue.servers
    last, few = pool(queue.service, count - 1, count), server_phases(queue.service, count - 1)
    down = with_arrival_phases(last.finish @ last.start, D)
    arrivals = jnp.kron(jnp.eye(len(last.moves), dtype=D.dtype)[None], D)
    parts = last.moves, last.start[:few], last.finish[:, :few]
    moves, restart, finish = (with_arrival_phases(part, D) for part in parts)
    local = with_diagonal(moves + arrivals[0], down.sum(1) + arrivals[1:].sum((0, 2)))
    return _AllBusy(
        jnp.concatenate([down[None], local[None], arrivals[1:]]), moves, restart, finish
    )
