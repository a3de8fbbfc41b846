"""Dates and times of day as whole nanoseconds, so that subtracting them loses nothing."""

import re
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmc.files.cells import MOMENT_CELL, quote, unreadable
from jaxmc.files.logs.sheet import Cells, Integers
from jaxmc.files.logs.zones import HOUR, SECOND, offsets_of

Dates = NDArray[np.datetime64]

DAY = 24 * HOUR

# Each order of day, month and year, as formats for dates whose parts are split by one space.
_UNAMBIGUOUS = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d"]
_DAY_FIRST = ["%d %m %Y", "%d %m %y"]
_MONTH_FIRST = ["%m %d %Y", "%m %d %y"]
_YEAR_FIRST = ["%y %m %d"]
_MONTHS = "january february march april may june july august september october november december"
_NO_YEAR = re.compile(r"[a-zA-Z.]+ +\d+")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(Z|[-+]\d\d:?\d\d|)")
# Nanoseconds in 64 bits span 292 years.
_FIRST_YEAR, _END_YEAR = np.datetime64("1900"), np.datetime64("2190")


class Moments(NamedTuple):
    """Times as they are written, and their offsets from UTC if those are written too."""

    local: Integers
    offsets: Integers | None
    is_dated: bool


def read_moments(cells: Cells, dayfirst: bool | None) -> Moments:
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
    clocks, offsets = clocks.astype(np.int64), offsets_of(zones) if zones[0] else None
    if days[0] and _NO_YEAR.fullmatch(days[0]):
        cells.refuse(days != days[0], "begins another day, but has no year; add the years")
    elif days[0]:
        return Moments(_midnights(cells.with_text(days), dayfirst) + clocks, offsets, is_dated=True)
    return Moments(clocks, offsets, is_dated=False)


def _read_iso(cells: Cells) -> Moments | None:
    """The usual spelling, which pandas reads quickly. None if any cell is in doubt."""
    first = _ISO.fullmatch(cells.text[0])
    if not first or min(map(len, cells.text)) < len("2024-01-31 10:00"):
        return None
    text, offsets = cells.text, None
    try:
        if width := len(first[1]):
            offsets = offsets_of(np.array([cell[-width:] for cell in text], object))
            text = np.array([cell[:-width] for cell in text], object)
        with warnings.catch_warnings(action="error"):  # pandas 2 only warns of mixed zones.
            times = pd.to_datetime(text, format="ISO8601", cache=False)
    except (ValueError, Warning):
        return None
    if times.tz or times.hasnans or not _FIRST_YEAR <= times.min() <= times.max() < _END_YEAR:
        return None
    return Moments(times.as_unit("ns").asi8, offsets, is_dated=True)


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
    if not is_valid or ((day or half) and elapsed > DAY + SECOND):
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
    lengths = [np.append(np.isnat(dates), True).argmax() for dates in readings]
    if max(lengths) < len(distinct):
        i = (codes == max(lengths)).argmax()
        raise days.unreadable(i, "a date from 1900 to 2189, in the order of the rest")
    chosen, *others = [dates for dates in readings if not np.isnat(dates).any()]
    for other in others if dayfirst is None else []:
        if (differing := np.flatnonzero(other - other[0] != chosen - chosen[0])).size:
            k = differing[0]
            days.refuse(
                codes == k,
                f"may be {chosen[k]} or {other[k]}; pass dayfirst=True or dayfirst=False",
            )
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
