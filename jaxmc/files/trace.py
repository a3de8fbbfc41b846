"""The intervals between the arrivals in a log."""

import itertools
import warnings
from decimal import Decimal
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.cells import Kind, Locator, kind_of, plain_numbers, quote, unreadable
from jaxmc.files.columns import Meaning, choose_column, infer_meaning, name_of
from jaxmc.files.dates import SECOND, nanoseconds
from jaxmc.files.disk import PathLike, decode, naming, read_bytes
from jaxmc.files.log import Log
from jaxmc.files.table import Table, extent, find_table

Ties = Literal["keep", "merge", "spread"]
Floats = NDArray[np.float64]

# Reading takes up to 600 bytes of memory a line, so this many stay within 4 GB.
MAX_LINES = 5_000_000
# A gap this many times as long as all the others together is more likely a stray row than a lull.
_STRAY_GAP = 100
# A lone row of fewer numbers than this is one record, not a whole trace.
_SHORTEST_ROW = 10


def read_trace(
    path: PathLike,
    *,
    column: str | int | None = None,
    kind: Meaning | None = None,
    start: float | None = None,
    ties: Ties = "keep",
    dayfirst: bool | None = None,
    timezone: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Floats:
    """Read the intervals between arrivals from delimited text, which may be compressed.

    Dates and times give seconds, and numbers keep the file's own unit. Timestamps are subtracted
    exactly, and rounded to float64 afterward. Rows out of order are sorted, with a warning.
    Whatever is left as None is worked out from the file, and a `ValueError` names the option to
    pass if the file can be read in two ways. The limits are 5 million lines and 512 MiB.

    Args:
        column: The column's name, or its position counted from 0.
        kind: Whether the numbers are "timestamps" or "intervals".
        start: When observation began, for numeric timestamps. It adds the first interval.
        ties: For equal timestamps, "keep" intervals of 0, "merge" them into one arrival, or
            "spread" them evenly over one tick of the clock.
        dayfirst: Whether 01/02/2024 is the first of February.
        timezone: A name like "Europe/Paris", to take clock changes out of local times.
        separator: One character. A space stands for any run of blanks.
        decimal: The decimal mark, "." or ",".
        encoding: Needed only to match a column's name in a legacy code page.
    """
    for name, value, allowed in (
        ("kind", kind, (*get_args(Meaning), None)),
        ("ties", ties, get_args(Ties)),
    ):
        if value not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, got {value!r}")
    with naming(path):
        table = _find_column_table(decode(read_bytes(path), encoding), separator, decimal)
        j = choose_column(table, column, kind)
        cells, lines = _read_column(table, j)

        def locate(i: int) -> str:
            return f"line {lines[i]}"

        if table.kinds[j] is Kind.TEXT:
            i = next((i for i, cell in enumerate(cells) if kind_of(cell) is Kind.TEXT), 0)
            raise unreadable(cells[i], locate(i), "a number, or a date like 2024-01-31 10:00:00")
        if table.kinds[j] is Kind.NUMBER:
            numbers = plain_numbers(cells, locate, decimal, table.separator)
            times, unit = np.array([*map(Decimal, numbers)]), 1
            values = np.array([*map(float, numbers)])
            _refuse_any(np.isinf(values), cells, locate, "is too large")
        elif start is not None:
            raise ValueError("start= applies to numeric timestamps, but these are dates or times")
        else:
            times, unit = nanoseconds(cells, locate, dayfirst, timezone), SECOND
            values = times / unit
        if kind_of(cells[0]) in (Kind.DAY, Kind.DAY_AND_CLOCK):
            if kind == "intervals":
                raise ValueError("the column holds dates, which cannot be intervals")
        elif (kind or infer_meaning(times, name_of(table, j))) == "intervals":
            _refuse_any(values < 0, cells, locate, "is negative, which an interval cannot be")
            if start is not None:
                raise ValueError("start= applies to timestamps, but these are intervals")
            return _resolve_ties(values, ties)
        return _resolve_ties(_gaps(times, start, locate) / unit, ties)


def _find_column_table(text: str, separator: str | None, decimal: str | None) -> Table:
    """A table of two rows or more. A lone long row, as MATLAB saves a vector, is stood on end."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"there are more lines than the limit of {MAX_LINES:,}; read a part")
    table = find_table(text, separator, decimal)
    rows = list(itertools.islice(table.rows(), 2))
    if len(rows) == 2:
        return table
    if not rows or table.names or len(table.columns_of(Kind.NUMBER)) < _SHORTEST_ROW:
        raise ValueError("there is only one row of data, and a trace needs at least two")
    return _find_column_table(
        "\n".join(rows[0].cells), ";" if table.separator == ";" else "\t", decimal
    )


def _read_column(table: Table, j: int) -> tuple[list[str], list[int]]:
    """The cells of a column and their lines. A time of day takes its date from the same row."""
    days, clocks = table.columns_of(Kind.DAY), table.columns_of(Kind.CLOCK)
    parts = [j]
    if j in clocks and days:
        parts = [min(days, key=lambda i: abs(i - j)), j]
    elif j in days and len(clocks) == 1:
        parts = [j, *clocks]
    width, last = len(table.kinds), max(parts)
    cells, lines = [], []
    for line, row, _ in table.rows():
        # A cell too many, or between blanks one too few, may have shifted the ones after it.
        if last and len(row) != width and (table.separator == " " or extent(row) > width):
            is_in_place = last < len(row) and kind_of(row[last]) is Kind.DAY_AND_CLOCK
            if not is_in_place:
                raise ValueError(f"line {line} has {extent(row)} cells, but others have {width}")
        cells.append(" ".join([row[i] for i in parts]) if last < len(row) else "")
        lines.append(line)
    return cells, lines


def _refuse_any(is_bad: NDArray[np.bool], cells: list[str], locate: Locator, fault: str) -> None:
    if is_bad.any():
        i = int(is_bad.argmax())
        raise ValueError(f"{locate(i)}: {quote(cells[i])} {fault}")


def _gaps(times: NDArray[Any], start: float | None, locate: Locator) -> Floats:
    """The differences of exact timestamps, once they are in order."""
    steps = np.diff(times)
    back, forth = np.flatnonzero(steps < 0), np.flatnonzero(steps > 0)
    if back.size and forth.size:
        strays = min(back, forth, key=len)
        warnings.warn(
            f"the timestamps are out of order in {len(strays)} of {len(times)} rows, first at "
            f"{locate(strays[0] + 1)}, and have been sorted",
            stacklevel=3,
        )
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order]).astype(float)
    longest = int(gaps.argmax())
    if len(gaps) >= 10 and gaps[longest] > _STRAY_GAP * np.delete(gaps, longest).sum() > 0:
        warnings.warn(
            f"the gap from {locate(order[longest])} to {locate(order[longest + 1])} takes up "
            "nearly all of the trace; check that both are arrivals",
            stacklevel=3,
        )
    if start is None:
        return gaps
    first = float(times[order[0]] - Decimal(str(start)))
    if not 0 <= first < np.inf:
        raise ValueError(f"start={start} is not at or before the first time, {times[order[0]]}")
    return np.concatenate([[first], gaps])


def _resolve_ties(gaps: Floats, ties: Ties) -> Floats:
    positive = gaps[gaps > 0]
    if not positive.size:
        raise ValueError("the data are constant: all arrivals are at the same time")
    if ties != "spread":
        return gaps if ties == "keep" else positive
    # Each run of n equal timestamps moves to the middles of n equal parts of one tick.
    run = np.cumsum(np.append(True, gaps > 0)) - 1
    place = np.arange(len(run)) - np.searchsorted(run, run)
    return gaps + positive.min() * np.diff((place + 0.5) / np.bincount(run)[run])


def read_log(path: PathLike, **options: Any) -> Log:
    """Read the arrivals of a log, with the options of `read_trace`."""
    intervals = read_trace(path, **options)
    return Log(np.append(0, np.cumsum(intervals)), intervals=intervals)
