"""Fit a MAP to a trace of arrivals, and compare the waits that it predicts with a replay."""

import argparse
import math

from jaxmc.cli import reading
from jaxmc.cli.common import number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `jaxmc fit`."""
    load = number("a load between 0 and 1", lambda x: 0 < x < 1)
    not_negative = number("a number from 0 up", lambda x: 0 <= x < math.inf)

    def loads(text: str) -> list[float]:
        return [load(part) for part in text.split(",")]

    add = parser.add_argument
    add("trace", metavar="TRACE", help="a log of timestamps or intervals")
    add("-o", "--output", metavar="FILE", help="save the model as JSON, for jaxmc.load_model")
    add("-t", "--target", type=not_negative, metavar="WAIT", help="find the rate that meets it")
    add(
        "-p",
        "--percentile",
        type=number("a percentile from 1 to below 100, like 99.9", lambda x: 1 <= x < 100),
        default=99,
        metavar="P",
        help="of the wait, for the table and the target (default: 99)",
    )
    add("--loads", type=loads, help="the rows of the table (default: 0.2,...,0.9)")
    add(
        "--service-scv",
        type=not_negative,
        default=1,
        metavar="SCV",
        help="variance over squared mean of a service: 1 is exponential (default), 0 is fixed",
    )

    add = parser.add_argument_group("fitting").add_argument
    add("--order", type=int, default=6, metavar="N", help="the number of phases (default: 6)")
    add(
        "--match-waits",
        type=lambda text: [] if text == "none" else loads(text),
        metavar="LOADS",
        help="where to match the replayed wait, or 'none' (default: 0.3,0.5,0.7,0.8); a target "
        "adds loads around its answer, and needs no others",
    )
    add(
        "--measure",
        choices=["mean", "percentile"],
        help="of the wait, to match (default: the percentile with a target, else the mean)",
    )
    add(
        "--resolution",
        type=not_negative,
        metavar="TICK",
        help="what the timestamps were rounded to (default: read from them)",
    )
    add("--starts", type=int, metavar="N", help="the number of random starting points")
    add("--max-steps", type=int, metavar="N", help="the limit on steps for each start")
    add(
        "--seed",
        type=number("a whole number from 0 to 2^32 - 1", lambda x: x % 1 == 0 <= x < 2**32),
        default=0,
        help="of the starting points and the replay (default: 0)",
    )
    reading.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    """Import the solvers, and fit."""
    from jaxmc.cli import fitting

    fitting.run(options)
