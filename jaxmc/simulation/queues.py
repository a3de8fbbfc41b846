"""Draw the customers of a `Queue` or a `MulticlassQueue`, and run them through it."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core.arrays import sum_tolerance
from jaxmc.core.status import Status, UnstableError
from jaxmc.processes import BMAP
from jaxmc.queues import Queue
from jaxmc.queues.kendall import DISCRETE, letter
from jaxmc.queues.multiclass.queue import MulticlassQueue
from jaxmc.simulation import convergence, events, recursion
from jaxmc.simulation.convergence import PowerSums
from jaxmc.simulation.lattice import TimeLattice
from jaxmc.simulation.observed import AtomTolerance, narrowest_dtype
from jaxmc.simulation.recursion import SAME_TIME, Times
from jaxmc.simulation.result import SECTIONS, Estimates, Simulation, in_sections
from jaxmc.simulation.visits import QueueFacts, VisitMeasures, Visits

# Every source has an entry in a heap, at about 50 bytes.
_MOST_SOURCES = 10_000_000
# A class that is rarer than ten to a section leaves some sections empty.
_LEAST_IN_A_CLASS = 10 * SECTIONS


class RunLength(NamedTuple):
    """A run has `total` customers, and those that are `counted` lie between its two ends."""

    counted: slice
    total: int

    @property
    def customers(self) -> int:
        """How many are counted."""
        return self.counted.stop - self.counted.start


class DiagnosedRun(NamedTuple):
    """A run's estimates, and the reason why it has not settled, if it has not."""

    estimates: Estimates
    reason: str | None


def simulate_queue(queue: Queue, key: PRNGKeyArray, length: RunLength) -> DiagnosedRun:
    """Plain queues go through the recursion, and the rest event by event."""
    require_valid(queue, queue._status())
    servers, rules = float(queue.servers), _rules(queue, length.total)
    if (rate := float(queue.arrivals.rate)) == 0:
        raise ValueError("nobody arrives, so there is nothing to simulate; raise the arrival rate")
    top_speed = rules.speeds[int(servers) - 1] if rules.speeds else 1
    work, speed = float(queue.service.mean()), servers * top_speed * rules.most
    if not math.isfinite(work):
        raise ValueError("the mean service time is not finite, so there is nothing to simulate")
    load = rate * (rules.population or 1) * work / speed
    is_bounded = (queue.capacity, queue.patience, queue.population) != (None, None, None)
    if not is_bounded:
        require_stable(queue, load)

    # Sources take turns with the servers, so either of them may set the pace.
    interval = 1 / rate if queue.population is None else (1 + load) / (rate * queue.population)
    duration = length.total * interval
    lattice = TimeLattice.of((queue.service, queue.arrivals, queue.patience), duration)
    is_exact = lattice.is_exact and not rules.speeds
    rules = rules._replace(same_time=0.0 if is_exact else SAME_TIME)
    draws = _draws(queue, key, length.total, lattice)
    if is_bounded or rules.speeds or rules.most > 1 or rules.own_phases:
        visits = events.run(rules, draws)
    else:
        visits = _first_come(draws.arrivals, draws.services, rules.servers, rules.same_time)
    _require_time_to_pass(visits, length)

    facts = QueueFacts(
        queue.model,
        load=load,
        servers=servers,
        slotted=letter(queue.arrivals) in DISCRETE,
        lattice=lattice,
        tolerance=AtomTolerance.of(queue, clock=0.0 if is_exact else duration),
    )
    seen = VisitMeasures(visits, facts)
    reason = convergence.correlation(seen.number, length.counted)
    if queue.population is None:
        rate_in_steps = lattice.to_times(rate)
        reason = reason or convergence.arrival_rate(visits.arrivals, rate_in_steps, length.counted)
    has_line = not is_bounded and servers < math.inf
    reason = _tails(queue, length.customers, speed if has_line else None) or reason
    return DiagnosedRun(_estimates(seen, length, reason), reason)


def simulate_classes(queue: MulticlassQueue, key: PRNGKeyArray, length: RunLength) -> DiagnosedRun:
    """A class is stable if it and the classes that may go before it leave the server some rest."""
    for process in (queue.arrivals, *queue.services):
        require_valid(queue, process.status)
    rates = np.asarray(queue.arrivals.class_rates, float)
    if not rates.any():
        raise ValueError("nobody arrives, so there is nothing to simulate; raise the arrival rate")
    loads = rates * [float(service.mean()) for service in queue.services]
    ahead = np.full(len(loads), loads.sum()) if queue.discipline == "fcfs" else loads.cumsum()
    require_stable(queue, ahead[0])
    stable = _is_stable(queue, ahead)
    visits, classes = _visits_by_class(queue, key, length.total)

    facts = QueueFacts(queue.model, load=float(loads.sum()), servers=1, stable=stable[-1])
    runs, reasons = [], []
    for k, tail in enumerate(_class_tails(queue, length.customers)):
        own = facts._replace(load=float(loads[k]), stable=stable[k])
        seen, reason = VisitMeasures(visits, own, classes == k), None
        if rates[k] and np.count_nonzero(classes[length.counted] == k) < _LEAST_IN_A_CLASS:
            reason = f"class {k} has fewer than {_LEAST_IN_A_CLASS} customers"
        elif stable[k]:
            reason = tail or convergence.correlation(seen.number, length.counted)
        runs.append(_estimates(seen, length, reason))
        reasons.append(reason)

    seen = VisitMeasures(visits, facts)
    reasons.append(convergence.arrival_rate(visits.arrivals, rates.sum(), length.counted))
    if facts.stable:
        reasons.append(convergence.correlation(seen.number, length.counted))
    reason = next(filter(None, reasons), None)
    whole = _estimates(seen, length, reason)
    sections = tuple(
        dataclasses.replace(section, classes=tuple(run._sections[i] for run in runs))
        for i, section in enumerate(whole._sections)
    )
    return DiagnosedRun(dataclasses.replace(whole, classes=tuple(runs), _sections=sections), reason)


def require_valid(queue: Any, status: Status) -> None:
    """JAX can rebuild a queue around values that its constructor would have refused."""
    if np.ndim(status.code):
        raise ValueError("this is a batch of queues; simulate one member at a time")
    if not status.ok:
        raise ValueError(f"the {queue.model} queue cannot be simulated. {status}")


def require_stable(queue: Any, load: float) -> None:
    """A run of an overloaded queue would only measure its own length."""
    if not _is_stable(queue, load):
        raise UnstableError(
            f"the {queue.model} queue has no steady state: its load is {load:.6g}, and must be "
            "below 1; speed up the service, or limit what the queue holds"
        )


def _is_stable(queue: Any, load: Any) -> Any:
    return load < 1 - sum_tolerance(narrowest_dtype(queue))


def _rules(queue: Queue, customers: int) -> events.EventRules:
    if (queue.population or 0) > _MOST_SOURCES:
        raise ValueError(
            f"a population of {queue.population:,} passes the limit of {_MOST_SOURCES:,} for a "
            "simulation; so many sources are close to one Poisson stream"
        )
    least, most = queue.service_batch or (1, 1)
    return events.EventRules(
        servers=int(min(float(queue.servers), customers)),
        capacity=queue.capacity or math.inf,
        speeds=[] if queue.speeds is None else np.asarray(queue.speeds).tolist(),
        population=queue.population,
        least=least,
        most=most,
        own_phases=letter(queue.service) in ("MAP", "DMAP") and float(queue.servers) > 1,
    )


def _draws(queue: Queue, key: PRNGKeyArray, count: int, lattice: TimeLattice) -> events.QueueDraws:
    def sample(law: Any, key: PRNGKeyArray, count: int) -> Times:
        return lattice.to_steps(_sample(law, key, count))

    arrival_key, service_key, patience_key = jax.random.split(key, 3)
    if queue.population is not None:
        arrivals = sample(queue.arrivals, arrival_key, queue.population + count)
    elif isinstance(queue.arrivals, BMAP):
        intervals, sizes = map(np.asarray, queue.arrivals.sample(arrival_key, count))
        batches = np.searchsorted(np.cumsum(sizes), count) + 1
        times = np.cumsum(lattice.to_steps(intervals[:batches].astype(float)))
        arrivals = times.repeat(sizes[:batches])[:count]
    else:
        arrivals = np.cumsum(sample(queue.arrivals, arrival_key, count))
    services = sample(queue.service, service_key, count)
    if not (np.isfinite(arrivals).all() and np.isfinite(services).all()):
        raise ValueError(
            f"the {queue.model} queue cannot be simulated: some of its times are too long for "
            f"{narrowest_dtype(queue)}; choose a longer unit of time"
        )
    patience = None if queue.patience is None else sample(queue.patience, patience_key, count)
    return events.QueueDraws(arrivals, services, patience)


def _sample(law: Any, key: PRNGKeyArray, count: int) -> Times:
    return np.array(law.sample(key, count), np.float64)


def _first_come(arrivals: Times, services: Times, servers: int, same_time: float) -> Visits:
    waits = recursion.waits(arrivals, services, servers, same_time=same_time)
    return Visits.all_served(arrivals, arrivals + waits, services)


def _visits_by_class(
    queue: MulticlassQueue, key: PRNGKeyArray, count: int
) -> tuple[Visits, np.ndarray]:
    """The visits, and the class of each. No law here has atoms, so they need no lattice."""
    arrival_key, *service_keys = jax.random.split(key, 1 + len(queue.services))
    intervals, classes = map(np.array, queue.arrivals.sample(arrival_key, count))
    arrivals, services = np.cumsum(intervals, dtype=float), np.empty(count)
    for k, (service, own_key) in enumerate(zip(queue.services, service_keys, strict=True)):
        # Rounding the number of draws up to a power of 2 lets runs share a compilation.
        size = np.count_nonzero(classes == k)
        services[classes == k] = _sample(service, own_key, 1 << int(size).bit_length())[:size]
    if queue.discipline == "fcfs":
        return _first_come(arrivals, services, servers=1, same_time=0.0), classes
    preemptive = queue.discipline == "preemptive"
    return events.run_priorities(arrivals, services, classes, preemptive=preemptive), classes


def _require_time_to_pass(visits: Visits, length: RunLength) -> None:
    if visits.arrivals[length.counted.start] == visits.arrivals[length.counted.stop]:
        raise ValueError("all the customers of the run arrive at one instant; raise customers=")


def _estimates(seen: VisitMeasures, length: RunLength, reason: str | None) -> Simulation:
    return in_sections(functools.partial(seen.measures, settled=reason is None), length.counted)


def _tails(queue: Queue, customers: int, speed: float | None) -> str | None:
    """Why the run is too short for the tails of the queue's laws, if it is.

    `speed` is that of all servers together, or None if no unlimited line can form. Without one, the
    means depend on the services' first moment, and not on their second.
    """
    services, mean = PowerSums.of_law(queue.service, customers), float(queue.service.mean())
    if speed is None:
        reason = services.tail(1, "long services")
    else:
        sizes = np.arange(1, len(queue.arrivals.blocks) if isinstance(queue.arrivals, BMAP) else 2)
        duration = customers / float(queue.arrivals.rate)
        bursts = PowerSums.of_bursts(queue.arrivals, duration, work=mean * sizes, speed=speed)
        reason = services.plus(bursts).tail(2, "long services or bursts of arrivals")
    return reason or PowerSums.of_law(queue.arrivals, customers).tail(1, "long intervals")


def _class_tails(queue: MulticlassQueue, customers: int) -> Iterator[str | None]:
    """The same for each class. Under preemption, the classes below it cannot delay it."""
    rates = np.asarray(queue.arrivals.class_rates, float)
    duration, means = customers / rates.sum(), np.array([float(s.mean()) for s in queue.services])
    services = [*map(PowerSums.of_law, queue.services, rates * duration)]
    for k, own in enumerate(services):
        is_ahead = (np.arange(len(rates)) <= k) | (queue.discipline == "fcfs")
        work = PowerSums.of_bursts(queue.arrivals, duration, work=means * is_ahead, speed=1.0)
        delaying = services[: k + 1] if queue.discipline == "preemptive" else services
        work = functools.reduce(PowerSums.plus, delaying, work)
        yield work.tail(2, "long services or bursts of arrivals") or own.tail(1, "long services")
