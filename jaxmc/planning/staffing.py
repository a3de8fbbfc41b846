"""The servers that each interval of a changing day needs.

A server in one interval affects its neighbours, and not always for the better: one who goes off
duty takes a customer along. So the search assumes no monotonicity. It sweeps forward, giving each
interval the least that works, then adds servers wherever a cycle still misses, and last tries to
take each server away again.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, epsilon
from jaxmc.core.compiling import forward_only, has_values
from jaxmc.core.kernels import kernel
from jaxmc.core.status import ConvergenceError, Status, known
from jaxmc.optimize.root import least
from jaxmc.planning.erlang import erlang_c_servers
from jaxmc.processes.law import Law
from jaxmc.queues.time_varying.cohorts import IntervalArrivals, Reach
from jaxmc.queues.time_varying.intervals import (
    Day,
    IntervalLaw,
    interval_law,
)
from jaxmc.queues.time_varying.queue import TimeVaryingQueue
from jaxmc.queues.time_varying.solving import (
    MOST_CYCLES,
    TOO_SLOW,
    as_day,
    is_changing,
    is_stable,
)
from jaxmc.queues.time_varying.truncation import (
    levels_needed,
    most_lost,
    require_small,
    rounded_levels,
)

Schedule = Int[np.ndarray, " intervals"]


def required_schedule(
    rates: Any,
    service: Law,
    target: ArrayLike,
    *,
    q: Any = 0.99,
    interval: ArrayLike,
    patience: Law | None = None,
    periodic: bool = False,
    start: int = 0,
) -> Schedule:
    """Servers for each interval, so that a share `q` of its arrivals starts within `target`.

    Every interval meets the target under the exact law of `TimeVaryingQueue`, and no single server
    can be taken from any interval. The answer is a NumPy array of integers. It has no derivative,
    and the search cannot run under `jit` or `vmap`.

    Args:
        rates: As for `TimeVaryingQueue`.
        service: An exponential law.
        target: A time. With 0, the share `q` is to be served at once.
        q: The share that must meet the target, or one for each interval. It holds where the rate
            is 0 too, for one who might come. To leave such an interval closed, give it the share 0.
        interval: As for `TimeVaryingQueue`.
        patience: An exponential law. One who abandons has missed the target.
        periodic: As for `TimeVaryingQueue`.
        start: As for `TimeVaryingQueue`.

    Example:
        >>> talk = jaxmc.exponential(0.25)
        >>> jaxmc.required_schedule([2.0, 4.0, 1.0], talk, 0.5, q=0.8, interval=30.0)
        array([10, 19,  7])
    """
    options: dict[str, Any] = {"patience": patience, "periodic": periodic, "start": start}
    queue = TimeVaryingQueue(rates, service, 1, interval=interval, **options)
    given = queue, checks.scalar("target", target, checks.non_negative), as_real(q, "q")
    if not has_values(given):
        raise ValueError("required_schedule searches on the host; call it outside jit and vmap")
    queue, target, q = known(given) or given
    day, unit, status = jax.device_get(as_day(queue))
    if not (status.ok or status == Status.UNSTABLE):
        raise ValueError(f"no schedule can be found. {status}")
    goal = _Goal(np.asarray(target / unit, unit.dtype), _shares(np.asarray(q), len(day.rates)))

    servers, levels = _first_guess(day, goal), 0
    while True:
        # With patience, Erlang C overstaffs, and so would understate the line.
        lean = np.floor(goal.shares * day.rates / day.service_rate) if patience else servers
        needed = levels_needed(_with(day, np.minimum(servers, lean)), start, _lost(day))
        levels = rounded_levels(max(needed, servers.max() + 2, start + 2, 2 * levels))
        require_small(len(servers), levels)
        with jax.core.eval_context(), forward_only():
            search = _ScheduleSearch(day, goal, servers, levels, start)
            servers = search.run()
        if search.lost_mass() <= _lost(day):
            return servers


@dataclasses.dataclass(frozen=True)
class _Goal:
    """In each interval, its share must start within `target`."""

    target: np.ndarray
    shares: np.ndarray


def _shares(q: np.ndarray, count: int) -> np.ndarray:
    checks.require_shape("q", q, (count,) if q.ndim else (), "one share, or one for each interval")
    is_share = (q < 1) & ((q >= 0) if q.ndim else (q > 0))
    demand = "it must lie between 0 and 1: write 80% as 0.8"
    checks.enforce([checks.entry_rule("q", q, is_share, demand)])
    finest = epsilon(q.dtype) ** 0.6
    demand = f"a day's service level is not known to within {finest:.0e}; lower it"
    checks.enforce([checks.entry_rule("q", q, q < 1 - finest, demand)])
    return np.broadcast_to(q, count).astype(float)


def _lost(day: Day) -> float:
    """The mass that the top level may hold. It only has to leave the comparisons with q right."""
    return max(epsilon(day.length.dtype) ** 0.6, most_lost(day.length.dtype))


def _with(day: Day, servers: Any) -> Day:
    return dataclasses.replace(day, servers=servers.astype(day.length.dtype))


def _first_guess(day: Day, goal: _Goal) -> Schedule:
    """Erlang C for the mean load at unlimited servers, which lags behind the arrivals."""
    steady = np.asarray(day.rates, float) / float(day.service_rate)
    services = float(day.service_rate * day.length)
    kept, mean_kept = np.exp(-services), -np.expm1(-services) / services
    rounded_levels(steady.mean() * min(services, 1) + 2)

    def loads(first: float) -> np.ndarray:
        return np.array(
            [*itertools.accumulate(steady, lambda m, a: a + (m - a) * kept, initial=first)]
        )

    cycled = loads(0.0)[-1] / -np.expm1(-services * len(steady))
    offered = steady + (loads(cycled if day.periodic else 0.0)[:-1] - steady) * mean_kept
    rounded_levels(offered.max() + 2)
    servers = erlang_c_servers(offered, float(goal.target * day.service_rate), 1 - goal.shares)
    servers[goal.shares == 0] = 0
    while not is_stable(_with(day, servers)):
        servers += 1
    return servers


@dataclasses.dataclass
class _Visit:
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
    onward: dict[bytes, "_Visit"] = dataclasses.field(default_factory=dict)
    levels: dict[bytes, float] = dataclasses.field(default_factory=dict)


class _ScheduleSearch:
    """A schedule, and the `path` of the laws that it gives. No interval is computed twice."""

    def __init__(self, day: Day, goal: _Goal, guess: Schedule, levels: int, start: int) -> None:
        self.day, self.goal, self.servers, self.levels = day, goal, guess.copy(), levels
        self.count, self.tolerance = len(guess), _lost(day)
        self.reach = Reach.of(
            _with(dataclasses.replace(day, periodic=True), guess), levels, goal.target
        )
        self.hops = min(int(goal.target / day.length) + 1, self.reach.hops)
        self.hops = self.hops if day.periodic else min(self.hops, self.count)
        self.origin = self._exactly(min(guess[-1], levels - 1) if day.periodic else start)
        self.path: list[_Visit] = []
        # How much of a change comes round again after a whole cycle.
        self.memory = 0.0

    def run(self) -> Schedule:
        """The whole search."""
        self._sweep()
        if self.day.periodic:
            self._close_the_cycle()
        while any([self._takes_one_from(i) for i in range(self.count)]):  # noqa: C419
            pass
        return self.servers

    def lost_mass(self) -> float:
        """The most that the top level holds."""
        laws = (visit.law for visit in self.path if visit.law is not None)
        return max(max(np.asarray(law.average)[-1], np.asarray(law.end)[-1]) for law in laws)

    def _sweep(self) -> None:
        """Give each interval in turn the least with which it and those before it meet the goal."""
        guess = self.servers.copy()
        for i in range(self.count):
            self.path.append(self.origin)
            works = functools.partial(self._works_with, i, guess[i : i + self.hops + 2])
            works(least(works, int(self.servers[i]), lowest=0))

    def _works_with(self, i: int, guess: Schedule, servers: int) -> bool:
        """The next intervals are moved as far from the guess, so that none makes up for this one.

        Otherwise the schedule would zigzag, since each fall takes customers off its books.
        """
        shift = (servers - guess[0]) * (guess > 0) * (guess[0] > 0)
        self.servers[i : i + len(guess)] = np.maximum(guess + shift, 0)
        self.servers[i] = servers
        self.path[i] = self._after(self.path[i - 1] if i else self.origin, i)
        earlier = range(i, max(i - self.hops, 0) - 1, -1)
        return all(self._meets(self.path[j], j) for j in earlier)

    def _close_the_cycle(self) -> None:
        """The sweep began from a guess at the law in which the cycle ends."""
        while not is_stable(_with(self.day, self.servers)):
            self.servers += 1
        self.path = self._settled(0)
        while missed := [i for i in range(self.count) if not self._meets(self.path[i], i)]:
            self.servers[missed[0]] += 1
            self.path = self._settled(missed[0])
        visit = self._exactly(self.levels - 1)
        for i in range(self.count):
            visit = self._after(visit, i)
            self.memory = _distance(visit, self.path[i])
            if self.memory < self.tolerance:
                break

    def _takes_one_from(self, i: int) -> bool:
        """Take a server from interval i, if every interval still meets the goal without it."""
        if self.servers[i] == 0:
            return False
        self.servers[i] -= 1
        if is_stable(_with(self.day, self.servers)) and (path := self._if_it_works(i)):
            self.path = path
            return True
        self.servers[i] += 1
        return False

    def _if_it_works(self, i: int) -> list[_Visit] | None:
        """The path after a change in interval i, unless some interval then misses the goal."""
        path = self.path.copy()
        earlier = (j for j in range(i - 1, i - 1 - min(self.hops, self.count), -1))
        touched = {j % self.count for j in earlier if j >= 0 or self.day.periodic}
        # Until a cycle has settled, only a miss that its memory cannot undo is certain.
        doubt = self.memory / max(1 - self.memory, self.tolerance)
        for j in self._update(path, i):
            touched.add(j)
            if not self._meets(path[j], j, slack=doubt):
                return None
        return path if all(self._meets(path[j], j) for j in touched) else None

    def _settled(self, i: int) -> list[_Visit]:
        path = self.path.copy()
        for _ in self._update(path, i):
            pass
        return path

    def _update(self, path: list[_Visit], i: int) -> Iterator[int]:
        """Renew `path` from interval i until it rejoins the old, and yield each renewed one."""
        last_change = np.asarray(4, self.day.length.dtype)
        for step in range(self.count * MOST_CYCLES if self.day.periodic else self.count - i):
            cycles, place = divmod(step, self.count)
            j = (i + place) % self.count
            old, path[j] = (
                path[j],
                self._after(path[j - 1] if j or self.day.periodic else self.origin, j),
            )
            # The old laws would keep all those that follow them alive.
            if cycles:
                old.onward.clear()
            yield j
            change = _distance(old, path[j])
            if step and change < self.tolerance * (1 - self.memory) / 16:
                return
            if self.day.periodic and cycles and place == 0:
                if not is_changing(change, change / last_change):
                    return
                last_change = change
        if self.day.periodic:
            raise ConvergenceError(f"no schedule can be found: {TOO_SLOW}")

    def _exactly(self, number: int) -> _Visit:
        return _Visit((np.arange(self.levels) == number).astype(self.day.length.dtype))

    def _around(self, i: int) -> Day:
        """Interval i as the second of a short day, which has all that its arrivals can meet."""
        near = np.arange(i - 1, i + self.hops + 1)
        mode: Any = "wrap" if self.day.periodic else "clip"
        rates: Any = np.take(self.day.rates, near, mode=mode)
        short = dataclasses.replace(self.day, rates=rates, periodic=False)
        return _with(short, self.servers.take(near, mode=mode))

    def _after(self, before: _Visit, i: int) -> _Visit:
        day = self._around(i)
        key = np.append(day.servers[:2], i).tobytes()
        if key not in before.onward:
            law, bounds = _law(day, before.end, self.goal.target, reach=self.reach)
            before.onward[key] = _Visit(np.asarray(law.end), law, tuple(bounds.tolist()))
        return before.onward[key]

    def _meets(self, visit: _Visit, i: int, slack: float = 0.0) -> bool:
        """Whether interval i comes within `slack` of its goal."""
        share, (lowest, highest) = self.goal.shares[i] - slack, visit.bounds
        if share <= lowest or share > highest:
            return share <= lowest
        day = self._around(i)
        if (key := day.servers[1:].tobytes()) not in visit.levels:
            wider = Reach.of(day, self.levels, self.goal.target).places
            self.reach = self.reach._replace(places=max(self.reach.places, wider))
            level = float(_level(day, visit.law, self.goal.target, reach=self.reach))
            if math.isnan(level):
                raise ConvergenceError(f"no schedule can be found: {TOO_SLOW}")
            visit.levels[key] = level
        return visit.levels[key] >= share


def _distance(one: _Visit, other: _Visit) -> Any:
    """In total variation, which bounds the difference of any later probability."""
    return abs(one.end - other.end).sum() / 2


@kernel
def _law(day: Day, before: Any, target: Any, *, reach: Reach) -> tuple[IntervalLaw, Array]:
    """That of the second interval of a short day, and the bounds on its service level."""
    second = jnp.int32(1)
    law = interval_law(day, second, before, checkpoint=jnp.maximum(day.length - target, 0))
    return law, IntervalArrivals(day, second, law).service_level_bounds(target, reach)


@kernel
def _level(day: Day, law: Any, target: Any, *, reach: Reach) -> Array:
    return IntervalArrivals(day, jnp.int32(1), law).service_level(target, reach)
