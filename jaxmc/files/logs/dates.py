"""Dates, times of day and time zones, as whole nanoseconds so that subtraction loses nothing."""

import datetime
import re
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmc.files.cells import MOMENT_CELL, quote, unreadable
from jaxmc.files.logs.sheet import Cells, Integers

Dates = NDArray[np.datetime64]

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR

# Each order of day, month and year, as formats for dates whose parts are split by one space.
_UNAMBIGUOUS = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d"]
_DAY_FIRST = ["%d %m %Y", "%d %m %y"]
_MONTH_FIRST = ["%m %d %Y", "%m %d %y"]
_YEAR_FIRST = ["%y %m %d"]
_MONTHS = "january february march april may june july august september october november december"
_NO_YEAR = re.compile(r"[a-zA-Z.]+ +\d+")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(Z|[-+]\d\d:?\d\d|)")
_LONGEST_YEAR = np.timedelta64(366, "D")
# Nanoseconds in 64 bits span 292 years.
_FIRST_YEAR, _END_YEAR = np.datetime64("1900"), np.datetime64("2190")

# A step back of at most this much is a row that was written late, not a change of the clocks.
_LATE = 60 * SECOND

# Hours east of Greenwich: the zones of RFC 2822, and those of Europe.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1},
    **{"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


class WrittenTimes(NamedTuple):
    """Times as they are written, and their offsets from UTC if those are written too."""

    local: Integers
    offsets: Integers | None
    is_dated: bool


def read_moments(cells: Cells, dayfirst: bool | None) -> WrittenTimes:
    """Count from 1970, or from midnight where there are no dates."""
    if moments := _read_iso(cells):
        return moments
    days, zones, clocks = cells.map(_split).T
    for name, parts in {"date": days, "time zone": zones}.items():
        if (is_other := (parts == "") != (parts[0] == "")).any():
            raise ValueError(
                f"{cells.place(i := is_other.argmax())}: of {quote(cells.text[i])} and "
                f"{quote(cells.text[0])}, only one has a {name}; write all times in one way"
            )
    clocks, offsets = (
        clocks.astype(np.int64),
        _offsets(cells.with_text(zones)) if zones[0] else None,
    )
    if days[0] and _NO_YEAR.fullmatch(days[0]):
        # Every day of the calendar exists in a leap year.
        is_impossible = np.isnat(_dates(pd.Series([_spaced(f"{days[0]} 2000")]), []))
        cells.refuse(is_impossible, "is on a day that no month has; correct it or delete the row")
        cells.refuse(days != days[0], "begins another day, but has no year; add the years")
    elif days[0]:
        return WrittenTimes(
            _midnights(cells.with_text(days), dayfirst) + clocks, offsets, is_dated=True
        )
    return WrittenTimes(clocks, offsets, is_dated=False)


def _read_iso(cells: Cells) -> WrittenTimes | None:
    """The usual spelling, which pandas reads quickly. None if any cell is in doubt."""
    first = _ISO.fullmatch(cells.text[0])
    if not first or min(map(len, cells.text)) < len("2024-01-31 10:00"):
        return None
    text, offsets = cells.text, None
    try:
        if width := len(first[1]):
            offsets = _offsets(cells.with_text(np.array([cell[-width:] for cell in text], object)))
            text = np.array([cell[:-width] for cell in text], object)
        with warnings.catch_warnings(action="error"):  # pandas 2 only warns of mixed zones.
            times = pd.to_datetime(text, format="ISO8601", cache=False)
    except (ValueError, Warning):
        return None
    if times.tz or times.hasnans or not _FIRST_YEAR <= times.min() <= times.max() < _END_YEAR:
        return None
    return WrittenTimes(times.as_unit("ns").asi8, offsets, is_dated=True)


def _split(cell: str) -> tuple[str, str, int]:
    """The date and the zone as they are written, and the nanoseconds since midnight."""
    moment = MOMENT_CELL.fullmatch(cell.replace("\N{NO-BREAK SPACE}", " "))
    day, clock, half, zone, year = moment.groups("") if moment else [""] * 5
    if not (day or (clock and not year)):
        raise unreadable(cell, "a date or a time")
    whole, _, fraction = (clock or "0:00").replace(",", ".").partition(".")
    fields = whole.split(":") if ":" in whole else [whole[:2], whole[2:4], whole[4:]]
    hours, minutes, seconds = map(int, [*fields, "0"][:3])
    # Second 60 is a leap second, or 59.9996 after rounding.
    is_valid = minutes < 60 and seconds <= 60 and not (half in ("A", "a") and hours > 12)
    if half and hours < 24:
        hours = hours % 12 + 12 * (half in "Pp")
    elapsed = (3600 * hours + 60 * minutes + seconds) * SECOND + int(fraction[:9].ljust(9, "0"))
    # Without a date, the hours may be those since the start of a long run.
    if not is_valid or ((day or half) and elapsed >= DAY + SECOND):
        raise unreadable(cell, "a time of day")
    return sys.intern(f"{day} {year}" if year else day), sys.intern(zone), elapsed


def _midnights(days: Cells, dayfirst: bool | None) -> Integers:
    """The start of each day, if every order of day and month that fits gives the same gaps."""
    codes, distinct = pd.factorize(days.text)
    spaced = pd.Series([*map(_spaced, distinct)], dtype=object)
    orders = {None: [_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST], True: [_DAY_FIRST]}
    readings = [
        _dates(spaced, order) for order in orders.get(dayfirst, [_MONTH_FIRST, _YEAR_FIRST])
    ]
    # Read with the year first, 32/05/24 would be a valid date, years away from its neighbours.
    *usual, year_first = readings
    is_last_resort = usual and all(np.isnat(dates).any() for dates in usual)
    if is_last_resort and (np.diff(np.sort(year_first)) > _LONGEST_YEAR).any():
        readings = usual
    lengths = [np.append(np.isnat(dates), True).argmax() for dates in readings]
    if max(lengths) < len(distinct):
        i = (codes == max(lengths)).argmax()
        raise days.unreadable(i, "a date from 1900 to 2189, in the order of the rest")
    chosen, *others = [dates for dates in readings if not np.isnat(dates).any()]
    for other in others if dayfirst is None else []:
        if (differing := np.flatnonzero(other - other[0] != chosen - chosen[0])).size:
            k = differing[0]
            fault = f"may be {chosen[k]} or {other[k]}"
            if chosen[k] == other[k]:
                fault = f"follows {quote(distinct[0])}, which may be {chosen[0]} or {other[0]}"
            days.refuse(codes == k, f"{fault}; pass dayfirst=True or dayfirst=False")
    return chosen.astype("datetime64[ns]").astype(np.int64)[codes]


def _spaced(day: str) -> str:
    """The parts of a date between spaces, with "Sept" and "September" cut to "sep"."""
    parts = re.findall(r"\d+|[a-z]{3,}", day.lower())
    return " ".join(part[:3] if f" {part}" in f" {_MONTHS}" else part for part in parts)


def _dates(spaced: pd.Series, order: list[str]) -> Dates:
    dates = np.full(len(spaced), np.datetime64("NaT", "D"))
    for form in _UNAMBIGUOUS + order:
        if np.isnat(dates).any():
            parsed = pd.to_datetime(spaced, format=form, errors="coerce").to_numpy("datetime64[D]")
            dates = np.where(np.isnat(dates), parsed, dates)
    return np.where((dates >= _FIRST_YEAR) & (dates < _END_YEAR), dates, np.datetime64("NaT", "D"))


def _offsets(zones: Cells) -> Integers | None:
    """How far each zone is ahead of UTC. None if all rows share one whose name is unknown."""
    first = zones.text[0]
    if first.isalpha() and first not in _ZONES and (zones.text == first).all():
        return None
    return zones.map(_offset, np.int64)


def wall_clock(instants: Integers, zone: datetime.tzinfo) -> Integers:
    """What the clocks of a zone show at these instants."""
    times = pd.DatetimeIndex(instants.astype("datetime64[ns]"), tz="UTC")
    return times.tz_convert(zone).tz_localize(None).asi8


def both_instants(
    local: Integers, zone: datetime.tzinfo, cells: Cells
) -> tuple[Integers, Integers]:
    """The first and last instant at which the clocks show each time. They differ once a year."""
    times = pd.DatetimeIndex(local.astype("datetime64[ns]"))
    summer, winter = (
        times.tz_localize(zone, ambiguous=np.full(len(times), is_summer), nonexistent="NaT")
        for is_summer in (True, False)
    )
    cells.refuse(summer.isna(), f"is in an hour that {zone} skips or repeats; check timezone=")
    return np.minimum(summer.asi8, winter.asi8), np.maximum(summer.asi8, winter.asi8)


def instants_in_order(local: Integers, zone: datetime.tzinfo, cells: Cells) -> Integers:
    """Take out the clock changes. A repeated hour begins again where its rows jump back."""
    instants, later = both_instants(local, zone, cells)
    rows = np.flatnonzero(instants != later)
    if np.sign(np.diff(local)).sum() < 0:
        rows = rows[::-1]
    years = local[rows].astype("datetime64[ns]").astype("datetime64[Y]")
    for year in np.unique(years):
        hour = rows[years == year]
        jumps = np.flatnonzero(np.diff(local[hour]) < -_LATE)
        if len(jumps) == 1:
            instants[hour[jumps[0] + 1 :]] = later[hour[jumps[0] + 1 :]]
        elif len(jumps) or len(hour) < len(local):
            raise cells.complaint(
                hour[0],
                f"is in an hour that {zone} skips or repeats, and the order of the rows does not "
                "tell which of the two it is; add offsets like +02:00, or delete that hour's rows",
            )
    return instants


def _offset(zone: str) -> int:
    if numeric := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?", zone):
        sign, hours, minutes = numeric.groups("0")
        if int(hours) < 24 and int(minutes) < 60:
            return int(f"{sign}1") * (int(hours) * HOUR + int(minutes) * 60 * SECOND)
    if zone not in _ZONES:
        raise ValueError(f"the time zone {zone!r} is not known; write it as an offset, like +02:00")
    return _ZONES[zone] * HOUR
