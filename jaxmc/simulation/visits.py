"""What happened to each customer, and the measures that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.status import Status
from jaxmc.simulation.lattice import TimeLattice
from jaxmc.simulation.observed import AtomTolerance, Observed
from jaxmc.simulation.recursion import Times
from jaxmc.simulation.result import Simulation


class Visits(NamedTuple):
    """An entry for each customer, in order of arrival. Times are in steps of a `TimeLattice`.

    Attributes:
        arrivals: When it came.
        starts: When its service first began, or NaN if it never did.
        leaves: When it left: on arrival if it was lost, and `inf` if the run ended first.
        service_times: From its start until it left. Unlike `leaves`, it has no error of the clock.
        busy: The time that a server gave it. Those who are served together share theirs.
        lost: Whether it found the system full.
    """

    arrivals: Times
    starts: Times
    leaves: Times
    service_times: Times
    busy: Times
    lost: np.ndarray

    @classmethod
    def all_served(cls, arrivals: Times, starts: Times, services: Times) -> "Visits":
        """The visits to a queue that loses nobody, and interrupts no service."""
        lost = np.zeros(len(arrivals), bool)
        return cls(
            arrivals, starts, starts + services, service_times=services, busy=services, lost=lost
        )

    def select(self, rows: Any) -> "Visits":
        """Some of the customers."""
        return Visits(*(column[rows] for column in self))


class QueueFacts(NamedTuple):
    """What is known of a queue, or of one of its classes, before the run."""

    model: str
    load: float
    servers: float
    slotted: bool = False
    stable: bool = True
    lattice: TimeLattice = TimeLattice()
    tolerance: AtomTolerance = AtomTolerance()


class VisitMeasures:
    """The measures of the customers who are `members`, over any stretch of the run.

    A stretch is a slice of all the customers, and lasts from its first arrival to the next one's.
    """

    def __init__(self, visits: Visits, facts: QueueFacts, members: Any = None) -> None:
        self.visits, self.facts, self.members = visits, facts, members
        own = visits if members is None else visits.select(members)
        changes = np.concatenate([own.arrivals, own.leaves])
        order = np.argsort(changes, kind="stable")
        # The number in the system is `numbers[k]` once k of the changes have happened.
        self.changes = changes[order]
        self.numbers = np.append(0, np.cumsum(np.where(order < len(own.arrivals), 1, -1)))

    def measures(self, stretch: slice, *, settled: bool) -> Simulation:
        """All are NaN if there is no steady state."""
        if not self.facts.stable:
            stretch = slice(0, 0)
        own = self.visits.select(stretch)
        own = own if self.members is None else own.select(self.members[stretch])
        duration = float(np.diff(self._times(stretch))[0]) or np.nan
        arrived = max(len(own.arrivals), 1) if self.facts.stable else np.nan
        served = ~np.isnan(own.starts)
        waits = (own.starts - own.arrivals)[served]
        abandoned = ~served & ~own.lost & np.isfinite(own.leaves)
        return Simulation(
            number=self.number(stretch),
            wait=self._time(waits),
            sojourn=self._time(waits + own.service_times[served]),
            utilization=own.busy.sum() / duration / self.facts.servers,
            throughput=served.sum() / self.facts.lattice.to_times(duration),
            loss_probability=own.lost.sum() / arrived,
            abandon_probability=abandoned.sum() / arrived,
            load=self.facts.load,
            status=self._status,
            settled=settled,
            model=self.facts.model,
            _sections=(),
        )

    @property
    def _status(self) -> Status:
        return Status.OK if self.facts.stable else Status.UNSTABLE

    def _times(self, stretch: slice) -> Times:
        return self.visits.arrivals[[stretch.start, stretch.stop]]

    def _time(self, steps: Times) -> Observed:
        values = self.facts.lattice.to_times(steps)
        if self.facts.slotted:
            return Observed(values, None, self._status, len(values), "slots")
        return Observed(values, None, self._status, len(values), "time", self.facts.tolerance)

    def number(self, stretch: slice) -> Observed:
        """The number of members in the system, at a random time."""
        begin, end = self._times(stretch)
        first, last = np.searchsorted(self.changes, [begin, end], side="right")
        durations = np.diff(self.changes[first:last], prepend=begin, append=end)
        time_at = np.bincount(self.numbers[first : last + 1], durations)
        seen = np.flatnonzero(time_at)
        weights = self.facts.lattice.to_times(time_at[seen])
        samples = stretch.stop - stretch.start
        return Observed(seen.astype(float), weights, self._status, samples, "number")
