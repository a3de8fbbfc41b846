"""What happened to each customer, and the measures that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.status import Status
from jaxmc.simulation.observed import Observed
from jaxmc.simulation.recursion import Times
from jaxmc.simulation.result import Simulation, has_settled


class Visits(NamedTuple):
    """An entry for each customer, in order of arrival.

    Attributes:
        arrivals: When it came.
        starts: When its service first began, or NaN if it never did.
        leaves: When it left: on arrival if it was lost, and `inf` if the run ended first.
        busy: The time that a server gave it. Those who are served together share theirs.
        lost: Whether it found the system full.
    """

    arrivals: Times
    starts: Times
    leaves: Times
    busy: Times
    lost: np.ndarray

    @classmethod
    def all_served(cls, arrivals: Times, starts: Times, leaves: Times, busy: Times) -> "Visits":
        """The visits to a queue that loses nobody."""
        return cls(arrivals, starts, leaves, busy, np.zeros(len(arrivals), bool))

    def select(self, rows: Any) -> "Visits":
        """Some of the customers."""
        return Visits(*(column[rows] for column in self))


class Facts(NamedTuple):
    """What is known of a queue, or of one of its classes, before the run."""

    model: str
    load: float
    servers: float
    slotted: bool = False
    stable: bool = True


class Ledger:
    """The measures of the customers who are `members`, over any stretch of the run.

    A stretch is a slice of all the customers, and lasts from its first arrival to the next one's.
    """

    def __init__(self, visits: Visits, facts: Facts, counted: slice, members: Any = None) -> None:
        self.visits, self.facts, self.members = visits, facts, members
        own = visits if members is None else visits.select(members)
        changes = np.concatenate([own.arrivals, own.leaves])
        order = np.argsort(changes, kind="stable")
        # The number in the system is `numbers[k]` once k of the changes have happened.
        self.changes = changes[order]
        self.numbers = np.append(0, np.cumsum(np.where(order < len(own.arrivals), 1, -1)))
        self.settled = not facts.stable or has_settled(lambda s: self._number(s).mean(), counted)

    def measures(self, stretch: slice) -> Simulation:
        """All are NaN if there is no steady state."""
        if not self.facts.stable:
            stretch = slice(0, 0)
        own = self.visits.select(stretch)
        own = own if self.members is None else own.select(self.members[stretch])
        duration = float(np.diff(self._times(stretch))[0]) or np.nan
        arrived, served = len(own.arrivals) or np.nan, ~np.isnan(own.starts)
        abandoned = ~served & ~own.lost & np.isfinite(own.leaves)
        return Simulation(
            number=self._number(stretch),
            wait=self._time((own.starts - own.arrivals)[served]),
            sojourn=self._time((own.leaves - own.arrivals)[served]),
            utilization=own.busy.sum() / duration / self.facts.servers,
            throughput=served.sum() / duration,
            loss_probability=own.lost.sum() / arrived,
            abandon_probability=abandoned.sum() / arrived,
            load=self.facts.load,
            status=self._status,
            settled=self.settled,
            model=self.facts.model,
            _sections=(),
        )

    @property
    def _status(self) -> Status:
        return Status.OK if self.facts.stable else Status.UNSTABLE

    def _times(self, stretch: slice) -> Times:
        return self.visits.arrivals[[stretch.start, stretch.stop]]

    def _time(self, values: Times) -> Observed:
        kind: Any = "slots" if self.facts.slotted else "time"
        return Observed(values, None, self._status, len(values), kind)

    def _number(self, stretch: slice) -> Observed:
        begin, end = self._times(stretch)
        first, last = np.searchsorted(self.changes, [begin, end], side="right")
        durations = np.diff(self.changes[first:last], prepend=begin, append=end)
        time_at = np.bincount(self.numbers[first : last + 1], durations)
        seen = np.flatnonzero(time_at)
        samples = stretch.stop - stretch.start
        return Observed(seen.astype(float), time_at[seen], self._status, samples, "number")
