"""The two public readers of logs."""

from jaxmc.files.choices import Meaning, Ties, Unit
from jaxmc.files.disk import PathLike
from jaxmc.files.log import Floats, Log
from jaxmc.files.logs.assembly import read
from jaxmc.files.logs.options import Options

# Reading takes up to 600 bytes of memory a line, so this many stay within 4 GB.
MAX_LINES = 5_000_000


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
    return read(Options(**locals(), max_lines=MAX_LINES), with_service=False).intervals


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
    return read(Options(**locals(), max_lines=MAX_LINES), with_service=True)
