"""The column of arrivals as exact times, with their unit and their local clock."""

import dataclasses
from decimal import Decimal
from fractions import Fraction
from typing import Self

import numpy as np
import pandas as pd

from jaxmc.files.cells import Kind, kind_of
from jaxmc.files.choices import Meaning, Unit
from jaxmc.files.logs import days, zones
from jaxmc.files.logs.columns import infer_meaning
from jaxmc.files.logs.dates import read_moments
from jaxmc.files.logs.options import Options
from jaxmc.files.logs.sheet import Cells, Integers, Report, Sheet
from jaxmc.files.logs.units import SECONDS, Exact, epoch_unit, exactly, read_numbers, stated_unit

# A spreadsheet counts the days of the years 2000 to 2049 so.
_SERIAL_DAYS = 36526, 54789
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
    stated = options.unit or stated_unit(sheet, j)
    unit = stated or (epoch_unit(values) if meaning == "timestamps" else None)
    reason = "given" if options.unit else "the file says" if stated else "Unix times of that size"
    report.notes["unit"] = f"arrivals in {unit}, as {reason}" if unit else "the file's own"
    if meaning == "intervals":
        cells.refuse(values < 0, "is negative, which an interval cannot be")
        return Arrivals(cells, exact, meaning, unit)
    days.check_running(values, cells, calendars)
    start = None if options.start is None else Decimal(str(options.start)) * exact.step.denominator
    if start is not None and start > Decimal(str(exact.counts.min())):
        raise ValueError(
            f"start={options.start} is not at or before the first time, {values.min()}"
        )
    is_serial = _SERIAL_DAYS[0] <= values.min() <= values.max() <= _SERIAL_DAYS[1]
    if is_serial and unit is None and (values != values.round(_SERIAL_DECIMALS)).any():
        advice = "pass unit='d' if so, and their unit if not"
        report.warn("dates", f"the timestamps may be a spreadsheet's dates, in days; {advice}")
    origin, clock = sheet.origin, None
    if origin is None and unit == epoch_unit(values):
        origin = pd.Timestamp(0, tz="UTC")
    if unit and origin is not None:
        zone = options.zone or origin.tz
        microseconds = np.rint(values * float(SECONDS[unit] * 10**6)).astype(np.int64)
        clock = zones.wall_clock(origin.value + 1000 * microseconds, zone)
        report.notes["clock"] = f"times of day are those of {zone}"
    elif options.zone and unit == "d":
        raise ValueError("timezone= needs dates or Unix times; save them like 2024-01-31 10:00:00")
    return Arrivals(cells, exact, meaning, unit, clock, start)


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
        has_day = kind_of(cells.text[0]) is Kind.DAY_AND_CLOCK
        may_be_days = has_day or days.look_like_times_of_day(clock)
        # No duration is written with AM or PM.
        given = options.kind or (
            "timestamps" if cells.text[0][-2:].lower() in ("am", "pm") else None
        )
        meaning = given or infer_meaning(exact, sheet.names[j], may_be_days=may_be_days)
        if meaning == "intervals":
            return Arrivals(cells, exact, "intervals", "s")
        days.check_one_day(instants, cells, calendars)
        report.notes["clock"] = "there are no dates, so the times count from one midnight"
        return Arrivals(cells, exact, "timestamps", "s", clock)
    if options.kind == "intervals":
        raise ValueError("the column holds dates, which cannot be intervals")
    zone = options.zone
    if zone and moments.offsets is None:
        exact = exact._replace(counts=zones.instants_in_order(clock, zone, cells))
    elif zone:
        clock = zones.wall_clock(instants, zone)
    first, last = (str(np.datetime64(int(t), "ns"))[:19] for t in (clock.min(), clock.max()))
    where = f"in {zone}" if zone else "as written"
    report.notes["clock"] = f"from {first} to {last}, {where}".replace("T", " ", 2)
    return Arrivals(cells, exact, "timestamps", "s", clock)
