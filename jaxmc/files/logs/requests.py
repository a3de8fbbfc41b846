"""From the cells of a log to its requests: select the rows, read their times, and sort them."""

import dataclasses
import itertools
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxmc.files.cells import quote
from jaxmc.files.log import Log
from jaxmc.files.logs import days, selection, service
from jaxmc.files.logs.arrivals import ArrivalColumn, put_in_order, read_arrivals
from jaxmc.files.logs.columns import names_an_arrival, names_an_end
from jaxmc.files.logs.formats import SWF
from jaxmc.files.logs.roles import NOTHING_TELLING, ColumnRoles, TellingColumns, find_telling
from jaxmc.files.logs.sheet import Cells, Integers, LogOptions, Mask, ReadingReport, Sheet, Texts

STEPS = "steps or parts of a job"

# Cyrillic or East Asian letters look like this when they are read as Windows-1252.
_GARBLED = re.compile("[\x80-\xff]{3}|[\xa1-\xbf][^ -~]|[\u0192\ufffd]")


class Reading(NamedTuple):
    """The cells of a log, and what they are taken to mean. `is_request` marks the rows to use."""

    sheet: Sheet
    options: LogOptions
    roles: ColumnRoles
    telling: TellingColumns
    conditions: list[selection.Condition]
    found: dict[int, Cells]
    is_request: Mask

    def cells(self, parts: list[int], rows: Any) -> Cells:
        """Some rows of a column, or of a time that takes several."""
        found = {j: self.found[j][rows] for j in parts}
        return days.joined(self.sheet, found, parts, self.options.dayfirst)


class Interpreted(NamedTuple):
    """A log, the `rows` that are its requests, and the columns that it was made from."""

    log: Log
    rows: Integers
    stamps: ArrivalColumn
    served: service.ServiceColumn | None


def load(
    sheet: Sheet,
    roles: ColumnRoles,
    conditions: list[selection.Condition],
    options: LogOptions,
    report: ReadingReport,
) -> Reading:
    """Read the columns in one pass, and mark the steps of jobs and the rows that are not wanted."""
    needed = list(dict.fromkeys([*roles.columns, *(c.column for c in conditions)]))
    telling = find_telling(sheet, roles)
    everything = list(dict.fromkeys(itertools.chain(needed, *telling)))
    try:
        found = sheet.read(everything, report)
    except ValueError:
        if everything == needed:
            raise
        report.left_out.clear()
        found, telling = sheet.read(needed, report), NOTHING_TELLING

    job, name = (found[role[0]] if role else None for role in (roles.job, roles.job_name))
    is_request = np.ones(len(found[needed[0]]), bool)
    is_request &= ~report.leave_out(selection.is_part_of_job(sheet, job, name, report), STEPS)
    for condition in conditions:
        is_selected = selection.is_selected(sheet, condition, found[condition.column])
        reason = f"not selected in column {sheet.label(condition.column)}"
        is_request &= ~report.leave_out(is_request & ~is_selected, reason)
    return Reading(sheet, options, roles, telling, conditions, found, is_request)


def interpret(reading: Reading, report: ReadingReport) -> Interpreted:
    """Turn the cells of the requests into times."""
    sheet, options, roles = reading.sheet, reading.options, reading.roles
    rows, served = _read_service(reading, report)
    is_kept = np.ones(len(rows), bool) if served is None else ~np.isnan(served.times)
    for j in roles.sizes:
        cells = reading.found[j][rows]
        sizes = service.read_sizes(sheet, cells, is_kept, options)
        is_kept &= ~report.drop(is_kept & (sizes == 0), cells, "no size")
    if is_kept.sum() < 2:
        raise ValueError(
            f"fewer than two rows are left, after leaving out {_listed(report.left_out)}"
        )

    arrivals = stamps = _read_stamps(reading, rows, report)
    if served:
        arrivals, service_times = service.in_one_unit(arrivals, served, report)
    elif options.unit:
        arrivals = arrivals.in_seconds(options.unit)
        report.notes["unit"] = f"seconds, from {options.unit}"
    if roles.is_end:
        arrivals = arrivals.less(np.where(is_kept, service_times, 0))
        report.notes["stamps"] = (
            "each is the end of its request, which arrived its duration earlier"
        )
    timeline = put_in_order(arrivals, is_kept, options.ties, report)
    order, classes = timeline.rows, None
    # One batch of jobs can be replayed, but it is no process of arrivals.
    if not timeline.intervals.any() and not (served and options.ties == "keep"):
        raise ValueError("the data are constant: all arrivals are at the same time")

    source = _label(sheet, roles.arrival)
    report.notes["arrivals"] = f"{len(order):,}, from the {arrivals.meaning} in {source}"
    for j in roles.classes:
        classes = _read_classes(reading.found[j][rows[order]], _label(sheet, [j]), report)
    for j in roles.sizes:
        report.notes["sizes"] = f"a job takes as many servers as {_label(sheet, [j])} says"
    if left_out := dict(+report.left_out):
        report.notes["left out"] = _listed(report.left_out)
    log = Log(
        timeline.times,
        service_times[order] if served else None,
        classes,
        sizes=sizes[order] if roles.sizes else None,
        intervals=timeline.intervals,
        clock=None if arrivals.clock is None else arrivals.clock[order].astype("datetime64[ns]"),
        tick=timeline.tick,
        unit=arrivals.unit,
        left_out=left_out,
        notes=report.notes,
    )
    return Interpreted(log, rows[order], stamps[is_kept], served)


def _read_stamps(reading: Reading, rows: Integers, report: ReadingReport) -> ArrivalColumn:
    sheet, options, roles = reading.sheet, reading.options, reading.roles

    def read(rows: Any, options: LogOptions) -> ArrivalColumn:
        cells = reading.cells(roles.arrival, rows)
        calendars = [reading.found[j][rows] for j in roles.calendars]
        return read_arrivals(sheet, roles.arrival[-1], cells, calendars, options, report)

    if roles.is_end and options.kind is None and names_an_end(sheet, roles.arrival[-1]):
        options = dataclasses.replace(options, kind="timestamps")  # Ends may be in any order.
    stamps = read(rows, options)
    if stamps.meaning == "intervals" and options.where:
        # A row that is not selected passes its interval on to the next.
        return read(slice(None), dataclasses.replace(options, kind="intervals"))[rows]
    return stamps


def _read_service(
    reading: Reading, report: ReadingReport
) -> tuple[Integers, service.ServiceColumn | None]:
    """The rows that have a time of arrival to read, and their service times: NaN if not served."""
    sheet, options, found = reading.sheet, reading.options, reading.found
    roles, telling = reading.roles, reading.telling
    rows = np.flatnonzero(reading.is_request)
    if not (rows.size and (roles.service or roles.end)):
        return rows, None
    stamps = found[roles.arrival[-1]][rows]
    start = telling.start if options.start_column is None else roles.start
    is_early = np.zeros(len(rows), bool)
    # A column that is only headed "time" may be written after the start.
    is_before_start = start is roles.start or names_an_arrival(sheet.names[roles.arrival[-1]])
    if start and start != roles.arrival and is_before_start and not roles.is_end:
        is_early = _starts_too_early(reading, start, rows)
        report.drop(is_early, stamps, "a start before its arrival")

    served = _service_times(reading, rows[~is_early], report)
    times = np.full(len(rows), np.nan)
    times[~is_early] = served.times
    report.drop(np.isnan(times) & ~is_early, stamps, "no service time")
    marks = [found[parts[-1]][rows] for parts in (start, telling.eligible) if parts]
    state = found[telling.state[0]][rows] if telling.state else None
    is_unstarted = selection.never_started(sheet, times, marks, state)
    times[report.drop(is_unstarted, stamps, "a job that never started")] = np.nan

    # A row with no time at all, such as a server's greeting, has no place among the arrivals.
    is_timed = ~np.isnan(times)
    is_timed[~is_timed] = ~stamps[~is_timed].is_empty()
    return rows[is_timed], served._replace(times=times[is_timed])


def _starts_too_early(reading: Reading, start: list[int], rows: Integers) -> Mask:
    sheet, arrival = reading.sheet, reading.roles.arrival
    try:
        waits = service.between(
            sheet, arrival, start, lambda parts: reading.cells(parts, rows), reading.options
        )
    except ValueError:  # The two are not written alike, and so cannot be compared.
        return np.zeros(len(rows), bool)
    return selection.starts_too_early(waits.times, waits.unit, reading.found[start[-1]][rows])


def _service_times(
    reading: Reading, rows: Integers, report: ReadingReport
) -> service.ServiceColumn:
    sheet, options, roles = reading.sheet, reading.options, reading.roles
    for j in roles.service:
        report.notes["service"] = _label(sheet, [j])
        if sheet.format == SWF and not roles.sizes:
            report.notes["service"] += "; a job takes one server, however many processors it had"
        return service.from_column(sheet, j, reading.found[j][rows], options)
    report.notes["service"] = f"from {_label(sheet, roles.start)} to {_label(sheet, roles.end)}"
    if options.start_column is None:
        report.notes["service"] += ", which includes any wait"
    served = service.between(
        sheet, roles.start, roles.end, lambda parts: reading.cells(parts, rows), options
    )
    if (is_negative := served.times < 0).any():
        fault = "is before the start of its service; correct it or empty it"
        reading.cells(roles.end, rows).refuse(is_negative, fault)
    return served


def _read_classes(cells: Cells, source: str, report: ReadingReport) -> Texts:
    # macOS stores an accent apart from its letter, which must not make a second class.
    classes = cells.map(lambda name: unicodedata.normalize("NFC", name))
    names, seen = sorted(set(classes)), dict[str, str]()
    report.notes["classes"] = f"{len(names):,}, from {source}"
    if garbled := next(filter(_GARBLED.search, names), None):
        report.warn("encoding", f"the class {quote(garbled)} looks garbled; pass encoding=")
    for name in names:
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            report.warn("alike", f"{quote(other)} and {quote(name)} are counted as two classes")
            break
    return classes


def _label(sheet: Sheet, columns: list[int]) -> str:
    return f"column{'s' * (len(columns) > 1)} {', '.join(map(sheet.label, columns))}"


def _listed(left_out: dict[str, int]) -> str:
    counts = (f"{n:,} row{'s' * (n > 1)} ({reason})" for reason, n in left_out.items() if n)
    return ", ".join(counts) or "none"
