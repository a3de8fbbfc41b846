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
import warnings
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
from jaxmc.core.progress import Progress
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
    TOO_SLOW,
    as_day,
    is_stable,
    periodic_run,
)
from jaxmc.queues.time_varying.truncation import (
    levels_needed,
    most_lost,
    require_short_line,
    require_small,
    rounded_levels,
)

Schedule = Int[np.ndarray, " intervals"]

# Past this share of overtime, the least schedule says more about that rule than about the demand.
_MOST_OVERTIME = 0.5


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
    and the search cannot run under `jit` or `vmap`. It warns if most customers are finished by
    servers who have gone off duty.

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

    offered = _offered_load(day)
    servers, levels = _first_guess(day, goal, offered), 0
    while True:
        # With patience, Erlang C overstaffs, and so would understate the line.
        lean = np.floor(goal.shares * day.rates / day.service_rate) if patience else servers
        needed = levels_needed(_with(day, np.minimum(servers, lean)), start, _lost(day))
        levels = rounded_levels(max(needed, servers.max() + 2, start + 2, 2 * levels))
        require_small(len(servers), levels)
        with jax.core.eval_context(), forward_only():
            first = _poisson(offered[-1], levels) if periodic else np.arange(levels) == start
            search = _ScheduleSearch(day, goal, servers, first.astype(unit.dtype))
            servers = search.run()
        if search.lost_mass() <= _lost(day):
            break
    if (share := search.overtime() / max(day.rates.sum() * day.length + start, 1)) > _MOST_OVERTIME:
        warnings.warn(
            f"this schedule leaves {share:.0%} of the customers to servers who have gone off duty, "
            "and whose overtime it does not count; services are too long for such short intervals, "
            "so use longer ones",
            stacklevel=2,
        )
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


def _offered_load(day: Day) -> np.ndarray:
    """The mean number in each interval if servers were unlimited. It lags behind the arrivals."""
    steady = np.asarray(day.rates, float) / float(day.service_rate)
    services = float(day.service_rate * day.length)
    kept, mean_kept = np.exp(-services), -np.expm1(-services) / services

    def at_starts(first: float) -> np.ndarray:
        means = itertools.accumulate(steady, lambda mean, a: a + (mean - a) * kept, initial=first)
        return np.array([*means])

    cycled = at_starts(0.0)[-1] / -np.expm1(-services * len(steady))
    return steady + (at_starts(cycled if day.periodic else 0.0)[:-1] - steady) * mean_kept


def _first_guess(day: Day, goal: _Goal, offered: np.ndarray) -> Schedule:
    """Erlang C for the offered load."""
    require_short_line(offered.max())
    servers = erlang_c_servers(offered, float(goal.target * day.service_rate), 1 - goal.shares)
    servers[goal.shares == 0] = 0
    while not is_stable(_with(day, servers)):
        servers += 1
    return servers


def _poisson(mean: float, levels: int) -> np.ndarray:
    logs = np.append(0, np.log(max(mean, 1e-300) / np.arange(1, levels)).cumsum())
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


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

    def __init__(self, day: Day, goal: _Goal, guess: Schedule, first: np.ndarray) -> None:
        """`first` is the law at time 0, or for a cycle a guess at it."""
        self.day, self.goal, self.servers = day, goal, guess.copy()
        self.count, self.levels, self.tolerance = len(guess), len(first), _lost(day)
        endless = dataclasses.replace(day, periodic=True)
        self.reach = Reach.of(_with(endless, guess), self.levels, goal.target)
        # The later intervals in which a wait may still meet the target.
        most = self.reach.hops if day.periodic else self.count
        self.hops = int(min(goal.target / day.length + 1, most))
        self.origin = _Visit(first)
        self.path: list[_Visit] = []
        # How much a change may still grow by coming round again, as a multiple of itself.
        self.echo = 0.0

    def run(self) -> Schedule:
        """The whole search."""
        self._sweep()
        if self.day.periodic:
            self._close_the_cycle()
        self._trim()
        return self.servers

    def lost_mass(self) -> float:
        """The most that the top level holds."""
        laws = (visit.law for visit in self.path if visit.law is not None)
        return max(max(np.asarray(law.average)[-1], np.asarray(law.end)[-1]) for law in laws)

    def overtime(self) -> float:
        """The mean number of customers who leave with a server who goes off duty."""
        busy = (np.minimum(np.arange(self.levels), servers) for servers in self.servers)
        next_shift = np.append(self.servers[1:], self.servers[0 if self.day.periodic else -1])
        changes = zip(self.path, busy, next_shift, strict=True)
        return sum(visit.end @ np.maximum(n - servers, 0) for visit, n, servers in changes)

    def _sweep(self) -> None:
        """Give each interval in turn the least with which it and those before it meet the goal."""
        guess = self.servers.copy()
        with Progress("staffing", self.count, unit="interval", show=None) as progress:
            for i in range(self.count):
                self.path.append(self.origin)
                works = functools.partial(self._works_with, i, guess[i : i + self.hops + 2])
                works(least(works, int(self.servers[i]), lowest=0))
                progress.advance(1)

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
        is_stale = False
        while not is_stable(_with(self.day, self.servers)):
            self.servers, is_stale = self.servers + 1, True
        if is_stale or not self._rejoins(0):
            self._settle(self.path)
        strides = np.zeros(self.count, int)
        while missed := [i for i, visit in enumerate(self.path) if not self._meets(visit, i)]:
            strides = np.where(np.isin(np.arange(self.count), missed), strides + 1, 0)
            self.servers += strides
            if not self._rejoins(missed[0], changed=missed[-1] - missed[0] + 1):
                self._settle(self.path)
        self.echo = self._echo()

    def _echo(self) -> float:
        """From how fast the cycle forgets one more customer, with a margin for fewer servers."""
        visit, gaps = _Visit(np.roll(self.path[-1].end, 1)), []
        for i in itertools.chain(range(self.count), range(self.count)):
            visit = self._after(visit, i)
            gaps.append(_distance(visit, self.path[i]))
            if gaps[-1] < self.tolerance:
                return 0.0 if len(gaps) <= self.count else gaps[self.count - 1] ** 0.5
        ratio = (gaps[-1] / gaps[self.count - 1]) ** 0.5
        return ratio / (1 - ratio) if ratio < 0.5 else math.inf

    def _trim(self) -> None:
        """Go round the intervals until none can spare one. Where one could, try more next time."""
        strides, failures = np.ones(self.count, int), 0
        for i in itertools.cycle(range(self.count)):
            taken = min(strides[i], self.servers[i])
            self.servers[i] -= taken
            if taken and (path := self._path_if_it_works(i)):
                self.path, strides[i], failures = path, strides[i] + 1 + strides[i] // 2, 0
                continue
            self.servers[i] += taken
            strides[i], failures = max(taken // 4, 1), failures + 1 if taken <= 1 else 0
            if failures == self.count:
                return

    def _path_if_it_works(self, i: int) -> list[_Visit] | None:
        """The path after a change in interval i, unless some interval then misses the goal."""
        if not is_stable(_with(self.day, self.servers)):
            return None
        path, doubt = self.path.copy(), 0.0
        earlier = range(i - 1, i - 1 - min(self.hops, self.count), -1)
        touched = [j % self.count for j in earlier if j >= 0 or self.day.periodic]
        for j, change in self._renewed(path, i):
            # Until a cycle has settled, only a miss that its echo cannot undo is certain.
            doubt = max(doubt, self.echo * max(change, self.tolerance))
            if not self._meets(path[j], j, slack=doubt):
                return None
            touched.append(j)
            if j != i and change < self.tolerance / (1 + self.echo):
                break
        else:
            if self.day.periodic:
                self._settle(path)
                touched = [(i + k) % self.count for k in range(self.count)]
        return path if all(self._meets(path[j], j) for j in touched) else None

    def _rejoins(self, i: int, changed: int = 1) -> bool:
        """Renew a cycle's path from interval i. Past those `changed`, does it rejoin the old?"""
        later = itertools.islice(self._renewed(self.path, i), changed, None)
        return any(change < self.tolerance for _, change in later)

    def _renewed(self, path: list[_Visit], i: int) -> Iterator[tuple[int, float]]:
        """Renew `path` from interval i on, for at most a cycle. Yield how far each law moves."""
        for j in itertools.chain(range(i, self.count), range(i if self.day.periodic else 0)):
            before = path[j - 1] if j or self.day.periodic else self.origin
            old, path[j] = path[j], self._after(before, j)
            yield j, _distance(old, path[j])

    def _settle(self, path: list[_Visit]) -> None:
        """Renew the whole path of a cycle that remembers a change for longer than one turn."""
        end = np.asarray(_cycle_end(_with(self.day, self.servers), path[-1].end))
        if np.isnan(end).any():
            raise ConvergenceError(f"no schedule can be found: {TOO_SLOW}")
        visit = _Visit(end)
        for i in range(self.count):
            visit = path[i] = self._after(visit, i)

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


def _distance(one: _Visit, other: _Visit) -> float:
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
