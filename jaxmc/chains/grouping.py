"""Stationary laws of chains in which the block A[i] moves i - d levels.

Taken d at a time, the levels form an M/G/1-type chain. The first block row of its G says where the
chain first lands below a level (Gail, Hantler and Taylor, 1997). Ramaswami's formula needs no more,
so the laws are over the original levels, in blocks of the original size.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.mg1 import mg1_law
from jaxmc.chains.tail import Tail, lengthened
from jaxmc.core.arrays import namespace
from jaxmc.core.status import Status
from jaxmc.linalg import sojourn_times


class Climbs(NamedTuple):
    """What the repeating blocks do above a level."""

    tail: Tail
    returns: Float[Array, "m m"]  # of rising from the level, and next being at it or below


def grouped(A: Float[Array, "n m m"], d: int) -> Float[Array, "k d*m d*m"]:
    """The blocks for levels taken d at a time: part (r, s) of block k is A[k d + s - r]."""
    count = -(-(len(A) + d - 1) // d)
    return split(_matrix(_staircase(A, d, count * d)), count)


def law_with_boundary(
    status: Status, A: Array, boundary: Float[Array, "b n m m"], G: Float[Array, "d*m d*m"]
) -> LevelDistribution:
    """The law if `boundary[n][k]` leads from level n to level k. It has at least d rows."""
    b, width, m, _ = boundary.shape
    d, low = len(G) // m, b * m
    count = max(-(-(width - b) // d), 1)
    rows, blocks = _matrix(widened(boundary, b + count * d)), grouped(A, d)
    falls = jnp.pad(blocks[0], ((0, 0), (low - len(G), 0)))
    groups = mg1_law(status, blocks, rows[:, :low], split(rows[:, low:], count), falls, G)
    tail = climbs(A, G, (groups.pi0 @ rows[:, low:]).reshape(-1, m)).tail
    return LevelDistribution.normalized(groups.status, groups.pi0.reshape(b, m), tail, (m,))


def law_with_floor(status: Status, A: Array, G: Float[Array, "d*m d*m"]) -> LevelDistribution:
    """The law if the levels below d move as level d does: the next is max(n - d, 0) + i.

    Levels 0 to d are then one state of the excess over d, so nothing of the order of G is inverted.
    """
    m = A.shape[1]
    d = len(G) // m
    tail, returns = climbs(A, G, jnp.zeros((0, m), A.dtype))
    status, floor = bottom_vector(status, A[: d + 1].sum(0) + returns)
    excess = tail.with_source(floor[None]).first(d + 1)
    low = jnp.einsum("ri,rnij->nj", excess, _staircase(A[: d + 1], d + 1, 2 * d + 1)[:, : d + 1])
    source = jnp.concatenate([low[d:], low[:d].sum(0) @ tail.ladder @ tail.visits])
    return LevelDistribution.normalized(status, low[:d], tail.with_source(source), (m,))


def climbs(A: Array, G: Float[Array, "d*m d*m"], entries: Float[Array, "n m"]) -> Climbs:
    """The levels above a boundary, from which the flows `entries` lead to the first n of them.

    With g_l for a first landing l levels lower, S_j = A_(d + j) + sum_l S_(j + l) g_l is a climb of
    j levels, directly or by way of higher ones. The entries ride along as one more row.
    """
    m = A.shape[1]
    d = len(G) // m
    highest = max(len(A) - d - 1, 1)
    length = max(highest, len(entries))
    jumps = jnp.hstack([lengthened(A[d + 1 :], length), lengthened(entries, length)[:, None]])

    def descend(falling: Array, direct: Array) -> tuple[Array, Array]:
        """`falling` comes from above, and lands at this level or one of the d - 1 below it."""
        landing = direct + falling[:, -m:]
        return jnp.pad(falling[:, :-m], ((0, 0), (m, 0))) + landing @ G[:m], landing

    falling, landings = lax.scan(descend, jnp.zeros((m + 1, d * m), G.dtype), jumps, reverse=True)
    returns = split(falling[:m], d)
    visits = sojourn_times(A[d] + returns[-1], A[:d].sum((0, 2)) + returns[:-1].sum((0, 2)))
    tail = Tail.of(landings[:highest, :m], visits).with_source(landings[:, m] @ visits)
    return Climbs(tail, returns.sum(0))


def reflecting(A: Array, d: int) -> Float[Array, "d n m m"]:
    """The rows of the levels below d, if a move that would pass level 0 ends there."""
    rows = _staircase(A, d, len(A) + d - 1)
    return jnp.concatenate([rows[:, : d + 1].sum(1, keepdims=True), rows[:, d + 1 :]], 1)


def split(matrix: Float[Array, "p count*q"], count: int) -> Float[Array, "count p q"]:
    """The blocks that stand side by side in `matrix`."""
    return matrix.reshape(len(matrix), count, -1).swapaxes(0, 1)


def widened(rows: Any, width: int) -> Any:
    """Rows of blocks, each followed by enough zeros to have `width` blocks."""
    return namespace(rows).pad(rows, ((0, 0), (0, width - rows.shape[1]), (0, 0), (0, 0)))


def _staircase(A: Array, rows: int, width: int) -> Float[Array, "rows width m m"]:
    """Entry (r, k) is A[k - r]: copies of a row that is one too long, cut to the right width."""
    copies = jnp.tile(lengthened(A, width + 1), (rows, 1, 1))
    return copies[: rows * width].reshape(rows, width, *A.shape[1:])


def _matrix(blocks: Float[Array, "b n m m"]) -> Float[Array, "b*m n*m"]:
    return blocks.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[2], -1)
