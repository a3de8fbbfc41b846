"""Identical servers as one Markov process, whose phase counts the servers in each service phase."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.processes import MAP, PhaseType


class Servers(NamedTuple):
    """The phase of c servers while 0 to c are busy. All blocks are padded with zeros to one size.

    With n busy there are `sizes[n]` phases, and `moves[n]` has the rates that end no service; its
    diagonal means nothing. `start[n]` has the probabilities with which one more starts, and
    `finish[n]` the rates at which one of n + 1 ends.
    """

    start: Float[Array, "c m m"]
    moves: Float[Array, "c+1 m m"]
    finish: Float[Array, "c m m"]
    sizes: tuple[int, ...]


def server_phases(service: PhaseType | MAP, busy: int) -> int:
    """The number of phases while this many servers are busy."""
    if isinstance(service, MAP):
        return service.order
    return math.comb(busy + service.order - 1, busy)


def pool(service: PhaseType | MAP, count: int) -> Servers:
    """`count` servers. A MAP serves alone, and keeps its phase while it is idle."""
    sizes = tuple(server_phases(service, busy) for busy in range(count + 1))
    if isinstance(service, MAP):
        start = jnp.eye(service.order, dtype=service.dtype)
        return Servers(
            start[None], jnp.stack([0 * service.D0, service.D0]), service.D1[None], sizes
        )

    busy, row, joined, together = _joins(service.order, count, sizes)
    weight = together.astype(service.dtype)
    empty = jnp.zeros((count + 1, sizes[-1], sizes[-1]), service.dtype)
    start = empty[1:].at[busy, row, joined].add(jnp.broadcast_to(service.alpha, joined.shape))
    finish = empty[1:].at[busy, joined, row].add(weight * service.exits)
    # A change of phase takes one server out and puts it back elsewhere.
    places = busy[..., None] + 1, joined[..., None], joined[:, None]
    return Servers(start, empty.at[places].add(weight[..., None] * service.T), finish, sizes)


def _joins(order: int, count: int, sizes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Every way in which a server can join n < `count` others.

    A phase is named by the servers in service phases 1 and up; the rest are in phase 0. Listed
    by their number, the phases of n servers come first among those of n + 1. The results have a
    row for each phase of each n, and a column for each service phase that may be joined: n, the
    phase before, the phase after, and the number then in that service phase.
    """
    members = itertools.combinations_with_replacement(range(order), count)
    counts = np.array([np.bincount(phases, minlength=order) for phases in members])
    number = {phase.tobytes(): index for index, phase in enumerate(counts)}
    unit = np.eye(order, dtype=counts.dtype)
    after = np.array(
        [[number[new.tobytes()] for new in old + unit - unit[0]] for old in counts[: sizes[-2]]]
    )
    busy = np.repeat(np.arange(count), sizes[:-1])[:, None]
    row = np.concatenate([np.arange(size) for size in sizes[:-1]])
    return busy, row[:, None], after[row], counts[row] + 1 - (count - busy) * unit[0]


def with_arrival_phases(blocks: Array, D: Array) -> Array:
    """Changes of the servers' phase that leave the phase of the arrivals alone."""
    return jnp.kron(blocks, jnp.eye(D.shape[-1], dtype=D.dtype))
