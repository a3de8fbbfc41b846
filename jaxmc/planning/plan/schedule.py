"""Servers by hour of day, such that the requests of every hour meet the target.

Hours cannot be sized apart, since each hands its backlog to the next. So every candidate is
judged by a replay of the whole log under the whole schedule.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmc.optimize.root import least
from jaxmc.planning.plan.demand import Demand
from jaxmc.planning.plan.records import Schedule, ScheduledHour
from jaxmc.simulation import recursion
from jaxmc.simulation.recursion import Shifts, Times

_HOURS = 24
# Each hour of the log is one shift of the replay. This is over a century.
_MOST_SHIFTS = 1_000_000
# An hour that is short of servers gains this share of them at a time, and at least one.
_RAISE = 0.05
# Each hour begins this share of an hour early, so that rounding cannot put a request that came
# exactly on the hour into the hour before.
_EARLY = 1e-10


class Calendar(NamedTuple):
    """The hours that a log runs through: when each `begins`, and which `hour` of the day it is."""

    begins: Times
    hour: np.ndarray

    @classmethod
    def of(cls, demand: Demand, clock_hours: Times, hour_length: float) -> "Calendar":
        """`clock_hours` is the time of day of each request, in hours."""
        elapsed, opening = demand.times / hour_length, clock_hours[0]
        count = int(elapsed[-1] + opening % 1 + _EARLY) + 1
        if count >= _HOURS:
            # The schedule goes on for as long as the last requests may wait.
            count += _HOURS + int(min(demand.target, demand.services.sum()) / hour_length)
        if count > _MOST_SHIFTS:
            raise ValueError(
                f"the log spans {count:,} hours, past the limit of {_MOST_SHIFTS:,} for a "
                "schedule; check the unit of its times"
            )
        begins = np.arange(count) - (opening % 1 + _EARLY)
        # Summer time moves the clock against the time elapsed.
        moved = np.round(clock_hours - opening - elapsed).astype(int)
        latest = np.searchsorted(elapsed, begins + 1) - 1
        hour = (int(opening) + np.arange(count) + moved[latest]) % _HOURS
        return cls(begins * hour_length, hour)

    def hour_at(self, times: Times) -> np.ndarray:
        """The hour of the day at each of the times."""
        return self.hour[np.searchsorted(self.begins, times, side="right") - 1]


def schedule(demand: Demand, calendar: Calendar, flat: int) -> Schedule:
    """Add servers where requests are late, then take away those that no hour needs.

    `flat` is the number of servers that meets the target if it never changes.
    """
    arrival_hour = calendar.hour_at(demand.times)
    deadline_hour = calendar.hour_at(demand.times + demand.target)
    requests = np.bincount(arrival_hour, minlength=_HOURS)
    may_be_late = requests - demand.needed(requests)

    def replay(servers: np.ndarray) -> Times:
        shifts = Shifts(calendar.begins, servers[calendar.hour])
        return recursion.waits_in_shifts(demand.times, demand.services, shifts)

    def short_hours(servers: np.ndarray) -> list[int]:
        """For each hour that misses the target, the one in which most of its deadlines passed."""
        late = replay(servers) > demand.longest_allowed
        missed = np.zeros((_HOURS, _HOURS), int)
        np.add.at(missed, (arrival_hour[late], deadline_hour[late]), 1)
        return np.unique(missed.argmax(1)[missed.sum(1) > may_be_late]).tolist()

    def fewest(servers: np.ndarray, hour: int) -> int:
        def will_do(count: int) -> bool:
            changed = np.where(np.arange(_HOURS) == hour, count, servers)
            return count >= servers[hour] or not short_hours(changed)

        return least(will_do, int(servers[hour]), lowest=int(floor[hour]))

    floor = _mean_busy(demand, calendar, flat)
    servers = floor.copy()
    while hours := short_hours(servers):
        servers[hours] += np.ceil(_RAISE * servers[hours]).astype(int)
    covered = np.unique(calendar.hour).tolist()
    for hour in sorted(covered, key=lambda hour: -servers[hour]):
        servers[hour] = fewest(servers, hour)
    waits = replay(servers)
    by_hour = demand.summaries(waits, arrival_hour)
    return Schedule(
        hours=tuple(ScheduledHour(hour, int(servers[hour]), by_hour.get(hour)) for hour in covered),
        server_hours=int(servers[covered].sum()),
        waits=demand.summary(waits),
    )


def _mean_busy(demand: Demand, calendar: Calendar, flat: int) -> np.ndarray:
    """The servers that each hour keeps busy on average, rounded up, and at least one.

    No hour gets fewer. Otherwise long jobs could all start in one hour and run on as overtime.
    """
    edges = np.clip(np.append(calendar.begins, math.inf), 0, demand.span)

    def time_since(events: Times) -> Times:
        """At each edge, the sum of the times since those events that have happened."""
        events = np.sort(events)
        count = np.searchsorted(events, edges)
        return count * edges - np.append(0, np.cumsum(events))[count]

    starts = demand.times + demand.waits(flat)
    worked = np.diff(time_since(starts) - time_since(starts + demand.services))
    work, time = (np.bincount(calendar.hour, each, _HOURS) for each in (worked, np.diff(edges)))
    busy = np.divide(work, time, out=np.zeros(_HOURS), where=time > 0)
    return np.clip(np.ceil(busy.round(6)), 1, flat).astype(int)
