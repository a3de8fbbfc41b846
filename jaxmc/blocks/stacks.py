"""Users' blocks as one array, and in words, what is wrong with them if they cannot be used."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core.arrays import as_real
from jaxmc.core.status import Status, is_traced

# Rows that miss their sum by no more than this were probably typed to a few decimals.
_TYPED = 1e-2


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
