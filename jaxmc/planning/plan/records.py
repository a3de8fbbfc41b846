"""A plan and its parts. Times are in the unit of the log."""

import dataclasses
import math
from typing import Any

from jaxmc.core.pytree import Pytree, static


class Waits(Pytree):
    """What some requests met in a replay.

    Attributes:
        requests: How many they are.
        mean: Their mean wait.
        quantile: The least wait that a share `q` of them did not exceed.
        share_within: The share that started within the target.
        meets: Whether that share is at least `q`.
    """

    requests: int
    mean: float
    quantile: float
    share_within: float
    meets: bool


class ServerCount(Pytree):
    """The log replayed with one number of servers.

    Attributes:
        load: The work offered in unit time, for each server.
        interval: The 95% interval of `waits.quantile`, by resampling.
        erlang_c: That quantile if arrivals were Poisson and service times exponential. It is
            NaN for jobs with sizes.
    """

    servers: int
    load: float
    waits: Waits
    interval: tuple[float, float]
    erlang_c: float


class Resampling(Pytree):
    """The 95% interval of the servers needed, from drawing `blocks` stretches of this `length`."""

    servers: tuple[int, int]
    blocks: int
    length: float
    whole_days: bool


class HalvesComparison(Pytree):
    """The first half of the requests as a forecast of the second.

    Attributes:
        first: The servers that the first half needs.
        second: The servers that the second half needs.
        held_out: The second half, replayed with the servers of the first.
    """

    first: int
    second: int
    held_out: Waits


class Trend(Pytree):
    """The arrivals and the work of the later half of the log's time, over those of the earlier."""

    arrivals: float
    work: float
    significant: bool


class ScheduledHour(Pytree):
    """One hour of the day, and the waits of those who arrive in it, if any do."""

    hour: int
    servers: int
    waits: Waits | None


class Schedule(Pytree):
    """Servers for each hour of the day that the log covers, and the replay of them all."""

    hours: tuple[ScheduledHour, ...]
    server_hours: int
    waits: Waits


class Growth(Pytree):
    """What is needed when requests come `factor` times as fast."""

    factor: float
    servers: int
    waits: Waits
    schedule: Schedule | None


class CoarseClock(Pytree):
    """The servers needed if requests of one `tick` came `together`, or were evenly `spread`."""

    tick: float
    together: int
    spread: int


class FittedQueue(Pytree):
    """A model of the log with the plan's servers. It is matched on the quantile alone.

    Attributes:
        queue: A `Queue` with a fitted MAP and a phase-type law of service.
        loads: The loads at which it was matched.
        quantiles: Its quantile of the wait at each.
        replayed: The replay's.
        quantile: Its quantile at the log's own load.
        error: That over the replay's, less 1.
        worst_error: The largest relative error at any of `loads`.
        traffic: The percentage by which `quantile` changes with 1% more traffic.
        speed: The same for servers that are 1% faster.
    """

    queue: Any
    loads: tuple[float, ...]
    quantiles: tuple[float, ...]
    replayed: tuple[float, ...]
    quantile: float
    error: float
    worst_error: float
    traffic: float
    speed: float


class Plan(Pytree):
    """The number of servers that a log needs, and the evidence. It prints as one sentence.

    Attributes:
        servers: The least number with which a share `q` of the requests starts within `target`.
        target: As given.
        q: As given.
        unit: The log's unit of time, if it tells.
        waits: The replay with `servers`: its `mean`, `quantile` and `share_within`.
        neighbours: The same for the counts around `servers`, with intervals and Erlang C.
        erlang_c_servers: What Erlang C would advise, or None if no number satisfies it, or if jobs
            have sizes.
        resampling: Its `servers` is a 95% interval. None if all requests came at once.
        halves: Whether a plan for the first half holds on the second.
        trend: How traffic changes over the log.
        fails_at_growth: The least factor on the arrival rate at which `servers` fail, or `inf`.
        growth: The answer after `growth`, if that was given.
        schedule: With `by="hour"`, the servers for each hour of the day.
        classes: The waits of each class with `servers`, if the log has classes.
        coarse_clock: Both bounds on the answer, if the log's clock is coarse beside the target.
        fit: With `fit=True`, a differentiable `queue`, its `error` and its sensitivities.
        warnings: Every reason to distrust the answer, as sentences. The `doubts` come first.
        doubts: Those that question the reading of the log, or name an hour that stands out.

    Example:
        >>> print(jaxmc.plan(jaxmc.Log([0, 0, 9, 9], [5, 5, 5, 5], unit="s"), 1, q=0.75))
        2 servers keep 75% of waits within 1 s.
    """

    servers: int
    target: float
    q: float
    unit: str | None = static()
    waits: Waits
    neighbours: tuple[ServerCount, ...]
    erlang_c_servers: int | None
    resampling: Resampling | None
    halves: HalvesComparison | None
    trend: Trend | None
    fails_at_growth: float
    growth: Growth | None
    schedule: Schedule | None
    classes: dict[str, Waits] | None
    coarse_clock: CoarseClock | None
    fit: FittedQueue | None
    warnings: tuple[str, ...] = static()
    doubts: tuple[str, ...] = static(default=())

    def __str__(self) -> str:
        subject = "1 server keeps" if self.servers == 1 else f"{self.servers} servers keep"
        target = f"{self.target:g} {self.unit or 'time units'}"
        return f"{subject} {100 * self.q:g}% of waits within {target}."

    def __repr__(self) -> str:
        return f"Plan({self})"

    def to_dict(self) -> dict[str, Any]:
        """All but the fitted queue, ready for JSON. A number that is not finite becomes None.

        Example:
            >>> jaxmc.plan(jaxmc.Log([0, 0, 9, 9], [5, 5, 5, 5]), 1, q=0.75).to_dict()["servers"]
            2
        """
        return _plain(self)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {name: _plain(part) for name, part in vars(value).items() if name != "queue"}
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
