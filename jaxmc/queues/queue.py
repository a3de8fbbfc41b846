"""A queue, and the checks that refuse arguments which have no meaning."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, is_infinite, whole_number
from jaxmc.core.status import is_traced
from jaxmc.processes.law import Law
from jaxmc.queues.result import QueueResult
from jaxmc.queues.solving import solve
from jaxmc.queues.station import DISCRETE, Station, includes, letter


class Queue(Station):
    """A first-come, first-served queue.

    Any queue that has a meaning can be made, and `simulate` takes them all. `solve` takes those
    in the manual's table of models.

    Args:
        arrivals: A `MAP` or `BMAP`, or the law of independent intervals between arrivals.
        service: The law of independent service times, or a `MAP` of successive ones, whose
            phase stands still while the server is idle.
        servers: The number of identical servers, or `inf`.
        capacity: The most that the system holds, those in service included. `None` is no limit.
        max_servers: A bound on `servers`, which may then be traced.
        patience: The law of how long a customer waits for service to start before leaving.
        speeds: `speeds[n - 1]` is the speed of each busy server while n are busy. There is an
            entry for each of `servers`, or of `max_servers` if that is given.
        population: The number of sources. `arrivals` is then the Poisson stream of one source
            that has no customer in the system.
        service_batch: The least and the most customers that one server serves together.

    Example:
        >>> queue = jaxmc.Queue(jaxmc.poisson(9.0), jaxmc.exponential(1.0), servers=10, capacity=20)
        >>> queue.model
        'M/M/10/20'
    """

    def __init__(
        self,
        arrivals: Law,
        service: Law,
        servers: float | Array = 1,
        capacity: float | None = None,
        *,
        max_servers: int | None = None,
        patience: Law | None = None,
        speeds: Any = None,
        population: int | None = None,
        service_batch: tuple[int, int] | None = None,
    ) -> None:
        _require_processes(arrivals, service, patience)
        if max_servers is not None:
            max_servers = whole_number("max_servers", max_servers, 1)
        number = _server_count(servers, max_servers)
        traced = is_traced(number)
        if capacity is None or is_infinite(capacity):
            capacity = None
        elif not traced and number == np.inf:
            raise ValueError(
                "a capacity leaves no use for servers=inf; set servers to the capacity"
            )
        else:
            name = "capacity, which counts those in service,"
            capacity = whole_number(name, capacity, 1 if traced else number)
        if speeds is not None:
            speeds = _speed_table(speeds, max_servers or number)
        if population is not None:
            population = _source_count(population, arrivals)
        if service_batch is not None:
            room = min(capacity or np.inf, population or np.inf)
            service_batch = _batch_limits(service_batch, room)
        self._set(arrivals=arrivals, service=service, servers=number, capacity=capacity)
        self._set(max_servers=max_servers, patience=patience, speeds=speeds)
        self._set(population=population, service_batch=service_batch, _is_traced=traced)

    def solve(self, *, terms: int | None = None) -> QueueResult:
        """The steady state.

        Args:
            terms: For a model with an endless series of blocks or of levels, how many to keep.
                By default the series grows until next to no mass is lost. Under `jit` or `vmap`
                it cannot grow, and lost mass gives the status `TRUNCATED`.

        Raises:
            UnstableError: Nothing limits the number in the system, and the load is 1 or more.
            ValueError: No exact method covers the queue, or it is too large. Or the series was
                truncated too early, or the chain could not be solved: with traced parameters these
                two are a `status` and NaN instead.

        Example:
            >>> result = jaxmc.Queue(jaxmc.poisson(0.5), jaxmc.exponential(1.0)).solve()
            >>> print(f"{result.wait.mean():.3f}")
            1.000
        """
        return solve(self, terms)


def _require_processes(arrivals: Any, service: Any, patience: Any) -> None:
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


def _server_count(servers: Any, max_servers: int | None) -> Any:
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


def _speed_table(speeds: Any, servers: float) -> Array:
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


def _source_count(population: Any, arrivals: Any) -> int:
    """The number of sources, each of which is a Poisson stream while it is idle."""
    if letter(arrivals) != "M":
        raise ValueError(
            "with a population, arrivals is the stream of one idle source, and must be "
            f"poisson(rate); got one of the kind {letter(arrivals)}"
        )
    return whole_number("population", population, 1)


def _batch_limits(service_batch: Any, room: float) -> tuple[int, int]:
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
