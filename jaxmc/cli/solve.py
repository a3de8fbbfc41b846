"""Solve G = sum A_i G^i or R = sum R^i A_i for the blocks in a file."""

import argparse
from typing import get_args

from jaxmc.cli.common import add_text_options
from jaxmc.files.choices import SUFFIXES, Layout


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
    add("--method", choices=["newton-shamanskii", "cyclic-reduction", "fixed-point"])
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
    """Import the solvers, and solve."""
    from jaxmc.cli import solving

    solving.run(options)
