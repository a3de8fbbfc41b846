"""Checks on the arguments of a queue. They refuse what has no meaning, whatever can be solved."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, whole_number
from jaxmc.core.status import Status, first_failure, is_traced
from jaxmc.queues.kendall import DISCRETE, includes, letter


def is_infinite(value: Any) -> bool:
    """Whether `value` is a concrete positive infinity."""
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == np.inf)


def require_processes(arrivals: Any, service: Any, patience: Any) -> None:
    """Each is of a kind that suits its role, and all run on one kind of clock."""
    given = {"arrivals": arrivals, "service": service}
    given |= {} if patience is None else {"patience": patience}
    letters = {name: letter(process) for name, process in given.items()}
    for name, found in letters.items():
        if found is None:
            raise ValueError(
                f"{name} must be a law or an arrival process, such as a PhaseType, Deterministic, "
                f"MAP or BMAP, got {type(given[name]).__name__}; write a rate as poisson(rate) or "
                "exponential(rate), and give classes of customers to MulticlassQueue"
            )
    if letters["service"] == "BMAP":
        raise ValueError("service cannot be a BMAP; to serve several at once, pass service_batch=")
    if patience is not None and not any(includes(law, letters["patience"]) for law in ("G", "DPH")):
        raise ValueError("patience must be the law of one time, such as exponential(rate)")
    slotted = [name for name, found in letters.items() if found in DISCRETE]
    if slotted and (others := [name for name in letters if name not in slotted]):
        raise ValueError(
            f"the time of {slotted[0]} counts slots, but that of {others[0]} is continuous; use "
            "DiscreteMAP and DiscretePhaseType for all of a queue, or for none of it"
        )


def server_count(servers: Any, max_servers: int | None) -> Any:
    """An `int`, `inf`, or a traced float, which the status of the queue checks."""
    if is_traced(servers):
        if max_servers is None:
            raise ValueError(
                "servers must be an integer, and not traced, unless max_servers= bounds it"
            )
        servers = as_real(servers, "servers")
        checks.require_shape("servers", servers, (), "one number (use jax.vmap for several)")
        return servers
    servers = np.inf if is_infinite(servers) else whole_number("servers", servers, 1)
    if max_servers is not None and servers > max_servers:
        raise ValueError(f"servers is {servers}, past max_servers={max_servers}; raise that bound")
    return servers


def speed_table(speeds: Any, servers: float) -> Array:
    """One positive speed for each number of busy servers."""
    if servers == np.inf:
        raise ValueError("speeds has an entry for each server, so servers cannot be inf")
    (speeds,) = checks.real_arrays(speeds=speeds)
    meaning = (
        f"a vector of {servers} entries: the speed of each server while 1 to {servers} are busy"
    )
    checks.require_shape("speeds", speeds, (int(servers),), meaning)
    checks.enforce([checks.positive("speeds", speeds)])
    return checks.frozen(speeds)


def source_count(population: Any, arrivals: Any) -> int:
    """The number of sources, each of which is a Poisson stream while it is idle."""
    if letter(arrivals) != "M":
        raise ValueError(
            "with a population, arrivals is the stream of one idle source, and must be "
            f"poisson(rate); got one of the kind {letter(arrivals)}"
        )
    return whole_number("population", population, 1)


def batch_limits(service_batch: Any, room: float) -> tuple[int, int]:
    """The least and the most that are served together, in a system that holds `room`."""
    try:
        least, most = service_batch
    except (TypeError, ValueError):
        raise ValueError(
            f"service_batch must be a pair (least, most), got {service_batch!r}"
        ) from None
    least = whole_number("the least of service_batch", least, 1)
    if least > room:
        raise ValueError(
            f"service_batch waits for {least} customers, but the system holds only {room}; "
            "lower its least, or raise the capacity or the population"
        )
    return least, whole_number("the most of service_batch", most, least)


def status_of(queue: Any, most_servers: Any) -> Status:
    """Whether the parts of a queue that a trace kept from being checked are valid."""
    laws = [law for law in (queue.arrivals, queue.service, queue.patience) if law is not None]
    is_valid: Any = True
    if is_traced(queue.servers):
        is_valid = queue.servers == jnp.clip(jnp.round(queue.servers), 1, most_servers)
    if queue.speeds is not None:
        is_valid &= ~checks.positive("speeds", queue.speeds).broken.any()
    return first_failure(*(law.status for law in laws), (is_valid, Status.INVALID_QUEUE))
