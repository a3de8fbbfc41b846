"""Simulate a `TimeVaryingQueue`, with any laws, by running its day many times.

The unit of time is one interval, so that the servers change at whole numbers.
"""

import dataclasses
import functools
import math
from heapq import heapify, heappop, heappush
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxmc.core.status import Status
from jaxmc.distributions.samples import AtomTolerance, Observed, ObservedByInterval
from jaxmc.queues.time_varying.queue import TimeVaryingQueue
from jaxmc.queues.time_varying.solving import load_of
from jaxmc.simulation import convergence
from jaxmc.simulation.convergence import DiagnosedRun, PowerSums, RunLength, require_valid
from jaxmc.simulation.events import as_view
from jaxmc.simulation.recursion import Times
from jaxmc.simulation.result import SECTIONS, Estimates, parts

# An interval with fewer arrivals than this in the whole run gets probes, which take no service.
_LEAST_ARRIVALS = 100 * SECTIONS
# Customers, and changes of servers, that a run may have. Each takes about 150 bytes.
_MOST_EVENTS = 25_000_000
# Times that differ by less than this share of the clock are one instant.
_SAME_TIME = 1e-14


class DaySimulation(Estimates):
    """Estimates of what `TimeVaryingQueue.solve` gives, under the same names, by interval.

    Attributes:
        days: The number of days, or of cycles, that were measured.
    """

    number: ObservedByInterval
    wait: ObservedByInterval
    abandon_probability: np.ndarray
    days: int
    _served: np.ndarray

    def service_level(self, t: ArrayLike) -> np.ndarray:
        """The share of arrivals that starts service within t. To abandon or be lost is to miss."""
        return (self.wait.cdf(t).T * self._served).T

    def _title(self) -> str:
        return f"{super()._title()} for {self.days:,} days"

    def _summary(self) -> dict[str, Any]:
        more = {"abandoned": self.abandon_probability, "mean number": self.number.mean()}
        return super()._summary() | more


class _Customers(NamedTuple):
    """An entry for each customer, in order of day and then of arrival.

    Attributes:
        day: The day, or the cycle, of the arrival.
        interval: That of the arrival, or -1 for one who is there at the start.
        arrivals: The time, from the start of the day or of the first cycle.
        services: The service, or NaN for a probe.
        deadlines: When patience runs out.
    """

    day: np.ndarray
    interval: np.ndarray
    arrivals: Times
    services: Times
    deadlines: Times


class _Fates(NamedTuple):
    """When each started service, or NaN, and when each ceased to count, which is NaN if lost."""

    starts: Times
    leaves: Times


def simulate_day(queue: TimeVaryingQueue, key: PRNGKeyArray, length: RunLength) -> DiagnosedRun:
    """Run as many days as bring about so many customers, and at least one for each section."""
    require_valid(queue, queue._status())
    expected = np.asarray(queue.rates, float) * float(queue.interval)
    each_day = expected.sum() + queue.start
    days = max(math.ceil(length.customers / max(each_day, len(expected))), SECTIONS)
    warmup = math.ceil(days * length.counted.start / length.customers) if queue.periodic else 0
    # The last cycle that is measured needs no later arrivals, since they do not affect it.
    total, probes = warmup + days, np.maximum(_LEAST_ARRIVALS / days - expected, 0)
    if (events := total * (each_day + probes.sum() + len(expected))) > _MOST_EVENTS:
        raise ValueError(
            f"{total:,} runs of this day have {events:,.0f} events, past the limit of "
            f"{_MOST_EVENTS:,} for a simulation; lower customers=, or take a part of the day"
        )
    load = _load(queue, expected)
    if queue.periodic and queue.patience is None and (queue.capacity is None or load == np.inf):
        convergence.require_stable(queue, load)

    draw_key, choice_key = jax.random.split(key)
    customers = _draw(queue, draw_key, total, expected, probes)
    fates = _served_in_order(queue, customers, _generator(choice_key))
    seen = _DayMeasures(queue, customers, fates, total, load)
    counted = slice(warmup, total)
    reason = PowerSums.of_law(queue.service, days * each_day).tail(1, "long services")
    if queue.periodic:
        reason = reason or convergence.correlation_of_means(seen.numbers[counted].mean(1))
    measure = functools.partial(seen.measures, settled=reason is None)
    sections = tuple(map(measure, parts(counted, SECTIONS)))
    return DiagnosedRun(dataclasses.replace(measure(counted), _sections=sections), reason)


def _load(queue: TimeVaryingQueue, expected: Times) -> float:
    """That of the exact day, as if a server who goes off duty took a whole mean service along."""
    services = float(queue.interval) / float(queue.service.mean())
    return float(load_of(expected, np.array(queue.servers), services, periodic=queue.periodic))


def _generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))


def _draw(
    queue: TimeVaryingQueue, key: PRNGKeyArray, days: int, expected: Times, probes: Times
) -> _Customers:
    arrival_key, service_key, patience_key = jax.random.split(key, 3)
    random, count = _generator(arrival_key), len(expected)
    sizes = random.poisson(expected + probes, (days, count))
    sizes = np.column_stack([np.full(days, queue.start), sizes]).ravel()
    day, column = np.divmod(np.arange(len(sizes)).repeat(sizes), count + 1)
    interval = column - 1
    arrivals = np.where(interval < 0, 0, interval + random.random(len(day)))
    arrivals += day * count * queue.periodic
    arrivals = arrivals[np.lexsort((arrivals, day))]
    is_probe = random.random(len(day)) < np.append(probes / (expected + probes), 0)[interval]

    def sample(law: Any, key: PRNGKeyArray) -> Times:
        # Rounding the number of draws up to a power of 2 lets runs share a compilation.
        draws = np.array(law.sample(key, 1 << len(day).bit_length()), float)
        return draws[: len(day)] / float(queue.interval)

    services = np.where(is_probe, np.nan, sample(queue.service, service_key))
    patience = np.inf if queue.patience is None else sample(queue.patience, patience_key)
    return _Customers(day, interval, arrivals, services, arrivals + patience)


class _Shift:
    """The servers, at the time when the head of the line was last served."""

    def __init__(self, queue: TimeVaryingQueue, leaves: Any, random: np.random.Generator) -> None:
        self.schedule, self.leaves, self.random = queue.servers, leaves, random
        self.last = math.inf if queue.periodic else len(queue.servers) - 1
        self.now, self.interval, self.on_duty = 0.0, 0, queue.servers[0]
        # Two heaps: the ends of the services in hand, and each coming change in the number present.
        self.busy: list[tuple[float, int]] = []
        self.changes: list[tuple[float, int]] = []

    def advance(self, until: float) -> None:
        """End the services and change the shifts that are due by then."""
        while self.interval < self.last and self.interval + 1 <= until:
            self.interval += 1
            self._finish(self.interval)
            self.on_duty = self.schedule[self.interval % len(self.schedule)]
            if len(self.busy) > self.on_duty:
                self._send_off()
        self._finish(until)
        self.now = max(self.now, until)

    def first_free(self, deadline: float) -> float:
        """Advance to when a server is free, and give that time, or inf if it is past `deadline`."""
        while len(self.busy) >= self.on_duty:
            change = self.interval + 1 if self.interval < self.last else math.inf
            soonest = min(change, self.busy[0][0] if self.busy else math.inf)
            if soonest > deadline or soonest == math.inf:
                return math.inf
            self.advance(soonest)
        return self.now if self.now <= deadline else math.inf

    def _finish(self, until: float) -> None:
        while self.busy and self.busy[0][0] <= until * (1 + _SAME_TIME):
            heappop(self.busy)

    def _send_off(self) -> None:
        """The busy servers who go are picked at random. Their customers count until just after."""
        self.random.shuffle(self.busy)
        gone = math.nextafter(self.interval, math.inf)
        for end, customer in self.busy[self.on_duty :]:
            self.leaves[customer] = gone
            heappush(self.changes, (self.interval, -1))
            heappush(self.changes, (end, 1))
        del self.busy[self.on_duty :]
        heapify(self.busy)


def _served_in_order(
    queue: TimeVaryingQueue, customers: _Customers, random: np.random.Generator
) -> _Fates:
    """First come, first served: each customer's start depends only on those before."""
    fates = _Fates(*np.full((2, len(customers.day)), np.nan))
    starts, leaves = map(as_view, fates)
    runs = 0 * customers.day if queue.periodic else customers.day
    columns = runs, customers.arrivals, customers.services, customers.deadlines
    shift, current, present = _Shift(queue, leaves, random), 0, 0
    end = (customers.day[-1] + 1 if queue.periodic else 1) * len(queue.servers)
    for k, (run, arrival, service, deadline) in enumerate(zip(*map(as_view, columns), strict=True)):
        if run != current:
            shift.advance(end)
            shift, current, present = _Shift(queue, leaves, random), run, 0
        shift.advance(arrival)
        while shift.changes and shift.changes[0][0] <= arrival:
            present += heappop(shift.changes)[1]
        if queue.capacity is not None and present >= queue.capacity:
            continue
        if (start := shift.first_free(deadline * (1 + _SAME_TIME))) < math.inf:
            starts[k] = start
        leaves[k] = start + service if start < math.inf else deadline
        if math.isnan(service):
            leaves[k] = deadline if start == math.inf else start
            continue
        if start < math.inf:
            heappush(shift.busy, (leaves[k], k))
        if queue.capacity is not None:
            heappush(shift.changes, (leaves[k], -1))
            present += 1
    shift.advance(end)
    return fates


class _DayMeasures:
    """The measures of any stretch of the days of a run."""

    def __init__(
        self, queue: TimeVaryingQueue, customers: _Customers, fates: _Fates, days: int, load: float
    ) -> None:
        self.queue, self.customers, self.fates, self.load = queue, customers, fates, load
        count = len(queue.servers)
        is_in = ~np.isnan(customers.services) & ~np.isnan(fates.leaves)
        is_served = is_in & ~np.isnan(fates.starts)
        # The days are laid end to end, and each is cut off at its end.
        offset = 0 * customers.day if queue.periodic else customers.day * count
        end = days * count if queue.periodic else count

        def tally(times: Times, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """By interval, the events in it, and the time that they leave of it."""
            chosen = chosen & (times <= end * (1 + _SAME_TIME))
            times = times[chosen]
            is_sent_off = times == np.nextafter(np.floor(times), np.inf)
            cell = np.where(is_sent_off, np.floor(times), np.ceil(times * (1 - _SAME_TIME)) - 1)
            cell = np.maximum(cell, 0)
            index = (offset[chosen] + cell).astype(int)
            index, left = index[cell < end], (cell + 1 - times)[cell < end]
            sums = (np.bincount(index, weights, days * count) for weights in (None, left))
            events, time_left = (x.reshape(days, count) for x in sums)
            return events, time_left

        def so_far(changes: np.ndarray) -> np.ndarray:
            return changes.cumsum(None if queue.periodic else 1).reshape(changes.shape)

        came, _ = tally(customers.arrivals, is_in)
        self.numbers = so_far(came - tally(fates.leaves, is_in)[0])
        (began, after_start), (ended, after_end) = (tally(times, is_served) for times in fates)
        self.busy = so_far(began - ended) - (began - ended) + after_start - after_end

    def measures(self, days: slice, *, settled: bool) -> DaySimulation:
        """Those of some whole days."""
        queue, length = self.queue, float(self.queue.interval)
        rows = slice(*np.searchsorted(self.customers.day, [days.start, days.stop]))
        interval, starts, leaves = self.customers.interval[rows], *(x[rows] for x in self.fates)
        is_served, is_lost = ~np.isnan(starts), np.isnan(leaves)

        def count(chosen: Any) -> np.ndarray:
            return np.bincount(interval[chosen] + 1, minlength=len(queue.servers) + 1)[1:]

        arrived = np.maximum(count(slice(None)), 1)
        served, waits = count(is_served), length * (starts - self.customers.arrivals[rows])
        order = np.flatnonzero(is_served & (interval >= 0))
        order = order[np.argsort(interval[order], kind="stable")]
        tolerance = AtomTolerance.of(queue)
        # As in the exact day, the wait is infinite where nobody is served.
        by_interval = (
            x if len(x) else np.array([np.inf])
            for x in np.split(waits[order], served.cumsum()[:-1])
        )
        numbers = self.numbers[days].T.astype(float)
        real = ~np.isnan(self.customers.services[rows])
        return DaySimulation(
            number=ObservedByInterval(
                tuple(Observed(x, None, Status.OK, len(x), "number") for x in numbers)
            ),
            wait=ObservedByInterval(
                tuple(Observed(x, None, Status.OK, len(x), "time", tolerance) for x in by_interval)
            ),
            utilization=self.busy[days].mean(0) / np.maximum(queue.servers, 1),
            throughput=count(is_served & real) / (length * numbers.shape[1]),
            loss_probability=count(is_lost) / arrived,
            abandon_probability=count(~is_served & np.isfinite(leaves)) / arrived,
            days=numbers.shape[1],
            _served=served / arrived,
            load=self.load,
            status=Status.OK,
            settled=settled,
            model=queue.model,
            _sections=(),
        )
