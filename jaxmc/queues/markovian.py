"""Queues with unlimited room, in which arrivals and services are both Markovian.

The level is the number in the system. The phase is that of the servers, then that of the arrivals,
so that a level with few servers busy uses the first phases of a padded block. With single arrivals
the chain is a QBD, and with batches it is of M/G/1 type above the levels with a server free.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc.chains.censoring import Batches, Boundary, censor_infinite, censor_levels, level_vectors
from jaxmc.chains.chain import bottom_vector
from jaxmc.chains.qbd import stable_g
from jaxmc.chains.skip_free import mg1_tail
from jaxmc.core.status import Status
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.linalg.inverse import with_diagonal
from jaxmc.queues.model import Outcome, Size, mean_waiting
from jaxmc.queues.sengupta import SenguptaTime
from jaxmc.queues.servers import Servers, pool, server_phases, with_arrival_phases
from jaxmc.queues.station import Station, largest_batch


def solve_single_arrivals(status: Status, queue: Station, _: None) -> Outcome:
    """MAP/PH/c and MAP/MAP/1."""
    D, rate, count = queue.arrivals.blocks, queue.arrivals.rate, queue.servers
    servers = pool(queue.service, count)
    boundary, blocks = _level_blocks(D, servers)
    restart, finish = _factors_of_down(D, servers)
    status, G = stable_g(status, blocks, finish, restart)
    number = censor_infinite(boundary, blocks, G).law(status)
    assert number.tail is not None

    arriving = jnp.tile(D[1].sum(1), servers.sizes[-1]) / rate
    wait = SenguptaTime(
        atom=number.head.sum(0) @ arriving,
        start=number.head[-1:, : len(restart)] @ restart,
        ladder=number.tail.ladder,
        visits=number.tail.visits,
        moves=with_arrival_phases(servers.moves[-1], D),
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
    servers = pool(queue.service, count)
    boundary, blocks = _level_blocks(D, servers)
    restart, finish = _factors_of_down(D, servers)
    status, G = stable_g(status, blocks, finish, restart)
    tail, lifts = mg1_tail(blocks, G), with_arrival_phases(servers.start, D)

    lower, top = dataclasses.replace(boundary, up=lifts), blocks[1] + tail.ladder[0] @ G
    censored = censor_levels(lower, top, tail, Batches(direct=blocks[2:], to_top=tail.ladder))
    status, pi0 = bottom_vector(status, censored.bottom)
    head, window = level_vectors(pi0, censored.ratios[:-1], lifts[:-1])
    window = window @ lifts[-1]
    tail = tail.fed_by(window[:count])
    number = LevelDistribution.normalized(status, head, tail, boundary.sizes)

    places = jnp.tile(lax.cumsum(D[1:].sum(2), reverse=True), (1, servers.sizes[-1])) / rate
    free = np.minimum(count - np.arange(count), len(places))
    wait = SenguptaTime(
        atom=(number.head * lax.cumsum(places)[free - 1]).sum(),
        start=window / (head.sum() + tail.total().sum()),
        ladder=tail.ladder,
        visits=tail.visits,
        moves=with_arrival_phases(servers.moves[-1], D),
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


def _level_blocks(D: Array, servers: Servers) -> tuple[Boundary, Array]:
    """The levels with a server free, and the generator blocks down, local, up, ... of the rest."""
    eye = jnp.eye(servers.sizes[-1], dtype=D.dtype)[None]
    local = with_arrival_phases(servers.moves, D) + jnp.kron(eye, D[:1])
    sizes = tuple(size * D.shape[-1] for size in servers.sizes)
    up = jnp.kron(servers.start, D[1:2])
    boundary = Boundary(with_arrival_phases(servers.finish, D), local[:-1], up, sizes)
    down, ups = with_arrival_phases(servers.finish[-1] @ servers.start[-1], D), jnp.kron(eye, D[1:])
    within = with_diagonal(local[-1], down.sum(1) + ups.sum((0, 2)))
    return boundary, jnp.concatenate([down[None], within[None], ups])


def _factors_of_down(D: Array, servers: Servers) -> tuple[Array, Array]:
    """The two factors of the block down: the last free server starts, and one of all finishes."""
    few = servers.sizes[-2]
    start, finish = servers.start[-1, :few], servers.finish[-1, :, :few]
    return with_arrival_phases(start, D), with_arrival_phases(finish, D)
