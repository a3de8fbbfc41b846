"""Logs whose values come with their names: JSON and Parquet."""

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
from jaxmc.files.logs.options import Options
from jaxmc.files.logs.sheet import Cells, Report, Sheet, Texts
from jaxmc.files.table import SAMPLE_ROWS

_COMMENTS = r"\s|(?:#|//|```).*"
JSON_START = re.compile(rf'(?:{_COMMENTS})*+(?:\{{\s*["}}]|\[\s*(?:\{{|[-\d.eE+]+\s*,))')
# Passing over brackets and commas makes an array of records read like one record a line.
_BETWEEN_RECORDS = re.compile(rf"(?:[\[\],]|{_COMMENTS})*+")
# Numbers stay text, so that no digit of a timestamp is lost, as it is by pandas.read_json.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def json_sheet(text: str, options: Options) -> Sheet:
    """One record a line, or an array of them. The first records name the columns."""
    head = [_flat(record) for _, record in itertools.islice(_records(text), SAMPLE_ROWS)]
    names = list(dict.fromkeys(itertools.chain(*head)))

    def read(columns: list[int], _: Report) -> dict[int, Cells]:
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

    return _sheet(
        "JSON", names, [[_as_cell(row.get(name)) for name in names] for row in head], read
    )


def parquet_sheet(data: bytes, options: Options) -> Sheet:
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

    def read(columns: list[int], _: Report) -> dict[int, Cells]:
        return {j: Cells(_spell(table[j]), 1 + np.arange(len(table)), "row") for j in columns}

    head = zip(*map(_spell, table[:SAMPLE_ROWS].columns), strict=True)
    return _sheet("Parquet", table.column_names, [*map(list, head)], read)


def _spell(stored: Any) -> Texts:
    column = stored.to_pandas(integer_object_nulls=True)
    if column.dtype.kind == "m":
        text = (column / pd.Timedelta(seconds=1)).map("{:.9f}s".format)
    elif column.dtype.kind == "O":
        text = column.astype(object).map(lambda value: _as_cell(str(value)))
    else:
        text = column.astype(str)
    return np.where(column.isna(), "", text.to_numpy(object))


def _sheet(
    format: str, names: list[str], sample: list[list[str]], read: Callable[..., Any]
) -> Sheet:
    """A column's kind is that of most of its filled cells."""
    if len(sample) < 2:
        raise ValueError(
            "there is only one record or none, and a trace needs at least two; "
            "give each request a record of its own"
        )
    counts = [collections.Counter(map(kind_of, filter(None, c))) for c in zip(*sample, strict=True)]
    kinds = [max(count, key=count.__getitem__, default=Kind.TEXT) for count in counts]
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
