"""Draw the customers of a `Queue` or a `MulticlassQueue`, and run them through it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core.arrays import sum_tolerance
from jaxmc.core.status import Status, UnstableError
from jaxmc.processes import BMAP
from jaxmc.queues import Queue
from jaxmc.queues.multiclass.queue import MulticlassQueue
from jaxmc.queues.station import DISCRETE, letter
from jaxmc.simulation import events, recursion
from jaxmc.simulation.recursion import Times
from jaxmc.simulation.result import SECTIONS, Simulation, in_sections, parts
from jaxmc.simulation.visits import Facts, Ledger, Visits

# Every source has an entry in a heap, at about 50 bytes.
_MOST_SOURCES = 10_000_000
# A run whose arrival rate is off by 1% and by 6 standard errors has missed a rare phase or tail.
_RATE_TOLERANCE, _RATE_ERRORS = 0.01, 6
# A class that is rarer than ten to a section leaves some sections empty.
_LEAST_IN_A_CLASS = 10 * SECTIONS


class Length(NamedTuple):
    """A run has `total` customers, and those that are `counted` lie between its two ends."""

    counted: slice
    total: int


def simulate_queue(queue: Queue, key: PRNGKeyArray, length: Length) -> Simulation:
    """Plain queues go through the recursion, and the rest event by event."""
    require_valid(queue, queue._status())
    servers, rules = float(queue.servers), _rules(queue, length.total)
    if (rate := float(queue.arrivals.rate)) == 0:
        raise ValueError("nobody arrives, so there is nothing to simulate; raise the arrival rate")
    top_speed = rules.speeds[int(servers) - 1] if rules.speeds else 1
    load = rate * (rules.population or 1) * float(queue.service.mean())
    load /= servers * top_speed * rules.most
    is_bounded = (queue.capacity, queue.patience, queue.population) != (None, None, None)
    if not is_bounded:
        require_stable(queue, load)

    draws = _draws(queue, key, length.total)
    if is_bounded or rules.speeds or rules.most > 1 or rules.own_phases:
        visits = events.run(rules, draws)
    else:
        visits = _first_come(draws.arrivals, draws.services, rules.servers)
    facts = Facts(queue.model, load, servers, slotted=letter(queue.arrivals) in DISCRETE)
    ledger = Ledger(visits, facts, length.counted)
    if queue.population is None:
        ledger.settled &= _keeps_rate(visits.arrivals, rate, length.counted)
    return in_sections(ledger.measures, length.counted)


def simulate_classes(queue: MulticlassQueue, key: PRNGKeyArray, length: Length) -> Simulation:
    """A class is stable if it and the classes that may go before it leave the server some rest."""
    for process in (queue.arrivals, *queue.services):
        require_valid(queue, process.status)
    rates = np.asarray(queue.arrivals.class_rates, float)
    loads = rates * [float(service.mean()) for service in queue.services]
    ahead = np.full(len(loads), loads.sum()) if queue.discipline == "fcfs" else loads.cumsum()
    require_stable(queue, ahead[0])
    stable = _is_stable(queue, ahead)

    arrival_key, *service_keys = jax.random.split(key, 1 + len(loads))
    intervals, classes = map(np.array, queue.arrivals.sample(arrival_key, length.total))
    arrivals, services = np.cumsum(intervals, dtype=float), np.empty(length.total)
    for k, (service, own_key) in enumerate(zip(queue.services, service_keys, strict=True)):
        # Rounding the count up lets runs share a compilation.
        count = np.count_nonzero(classes == k)
        services[classes == k] = _sample(service, own_key, 1 << int(count).bit_length())[:count]
    if queue.discipline == "fcfs":
        visits = _first_come(arrivals, services, 1)
    else:
        preemptive = queue.discipline == "preemptive"
        visits = events.run_priorities(arrivals, services, classes, preemptive=preemptive)

    facts = Facts(queue.model, float(loads.sum()), servers=1, stable=stable[-1])
    whole = Ledger(visits, facts, length.counted)
    ledgers = [
        Ledger(visits, facts._replace(load=load, stable=stable[k]), length.counted, classes == k)
        for k, load in enumerate(loads.tolist())
    ]
    for ledger in ledgers:
        ledger.settled &= bool(ledger.members[length.counted].sum() >= _LEAST_IN_A_CLASS)
        whole.settled &= ledger.settled
    whole.settled &= _keeps_rate(arrivals, rates.sum(), length.counted)
    runs = tuple(in_sections(ledger.measures, length.counted) for ledger in ledgers)
    run = in_sections(whole.measures, length.counted)
    sections = tuple(
        dataclasses.replace(section, classes=tuple(each._sections[i] for each in runs))
        for i, section in enumerate(run._sections)
    )
    return dataclasses.replace(run, classes=runs, _sections=sections)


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
    dtypes = (np.result_type(np.asarray(leaf), 0.0) for leaf in jax.tree.leaves(queue))
    return load < 1 - max(map(sum_tolerance, dtypes))


def _rules(queue: Queue, customers: int) -> events.Rules:
    if (queue.population or 0) > _MOST_SOURCES:
        raise ValueError(
            f"a population of {queue.population:,} passes the limit of {_MOST_SOURCES:,} for a "
            "simulation; so many sources are close to one Poisson stream"
        )
    least, most = queue.service_batch or (1, 1)
    return events.Rules(
        servers=int(min(float(queue.servers), customers)),
        capacity=queue.capacity or math.inf,
        speeds=[] if queue.speeds is None else np.asarray(queue.speeds).tolist(),
        population=queue.population,
        least=least,
        most=most,
        own_phases=letter(queue.service) in ("MAP", "DMAP") and float(queue.servers) > 1,
    )


def _draws(queue: Queue, key: PRNGKeyArray, count: int) -> events.Draws:
    arrival_key, service_key, patience_key = jax.random.split(key, 3)
    if queue.population is not None:
        arrivals = _sample(queue.arrivals, arrival_key, queue.population + count)
    elif isinstance(queue.arrivals, BMAP):
        intervals, sizes = map(np.asarray, queue.arrivals.sample(arrival_key, count))
        batches = np.searchsorted(np.cumsum(sizes), count) + 1
        arrivals = np.cumsum(intervals[:batches], dtype=float).repeat(sizes[:batches])[:count]
    else:
        arrivals = np.cumsum(_sample(queue.arrivals, arrival_key, count))
    patience = None if queue.patience is None else _sample(queue.patience, patience_key, count)
    return events.Draws(arrivals, _sample(queue.service, service_key, count), patience)


def _sample(law: Any, key: PRNGKeyArray, count: int) -> Times:
    return np.array(law.sample(key, count), np.float64)


def _first_come(arrivals: Times, services: Times, servers: int) -> Visits:
    starts = arrivals + recursion.waits(arrivals, services, servers)
    return Visits.all_served(arrivals, starts, starts + services, services)


def _keeps_rate(arrivals: Times, rate: float, counted: slice) -> bool:
    """A run that never meets a rare phase looks steady, but has the wrong arrival rate."""
    gaps = [
        rate * (arrivals[part.stop] - arrivals[part.start]) / (part.stop - part.start)
        for part in parts(counted, SECTIONS)
    ]
    error = np.std(gaps, ddof=1) / math.sqrt(SECTIONS)
    return bool(abs(np.mean(gaps) - 1) <= max(_RATE_TOLERANCE, _RATE_ERRORS * error))
