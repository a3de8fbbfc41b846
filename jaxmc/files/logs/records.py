"""Logs whose values come with their names: JSON, lines of key=value, and Parquet."""

import collections
import io
import itertools
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmc.files.cells import Kind, kind_of
from jaxmc.files.disk import check_size
from jaxmc.files.logs.sheet import Cells, Report, Sheet, check_length
from jaxmc.files.table import SAMPLE_ROWS

# Each record, after the number of its line.
Records = Iterator[tuple[int, dict[str, Any]]]

_COMMENTS = r"\s|(?:#|//|```).*"
_JSON_START = re.compile(rf'(?:{_COMMENTS})*+(?:\{{\s*["}}]|\[\s*(?:\{{|[-\d.eE+]+\s*,))')
# Passing over brackets and commas makes an array of records read like one record a line.
_BETWEEN_RECORDS = re.compile(rf"(?:[\[\],\x1e]|{_COMMENTS})*+")
_PAIR = re.compile(r'([\w.@-]+)=(?:"((?:[^"\\]|\\.)*+)"|(\S*+))')
_PAIRS_START = re.compile(rf"(?:{_COMMENTS})*+(?:{_PAIR.pattern} +)+{_PAIR.pattern} *\n")
# Numbers stay text, so that no digit of a timestamp is lost.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def keyed_sheet(text: str) -> Sheet | None:
    """The records of JSON or of key=value lines, or None if the text is neither."""
    # A first line of pairs may be only the title of a table.
    if _PAIRS_START.match(text) and _PAIR.search(text[-10_000:].rstrip("`\n ").rpartition("\n")[2]):
        return _sheet("lines of key=value", lambda: _pairs(text))
    if not _JSON_START.match(text):
        return None
    first, *others = (record for _, record in itertools.islice(_json_records(text), 2))
    if not others and (listed := _listed_records(first)):
        return _sheet("JSON", lambda: enumerate(listed, 1), "record")
    return _sheet("JSON", lambda: _json_records(text))


def parquet_sheet(data: bytes) -> Sheet:
    """The columns of a Parquet file, spelled out so that they are read like any others."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError("reading Parquet needs pyarrow: pip install 'jaxmc[parquet]'") from None

    def spelled(load: Callable[[], Any]) -> dict[str, Any]:
        try:
            table = load()
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(f"cannot read this Parquet file: {error}") from error
        while any(pyarrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
        return {name: _spell(column) for name, column in frame.items()}

    def open_file() -> Any:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_length(file.metadata.num_rows, "row")
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups))
        return file

    def first_rows() -> Any:
        file = open_file()
        batches = itertools.islice(file.iter_batches(SAMPLE_ROWS), 1)
        return pyarrow.Table.from_batches(batches, file.schema_arrow)

    def read(columns: list[int], _: Report) -> dict[int, Cells]:
        found = spelled(lambda: open_file().read([names[j] for j in columns]))
        rows = 1 + np.arange(len(found[names[columns[0]]]))
        return {j: Cells(found[names[j]], rows, "row") for j in columns}

    head = spelled(first_rows)
    names, sample = list(head), [list(row) for row in zip(*head.values(), strict=True)]
    return Sheet("Parquet", names, _kinds(sample), sample, read)


def _spell(column: pd.Series) -> Any:
    if column.dtype.kind == "m":
        text = (column / pd.Timedelta(seconds=1)).map("{:.9f}s".format)
    elif column.dtype.kind == "O":
        text = column.astype(object).map(lambda value: _as_cell(str(value)))
    else:
        text = column.astype(str)
    return np.where(column.isna(), "", text.to_numpy(object))


def _sheet(format: str, records: Callable[[], Records], noun: str = "line") -> Sheet:
    head = [_flat(record) for _, record in itertools.islice(records(), SAMPLE_ROWS)]
    names = list(dict.fromkeys(itertools.chain(*head)))

    def read(columns: list[int], _: Report) -> dict[int, Cells]:
        lines: list[int] = []
        found: dict[int, list[str]] = {j: [] for j in columns}
        is_nested = any("." in names[j] for j in columns)
        for line, record in records():
            lines.append(line)
            check_length(len(lines), "record")
            values = _flat(record) if is_nested else record
            for j, cells in found.items():
                cells.append(_as_cell(values.get(names[j])))
        return {j: Cells(np.array(found[j], object), np.array(lines), noun) for j in columns}

    sample = [[_as_cell(record.get(name)) for name in names] for record in head]
    return Sheet(format, names, _kinds(sample), sample, read)


def _kinds(sample: list[list[str]]) -> list[Kind]:
    """What most of the filled cells of each column hold."""
    if len(sample) < 2:
        raise ValueError("there is only one record or none, and a trace needs at least two")
    counts = [collections.Counter(map(kind_of, filter(None, c))) for c in zip(*sample, strict=True)]
    return [max(count, key=count.__getitem__, default=Kind.TEXT) for count in counts]


def _json_records(text: str) -> Records:
    line, counted, position = 1, 0, 0
    while (gap := _BETWEEN_RECORDS.match(text, position)) and gap.end() < len(text):
        line, counted = line + text.count("\n", counted, gap.end()), gap.end()
        try:
            value, position = _DECODER.raw_decode(text, counted)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(
                f"line {line}: the record is not valid JSON ({error}); correct it or delete it"
            ) from None
        yield line, _as_record(value)


def _listed_records(whole: dict[str, Any]) -> list[dict[str, Any]]:
    """One object may hold a list of records, as in an API's answer, or a list for each column."""
    lists = {key: value for key, value in _flat(whole).items() if isinstance(value, list)}
    longest = max(map(len, lists.values()), default=0)
    columns = {key: value for key, value in lists.items() if len(value) == longest}
    if (
        len(columns) == 1
        and longest
        and isinstance((only := next(iter(columns.values())))[0], dict)
    ):
        return [*map(_as_record, only)]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _pairs(text: str) -> Records:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.startswith(("#", "//", "```")):
            yield number, {key: quoted or bare for key, quoted, bare in _PAIR.findall(line)}


def _as_record(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {"value": value}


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
