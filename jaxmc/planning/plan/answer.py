"""`plan`: check the question, answer it, and gather the evidence."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core.limits import MAX_SAMPLES
from jaxmc.files.log import Log, no_service_times
from jaxmc.files.logs.doubts import hang_ups
from jaxmc.files.logs.units import SECONDS
from jaxmc.planning.plan.demand import Demand
from jaxmc.planning.plan.diagnostics import (
    BlockBootstrap,
    coarse_clock,
    erlang_c_answer,
    erlang_c_quantile,
    halves,
    warnings_about,
)
from jaxmc.planning.plan.doubts import bursts, daily_peak, other_readings
from jaxmc.planning.plan.records import Growth, Plan, ServerCount, Waits
from jaxmc.planning.plan.schedule import Calendar, schedule

_HOUR, _DAY = 3600, 86400
# The counts that are shown on each side of the answer.
_NEIGHBOURS = 2
# More than this are the requests' own names, and not classes.
_MOST_CLASSES = 100_000


def plan(
    log: Log,
    target: float,
    *,
    q: float = 0.99,
    growth: float | None = None,
    by: Literal["hour"] | None = None,
    fit: bool = False,
    order: int = 6,
    key: PRNGKeyArray | None = None,
) -> Plan:
    """The least number of servers with which a share `q` of a log starts within `target`.

    The log is replayed, first come first served, with its own service times. If it has `sizes`,
    each job takes so many servers at once. Each reason to doubt the answer is raised as a warning,
    and kept in the result.

    Args:
        log: From `read_log`, or `Log(times, service_times)`.
        target: The longest acceptable wait before service, in the unit of the log.
        q: The share of the requests that must meet it.
        growth: Also answer for requests that come so many times as fast.
        by: "hour" also gives a schedule by hour of day.
        fit: Also fit a differentiable `Queue` that has the replay's quantile around the answer.
        order: The phases of its MAP.
        key: The source of the fit's starting points. The default is a fixed one.

    Example:
        >>> log = jaxmc.Log(np.arange(200.0), service_times=np.full(200, 2.5))
        >>> plan = jaxmc.plan(log, target=1.0, growth=1.5)
        >>> plan.servers, plan.growth.servers
        (3, 4)
    """
    target = _number("target", target, "a wait of 0 or more", lambda x: 0 <= x < math.inf)
    q = _number("q", q, "a share above 0: write the 99th percentile as 0.99", lambda x: 0 < x <= 1)
    if growth is not None:
        meaning = "a positive factor from 1e-6 to 1e6, such as 1.5 for 50% more traffic"
        growth = _number("growth", growth, meaning, lambda x: 1e-6 <= x <= 1e6)
    if by not in (None, "hour"):
        raise ValueError(f'by must be "hour" or None, got {by!r}')
    _check_requests(log)
    if fit and log.sizes is not None:
        raise ValueError("a fitted queue gives each request one server; plan sizes without a fit")
    demand = Demand.of(log, target, q)
    second = _second(log)
    calendar = None if by is None else _calendar(log, demand, second)
    if calendar is not None and log.clock is None:
        message = "the log has no time of day, so the schedule counts hours from its time 0"
        warnings.warn(message, stacklevel=2)
    classes = None if log.classes is None else _numbered(log.classes)

    servers = demand.least_servers()
    blocks = BlockBootstrap(demand, second and _DAY * second) if demand.span > 0 else None
    counts = range(max(demand.fewest, servers - _NEIGHBOURS), servers + _NEIGHBOURS + 1)
    result = Plan(
        servers=servers,
        target=target,
        q=q,
        unit=log.unit,
        waits=demand.summary(demand.waits(servers)),
        neighbours=tuple(_count(demand, blocks, count) for count in counts),
        erlang_c_servers=erlang_c_answer(demand),
        resampling=None if blocks is None else blocks.resampling(servers),
        halves=halves(demand, servers),
        trend=None if blocks is None else blocks.trend(),
        fails_at_growth=demand.failing_growth(servers),
        growth=None if growth is None else _grown(demand, calendar, servers, growth),
        schedule=None if calendar is None else schedule(demand, calendar, servers),
        classes=None if classes is None else _class_waits(demand, servers, *classes),
        coarse_clock=coarse_clock(demand, servers, float(log.tick)),
        fit=None,
        warnings=(),
    )
    if fit:
        from jaxmc.planning.plan.fitted_queue import fitted

        result = dataclasses.replace(result, fit=fitted(demand, result, order, key))
    doubts = tuple(_doubts(log, demand, result, calendar))
    sentences = *doubts, *warnings_about(result, demand)
    result = dataclasses.replace(result, doubts=doubts, warnings=sentences)
    for sentence in result.warnings:
        warnings.warn(sentence, stacklevel=2)
    return result


def _doubts(log: Log, demand: Demand, result: Plan, calendar: Calendar | None) -> Iterator[str]:
    readings = hang_ups(log) if log._review is None else log._review.doubts
    yield from other_readings(readings, demand, result.servers)
    if calendar is not None and result.schedule is not None:
        yield from bursts(demand, calendar, result.schedule, result.servers)
    elif (second := _second(log)) and Calendar.can_hold(demand, _HOUR * second):
        hours = _calendar(log, demand, second)
        yield from daily_peak(demand, hours, result.servers, has_clock=log.clock is not None)


def _number(name: str, value: Any, meaning: str, is_valid: Callable[[float], bool]) -> float:
    try:
        if np.asarray(value).dtype.kind in "fiu" and is_valid(float(value)):
            # Going through the decimal keeps a float32 0.99 from asking for 99.000001%.
            return float(str(np.asarray(value)))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be one concrete number, {meaning}; got {value!r}")


def _check_requests(log: Log) -> None:
    if not isinstance(log, Log):
        raise ValueError(
            "log must be a Log, from read_log(path, ...) or Log(times, service_times); "
            f"got {type(log).__name__}"
        )
    if log.service_times is None:
        raise no_service_times(log._review.likely_service if log._review else "")
    if not 0 < len(log.times) <= MAX_SAMPLES:
        raise ValueError(f"a plan takes 1 to {MAX_SAMPLES:,} requests, got {len(log.times):,}")


def _second(log: Log) -> float | None:
    """A second in the unit of the log, if that is known."""
    if log.unit is not None:
        return float(1 / SECONDS[log.unit])
    return None if log.clock is None else 1.0


def _calendar(log: Log, demand: Demand, second: float | None) -> Calendar:
    if second is None:
        raise ValueError(
            "a schedule by hour needs dates or a unit of time, and the log has neither; "
            "pass unit=s if its numbers are seconds"
        )
    if (time_of_day := log.time_of_day) is None:
        time_of_day = log.times / second % _DAY
    return Calendar.of(demand, time_of_day / _HOUR, _HOUR * second)


def _numbered(classes: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The names of the classes, and each request's position among them."""
    names: dict[str, int] = {}
    numbers = np.array([names.setdefault(name, len(names)) for name in map(str, classes)])
    if len(names) > _MOST_CLASSES:
        raise ValueError(
            f"the log has {len(names):,} classes, past the limit of {_MOST_CLASSES:,}; "
            "choose a class_column with fewer values"
        )
    return list(names), numbers


def _class_waits(
    demand: Demand, servers: int, names: list[str], numbers: np.ndarray
) -> dict[str, Waits]:
    found = demand.summaries(demand.waits(servers), numbers)
    return {names[k]: found[k] for k in sorted(found, key=lambda k: -found[k].requests)}


def _count(demand: Demand, blocks: BlockBootstrap | None, servers: int) -> ServerCount:
    waits = demand.waits(servers)
    return ServerCount(
        servers=servers,
        load=demand.offered / servers,
        waits=demand.summary(waits),
        interval=(0.0, math.inf) if blocks is None else blocks.quantile_interval(waits),
        erlang_c=erlang_c_quantile(demand, servers),
    )


def _grown(demand: Demand, calendar: Calendar | None, servers: int, factor: float) -> Growth:
    grown = demand.at(demand.times / factor)
    needed = grown.least_servers(math.ceil(min(servers * factor, demand.most)))
    hourly = None
    if calendar is not None:
        hourly = schedule(grown, calendar._replace(begins=calendar.begins / factor), needed)
    return Growth(factor, needed, grown.summary(grown.waits(needed)), hourly)
