"""The blocks of a chain as users give them, and the rules that they have to keep."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxmc.core.arrays import as_real, epsilon, namespace, sum_tolerance
from jaxmc.core.checks import Rule
from jaxmc.core.status import Status

# The slack in a sign or a row sum, in roundings of the diagonal entry; the solvers allow the same.
_ROUNDINGS = 32
_CURE_OF_REPEATING = (
    "a chain that loses or gains mass has no steady state; renormalise if it is rounding"
)
_CURE_OF_BOUNDARY = "the boundary blocks must make up the rest of each row"


class Entries(NamedTuple):
    """A block, or a stack of them. `local` is true of the blocks that hold a diagonal."""

    name: str
    blocks: Any
    local: Any = False

    def rules(self, *, continuous: bool) -> list[Rule]:
        """Every entry is finite, and none is below 0 by more than rounding unless it may be."""
        name, blocks, local = self
        unit = abs(blocks).max(-1, keepdims=True) if continuous else 1
        free = np.reshape(local, (*np.shape(local), 1, 1)) & continuous
        diagonal = namespace(blocks).eye(*blocks.shape[-2:], dtype=bool)
        negative = (blocks < -_ROUNDINGS * epsilon(blocks.dtype) * unit) & ~(free & diagonal)

        def explain(demand: str, index: tuple[int, ...]) -> str:
            *stack, row, column = index
            place = f"{blocks[index]:.6g} at row {row}, column {column}"
            return f"{name}{stack or ''} has the entry {place}: {demand}"

        if continuous:
            signs = "only the diagonal of a local block may be negative"
        else:
            signs = "probabilities cannot be negative; for rates, pass continuous=True"
        not_finite = ~(abs(blocks) < np.inf)
        return [
            Rule(not_finite, functools.partial(explain, "it must be finite"), Status.NOT_FINITE),
            Rule(negative, functools.partial(explain, signs), Status.NEGATIVE),
        ]


class Rows(NamedTuple):
    """The rows of the levels from `first` on: their `local` blocks, and the sums of the others.

    `name` may refer to the level as {n}. Rows that are not `present` are padding.
    """

    name: str
    local: Any
    others: Any
    first: int = 0
    present: Any = True

    def rule(self, *, continuous: bool, repeating: bool) -> Rule:
        """Each row has its sum. The diagonal is kept apart, so it cannot hide a rare move."""
        xp = namespace(self.local, self.others)
        stay = self.local.diagonal(axis1=-2, axis2=-1)
        moves = (self.local * ~xp.eye(stay.shape[-1], dtype=bool)).sum(-1) + self.others
        miss = abs(stay - (not continuous) + moves)
        rounding = _ROUNDINGS * epsilon(stay.dtype) * abs(stay)
        wrong = (miss > sum_tolerance(stay.dtype) * moves + rounding) & self.present

        def explain(index: tuple[int, ...]) -> str:
            total, level = (stay + moves)[index], self.first + sum(index[:-1])
            cure = _CURE_OF_REPEATING if repeating else _CURE_OF_BOUNDARY
            if continuous and np.isclose(total, 1):
                cure = "if these are probabilities, drop continuous=True"
            return (
                f"row {index[-1]} of {self.name.format(n=level)} sums to {total:.15g}, "
                f"not {int(not continuous)}; {cure}"
            )

        return Rule(wrong, explain, Status.ROW_SUMS if repeating else Status.BOUNDARY)


def as_matrix(name: str, value: Any, dtype: DTypeLike | None = None) -> Any:
    """A copy of one matrix. A number is a matrix with one entry."""
    array = as_real(value, name)
    if array.ndim not in (0, 2) or array.size == 0:
        raise ValueError(
            f"{name} must be a matrix with at least one entry, got shape {array.shape}"
        )
    return namespace(array).array(array.reshape(array.shape or (1, 1)), dtype)


def as_matrices(name: str, value: Any, dtype: DTypeLike) -> Any:
    """Matrices as one stack if their shapes agree, else as a list. One matrix is a stack too."""
    if isinstance(value, list | tuple) and value and as_real(value[0], name).ndim == 2:
        blocks = [as_matrix(f"{name}[{k}]", matrix, dtype) for k, matrix in enumerate(value)]
        return blocks if len({b.shape for b in blocks}) > 1 else namespace(blocks).stack(blocks)
    array = as_real(value, name)
    if array.ndim > 3 or array.size == 0:
        raise ValueError(f"{name} must be a sequence of matrices, got shape {array.shape}")
    shape = array.shape[-2:] if array.ndim >= 2 else (1, 1)
    return namespace(array).array(array.reshape(-1, *shape), dtype)


def shapes_of(blocks: Any) -> list[tuple[int, ...]]:
    """The shape of each matrix of what `as_matrices` gave."""
    if isinstance(blocks, list):
        return [matrix.shape for matrix in blocks]
    return [blocks.shape[1:]] * len(blocks)


def require_block_shape(name: str, shape: tuple, wanted: tuple, given: bool = True) -> None:
    """Shapes are known under a trace as well, so a wrong one always raises."""
    if shape != wanted:
        found = f"it has shape {shape}" if given else "it was left out; give it too"
        raise ValueError(f"the sizes of the levels need {name} of shape {wanted}, but {found}")
