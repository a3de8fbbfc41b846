"""Non-skip-free chains: the level falls by up to `down`, and rises by any amount, in one step.

Taken `down` at a time, the levels form an M/G/1-type chain. The first block row of its G says
where the chain first lands below a level (Gail, Hantler and Taylor, 1997). That is all which
Ramaswami's formula needs, so the law is over the original levels, in blocks of the original size.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.arrays import as_real, namespace, whole_number
from jaxmc.blocks.forms import BlocksLike, as_blocks, to_dense
from jaxmc.chains import checks
from jaxmc.chains.chain import Chain
from jaxmc.chains.checks import Entries, Rows
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.mg1 import mg1_law
from jaxmc.chains.qbd import require_room
from jaxmc.chains.tail import Tail, lengthened
from jaxmc.compiling import kernel
from jaxmc.equations.method import Method
from jaxmc.linalg import sojourn_times
from jaxmc.pytree import static
from jaxmc.status import Status, first_failure, nan_unless

# The most phases in one group of levels. A solve of this order takes about a minute on two cores.
MAX_GROUP = 2000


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
        _require_small(down, len(A), A.shape[1])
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
        """
        status, solution = self._solve(method=method, init=init, tol=tol, max_steps=max_steps)
        assert solution is not None
        return _first_row(first_failure(status, solution.status), solution.value, down=self.down)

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
        return non_skip_free_law(status, A, boundary, G)

    def _busy_period(self, A: Array, G: Array) -> Array:
        return _tail(A, 0 * A[:1, 0], G).fall_time()


def grouped(A: Float[Array, "n m m"], size: int) -> Float[Array, "k size*m size*m"]:
    """The blocks for levels taken `size` at a time: part (r, s) of block k is A[k size + s - r]."""
    count = -(-(len(A) + size - 1) // size)
    return _split(_matrix(_staircase(A, size, count * size)), count)


def non_skip_free_law(
    status: Status, A: Array, boundary: Float[Array, "b n m m"], G: Float[Array, "dm dm"]
) -> LevelDistribution:
    """The stationary law, given G of the grouped blocks. `boundary` has at least `down` rows."""
    b, width, m, _ = boundary.shape
    down, low = len(G) // m, b * m
    count = max(-(-(width - b) // down), 1)
    rows, blocks = _matrix(_widened(boundary, b + count * down)), grouped(A, down)
    falls = jnp.pad(blocks[0], ((0, 0), (low - len(G), 0)))
    groups = mg1_law(status, blocks, rows[:, :low], _split(rows[:, low:], count), falls, G)
    tail = _tail(A, (groups.pi0 @ rows[:, low:]).reshape(-1, m), G)
    return LevelDistribution.normalized(groups.status, groups.pi0.reshape(b, m), tail, (m,))


def _tail(A: Array, entries: Float[Array, "n m"], G: Array) -> Tail:
    """The levels above a boundary from which `entries` flow into them.

    With g_l for a first landing l levels lower, S_j = A_(down + j) + sum_l S_(j + l) g_l is a
    climb of j levels, directly or by way of higher ones. The entries ride along as one more row.
    """
    m = A.shape[1]
    down = len(G) // m
    length = max(len(A) - down - 1, len(entries))
    jumps = jnp.concatenate(
        [lengthened(A[down + 1 :], length), lengthened(entries, length)[:, None]], 1
    )

    def descend(falling: Array, direct: Array) -> tuple[Array, Array]:
        """`falling` comes from above, and lands at this level or the `down` - 1 below it."""
        landing = direct + falling[:, -m:]
        return jnp.pad(falling[:, :-m], ((0, 0), (m, 0))) + landing @ G[:m], landing

    nothing = jnp.zeros((m + 1, len(G)), G.dtype)
    falling, landings = lax.scan(descend, nothing, jumps, reverse=True)
    exits = A[:down].sum((0, 2)) + falling[:m, :-m].sum(1)
    visits = sojourn_times(A[down] + falling[:m, -m:], exits)
    ladder = landings[: max(len(A) - down - 1, 1), :m]
    return Tail.of(ladder, visits).with_source(landings[:, m] @ visits)


def _reflecting(A: Array, down: int) -> Float[Array, "down n m m"]:
    """The rows of the levels below `down`, if a move that would pass level 0 ends there."""
    rows = _staircase(A, down, len(A) + down - 1)
    return jnp.concatenate([rows[:, : down + 1].sum(1, keepdims=True), rows[:, down + 1 :]], 1)


def _staircase(A: Array, rows: int, width: int) -> Float[Array, "rows width m m"]:
    """Entry (r, k) is A[k - r]: copies of a row that is one too long, cut to the right width."""
    copies = jnp.tile(lengthened(A, width + 1), (rows, 1, 1))
    return copies[: rows * width].reshape(rows, width, *A.shape[1:])


def _matrix(blocks: Float[Array, "b n m m"]) -> Float[Array, "b*m n*m"]:
    return blocks.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[2], -1)


def _split(matrix: Float[Array, "p count*q"], count: int) -> Float[Array, "count p q"]:
    return matrix.reshape(len(matrix), count, -1).swapaxes(0, 1)


def _widened(rows: Any, width: int) -> Any:
    return namespace(rows).pad(rows, ((0, 0), (0, width - rows.shape[1]), (0, 0), (0, 0)))


def _own_level(boundary: Any) -> np.ndarray:
    return np.eye(*boundary.shape[:2], dtype=bool)


@kernel
def _first_row(status: Status, G: Array, *, down: int) -> Array:
    return nan_unless(status.ok, _split(G[: len(G) // down], down))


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
    rows = [checks.sequence(f"boundary[{n}]", row, A.dtype) for n, row in enumerate(given)]
    for n, row in enumerate(rows):
        for k, shape in enumerate(checks.shapes(row)):
            checks.require_shape(f"boundary[{n}][{k}]", shape, A.shape[1:])
    width = max(len(rows), *map(len, rows))
    _require_small(len(rows), width, A.shape[1])
    return namespace(rows).concatenate([_widened(row[None], width) for row in rows])


def _require_small(levels: int, width: int, m: int) -> None:
    if levels > 1 and levels * m > MAX_GROUP:
        raise ValueError(
            f"a group of {levels:,} levels with {m:,} phases each has {levels * m:,} phases, past "
            f"the limit of {MAX_GROUP:,}; count the level in larger units, or use fewer phases"
        )
    require_room(width // levels + 1, levels * m)
