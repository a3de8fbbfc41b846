"""What a plan says beside its answer: that the log may be misread, or one count may not suit it."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxmc.files.log import Doubt
from jaxmc.planning.plan.demand import Demand
from jaxmc.planning.plan.records import Schedule
from jaxmc.planning.plan.schedule import HOURS, Calendar, HourlyReplay

# An hour misses the target clearly if so many of its requests are late, and so many times the share
# that is allowed.
_LEAST_LATE, _LATE_FACTOR = 3, 1.25
# A peak has 10% more work than the hour of a typical request, and 4 standard errors more.
_LEAST_PEAK, _LEAST_ERRORS = 1.1, 4
# By chance a count varies like its square root. It falls sharply if it falls to this share, by so
# many roots of what is left, and by so many servers.
_SHARP_SHARE, _SHARP_ROOTS, _SHARP_FALL = 0.6, 3, 4


def other_readings(doubts: Iterable[Doubt], demand: Demand, servers: int) -> Iterator[str]:
    """A sentence for each of the reader's doubts, unless its other reading has the same answer."""
    for doubt in doubts:
        if doubt.other is None:
            yield f"{doubt.sign}; {doubt.cure}"
            continue
        other = Demand.of(doubt.other, demand.target, demand.q).least_servers(servers)
        if other != servers:
            counts = f"the servers needed are {servers} as it is read, and {other} {doubt.premise}"
            yield f"{doubt.sign}: {counts}; {doubt.cure}"


def daily_peak(
    demand: Demand, calendar: Calendar, servers: int, *, has_clock: bool
) -> Iterator[str]:
    """Name the hour of the day whose requests miss the target by most.

    Under steady traffic some hour always misses it by chance, so the work must have a peak too.
    """
    hour = calendar.hour_at(demand.times)
    requests = np.bincount(hour, minlength=HOURS)
    late = np.bincount(hour, demand.waits(servers) > demand.longest_allowed, HOURS)
    share = late / np.maximum(requests, 1)
    misses = (late >= _LEAST_LATE) & (share > _LATE_FACTOR * (1 - demand.q))
    if not misses.any():
        return
    time = np.bincount(calendar.hour, np.diff(calendar.edges(demand.span)), HOURS)
    work, squares = (np.bincount(hour, demand.work**power, HOURS) for power in (1, 2))
    typical = work @ np.divide(work, time, out=np.zeros(HOURS), where=time > 0) / work.sum()
    expected = typical * time
    is_peak = (work > _LEAST_PEAK * expected) & (work - expected > _LEAST_ERRORS * np.sqrt(squares))
    if is_peak.any():
        worst = int(np.argmax(misses * share))
        on_time = math.floor(1000 * (1 - share[worst])) / 10
        hour_name = f"{worst:02}:00" + ("" if has_clock else ", counted from the log's time 0,")
        yield (
            f"only {on_time:g}% of the requests of the hour from {hour_name} meet the target, "
            "as at a daily peak; pass by='hour' for a schedule with which every hour does"
        )


def bursts(demand: Demand, calendar: Calendar, schedule: Schedule, flat: int) -> Iterator[str]:
    """Name the hours of a schedule that would need far fewer servers but for one day."""
    replay, servers = HourlyReplay(demand, calendar), np.ones(HOURS, int)
    for scheduled in schedule.hours:
        servers[scheduled.hour] = scheduled.servers
    floor, found = replay.floor(flat), []
    for hour in range(HOURS):
        count = int(servers[hour])
        # This solves count = root**2 + _SHARP_ROOTS * root.
        root = (math.sqrt(_SHARP_ROOTS**2 + 4 * count) - _SHARP_ROOTS) / 2
        lower = int(min(_SHARP_SHARE * count, root**2, count - _SHARP_FALL))
        if lower >= floor[hour] and (day := replay.only_hard_day(servers, hour, lower)) is not None:
            others = replay.fewest(servers, hour, int(floor[hour]), without=day)
            without = f"{others} would do without day {day.number} of the log"
            found.append(f"{hour:02}:00 has {count} servers, where {without}")
    if found:
        yield (
            f"{', and '.join(found)}: that is one burst{' each' * (len(found) > 1)}, and not a "
            "pattern; if it will not come again, leave its rows out with where="
        )
