"""Estimate the steady state of any queue from one long run of random customers."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core.arrays import whole_number
from jaxmc.core.status import is_traced
from jaxmc.distributions.samples import AtomTolerance, narrowest_dtype
from jaxmc.processes import BMAP
from jaxmc.queues import Queue
from jaxmc.queues.fluid.queue import FluidQueue
from jaxmc.queues.multiclass.queue import MulticlassQueue
from jaxmc.queues.station import DISCRETE, letter
from jaxmc.queues.time_varying.queue import TimeVaryingQueue
from jaxmc.simulation import convergence, events, recursion
from jaxmc.simulation.convergence import (
    DiagnosedRun,
    PowerSums,
    RunLength,
    is_stable,
    require_stable,
    require_valid,
)
from jaxmc.simulation.day import simulate_day
from jaxmc.simulation.fluid import simulate_fluid
from jaxmc.simulation.lattice import TimeLattice
from jaxmc.simulation.recursion import SAME_TIME, Times
from jaxmc.simulation.replay import as_key
from jaxmc.simulation.result import (
    SECTIONS,
    QueueFacts,
    Simulation,
    VisitMeasures,
    Visits,
    in_sections,
)

# Fewer leave too little in each section. A customer takes about 150 bytes: 3 GB at the limit.
_LEAST_CUSTOMERS, _MOST_CUSTOMERS = 1000, 20_000_000
# The run starts empty, and nobody follows its last customers, so neither end is typical.
_WARM_UP, _COOL_DOWN = 0.1, 0.02

# Every source has an entry in a heap, at about 50 bytes.
_MOST_SOURCES = 10_000_000
# A class that is rarer than ten to a section leaves some sections empty.
_LEAST_IN_A_CLASS = 10 * SECTIONS


def simulate(
    queue: Any, *, key: PRNGKeyArray, customers: int = 1_000_000, warmup: int | None = None
) -> Any:
    """Run a queue on random draws, and return a `Simulation`: its measures, with standard errors.

    It takes every queue, also one that `solve` refuses. It warns if the run is too short for the
    standard errors to hold. The work is done on the host, so it cannot be traced.

    Args:
        queue: A `Queue`, `MulticlassQueue`, `FluidQueue` or `TimeVaryingQueue`. The last is run for
            whole days, and its measures are by interval.
        key: The source of the draws. Queues that differ only in their servers get the same ones.
        customers: How many arrivals to measure. For a fluid, how many changes of phase.
        warmup: How many to let pass before those. The default is a tenth as many.

    Raises:
        UnstableError: Nothing limits the number in the system, and the load is 1 or more.

    Example:
        >>> queue = jaxmc.Queue(jaxmc.poisson(0.5), jaxmc.Deterministic(1.0))
        >>> run = jaxmc.simulate(queue, key=jax.random.key(0), customers=100_000)
        >>> print(f"{run.wait.mean():.1f}")
        0.5
    """
    if is_traced((queue, key)):
        raise ValueError(
            "simulate needs a concrete queue and key: call it outside jit, vmap and grad"
        )
    engine, key, length = _engine(queue), as_key(key), _length(customers, warmup)
    with jax.core.eval_context():
        run, reason = engine(queue, key, length)
    if reason is not None:
        warnings.warn(
            f"{int(customers):,} customers are too few for the {queue.model} queue to settle: "
            f"{reason}. The measures may be further off than their standard errors say; raise "
            "customers=",
            stacklevel=2,
        )
    return run


def _engine(queue: Any) -> Any:
    if isinstance(queue, Queue):
        return _simulate_queue
    if isinstance(queue, MulticlassQueue):
        return _simulate_classes
    if isinstance(queue, FluidQueue):
        return simulate_fluid
    if isinstance(queue, TimeVaryingQueue):
        return simulate_day
    raise ValueError(
        "queue must be a Queue, MulticlassQueue, FluidQueue or TimeVaryingQueue, got "
        f"{type(queue).__name__}"
    )


def _length(customers: int, warmup: int | None) -> RunLength:
    customers = whole_number("customers", customers, _LEAST_CUSTOMERS)
    first = int(_WARM_UP * customers) if warmup is None else whole_number("warmup", warmup, 0)
    if max(customers, first) > _MOST_CUSTOMERS:
        raise ValueError(
            f"customers and warmup may each be at most {_MOST_CUSTOMERS:,}, the limit of one run; "
            "average runs with different keys"
        )
    return RunLength(slice(first, first + customers), first + int((1 + _COOL_DOWN) * customers))


def _simulate_queue(queue: Queue, key: PRNGKeyArray, length: RunLength) -> DiagnosedRun:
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


def _simulate_classes(queue: MulticlassQueue, key: PRNGKeyArray, length: RunLength) -> DiagnosedRun:
    """A class is stable if it and the classes that may go before it leave the server some rest."""
    for process in (queue.arrivals, *queue.services):
        require_valid(queue, process.status)
    rates = np.asarray(queue.arrivals.class_rates, float)
    if not rates.any():
        raise ValueError("nobody arrives, so there is nothing to simulate; raise the arrival rate")
    loads = rates * [float(service.mean()) for service in queue.services]
    ahead = np.full(len(loads), loads.sum()) if queue.discipline == "fcfs" else loads.cumsum()
    require_stable(queue, ahead[0])
    stable = is_stable(queue, ahead)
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
