"""The flags of every subcommand. It imports no NumPy or JAX, so that `--help` answers at once."""

import argparse
import math
from collections.abc import Callable
from typing import get_args

from jaxmc.files.choices import SUFFIXES, Layout, Meaning, Stamps, Ties, Unit


def _solve_flags(parser: argparse.ArgumentParser) -> None:
    """Solve G = sum A_i G^i or R = sum R^i A_i for the blocks in a file."""
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help=".npy, .npz, .mat, .xlsx or text, or - for standard input (default: an example)",
    )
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
    _add_text_flags(reading)


def _fit_flags(parser: argparse.ArgumentParser) -> None:
    """Fit a MAP to a trace of arrivals, and compare the waits that it predicts with a replay."""
    load = _number("a load between 0 and 1", lambda x: 0 < x < 1)
    not_negative = _number("a number from 0 up", lambda x: 0 <= x < math.inf)

    def loads(text: str) -> list[float]:
        return [load(part) for part in text.split(",")]

    add = parser.add_argument
    add("trace", metavar="TRACE", help="a log of timestamps or intervals, or - for standard input")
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
        type=_number("a whole number from 0 to 2^32 - 1", lambda x: x % 1 == 0 <= x < 2**32),
        default=0,
        help="of the starting points and the replay (default: 0)",
    )
    add_log_flags(parser)


def _plan_flags(parser: argparse.ArgumentParser) -> None:
    """Find how many servers keep the waits of a log within a target, by replaying it."""
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a log of requests, or - for standard input (default: a synthetic one)",
    )
    add(
        "--target",
        type=_number("a wait of 0 or more", lambda x: 0 <= x < math.inf),
        metavar="WAIT",
        help="the longest acceptable wait before service, in seconds if the log has a unit",
    )
    add(
        "--percentile",
        type=_number("a percentage from 1 to 100, such as 99", lambda x: 1 <= x <= 100),
        default=99.0,
        metavar="P",
        help="the percentage of requests that must meet the target (default: 99)",
    )
    add(
        "--growth",
        type=_number("a positive factor, such as 1.5", lambda x: 0 < x < math.inf),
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
    add_log_flags(parser, service=True)


def _staff_flags(parser: argparse.ArgumentParser) -> None:
    """Find the servers that each interval of a forecast needs, or judge those that it lists."""
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a row for each interval: its start, its calls, and perhaps the servers on duty; "
        "or - for standard input (default: an example)",
    )
    add("--service-time", metavar="TIME", help="the mean, as in 4min; a bare number is seconds")
    add("--target", metavar="TIME", help="the longest acceptable wait, as in 20s")
    add(
        "--percentile",
        type=_number("a percentage from 1 to below 100, such as 80", lambda x: 1 <= x < 100),
        default=80.0,
        metavar="P",
        help="the percentage of calls that must meet the target in each interval (default: 80)",
    )
    add("--patience", metavar="TIME", help="the mean wait before hanging up (default: for ever)")
    add(
        "--shrinkage",
        type=_share,
        default=0.0,
        metavar="SHARE",
        help="of those rostered, who are not on duty, as in 30%% or 0.3",
    )
    add(
        "--periodic",
        action="store_true",
        help="the intervals repeat, like a week that never closes",
    )
    add("--json", action="store_true", help="print the report for programs")
    add("-o", "--output", metavar="FILE", help="write the schedule as CSV")
    add("--plot", metavar="FILE", help="draw it, as .png, .svg or .pdf")

    group = parser.add_argument_group("reading the file (default: worked out from it)")
    add = group.add_argument
    for role in ("start", "calls", "servers"):
        add(f"--{role}-column", type=_column, metavar="COLUMN", help="a name, or a position from 0")
    add("--interval", metavar="TIME", help="the length, where the starts do not tell it")
    add("--unit", choices=get_args(Unit), help="of starts that are numbers")
    _add_date_flags(group)


def add_log_flags(parser: argparse.ArgumentParser, *, service: bool = False) -> None:
    """Declare the options of `read_trace`, and with `service` all those of `read_log`."""
    if service:
        add = parser.add_argument_group("what each request takes").add_argument
        for flag, meaning in {
            "--service-column": "numbers, or durations such as 1-03:46:47 or 120ms",
            "--start-column": "when service began (default: on arrival)",
            "--end-column": "when service ended, in place of --service-column",
            "--class-column": "the class of each request",
            "--size-column": "the servers that each job takes at once, such as its processors",
        }.items():
            add(flag, type=_column, metavar="COLUMN", help=meaning)
        add("--service-unit", choices=get_args(Unit), help="of service times that are numbers")
        add(
            "--stamps",
            choices=get_args(Stamps),
            help="whether a row is stamped as its request arrives, or as it ends",
        )

    group = parser.add_argument_group("reading the log (default: worked out from it)")
    add = group.add_argument
    add("--column", type=_column, help="of the arrivals: its name, or its position from 0")
    add(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="read only the rows with that text, or with != only the others; may be repeated",
    )
    add("--kind", choices=get_args(Meaning))
    add("--unit", choices=get_args(Unit), help="of arrivals that are numbers, to get seconds")
    add("--start", type=float, metavar="TIME", help="when observation began")
    add("--ties", choices=get_args(Ties), help="what to do with equal timestamps (default: keep)")
    _add_date_flags(group)


def _add_date_flags(group: argparse._ArgumentGroup) -> None:
    """The options of every reader of a table with times."""
    add = group.add_argument
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add("--timezone", metavar="NAME", help="of local times, such as Europe/Paris")
    add("--encoding", metavar="NAME")
    _add_text_flags(group)


def _column(text: str) -> str | int:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _share(text: str) -> float:
    """30%, 30 and 0.3 are the same. A bare 1 could be either, and is refused."""
    number = _number("a share below 100%, such as 30% or 0.3", lambda x: 0 <= x < 100)
    if (value := number(text.removesuffix("%"))) == 1 and not text.endswith("%"):
        raise argparse.ArgumentTypeError("expected a share below 100%; write 1% or 0.01")
    return value / 100 if text.endswith("%") or value > 1 else value


def _add_text_flags(group: argparse._ArgumentGroup) -> None:
    """The options of every reader of a table."""
    group.add_argument(
        "--separator",
        metavar="CHAR",
        type=lambda text: {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text),
        help="one character, 'tab', or 'space' for any run of blanks",
    )
    group.add_argument("--decimal", metavar="MARK", choices=[".", ","], help="'.' or ','")
    group.add_argument("--sheet", metavar="NAME", help="of an .xlsx workbook")


def _number(meaning: str, is_valid: Callable[[float], bool]) -> Callable[[str], float]:
    """A parser that refuses a bad option before the work, not after it."""

    def parse(text: str) -> float:
        try:
            if is_valid(float(text)):
                return float(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {meaning}, got {text!r}")

    return parse


# What declares the flags of each subcommand. Its docstring is the help.
COMMANDS = {"solve": _solve_flags, "fit": _fit_flags, "plan": _plan_flags, "staff": _staff_flags}
