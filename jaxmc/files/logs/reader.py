"""`read_trace` and `read_log`, with their steps from opening the file to the finished `Log`."""

import re
import unicodedata
import warnings
from typing import NamedTuple

import numpy as np

from jaxmc.files.cells import quote
from jaxmc.files.choices import Meaning, Ties, Unit
from jaxmc.files.disk import PathLike, naming
from jaxmc.files.log import Floats, Log
from jaxmc.files.logs import days, service
from jaxmc.files.logs.arrivals import put_in_order, read_arrivals
from jaxmc.files.logs.columns import choose_column, look_up
from jaxmc.files.logs.formats import SWF, open_sheet, read_requests
from jaxmc.files.logs.sheet import Cells, Column, LogOptions, ReadingReport, Sheet, Texts

# Reading takes up to 600 bytes of memory a line, so this many stay within 4 GB.
MAX_LINES = 5_000_000

# Cyrillic or East Asian letters look like this when they are read as Windows-1252.
_GARBLED = re.compile("[\x80-\xff]{3}|[\xa1-\xbf][^ -~]|[\u0192\ufffd]")


def read_trace(
    path: PathLike,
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
) -> Floats:
    """Read the intervals between arrivals from a log, which may be compressed.

    It reads delimited text, JSON, Parquet, Slurm's accounts and the Standard Workload Format.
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
    path: PathLike,
    service_column: str | int | None = None,
    class_column: str | int | None = None,
    *,
    service_unit: Unit | None = None,
    start_column: str | int | None = None,
    end_column: str | int | None = None,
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
) -> Log:
    """Read the arrivals of a log with their service times and classes, aligned row by row.

    It reads whatever `read_trace` does, and takes its options. With service times, all times are
    in seconds, unless the file gives no unit at all. Rows with no service time are left out,
    with a warning. `notes` of the result says what was worked out from the file.

    Args:
        service_column: The name or position of a column of numbers, or of durations such as
            1-03:46:47 or 120ms. The Standard Workload Format needs none.
        class_column: The column that gives each request's class.
        service_unit: The unit of service times that are bare numbers, such as "ms". By default
            it comes from the heading, or is taken as seconds with a warning.
        start_column: When service began. By default that is on arrival.
        end_column: When service ended, in place of `service_column`.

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


class _ColumnRoles(NamedTuple):
    """The positions of the columns that are read. A time may take several, with its date first."""

    arrival: list[int]
    calendars: list[int]
    service: list[int]
    start: list[int]
    end: list[int]
    classes: list[int]


def _read(options: LogOptions, *, with_service: bool) -> Log:
    """Read a log. Without `with_service`, even the run times of a scheduler's log are ignored."""
    report = ReadingReport()
    with naming(options.path):
        log = _read_sheet(
            days.with_compact_dates(open_sheet(options)), options, with_service, report
        )
    for message in report.warnings:
        warnings.warn(message, stacklevel=3)
    return log


def _read_sheet(
    sheet: Sheet, options: LogOptions, with_service: bool, report: ReadingReport
) -> Log:
    roles = _find_roles(sheet, options, with_service)
    report.notes.update(format=sheet.format, arrivals="")
    found = read_requests(sheet, list(dict.fromkeys(j for role in roles for j in role)), report)
    served = _read_service(sheet, roles, found, options, report)
    is_kept = np.ones(len(found[roles.arrival[0]]), bool)
    if served:
        is_kept = ~np.isnan(served.times)
        _report_unserved(found[roles.arrival[0]][~is_kept], len(is_kept), report)
        # A row with no time at all, such as a server's greeting, is no request.
        is_timed = is_kept.copy()
        is_timed[~is_kept] = ~found[roles.arrival[-1]][~is_kept].is_empty()
        if not is_timed.all():
            found = {j: cells[is_timed] for j, cells in found.items()}
            served, is_kept = served._replace(times=served.times[is_timed]), is_kept[is_timed]
    if is_kept.sum() < 2:
        raise ValueError(
            f"fewer than two rows are left, after leaving out {_listed(report.left_out)}"
        )

    cells = days.joined(sheet, found, roles.arrival, options.dayfirst)
    calendars = [found[j] for j in roles.calendars]
    arrivals = read_arrivals(sheet, roles.arrival[-1], cells, calendars, options, report)
    if served:
        arrivals, service_times = service.in_one_unit(arrivals, served, report)
    elif options.unit:
        arrivals = arrivals.in_seconds(options.unit)
        report.notes["unit"] = f"seconds, from {options.unit}"
    timeline = put_in_order(arrivals, is_kept, options.ties, report)
    rows, classes = timeline.rows, None
    # One batch of jobs can be replayed, but it is no process of arrivals.
    if not timeline.intervals.any() and not (served and options.ties == "keep"):
        raise ValueError("the data are constant: all arrivals are at the same time")

    source = _label(sheet, roles.arrival)
    report.notes["arrivals"] = f"{len(rows):,}, from the {arrivals.meaning} in {source}"
    for j in roles.classes:
        classes = _read_classes(found[j][rows], _label(sheet, [j]), report)
    if left_out := dict(+report.left_out):
        report.notes["left out"] = _listed(report.left_out)
    return Log(
        timeline.times,
        service_times[rows] if served else None,
        classes,
        intervals=timeline.intervals,
        clock=None if arrivals.clock is None else arrivals.clock[rows].astype("datetime64[ns]"),
        tick=timeline.tick,
        unit=arrivals.unit,
        left_out=left_out,
        notes=report.notes,
    )


def _find_roles(sheet: Sheet, options: LogOptions, with_service: bool) -> _ColumnRoles:
    def find(column: Column | None) -> list[int]:
        return [] if column is None else [look_up(sheet, column)]

    served, classes = find(options.service_column), find(options.class_column)
    start, end = find(options.start_column), find(options.end_column)
    if sheet.format == SWF and with_service and not (served or end):
        served = find("run")
    if options.service_unit and not (served or end):
        raise ValueError("service_unit= needs a service_column= or an end_column=")
    taken = served + end + classes
    (j,) = find(options.column) or [choose_column(sheet, options.kind, taken, start)]
    if j in served:
        raise ValueError("service_column= names the column of the arrivals")
    arrival = days.parts_of(sheet, j, served + end)
    if end:
        start = days.parts_of(sheet, start[0], end) if start else arrival
        end = days.parts_of(sheet, end[0], start[-1:])
        if start == end:
            raise ValueError("end_column= names the column in which service starts")
    calendars = days.calendar_columns(sheet, arrival, served + end)
    return _ColumnRoles(arrival, calendars, served, start, end, classes)


def _read_service(
    sheet: Sheet,
    roles: _ColumnRoles,
    found: dict[int, Cells],
    options: LogOptions,
    report: ReadingReport,
) -> service.ServiceColumn | None:
    if not len(found[roles.arrival[0]]):
        return None
    for j in roles.service:
        report.notes["service"] = _label(sheet, [j])
        if sheet.format == SWF:
            report.notes["service"] += "; a job takes one server, however many processors it had"
        return service.from_column(sheet, j, found[j], options)
    if not roles.end:
        return None
    report.notes["service"] = f"from {_label(sheet, roles.start)} to {_label(sheet, roles.end)}"
    if options.start_column is None:
        report.notes["service"] += ", which includes any wait"
    starts, ends = (
        days.joined(sheet, found, parts, options.dayfirst) for parts in (roles.start, roles.end)
    )
    is_one_date = len(roles.end) > 1 and roles.start[:-1] == roles.end[:-1]
    return service.from_ends(sheet, roles.end[-1], starts, ends, is_one_date, options)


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


def _report_unserved(unserved: Cells, total: int, report: ReadingReport) -> None:
    if len(unserved):
        report.left_out["no service time"] = len(unserved)
        report.warnings.append(
            f"there is no service time in {len(unserved):,} of {total:,} rows, first at "
            f"{unserved.place(0)}, and they have been left out"
        )


def _label(sheet: Sheet, columns: list[int]) -> str:
    return f"column{'s' * (len(columns) > 1)} {', '.join(map(sheet.label, columns))}"


def _listed(left_out: dict[str, int]) -> str:
    counts = (f"{n:,} row{'s' * (n > 1)} ({reason})" for reason, n in left_out.items() if n)
    return ", ".join(counts) or "none"
