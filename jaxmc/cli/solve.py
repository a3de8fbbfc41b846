"""Solve G = sum A_i G^i or R = sum R^i A_i for the blocks in a file."""

import argparse
from typing import get_args

import numpy as np

from jaxmc.cli import rounding
from jaxmc.cli.common import add_text_options, check_output, pick, print_facts
from jaxmc.equations import CyclicReduction, FixedPoint, NewtonShamanskii, solve_g, solve_r
from jaxmc.equations.method import Method
from jaxmc.files import read_blocks
from jaxmc.files.disk import naming
from jaxmc.files.layouts import Layout
from jaxmc.files.results import SUFFIXES, result_format, write_result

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `jaxmc solve`."""
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help=".npy, .npz, .mat or text (default: an example)")
    add(
        "-m",
        "--matrix",
        type=str.upper,
        choices=["G", "R"],
        default="G",
        help="G (default), with A_0 one level down, or R, with A_0 one level up",
    )
    add("-c", "--continuous", action="store_true", help="the blocks are those of a generator")
    add("-o", "--output", metavar="FILE", help=f"write the matrix to {', '.join(SUFFIXES)}")

    add = parser.add_mutually_exclusive_group().add_argument
    add("--renormalize", "--renormalise", action="store_true", help="mend rounded row sums")
    add("--substochastic", action="store_true", help="rows just short of their sum do lose mass")

    add = parser.add_argument_group("method (default: chosen from the chain)").add_argument
    add("--method", choices=_METHODS)
    add("--reuse", type=int, metavar="N", help="Newton-Shamanskii steps for each factorisation")
    add("--step", choices=["interpolation", "schur"], help="Newton-Shamanskii's step solver")
    add("--tol", type=float, help="the residual to stop at")
    add("--max-steps", type=int, metavar="N", help="the limit on steps")

    reading = parser.add_argument_group("reading the file (default: worked out from it)")
    reading.add_argument(
        "--variable",
        metavar="NAMES",
        type=lambda text: [name.strip() for name in text.split(",")],
        help="the array in a .npz or .mat file, or one for each block, as in down,local,up",
    )
    reading.add_argument("--layout", choices=get_args(Layout))
    add_text_options(reading)


def run(options: argparse.Namespace) -> None:
    """Read, solve, write and report."""
    method, continuous = _method(options), options.continuous
    if options.output is not None:
        check_output(options.output, options.file)
        result_format(options.output)
    given = _example(options) if options.file is None else _read(options)
    source = options.file or "the built-in example"
    with naming(source):
        blocks = rounding.renormalize(given, continuous) if options.renormalize else given
        rounding.refuse_rounded(blocks, continuous, options.substochastic)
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
    miss = rounding.largest_miss(given, continuous)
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


def _read(options: argparse.Namespace) -> rounding.Blocks:
    return read_blocks(options.file, **pick(options, "variable layout separator decimal"))


def _example(options: argparse.Namespace) -> rounding.Blocks:
    blocks = _EXAMPLE.copy()
    if options.continuous:
        blocks[1] -= np.eye(2)
    return blocks
