"""Find how many servers keep the waits of a log within a target, by replaying it."""

import argparse
import math

from jaxmc.cli import reading
from jaxmc.cli.common import number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `jaxmc plan`."""
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a log of requests (default: a synthetic one)")
    add(
        "--target",
        type=number("a wait of 0 or more", lambda x: 0 <= x < math.inf),
        metavar="WAIT",
        help="the longest acceptable wait before service, in seconds if the log has a unit",
    )
    add(
        "--percentile",
        type=number("a percentage from 1 to 100, such as 99", lambda x: 1 <= x <= 100),
        default=99.0,
        metavar="P",
        help="the percentage of requests that must meet the target (default: 99)",
    )
    add(
        "--growth",
        type=number("a positive factor, such as 1.5", lambda x: 0 < x < math.inf),
        metavar="FACTOR",
        help="also answer for requests that come so many times as fast",
    )
    add("--by", choices=["hour"], help="also give a schedule by hour of day")
    add("--json", action="store_true", help="print the report for programs")
    add("--plot", metavar="FILE", help="draw it, as .png, .svg or .pdf")

    add = parser.add_argument_group("a differentiable model").add_argument
    add("--fit", action="store_true", help="fit a queue that has the replay's percentile")
    add("-o", "--output", metavar="FILE", help="save that queue for load_model; implies --fit")
    add("--order", type=int, metavar="N", help="the phases of its arrivals (default: 6)")
    add("--seed", type=int, default=0, help="of the fit's starting points (default: 0)")
    reading.add_arguments(parser, service=True)


def run(options: argparse.Namespace) -> None:
    """Import the replay, and plan."""
    from jaxmc.cli import planning

    planning.run(options)
