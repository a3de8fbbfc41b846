"""The flags that say how to read a log, for every command that reads one."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any, get_args

from jaxmc.cli.common import add_text_options, pick
from jaxmc.files.choices import Meaning, Ties, Unit

if TYPE_CHECKING:
    from jaxmc.files import Log

_ARRIVALS = "column kind start ties unit dayfirst timezone encoding separator decimal"
_SERVICE = "service_column service_unit start_column end_column class_column"


def add_arguments(parser: argparse.ArgumentParser, *, service: bool = False) -> None:
    """Declare the options of `read_trace`, and with `service` all those of `read_log`."""
    if service:
        add = parser.add_argument_group("service times and classes").add_argument
        for flag, meaning in {
            "--service-column": "numbers, or durations such as 1-03:46:47 or 120ms",
            "--start-column": "when service began (default: on arrival)",
            "--end-column": "when service ended, in place of --service-column",
            "--class-column": "the class of each request",
        }.items():
            add(flag, type=_column, metavar="COLUMN", help=meaning)
        add("--service-unit", choices=get_args(Unit), help="of service times that are numbers")

    group = parser.add_argument_group("reading the log (default: worked out from it)")
    add = group.add_argument
    add("--column", type=_column, help="of the arrivals: its name, or its position from 0")
    add("--kind", choices=get_args(Meaning))
    add("--unit", choices=get_args(Unit), help="of arrivals that are numbers, to get seconds")
    add("--start", type=float, metavar="TIME", help="when observation began")
    add("--ties", choices=get_args(Ties), help="what to do with equal timestamps (default: keep)")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add("--timezone", metavar="NAME", help="of local times, such as Europe/Paris")
    add("--encoding", metavar="NAME")
    add_text_options(group)


def given(options: argparse.Namespace) -> dict[str, Any]:
    """The flags that say how to read the log, as arguments of `read_log`."""
    return pick(options, f"{_ARRIVALS} {_SERVICE}" if "service_column" in options else _ARRIVALS)


def read(path: str, options: argparse.Namespace) -> "Log":
    """Read a log as the flags say. The command must show its `notes`."""
    from jaxmc.files import read_log

    with warnings.catch_warnings():
        # The notes say the same.
        warnings.filterwarnings("ignore", ".* taken as seconds")
        return read_log(path, **given(options))


def _column(text: str) -> str | int:
    return int(text) if text.removeprefix("-").isdecimal() else text
