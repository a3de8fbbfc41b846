"""Rows that miss their sum because the entries were typed or saved with few digits.

The solver would take a row that sums to 0.9999 as losing mass. Near drift 1 that changes the
answer by about the square root of the loss, so the user has to say which is meant.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.core.arrays import epsilon, sum_tolerance

Blocks = NDArray[np.floating[Any]]

# Two decimals in each of ten entries can miss by this share of the row. More is a mistake.
_MOST_ROUNDING = 0.05
# A row that is short by more than this share is taken to be so on purpose.
_MOST_DOUBT = 0.011
# Adding up a row costs no more than this many roundings.
_ROUNDINGS = 32
# Entries that use more digits than this were computed, not typed.
_MOST_DIGITS = 14


def refuse_rounded(blocks: Blocks, continuous: bool, loses_mass: bool) -> None:
    """Raise if rounding explains why the rows miss their sum. Other faults are the solver's."""
    if not _has_valid_signs(blocks, continuous):
        return
    misses, sizes = _misses(blocks, continuous)
    is_over = (misses > sum_tolerance(blocks.dtype) * sizes).any()
    is_short = (-misses > _ROUNDINGS * epsilon(blocks.dtype) * sizes).any() and not loses_mass
    if (abs(misses) > _MOST_DOUBT * sizes).any() or not (is_over or is_short):
        return
    if is_over or (-misses <= blocks[:, 0].size * _half_unit(blocks)).all():
        row = int(abs(misses).argmax())
        raise ValueError(
            f"row {row} of the blocks sums to {blocks[:, row].sum():.14g}, not "
            f"{int(not continuous)}, which looks like rounding; pass --renormalize to mend the rows"
            + ("" if is_over else ", or --substochastic if they really lose mass")
        )


def renormalize(blocks: Blocks, continuous: bool) -> Blocks:
    """Scale each row to sum to 1, or in continuous time set the diagonal to make it 0."""
    if not _has_valid_signs(blocks, continuous):
        return blocks
    misses, sizes = _misses(blocks, continuous)
    if (too_far := abs(misses) > _MOST_ROUNDING * sizes).any():
        row = int(too_far.argmax())
        raise ValueError(
            f"row {row} of the blocks sums to {blocks[:, row].sum():.6g}, too far from "
            f"{int(not continuous)} for rounding, so --renormalize would hide a mistake"
        )
    if not continuous:
        return blocks / blocks.sum((0, 2))[:, None]
    moves = _moves(blocks)
    np.fill_diagonal(moves[1], -moves.sum((0, 2)))
    return moves


def largest_miss(blocks: Blocks, continuous: bool) -> float:
    """How far the worst row is from its sum."""
    return float(abs(_misses(blocks, continuous)[0]).max())


def _misses(blocks: Blocks, continuous: bool) -> tuple[Blocks, Blocks]:
    """Each row's excess over its target, and the size against which to judge it."""
    sums = blocks.sum((0, 2), dtype=np.float64)
    return (sums, abs(blocks[1].diagonal())) if continuous else (sums - 1, np.ones_like(sums))


def _moves(blocks: Blocks) -> Blocks:
    moves = blocks.copy()
    np.fill_diagonal(moves[1], 0)
    return moves


def _has_valid_signs(blocks: Blocks, continuous: bool) -> bool:
    lowest = (_moves(blocks) if continuous else blocks).min()
    has_rates = not continuous or blocks[1].diagonal().min() < 0
    return bool(np.isfinite(blocks).all() and lowest >= 0 and has_rates)


def _half_unit(blocks: Blocks) -> float:
    """Half a unit in the last digit of the largest entry, or 0 if every digit is in use."""
    entries = abs(blocks[abs(blocks) > np.finfo(blocks.dtype).tiny ** 0.5]).astype(np.float64)
    decades = 10 ** np.floor(np.log10(entries))
    for digits in range(1, min(_MOST_DIGITS, np.finfo(blocks.dtype).precision - 1) + 1):
        scaled = entries / decades * 10 ** (digits - 1)
        if np.allclose(scaled, scaled.round(), rtol=4 * epsilon(blocks.dtype), atol=0):
            return 5 * decades.max(initial=0) / 10**digits
    return 0.0
