"""`read_trace` and `read_log`, with their steps from opening the file to the finished `Log`."""

import contextlib
import dataclasses
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmc.files.cells import quote
from jaxmc.files.choices import Meaning, Stamps, Ties, Unit
from jaxmc.files.disk import Source, naming
from jaxmc.files.log import Doubt, Floats, Log, Review
from jaxmc.files.logs import days, doubts, selection, service
from jaxmc.files.logs.arrivals import ArrivalColumn, put_in_order, read_arrivals
from jaxmc.files.logs.columns import likely_service_options
from jaxmc.files.logs.formats import SWF, open_sheet
from jaxmc.files.logs.roles import (
    NOTHING_TELLING,
    ColumnRoles,
    TellingColumns,
    find_roles,
    find_telling,
)
from jaxmc.files.logs.sheet import (
    Cells,
    Integers,
    LogOptions,
    Mask,
    ReadingReport,
    Sheet,
    Texts,
    Where,
)

# Reading takes up to 600 bytes of memory a line, so this many stay within 4 GB.
MAX_LINES = 5_000_000

# Cyrillic or East Asian letters look like this when they are read as Windows-1252.
_GARBLED = re.compile("[\x80-\xff]{3}|[\xa1-\xbf][^ -~]|[\u0192\ufffd]")


def read_trace(
    path: Source | pd.DataFrame,
    *,
    column: str | int | None = None,
    kind: Meaning | None = None,
    unit: Unit | None = None,
    start: float | None = None,
    ties: Ties = "keep",
    dayfirst: bool | None = None,
    timezone: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Where | None = None,
) -> Floats:
    """Read the intervals between arrivals from a log, which may be compressed.

    It reads delimited text, JSON, key=value, Parquet, .xlsx, Slurm's accounts and the Standard
    Workload Format, from a path or an open file. It also takes a pandas DataFrame.

    Dates and times give seconds, and numbers keep the file's own unit. Timestamps are subtracted
    exactly, and rounded to float64 afterward. Rows out of order are sorted, with a warning.
    Whatever is left as None is worked out from the file, and a `ValueError` names the option to
    pass if the file can be read in two ways. The limits are 5 million lines and 512 MiB.

    Args:
        column: The column's name, or its position counted from 0.
        kind: Whether the numbers are "timestamps" or "intervals".
        unit: The unit of the numbers, such as "ms". If it is given, they are turned into seconds.
        start: When observation began, for numeric timestamps. It adds the first interval.
        ties: For equal timestamps, "keep" intervals of 0, "merge" them into one arrival, or
            "spread" them evenly over one tick of the clock.
        dayfirst: Whether 01/02/2024 is the first of February.
        timezone: A name like "Europe/Paris", to take clock changes out of local times.
        separator: One character. A space stands for any run of blanks.
        decimal: The decimal mark, "." or ",".
        encoding: Needed only to match a column's name in a legacy code page.
        sheet: The name of a workbook's sheet. The default is the first that holds data.
        where: The rows to read, as `{"metric": "duration"}`, `"state!=FAILED"` or a list of such
            texts. Cells are compared as text. Of several values for one column, any may match.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "log.csv")
        ...     _ = path.write_text("time\\n10:00:00\\n10:00:02\\n10:01:00")
        ...     jaxmc.read_trace(path)
        array([ 2., 58.])
    """
    return _read(LogOptions(**locals(), max_lines=MAX_LINES), with_service=False).intervals


def read_log(
    path: Source | pd.DataFrame,
    service_column: str | int | None = None,
    class_column: str | int | None = None,
    *,
    service_unit: Unit | None = None,
    start_column: str | int | None = None,
    end_column: str | int | None = None,
    size_column: str | int | None = None,
    stamps: Stamps | None = None,
    column: str | int | None = None,
    kind: Meaning | None = None,
    unit: Unit | None = None,
    start: float | None = None,
    ties: Ties = "keep",
    dayfirst: bool | None = None,
    timezone: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Where | None = None,
) -> Log:
    """Read the arrivals of a log with their service times and classes, aligned row by row.

    It reads whatever `read_trace` does, and takes its options. With service times, all times are
    in seconds, unless the file gives no unit at all. Rows with no service time and jobs that
    never started are left out, with a warning. `notes` of the result says what was worked out from
    the file.

    Args:
        service_column: The name or position of a column of numbers, or of durations such as
            1-03:46:47 or 120ms. The Standard Workload Format needs none.
        class_column: The column that gives each request's class.
        service_unit: The unit of service times that are bare numbers, such as "ms". By default
            it comes from the heading, or is taken as seconds with a warning.
        start_column: When service began. By default that is on arrival.
        end_column: When service ended, in place of `service_column`.
        size_column: The number of servers that each job takes at once.
        stamps: "end" if a row is stamped when its request ends, so that it arrived its service
            time earlier. The default is "start", unless the heading says otherwise.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "log.csv")
        ...     _ = path.write_text("time,took\\n10:00:00,250ms\\n10:00:02,1.5s")
        ...     log = jaxmc.read_log(path, service_column="took")
        >>> log.intervals, log.service_times
        (array([2.]), array([0.25, 1.5 ]))
    """
    return _read(LogOptions(**locals(), max_lines=MAX_LINES), with_service=True)


def _read(options: LogOptions, *, with_service: bool) -> Log:
    report = ReadingReport()
    with naming(options.path):
        sheet = days.with_true_dates(open_sheet(options))
        conditions = selection.conditions_of(sheet, options.where)
        sheet = selection.with_selected_sample(sheet, conditions)
        report.notes.update(format=sheet.format, arrivals="")
        reading = _load(
            sheet, find_roles(sheet, options, with_service), conditions, options, report
        )
        log = _doubted(reading, report) if with_service else _interpret(reading, report).log
    for message in report.warnings:
        warnings.warn(message, stacklevel=3)
    return log


class _Reading(NamedTuple):
    """The cells of a log, and what they are taken to mean. `is_request` marks the rows to use."""

    sheet: Sheet
    options: LogOptions
    roles: ColumnRoles
    telling: TellingColumns
    found: dict[int, Cells]
    is_request: Mask

    def cells(self, parts: list[int], rows: Any) -> Cells:
        """Some rows of a column, or of a time that takes several."""
        found = {j: self.found[j][rows] for j in parts}
        return days.joined(self.sheet, found, parts, self.options.dayfirst)


class _Interpreted(NamedTuple):
    """A log, the `rows` that are its requests, and the columns that it was made from."""

    log: Log
    rows: Integers
    stamps: ArrivalColumn
    served: service.ServiceColumn | None


def _load(
    sheet: Sheet,
    roles: ColumnRoles,
    conditions: list[selection.Condition],
    options: LogOptions,
    report: ReadingReport,
) -> _Reading:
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
    is_request &= ~report.leave_out(
        selection.is_part_of_job(sheet, job, name, report), "steps or parts of a job"
    )
    for condition in conditions:
        is_selected = selection.is_selected(sheet, condition, found[condition.column])
        reason = f"not selected in column {sheet.label(condition.column)}"
        is_request &= ~report.leave_out(is_request & ~is_selected, reason)
    return _Reading(sheet, options, roles, telling, found, is_request)


def _interpret(reading: _Reading, report: ReadingReport) -> _Interpreted:
    """Turn the cells of the requests into times."""
    sheet, options, roles = reading.sheet, reading.options, reading.roles
    rows, served = _read_service(reading, report)
    is_kept = np.ones(len(rows), bool) if served is None else ~np.isnan(served.times)
    for j in roles.sizes:
        sizes = service.read_sizes(sheet, reading.found[j][rows], is_kept, options)
        is_kept &= ~report.drop(is_kept & (sizes == 0), reading.found[j][rows], "no size")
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
    return _Interpreted(log, rows[order], stamps[is_kept], served)


def _read_stamps(reading: _Reading, rows: Integers, report: ReadingReport) -> ArrivalColumn:
    sheet, roles = reading.sheet, reading.roles

    def read(rows: Any, options: LogOptions) -> ArrivalColumn:
        cells = reading.cells(roles.arrival, rows)
        calendars = [reading.found[j][rows] for j in roles.calendars]
        return read_arrivals(sheet, roles.arrival[-1], cells, calendars, options, report)

    stamps = read(rows, reading.options)
    if stamps.meaning == "intervals" and reading.options.where:
        # A row that is not selected passes its interval on to the next.
        return read(slice(None), dataclasses.replace(reading.options, kind="intervals"))[rows]
    return stamps


def _read_service(
    reading: _Reading, report: ReadingReport
) -> tuple[Integers, service.ServiceColumn | None]:
    """The rows that have a time of arrival to read, and their service times: NaN if not served."""
    sheet, options, roles, telling, found, is_request = reading
    rows = np.flatnonzero(is_request)
    if not (rows.size and (roles.service or roles.end)):
        return rows, None
    stamps, start = (
        found[roles.arrival[-1]],
        roles.start if options.start_column is not None else telling.start,
    )
    is_early = np.zeros(len(rows), bool)
    if start and start != roles.arrival and not roles.is_end:
        is_early = _starts_too_early(reading, start, rows)
        report.drop(is_early, stamps[rows], "a start before its arrival")

    served = _service_times(reading, rows[~is_early], report)
    times = np.full(len(rows), np.nan)
    times[~is_early] = served.times
    report.drop(np.isnan(times) & ~is_early, stamps[rows], "no service time")
    marks = [found[parts[-1]][rows] for parts in (start, telling.eligible) if parts]
    state = found[telling.state[0]][rows] if telling.state else None
    is_unstarted = selection.never_started(sheet, times, marks, state)
    times[report.drop(is_unstarted, stamps[rows], "a job that never started")] = np.nan

    # A row with no time at all, such as a server's greeting, has no place among the arrivals.
    is_timed = ~np.isnan(times)
    is_timed[~is_timed] = ~stamps[rows[~is_timed]].is_empty()
    return rows[is_timed], served._replace(times=times[is_timed])


def _starts_too_early(reading: _Reading, start: list[int], rows: Integers) -> Mask:
    sheet, arrival = reading.sheet, reading.roles.arrival
    try:
        waits = service.between(
            sheet, arrival, start, lambda parts: reading.cells(parts, rows), reading.options
        )
    except ValueError:  # The two are not written alike, and so cannot be compared.
        return np.zeros(len(rows), bool)
    return selection.starts_too_early(waits.times, waits.unit, reading.found[start[-1]][rows])


def _service_times(
    reading: _Reading, rows: Integers, report: ReadingReport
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


def _doubted(reading: _Reading, report: ReadingReport) -> Log:
    """The log, with what speaks against this reading of it."""
    interpreted = _interpret(reading, report)
    sheet, taken = reading.sheet, reading.roles.columns
    likely = "" if interpreted.served else likely_service_options(sheet, taken)
    object.__setattr__(
        interpreted.log, "_review", Review(tuple(_doubts(reading, interpreted)), likely)
    )
    return interpreted.log


def _doubts(reading: _Reading, interpreted: _Interpreted) -> Iterator[Doubt]:
    sheet, options, roles, telling, found, _ = reading
    log, rows, stamps, served = interpreted
    free = [j for j in range(len(sheet.kinds)) if j not in roles.columns]

    def reread(**changes: Any) -> Iterator[Log]:
        """The log with other roles, unless it cannot be read so."""
        with contextlib.suppress(ValueError):
            yield _interpret(reading._replace(roles=roles._replace(**changes)), ReadingReport()).log

    if stamps.meaning == "timestamps":
        yield from doubts.placeholders(sheet, roles.arrival[-1], stamps, free)
        yield from doubts.repeated_rows(sheet, roles.arrival, free)
    if served is None:
        return
    is_web = doubts.is_web_log(sheet, roles.arrival[-1:] + roles.service)
    if served.is_bare and options.service_unit is None:
        yield from (unit := [*doubts.wrong_unit(log, is_stated=bool(served.unit), is_web=is_web)])
        is_web &= not unit  # Durations in a wrong unit say nothing of the arrivals.
    if is_web and roles.service and options.stamps is None and not roles.is_end:
        yield from map(doubts.end_stamps, reread(is_end=True))
    for j in telling.eligible[-1:]:
        if (found[j].text[rows] != found[roles.arrival[-1]].text[rows]).any():
            for other in reread(arrival=telling.eligible, is_end=False):
                yield doubts.dependent_jobs(sheet, j, other)
    yield from doubts.wide_jobs(sheet, {j: found[j][rows] for j in telling.sizes})

    def spell_zero(i: int) -> str:
        return doubts.comparison(sheet, j := roles.service[0], "!=", found[j].text[rows[i]])

    yield from doubts.hang_ups(log, spell_zero if roles.service else None)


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
