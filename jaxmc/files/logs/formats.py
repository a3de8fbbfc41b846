"""Open a log in any format as a `Sheet`. Tables of text are read here, and others in `records`.

The format is told from the content. pandas splits a regular table, and any other goes row by row.
"""

import contextlib
import dataclasses
import functools
import io
import itertools
import re
import zoneinfo

import numpy as np
import pandas as pd

from jaxmc.files.cells import LABEL, CellKind, kind_of, quote
from jaxmc.files.disk import check_length, decode, name_of, read_bytes
from jaxmc.files.logs import records
from jaxmc.files.logs.sheet import Cells, LogOptions, ReadingReport, Sheet, usual_kind
from jaxmc.files.table import (
    COMMENT,
    TextRow,
    TextTable,
    extent,
    find_table,
    split_rows,
)
from jaxmc.files.workbook import read_worksheet

SWF = "Standard Workload Format"
SWF_FIELDS = (
    *("job", "submit", "wait", "run", "processors", "cpu", "memory"),
    *("requested_processors", "requested_time", "requested_memory", "status", "user", "group"),
    *("executable", "queue", "partition", "preceding_job", "think"),
)
_SWF_START = re.compile(
    r"(?:\s|(?:;|```).*)*+(?:[-\d.eE+]+[ \t]+){17}[-\d.eE+]+(?:[ \t][^;\n]*)?(?:\n|$)"
)
# A line that keeps its time in a pair. Any bare number in it is part of a message.
_PAIRS = re.compile(r'(?i)(?=\w+=)(?:.* )?(?:(?:ts?|time(?:stamp)?)="?\d|\w+="?\d{4}-\d\d-)')

# A lone row of fewer numbers than this is one record, not a whole trace.
_SHORTEST_ROW = 10
_SEPARATOR_NAMES = {"\t": "tabs", " ": "blanks", ",": "commas", ";": "semicolons"}
_COMMENT_LINE = re.compile(rf"(?m)\n(?!\d)[ \t]*(?:{COMMENT})")
# As sacct and SQL clients print below their headings.
_RULE = re.compile(r"(?m)^ *-{3,}(?: +-+)+ *$")


def open_sheet(options: LogOptions) -> Sheet:
    """The columns of a log in any format."""
    return _without_labels(_open(options))


def _open(options: LogOptions) -> Sheet:
    if isinstance(options.path, pd.DataFrame | pd.Series):
        return records.frame_sheet(options.path, options)
    data = read_bytes(options.path)
    if book := read_worksheet(
        data, options.sheet, decimal=options.decimal, max_rows=options.max_lines
    ):
        sheet = _text_sheet(book.text, "\t", options.decimal)
        return dataclasses.replace(sheet, format=f"a workbook, from its sheet {quote(book.name)}")
    if data.startswith(b"PAR1\x15"):
        return records.parquet_sheet(data, options)
    text = decode(data, options.encoding)
    del data
    check_length(text.count("\n"), options.max_lines)
    if records.JSON_START.match(text):
        return records.json_sheet(text, options.max_lines)
    if (start := _SWF_START.match(text)) and (
        ";" in start[0] or ".swf" in name_of(options.path).lower()
    ):
        return _swf_sheet(text, header=start[0])
    try:
        sheet = _text_sheet(text, options.separator, options.decimal)
    except ValueError:
        if not records.PAIRS_START.match(text):
            raise
        return records.pair_sheet(text, options.max_lines)
    if _PAIRS.match(" ".join(sheet.sample[0])):
        return records.pair_sheet(text, options.max_lines)
    if not any(sheet.names) and re.search(r"(?m)^ *[\d_+]+\.(batch|extern)\b", text[:100_000]):
        return dataclasses.replace(sheet, names=["JobID", *sheet.names[1:]])
    return sheet


def _without_labels(sheet: Sheet) -> Sheet:
    """Take the label off columns such as rt=0.25. It is the heading of one that has none."""
    labels = {j: label for j in sheet.columns_of(CellKind.TEXT) if (label := _label_of(sheet, j))}
    if not labels:
        return sheet

    def bare(j: int, cell: str) -> str:
        if j not in labels or not cell.startswith(labels[j]):
            return cell
        return cell.removeprefix(labels[j]).removeprefix('"').removesuffix('"')

    def read(columns: list[int], report: ReadingReport) -> dict[int, Cells]:
        found = sheet.read(columns, report)
        for j in labels.keys() & columns:
            found[j] = found[j].with_text(found[j].map(functools.partial(bare, j)))
        return found

    sample = [[*itertools.starmap(bare, enumerate(row))] for row in sheet.sample]
    kinds = {j: usual_kind(row[j] for row in sample if row[j] != "-") for j in labels}
    return dataclasses.replace(
        sheet,
        names=[name or labels.get(j, "")[:-1] for j, name in enumerate(sheet.names)],
        kinds=[kinds.get(j, kind) for j, kind in enumerate(sheet.kinds)],
        sample=sample,
        read=read,
        labels=labels,
    )


def _label_of(sheet: Sheet, j: int) -> str | None:
    """What all cells of a column begin with. Under a heading, text such as q=tea stays whole."""
    cells = [cell for cell in sheet.examples(j) if cell not in ("", "-")]
    if not (cells and (label := re.match(LABEL, cells[0]))):
        return None
    has_values = any(re.match(rf'{LABEL}"?[.\d]', cell) for cell in cells)
    is_shared = all(cell.startswith(label[0]) for cell in cells)
    return label[0] if is_shared and (has_values or not sheet.names[j]) else None


def _swf_sheet(text: str, header: str) -> Sheet:
    """Columns after those of the standard have no names, and a row may lack them."""
    sheet = _text_sheet(re.sub(r"(?m)^[ \t]*;.*", "", text), " ", ".", fixed=len(SWF_FIELDS))
    origin = None
    if start := re.search(r"UnixStartTime:\s*(\d{1,10})\b", header):
        origin = pd.Timestamp(int(start[1]), unit="s", tz="UTC")
        if zone := re.search(r"TimeZoneString:\s*(\S+)", header):
            with contextlib.suppress(KeyError, ValueError, OSError):
                origin = origin.tz_convert(zoneinfo.ZoneInfo(zone[1]))
    units = {SWF_FIELDS.index(name): "s" for name in ("submit", "wait", "run", "cpu")}
    names = _padded([*SWF_FIELDS], len(sheet.kinds))
    return dataclasses.replace(sheet, format=SWF, names=names, units=units, origin=origin)


def _text_sheet(text: str, separator: str | None, decimal: str | None, *, fixed: int = 0) -> Sheet:
    """A table of two rows or more. A lone long row, as MATLAB saves a vector, is stood on end.

    The first `fixed` cells of a row are in their places, however many follow.
    """
    if separator is None and (rule := _RULE.search(text, 0, 10_000)):
        text = _cut_at(rule, text)
    table = find_table(text, separator, decimal)
    rows = list(itertools.islice(table.rows(), 2))
    if len(rows) < 2:
        if not rows or table.names or table.kinds.count(CellKind.NUMBER) < _SHORTEST_ROW:
            raise ValueError("there is only one row of data, and at least two are needed")
        upright = "\n".join(rows[0].cells)
        return _text_sheet(upright, ";" if table.separator == ";" else "\t", decimal)
    width = len(table.kinds)
    parted = f" separated by {_SEPARATOR_NAMES.get(table.separator, repr(table.separator))}"
    return Sheet(
        format=f"text{parted * (width > 1)}, with data from line {table.first_line}",
        names=_padded(table.names, width),
        kinds=table.kinds,
        sample=[_padded(row.cells, width) for row in table.sample],
        read=functools.partial(_read_table, table, fixed),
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


def _read_table(
    table: TextTable, fixed: int, columns: list[int], report: ReadingReport
) -> dict[int, Cells]:
    if found := _read_regular(table, columns):
        return found
    lines, last = [], max(columns)
    texts: dict[int, list[str]] = {j: [] for j in columns}
    for row in table.rows(report.left_out):
        if not last < fixed <= len(row.cells):
            _check_width(table, row, last)
        lines.append(row.line)
        for j, cells in texts.items():
            cells.append(row.cells[j] if j < len(row.cells) else "")
    return {j: Cells(np.array(texts[j], object), np.array(lines)) for j in columns}


def _read_regular(table: TextTable, columns: list[int]) -> dict[int, Cells] | None:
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


def _check_width(table: TextTable, row: TextRow, last: int) -> None:
    """A cell too many, or between blanks one too few, may have shifted those up to `last`."""
    cells, width = row.cells, len(table.kinds)
    if last and len(cells) != width and (table.separator == " " or extent(cells) > width):
        kind = kind_of(cells[last]) if last < len(cells) else None
        is_only_clock = kind is CellKind.CLOCK is table.kinds[last] and table.kinds.count(kind) == 1
        if not (kind is CellKind.DAY_AND_CLOCK or is_only_clock):
            raise ValueError(f"line {row.line} has {extent(cells)} cells, but others have {width}")
