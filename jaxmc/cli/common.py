"""What the subcommands share: reading a log, checks on output, and printing."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxmc.files import Log

# The flags that are passed on to `read_log`.
_ARRIVALS = "column kind start ties unit dayfirst timezone encoding separator decimal sheet where"
_SERVICE = "service_column service_unit start_column end_column class_column size_column stamps"
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def pick(options: argparse.Namespace, names: str) -> dict[str, Any]:
    """Those of the named options that were given, so that the library's defaults do the rest."""
    return {name: value for name in names.split() if (value := getattr(options, name)) is not None}


def log_options(options: argparse.Namespace) -> dict[str, Any]:
    """The flags that say how to read the log, as arguments of `read_log`."""
    return pick(options, f"{_ARRIVALS} {_SERVICE}" if "service_column" in options else _ARRIVALS)


def source_of(name: str) -> Any:
    """What a reader takes for a FILE of the command line, where "-" is standard input."""
    if name != "-":
        return name
    if sys.stdin is None:
        raise ValueError("cannot read '-', since standard input is closed")
    return getattr(sys.stdin, "buffer", sys.stdin)


def title_of(name: str) -> str:
    """What a report calls that FILE."""
    return "standard input" if name == "-" else name


def read_with_flags(path: str, options: argparse.Namespace) -> "Log":
    """Read a log as the flags say. The command must show its `notes`."""
    from jaxmc.files.logs.reader import read_log, read_served_log

    read = read_served_log if "service_column" in options else read_log

    with warnings.catch_warnings():
        # The notes say the same.
        warnings.filterwarnings("ignore", ".* taken as seconds")
        return read(source_of(path), **log_options(options))


def check_output(output: str, source: str | None) -> None:
    """Refuse a path that cannot or must not be written, before any long work."""
    path = Path(output).expanduser()
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {output}: there is no folder {path.parent}")
    if path.exists() and not path.is_file():
        found = "a folder" if path.is_dir() else "not a regular file"
        raise ValueError(f"cannot write {output or repr(output)}: it is {found}")
    if not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(f"cannot write {output}: its folder is read-only")
    if source is not None and path.exists() and _is_same_file(path, source):
        raise ValueError(f"cannot write {output}: it is the input file")


def _is_same_file(path: Path, source: str) -> bool:
    if source != "-":
        return path.samefile(Path(source).expanduser())
    try:
        return os.path.samestat(path.stat(), os.fstat(source_of(source).fileno()))
    except io.UnsupportedOperation:
        return False


def check_outputs(options: argparse.Namespace, what: str) -> None:
    """The same for a command with `--plot`, whose `--output` holds `what`."""
    outputs = [path for path in (options.output, options.plot) if path is not None]
    for path in outputs:
        check_output(path, options.file)
    if len({Path(path).expanduser().resolve() for path in outputs}) < len(outputs):
        raise ValueError(f"{what} and the plot need a file each")
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"cannot draw {options.plot}: end it in {', '.join(_PICTURES)}")
        from jaxmc.plots.canvas import load_pyplot

        load_pyplot().switch_backend("agg")


def save_picture(figure: Any, path: str) -> None:
    """Write a figure in the format of its suffix, and close it."""
    from jaxmc.files.disk import write_bytes
    from jaxmc.plots.canvas import load_pyplot

    picture = io.BytesIO()
    with warnings.catch_warnings(record=True) as complaints:
        figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=150)
    # matplotlib warns once for each letter that its font lacks.
    lacking = "the plot's font lacks some letters; choose another in your matplotlibrc"
    for message in {lacking if "Glyph" in str(c.message) else str(c.message) for c in complaints}:
        warnings.warn(message, stacklevel=1)
    load_pyplot().close(figure)
    write_bytes(path, picture.getvalue())


def print_facts(facts: Mapping[str, object]) -> None:
    """Print one name and value to a line, with the values aligned."""
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        print(f"{name:<{width}}{printable(str(value))}")


def print_table(rows: Sequence[Sequence[str]], groups: Mapping[int, str]) -> None:
    """Print cells flush right, under the headings of the groups that begin at given columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gaps = [0] + [5 if j in groups else 2 for j in range(1, len(widths))]
    heading = ""
    for j, title in groups.items():
        heading = heading.ljust(sum(widths[:j]) + sum(gaps[: j + 1])) + title
    if heading:
        print(heading)
    for row in rows:
        print("".join(c.rjust(w + gap) for c, w, gap in zip(row, widths, gaps, strict=True)))


def in_flags(message: str, options: argparse.Namespace) -> str:
    """Reword the library's advice, so that "continuous=True" reads "--continuous"."""

    def reword(match: re.Match[str]) -> str:
        name, sign = match["name"], match["sign"]
        if not name or name not in options or not (sign or "_" in name):
            return match[0]
        flag = name.replace("_", "-")
        forms = {"=True": f"--{flag}", "=False": f"--no-{flag}", None: f"--{flag}"}
        return forms.get(sign, f"--{flag} {match['word'] or ''}")

    # What is in quotes comes from the user's file, and stays as it is. A word needs no quotes.
    value = r"=True|=False|='(?P<word>\w[\w.:/-]*(?:!?=[\w.:/-]+)?)'|= ?"
    pattern = rf"(?<!\w)'[^']*'(?!\w)|(?<= )(?P<name>[a-z_]+)(?![\w./])(?P<sign>{value})?"
    return re.sub(pattern, reword, message).rstrip()


def printable(text: str) -> str:
    """One line that cannot steer the terminal, whatever a file or its name holds."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
