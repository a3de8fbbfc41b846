"""Discrete-event simulation, for the queues that the recursion of waits does not cover.

These are the queues with a capacity, patience, speeds, a population or batches, and those whose
servers each have a phase. At one instant, departures come first, then arrivals, then starts of
service, and last those who give up.
"""

import math
from collections import deque
from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np

from jaxmc.simulation.recursion import Times
from jaxmc.simulation.result import Visits


class EventRules(NamedTuple):
    """The options of a `Queue`, as plain numbers.

    `speeds` may be empty. With `own_phases`, each server has its own path of a MAP of service.
    Times that differ by up to the share `same_time` of the clock are one instant.
    """

    servers: int
    capacity: float
    speeds: list[float]
    population: int | None
    least: int
    most: int
    own_phases: bool
    same_time: float = 0.0


class QueueDraws(NamedTuple):
    """The random numbers of a run.

    Attributes:
        arrivals: The times of arrival, or with a population the sources' successive idle times.
        services: Successive service times. Servers with their own phases read from far apart.
        patience: How long each customer will wait, or None.
    """

    arrivals: Times
    services: Times
    patience: Times | None


class _ServiceInProgress(NamedTuple):
    """A service under way, which ends when the work clock shows `due`."""

    due: float
    server: int
    work: float
    members: list[int]


class _WorkClock:
    """The work that a server would have done if always busy. All busy servers share one speed."""

    def __init__(self) -> None:
        self.since, self.done, self.speed = 0.0, 0.0, 1.0

    def reading(self, now: float) -> float:
        return self.done + (now - self.since) * self.speed

    def time_of(self, reading: float) -> float:
        return self.since + (reading - self.done) / self.speed

    def set_speed(self, now: float, speed: float) -> None:
        if speed != self.speed:
            self.since, self.done, self.speed = now, self.reading(now), speed


class _EventLoop:
    """The state of a run."""

    def __init__(self, rules: EventRules, draws: QueueDraws) -> None:
        self.rules, self.count = rules, len(draws.services)
        self.drawn_arrivals, self.services = iter(as_view(draws.arrivals)), as_view(draws.services)
        self.patience = None if draws.patience is None else as_view(draws.patience)
        self.visits = Visits(
            arrivals=np.empty(self.count),
            starts=np.full(self.count, np.nan),
            leaves=np.full(self.count, np.inf),
            service_times=np.zeros(self.count),
            busy=np.zeros(self.count),
            lost=np.zeros(self.count, bool),
        )
        self.record = Visits(*map(as_view, self.visits))
        servers = min(rules.servers, self.count)
        self.idle = deque(range(servers))
        # With its own phase, each server reads the one path of service times from its own place.
        # Servers take turns, so the places are shuffled to keep successive services independent.
        places = np.random.default_rng(0).permutation(servers) * self.count // servers
        self.next_service = places.tolist() if rules.own_phases else [0]
        self.clock = _WorkClock()
        self.arrived = self.present = self.waiting = 0
        # Those who have given up stay in the line until they reach its head.
        self.line: deque[int] = deque()
        # Three heaps. The last two end in an event that never comes.
        self.jobs: list[_ServiceInProgress] = []
        self.deadlines = [(math.inf, 0)]
        sources = rules.population or 1
        self.coming = [*sorted(next(self.drawn_arrivals) for _ in range(sources)), math.inf]

    def run(self) -> Visits:
        jobs, coming, deadlines, rules = self.jobs, self.coming, self.deadlines, self.rules
        while True:
            finish = self.clock.time_of(jobs[0].due) if jobs else math.inf
            if (now := min(finish, coming[0], deadlines[0][0])) == math.inf:
                return self.visits
            instant = now * (1 + rules.same_time)
            if coming[0] <= instant:
                # Keep to the arrivals' time, or the rounding of events that tie would add up.
                now = coming[0]
            if finish <= instant:
                due = jobs[0].due * (1 + rules.same_time)
                while jobs and jobs[0].due <= due:
                    self._finish(heappop(jobs), now)
            while coming[0] <= instant:
                self._arrive(now)
            while self.idle and self.waiting >= rules.least:
                self._start(now)
            while deadlines[0][0] <= instant:
                self._give_up(heappop(deadlines)[1], now)
            if rules.speeds and jobs:
                self.clock.set_speed(now, rules.speeds[len(jobs) - 1])

    def _arrive(self, now: float) -> None:
        heappop(self.coming)
        customer, self.arrived = self.arrived, self.arrived + 1
        self.record.arrivals[customer] = now
        self.present += 1
        if self.arrived == self.count:
            self.coming[:] = [math.inf]
        elif self.rules.population is None:
            heappush(self.coming, next(self.drawn_arrivals))
        if self.present > self.rules.capacity:
            self.record.lost[customer] = True
            self._leave(customer, now)
            return
        self.line.append(customer)
        self.waiting += 1
        if self.patience is not None:
            heappush(self.deadlines, (now + self.patience[customer], customer))

    def _start(self, now: float) -> None:
        members: list[int] = []
        while self.waiting and len(members) < self.rules.most:
            if self.record.leaves[customer := self.line.popleft()] == math.inf:
                members.append(customer)
                self.record.starts[customer] = now
                self.waiting -= 1
        server = self.idle.popleft()
        reader = server if self.rules.own_phases else 0
        work = self.services[self.next_service[reader] % self.count]
        self.next_service[reader] += 1
        heappush(
            self.jobs, _ServiceInProgress(self.clock.reading(now) + work, server, work, members)
        )

    def _finish(self, job: _ServiceInProgress, now: float) -> None:
        self.idle.append(job.server)
        start = self.record.starts[job.members[0]]
        # At one speed throughout, the duration is known without the rounding of the clock.
        duration = job.work / self.clock.speed if self.clock.since <= start else now - start
        for customer in job.members:
            self.record.service_times[customer] = duration
            self.record.busy[customer] = duration / len(job.members)
            self._leave(customer, now)

    def _give_up(self, customer: int, now: float) -> None:
        if math.isnan(self.record.starts[customer]):
            self.waiting -= 1
            self._leave(customer, now)

    def _leave(self, customer: int, now: float) -> None:
        self.record.leaves[customer] = now
        self.present -= 1
        if self.rules.population is not None and self.arrived < self.count:
            heappush(self.coming, now + next(self.drawn_arrivals))


def run(rules: EventRules, draws: QueueDraws) -> Visits:
    """Admit one customer for each service time drawn, and go on until nothing more happens."""
    return _EventLoop(rules, draws).run()


def run_priorities(
    arrivals: Times, services: Times, classes: np.ndarray, *, preemptive: bool
) -> Visits:
    """One server takes the lowest class first. A customer who is interrupted resumes later."""
    count = len(arrivals)
    visits = Visits.all_served(arrivals, np.full(count, np.nan), services)
    coming, remaining = as_view(np.append(arrivals, np.inf)), as_view(services.copy())
    starts, leaves, ranks = map(as_view, (visits.starts, visits.leaves, classes))
    present: list[tuple[int, int]] = []
    arrived, now = 0, 0.0
    while present or arrived < count:
        if not present:
            now = max(now, coming[arrived])
        while coming[arrived] <= now:
            heappush(present, (ranks[arrived], arrived))
            arrived += 1
        _, customer = present[0]
        if math.isnan(starts[customer]):
            starts[customer] = now
        now += remaining[customer]
        if preemptive and coming[arrived] < now:
            remaining[customer], now = now - coming[arrived], coming[arrived]
        else:
            leaves[customer] = now
            heappop(present)
    return visits._replace(service_times=visits.leaves - visits.starts) if preemptive else visits


def as_view(array: np.ndarray) -> Any:
    """The same memory, which Python indexes several times faster than it does an array."""
    return array.data
