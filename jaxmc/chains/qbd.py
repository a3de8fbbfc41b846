"""Quasi-birth-and-death chains: the level changes by at most one in a step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.blocks import LowRankDown, LowRankUp, as_blocks, dimensions, to_dense
from jaxmc.chains.blocks import (
    Entries,
    Rows,
    as_matrices,
    as_matrix,
    require_block_shape,
    shapes_of,
)
from jaxmc.chains.censoring import Boundary, Censoring, censor_finite, censor_infinite
from jaxmc.chains.chain import Chain, steady
from jaxmc.core.arrays import epsilon, kernel_settings, namespace, narrowest, whole_number
from jaxmc.core.limits import require_room
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, first_failure
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.equations.attempts import NewtonShamanskii
from jaxmc.equations.cyclic_reduction import Censored, Reduced, cyclic_reduction
from jaxmc.equations.equation import Dense
from jaxmc.equations.implicit import as_solution
from jaxmc.equations.method import Tally
from jaxmc.equations.solve import solve_g
from jaxmc.linalg.series import Series

# Each step doubles the levels that are covered, and a stable chain has far fewer than 2^100.
_MAX_STEPS = 100
# Factors of more than half the order hold more numbers than the block itself.
_RANK_RATIO = 2
# Cyclic reduction cannot use factors, but it keeps more digits of a stiff QBD. Below this many
# phases the factors would save only milliseconds.
_LARGE_QBD = 128
_NAMES = ("down", "local", "up")


class QBDChain(Chain):
    """The chain with this transition matrix, or with this generator if `continuous`.

        boundary_local[0]  boundary_up[0]
        boundary_down[0]   boundary_local[1]  boundary_up[1]
                           boundary_down[1]   local           up
                                              down            local  up
                                                              ...

    Each `boundary_` argument is a sequence with a block for each level before the repeating
    part, or one matrix if there is only level 0. These levels may have their own sizes. Blocks
    that are left out are the repeating ones, and level 0 reflects: its block is local + down.

    `levels` makes the chain finite, with levels 0 to `levels - 1`. The last has the local block
    `top_local`, by default local + up. A low-rank form of the three blocks, in the order of an
    M/G/1-type chain, may stand for all of `down`, `local` and `up`.

    Example:
        >>> mm1 = jaxmc.QBDChain(down=2.0, local=-3.0, up=1.0, continuous=True)
        >>> print(f"{mm1.stationary().mean():.6f}")
        1.000000
    """

    boundary: Boundary
    top_local: Float[Array, "m m"] | None
    levels: int | None = static()

    @kernel_settings
    def __init__(
        self,
        down: Any,
        local: Any = None,
        up: Any = None,
        *,
        boundary_down: Any = None,
        boundary_local: Any = None,
        boundary_up: Any = None,
        levels: int | None = None,
        top_local: Any = None,
        continuous: bool = False,
    ) -> None:
        self._set(A=_repeating(down, local, up, continuous), continuous=bool(continuous))
        A = to_dense(self.A)
        boundary = _boundary(A, boundary_down, boundary_local, boundary_up)
        if levels is not None:
            levels = whole_number("levels", levels, len(boundary.sizes))
            require_room(levels, max(boundary.sizes))
        if top_local is not None:
            if levels is None:
                raise ValueError("top_local is for a finite chain; say how many levels it has")
            top_local = as_matrix("top_local", top_local, A.dtype)
            require_block_shape("top_local", top_local.shape, A.shape[1:])
        self._set(boundary=boundary, top_local=top_local, levels=levels)
        self._validate()

    @property
    def _is_finite(self) -> bool:
        return self.levels is not None

    def _entries(self, A: Any) -> list[Entries]:
        named = {f"boundary_{name}": getattr(self.boundary, name) for name in _NAMES}
        named = dict(zip(_NAMES, A, strict=True)) | named | {"top_local": self.top_local}
        return [
            Entries(name, blocks, "local" in name)
            for name, blocks in named.items()
            if blocks is not None
        ]

    def _rows(self, A: Any) -> list[Rows]:
        lower, m = self.boundary, A.shape[1]
        xp, b = namespace(A, self), len(lower.local)
        falls = xp.pad(lower.down.sum(2), ((1, 0), (0, 0)))
        present = np.arange(falls.shape[1]) < np.array(lower.sizes[:-1])[:, None]
        others = falls[:-1] + lower.up.sum(2)
        rows = [
            Rows("down + local + up", A[1], (A[0] + A[2]).sum(1)),
            Rows("level {n} (the boundary blocks)", lower.local, others, present=present),
        ]
        if self.levels != b + 1:
            name = f"level {b} (the last of boundary_down, local and up)"
            rows.append(Rows(name, A[1], falls[-1, :m] + A[2].sum(1)))
        if self.levels is not None:
            last = falls[-1, :m] if self.levels == b + 1 else A[0].sum(1)
            name = f"level {self.levels - 1} (top_local and the block down)"
            rows.append(Rows(name, self._top(A), last))
        return rows

    def _top(self, A: Any) -> Any:
        return A[1] + A[2] if self.top_local is None else self.top_local

    def _law(self, status: Status, A: Array, G: Any) -> LevelDistribution:
        return self._censored(A, G).law(status)

    def _busy_period(self, A: Array, G: Any) -> Array:
        return self._censored(A, G).busy_period()

    def _censored(self, A: Array, G: Any) -> Censoring:
        if self.levels is None:
            return censor_infinite(self.boundary, A, G)
        return censor_finite(self.boundary, A, self._top(A), self.levels)


def _repeating(down: Any, local: Any, up: Any, continuous: bool) -> Any:
    if isinstance(down, LowRankDown | LowRankUp) and local is None and up is None:
        if (count := dimensions(down)[0]) != 3:
            raise ValueError(f"a QBD has 3 blocks, but this low-rank form has {count}")
        return as_blocks(down, continuous)
    if local is None or up is None:
        raise ValueError("a QBD needs three blocks: QBDChain(down, local, up)")
    blocks = list(map(as_matrix, _NAMES, (down, local, up)))
    for name, block in zip(_NAMES, blocks, strict=True):
        require_block_shape(name, block.shape, (len(blocks[1]),) * 2)
    return namespace(blocks).stack(blocks).astype(narrowest(*blocks))


def _boundary(A: Any, down: Any, local: Any, up: Any) -> Boundary:
    """Fill in the blocks that were left out, check all shapes, and pad."""
    given = {
        name: as_matrices(f"boundary_{name}", value, A.dtype)
        for name, value in zip(_NAMES, (down, local, up), strict=True)
        if value is not None
    }
    counts = {f"boundary_{name}": len(blocks) for name, blocks in given.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"each boundary level needs one block of each kind, but got {counts}")
    b, xp = max(counts.values(), default=1), namespace(A, given)
    blocks = {name: xp.broadcast_to(x, (b, *x.shape)) for name, x in zip(_NAMES, A, strict=True)}
    blocks["local"] = blocks["local"] + (np.arange(b) == 0)[:, None, None] * A[0]
    blocks |= given

    sizes = (*(shape[0] for shape in shapes_of(blocks["local"])), A.shape[1])
    lower, upper, width = sizes[:-1], sizes[1:], max(sizes)
    require_room(b, width)
    stacks = {}
    for name, rows, columns in zip(
        _NAMES, (upper, lower, lower), (lower, lower, upper), strict=True
    ):
        for k, (shape, *wanted) in enumerate(
            zip(shapes_of(blocks[name]), rows, columns, strict=True)
        ):
            require_block_shape(f"boundary_{name}[{k}]", shape, tuple(wanted), name in given)
        stacks[name] = _padded(blocks[name], width, xp)
    return Boundary(**stacks, sizes=sizes)


def _padded(blocks: Any, width: int, xp: Any) -> Any:
    if isinstance(blocks, list):
        return xp.concatenate([_padded(block[None], width, xp) for block in blocks])
    return xp.pad(blocks, [(0, 0), *((0, width - size) for size in blocks.shape[1:])])


def recurrent_g(status: Status, blocks: Float[Array, "3 m m"]) -> tuple[Status, Array]:
    """G from the generator blocks down, local and up, of a chain that a model knows to be stable.

    It is `solve_g` without the checks and the drift, which are half of that program. After a failed
    `status` no step is taken.
    """
    status, times = _first_times(status, blocks)
    equation = Dense(blocks[0], Series.of(blocks[1:]))
    return status, as_solution(equation, times @ lax.stop_gradient(blocks[0]), critical=np.False_)


def recurrent_r(
    status: Status, blocks: Float[Array, "3 m m"], rises: Array
) -> tuple[Status, Array]:
    """The same for R, if the phases that `rises` marks only move up, and the others only down."""
    status, times = _first_times(status, blocks, rises)
    equation, R = (
        Dense(blocks[2].T, Series.of(blocks[1::-1].mT)),
        lax.stop_gradient(blocks[2]) @ times,
    )
    return status, as_solution(equation, R.T, critical=np.False_).T


def _first_times(status: Status, blocks: Array, rises: Array | None = None) -> tuple[Status, Array]:
    """The time in each phase of a level, before the chain falls below it."""
    down, local, up = lax.stop_gradient(blocks)
    chain, goal = (
        Censored.of(down, local, up, jnp.zeros_like(down[0]), rises),
        epsilon(blocks.dtype),
    )
    end = cyclic_reduction(Reduced(chain, status.ok.astype(up.dtype), Tally()), goal, _MAX_STEPS)
    return first_failure(status, (end.error <= goal, Status.BREAKDOWN)), end.chain.first_times(down)


def stable_g(status: Status, blocks: Array, left: Array, right: Array) -> tuple[Status, Array]:
    """The same for any number of blocks, on the factors of the block down if they are thin."""
    rank, m = right.shape
    is_qbd, is_thin = len(blocks) == 3, _RANK_RATIO * rank <= m
    if is_qbd and not (is_thin and m >= _LARGE_QBD):
        return recurrent_g(status, blocks)
    form = LowRankDown(left, right, blocks[1:]) if is_thin else blocks
    solution = solve_g(
        form, continuous=True, method=NewtonShamanskii(reuse=None) if is_qbd else None
    )
    return first_failure(status, steady(solution)), solution.value
