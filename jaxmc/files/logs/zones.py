"""Time zones, and the hours that clocks skip or repeat. All times are in whole nanoseconds."""

import datetime
import re

import numpy as np
import pandas as pd

from jaxmc.files.logs.sheet import Cells, Integers, Texts

SECOND = 10**9
HOUR = 3600 * SECOND
# A step back of at most this much is a row that was written late, not a change of the clocks.
_LATE = 60 * SECOND

# Hours east of Greenwich: the zones of RFC 2822, and those of Europe.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1},
    **{"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def offsets_of(zones: Texts) -> Integers | None:
    """How far each zone is ahead of UTC. None if all rows share one whose name is unknown."""
    codes, distinct = pd.factorize(zones)
    if len(distinct) == 1 and distinct[0].isalpha() and distinct[0] not in _ZONES:
        return None
    return np.array([*map(_offset, distinct)], np.int64)[codes]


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
