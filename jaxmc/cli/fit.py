"""Fit a MAP to a trace of arrivals, and compare the waits that it predicts with a replay."""

import argparse
import math
import sys
from collections.abc import Callable
from typing import get_args

import jax

from jaxmc.cli.common import add_text_options, check_output, pick, print_facts
from jaxmc.cli.comparison import Comparison
from jaxmc.files import read_trace, save_model
from jaxmc.files.columns import Meaning
from jaxmc.files.disk import naming
from jaxmc.files.trace import Ties
from jaxmc.fitting import fit_map
from jaxmc.processes import Deterministic, PhaseType, exponential

_MATCHED = [0.3, 0.5, 0.7, 0.8]
_SHOWN = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `jaxmc fit`."""
    load = _number("a load between 0 and 1", lambda x: 0 < x < 1)
    not_negative = _number("a number from 0 up", lambda x: 0 <= x < math.inf)

    def loads(text: str) -> list[float]:
        return [load(part) for part in text.split(",")]

    add = parser.add_argument
    add("trace", metavar="TRACE", help="timestamps or intervals, as delimited text")
    add("-o", "--output", metavar="FILE", help="save the model as JSON, for jaxmc.load_model")
    add("-t", "--target", type=not_negative, metavar="WAIT", help="find the rate that meets it")
    add(
        "-p",
        "--percentile",
        type=_number("a percentile from 1 to below 100, like 99.9", lambda x: 1 <= x < 100),
        default=99,
        metavar="P",
        help="of the wait, for the table and the target (default: 99)",
    )
    add("--loads", type=loads, default=_SHOWN, help="the rows of the table (default: 0.2,...,0.9)")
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
        type=lambda text: None if text == "none" else loads(text),
        default=_MATCHED,
        metavar="LOADS",
        help="where to match the replayed mean wait (default: 0.3,0.5,0.7,0.8), or 'none'",
    )
    add("--starts", type=int, metavar="N", help="the number of random starting points")
    add("--max-steps", type=int, metavar="N", help="the limit on steps for each start")
    add(
        "--seed",
        type=_number("a whole number from 0 to 2^32 - 1", lambda x: x % 1 == 0 <= x < 2**32),
        default=0,
        help="of the starting points and the replay (default: 0)",
    )

    reading = parser.add_argument_group("reading the trace (default: worked out from it)")
    add = reading.add_argument
    add("--column", type=_column, help="its name, or its position from 0")
    add("--kind", choices=get_args(Meaning))
    add("--start", type=float, metavar="TIME", help="when observation began")
    add("--ties", choices=get_args(Ties), help="what to do with equal timestamps (default: keep)")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add("--timezone", metavar="NAME", help="of local times, such as Europe/Paris")
    add("--encoding", metavar="NAME")
    add_text_options(reading)


def run(options: argparse.Namespace) -> None:
    """Read, fit, save and report."""
    if options.output is not None:
        check_output(options.output, options.trace)
    service, key = _service(options.service_scv), jax.random.key(int(options.seed))
    reading = "column kind start ties dayfirst timezone encoding separator decimal"
    intervals = read_trace(options.trace, **pick(options, reading))
    with naming(options.trace):
        fit = fit_map(
            intervals,
            options.order,
            key=key,
            service=service if options.match_waits else None,
            progress=None if sys.stderr.isatty() else False,
            **pick(options, "match_waits starts max_steps"),
        )
    facts = {
        "trace": f"{len(intervals):,} intervals from {options.trace}",
        "unit": "seconds if the file has dates or times, and otherwise its own",
        "intervals": f"mean {intervals.mean():.6g}, squared coefficient of variation "
        f"{intervals.var() / intervals.mean() ** 2:.3g}, {(intervals == 0).sum():,} of length 0",
        "model": f"MAP of order {options.order}, "
        + ("converged" if fit.converged else "NOT converged; raise --max-steps"),
        "likelihood": f"log {fit.log_likelihood:,.1f}, AIC {fit.aic:,.1f}",
        "queue": f"one server, squared coefficient of variation of service {options.service_scv:g}",
    }
    if options.output is not None:
        save_model(options.output, fit.model)
        facts["written"] = options.output
    print_facts(facts)

    comparison = Comparison(intervals, fit.model, service, options.percentile, key)
    comparison.print_waits(options.loads, options.match_waits or [])
    if options.target is not None:
        comparison.print_rates(options.target)


def _service(scv: float) -> PhaseType | Deterministic:
    if scv == 0:
        return Deterministic(1.0)
    return exponential(1.0) if scv == 1 else PhaseType.from_mean_scv(1.0, scv)


def _column(text: str) -> str | int:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _number(meaning: str, is_valid: Callable[[float], bool]) -> Callable[[str], float]:
    """A parser that refuses a bad option before the fit, not after it."""

    def parse(text: str) -> float:
        try:
            if is_valid(float(text)):
                return float(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {meaning}, got {text!r}")

    return parse
