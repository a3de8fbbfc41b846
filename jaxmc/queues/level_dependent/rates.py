"""The rates of a queue at each level, which is the number in the system.

Counts are floats here, since they may be traced or infinite. Blocks are over the servers' phase.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.queues.level_dependent.padding import PaddedQueue
from jaxmc.queues.servers import pool, server_phases


class Staff(NamedTuple):
    """What so many busy servers do at unit speed: one more starts, a phase changes, one ends."""

    start: Float[Array, "*busy s s"]
    moves: Float[Array, "*busy s s"]
    finish: Float[Array, "*busy s s"]


class LevelRates(NamedTuple):
    """From each level: the law of the phase after an arrival, and the rates within and down."""

    up: Float[Array, "levels s s"]
    moves: Float[Array, "levels s s"]
    down: Float[Array, "levels s s"]


def levels(queue: PaddedQueue) -> Float[Array, " levels"]:
    """0, 1, 2, ..."""
    return jnp.arange(queue.layout.levels, dtype=queue.servers.dtype)


def top(queue: PaddedQueue) -> Array:
    """The level at which arrivals are turned away."""
    if queue.layout.truncated:
        last = queue.layout.levels - 1
        return jnp.minimum(queue.servers + queue.layout.places, last)
    if queue.population is None:
        return queue.capacity
    return jnp.minimum(queue.capacity, queue.population)


def used_servers(queue: PaddedQueue) -> Array:
    """The most servers that can be busy."""
    return jnp.minimum(queue.servers, top(queue))


def streams(queue: PaddedQueue, level: Array) -> tuple[Array, Array]:
    """How many copies of the arrival stream are let in at a level, and how many turned away."""
    sources = jnp.ones_like(level) if queue.population is None else queue.population - level
    sources, is_open = jnp.maximum(sources, 0), level < top(queue)
    return jnp.where(is_open, sources, 0), jnp.where(is_open, 0, sources)


def speed(queue: PaddedQueue, level: Array) -> Array:
    """The speed of each busy server."""
    if queue.speeds is None:
        return jnp.ones_like(level)
    return row(queue.speeds, jnp.minimum(level, used_servers(queue)) - 1)


def phase_counts(queue: PaddedQueue) -> tuple[int, ...]:
    """The servers' phases at each level. The last count repeats."""
    return tuple(
        server_phases(queue.service, busy) for busy in range(max(queue.layout.pool, 1) + 1)
    )


def staff(queue: PaddedQueue, busy: Array) -> Staff:
    """The blocks while `busy` servers work."""
    service, count = queue.service, queue.layout.pool
    if not count:
        one = jnp.ones((*busy.shape, 1, 1), busy.dtype)
        return Staff(one, 0 * one, -service.T[0, 0] * busy[..., None, None])
    servers, sizes = (
        pool(service, np.arange(count, dtype=np.int32), count),
        np.array(phase_counts(queue)),
    )
    # If `servers` is traced, phases that are never entered repeat for ever. They need a way out.
    unused = (np.arange(sizes[-1]) >= sizes[1:, None]).astype(busy.dtype)
    finish = servers.finish.at[..., 0].add(unused * servers.finish[0].sum())
    moves = jnp.where(np.eye(sizes[-1], dtype=bool)[None], 0, servers.moves)
    moves, finish = (jnp.pad(x, ((1, 0), (0, 0), (0, 0))) for x in (moves, finish))
    return Staff(row(servers.start, busy), row(moves, busy), row(finish, busy))


def turnover(queue: PaddedQueue, servers: Array) -> Staff:
    """The blocks while all of `servers` work. Here `start` is that of the last to begin."""
    both = staff(queue, jnp.stack([servers - 1, servers]))
    return Staff(both.start[0], both.moves[1], both.finish[1])


def level_rates(queue: PaddedQueue, *, besides: int = 0) -> LevelRates:
    """The rates at each level. If `besides` is 1, one customer in service is not counted."""
    n, servers = levels(queue), used_servers(queue) - besides
    own, full = staff(queue, jnp.minimum(n, servers)), turnover(queue, servers)
    pace, waiting = (x[:, None, None] for x in (speed(queue, n + besides), n - servers))
    eye = jnp.eye(len(full.moves), dtype=n.dtype)[None]
    down = pace * jnp.where(waiting > 0, (full.finish @ full.start)[None], own.finish)
    if queue.patience is not None:
        down += queue.patience.rate * jnp.maximum(waiting, 0) * eye
    return LevelRates(jnp.where(waiting < 0, own.start, eye), pace * own.moves, down)


def row(stack: Array, index: Array) -> Array:
    """The rows of `stack` at float indices. Those past an end get the row at that end."""
    return jnp.take(stack, index.astype(jnp.int32), axis=0, mode="clip")
