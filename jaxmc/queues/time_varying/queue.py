"""`TimeVaryingQueue`, and the checks on its arguments."""

from typing import Any, ClassVar

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, is_infinite, namespace, whole_number
from jaxmc.core.limits import require_at_most
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status, first_failure, is_traced
from jaxmc.processes.law import Law
from jaxmc.queues.station import includes, letter
from jaxmc.queues.time_varying.solving import TimeVaryingResult, solve

# A year of five-minute intervals, and some more.
MOST_INTERVALS = 110_000


class TimeVaryingQueue(Pytree):
    """A first-come, first-served queue whose arrival rate and servers follow the clock.

    When servers go off duty, idle ones go first. A busy one finishes the customer in hand, and
    both are no longer counted. After the last interval, its servers stay until the line is empty.

    Args:
        rates: For each interval, the rate of its Poisson arrivals. It may be 0.
        service: The law of a service. `solve` needs it to be exponential, and `simulate` does not.
        servers: For each interval, the number on duty, which may be 0. One number, here or as
            `rates`, stands for all intervals.
        interval: The length of each interval.
        patience: The law of how long a customer waits before leaving. `solve` needs it to be
            exponential too.
        capacity: The most that the system holds, those in service included. `None` is no limit.
        periodic: Whether the intervals are a cycle that has been repeating for ever.
        start: Otherwise, the customers who are there at time 0.

    Example:
        >>> talk = jaxmc.exponential(0.25)
        >>> day = jaxmc.TimeVaryingQueue([2.0, 4.0, 1.0], talk, [11, 18, 7], interval=30.0).solve()
        >>> print(day.service_level(0.5).round(2))
        [0.9  0.77 0.77]
    """

    rates: Float[Array, " intervals"]
    service: Law
    servers: Any = static(unless="_is_traced")
    interval: Float[Array, ""]
    patience: Law | None
    capacity: int | None = static()
    periodic: bool = static()
    start: int = static()

    # Whether `servers` was traced when the queue was made. It is then a leaf, and else a tuple.
    _is_traced: ClassVar[bool] = False

    def __init__(
        self,
        rates: Any,
        service: Law,
        servers: Any,
        *,
        interval: ArrayLike,
        patience: Law | None = None,
        capacity: float | None = None,
        periodic: bool = False,
        start: int = 0,
    ) -> None:
        _require_time("service", service)
        if patience is not None:
            _require_time("patience", patience)
        rates, servers = _by_interval(as_real(rates, "rates"), servers)
        checks.require(checks.non_negative, rates=rates)
        checks.require(_whole_rule, servers=servers)
        interval = checks.scalar("interval", interval, checks.positive)
        room = None if capacity is None or is_infinite(capacity) else capacity
        room = None if room is None else whole_number("capacity", room, 1)
        start = whole_number("start", start, 0)
        if periodic and start:
            raise ValueError("a cycle that has repeated for ever has no start; leave out start=")
        if room is not None and start > room:
            raise ValueError(f"start is {start}, but the capacity is only {room}")
        traced = is_traced(servers)
        self._set(rates=checks.frozen(rates), service=service, interval=checks.frozen(interval))
        self._set(servers=servers if traced else tuple(map(int, servers)), _is_traced=traced)
        self._set(patience=patience, capacity=room, periodic=bool(periodic), start=start)

    @property
    def model(self) -> str:
        """The queue in Kendall's notation, such as Mt/M/ct+M."""
        room = "" if self.capacity is None else f"/{self.capacity}"
        patience = "" if self.patience is None else f"+{letter(self.patience)}"
        return f"Mt/{letter(self.service)}/ct{room}{patience}"

    def solve(self, *, terms: int | None = None) -> TimeVaryingResult:
        """The exact measures of each interval.

        Args:
            terms: The levels of the number to keep. A plain call finds how many are needed. Under
                `jit` or `vmap`, too few give the status `TRUNCATED`.

        Raises:
            UnstableError: The cycle is periodic, and its line grows from each cycle to the next.
            ValueError: Service or patience is not exponential, or the day is too large.

        Example:
            >>> queue = jaxmc.TimeVaryingQueue([0.0], jaxmc.exponential(1.0), [1], interval=1.0)
            >>> print(queue.solve().number.mean())
            [0.]
        """
        return solve(self, terms)

    def _status(self) -> Status:
        """Whether the parts that a trace kept from being checked are valid."""
        own = [checks.non_negative("rates", self.rates), checks.positive("interval", self.interval)]
        if self._is_traced:
            own.append(_whole_rule("servers", self.servers)._replace(status=Status.INVALID_QUEUE))
        laws = [law for law in (self.service, self.patience) if law is not None]
        return first_failure(*(law.status for law in laws), checks.verdict(own))


def _require_time(name: str, law: Any) -> None:
    if not includes("G", letter(law)):
        raise ValueError(
            f"{name} must be the law of one continuous time, such as exponential(rate), "
            f"got {type(law).__name__}"
        )


def _by_interval(rates: Any, servers: Any) -> tuple[Any, Any]:
    """Both as vectors of one length."""
    if not is_traced(servers) and getattr(servers, "dtype", None) == np.float64:
        # Whole numbers lose nothing in float32, so they deserve no warning.
        servers = np.asarray(servers).tolist()
    servers = as_real(servers, "servers")
    shapes = {rates.shape, servers.shape} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        raise ValueError(
            "rates and servers must each have one entry for each interval, got the shapes "
            f"{rates.shape} and {servers.shape}"
        )
    shape = shapes.pop() if shapes else (1,)
    require_at_most(MOST_INTERVALS, shape[0], "intervals", of="this day", cure="use longer ones")
    rates, servers = (namespace(x).broadcast_to(x, shape) for x in (rates, servers))
    return rates, servers


def _whole_rule(name: str, servers: Any) -> checks.Rule:
    is_whole = (servers >= 0) & (servers < np.inf) & (servers == servers.round())
    return checks.entry_rule(name, servers, is_whole, "it must be a whole number from 0 up")
