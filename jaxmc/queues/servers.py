"""Identical servers as one Markov process, whose phase counts the servers in each service phase."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.processes import MAP, PhaseType


class Servers(NamedTuple):
    """The phase of some servers, for several numbers n that are busy, in blocks of one size.

    Attributes:
        start: The probabilities with which one more starts.
        finish: The rates at which one of those n + 1 ends.
        moves: The rates among n + 1 that end no service. The diagonal means nothing.
    """

    start: Float[Array, "*n m m"]
    finish: Float[Array, "*n m m"]
    moves: Float[Array, "*n m m"]


def server_phases(service: PhaseType | MAP, busy: int) -> int:
    """The number of phases while this many servers are busy."""
    if isinstance(service, MAP):
        return service.order
    return math.comb(busy + service.order - 1, busy)


def pool(service: PhaseType | MAP, busy: Any, most: int) -> Servers:
    """For each entry of `busy`, which is below `most`. Zeros pad the blocks to the size for `most`.

    A MAP serves alone, and keeps its phase while it is idle.
    """
    if isinstance(service, MAP):
        blocks = jnp.eye(service.order, dtype=service.dtype), service.D1, service.D0
        return Servers(*(jnp.broadcast_to(x, (*np.shape(busy), *x.shape)) for x in blocks))

    counts, joined = _joins(service.order, most)
    row, empty = (
        np.arange(len(joined))[:, None],
        jnp.zeros((server_phases(service, most),) * 2, service.dtype),
    )

    def with_one_more(n: Array) -> Servers:
        together = counts - (most - n) * (np.arange(service.order) == 0) + 1
        weight = jnp.where(together[:, :1] > 0, together, 0).astype(service.dtype)
        return Servers(
            start=empty.at[row, joined].add(jnp.where(weight > 0, service.alpha, 0)),
            finish=empty.at[joined, row].add(weight * service.exits),
            # A change of phase takes one server out and puts it back elsewhere.
            moves=empty.at[joined[..., None], joined[:, None]].add(weight[..., None] * service.T),
        )

    return with_one_more(busy) if np.ndim(busy) == 0 else jax.vmap(with_one_more)(busy)


@functools.lru_cache(maxsize=8)
def _joins(order: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Every way in which a server can join fewer than `most` others.

    A phase is named by the servers in service phases 1 and up; the rest are in phase 0. Listed
    by their number, the phases of n servers come first among those of n + 1. The results have a
    row for each phase, and a column for each service phase: the number in it if `most` are busy,
    and the phase after one more has joined it.
    """
    members = itertools.combinations_with_replacement(range(order), most)
    counts = np.array([np.bincount(phases, minlength=order) for phases in members], np.int32)
    number = {phase.tobytes(): index for index, phase in enumerate(counts)}
    unit, counts = np.eye(order, dtype=counts.dtype), counts[counts[:, 0] > 0]
    joined = [[number[new.tobytes()] for new in old + unit - unit[0]] for old in counts]
    # JAX remembers how it read an array, so one that is kept must suit both of its precisions.
    return counts, np.array(joined, np.int32)


def with_arrival_phases(blocks: Array, D: Array) -> Array:
    """Changes of the servers' phase that leave the phase of the arrivals alone."""
    return jnp.kron(blocks, jnp.eye(D.shape[-1], dtype=D.dtype))
