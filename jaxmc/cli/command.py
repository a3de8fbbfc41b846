"""Parse the command line, run a subcommand, and turn any failure into one line.

A subcommand declares its flags in `flags`, and does its work in `run(options)` of the module of its
name. That module is imported only after parsing, so that `--help` need not wait for NumPy or JAX.
"""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxmc import __version__
from jaxmc.cli.common import in_flags, printable
from jaxmc.cli.flags import COMMANDS

# What a shell reports for a process that was interrupted, and for one whose reader has gone.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


class _OneLineParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmc: error: {printable(message)}; see '{self.prog} --help'\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in 64-bit precision, and return its exit status."""
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    def tell(label: str, message: object) -> None:
        print(f"jaxmc: {label}: {printable(in_flags(str(message), options))}", file=sys.stderr)

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        tell("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            _run(options)
        sys.stdout.flush()
        return 0
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        tell("error", "out of memory")
    except (ValueError, ImportError) as error:
        tell("error", error)
    return 1


def _run(options: argparse.Namespace) -> None:
    import jax

    from jaxmc.cli.cache import compilation_cache

    jax.config.update("jax_enable_x64", True)
    try:
        with compilation_cache(enabled=not options.no_cache):
            importlib.import_module(f"jaxmc.cli.{options.command}").run(options)
    except jax.errors.JaxRuntimeError as error:
        raise ValueError(error) from error


def _parser() -> argparse.ArgumentParser:
    parser = _OneLineParser(prog="jaxmc", description="Structured Markov chains and queues.")
    parser.add_argument("--version", action="version", version=f"jaxmc {__version__}")
    _add_no_cache(parser, default=False)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, add_flags in COMMANDS.items():
        command = commands.add_parser(name, help=add_flags.__doc__, description=add_flags.__doc__)
        add_flags(command)
        _add_no_cache(command, default=argparse.SUPPRESS)
        command.set_defaults(command=name)
    return parser


def _add_no_cache(parser: argparse.ArgumentParser, default: object) -> None:
    """The flag may come before the command's name or after it."""
    parser.add_argument(
        "--no-cache",
        action="store_true",
        default=default,
        help="neither read nor keep compiled programs in your cache folder",
    )
