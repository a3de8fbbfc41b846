"""Delimited text as a sheet. pandas splits a regular table, and any other goes row by row."""

import functools
import io
import itertools
import re

import numpy as np
import pandas as pd

from jaxmc.files.cells import Kind, kind_of
from jaxmc.files.logs.sheet import Cells, Report, Sheet
from jaxmc.files.rows import COMMENT, Row, split_rows
from jaxmc.files.table import Table, extent, find_table

# A lone row of fewer numbers than this is one record, not a whole trace.
_SHORTEST_ROW = 10
_SEPARATOR_NAMES = {"\t": "tabs", " ": "blanks", ",": "commas", ";": "semicolons"}
_COMMENT_LINE = re.compile(rf"(?m)\n(?!\d)[ \t]*(?:{COMMENT})")
# As sacct and SQL clients print below their headings.
_RULE = re.compile(r"(?m)^ *-{3,}(?: +-+)+ *$")


def text_sheet(text: str, separator: str | None, decimal: str | None) -> Sheet:
    """A table of two rows or more. A lone long row, as MATLAB saves a vector, is stood on end."""
    if separator is None and (rule := _RULE.search(text, 0, 10_000)):
        text = _cut_at(rule, text)
    table = find_table(text, separator, decimal)
    rows = list(itertools.islice(table.rows(), 2))
    if len(rows) < 2:
        if not rows or table.names or table.kinds.count(Kind.NUMBER) < _SHORTEST_ROW:
            raise ValueError("there is only one row of data, and a trace needs at least two")
        upright = "\n".join(rows[0].cells)
        return text_sheet(upright, ";" if table.separator == ";" else "\t", decimal)
    width = len(table.kinds)
    parted = f" separated by {_SEPARATOR_NAMES.get(table.separator, repr(table.separator))}"
    return Sheet(
        format=f"text{parted * (width > 1)}, with data from line {table.first_line}",
        names=_padded(table.names, width),
        kinds=table.kinds,
        sample=[_padded(row.cells, width) for row in table.sample],
        read=functools.partial(_read, table),
        units=dict(enumerate(table.units)),
        separator=table.separator,
    )


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _cut_at(rule: re.Match[str], text: str) -> str:
    """Put tabs between columns of fixed width, whose empty cells would otherwise be lost."""
    edges = [dashes.end() for dashes in re.finditer("-+", rule[0])]
    lines, header = text.split("\n"), max(text.count("\n", 0, rule.start()) - 1, 0)
    for line in lines[header:]:
        if line[edges[-1] :].strip() or any(line[edge : edge + 1].strip() for edge in edges):
            return text  # The rule is only a decoration.
    lines[text.count("\n", 0, rule.start())] = ""
    spans = list(itertools.pairwise([0, *edges]))
    lines[header:] = ["\t".join(line[a:b] for a, b in spans) for line in lines[header:]]
    return "\n".join(lines)


def _read(table: Table, columns: list[int], report: Report) -> dict[int, Cells]:
    if found := _read_regular(table, columns):
        return found
    lines, last = [], max(columns)
    texts: dict[int, list[str]] = {j: [] for j in columns}
    for row in table.rows(report.left_out):
        _check_width(table, row, last)
        lines.append(row.line)
        for j, cells in texts.items():
            cells.append(row.cells[j] if j < len(row.cells) else "")
    return {j: Cells(np.array(texts[j], object), np.array(lines)) for j in columns}


def _read_regular(table: Table, columns: list[int]) -> dict[int, Cells] | None:
    """The columns, if each line below the header is empty, or one row of the usual width."""
    body = ("\n" + table.text).split("\n", table.first_line)[-1].rstrip("\n")
    last = split_rows(body.rpartition("\n")[2], table.separator, strict=False)
    is_plain = table.separator in "\t;|, " and not _COMMENT_LINE.search(body)
    if not is_plain or any(map(table.is_summary, last)):
        return None
    width, is_blank = len(table.kinds), table.separator == " "
    # A header of our own, with one field to spare, shows which rows are too wide.
    header = table.separator.join(map(str, range(width + 1)))
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{header}\n{body}\n".encode()),
            sep=r"\s+" if is_blank else table.separator,
            usecols=[*{*columns, width - is_blank, width}],
            dtype=object,
            index_col=False,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    fields = {int(name): column.to_numpy() for name, column in frame.items()}
    is_ragged = any(fields[width]) or (is_blank and not all(fields[width - 1]))
    if is_ragged or len(frame) != body.count("\n") + 1:
        return None
    texts = {j: np.fromiter(map(str.strip, fields[j]), object, len(frame)) for j in columns}
    # A row of commas or a repeated header shows in every column, so one is enough to look at.
    cells, name = texts[columns[0]], _padded(table.names, width)[columns[0]]
    rows = np.flatnonzero((cells != "") & (cells != name))
    if len(rows) < len(cells) and len(rows) != sum(map(bool, body.split("\n"))):
        return None
    return {j: Cells(texts[j][rows], table.first_line + rows) for j in columns}


def _check_width(table: Table, row: Row, last: int) -> None:
    """A cell too many, or between blanks one too few, may have shifted those up to `last`."""
    cells, width = row.cells, len(table.kinds)
    if last and len(cells) != width and (table.separator == " " or extent(cells) > width):
        kind = kind_of(cells[last]) if last < len(cells) else None
        is_only_clock = kind is Kind.CLOCK is table.kinds[last] and table.kinds.count(kind) == 1
        if not (kind is Kind.DAY_AND_CLOCK or is_only_clock):
            raise ValueError(f"line {row.line} has {extent(cells)} cells, but others have {width}")
