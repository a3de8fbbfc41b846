"""The column of arrivals as exact times, with their unit and their local clock."""

import dataclasses
from decimal import Decimal
from fractions import Fraction
from typing import Self

import numpy as np
import pandas as pd

from jaxmc.files.cells import Kind, kind_of
from jaxmc.files.choices import Meaning, Unit
from jaxmc.files.log import Floats
from jaxmc.files.logs import days, zones
from jaxmc.files.logs.columns import infer_meaning
from jaxmc.files.logs.dates import DAY, read_moments
from jaxmc.files.logs.options import Options
from jaxmc.files.logs.sheet import Cells, Integers, Report, Sheet
from jaxmc.files.logs.units import SECONDS, Exact, epoch_unit, exactly, read_numbers, stated_unit

# A spreadsheet counts the days of the years 2000 to 2049 so.
_SERIAL_DAYS = 36526, 54789
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "ms").astype(np.int64)
# Seconds are seldom written with more decimals than this, and fractions of a day always are.
_SERIAL_DECIMALS = 3


@dataclasses.dataclass(frozen=True)
class Arrivals:
    """One entry for each row of the file.

    Attributes:
        exact: Timestamps or intervals, as `meaning` says.
        unit: Their unit, if it is known.
        clock: The local time of each, in nanoseconds since 1970, if it is known.
        start: When observation began, as a count of `exact`, if it is known.
    """

    cells: Cells
    exact: Exact
    meaning: Meaning
    unit: Unit | None
    clock: Integers | None = None
    start: Decimal | None = None

    def in_seconds(self, unit: Unit) -> Self:
        """The same arrivals in seconds, if they are now in `unit`."""
        return dataclasses.replace(self, exact=self.exact.in_seconds(unit), unit="s")


def read_arrivals(
    sheet: Sheet, j: int, cells: Cells, calendars: list[Cells], options: Options, report: Report
) -> Arrivals:
    """Read the cells of column `j`. `calendars` are columns that may tell their days."""
    if sheet.kinds[j] is Kind.TEXT:
        i = next((i for i, cell in enumerate(cells.text) if kind_of(cell) is Kind.TEXT), 0)
        raise cells.unreadable(i, "a number, or a date like 2024-01-31 10:00:00")
    read = _from_numbers if sheet.kinds[j] is Kind.NUMBER else _from_moments
    arrivals = read(sheet, j, cells, calendars, options, report)
    if options.start is not None and arrivals.meaning == "intervals":
        raise ValueError("start= applies to timestamps, but these are intervals")
    return arrivals


def _from_numbers(
    sheet: Sheet, j: int, cells: Cells, calendars: list[Cells], options: Options, report: Report
) -> Arrivals:
    values, plain = read_numbers(cells, sheet, options.decimal)
    exact = exactly(values, plain)
    meaning = options.kind or infer_meaning(exact, sheet.names[j])
    if meaning == "intervals":
        cells.refuse(values < 0, "is negative, which an interval cannot be")
    else:
        days.check_running(values, cells, calendars)
    start = None if options.start is None else Decimal(str(options.start)) * exact.step.denominator
    stated = stated_unit(sheet, j)
    arrivals = Arrivals(cells, exact, meaning, options.unit or stated, start=start)
    reason = "as given" if options.unit else "as the file says"
    if meaning == "timestamps":
        if start is not None and start > Decimal(str(exact.counts.min())):
            first = values.min()
            raise ValueError(f"start={options.start} is not at or before the first time, {first}")
        if not arrivals.unit and (epoch := epoch_unit(values)):
            arrivals, reason = (
                dataclasses.replace(arrivals, unit=epoch),
                "as Unix times of that size",
            )
        arrivals = _with_clock(arrivals, values, sheet, options, report)
    known = f"arrivals in {arrivals.unit}, {reason}"
    report.notes["unit"] = known if arrivals.unit else "the file's own"
    return arrivals


def _with_clock(
    arrivals: Arrivals, values: Floats, sheet: Sheet, options: Options, report: Report
) -> Arrivals:
    """Add the local times, if it is known what the numbers count from."""
    unit, origin = arrivals.unit, sheet.origin
    is_serial = _SERIAL_DAYS[0] <= values.min() <= values.max() <= _SERIAL_DAYS[1]
    if is_serial and unit == "d" and arrivals.start is None:
        # A spreadsheet keeps milliseconds. The digits beyond are noise from dividing by a day.
        counts = np.rint(values * (DAY // 10**6)).astype(np.int64) + _SERIAL_ORIGIN
        clock = counts * 10**6
        instants = (
            zones.instants_in_order(clock, options.zone, arrivals.cells) if options.zone else clock
        )
        exact = Exact(instants // 10**6, Fraction(10**6, DAY))
        return dataclasses.replace(arrivals, exact=exact, clock=clock)
    if is_serial and unit is None and (values != values.round(_SERIAL_DECIMALS)).any():
        report.warn(
            "dates",
            "the timestamps may be a spreadsheet's dates, which count days; "
            "pass unit='d' if so, and their unit if not",
        )
    if unit and origin is None and unit == epoch_unit(values):
        origin = pd.Timestamp(0, tz="UTC")
    if not unit or origin is None:
        return arrivals
    zone = options.zone or origin.tz
    microseconds = np.rint(values * float(SECONDS[unit] * 10**6)).astype(np.int64)
    report.notes["clock"] = f"times of day are those of {zone}"
    return dataclasses.replace(
        arrivals, clock=zones.wall_clock(origin.value + 1000 * microseconds, zone)
    )


def _from_moments(
    sheet: Sheet, j: int, cells: Cells, calendars: list[Cells], options: Options, report: Report
) -> Arrivals:
    for name in ("start", "unit"):
        if getattr(options, name) not in (None, "s"):
            raise ValueError(f"{name}= applies to numeric timestamps, but these are dates or times")
    moments = read_moments(cells, options.dayfirst)
    instants = clock = moments.local
    if moments.offsets is not None:
        instants = moments.local - moments.offsets
    exact = Exact(instants, Fraction(1, zones.SECOND))
    report.notes["unit"] = "seconds"
    if not moments.is_dated:
        may_be_days = days.look_like_times_of_day(clock)
        meaning = options.kind or infer_meaning(exact, sheet.names[j], may_be_days=may_be_days)
        if meaning == "intervals":
            return Arrivals(cells, exact, "intervals", "s")
        days.check_one_day(instants, cells, calendars if clock.max() <= DAY else [])
        report.notes["clock"] = "there are no dates, so the times count from one midnight"
        return Arrivals(cells, exact, "timestamps", "s", clock)
    if options.kind == "intervals":
        raise ValueError("the column holds dates, which cannot be intervals")
    zone = options.zone
    if zone and not moments.has_year:
        raise ValueError("the dates have no year, so timezone= cannot place the clock changes")
    if zone and moments.offsets is None:
        exact = exact._replace(counts=zones.instants_in_order(clock, zone, cells))
    elif zone:
        clock = zones.wall_clock(instants, zone)
    first, last = (str(np.datetime64(int(t), "ns"))[:19] for t in (clock.min(), clock.max()))
    if not moments.has_year:
        first, last = (
            first[5:],
            f"{last[5:]} (no year is given, so 29 February counts only if seen)",
        )
    where = f"in {zone}" if zone else "as written"
    report.notes["clock"] = f"from {first} to {last}, {where}".replace("T", " ", 2)
    return Arrivals(cells, exact, "timestamps", "s", clock)
