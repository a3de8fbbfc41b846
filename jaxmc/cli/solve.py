"""`jaxmc solve`: read blocks, deal with rows whose sums were rounded, and solve for G or R."""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.cli.common import check_output, pick, print_facts, source_of, title_of
from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.equations import CyclicReduction, FixedPoint, NewtonShamanskii, solve_g, solve_r
from jaxmc.equations.method import Method
from jaxmc.files import read_blocks
from jaxmc.files.arrays import result_format, write_result
from jaxmc.files.disk import naming

_METHODS = {
    "newton-shamanskii": NewtonShamanskii,
    "cyclic-reduction": CyclicReduction,
    "fixed-point": FixedPoint,
}
# A slotted queue that serves one customer a slot. Up to three arrive, in calm and busy phases.
_EXAMPLE = np.array(
    [
        [[0.63, 0.07], [0.04, 0.16]],
        [[0.18, 0.02], [0.06, 0.24]],
        [[0.09, 0.01], [0.06, 0.24]],
        [[0.00, 0.00], [0.04, 0.16]],
    ]
)
# The largest order whose rows fit in 100 columns.
_SMALL = 8

Blocks = NDArray[np.floating[Any]]

# Two decimals in each of ten entries can miss by this share of the row. More is a mistake.
_MOST_ROUNDING = 0.05
# A row that is short by more than this share is taken to be so on purpose.
_LEAST_INTENDED_LOSS = 0.011
# Adding up a row costs no more than this many roundings.
_ROUNDINGS = 32
# Entries that use more digits than this were computed, not typed.
_MOST_DIGITS = 14


def run(options: argparse.Namespace) -> None:
    """Read, solve, write and report."""
    method, continuous = _method(options), options.continuous
    if options.output is not None:
        check_output(options.output, options.file)
        result_format(options.output)
    given = _example(options) if options.file is None else _read(options)
    source = title_of(options.file or "the built-in example")
    with naming(source):
        blocks = _renormalized(given, continuous) if options.renormalize else given
        _refuse_rounded(blocks, continuous, options.substochastic)
        solver = solve_g if options.matrix == "G" else solve_r
        solution = solver(
            blocks,
            continuous=continuous,
            method=method,
            tol=options.tol,
            max_steps=options.max_steps,
        )
    matrix, m = np.asarray(solution.value), blocks.shape[-1]
    if options.output is not None:
        notes = {name: np.asarray(getattr(solution, name)) for name in ("drift", "residual")}
        write_result(options.output, options.matrix, matrix, notes)

    time = "continuous" if continuous else "discrete"
    facts = {
        "blocks": f"{len(blocks)} of {m} x {m}, {blocks.dtype}, from {source}",
        "chain": f"{'M/G/1' if options.matrix == 'G' else 'GI/M/1'}-type, in {time} time",
        "drift": f"{solution.drift:.12g}",
        "class": solution.recurrence,
        "residual": f"{solution.residual:.1e}",
        "steps": f"{solution.steps} (factorisations: {solution.factorizations})",
    }
    miss = _largest_miss(given, continuous)
    if options.renormalize:
        facts["rows"] = f"renormalised; their sums were off by up to {miss:.2g}"
    elif solution.recurrence == "substochastic":
        facts["rows"] = f"lose up to {miss:.2g}; pass --renormalize if they should not"
    if options.output is not None:
        facts["written"] = options.output
    elif m > _SMALL:
        facts[options.matrix] = "too large to show; pass --output to write it"
    print_facts(facts)
    if m <= _SMALL:
        print(f"\n{options.matrix} =")
        for row in matrix:
            print("".join(f"  {x:10.8f}" if x == 0 or x >= 1e-4 else f"  {x:10.4e}" for x in row))


def _method(options: argparse.Namespace) -> Method | None:
    tuning = pick(options, "reuse step")
    if not tuning:
        return _METHODS[options.method]() if options.method else None
    if _METHODS.get(options.method, NewtonShamanskii) is not NewtonShamanskii:
        raise ValueError(f"--reuse and --step apply to newton-shamanskii, not {options.method}")
    return NewtonShamanskii(**tuning)


def _read(options: argparse.Namespace) -> Blocks:
    return read_blocks(
        source_of(options.file), **pick(options, "variable layout separator decimal sheet")
    )


def _example(options: argparse.Namespace) -> Blocks:
    blocks = _EXAMPLE.copy()
    if options.continuous:
        blocks[1] -= np.eye(2)
    return blocks


def _refuse_rounded(blocks: Blocks, continuous: bool, loses_mass: bool) -> None:
    """Raise if rounding explains why the rows miss their sum. Other faults are the solver's.

    The solver would take a row that sums to 0.9999 as losing mass. Near drift 1 that changes the
    answer by about the square root of the loss, so the user has to say which is meant.
    """
    if not _has_valid_signs(blocks, continuous):
        return
    misses, sizes = _misses(blocks, continuous)
    is_over = (misses > sum_tolerance(blocks.dtype) * sizes).any()
    is_short = (-misses > _ROUNDINGS * epsilon(blocks.dtype) * sizes).any() and not loses_mass
    if (abs(misses) > _LEAST_INTENDED_LOSS * sizes).any() or not (is_over or is_short):
        return
    if is_over or (-misses <= blocks[:, 0].size * _half_unit(blocks)).all():
        row = int(abs(misses).argmax())
        raise ValueError(
            f"row {row} of the blocks sums to {blocks[:, row].sum():.14g}, not "
            f"{int(not continuous)}, which looks like rounding; pass --renormalize to mend the rows"
            + ("" if is_over else ", or --substochastic if they really lose mass")
        )


def _renormalized(blocks: Blocks, continuous: bool) -> Blocks:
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


def _largest_miss(blocks: Blocks, continuous: bool) -> float:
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
