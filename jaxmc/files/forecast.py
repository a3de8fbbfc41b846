"""Read a forecast: a row for each interval, with its start, its calls, and perhaps its servers."""

import collections
import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxmc.files.cells import WEEKDAY, CellKind, kind_of, quote
from jaxmc.files.disk import Source, naming
from jaxmc.files.log import Floats
from jaxmc.files.logs import days
from jaxmc.files.logs.columns import list_columns, look_up, words_of
from jaxmc.files.logs.dates import SECOND, instants_in_order, read_moments
from jaxmc.files.logs.formats import open_sheet
from jaxmc.files.logs.sheet import Cells, Column, Integers, LogOptions, ReadingReport, Sheet
from jaxmc.files.logs.units import SECONDS, read_numbers, unit_called

# The most intervals that a day may have, and room for titles and blank lines.
MAX_LINES = 120_000

_START_WORDS = {"start", "from", "begin", "time", "interval", "period", "slot", "timestamp"}
_CALL_WORDS = {"call", "arrival", "volume", "offered", "contact", "request", "demand", "patient"}
_CALL_WORDS |= {"ticket", "job", "customer", "chat", "order", "admission", "forecast", "expected"}
_SERVER_WORDS = {"server", "agent", "staff", "staffing", "staffed", "duty", "bed", "nurse"}
_SERVER_WORDS |= {"operator", "worker", "replica", "headcount"}
# A heading with one of these holds a measure, such as "call duration" or "staff cost".
_MEASURE_WORDS = {"time", "duration", "length", "aht", "cost", "level", "share", "id", "erlang"}
_WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_DAY = 86400.0
# As in "08:00-08:30", whose end would pass for a time zone.
_RANGE = re.compile(r"(.*\d(?:\s?[AaPp][Mm])?)\s*(?:[-\N{EN DASH}]|to)\s*(\d\d?:\d\d[\w: ]*)")
_BARE_HOUR = re.compile(r"^(\d\d?)(?=\s?[AaPp][Mm]$)")
_PER = re.compile(r"(?i)(?:/|(?<![a-z])per)[ _]*([a-z]+)")
# Starts that were rounded, such as thirds of an hour, are still even to this share of a step.
_EVEN = 2e-3


@dataclasses.dataclass(frozen=True)
class Forecast:
    """What a forecast says.

    Attributes:
        starts: The start of each interval, as it is written.
        interval: Their length, in seconds.
        calls: The calls expected in each.
        servers: Those on duty in each, if the file says.
        others: The heading and the cells of each column that was not used.
        notes: What was worked out from the file.
    """

    starts: list[str]
    interval: float
    calls: Floats
    servers: Integers | None = None
    others: list[tuple[str, list[str]]] = dataclasses.field(default_factory=list)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)


class _ForecastColumns(NamedTuple):
    """Positions in the sheet. A start may take several, with its day first."""

    start: list[int]
    calls: int
    servers: int | None


def read_forecast(
    path: Source,
    *,
    interval: float | None = None,
    start_column: Column | None = None,
    calls_column: Column | None = None,
    servers_column: Column | None = None,
    **reading: Any,
) -> Forecast:
    """Read any table that `read_log` can. `reading` has its options for text and dates.

    The starts give the `interval`, in seconds. It is needed if they are labels, or bare numbers.
    """
    options, report = LogOptions(path=path, max_lines=MAX_LINES, **reading), ReadingReport()
    with naming(path):
        sheet = days.with_true_dates(open_sheet(options))
        roles = _find_columns(sheet, start_column, calls_column, servers_column)
        found = sheet.read(list(range(len(sheet.kinds))), report)
        starts = [
            " ".join(filter(None, row))
            for row in zip(*(found[j].text for j in roles.start), strict=True)
        ]
        labels = found[roles.start[-1]].with_text(np.array(starts, object))
        interval = _interval(sheet, found, roles.start, labels, interval, options)
        calls, meaning = _calls(sheet, roles.calls, found[roles.calls], interval, options)
        servers = None if roles.servers is None else _servers(sheet, found[roles.servers], options)

    unused = [j for j in found if j not in (*roles.start, roles.calls, roles.servers)]
    unused = [j for j in unused if any(found[j].text)]
    notes = {
        "format": sheet.format,
        "starts": f"column {' and '.join(map(sheet.label, roles.start))}",
        "calls": f"column {sheet.label(roles.calls)}, {meaning}",
        "servers": "" if roles.servers is None else f"column {sheet.label(roles.servers)}",
        "not used": ", ".join(f"column {sheet.label(j)}" for j in unused),
        "left out": ", ".join(f"{n} row ({why})" for why, n in report.left_out.items() if n),
    }
    others = [(sheet.names[j] or f"column {j}", found[j].text.tolist()) for j in unused]
    return Forecast(starts, interval, calls, servers, others, {k: v for k, v in notes.items() if v})


def _find_columns(
    sheet: Sheet, start: Column | None, calls: Column | None, servers: Column | None
) -> _ForecastColumns:
    """Headings say which is which. Without any, the order is start, calls, servers."""
    named = [None if column is None else look_up(sheet, column) for column in (calls, servers)]
    taken = [j for j in named if j is not None]
    parts = _start_parts(
        sheet, _start_column(sheet, taken) if start is None else look_up(sheet, start)
    )
    if len({*taken, *parts}) < len(taken) + len(parts):
        raise ValueError("the starts, the calls and the servers need a column each")
    free = [j for j in range(len(sheet.kinds)) if j not in parts + taken]
    numbers = [j for j in free if sheet.kinds[j] is CellKind.NUMBER]

    def headed(words: set[str]) -> list[int]:
        """Of several, one whose heading says nothing else is meant."""
        found = [j for j in free if words_of(sheet.names[j]) & words]
        found = [j for j in found if not words_of(sheet.names[j]) & _MEASURE_WORDS]
        return [j for j in found if words_of(sheet.names[j]) <= words] or found

    def only(columns: list[int], what: str) -> int:
        if len(columns) != 1:
            choices = f"{what}_column= with one of: {list_columns(sheet, columns or free or parts)}"
            raise ValueError(f"cannot tell which column holds the {what}; pass {choices}")
        return columns[0]

    staffed = (
        [] if named[1] is not None else [j for j in headed(_SERVER_WORDS) if any(sheet.examples(j))]
    )
    coming = [j for j in headed(_CALL_WORDS) if j in numbers and j not in staffed]
    coming = coming or [j for j in numbers if j not in staffed]
    if not any(sheet.names) and taken == [] and len(numbers) == 2:
        coming, staffed = numbers[:1], numbers[1:]
    staffed = [j for j in staffed if j in numbers] or staffed
    return _ForecastColumns(
        parts,
        calls=only(coming, "calls") if named[0] is None else named[0],
        servers=only(staffed, "servers") if staffed else named[1],
    )


def _start_column(sheet: Sheet, taken: list[int]) -> int:
    """The first column of times, or else the first that is headed as one, or of dates, or any."""
    free = [j for j in range(len(sheet.kinds)) if j not in taken]
    kinds = {j: kind_of(_as_moment(sheet.sample[0][j])) for j in free}
    times = [j for j in free if kinds[j] in (CellKind.DAY_AND_CLOCK, CellKind.CLOCK)]
    # A handling time such as 0:04:10 looks like a time of day.
    times.sort(key=lambda j: not words_of(sheet.names[j]) <= _START_WORDS | {"date"})
    headed = [j for j in free if sheet.names[j] and words_of(sheet.names[j]) <= _START_WORDS]
    dates = [j for j in free if kinds[j] is CellKind.DAY]
    return [*times, *headed, *dates, *free, 0][0]


def _start_parts(sheet: Sheet, j: int) -> list[int]:
    """Column j, after any that holds its date or its day of the week."""
    if sheet.kinds[j] in (CellKind.DAY_AND_CLOCK, CellKind.DAY):
        return days.parts_of(sheet, j, [])
    others = [i for i in range(len(sheet.kinds)) if i != j]
    dates = [i for i in others if sheet.kinds[i] is CellKind.DAY]
    weekdays = [i for i in others if all(re.fullmatch(WEEKDAY, c) for c in sheet.examples(i))]
    return [*(dates + weekdays)[:1], j]


def _as_moment(cell: str) -> str:
    """The start of a range of times, and "8 AM" with its minutes."""
    ranged = _RANGE.fullmatch(cell)
    return _BARE_HOUR.sub(r"\1:00", ranged[1] if ranged else cell)


def _interval(
    sheet: Sheet,
    found: dict[int, Cells],
    parts: list[int],
    labels: Cells,
    given: float | None,
    options: LogOptions,
) -> float:
    """The seconds from each start to the next, which must all be the same."""
    cells, usual = found[parts[-1]], sheet.examples(parts[-1])
    if sheet.kinds[parts[-1]] is CellKind.NUMBER:
        times = read_numbers(cells, sheet, options.decimal)[0]
        if (unit := _unit(sheet, parts[-1], options)) is None:
            if given is None:
                raise ValueError(
                    "the starts are bare numbers; pass their unit=, or the length as interval="
                )
            _even_step(times, labels, period=None, unit="")
            return given
        times, period = times * unit, _DAY if unit < _DAY else None
    elif all(kind_of(_as_moment(cell)) is CellKind.TEXT for cell in usual):
        if given is None:
            raise cells.complaint(0, "is not a time such as 08:30; for labels, pass interval=")
        return given
    else:
        times, period = _clock_times(sheet, found, parts, options)
    if period is not None:
        times, period = _with_days(sheet, found, parts, labels, times, options)
    step = _even_step(times, labels, period, unit=" s")
    if given is not None and abs(given - step) > _EVEN * step:
        raise ValueError(f"the starts are {spelled(step)} apart, but interval={spelled(given)}")
    return given or step


def _unit(sheet: Sheet, j: int, options: LogOptions) -> float | None:
    """The seconds in the unit of numeric starts, as in the heading "hour" or "start_min"."""
    words = re.findall(r"[^\W\d_]+", f"{sheet.units.get(j, '')} {sheet.names[j]}")
    is_half = "half" in map(str.lower, words) or "quarter" in map(str.lower, words)
    units = [] if is_half or re.search(r"\d", sheet.names[j]) else map(unit_called, words)
    unit = options.unit or next(filter(None, units), None)
    return None if unit is None else float(SECONDS[unit])


def _clock_times(
    sheet: Sheet, found: dict[int, Cells], parts: list[int], options: LogOptions
) -> tuple[Floats, float | None]:
    """Seconds, and the period after which they start again if they have no dates."""
    cells = found[parts[-1]]
    ends = {match[2] for match in map(_RANGE.fullmatch, cells.text) if match}
    # The offset of a dated time changes twice a year at most, and the end of a range in every row.
    has_few_ends = len(ends) <= min(2, len(cells) - 1)
    is_zone = sheet.kinds[parts[-1]] is CellKind.DAY_AND_CLOCK and has_few_ends
    cells = cells if is_zone else cells.with_text(cells.map(_as_moment))
    if len(parts) > 1 and sheet.kinds[parts[0]] is CellKind.DAY:
        cells = days.joined(sheet, found | {parts[-1]: cells}, parts, options.dayfirst)
    elif sheet.kinds[parts[0]] is CellKind.DAY:
        cells = days.joined(sheet, found, parts, options.dayfirst)
    local, offsets, is_dated = read_moments(cells, options.dayfirst)
    if offsets is not None:
        local = local - offsets
    elif options.zone and is_dated:
        local = instants_in_order(local, options.zone, cells)
    return (local - is_dated * local[0]) / SECOND, None if is_dated else _DAY


def _with_days(
    sheet: Sheet,
    found: dict[int, Cells],
    parts: list[int],
    labels: Cells,
    times: Floats,
    options: LogOptions,
) -> tuple[Floats, float | None]:
    """Add the dates or the days of the week, so that a missing day is seen."""
    if len(parts) > 1 and sheet.kinds[parts[0]] is CellKind.DAY:
        dates = days.joined(sheet, found, parts[:1], options.dayfirst)
        midnights = read_moments(dates, options.dayfirst).local
        # Numbers may count on through the days, or start again with each.
        return times + (times.max() <= _DAY) * (midnights - midnights[0]) / SECOND, None
    weekdays = [label[:3].lower() for label in labels.text]
    if set(weekdays) <= set(_WEEKDAYS) and times.max() <= _DAY:
        return times + _DAY * np.array([*map(_WEEKDAYS.index, weekdays)]), 7 * _DAY
    return times, _DAY


def _even_step(times: Floats, labels: Cells, period: float | None, unit: str) -> float:
    """The usual step, or an error at the first row that takes another."""
    steps = np.diff(times)
    if period is not None:
        steps += period * (steps <= -period / 2)
    counts = collections.Counter(np.sort(steps[steps > 0]).round(9).tolist())
    usual = counts.most_common(1)[0][0] if counts else np.inf
    if not (is_odd := ~(abs(steps - usual) <= _EVEN * min(usual, abs(steps).max()))).any():
        return float(steps.mean())
    i = int(is_odd.argmax())
    show = spelled if unit else "{:g}".format
    before = f"{quote(labels.text[i])} in the row before"
    if steps[i] == 0:
        fault = f"repeats {before}; keep one row for each interval"
    elif steps[i] < 0 and (period is None or usual == np.inf):
        fault = f"is earlier than {before}; sort the rows by their start"
    else:
        fault = (
            f"follows {before}, but the intervals are {show(usual)} long; make them even, and give "
            "any that are missing a row, with 0 calls if closed"
        )
    is_an_hour_off = unit and period is None and abs(steps[i] - usual) == 3600
    hint = ". If the clocks changed, pass timezone=" if is_an_hour_off else ""
    raise labels.complaint(i + 1, fault + hint)


def _calls(
    sheet: Sheet, j: int, cells: Cells, interval: float, options: LogOptions
) -> tuple[Floats, str]:
    """The calls in each interval, and how they were read. "Calls per hour" is a rate."""
    calls = read_numbers(cells, sheet, options.decimal)[0]
    cells.refuse(calls < 0, "is negative, which a number of calls cannot be")
    if not calls.any():
        raise ValueError(f"column {sheet.label(j)} expects no calls at all")
    if (per := _PER.search(sheet.names[j])) and (unit := unit_called(per[1])):
        return calls * interval / float(SECONDS[unit]), f"as a rate per {unit}"
    return calls, "as the number in each interval"


def _servers(sheet: Sheet, cells: Cells, options: LogOptions) -> Integers:
    servers = read_numbers(cells, sheet, options.decimal)[0]
    is_count = (servers >= 0) & (servers < 2**31) & (servers == servers.round())
    cells.refuse(~is_count, "is not a whole number of servers")
    return servers.astype(np.int64)


def spelled(seconds: float) -> str:
    """A duration in the largest unit that gives a round number."""
    for unit in ("d", "h", "min"):
        if (count := round(seconds / float(SECONDS[unit]), 6)) >= 1 and count % 0.5 == 0:
            return f"{count:g} {unit}"
    return f"{seconds:g} s"
