"""Non-skip-free chains: the level falls by up to d, and rises by any amount, in one step.

Taken d at a time, the levels form an M/G/1-type chain. The first block row of its G says where the
chain first lands below a level (Gail, Hantler and Taylor, 1997). Ramaswami's formula needs no more,
so the laws are over the original levels, in blocks of the original size.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.blocks import BlocksLike, as_blocks, to_dense
from jaxmc.chains.blocks import Entries, Rows, as_matrices, require_block_shape, shapes_of
from jaxmc.chains.chain import Chain, bottom_vector
from jaxmc.chains.skip_free import mg1_law
from jaxmc.core.arrays import as_real, namespace, whole_number
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import MAX_PHASES, require_at_most, require_room
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, nan_unless
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.tail import Tail
from jaxmc.equations.method import Method
from jaxmc.equations.solution import Solution
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.series import lengthened


class NonSkipFreeChain(Chain):
    """The chain in which the block `A[i]` moves i - `down` levels.

    By default a move that would end below level 0 ends at level 0, so that `down=1` is `MG1Chain`.

    Args:
        A: The blocks A_0 to A_N. `A[down]` stays at the same level.
        down: The most levels that one step can fall.
        boundary: The rows of the first levels, as many as differ from the default:
            `boundary[n][k]` leads from level n to level k. A single row of blocks stands for
            every level below `down`.
        continuous: Whether the blocks are those of a generator.

    Example:
        >>> falls_two_or_rises_one = np.reshape([0.5, 0.0, 0.0, 0.5], (4, 1, 1))
        >>> law = jaxmc.NonSkipFreeChain(falls_two_or_rises_one, down=2).stationary()
        >>> print(f"{law.mean():.6f}")
        1.618034
    """

    boundary: Float[Array, "b n m m"] | None
    down: int = static()

    def __init__(
        self, A: BlocksLike, down: int, boundary: Any = None, *, continuous: bool = False
    ) -> None:
        A, down = to_dense(as_blocks(A, continuous)), whole_number("down", down, 1)
        if len(A) <= down:
            raise ValueError(
                f"with down={down}, A[{down}] is the block that stays at the same level, but A has "
                f"only {len(A)} blocks; lower down, or add blocks of zeros"
            )
        require_small_groups(down, len(A), A.shape[1])
        boundary = None if boundary is None else _boundary_rows(boundary, A, down)
        A = namespace(A).array(A)
        self._set(A=A, boundary=boundary, down=down, continuous=bool(continuous))
        self._validate()

    def first_passage(
        self,
        *,
        method: Method | None = None,
        init: ArrayLike | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> Float[Array, "down m m"]:
        """Where the chain first lands below a level n at which the blocks repeat.

        Block k holds the probabilities of level n - `down` + k, by first and last phase. They are
        the first block row of G for the grouped levels, to which the options of `solve_g` apply.
        The chain need not be stable.

        Example:
            >>> falls_two_or_rises_one = np.reshape([0.5, 0.0, 0.0, 0.5], (4, 1, 1))
            >>> chain = jaxmc.NonSkipFreeChain(falls_two_or_rises_one, down=2)
            >>> print(np.ravel(chain.first_passage()).round(6))
            [0.618034 0.381966]
        """
        status, solution = self._solve(method=method, init=init, tol=tol, max_steps=max_steps)
        assert solution is not None
        return _first_row(status, solution, down=self.down)

    def _skip_free(self) -> Array:
        return grouped(to_dense(self.A), self.down)

    def _entries(self, A: Any) -> list[Entries]:
        entries = [Entries("A", A, np.arange(len(A)) == self.down)]
        if self.boundary is not None:
            entries.append(Entries("boundary", self.boundary, _own_level(self.boundary)))
        return entries

    def _rows(self, A: Any) -> list[Rows]:
        moves = A[: self.down].sum((0, 2)) + A[self.down + 1 :].sum((0, 2))
        repeating = Rows("the blocks A", A[self.down], moves)
        if (B := self.boundary) is None:
            return [repeating, repeating]
        levels = np.arange(len(B))
        others = namespace(B).where(_own_level(B)[..., None], 0, B.sum(3)).sum(1)
        return [repeating, Rows("level {n} (boundary[{n}])", B[levels, levels], others)]

    def _law(self, status: Status, A: Array, G: Array) -> LevelDistribution:
        given = A[:0, None] if self.boundary is None else self.boundary
        default = _reflecting(A, self.down)[len(given) :]
        width = max(given.shape[1], default.shape[1])
        boundary = jnp.concatenate([_widened(given, width), _widened(default, width)])
        return _law_with_boundary(status, A, boundary, G)

    def _busy_period(self, A: Array, G: Array) -> Array:
        return _climbs(A, G, A[:0, 0]).tail.fall_time()


def _own_level(boundary: Any) -> np.ndarray:
    return np.eye(*boundary.shape[:2], dtype=bool)


@kernel
def _first_row(status: Status, solution: Solution, *, down: int) -> Array:
    G = solution.value
    return nan_unless(status.ok & solution.status.ok, _split(G[: len(G) // down], down))


def _boundary_rows(boundary: Any, A: Any, down: int) -> Any:
    """The rows as one array, with zeros after the shorter ones."""
    is_list = isinstance(boundary, list | tuple) and len(boundary) > 0
    depth = as_real(boundary[0] if is_list else boundary, "boundary").ndim + is_list
    if depth not in (3, 4) or len(boundary) == 0:
        raise ValueError(
            "boundary must hold a row of blocks for each of the first levels, or one row for all "
            f"below down: it needs 4 or 3 axes, none of them empty, and has {depth}"
        )
    given = boundary if depth == 4 else [boundary] * down
    rows = [as_matrices(f"boundary[{n}]", row, A.dtype) for n, row in enumerate(given)]
    for n, row in enumerate(rows):
        for k, shape in enumerate(shapes_of(row)):
            require_block_shape(f"boundary[{n}][{k}]", shape, A.shape[1:])
    width = max(len(rows), *map(len, rows))
    require_small_groups(len(rows), width, A.shape[1])
    return namespace(rows).concatenate([_widened(row[None], width) for row in rows])


def require_small_groups(levels: int, width: int, m: int) -> None:
    """Refuse `width` blocks of order m that are too many to be taken so many `levels` at a time."""
    if levels > 1:
        group = f"a group of {levels:,} levels with {m:,} phases each"
        cure = "count the level in larger units, or use fewer phases"
        require_at_most(MAX_PHASES, levels * m, "phases", of=group, cure=cure)
    require_room(width // levels + 1, levels * m)


class _Climbs(NamedTuple):
    """What the repeating blocks do above a level."""

    tail: Tail
    returns: Float[Array, "m m"]  # of rising from the level, and next being at it or below


def grouped(A: Float[Array, "n m m"], d: int) -> Float[Array, "k d*m d*m"]:
    """The blocks for levels taken d at a time: part (r, s) of block k is A[k d + s - r]."""
    count = -(-(len(A) + d - 1) // d)
    return _split(_matrix(_staircase(A, d, count * d)), count)


def _law_with_boundary(
    status: Status, A: Array, boundary: Float[Array, "b n m m"], G: Float[Array, "d*m d*m"]
) -> LevelDistribution:
    """The law if `boundary[n][k]` leads from level n to level k. It has at least d rows."""
    b, width, m, _ = boundary.shape
    d, low = len(G) // m, b * m
    count = max(-(-(width - b) // d), 1)
    rows, blocks = _matrix(_widened(boundary, b + count * d)), grouped(A, d)
    falls = jnp.pad(blocks[0], ((0, 0), (low - len(G), 0)))
    groups = mg1_law(status, blocks, rows[:, :low], _split(rows[:, low:], count), falls, G)
    tail = _climbs(A, G, (groups.pi0 @ rows[:, low:]).reshape(-1, m)).tail
    return LevelDistribution.normalized(groups.status, groups.pi0.reshape(b, m), tail, (m,))


def law_with_floor(status: Status, A: Array, G: Float[Array, "d*m d*m"]) -> LevelDistribution:
    """The law if the levels below d move as level d does: the next is max(n - d, 0) + i.

    Levels 0 to d are then one state of the excess over d, so nothing of the order of G is inverted.
    """
    m = A.shape[1]
    d = len(G) // m
    tail, returns = _climbs(A, G, jnp.zeros((0, m), A.dtype))
    status, floor = bottom_vector(status, A[: d + 1].sum(0) + returns)
    excess = tail.with_source(floor[None]).first(d + 1)
    low = jnp.einsum("ri,rnij->nj", excess, _staircase(A[: d + 1], d + 1, 2 * d + 1)[:, : d + 1])
    source = jnp.concatenate([low[d:], low[:d].sum(0) @ tail.ladder @ tail.visits])
    return LevelDistribution.normalized(status, low[:d], tail.with_source(source), (m,))


def _climbs(A: Array, G: Float[Array, "d*m d*m"], entries: Float[Array, "n m"]) -> _Climbs:
    """The levels above a boundary, from which the flows `entries` lead to the first n of them.

    With g_l for a first landing l levels lower, S_j = A_(d + j) + sum_l S_(j + l) g_l is a climb of
    j levels, directly or by way of higher ones. The entries are carried as one more row.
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
    returns = _split(falling[:m], d)
    visits = sojourn_times(A[d] + returns[-1], A[:d].sum((0, 2)) + returns[:-1].sum((0, 2)))
    tail = Tail.of(landings[:highest, :m], visits).with_source(landings[:, m] @ visits)
    return _Climbs(tail, returns.sum(0))


def _reflecting(A: Array, d: int) -> Float[Array, "d n m m"]:
    """The rows of the levels below d, if a move that would pass level 0 ends there."""
    rows = _staircase(A, d, len(A) + d - 1)
    return jnp.concatenate([rows[:, : d + 1].sum(1, keepdims=True), rows[:, d + 1 :]], 1)


def _split(matrix: Float[Array, "p count*q"], count: int) -> Float[Array, "count p q"]:
    """The blocks that stand side by side in `matrix`."""
    return matrix.reshape(len(matrix), count, -1).swapaxes(0, 1)


def _widened(rows: Any, width: int) -> Any:
    """Rows of blocks, each followed by enough zeros to have `width` blocks."""
    return namespace(rows).pad(rows, ((0, 0), (0, width - rows.shape[1]), (0, 0), (0, 0)))


def _staircase(A: Array, rows: int, width: int) -> Float[Array, "rows width m m"]:
    """Entry (r, k) is A[k - r]. Each copy of A starts one place later, as it is one too long."""
    copies = jnp.tile(lengthened(A, width + 1), (rows, 1, 1))
    return copies[: rows * width].reshape(rows, width, *A.shape[1:])


def _matrix(blocks: Float[Array, "b n m m"]) -> Float[Array, "b*m n*m"]:
    return blocks.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[2], -1)
