"""Delimited text as rows of cells, each with the number of its line."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxmc.files.cells import MISSING, MOMENT, WEEKDAY, YEARLESS_DAY

_LINE = re.compile(r".*\n|.+")
# Between spaces, a date and its time are one cell, and so is quoted text.
_WORD = re.compile(
    r'"(?P<quoted>(?:[^"\\]|\\.)*+|[^"]*)"(?!\S)'
    rf"|{WEEKDAY} {YEARLESS_DAY} [\d:.]+(?: [A-Z]{{3,4}})? (?:19|20)\d\d(?!\S)"
    rf"|(?!(?:{WEEKDAY} )?{YEARLESS_DAY})(?:{MOMENT.pattern})(?!\S)|[^ \t\n]+"
)
# What begins a line that holds no data.
COMMENT = "|".join(
    [
        rf"(?=[#%])(?!{MISSING.pattern})[#%]+",  # A spreadsheet's #N/A is a missing value.
        r"//|```.*|sep=.$",
        r"[+|: ]*[-=]{3}[-+|=: ]*$|\(\d+ rows?\)$",  # The rules and footer of a printed table.
    ]
)
_COMMENT = re.compile(rf"\s*(?:{COMMENT})")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def split_rows(text: str, separator: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank. A space as the separator stands for any run of blanks."""
    lines = (match[0] for match in _LINE.finditer(text))
    for number, line in (numbered := enumerate(lines, 1)):
        comment = _COMMENT.match(line)
        line = line[comment.end() :] if comment else line
        if separator == " ":
            cells = _split_at_blanks(line)
        elif comment or '"' not in line:
            cells = line.split(separator)
        else:
            cells = _split_quoted(number, line, numbered, separator, strict)
        cells = [*map(str.strip, cells)]
        if any(cells):
            yield Row(number, cells, bool(comment))


def _split_at_blanks(line: str) -> list[str]:
    # A spreadsheet takes a line with no separator as one cell, and may put it in quotes.
    if line.startswith('"') and line.count('"') == 2 and line.rstrip().endswith('"'):
        line = line.replace('"', "")
    if line.isascii() and ":" not in line and '"' not in line:
        return line.split()
    return [word[0] if word["quoted"] is None else word["quoted"] for word in _WORD.finditer(line)]


def _split_quoted(
    number: int, line: str, rest: Iterator[tuple[int, str]], separator: str, strict: bool
) -> list[str]:
    """Split one row, taking more lines from `rest` while a quoted cell is open."""

    def lines() -> Iterator[str]:
        yield line.rstrip(" \n") + "\n"
        for _, further in rest:
            yield further

    try:
        return next(csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=strict))
    except csv.Error as error:
        if not strict:
            return []
        raise ValueError(f"line {number}: a quotation mark is unmatched ({error})") from error
