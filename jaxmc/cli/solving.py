"""The work of `jaxmc solve`."""

import argparse

import numpy as np

from jaxmc.cli import rounding
from jaxmc.cli.common import check_output, pick, print_facts
from jaxmc.equations import CyclicReduction, FixedPoint, NewtonShamanskii, solve_g, solve_r
from jaxmc.equations.method import Method
from jaxmc.files import read_blocks
from jaxmc.files.disk import naming
from jaxmc.files.results import result_format, write_result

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
