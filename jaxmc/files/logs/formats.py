"""Open a log in any format as a `Sheet`: delimited text, JSON, Parquet, or a scheduler's accounts.

The format is told from the content. pandas splits a regular table, and any other goes row by row.
"""

import collections
import contextlib
import dataclasses
import functools
import io
import itertools
import json
import re
import zoneinfo
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmc.files.cells import CellKind, kind_of
from jaxmc.files.disk import check_size, decode, read_bytes
from jaxmc.files.logs.sheet import Cells, LogOptions, Mask, ReadingReport, Sheet, Texts
from jaxmc.files.table import (
    COMMENT,
    SAMPLE_ROWS,
    TextRow,
    TextTable,
    extent,
    find_table,
    split_rows,
)

SWF = "Standard Workload Format"
SWF_FIELDS = (
    *("job", "submit", "wait", "run", "processors", "cpu", "memory"),
    *("requested_processors", "requested_time", "requested_memory", "status", "user", "group"),
    *("executable", "queue", "partition", "preceding_job", "think"),
)
# A job that was preempted has a row for the whole, and a row with such a status for each part.
_SWF_PARTS = ["2", "3", "4"]
_SWF_START = re.compile(r"(?:\s|(?:;|```).*)*+(?:[-\d.eE+]+[ \t]+){17}[-\d.eE+]+[ \t]*(?:\n|$)")
# A line that keeps its time in a pair. Any bare number in it is part of a message.
_PAIRS = re.compile(r'(?i)(?=\w+=)(?:.* )?(?:(?:ts?|time(?:stamp)?)="?\d|\w+="?\d{4}-\d\d-)')
# The steps that Slurm adds to a job by itself.
_OWN_STEPS = ("batch", "extern", "interactive")

# A lone row of fewer numbers than this is one record, not a whole trace.
_SHORTEST_ROW = 10
_SEPARATOR_NAMES = {"\t": "tabs", " ": "blanks", ",": "commas", ";": "semicolons"}
_COMMENT_LINE = re.compile(rf"(?m)\n(?!\d)[ \t]*(?:{COMMENT})")
# As sacct and SQL clients print below their headings.
_RULE = re.compile(r"(?m)^ *-{3,}(?: +-+)+ *$")

_COMMENTS = r"\s|(?:#|//|```).*"
_JSON_START = re.compile(rf'(?:{_COMMENTS})*+(?:\{{\s*["}}]|\[\s*(?:\{{|[-\d.eE+]+\s*,))')
# Passing over brackets and commas makes an array of records read like one record a line.
_BETWEEN_RECORDS = re.compile(rf"(?:[\[\],]|{_COMMENTS})*+")
# Numbers stay text, so that no digit of a timestamp is lost, as it is by pandas.read_json.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def open_sheet(options: LogOptions) -> Sheet:
    """The columns of a log in any format."""
    data = read_bytes(options.path)
    if data.startswith(b"PAR1\x15"):
        return _parquet_sheet(data, options)
    text = decode(data, options.encoding)
    del data
    options.check_length(text.count("\n"))
    if _JSON_START.match(text):
        return _json_sheet(text, options)
    if (start := _SWF_START.match(text)) and (
        ";" in start[0] or ".swf" in str(options.path).lower()
    ):
        return _swf_sheet(text, header=start[0])
    sheet = _text_sheet(text, options.separator, options.decimal)
    if _PAIRS.match(" ".join(sheet.sample[0])):
        raise ValueError("these are lines of key=value; save them as CSV or JSON Lines")
    if not any(sheet.names) and re.search(r"(?m)^ *[\d_+]+\.(batch|extern)\b", text[:100_000]):
        return dataclasses.replace(sheet, names=["JobID", *sheet.names[1:]])
    return sheet


def read_requests(sheet: Sheet, columns: list[int], report: ReadingReport) -> dict[int, Cells]:
    """Read columns, without the rows that only describe a part of another row's job."""
    names = [re.sub(r"[\W_]", "", name).lower() for name in sheet.names]
    telling = ["status"] if sheet.format == SWF else ["jobid", "jobidraw"]
    if "submit" in names:
        telling.append("jobname")
    name = next((name for name in telling if name in names), None)
    if name is None:
        return sheet.read(columns, report)
    found = sheet.read(list(dict.fromkeys([*columns, names.index(name)])), report)
    cells = found[names.index(name)]
    if name == "status":
        is_part = np.isin(cells.text, _SWF_PARTS)
    elif name == "jobname":
        is_part = np.isin(cells.text, _OWN_STEPS[:2])
        if is_part.any():
            advice = "the steps of srun count as jobs; add JobID, or export with sacct -X"
            report.warn("steps", f"without a column JobID, {advice}")
    else:
        is_part = _is_step(cells)
    report.left_out["steps or parts of a job"] += int(is_part.sum())
    return {j: found[j][~is_part] for j in columns}


def _is_step(ids: Cells) -> Mask:
    """700.batch is a step. So is 700.0, if there is a job 700: it may be a number otherwise."""
    if "." not in "".join(ids.text):
        return np.zeros(len(ids), bool)
    jobs, _, steps = pd.Series(ids.text).str.partition(".").T.to_numpy(object)
    is_own, is_whole = np.isin(steps, _OWN_STEPS), steps == ""
    has_job = pd.Series(jobs).isin(jobs[is_own | is_whole]).to_numpy()
    return is_own | (has_job & ~is_whole & is_whole.any())


def _swf_sheet(text: str, header: str) -> Sheet:
    sheet = _text_sheet(re.sub(r"(?m)^[ \t]*;.*", "", text), " ", ".")
    origin = None
    if start := re.search(r"UnixStartTime:\s*(\d{1,10})\b", header):
        origin = pd.Timestamp(int(start[1]), unit="s", tz="UTC")
        if zone := re.search(r"TimeZoneString:\s*(\S+)", header):
            with contextlib.suppress(KeyError, ValueError, OSError):
                origin = origin.tz_convert(zoneinfo.ZoneInfo(zone[1]))
    units = {SWF_FIELDS.index(name): "s" for name in ("submit", "wait", "run", "cpu")}
    return dataclasses.replace(sheet, format=SWF, names=[*SWF_FIELDS], units=units, origin=origin)


def _text_sheet(text: str, separator: str | None, decimal: str | None) -> Sheet:
    """A table of two rows or more. A lone long row, as MATLAB saves a vector, is stood on end."""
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
        read=functools.partial(_read_table, table),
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


def _read_table(table: TextTable, columns: list[int], report: ReadingReport) -> dict[int, Cells]:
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


def _json_sheet(text: str, options: LogOptions) -> Sheet:
    """One record a line, or an array of them. The first records name the columns."""
    head = [_flat(record) for _, record in itertools.islice(_records(text), SAMPLE_ROWS)]
    names = list(dict.fromkeys(itertools.chain(*head)))

    def read(columns: list[int], _: ReadingReport) -> dict[int, Cells]:
        lines: list[int] = []
        found: dict[int, list[str]] = {j: [] for j in columns}
        is_nested = any("." in names[j] for j in columns)
        for line, record in _records(text):
            lines.append(line)
            options.check_length(len(lines))
            values = _flat(record) if is_nested else record
            for j, cells in found.items():
                cells.append(_as_cell(values.get(names[j])))
        return {j: Cells(np.array(found[j], object), np.array(lines)) for j in columns}

    return _record_sheet(
        "JSON", names, [[_as_cell(row.get(name)) for name in names] for row in head], read
    )


def _parquet_sheet(data: bytes, options: LogOptions) -> Sheet:
    """The columns of a Parquet file, spelled out so that they are read like any others."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            "reading Parquet needs pyarrow: run 'pip install pyarrow', "
            "or install jaxmc with its 'parquet' extra"
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        options.check_length(file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups))
        table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"cannot read this Parquet file: {error}") from error
    while any(pyarrow.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()

    def read(columns: list[int], _: ReadingReport) -> dict[int, Cells]:
        return {j: Cells(_as_texts(table[j]), 1 + np.arange(len(table)), "row") for j in columns}

    head = zip(*map(_as_texts, table[:SAMPLE_ROWS].columns), strict=True)
    return _record_sheet("Parquet", table.column_names, [*map(list, head)], read)


def _as_texts(stored: Any) -> Texts:
    column = stored.to_pandas(integer_object_nulls=True)
    if column.dtype.kind == "m":
        text = (column / pd.Timedelta(seconds=1)).map("{:.9f}s".format)
    elif column.dtype.kind == "O":
        text = column.astype(object).map(lambda value: _as_cell(str(value)))
    else:
        text = column.astype(str)
    return np.where(column.isna(), "", text.to_numpy(object))


def _record_sheet(
    format: str, names: list[str], sample: list[list[str]], read: Callable[..., Any]
) -> Sheet:
    """A column's kind is that of most of its filled cells."""
    if len(sample) < 2:
        raise ValueError(
            "there is only one record or none, and a trace needs at least two; "
            "give each request a record of its own"
        )
    counts = [collections.Counter(map(kind_of, filter(None, c))) for c in zip(*sample, strict=True)]
    kinds = [max(count, key=count.__getitem__, default=CellKind.TEXT) for count in counts]
    return Sheet(format, names, kinds, sample, read)


def _records(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each record, after the number of its line."""
    line, counted, position = 1, 0, 0
    while (gap := _BETWEEN_RECORDS.match(text, position)) and gap.end() < len(text):
        line, counted = line + text.count("\n", counted, gap.end()), gap.end()
        try:
            value, position = _DECODER.raw_decode(text, counted)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(
                f"line {line}: the record is not valid JSON ({error}); correct it or delete it"
            ) from None
        yield line, value if isinstance(value, dict) else {"value": value}


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys joined by points, as in "http.duration"."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= _flat(value, f"{prefix}{key}.") if type(value) is dict else {prefix + key: value}
    return flat


def _as_cell(value: Any) -> str:
    if isinstance(value, str):
        return value.replace("\0", "").strip()
    return "" if value is None else json.dumps(value)
