"""One schedule of a day, followed from the host an interval at a time.

That suits a search, which changes a few intervals and keeps the rest. The programs depend on
neither the schedule nor its length.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core.arrays import epsilon
from jaxmc.core.compiling import forward_only
from jaxmc.core.kernels import kernel
from jaxmc.core.status import ConvergenceError
from jaxmc.queues.time_varying.cohorts import IntervalArrivals, Reach
from jaxmc.queues.time_varying.intervals import Day, IntervalLaw, interval_law
from jaxmc.queues.time_varying.solving import TOO_SLOW, periodic_run
from jaxmc.queues.time_varying.truncation import (
    levels_needed,
    most_lost,
    require_small,
    rounded_levels,
)


def _lost(day: Day) -> float:
    """The mass that the top level may hold. It only has to leave the comparisons with q right."""
    return max(epsilon(day.length.dtype) ** 0.6, most_lost(day.length.dtype))


def with_servers(day: Day, servers: Any) -> Day:
    """The same day with other servers."""
    return dataclasses.replace(day, servers=servers.astype(day.length.dtype))


def offered_load(day: Day) -> np.ndarray:
    """The mean number in each interval if servers were unlimited. It lags behind the arrivals."""
    steady = np.asarray(day.rates, float) / float(day.service_rate)
    services = float(day.service_rate * day.length)
    kept, mean_kept = np.exp(-services), -np.expm1(-services) / services

    def at_starts(first: float) -> np.ndarray:
        means = itertools.accumulate(steady, lambda mean, a: a + (mean - a) * kept, initial=first)
        return np.array([*means])

    cycled = at_starts(0.0)[-1] / -np.expm1(-services * len(steady))
    return steady + (at_starts(cycled if day.periodic else 0.0)[:-1] - steady) * mean_kept


def _poisson(mean: float, levels: int) -> np.ndarray:
    logs = np.append(0, np.log(max(mean, 1e-300) / np.arange(1, levels)).cumsum())
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@dataclasses.dataclass
class Visit:
    """One interval's law under some history of servers, and what has been found from it.

    Attributes:
        end: The law of the number at its end.
        law: The whole of that, or None before the first interval.
        bounds: The least and the greatest service level that later servers can give it.
        onward: The next interval, by the servers before and after the change.
        levels: Its service level, by the servers of the intervals that its waits can touch.
    """

    end: np.ndarray
    law: IntervalLaw | None = None
    bounds: tuple[float, float] = (0.0, 1.0)
    onward: dict[bytes, "Visit"] = dataclasses.field(default_factory=dict)
    levels: dict[bytes, float] = dataclasses.field(default_factory=dict)


class DayPath:
    """Some `servers`, and the `path` of the laws that they give. No law is computed twice.

    The fields of the day are concrete, and the `target` of the wait is in its unit of time.
    """

    def __init__(
        self, day: Day, target: Any, servers: np.ndarray, *, levels: int, start: int
    ) -> None:
        require_small(len(servers), levels)
        self.day, self.target, self.servers = day, target, servers.copy()
        self.count, self.levels, self.tolerance = len(servers), levels, _lost(day)
        endless = dataclasses.replace(day, periodic=True)
        self.reach = Reach.of(with_servers(endless, servers), levels, target)
        # The later intervals in which a wait may still meet the target.
        self.hops = int(
            min(target / day.length + 1, self.reach.hops if day.periodic else self.count)
        )
        # For a cycle this is only a guess at the law in which it ends.
        first = (
            _poisson(offered_load(day)[-1], levels) if day.periodic else np.arange(levels) == start
        )
        self.origin = Visit(first.astype(day.length.dtype))
        self.path: list[Visit] = []

    def follow(self) -> None:
        """Compute the whole path."""
        visits = itertools.accumulate(range(self.count), self._after, initial=self.origin)
        self.path = [*visits][1:]
        if self.day.periodic and not self._rejoins(0):
            self._settle(self.path)

    def service_level(self, i: int, visit: Visit | None = None) -> float:
        """That of interval i, on the path or at another `visit`."""
        day, visit = self._around(i), visit or self.path[i]
        if (key := day.servers[1:].tobytes()) not in visit.levels:
            wider = Reach.of(day, self.levels, self.target).places
            self.reach = self.reach._replace(places=max(self.reach.places, wider))
            visit.levels[key] = float(
                _plain_call(_level, day, visit.law, self.target, reach=self.reach)
            )
        return visit.levels[key]

    def abandon_probability(self, i: int) -> float:
        """That of interval i."""
        if self.day.patience_rate is None:
            return 0.0
        return float(
            _plain_call(_abandoned, with_servers(self.day, self.servers), i, self.path[i].law)
        )

    def utilization(self, i: int) -> float:
        """That of interval i."""
        return self._average(i) @ self._busy(i) / max(self.servers[i], 1)

    def overtime(self) -> float:
        """The mean number of customers who leave with a server who goes off duty."""
        staying = np.append(self.servers[1:], self.servers[0 if self.day.periodic else -1])
        leaving = (np.maximum(self._busy(i) - staying[i], 0) for i in range(self.count))
        return sum(visit.end @ n for visit, n in zip(self.path, leaving, strict=True))

    def is_truncated(self) -> bool:
        """Whether the top level holds too much."""
        tops = (max(self._average(i)[-1], self.path[i].end[-1]) for i in range(self.count))
        return max(tops) > self.tolerance

    def _average(self, i: int) -> np.ndarray:
        law = self.path[i].law
        assert law is not None
        return np.asarray(law.average)

    def _busy(self, i: int) -> np.ndarray:
        return np.minimum(np.arange(self.levels), self.servers[i])

    def _rejoins(self, i: int, changed: int = 1) -> bool:
        """Renew a cycle's path from interval i. Past those `changed`, does it rejoin the old?"""
        later = itertools.islice(self._renewed(self.path, i), changed, None)
        return any(change < self.tolerance for _, change in later)

    def _renewed(self, path: list[Visit], i: int) -> Iterator[tuple[int, float]]:
        """Renew `path` from interval i on, for at most a cycle. Yield how far each law moves."""
        for j in itertools.chain(range(i, self.count), range(i if self.day.periodic else 0)):
            before = path[j - 1] if j or self.day.periodic else self.origin
            old, path[j] = path[j], self._after(before, j)
            yield j, distance(old, path[j])

    def _settle(self, path: list[Visit]) -> None:
        """Renew the whole path of a cycle that remembers a change for longer than one turn."""
        end = _plain_call(_cycle_end, with_servers(self.day, self.servers), path[-1].end)
        visit = Visit(np.asarray(end))
        for i in range(self.count):
            visit = path[i] = self._after(visit, i)

    def _around(self, i: int) -> Day:
        """Interval i as the second of a short day, which has all that its arrivals can meet."""
        near = np.arange(i - 1, i + self.hops + 1)
        mode: Any = "wrap" if self.day.periodic else "clip"
        rates: Any = np.take(self.day.rates, near, mode=mode)
        short = dataclasses.replace(self.day, rates=rates, periodic=False)
        return with_servers(short, self.servers.take(near, mode=mode))

    def _after(self, before: Visit, i: int) -> Visit:
        day = self._around(i)
        key = np.append(day.servers[:2], i).tobytes()
        if key not in before.onward:
            law, bounds = _plain_call(_law, day, before.end, self.target, reach=self.reach)
            before.onward[key] = Visit(np.asarray(law.end), law, tuple(np.asarray(bounds).tolist()))
        return before.onward[key]


def levels_for(day: Day, servers: np.ndarray, start: int) -> int:
    """Enough for a path with these servers."""
    return rounded_levels(
        max(levels_needed(with_servers(day, servers), start, _lost(day)), start + 2)
    )


def _plain_call(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call a kernel whose last result is NaN if it fails, also while `grad` is at work outside."""
    with jax.core.eval_context(), forward_only():
        result = function(*args, **options)
    if np.isnan(np.asarray(jax.tree.leaves(result)[-1])).any():
        raise ConvergenceError(TOO_SLOW)
    return result


def distance(one: Visit, other: Visit) -> float:
    """In total variation, which bounds the difference of any later probability."""
    return float(abs(one.end - other.end).sum() / 2)


@kernel
def _law(day: Day, before: Any, target: Any, *, reach: Reach) -> tuple[IntervalLaw, Array]:
    """That of the second interval of a short day, and the bounds on its service level."""
    second = jnp.int32(1)
    law = interval_law(day, second, before, checkpoint=jnp.maximum(day.length - target, 0))
    return law, IntervalArrivals(day, second, law).service_level_bounds(target, reach)


@kernel
def _level(day: Day, law: Any, target: Any, *, reach: Reach) -> Array:
    return IntervalArrivals(day, jnp.int32(1), law).service_level(target, reach)


@kernel
def _cycle_end(day: Day, guess: Any) -> Array:
    return periodic_run(day, guess).end[-1]


@kernel
def _abandoned(day: Day, i: Any, law: Any) -> Array:
    return IntervalArrivals(day, jnp.int32(i), law).ending(0).abandoned
