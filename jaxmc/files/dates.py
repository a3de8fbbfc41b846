"""Dates and times of day as whole nanoseconds, so that subtracting them loses nothing."""

import re
import zoneinfo
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.cells import MOMENT, Locator, quote, unreadable

Integers = NDArray[np.int64]

SECOND = 10**9
_HOUR = 3600 * SECOND

# Each order of day, month and year, as formats for dates whose parts are split by one space.
_UNAMBIGUOUS = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y"]
_DAY_FIRST = ["%d %m %Y", "%d %m %y"]
_MONTH_FIRST = ["%m %d %Y", "%m %d %y"]
_YEAR_FIRST = ["%y %m %d"]

# Hours east of Greenwich: the zones of RFC 2822, and those of Europe.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1},
    **{"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def nanoseconds(
    cells: Sequence[str], locate: Locator, dayfirst: bool | None, timezone: str | None
) -> Integers:
    """Each moment, counted from a common origin."""
    days: list[str] = []
    zones: list[str] = []
    clocks = np.zeros(len(cells), np.int64)
    first = MOMENT.fullmatch(cells[0])
    is_dated = bool(first and first["day"])
    for i, cell in enumerate(cells):
        moment = MOMENT.fullmatch(cell)
        if not moment or not moment["day" if is_dated else "clock"]:
            raise unreadable(cell, locate(i), "a date or a time")
        day, clock, half, zone = moment.groups("")
        if bool(day) != is_dated or (zones and bool(zone) != bool(zones[0])):
            raise ValueError(
                f"{locate(i)}: of {quote(cell)} and {quote(cells[0])} above it, only one has a "
                f"{'date' if bool(day) != is_dated else 'time zone'}; write all times in one way"
            )
        since_midnight = _since_midnight(clock, half) if clock else 0
        if since_midnight > (24 if is_dated else 10**6) * _HOUR + SECOND:
            raise unreadable(cell, locate(i), "a time of day")
        days.append(day)
        zones.append(zone)
        clocks[i] = since_midnight
    if not is_dated:
        _check_one_day(clocks, locate)
        return clocks - _offsets(zones)
    local = _midnights(days, locate, dayfirst) + clocks
    return _localize(local, timezone) if timezone and not zones[0] else local - _offsets(zones)


def _since_midnight(clock: str, half: str) -> int:
    whole, _, fraction = clock.replace(",", ".").partition(".")
    parts = whole.split(":") if ":" in whole else [whole[:2], whole[2:4], whole[4:]]
    hours = int(parts[0]) % 12 + 12 * (half[0] in "Pp") if half else int(parts[0])
    seconds = 3600 * hours + 60 * int(parts[1]) + (int(parts[2]) if len(parts) > 2 else 0)
    return seconds * SECOND + int(fraction[:9].ljust(9, "0"))


def _check_one_day(clocks: Integers, locate: Locator) -> None:
    steps = np.diff(clocks)
    against = -steps if (steps > 0).sum() >= (steps < 0).sum() else steps
    if (jumps := np.flatnonzero(against > 12 * _HOUR)).size:
        raise ValueError(f"{locate(jumps[0] + 1)}: the times pass midnight; add their dates")


def _midnights(days: list[str], locate: Locator, dayfirst: bool | None) -> Integers:
    """The start of each day, if every order of day and month that fits gives the same gaps."""
    import pandas as pd

    codes, distinct = pd.factorize(np.array(days, object))
    spaced = pd.Series([re.sub(r"\W+", " ", day) for day in distinct])
    orders = {None: [_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST], True: [_DAY_FIRST]}
    readings = []
    for order in orders.get(dayfirst, [_MONTH_FIRST]):
        dates = np.full(len(spaced), np.datetime64("NaT", "D"))
        for form in _UNAMBIGUOUS + order:
            parsed = pd.to_datetime(spaced, format=form, errors="coerce").to_numpy("datetime64[D]")
            dates = np.where(np.isnat(dates), parsed, dates)
        # Nanoseconds in 64 bits span 292 years.
        fits = (dates >= np.datetime64("1900")) & (dates < np.datetime64("2190"))
        readings.append((np.append(fits, False).argmin(), dates))
    furthest = max(count for count, _ in readings)
    if furthest < len(distinct):
        i = days.index(distinct[furthest])
        raise unreadable(days[i], locate(i), "a date from 1900 to 2189, in the order of the rest")
    chosen, *others = [dates for count, dates in readings if count == furthest]
    for other in others:
        if (differing := np.flatnonzero(other - other[0] != chosen - chosen[0])).size:
            i = days.index(distinct[differing[0]])
            raise ValueError(
                f"{locate(i)}: {quote(days[i])} may be {chosen[differing[0]]} or "
                f"{other[differing[0]]}; pass dayfirst=True or dayfirst=False"
            )
    return chosen.astype("datetime64[ns]").astype(np.int64)[codes]


def _offsets(zones: list[str]) -> Integers | int:
    distinct = set(zones)
    if len(distinct) == 1:
        return 0
    offsets = {zone: _offset(zone) for zone in distinct}
    return np.array([offsets[zone] for zone in zones])


def _offset(zone: str) -> int:
    if numeric := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        sign, hours, minutes = numeric.groups("0")
        return int(f"{sign}1") * (int(hours) * _HOUR + int(minutes) * 60 * SECOND)
    if zone not in _ZONES:
        raise ValueError(f"the time zone {zone!r} is not known; write it as an offset, like +02:00")
    return _ZONES[zone] * _HOUR


def _localize(local: Integers, timezone: str) -> Integers:
    """Take out the clock changes. The order of the rows tells the two repeated hours apart."""
    import pandas as pd

    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError) as error:
        raise ValueError(f"{timezone!r} is not a time zone like 'Europe/Paris'") from error
    forward = slice(None, None, 1 if np.sign(np.diff(local)).sum() >= 0 else -1)
    times = pd.DatetimeIndex(local[forward].astype("datetime64[ns]"))
    try:
        return times.tz_localize(zone, ambiguous="infer").asi8[forward]
    except Exception as error:  # pandas 2 raises pytz's own classes, and pandas 3 ValueError.
        raise ValueError(
            f"a time falls in the hour that {timezone} skips or repeats: {error}"
        ) from error
