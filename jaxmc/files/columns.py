"""Which column of a table holds the arrivals, and whether as timestamps or as intervals."""

import re
import unicodedata
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.cells import Kind, plain_numbers, quote
from jaxmc.files.table import UNIT, Table

Meaning = Literal["timestamps", "intervals"]

_INTERVAL_WORDS = {"interval", "interarrival", "inter", "iat", "gap", "delta", "dt", "between"}
_INSTANT_WORDS = {"timestamp", "stamp", "ts", "datetime", "epoch", "unix"}
_ARRIVAL_WORDS = {"arrival", "arrived"}
_TIME_WORDS = {*_ARRIVAL_WORDS, "time", "t", "date", "zeit", "temp", "tiempo", "tempo"}
_FILLER_WORDS = {"request", "packet", "event", "frame", "at", "in", "of", "relative"}
_COUNTER_WORDS = {"id", "index", "no", "nr", "number", "seq", "sequence", "row", "count", "total"}

# Timestamps out of order score near 1 in `_orderliness`, and independent intervals near 0.
_ORDERED, _UNORDERED = 0.95, 0.6
# Unix time passed this many seconds in 1973.
_EPOCH_SIZED = 1e8


def choose_column(table: Table, column: str | int | None, meaning: Meaning | None) -> int:
    """The position of the column asked for, or of the only one that looks like arrivals."""
    everything = range(len(table.kinds))
    if column is not None:
        return _look_up(table, column)
    filled = [j for j in everything if any(row.cells[j : j + 1] > [""] for row in table.sample)]
    if table.has_index and len(filled) > 1 and _is_counter(table, 0):
        filled = filled[1:]
    named = [j for j in everything if _is_time_name(name_of(table, j))]
    if len(filled) == 1 and not named:
        return filled[0]
    gaps = [j for j in named if _words(name_of(table, j)) & _INTERVAL_WORDS]
    arrivals = [j for j in named if _words(name_of(table, j)) & _ARRIVAL_WORDS]
    moments, clocks, days = map(table.columns_of, (Kind.DAY_AND_CLOCK, Kind.CLOCK, Kind.DAY))
    if meaning == "intervals":
        candidates = gaps or named
    else:
        likely = [j for j in everything if j in moments or (j in named and j not in days)]
        rising = [j for j in table.columns_of(Kind.NUMBER) if _is_rising(table, j)]
        candidates = likely or clocks or rising + days
    for preferred in ([j for j in candidates if j not in gaps], arrivals, named, moments + clocks):
        candidates = [j for j in candidates if j in preferred] or candidates
    if len(candidates) != 1:
        raise ValueError(
            f"cannot tell which column holds the arrivals; pass column= with one of: "
            f"{_list_columns(table, candidates or filled)}"
        )
    return candidates[0]


def infer_meaning(values: NDArray[Any], name: str) -> Meaning:
    """Whether exact numbers are timestamps or intervals, by their heading or their order."""
    words = _words(name) if _is_time_name(name) else set()
    if words & _INTERVAL_WORDS:
        return "intervals"
    if words & _INSTANT_WORDS:
        return "timestamps"
    least = values.min()
    excess = (values - least).astype(float)
    if not excess.any():
        raise ValueError(f"the data are constant: every value is {float(values[0]):g}")
    order = _orderliness(excess)
    if least >= 0 and order >= (_UNORDERED if words else _ORDERED):
        return "timestamps"
    is_epoch_sized = least > max(_EPOCH_SIZED, excess.max())
    if order < _UNORDERED and not is_epoch_sized and (least < 0 or not words):
        return "intervals"
    trouble = "some values are negative" if least < 0 else "the values are not in order"
    raise ValueError(
        f"{trouble}, so they may or may not be timestamps; "
        "pass kind='timestamps' or kind='intervals'"
    )


def name_of(table: Table, j: int) -> str:
    """The heading of a column, or nothing."""
    return table.names[j] if j < len(table.names) else ""


def _look_up(table: Table, column: str | int) -> int:
    everything = list(range(len(table.kinds)))
    if isinstance(column, str):
        found = [j for j in everything if name_of(table, j) == column]
        found = found or [j for j in everything if _fold(name_of(table, j)) == _fold(column)]
    else:
        found = [j for j in everything if column in (j, j - len(everything))]
    if len(found) != 1:
        raise ValueError(
            f"there is {'more than one' if found else 'no'} column {column!r}; "
            f"the columns are: {_list_columns(table, everything)}"
        )
    return found[0]


def _list_columns(table: Table, columns: list[int]) -> str:
    example = [*table.sample[0].cells, *[""] * len(table.kinds)]
    listed = [f"{j} ({quote(name_of(table, j) or example[j])})" for j in columns[:12]]
    return ", ".join(listed + ["..."] * (len(columns) > 12))


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _words(name: str) -> set[str]:
    """The words of a heading, in the singular and without its unit."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*?[)\]]", " ", name)
    words = re.findall(r"[^\W_]+", _fold(spaced))
    return {w if w == "ts" else w.removesuffix("s") for w in words if not UNIT.fullmatch(w)}


def _is_time_name(name: str) -> bool:
    """Whether every word is about arrival times, which is not so in "response time"."""
    words = _words(name) - _FILLER_WORDS
    return bool(words) and words <= _INTERVAL_WORDS | _INSTANT_WORDS | _TIME_WORDS


def _sampled(table: Table, j: int) -> NDArray[np.float64]:
    """The first numbers of a column, under whichever decimal mark fits."""
    cells = [row.cells[j] for row in table.sample]
    for mark in ".,":
        try:
            return np.array([*map(float, plain_numbers(cells, str, mark, table.separator))])
        except ValueError:
            continue
    return np.zeros(len(cells))


def _is_counter(table: Table, j: int) -> bool:
    if _words(name_of(table, j)) & _COUNTER_WORDS:
        return True
    return table.kinds[j] is Kind.NUMBER and bool((abs(np.diff(_sampled(table, j))) == 1).all())


def _is_rising(table: Table, j: int) -> bool:
    return not _is_counter(table, j) and _orderliness(_sampled(table, j)) >= _ORDERED


def _orderliness(values: NDArray[np.float64]) -> float:
    """How nearly sorted the values are, either way round, from 0 to 1.

    The balance of steps up and down sees through logs that were joined end to end, and the rank
    correlation with the row number sees through rows that were written a little late.
    """
    steps = np.sign(np.diff(values))
    if not steps.any():
        return 0.0
    ranks = np.searchsorted(np.sort(values), values)
    trend = np.corrcoef(ranks, np.arange(len(values)))[0, 1]
    return float(max(abs(steps.sum()) / abs(steps).sum(), abs(trend)))
