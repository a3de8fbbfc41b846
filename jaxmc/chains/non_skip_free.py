"""Non-skip-free chains: the level falls by up to `down`, and rises by any amount, in one step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.blocks.forms import BlocksLike, as_blocks, to_dense
from jaxmc.chains import checks
from jaxmc.chains.chain import Chain
from jaxmc.chains.checks import Entries, Rows
from jaxmc.chains.grouping import climbs, grouped, law_with_boundary, reflecting, split, widened
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.qbd import require_room
from jaxmc.core.arrays import as_real, namespace, whole_number
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, first_failure, nan_unless
from jaxmc.equations.method import Method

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

        Example:
            >>> falls_two_or_rises_one = np.reshape([0.5, 0.0, 0.0, 0.5], (4, 1, 1))
            >>> chain = jaxmc.NonSkipFreeChain(falls_two_or_rises_one, down=2)
            >>> print(np.ravel(chain.first_passage()).round(6))
            [0.618034 0.381966]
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
        default = reflecting(A, self.down)[len(given) :]
        width = max(given.shape[1], default.shape[1])
        boundary = jnp.concatenate([widened(given, width), widened(default, width)])
        return law_with_boundary(status, A, boundary, G)

    def _busy_period(self, A: Array, G: Array) -> Array:
        return climbs(A, G, A[:0, 0]).tail.fall_time()


def _own_level(boundary: Any) -> np.ndarray:
    return np.eye(*boundary.shape[:2], dtype=bool)


@kernel
def _first_row(status: Status, G: Array, *, down: int) -> Array:
    return nan_unless(status.ok, split(G[: len(G) // down], down))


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
    return namespace(rows).concatenate([widened(row[None], width) for row in rows])


def _require_small(levels: int, width: int, m: int) -> None:
    if levels > 1 and levels * m > MAX_GROUP:
        raise ValueError(
            f"a group of {levels:,} levels with {m:,} phases each has {levels * m:,} phases, past "
            f"the limit of {MAX_GROUP:,}; count the level in larger units, or use fewer phases"
        )
    require_room(width // levels + 1, levels * m)
