"""What a request takes: its time, from one column or from two, and its number of servers."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmc.files.cells import CellKind, kind_of
from jaxmc.files.choices import Unit
from jaxmc.files.log import MAX_SIZE, Floats
from jaxmc.files.logs.arrivals import ArrivalColumn
from jaxmc.files.logs.dates import DAY, SECOND, both_instants, read_moments
from jaxmc.files.logs.formats import SWF
from jaxmc.files.logs.sheet import Cells, Integers, LogOptions, Mask, ReadingReport, Sheet
from jaxmc.files.logs.units import (
    epoch_unit,
    exactly,
    read_durations,
    read_numbers,
    rounded,
    sampled_durations,
    stated_unit,
    to_seconds,
)

# A column holds durations if any cell has a colon, or a unit after a digit.
_DURATION = re.compile(r":|\d ?(?![eE][-+]?\d)[a-zA-Z\xb5\u03bc]")


class ServiceColumn(NamedTuple):
    """A time for each row, or NaN where it has none, and what is known of their unit."""

    times: Floats
    unit: Unit | None
    reason: str
    is_bare: bool = False  # whether the cells are numbers with no unit of their own


def from_column(sheet: Sheet, j: int, cells: Cells, options: LogOptions) -> ServiceColumn:
    """Read numbers or durations."""
    times, is_known = np.full(len(cells), np.nan), ~cells.is_empty()
    known, unit = cells[is_known], options.service_unit or stated_unit(sheet, j)
    advice = "is a point in time, not a duration; pass its column as end_column="
    if sheet.kinds[j] is CellKind.DAY_AND_CLOCK and len(known):
        raise known.complaint(0, advice)
    try:
        times[is_known] = read_numbers(known, sheet, options.decimal)[0]
    except ValueError:
        if not _DURATION.search("\n".join(known.text)):
            raise
        times[is_known] = read_durations(known, unit)
        return ServiceColumn(times, "s", "from durations")
    if sheet.format == SWF:
        times[times == -1] = np.nan
    # In a small unit, such as nanoseconds, a duration can be as large as a Unix time.
    if len(known) and (epoch := epoch_unit(times[is_known])) and unit in (None, epoch):
        raise known.complaint(0, f"{advice}, or check service_unit=")
    cells.refuse(times < 0, "is negative, which a service time cannot be; correct it or empty it")
    reason = "as given" if options.service_unit else "as the file says"
    return ServiceColumn(times, unit, reason, is_bare=True)


def between(
    sheet: Sheet,
    first: list[int],
    second: list[int],
    read: Callable[[list[int]], Cells],
    options: LogOptions,
) -> ServiceColumn:
    """The time from that in the `first` columns to that in the `second`. They may share a date."""
    starts, ends = read(first), read(second)
    times, is_known = np.full(len(ends), np.nan), ~(starts.is_empty() | ends.is_empty())
    if not is_known.any():
        return ServiceColumn(times, None, "")
    # As one column, both are read by the same conventions.
    both = Cells(np.append(starts.text, ends.text), np.tile(ends.lines, 2), ends.noun)
    both = both[np.tile(is_known, 2)]
    unit: Unit | None = "s"
    if kind_of(both.text[0]) is CellKind.NUMBER:
        values, plain = read_numbers(both, sheet, options.decimal)
        exact, stated = exactly(values, plain), stated_unit(sheet, second[-1])
        spans = exact.floats(np.diff(exact.counts.reshape(2, -1), axis=0)[0])
        given = options.service_unit or options.unit
        unit = given or stated or epoch_unit(values)
        reason = "as given" if given else "as the file says" if stated else "by their size"
    elif sampled_durations(sheet, second[-1]) is not None:
        (exact,), reason = rounded(read_durations(both, None)), "from durations"
        spans = exact.floats(np.diff(exact.counts.reshape(2, -1), axis=0)[0])
    else:
        is_one_date = len(second) > 1 and first[:-1] == second[:-1]
        spans, reason = _between_moments(both, is_one_date, options), "from dates or times"
    times[is_known] = spans
    return ServiceColumn(times, unit, reason)


def _between_moments(both: Cells, is_one_date: bool, options: LogOptions) -> Floats:
    """The seconds from the first half of the cells to the second."""
    moments = read_moments(both, options.dayfirst)
    local = moments.local.reshape(2, -1).copy()
    if is_one_date or not moments.is_dated:
        local[1] += DAY * (local[1] < local[0] - DAY // 2)  # It ended after midnight.
    if moments.offsets is not None:
        local -= moments.offsets.reshape(2, -1)
    elif options.zone and moments.is_dated:
        early, late = (t.reshape(2, -1) for t in both_instants(local.ravel(), options.zone, both))
        # In an hour that is repeated, take the shortest time that is possible.
        spans = np.array([end[1] - start[0] for start in (early, late) for end in (early, late)])
        return np.where(spans >= 0, spans, spans.max(0)).min(0) / SECOND
    return (local[1] - local[0]) / SECOND


def read_sizes(sheet: Sheet, cells: Cells, is_needed: Mask, options: LogOptions) -> Integers:
    """The servers that each row takes, or 0 if it does not say, or is not needed."""
    cells = cells.with_text(np.where(is_needed, cells.text, ""))
    # There are few sizes, so each is read once, where it first stands.
    codes = pd.factorize(cells.text)[0]
    distinct = cells[np.unique(codes, return_index=True)[1]]
    sizes, is_known = np.zeros(len(distinct)), ~distinct.is_empty()
    sizes[is_known] = read_numbers(distinct[is_known], sheet, options.decimal)[0]
    if sheet.format == SWF:
        sizes[sizes == -1] = 0
    is_count = (sizes >= 0) & (sizes <= MAX_SIZE) & (sizes == sizes.round())
    distinct.refuse(~is_count, f"is not a whole number of servers from 0 to {MAX_SIZE:,}")
    return sizes.astype(np.int64)[codes]


def in_one_unit(
    arrivals: ArrivalColumn, service: ServiceColumn, report: ReadingReport
) -> tuple[ArrivalColumn, Floats]:
    """Put both in seconds. A unit that is not known is taken from the other side only if usual."""
    if "dates" in report.notes:
        raise ValueError(report.notes["dates"])
    if arrivals.unit is None and service.unit is None:
        report.notes["unit"] += "; service times are taken to be in the same"
        return arrivals, service.times
    for side, unit, other, option in (
        ("arrivals", arrivals.unit, service.unit, "unit"),
        ("service times", service.unit, arrivals.unit, "service_unit"),
    ):
        if unit is None and other != "s":
            raise ValueError(
                f"the log counts partly in {other}, but does not give the unit of its {side}; "
                f"pass {option}='{other}', {option}='s' or whichever is right"
            )
        if unit is None:
            report.warn("assumed", f"the {side} have no unit, and are taken as seconds")
            report.warnings[-1] += f"; pass {option}= to say so, or to name another"
    known = [report.notes["unit"]] if arrivals.unit and report.notes["unit"] != "seconds" else []
    if service.unit:
        known.append(f"service times in {service.unit}, {service.reason}")
    report.notes["unit"] = "; ".join(["seconds", *known])
    return arrivals.in_seconds(arrivals.unit or "s"), to_seconds(service.times, service.unit or "s")
