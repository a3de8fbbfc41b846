"""Requests held to a target: what they meet with some servers, and how many they need."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.files.log import Log
from jaxmc.optimize.root import least, least_without
from jaxmc.planning.plan.records import Waits
from jaxmc.simulation import recursion
from jaxmc.simulation.recursion import Sizes, Times

# The searches come back to the counts around the answer. Each replay kept takes 8 bytes a request.
_REPLAYS_KEPT = 8
# The growth at which a plan fails is found to 0.1%. Past a millionfold it is reported as infinite.
_GROWTH_STEPS, _MOST_GROWTH = 1000, 10**6


class Demand:
    """Requests, of which a share `q` must start service within `target` of their arrival."""

    def __init__(
        self, times: Times, services: Times, sizes: Sizes | None, *, target: float, q: float
    ) -> None:
        self.times, self.services, self.target, self.q = times - times[0], services, target, q
        self.sizes, self.work = sizes, services if sizes is None else services * sizes
        # With fewer servers the largest job could never start, and with more nobody waits.
        self.fewest = 1 if sizes is None else int(sizes.max())
        self.most = len(times) if sizes is None else int(sizes.sum())
        self.span = float(self.times[-1])
        self.longest_allowed = target + recursion.SAME_TIME * (target + self.span) * (target > 0)
        self._kept: dict[int, Times] = {}
        self._congested: dict[int, np.ndarray] = {}

    @classmethod
    def of(cls, log: Log, target: float, q: float) -> "Demand":
        """The requests of a log that has service times."""
        assert log.service_times is not None
        return cls(log.times, log.service_times, log.sizes, target=target, q=q)

    @property
    def offered(self) -> float:
        """The work that arrives in unit time: the servers needed merely to keep up."""
        rate = (len(self.times) - 1) / self.span if self.span else math.inf
        return rate * mean if (mean := float(self.work.mean())) else 0.0

    def at(self, times: Times) -> "Demand":
        """The same requests, arriving at other times."""
        return Demand(times, self.services, self.sizes, target=self.target, q=self.q)

    def part(self, rows: slice) -> "Demand":
        """Some of the requests, on their own."""
        sizes = None if self.sizes is None else self.sizes[rows]
        part = Demand(self.times[rows], self.services[rows], sizes, target=self.target, q=self.q)
        # With fewer requests, no others are congested.
        part._congested = {count: marks[rows] for count, marks in self._congested.items()}
        return part

    def needed(self, requests: Any) -> Any:
        """How many of so many requests make a share `q`, which may be a rounded decimal."""
        return np.ceil(self.q * (1 - recursion.SAME_TIME) * requests).astype(int)

    def waits(self, servers: int) -> Times:
        """The wait of each request with so many servers."""
        if servers not in self._kept:
            if len(self._kept) == _REPLAYS_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[servers] = self._replay(servers)
        return self._kept[servers]

    def meets(self, servers: int) -> bool:
        """Whether so many servers meet the target."""
        return self._excess(servers) <= 0

    def _excess(self, servers: int) -> float:
        late = np.count_nonzero(self.waits(servers) > self.longest_allowed)
        return float(self.excess(late, len(self.times)))

    def excess(self, late: Any, requests: Any) -> Any:
        """Above 0 if too many are late. It is a logarithm, which falls evenly with the servers."""
        return np.log((late + 1) / (requests - self.needed(requests) + 1.5))

    def least_servers(self, guess: int | None = None) -> int:
        """A further server lengthens nobody's wait, so a search finds the least that will do."""
        if guess is not None:
            return self.least_count(self._excess, guess)
        # Bursts often need far more servers than the load does, so the strides are long.
        load = math.ceil(min(self.offered, self.most))
        return least_without(self._excess, load, lowest=self.fewest, stride=1 + load // 6)

    def least_count(self, excess: Callable[[int], float], guess: int) -> int:
        """The least servers with no excess. A guess is seldom better than to a few percent."""
        return least_without(excess, guess, lowest=self.fewest, stride=1 + guess // 32)

    def failing_growth(self, servers: int) -> float:
        """The least factor on the arrival rate at which so many servers miss the target."""

        congested: dict[int, np.ndarray] = {}

        @functools.cache
        def fails(steps: int) -> bool:
            """After a failure the search tries only milder growth, which congests no others."""
            grown = self.at(self.times / (1 + steps / _GROWTH_STEPS))
            grown._congested.update(congested)
            if failed := not grown.meets(servers):
                congested.update(grown._congested)
            return failed

        # If one server fewer fails already, the work of two more is likely to be too much.
        guess = math.ceil(_GROWTH_STEPS * min(2 / servers, 0.5))
        if not fails(guess) and not fails(_MOST_GROWTH * _GROWTH_STEPS):
            return math.inf
        return (_GROWTH_STEPS + least(fails, guess, stride=guess)) / _GROWTH_STEPS

    def summary(self, waits: Times) -> Waits:
        """The measures of some waits."""
        needed = int(self.needed(len(waits)))
        within = int(np.count_nonzero(waits <= self.longest_allowed))
        return Waits(
            requests=len(waits),
            mean=float(waits.mean()),
            quantile=float(np.partition(waits, needed - 1)[needed - 1]),
            share_within=within / len(waits),
            meets=within >= needed,
        )

    def summaries(self, waits: Times, groups: np.ndarray) -> dict[int, Waits]:
        """The measures of each group that has requests. `groups` numbers each request's."""
        order = np.argsort(groups, kind="stable")
        present, firsts = np.unique(groups[order], return_index=True)
        parts = np.split(waits[order], firsts[1:])
        return dict(zip(present.tolist(), map(self.summary, parts), strict=True))

    def _replay(self, servers: int) -> Times:
        """Replay only the requests that waited, or were in a waiter's way, with fewer servers.

        The rest start on arrival and hold nobody up. Near the answer they are most of the log.
        """
        fewer = [count for count in self._congested if count <= servers]
        rows: Any = self._congested[max(fewer)] if fewer else slice(None)
        times, services = self.times[rows], self.services[rows]
        waits, congested = np.zeros(len(self.times)), np.zeros(len(self.times), bool)
        if self.sizes is None:
            waits[rows] = waited = recursion.waits(times, services, servers)
        else:
            waits[rows] = waited = recursion.waits_of_jobs(
                times, services, self.sizes[rows], servers
            )
        next_waiter = np.minimum.accumulate(np.where(waited > 0, times, np.inf)[::-1])[::-1]
        congested[rows] = times + services >= next_waiter
        self._congested[servers] = congested
        return waits
