"""Dates and times of day as whole nanoseconds, so that subtracting them loses nothing."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmc.files.cells import MOMENT_CELL, quote
from jaxmc.files.logs.sheet import Cells, Integers, Shape
from jaxmc.files.logs.zones import HOUR, SECOND, offsets_of

Dates = NDArray[np.datetime64]

DAY = 24 * HOUR

# Each order of day, month and year, as formats for dates whose parts are split by one space.
_UNAMBIGUOUS = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d"]
_DAY_FIRST = ["%d %m %Y", "%d %m %y"]
_MONTH_FIRST = ["%m %d %Y", "%m %d %y"]
_YEAR_FIRST = ["%y %m %d"]
_MONTHS = "january february march april may june july august september october november december"
_CLOCK_FIELDS = re.compile(r"(\d+(?=:)|\d\d):?(\d\d):?(\d\d)?[.,]?(\d{1,9})?")


class Moments(NamedTuple):
    """Times as they are written, and their offsets from UTC if those are written too."""

    local: Integers
    offsets: Integers | None
    is_dated: bool
    has_year: bool


def read_moments(cells: Cells, dayfirst: bool | None) -> Moments:
    """Count from 1970, or from midnight where there are no dates."""
    days, zones = np.empty(len(cells), object), np.empty(len(cells), object)
    clocks = np.zeros(len(cells), np.int64)
    first = None
    for shape in cells.shapes():
        moment, i = MOMENT_CELL.fullmatch(shape.example), shape.rows[0]
        if not moment or not (moment["day"] or (moment["clock"] and not moment["year"])):
            raise cells.unreadable(i, "a date or a time")
        first = first or moment
        for part, name in {"day": "date", "zone": "time zone"}.items():
            if bool(moment[part]) != bool(first[part]):
                raise ValueError(
                    f"{cells.place(i)}: of {quote(cells.text[i])} and {quote(cells.text[0])}, "
                    f"only one has a {name}; write all times in one way"
                )
        if moment["day"]:
            days[shape.rows] = shape.texts(*moment.span("day"))
            if moment["year"]:
                days[shape.rows] += " " + shape.texts(*moment.span("year"))
        if moment["zone"]:
            zones[shape.rows] = shape.texts(*moment.span("zone"))
        if moment["clock"]:
            clocks[shape.rows] = _since_midnight(shape, moment)
    if (clocks < 0).any():
        raise cells.unreadable((clocks < 0).argmax(), "a time of day")
    offsets = offsets_of(zones) if zones[0] else None
    if not days[0]:
        return Moments(clocks, offsets, is_dated=False, has_year=False)
    has_year = not re.fullmatch(r"[a-zA-Z.]+ +\d+", days[0])
    midnights = _midnights(cells.with_text(days), dayfirst, has_year)
    return Moments(midnights + clocks, offsets, is_dated=True, has_year=has_year)


def _since_midnight(shape: Shape, moment: re.Match[str]) -> Integers:
    """-1 for a time that no clock shows."""
    fields = _CLOCK_FIELDS.match(shape.example, *moment.span("clock"))
    assert fields
    hours, minutes, seconds, fraction = (shape.integers(*fields.span(k)) for k in (1, 2, 3, 4))
    # Second 60 is a leap second, or 59.9996 after rounding.
    is_valid = (minutes < 60) & (seconds <= 60)
    if moment["half"]:
        is_afternoon = moment["half"] in "Pp"
        is_valid &= hours <= (23 if is_afternoon else 12)
        hours = hours % 12 + 12 * is_afternoon
    clocks = (3600 * hours + 60 * minutes + seconds) * SECOND
    clocks += fraction * 10 ** (9 - len(fields[4] or ""))
    # Without a date, the hours may be those since the start of a long run.
    if moment["day"]:
        is_valid &= clocks <= DAY + SECOND
    return np.where(is_valid, clocks, -1)


def _midnights(days: Cells, dayfirst: bool | None, has_year: bool) -> Integers:
    """The start of each day, if every order of day and month that fits gives the same gaps."""
    codes, distinct = pd.factorize(days.text)
    spaced = pd.Series([*map(_spaced, distinct)], dtype=object)
    if not has_year:
        spaced = _with_years(spaced)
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


def _with_years(spaced: pd.Series) -> pd.Series:
    """Make up years for the dates of syslog. One begins wherever winter's months wrap around."""
    months = pd.to_datetime(spaced + " 2000", format="%b %d %Y", errors="coerce").dt.month
    years = -np.trunc(months.diff().fillna(0) / 9).cumsum().astype(int)
    leap = years[spaced == "feb 29"]
    return spaced + " " + (years + (2000 - leap.iloc[0] if len(leap) else 2002)).astype(str)


def _dates(spaced: pd.Series, order: list[str]) -> Dates:
    dates = np.full(len(spaced), np.datetime64("NaT", "D"))
    for form in _UNAMBIGUOUS + order:
        if np.isnat(dates).any():
            parsed = pd.to_datetime(spaced, format=form, errors="coerce").to_numpy("datetime64[D]")
            dates = np.where(np.isnat(dates), parsed, dates)
    # Nanoseconds in 64 bits span 292 years.
    fits = (dates >= np.datetime64("1900")) & (dates < np.datetime64("2190"))
    return np.where(fits, dates, np.datetime64("NaT", "D"))
