"""`read_trace` and `read_log`, with their options and their steps."""

from typing import Any

import pandas as pd

from jaxmc.core.limits import warn_caller
from jaxmc.files.choices import Meaning, Stamps, Ties, Unit
from jaxmc.files.disk import Source, naming
from jaxmc.files.log import Floats, Log, no_service_times
from jaxmc.files.logs import days, doubts, selection
from jaxmc.files.logs.columns import likely_service_options
from jaxmc.files.logs.formats import open_sheet
from jaxmc.files.logs.requests import interpret, load
from jaxmc.files.logs.roles import find_roles
from jaxmc.files.logs.sheet import LogOptions, ReadingReport, Where

# Reading takes up to 600 bytes of memory a line, so this many stay within 4 GB.
MAX_LINES = 5_000_000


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


def read_served_log(path: Source, **options: Any) -> Log:
    """`read_log` for a command that needs service times. It says so before it reads any further."""
    reading = LogOptions(path=path, max_lines=MAX_LINES, **options)
    return _read(reading, with_service=True, needs_service=True)


def _read(options: LogOptions, *, with_service: bool, needs_service: bool = False) -> Log:
    report = ReadingReport()
    with naming(options.path):
        sheet = days.with_true_dates(open_sheet(options))
        conditions = selection.conditions_of(sheet, options.where)
        sheet = selection.with_selected_sample(sheet, conditions)
        report.notes.update(format=sheet.format, arrivals="")
        roles = find_roles(sheet, options, with_service)
        if needs_service and not (roles.service or roles.end):
            raise no_service_times(likely_service_options(sheet, roles.columns))
        reading = load(sheet, roles, conditions, options, report)
        log = doubts.reviewed(reading, report) if with_service else interpret(reading, report).log
    for message in report.warnings:
        warn_caller(message, UserWarning)
    return log
