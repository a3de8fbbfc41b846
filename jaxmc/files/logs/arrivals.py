"""The column of arrivals as exact times, and then their order, their ties and their resolution."""

import dataclasses
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmc.files.cells import CellKind, kind_of
from jaxmc.files.choices import Meaning, Ties, Unit
from jaxmc.files.log import Floats
from jaxmc.files.logs import days
from jaxmc.files.logs.columns import infer_meaning
from jaxmc.files.logs.dates import SECOND, instants_in_order, read_moments, wall_clock
from jaxmc.files.logs.sheet import Cells, Integers, LogOptions, Mask, ReadingReport, Sheet
from jaxmc.files.logs.units import (
    SECONDS,
    ExactNumbers,
    epoch_unit,
    exactly,
    read_durations,
    read_numbers,
    rounded,
    sampled_durations,
    stated_unit,
)

# A spreadsheet counts the days of the years 2000 to 2049 so.
_SERIAL_DAYS = 36526, 54789
# Seconds are seldom written with more decimals than this, and fractions of a day always are.
_SERIAL_DECIMALS = 3

# A gap this many times as long as all the others together is more likely a stray row than a lull.
_STRAY_GAP = 100
# In seconds. A date so much earlier still fits in 64 bits of nanoseconds.
_CENTURY = 100 * 366 * 86400
# A coarse clock may wander by this share of its tick.
_JITTER = 0.01


@dataclasses.dataclass(frozen=True)
class ArrivalColumn:
    """One entry for each row of the file.

    Attributes:
        exact: Timestamps or intervals, as `meaning` says.
        unit: Their unit, if it is known.
        clock: The local time of each, in nanoseconds since 1970, if it is known.
        start: When observation began, as a count of `exact`, if it is known.
        tick: The resolution of the clock, where these are ends less durations, and so hide it.
    """

    cells: Cells
    exact: ExactNumbers
    meaning: Meaning
    unit: Unit | None
    clock: Integers | None = None
    start: Decimal | None = None
    tick: float | None = None

    def __getitem__(self, rows: Mask | Integers) -> Self:
        """Some rows, in their order. One that is left out passes its interval on to the next."""
        rows, counts = np.arange(len(self.cells))[rows], self.exact.counts
        if self.meaning == "intervals":
            counts = np.add.reduceat(counts[: rows[-1] + 1], np.append(0, rows[:-1] + 1))
        else:
            counts = counts[rows]
        return dataclasses.replace(
            self,
            cells=self.cells[rows],
            exact=self.exact._replace(counts=counts),
            clock=None if self.clock is None else self.clock[rows],
        )

    def less(self, durations: Floats) -> Self:
        """The arrivals, if these are the ends of requests that took so long, in the same unit."""
        if self.meaning == "intervals":
            raise ValueError("stamps='end' applies to timestamps, but these are intervals")
        first = self.exact.counts.min()
        ends, taken = rounded(self.exact.floats(self.exact.counts - first), durations)
        exact, start, clock = ends._replace(counts=ends.counts - taken.counts), None, self.clock
        if self.start is not None:
            ratio = self.exact.step / exact.step
            start = (self.start - Decimal(str(first))) * ratio.numerator / ratio.denominator
            self.cells.refuse(exact.counts < start, "ends a request that arrived before start=")
        if clock is not None:
            self.cells.refuse(
                durations > _CENTURY, "ends a request that took over a century; check service_unit="
            )
            clock = clock - np.rint(durations * SECOND).astype(np.int64)
        tick = _tick(self.exact, np.diff(np.sort(self.exact.counts)))
        return dataclasses.replace(self, exact=exact, clock=clock, start=start, tick=tick)

    def in_seconds(self, unit: Unit) -> Self:
        """The same arrivals in seconds, if they are now in `unit`."""
        return dataclasses.replace(self, exact=self.exact.in_seconds(unit), unit="s")


def read_arrivals(
    sheet: Sheet,
    j: int,
    cells: Cells,
    calendars: list[Cells],
    options: LogOptions,
    report: ReadingReport,
) -> ArrivalColumn:
    """Read the cells of column `j`. `calendars` are columns that may tell their days."""
    if sheet.kinds[j] is CellKind.TEXT and sampled_durations(sheet, j) is None:
        i = next((i for i, cell in enumerate(cells.text) if kind_of(cell) is CellKind.TEXT), 0)
        raise cells.unreadable(i, "a number, or a date like 2024-01-31 10:00:00")
    read = _from_numbers if sheet.kinds[j] in (CellKind.NUMBER, CellKind.TEXT) else _from_moments
    arrivals = read(sheet, j, cells, calendars, options, report)
    if options.start is not None and arrivals.meaning == "intervals":
        raise ValueError("start= applies to timestamps, but these are intervals")
    return arrivals


def _from_numbers(
    sheet: Sheet,
    j: int,
    cells: Cells,
    calendars: list[Cells],
    options: LogOptions,
    report: ReadingReport,
) -> ArrivalColumn:
    """Numbers, or durations such as 1.5s."""
    stated = options.unit or stated_unit(sheet, j)
    if sheet.kinds[j] is CellKind.NUMBER:
        values, plain = read_numbers(cells, sheet, options.decimal)
        exact = exactly(values, plain)
    elif options.unit in (None, "s"):
        values, stated = read_durations(cells, None), "s"
        (exact,) = rounded(values)
    else:
        raise ValueError("unit= applies to bare numbers, but these have units of their own")
    meaning = options.kind or infer_meaning(exact, sheet.names[j])
    unit = stated or (epoch_unit(values) if meaning == "timestamps" else None)
    reason = "given" if options.unit else "the file says" if stated else "Unix times of that size"
    report.notes["unit"] = f"arrivals in {unit}, as {reason}" if unit else "the file's own"
    if meaning == "intervals":
        cells.refuse(values < 0, "is negative, which an interval cannot be")
        return ArrivalColumn(cells, exact, meaning, unit)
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
        clock = wall_clock(origin.value + 1000 * microseconds, zone)
        report.notes["clock"] = f"times of day are those of {zone}"
    elif options.zone and unit == "d":
        raise ValueError("timezone= needs dates or Unix times; save them like 2024-01-31 10:00:00")
    return ArrivalColumn(cells, exact, meaning, unit, clock, start)


def _from_moments(
    sheet: Sheet,
    j: int,
    cells: Cells,
    calendars: list[Cells],
    options: LogOptions,
    report: ReadingReport,
) -> ArrivalColumn:
    for name in ("start", "unit"):
        if getattr(options, name) not in (None, "s"):
            raise ValueError(f"{name}= applies to numeric timestamps, but these are dates or times")
    moments = read_moments(cells, options.dayfirst)
    instants = clock = moments.local
    if moments.offsets is not None:
        instants = moments.local - moments.offsets
    exact = ExactNumbers(instants, Fraction(1, SECOND))
    report.notes["unit"] = "seconds"
    if not moments.is_dated:
        has_day = kind_of(cells.text[0]) is CellKind.DAY_AND_CLOCK
        may_be_days = has_day or days.look_like_times_of_day(clock)
        # No duration is written with AM or PM.
        given = options.kind or (
            "timestamps" if cells.text[0][-2:].lower() in ("am", "pm") else None
        )
        meaning = given or infer_meaning(exact, sheet.names[j], may_be_days=may_be_days)
        if meaning == "intervals":
            return ArrivalColumn(cells, exact, "intervals", "s")
        days.check_one_day(instants, cells, calendars)
        report.notes["clock"] = "there are no dates, so the times count from one midnight"
        return ArrivalColumn(cells, exact, "timestamps", "s", clock)
    if options.kind == "intervals":
        raise ValueError("the column holds dates, which cannot be intervals")
    zone = options.zone
    if zone and moments.offsets is None:
        exact = exact._replace(counts=instants_in_order(clock, zone, cells))
    elif zone:
        clock = wall_clock(instants, zone)
    first, last = (str(np.datetime64(int(t), "ns"))[:19] for t in (clock.min(), clock.max()))
    where = f"in {zone}" if zone else "as written"
    report.notes["clock"] = f"from {first} to {last}, {where}".replace("T", " ", 2)
    return ArrivalColumn(cells, exact, "timestamps", "s", clock)


class Timeline(NamedTuple):
    """The rows of the file in order of arrival, and the fields of `Log` that follow from it."""

    rows: Integers
    times: Floats
    intervals: Floats
    tick: float


def put_in_order(
    arrivals: ArrivalColumn, is_kept: Mask, ties: Ties, report: ReadingReport
) -> Timeline:
    """Sort the rows that are kept, take their differences, and settle the ties."""
    exact, rows = arrivals.exact, np.flatnonzero(is_kept)
    if arrivals.meaning == "intervals":
        steps = arrivals[rows].exact.counts
        gaps = exact.floats(steps)
        times = np.cumsum(gaps)
    else:
        if arrivals.tick is None:
            rows = rows[_order(exact.counts[rows], arrivals.cells[rows], report)]
        else:  # Requests end in another order than they came, which is worth no warning.
            rows = rows[np.argsort(exact.counts[rows], kind="stable")]
        counts = exact.counts[rows]
        steps = np.diff(counts)
        gaps, times = exact.floats(steps), exact.floats(counts - counts[0])
        _check_strays(gaps, arrivals.cells[rows], report)
        if arrivals.start is not None:
            first = exact.floats(Decimal(str(counts[0])) - arrivals.start)
            gaps, times = np.append(first, gaps), times + first
    tick, tied = arrivals.tick or _tick(exact, steps), np.count_nonzero(gaps == 0)
    if tied:
        done = {"keep": "kept", "merge": "merged", "spread": "spread over one tick"}[ties]
        report.notes["ties"] = f"{tied:,} intervals of 0, {done}; the clock ticks every {tick:g}"
    if ties == "merge":
        is_first = np.append(True, gaps > 0)[-len(rows) :]
        report.left_out["merged with a row of the same time"] += int(tied)
        rows, times, gaps = rows[is_first], times[is_first], gaps[gaps > 0]
    elif ties == "spread" and gaps.any():
        gaps = _spread(gaps)
        times = np.append(0, np.cumsum(gaps))[-len(rows) :]
    return Timeline(rows, times, gaps, tick)


def _order(counts: NDArray[Any], cells: Cells, report: ReadingReport) -> Integers:
    steps = np.diff(counts)
    back, forth = np.flatnonzero(steps < 0), np.flatnonzero(steps > 0)
    if not back.size:
        return np.arange(len(counts))
    if not forth.size:
        report.notes["order"] = "the rows run newest first, and have been reversed"
        return np.arange(len(counts))[::-1]
    strays = min(back, forth, key=len)
    report.warn(
        "order",
        f"the timestamps are out of order in {len(strays)} of {len(counts)} rows, first at "
        f"{cells.place(strays[0] + 1)}, and have been sorted",
    )
    return np.argsort(counts, kind="stable")


def _check_strays(gaps: Floats, cells: Cells, report: ReadingReport) -> None:
    if len(gaps) < 10:
        return
    longest = int(gaps.argmax())
    if gaps[longest] > _STRAY_GAP * np.delete(gaps, longest).sum() > 0:
        report.warn(
            "gap",
            f"the gap from {cells.place(longest)} to {cells.place(longest + 1)} takes up "
            "nearly all of the trace; check that both are arrivals",
        )


def _tick(exact: ExactNumbers, steps: NDArray[Any]) -> float:
    """The resolution of the clock: the largest time of which all gaps are multiples."""
    positive = steps[steps > 0]
    if 0 < len(positive) < len(steps):
        # Ties suggest a coarse clock, which may be written with more digits than it has.
        gaps = exact.floats(positive)
        tick = np.median(gaps[gaps < 1.5 * gaps.min()])
        if (abs(gaps / tick - np.rint(gaps / tick)) <= _JITTER).all():
            return float(tick)
    if steps.dtype == object:
        return 0.0
    divisor = np.gcd.reduce(positive)
    # A few gaps can share a divisor by chance, so they show no more than whole units.
    if len(np.unique(positive[:1000])) < 10:
        divisor = np.gcd(divisor, exact.step.denominator)
    return float(exact.floats(divisor))


def _spread(gaps: Floats) -> Floats:
    """Move each run of n equal timestamps to the middles of n equal parts of the shortest gap."""
    run = np.cumsum(np.append(True, gaps > 0)) - 1
    place = np.arange(len(run)) - np.searchsorted(run, run)
    return gaps + gaps[gaps > 0].min() * np.diff((place + 0.5) / np.bincount(run)[run])
