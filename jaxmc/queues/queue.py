"""A queue, from its arrivals, its service and its servers."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.arrays import whole_number
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status, is_traced
from jaxmc.processes.law import Law
from jaxmc.queues import arguments
from jaxmc.queues.kendall import letter
from jaxmc.queues.result import QueueResult
from jaxmc.queues.solving import solve


class Queue(Pytree):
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

    arrivals: Any
    service: Any
    servers: Any = static()
    capacity: int | None = static()
    max_servers: int | None = static()
    patience: Law | None
    speeds: Float[Array, " servers"] | None
    population: int | None = static()
    service_batch: tuple[int, int] | None = static()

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
        arguments.require_processes(arrivals, service, patience)
        if max_servers is not None:
            max_servers = whole_number("max_servers", max_servers, 1)
        number = arguments.server_count(servers, max_servers)
        traced = is_traced(number)
        if capacity is None or arguments.is_infinite(capacity):
            capacity = None
        elif not traced and number == np.inf:
            raise ValueError(
                "a capacity leaves no use for servers=inf; set servers to the capacity"
            )
        else:
            name = "capacity, which counts those in service,"
            capacity = whole_number(name, capacity, 1 if traced else number)
        if speeds is not None:
            speeds = arguments.speed_table(speeds, max_servers or number)
        if population is not None:
            population = arguments.source_count(population, arrivals)
        if service_batch is not None:
            room = min(capacity or np.inf, population or np.inf)
            service_batch = arguments.batch_limits(service_batch, room)
        object.__setattr__(self, "__class__", _TracedQueue if traced else _plain(type(self)))
        self._set(arrivals=arrivals, service=service, servers=number, capacity=capacity)
        self._set(max_servers=max_servers, patience=patience, speeds=speeds)
        self._set(population=population, service_batch=service_batch)

    @property
    def model(self) -> str:
        """The queue in Kendall's notation, such as MAP/PH/2/10.

        A population is a fifth part, patience follows a plus sign, and a traced `servers` is c.
        """
        service = letter(self.service)
        if self.service_batch is not None:
            service = "{}[{},{}]".format(service, *self.service_batch)
        parts = [letter(self.arrivals), service, "c" if self._is_traced else self.servers]
        if self.population is not None:
            parts += [self.capacity or "", self.population]
        elif self.capacity is not None:
            parts += [self.capacity]
        patience = "" if self.patience is None else f"+{letter(self.patience)}"
        return "/".join(map(str, parts)) + patience

    def solve(self, *, terms: int | None = None) -> QueueResult:
        """The steady state.

        Args:
            terms: For a model with an endless series of blocks or of levels, how many to keep.
                By default the series grows until next to no mass is lost. Under `jit` or `vmap`
                it cannot grow, and lost mass gives the status `TRUNCATED`.

        Raises:
            UnstableError: Nothing limits the number in the system, and the load is 1 or more.
            ValueError: No exact method covers the queue, or it is too large. Or the series was
                cut too early, or the chain could not be solved: with traced parameters these
                two are a `status` and NaN instead.

        Example:
            >>> result = jaxmc.Queue(jaxmc.poisson(0.5), jaxmc.exponential(1.0)).solve()
            >>> print(f"{result.wait.mean():.3f}")
            1.000
        """
        return solve(self, terms)

    @property
    def _is_traced(self) -> bool:
        return isinstance(self, _TracedQueue)

    def _features(self) -> list[str]:
        """The keys of `kendall.FEATURES` that this queue has."""
        infinite = not self._is_traced and self.servers == np.inf
        present = {
            "servers": self._is_traced or 1 < self.servers < np.inf,
            "infinite": infinite,
            "max_servers": self._is_traced,
            "capacity": self.capacity is not None,
            "patience": letter(self.patience) == "M",
            "general patience": letter(self.patience) not in ("M", None),
            "speeds": self.speeds is not None,
            "population": self.population is not None,
            "service_batch": self.service_batch is not None,
        }
        return [name for name, has in present.items() if has]

    def _status(self) -> Status:
        """Whether the parts that a trace kept from being checked are valid."""
        return arguments.status_of(self, min(self.max_servers or np.inf, self.capacity or np.inf))


class _TracedQueue(Queue):
    """A queue whose `servers` is a leaf of the pytree, where otherwise it is structure."""

    servers: Float[Array, ""]


def _plain(cls: type) -> type:
    return Queue if cls is _TracedQueue else cls
