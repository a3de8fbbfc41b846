"""A chain's blocks as users give them, dense or of low rank, and what may be wrong with them."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import as_real, kernel_settings
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, is_traced
from jaxmc.linalg.cross import cross

# Rows that miss their sum by no more than this were probably typed to a few decimals.
_TYPED = 1e-2


class LowRankDown(Pytree):
    """Blocks with A_0 = a0_left @ gamma, of rank r, and `upper` = A_1, ..., A_N.

    The solvers then iterate on an m x r factor. The factors may have either sign.

    Example:
        >>> jaxmc.LowRankDown([[0.5], [0.5]], [[1.0, 0.0]], [np.eye(2) / 2]).dense().shape
        (2, 2, 2)
    """

    a0_left: Float[Array, "m r"]
    gamma: Float[Array, "r m"]
    upper: Float[Array, "n m m"]

    def __init__(self, a0_left: ArrayLike, gamma: ArrayLike, upper: Any) -> None:
        self._set(a0_left=as_real(a0_left, "a0_left"), gamma=as_real(gamma, "gamma"))
        self._set(upper=as_stack(upper, "upper", first=1))
        m, r = self.upper.shape[-1], max((1, *self.gamma.shape[:1]))
        _check_shapes(self, a0_left=(m, r), gamma=(r, m))

    @classmethod
    def from_blocks(cls, blocks: Any, rank: int) -> "LowRankDown":
        """Factor A_0, whose rank must be at most `rank`."""
        blocks = as_stack(blocks)
        return cls(*_factor(blocks[0], rank, "A_0"), blocks[1:])

    @kernel_settings
    def dense(self) -> Float[Array, "n+1 m m"]:
        """A_0, ..., A_N as one array."""
        return jnp.concatenate([jnp.matmul(self.a0_left, self.gamma)[None], self.upper])


class LowRankUp(Pytree):
    """Blocks with A_0 = a0, and A_i = gamma @ upper_right[i - 1], of rank r, for i = 1, ..., N.

    For G the solvers then iterate on an r x m factor. The factors may have either sign.

    Example:
        >>> jaxmc.LowRankUp(np.eye(2) / 2, [[0.5], [0.5]], [[[1.0, 0.0]]]).dense().shape
        (2, 2, 2)
    """

    a0: Float[Array, "m m"]
    gamma: Float[Array, "m r"]
    upper_right: Float[Array, "n r m"]

    def __init__(self, a0: ArrayLike, gamma: ArrayLike, upper_right: Any) -> None:
        self._set(a0=as_real(a0, "a0"), gamma=as_real(gamma, "gamma"))
        self._set(upper_right=as_stack(upper_right, "upper_right", first=1, square=False))
        r, m = self.upper_right.shape[1:]
        _check_shapes(self, a0=(m, m), gamma=(m, r))

    @classmethod
    def from_blocks(cls, blocks: Any, rank: int) -> "LowRankUp":
        """Factor [A_1 ... A_N], whose rank must be at most `rank`."""
        blocks = as_stack(blocks)
        m = blocks.shape[-1]
        gamma, right = _factor(blocks[1:].swapaxes(0, 1).reshape(m, -1), rank, "[A_1 ... A_N]")
        return cls(blocks[0], gamma, right.reshape(rank, -1, m).swapaxes(0, 1))

    @kernel_settings
    def dense(self) -> Float[Array, "n+1 m m"]:
        """A_0, ..., A_N as one array."""
        return jnp.concatenate([self.a0[None], jnp.matmul(self.gamma, self.upper_right)])


Blocks = Array | LowRankDown | LowRankUp
BlocksLike = ArrayLike | Sequence[Any] | LowRankDown | LowRankUp


def as_blocks(blocks: BlocksLike, continuous: bool) -> Blocks:
    """Check the shapes, and give every factor one dtype."""
    if not isinstance(blocks, LowRankDown | LowRankUp):
        stack = as_stack(blocks)
        if len(stack) > 1:
            return stack
        if continuous:
            raise ValueError("continuous time needs at least two blocks: A_1 holds the diagonal")
        return jnp.concatenate([stack, jnp.zeros_like(stack)])
    if blocks.gamma.ndim != 2:
        raise ValueError("the factors hold a batch of chains; map over it with jax.vmap")
    if continuous and isinstance(blocks, LowRankUp):
        if blocks.gamma.shape[1] >= len(blocks.gamma):
            return blocks.dense()
        raise ValueError(
            "LowRankUp cannot hold generator blocks, because their A_1 has full rank; "
            "divide them by the largest rate and add I to A_1, which keeps G and R"
        )
    dtype = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(blocks)))
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), blocks)


def to_dense(blocks: Blocks) -> Float[Array, "n+1 m m"]:
    """A_0, ..., A_N as one array, whatever their form."""
    return blocks.dense() if isinstance(blocks, LowRankDown | LowRankUp) else blocks


def dimensions(blocks: Blocks) -> tuple[int, int]:
    """The number of blocks, N + 1, and the number of phases, m."""
    if isinstance(blocks, LowRankDown | LowRankUp):
        upper = blocks.upper if isinstance(blocks, LowRankDown) else blocks.upper_right
        return len(upper) + 1, upper.shape[-1]
    return len(blocks), blocks.shape[-1]


def diagonal_of(stack: Float[Array, "n m m"], i: int) -> Bool[Array, "n m m"]:
    """Where the diagonal of block i is."""
    block, row, column = (lax.broadcasted_iota(jnp.int32, stack.shape, axis) for axis in range(3))
    return (block == i) & (row == column)


def _check_shapes(form: Pytree, **expected: tuple[int, int]) -> None:
    for name, shape in expected.items():
        if getattr(form, name).shape != shape:
            raise ValueError(
                f"{type(form).__name__}: {name} has shape {getattr(form, name).shape}, "
                f"but the other arguments need {shape}"
            )


def _factor(matrix: Array, rank: int, name: str) -> tuple[Array, Array]:
    if not 1 <= operator.index(rank) <= len(matrix):
        raise ValueError(f"rank must be from 1 to the {len(matrix)} phases, got {rank}")
    left, right, rest, exact = cross(matrix, rank=rank)
    if not is_traced(exact) and not exact:
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} has a NaN or infinite entry")
        raise ValueError(
            f"{name} does not have rank {rank}: the factors miss it by {rest:.1e} of a row; "
            f"its numerical rank is {np.linalg.matrix_rank(matrix)}"
        )
    return left, right


def as_stack(blocks: Any, name: str = "blocks", first: int = 0, square: bool = True) -> Array:
    """An array of shape (n, p, m) from an array or a sequence of matrices, called A_first on."""
    if isinstance(blocks, list | tuple) or getattr(blocks, "dtype", None) == np.dtype(object):
        blocks = _stack([as_real(b, f"A_{first + i}") for i, b in enumerate(blocks)], name, first)
    blocks = as_real(blocks, name)
    shape = blocks.shape
    if blocks.size == 0:
        raise ValueError(f"{name} is empty: got shape {shape}; a chain needs blocks and phases")
    if blocks.ndim != 3:
        raise ValueError(f"{name} must have shape (N + 1, m, m), got shape {shape}{_cure(shape)}")
    if square and shape[1] != shape[2]:
        cure = "; move the last axis first with np.moveaxis(A, -1, 0)" * (shape[0] == shape[1])
        raise ValueError(f"each block must be square, but {name} has shape {shape}{cure}")
    return blocks


def _stack(matrices: list[Array], name: str, first: int) -> Any:
    for i, matrix in enumerate(matrices):
        if matrix.shape != matrices[0].shape:
            raise ValueError(
                f"{name} is ragged: A_{first + i} has shape {matrix.shape}, "
                f"but A_{first} has shape {matrices[0].shape}"
            )
    return jnp.stack(matrices) if is_traced(matrices) else np.array(matrices)


def _cure(shape: tuple[int, ...]) -> str:
    match shape:
        case (_,):
            return "; for a chain with one phase, use np.reshape(A, (-1, 1, 1))"
        case (m, n) if n > m and n % m == 0:
            return f"; split [A0 A1 ... AN] with np.hsplit(A, {n // m})"
        case (n, m) if n > m and n % m == 0:
            return f"; split [A0; A1; ...; AN] with np.vsplit(A, {n // m})"
        case (_, _, _, _, *_):
            return "; map over a batch of chains with jax.vmap"
    return ""


def diagnose(status: Status, stack: np.ndarray, continuous: bool) -> str:
    """Name the entry or the row that gave this `status`, and its likely cure."""
    if status == Status.NOT_FINITE:
        i, row, column = np.unravel_index(np.argmin(np.isfinite(stack)), stack.shape)
        return f"A_{i} has {stack[i, row, column]} at row {row}, column {column}: it must be finite"
    totals, target = stack.sum((0, 2)), 0 if continuous else 1
    sizes = np.abs(stack).sum((0, 2)) + np.finfo(stack.dtype).tiny
    if status == Status.ROW_SUMS:
        row = np.argmax((totals - target) / sizes)
        excess = totals[row] - target
        if continuous and np.allclose(totals, 1, atol=_TYPED):
            cure = "these look like probabilities; drop continuous=True"
        elif continuous:
            cure = "the diagonal of A_1 must be minus the sum of the row's other rates"
        elif excess <= _TYPED:
            cure = "if that is rounding, renormalise with A / A.sum((0, 2))[:, None]"
        elif np.allclose(stack.sum((0, 1)), 1, atol=_TYPED):
            cure = "the columns sum to 1, so transpose each block"
        else:
            cure = "the probabilities in a row of A_0 + ... + A_N can add up to at most 1"
        found = f"{totals[row]:.12g}, which is {excess:.2g} above {target}"
        return f"row {row} of the blocks sums to {found}: {cure}"
    moves = stack.copy()
    np.fill_diagonal(moves[1], 0)
    is_generator = not continuous and moves.min() >= 0 and (totals <= _TYPED * sizes).all()
    suspects = moves if continuous else stack
    i, row, column = np.unravel_index(np.argmin(suspects / sizes[:, None]), stack.shape)
    found = (
        f"A_{i} has the negative entry {stack[i, row, column]:.6g} at row {row}, column {column}"
    )
    if is_generator:
        return f"{found}, and the rows sum to 0; pass continuous=True for generator blocks"
    if continuous:
        return f"{found}: only the diagonal of A_1 may be negative"
    return f"{found}: probabilities must be at least 0"
