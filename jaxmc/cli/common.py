"""What the subcommands share: options for text files, checks on output, and printing."""

import argparse
from collections.abc import Mapping
from pathlib import Path


def add_text_options(group: argparse._ArgumentGroup) -> None:
    """The options of every reader of delimited text."""
    group.add_argument(
        "--separator",
        metavar="CHAR",
        type=lambda text: {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text),
        help="one character, 'tab', or 'space' for any run of blanks",
    )
    group.add_argument("--decimal", metavar="MARK", choices=[".", ","], help="'.' or ','")


def check_output(output: str, source: str | None) -> None:
    """Refuse a path that cannot or must not be written, before any long work."""
    path = Path(output).expanduser()
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {output}: there is no folder {path.parent}")
    if path.is_dir():
        raise ValueError(f"cannot write {output}: it is a folder")
    if source is not None and path.exists() and path.samefile(Path(source).expanduser()):
        raise ValueError(f"cannot write {output}: it is the input file")


def print_facts(facts: Mapping[str, object]) -> None:
    """Print one name and value to a line, with the values aligned."""
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        print(f"{name:<{width}}{printable(str(value))}")


def printable(text: str) -> str:
    """One line that cannot steer the terminal, whatever a file or its name holds."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
