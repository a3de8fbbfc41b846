"""Logs whose fields carry their names, as a `Sheet`: JSON, key=value, Parquet and data frames.

Typed values are spelled out, so that they are read by the same rules as any text.
"""

import io
import itertools
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmc.files.cells import LABEL
from jaxmc.files.disk import check_length, check_size
from jaxmc.files.logs.sheet import Cells, LogOptions, ReadingReport, Sheet, Texts, usual_kind
from jaxmc.files.table import SAMPLE_ROWS

# Each record, after the number of its line.
Records = Iterator[tuple[int, dict[str, Any]]]

_COMMENTS = r"\s|(?:#|//|```).*"
JSON_START = re.compile(rf'(?:{_COMMENTS})*+(?:\{{\s*["}}]|\[\s*(?:\{{|[-\d.eE+]+\s*,))')
# Passing over brackets and commas makes an array of records read like one record a line.
_BETWEEN_RECORDS = re.compile(rf"(?:[\[\],]|{_COMMENTS})*+")
# Numbers stay text, so that no digit of a timestamp is lost, as it is by pandas.read_json.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)

PAIRS_START = re.compile(rf"(?:{_COMMENTS})*+{LABEL}.*\n\s*{LABEL}")
# A value is in quotes, or runs up to the next key.
_PAIR = re.compile(
    rf'(?<![\w.-])({LABEL})(?:"((?:[^"\\]|\\.)*+)"|(.*?)(?=[\s,;|]{LABEL}|$))',
)


def json_sheet(text: str, max_lines: int) -> Sheet:
    """One record a line, or an array of them."""
    return _keyed_sheet("JSON", lambda: _json_records(text), max_lines)


def pair_sheet(text: str, max_lines: int) -> Sheet:
    """Lines of key=value, in any order."""

    def records() -> Records:
        for number, line in enumerate(text.split("\n"), 1):
            if not line.lstrip().startswith("#") and (pairs := _PAIR.findall(line)):
                yield (
                    number,
                    {key[:-1]: quoted or bare.rstrip(" ,;|") for key, quoted, bare in pairs},
                )

    return _keyed_sheet("lines of key=value", records, max_lines)


def _keyed_sheet(format: str, records: Callable[[], Records], max_lines: int) -> Sheet:
    """The first records name the columns."""
    head = [_flat(record) for _, record in itertools.islice(records(), SAMPLE_ROWS)]
    names = list(dict.fromkeys(itertools.chain(*head)))

    def read(columns: list[int], _: ReadingReport) -> dict[int, Cells]:
        lines: list[int] = []
        found: dict[int, list[str]] = {j: [] for j in columns}
        is_nested = any("." in names[j] for j in columns)
        for line, record in records():
            lines.append(line)
            check_length(len(lines), max_lines)
            values = _flat(record) if is_nested else record
            for j, cells in found.items():
                cells.append(_as_cell(values.get(names[j])))
        return {j: Cells(np.array(found[j], object), np.array(lines)) for j in columns}

    return _record_sheet(
        format, names, [[_as_cell(row.get(name)) for name in names] for row in head], read
    )


def parquet_sheet(data: bytes, options: LogOptions) -> Sheet:
    """The columns of a Parquet file, with nested ones named as in JSON."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            "reading Parquet needs pyarrow: run 'pip install pyarrow', "
            "or install jaxmc with its 'parquet' extra"
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_length(file.metadata.num_rows, options.max_lines)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups))
        table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"cannot read this Parquet file: {error}") from error
    while any(pyarrow.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()

    def column(j: int, rows: slice) -> pd.Series:
        return table[j][rows].to_pandas(integer_object_nulls=True)

    return _typed_sheet("Parquet", table.column_names, column, options.decimal, first_row=1)


def frame_sheet(frame: pd.DataFrame | pd.Series, options: LogOptions) -> Sheet:
    """The columns of a data frame, and after them its index, unless that only numbers the rows."""
    check_length(len(frame), options.max_lines)
    frame = pd.DataFrame(frame)
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    columns = list(frame.items())
    columns += [(i.name, pd.Series(i)) for i in levels if i.name or i.dtype.kind not in "iu"]

    def heading(j: int, label: Any) -> str:
        if label is None or (isinstance(label, int) and label == j):
            return ""
        return ".".join(filter(None, map(str, label if isinstance(label, tuple) else [label])))

    names = [heading(j, label) for j, (label, _) in enumerate(columns)]
    return _typed_sheet(
        "DataFrame", names, lambda j, rows: columns[j][1].iloc[rows], options.decimal, first_row=0
    )


def _typed_sheet(
    format: str,
    names: list[str],
    column: Callable[[int, slice], pd.Series],
    decimal: str | None,
    *,
    first_row: int,
) -> Sheet:
    """A column that cannot be spelled out is a failure only when it is read."""

    def spelled(j: int, rows: slice) -> Texts:
        try:
            return _as_texts(column(j, rows), decimal)
        except MemoryError:
            raise
        except Exception as error:  # pandas and pyarrow raise a dozen kinds.
            raise ValueError(f"cannot read column {names[j] or j!r}: {error}") from error

    def read(columns: list[int], _: ReadingReport) -> dict[int, Cells]:
        texts = {j: spelled(j, slice(None)) for j in columns}
        return {j: Cells(t, first_row + np.arange(len(t)), "row") for j, t in texts.items()}

    def examples(j: int) -> list[str]:
        try:
            return spelled(j, slice(SAMPLE_ROWS)).tolist()
        except ValueError:
            return []

    head = itertools.zip_longest(*map(examples, range(len(names))), fillvalue="")
    return _record_sheet(format, names, [*map(list, head)], read)


def _as_texts(column: pd.Series, decimal: str | None) -> Texts:
    if column.dtype.kind == "m":
        seconds = column.dt.total_seconds().to_numpy(float, na_value=np.nan)
        text = np.array([f"{value:.9f}s" for value in seconds.tolist()], object)
    elif column.dtype.kind in "OU":
        text = np.array([_as_cell(str(value)) for value in column.astype(object)], object)
    elif column.dtype.kind == "f" and decimal == ",":
        text = column.astype(str).str.replace(".", ",").to_numpy(object)
    else:
        text = column.astype(str).to_numpy(object)
    return np.where(column.isna(), "", text)


def _record_sheet(
    format: str, names: list[str], sample: list[list[str]], read: Callable[..., Any]
) -> Sheet:
    if len(sample) < 2:
        raise ValueError(
            "there is only one record or none, and a trace needs at least two; "
            "give each request a record of its own"
        )
    return Sheet(format, names, [*map(usual_kind, zip(*sample, strict=True))], sample, read)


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
