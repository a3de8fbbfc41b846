"""What makes the blocks of a chain valid.

The rules are written once for NumPy and JAX, so the eager error and the traced status agree.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxmc.core.arrays import as_real, epsilon, namespace, sum_tolerance

# The slack in a sign or a row sum, in roundings of the diagonal entry; the solvers allow the same.
_ROUNDINGS = 32


class Entries(NamedTuple):
    """A block, or a stack of them. `local` is true of the blocks that hold a diagonal."""

    name: str
    blocks: Any
    local: Any = False

    def not_finite(self) -> Any:
        """Which entries are NaN or infinite."""
        return ~(abs(self.blocks) < np.inf)

    def negative(self, continuous: bool) -> Any:
        """Which entries are below 0 by more than rounding, and may not be."""
        blocks = self.blocks
        unit = abs(blocks).max(-1, keepdims=True) if continuous else 1
        free = np.reshape(self.local, (*np.shape(self.local), 1, 1)) & continuous
        diagonal = namespace(blocks).eye(*blocks.shape[-2:], dtype=bool)
        return (blocks < -_ROUNDINGS * epsilon(blocks.dtype) * unit) & ~(free & diagonal)

    def enforce(self, continuous: bool) -> None:
        """Raise for the first bad entry."""
        if continuous:
            signs = "only the diagonal of a local block may be negative"
        else:
            signs = "probabilities cannot be negative; for rates, pass continuous=True"
        rules = (self.not_finite(), "it must be finite"), (self.negative(continuous), signs)
        for broken, demand in rules:
            if broken.any():
                *stack, row, column = index = tuple(np.argwhere(broken)[0].tolist())
                raise ValueError(
                    f"{self.name}{stack or ''} has the entry {self.blocks[index]:.6g} at "
                    f"row {row}, column {column}: {demand}"
                )


class Rows(NamedTuple):
    """The rows of the levels from `first` on: their `local` blocks, and the sums of the others.

    `name` may refer to the level as {n}. Rows that are not `present` are padding.
    """

    name: str
    local: Any
    others: Any
    first: int = 0
    present: Any = True

    def wrong(self, continuous: bool) -> Any:
        """Which rows miss their sum. The diagonal is kept apart, so it cannot hide a rare move."""
        stay = self.local.diagonal(axis1=-2, axis2=-1)
        eye = namespace(stay).eye(stay.shape[-1], dtype=bool)
        moves = (self.local * ~eye).sum(-1) + self.others
        miss = abs(stay - (not continuous) + moves)
        rounding = _ROUNDINGS * epsilon(stay.dtype) * abs(stay)
        return (miss > sum_tolerance(stay.dtype) * moves + rounding) & self.present

    def enforce(self, continuous: bool, cure: str) -> None:
        """Raise for the first bad row."""
        wrong = np.atleast_2d(self.wrong(continuous))
        if wrong.any():
            level, row = np.argwhere(wrong)[0]
            total = np.atleast_2d(self.local.sum(-1) + self.others)[level, row]
            if continuous and np.isclose(total, 1):
                cure = "if these are probabilities, drop continuous=True"
            raise ValueError(
                f"row {row} of {self.name.format(n=self.first + level)} sums to {total:.15g}, "
                f"not {int(not continuous)}; {cure}"
            )


def block(name: str, value: Any, dtype: DTypeLike | None = None) -> Any:
    """A copy of one matrix. A number is a matrix with one entry."""
    array = as_real(value, name)
    if array.ndim not in (0, 2) or array.size == 0:
        raise ValueError(
            f"{name} must be a matrix with at least one entry, got shape {array.shape}"
        )
    return namespace(array).array(array.reshape(array.shape or (1, 1)), dtype)


def sequence(name: str, value: Any, dtype: DTypeLike) -> Any:
    """Matrices as one stack if their shapes agree, else as a list. One matrix is a stack too."""
    if isinstance(value, list | tuple) and value and as_real(value[0], name).ndim == 2:
        blocks = [block(f"{name}[{k}]", matrix, dtype) for k, matrix in enumerate(value)]
        return blocks if len({b.shape for b in blocks}) > 1 else namespace(blocks).stack(blocks)
    array = as_real(value, name)
    if array.ndim > 3 or array.size == 0:
        raise ValueError(f"{name} must be a sequence of matrices, got shape {array.shape}")
    shape = array.shape[-2:] if array.ndim >= 2 else (1, 1)
    return namespace(array).array(array.reshape(-1, *shape), dtype)


def shapes(blocks: Any) -> list[tuple[int, ...]]:
    """The shape of each matrix of a `sequence`."""
    if isinstance(blocks, list):
        return [matrix.shape for matrix in blocks]
    return [blocks.shape[1:]] * len(blocks)


def require_shape(name: str, shape: tuple, wanted: tuple, given: bool = True) -> None:
    """Shapes are known under a trace as well, so a wrong one always raises."""
    if shape != wanted:
        found = f"it has shape {shape}" if given else "it was left out; give it too"
        raise ValueError(f"the sizes of the levels need {name} of shape {wanted}, but {found}")
