"""Delimited text as a sheet. pandas splits the lines, and the irregular ones get a second look."""

import functools
import io
import itertools
import re

import numpy as np
import pandas as pd

from jaxmc.files.cells import Kind, kind_of
from jaxmc.files.logs.sheet import Cells, Mask, Report, Sheet, Texts
from jaxmc.files.rows import COMMENT, Row, split_rows
from jaxmc.files.table import Table, extent, find_table

# A lone row of fewer numbers than this is one record, not a whole trace.
_SHORTEST_ROW = 10
_SEPARATOR_NAMES = {"\t": "tabs", " ": "blanks", ",": "commas", ";": "semicolons"}
_COMMENT_LINE = re.compile(rf"(?m)\n(?!\d)[ \t]*(?:{COMMENT}).*")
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
    body = ("\n" + table.text).split("\n", table.first_line)[-1].rstrip("\n")
    # A header of our own, with one field to spare, shows which rows are too wide.
    header = table.separator.join(f"f{k}" for k in range(_field_edges(table)[-1] + 1))
    data = _COMMENT_LINE.sub("\n", f"{header}\n{body}\n").encode(errors="replace")
    del body
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    lines = table.first_line + np.arange(len(ends) - 1)
    if split := _split_with_pandas(table, data, columns, len(lines)):
        text, is_kept = split
        # The last row may hold totals.
        is_kept[np.flatnonzero(is_kept)[-1:]] = False
        rows = (
            row
            for i in np.flatnonzero(~is_kept).tolist()
            for row in split_rows(
                data[ends[i] + 1 : ends[i + 1]].decode(),
                table.separator,
                first=table.first_line + i,
            )
        )
    else:
        text = {j: np.empty(len(lines), object) for j in columns}
        is_kept = np.zeros(len(lines), bool)
        rows = (r for r in split_rows(table.text, table.separator) if r.line >= table.first_line)
    last = None
    for row in rows:
        if row.cells == table.names and not row.is_comment:
            report.leave_out("repeated header", 1)
        elif not row.is_comment:
            _check_width(table, row, max(columns))
            is_kept[row.line - table.first_line], last = True, row
            for j in columns:
                text[j][row.line - table.first_line] = row.cells[j] if j < len(row.cells) else ""
    if last and table.is_summary(last):
        is_kept[last.line - table.first_line] = False
        report.leave_out("totals", 1)
    return {j: Cells(text[j], lines)[is_kept] for j in columns}


def _split_with_pandas(
    table: Table, data: bytes, columns: list[int], count: int
) -> tuple[dict[int, Texts], Mask] | None:
    """The columns, and which rows are regular. None if a row is not a line, or pandas gives up."""
    is_blank = table.separator == " "
    edges = _field_edges(table)
    fields, beyond = {j: range(edges[j], edges[j + 1]) for j in columns}, edges[-1]
    if not table.separator.isascii() or table.separator.isalnum():
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if is_blank else table.separator,
            usecols=[*{*itertools.chain(*fields.values()), beyond - is_blank, beyond}],
            dtype=object,
            index_col=False,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    if len(frame) != count:
        return None
    found = {int(name[1:]): frame[name].to_numpy() for name in frame}
    is_regular = found[beyond] == ""
    if is_blank:
        is_regular &= found[beyond - 1] != ""
    text = {}
    for j, (first, *others) in fields.items():
        cells = functools.reduce(lambda left, k: left + " " + found[k], others, found[first])
        text[j] = np.fromiter(map(str.strip, cells), object, count)
    # A blank row or a repeated header shows in every column, so one is enough to look at.
    j = columns[0]
    is_regular &= text[j] != ""
    if table.names:
        is_regular &= text[j] != table.names[j]
    return text, is_regular


def _field_edges(table: Table) -> list[int]:
    """Where each column begins among pandas's fields, which cut a date from its time at a blank."""
    sizes = (
        len(cell.split()) if table.separator == " " and kind_of(cell) is not Kind.TEXT else 1
        for cell in _padded(table.sample[0].cells, len(table.kinds))
    )
    return [0, *itertools.accumulate(sizes)]


def _check_width(table: Table, row: Row, last: int) -> None:
    """A cell too many, or between blanks one too few, may have shifted those up to `last`."""
    cells, width = row.cells, len(table.kinds)
    if last and len(cells) != width and (table.separator == " " or extent(cells) > width):
        kind = kind_of(cells[last]) if last < len(cells) else None
        is_only_clock = kind is Kind.CLOCK is table.kinds[last] and table.kinds.count(kind) == 1
        if not (kind is Kind.DAY_AND_CLOCK or is_only_clock):
            raise ValueError(f"line {row.line} has {extent(cells)} cells, but others have {width}")
