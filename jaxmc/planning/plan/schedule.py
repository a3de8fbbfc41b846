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

HOURS = 24
# Each hour of the log is one shift of the replay. This is over a century.
_MOST_SHIFTS = 1_000_000
# An hour that is short of servers gains this share of them at a time, and at least one.
_RAISE = 0.05
# Each hour begins this share of an hour early, so that rounding cannot put a request that came
# exactly on the hour into the hour before.
_EARLY = 1e-10
# It takes so many days for one to stand out.
_LEAST_DAYS = 3


class Calendar(NamedTuple):
    """The hours that a log runs through: when each `begins`, and which `hour` of the day it is."""

    begins: Times
    hour: np.ndarray

    @staticmethod
    def can_hold(demand: Demand, hour_length: float) -> bool:
        """Whether the log, with the longest wait that is allowed, is well within the limit."""
        return demand.span + demand.target < hour_length * (_MOST_SHIFTS - 2 * HOURS)

    @classmethod
    def of(cls, demand: Demand, clock_hours: Times, hour_length: float) -> "Calendar":
        """`clock_hours` is the time of day of each request, in hours."""
        elapsed, opening = demand.times / hour_length, clock_hours[0]
        count = int(elapsed[-1] + opening % 1 + _EARLY) + 1
        if count >= HOURS:
            # The schedule goes on for as long as the last requests may wait.
            count += HOURS + int(min(demand.target, demand.services.sum()) / hour_length)
        if count > _MOST_SHIFTS:
            raise ValueError(
                f"the log spans {count:,} hours, past the limit of {_MOST_SHIFTS:,} for a "
                "schedule; check the unit of its times"
            )
        begins = np.arange(count) - (opening % 1 + _EARLY)
        # Summer time moves the clock against the time elapsed.
        moved = np.round(clock_hours - opening - elapsed).astype(int)
        latest = np.searchsorted(elapsed, begins + 1) - 1
        hour = (int(opening) + np.arange(count) + moved[latest]) % HOURS
        return cls(begins * hour_length, hour)

    def hour_at(self, times: Times) -> np.ndarray:
        """The hour of the day at each of the times."""
        return self.hour[np.searchsorted(self.begins, times, side="right") - 1]

    def edges(self, span: float) -> Times:
        """The bounds of the hours, within a log that lasts so long."""
        return np.clip(np.append(self.begins, math.inf), 0, span)


class _Day(NamedTuple):
    """The `rows` of the day around one `hour`, and the `number` of its date, from 1."""

    hour: int
    number: int
    rows: np.ndarray


class HourlyReplay:
    """A log under any schedule, which is an array with the servers of each hour of the day."""

    def __init__(self, demand: Demand, calendar: Calendar) -> None:
        self.demand, self.calendar = demand, calendar
        self.arrival_hour = calendar.hour_at(demand.times)
        self.deadline_hour = calendar.hour_at(demand.times + demand.target)
        self.requests = np.bincount(self.arrival_hour, minlength=HOURS)

    def waits(self, servers: np.ndarray) -> Times:
        """The wait of each request."""
        demand, shifts = self.demand, Shifts(self.calendar.begins, servers[self.calendar.hour])
        if demand.sizes is None:
            return recursion.waits_in_shifts(demand.times, demand.services, shifts)
        return recursion.waits_of_jobs(demand.times, demand.services, demand.sizes, shifts)

    def short_hours(self, waits: Times, without: _Day | None = None) -> list[int]:
        """For each hour that misses the target, the one in which most of its deadlines passed."""
        if np.isinf(waits[-1]):  # A job is left that is too large for the last shift.
            return [int(self.calendar.hour[-1])]
        late, requests = waits > self.demand.longest_allowed, self.requests.copy()
        if without is not None:
            late &= ~without.rows
            requests[without.hour] -= np.sum(without.rows & (self.arrival_hour == without.hour))
        missed = np.zeros((HOURS, HOURS), int)
        np.add.at(missed, (self.arrival_hour[late], self.deadline_hour[late]), 1)
        may_be_late = requests - self.demand.needed(requests)
        return np.unique(missed.argmax(1)[missed.sum(1) > may_be_late]).tolist()

    def fewest(
        self, servers: np.ndarray, hour: int, floor: int, without: _Day | None = None
    ) -> int:
        """The least that one hour can do with, if the others keep theirs."""

        def will_do(count: int) -> bool:
            if count >= servers[hour]:
                return True
            return not self.short_hours(self.waits(_changed(servers, hour, count)), without)

        return least(will_do, int(servers[hour]), lowest=floor)

    def only_hard_day(self, servers: np.ndarray, hour: int, count: int) -> _Day | None:
        """The day but for which `count` servers would do in that hour, if there is such a day."""
        is_first = np.diff(self.calendar.hour, prepend=-1) != 0
        begins = self.calendar.begins[is_first & (self.calendar.hour == hour)]
        if np.sum(begins <= self.demand.span) < _LEAST_DAYS:
            return None
        # For this purpose a day has that hour in its middle.
        day = np.searchsorted((begins[1:] + begins[:-1]) / 2, self.demand.times)
        waits = self.waits(_changed(servers, hour, count))
        near = (self.arrival_hour == hour) | (self.deadline_hour == hour)
        late = np.bincount(day, near & (waits > self.demand.longest_allowed))
        midnights = self.calendar.begins[is_first & (self.calendar.hour == 0)]
        number = 1 + np.sum((midnights > 0) & (midnights <= begins[late.argmax()]))
        worst = _Day(hour, int(number), rows=day == late.argmax())
        return worst if self.short_hours(waits) and not self.short_hours(waits, worst) else None

    def floor(self, flat: int) -> np.ndarray:
        """No hour gets fewer servers than it keeps busy, or than one of its jobs takes."""
        floor = _mean_busy(self.demand, self.calendar, flat)
        if self.demand.sizes is not None:
            np.maximum.at(floor, self.arrival_hour, self.demand.sizes)
        return floor


def _changed(servers: np.ndarray, hour: int, count: int) -> np.ndarray:
    return np.where(np.arange(HOURS) == hour, count, servers)


def schedule(demand: Demand, calendar: Calendar, flat: int) -> Schedule:
    """Add servers where requests are late, then take away those that no hour needs.

    `flat` is the number of servers that meets the target if it never changes.
    """
    replay = HourlyReplay(demand, calendar)
    floor = replay.floor(flat)
    servers = floor.copy()
    while hours := replay.short_hours(replay.waits(servers)):
        servers[hours] += np.ceil(_RAISE * servers[hours]).astype(int)
    covered = np.unique(calendar.hour).tolist()
    for hour in sorted(covered, key=lambda hour: -servers[hour]):
        servers[hour] = replay.fewest(servers, hour, int(floor[hour]))
    waits = replay.waits(servers)
    by_hour = demand.summaries(waits, replay.arrival_hour)
    return Schedule(
        hours=tuple(ScheduledHour(hour, int(servers[hour]), by_hour.get(hour)) for hour in covered),
        server_hours=int(servers[covered].sum()),
        waits=demand.summary(waits),
    )


def _mean_busy(demand: Demand, calendar: Calendar, flat: int) -> np.ndarray:
    """The servers that each hour keeps busy on average, rounded up, and at least one.

    No hour gets fewer. Otherwise long jobs could all start in one hour and run on as overtime.
    """
    edges = calendar.edges(demand.span)
    sizes = np.ones(len(demand.times)) if demand.sizes is None else demand.sizes

    def time_since(events: Times) -> Times:
        """At each edge, the sum of the times since those events that have happened, by size."""
        order = np.argsort(events)
        count = np.searchsorted(events[order], edges)
        weights, moments = (np.append(0, np.cumsum(x[order])) for x in (sizes, sizes * events))
        return weights[count] * edges - moments[count]

    starts = demand.times + demand.waits(flat)
    worked = np.diff(time_since(starts) - time_since(starts + demand.services))
    work, time = (np.bincount(calendar.hour, each, HOURS) for each in (worked, np.diff(edges)))
    busy = np.divide(work, time, out=np.zeros(HOURS), where=time > 0)
    return np.clip(np.ceil(busy.round(6)), 1, flat).astype(int)
