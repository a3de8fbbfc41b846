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
from typing import Any, Self

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, epsilon
from jaxmc.core.compiling import has_values
from jaxmc.core.progress import Progress
from jaxmc.core.status import Status, known
from jaxmc.optimize.root import least
from jaxmc.planning.day_path import DayPath, Visit, distance, levels_for, offered_load, with_servers
from jaxmc.planning.erlang import erlang_c_servers
from jaxmc.processes.law import Law
from jaxmc.queues.time_varying.intervals import Day
from jaxmc.queues.time_varying.queue import TimeVaryingQueue
from jaxmc.queues.time_varying.solving import as_day, is_stable
from jaxmc.queues.time_varying.truncation import require_short_line, rounded_levels

Schedule = Int[np.ndarray, " intervals"]

# Past this share of overtime, the least schedule says more about that rule than about the demand.
_MOST_OVERTIME = 0.5


@dataclasses.dataclass(frozen=True)
class IntervalGoals:
    """In each interval, its share must start within `target`."""

    target: np.ndarray
    shares: np.ndarray

    @classmethod
    def checked(cls, target: np.ndarray, q: np.ndarray, count: int) -> Self:
        """`q` is one share, or one for each of so many intervals."""
        checks.require_shape(
            "q", q, (count,) if q.ndim else (), "one share, or one for each interval"
        )
        is_share = (q < 1) & ((q >= 0) if q.ndim else (q > 0))
        demand = "it must lie between 0 and 1: write 80% as 0.8"
        checks.enforce([checks.entry_rule("q", q, is_share, demand)])
        finest = epsilon(q.dtype) ** 0.6
        demand = f"a day's service level is not known to within {finest:.0e}; lower it"
        checks.enforce([checks.entry_rule("q", q, q < 1 - finest, demand)])
        return cls(target, np.broadcast_to(q, count).astype(float))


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
    goal = IntervalGoals.checked(
        np.asarray(target / unit, unit.dtype), np.asarray(q), len(day.rates)
    )
    return least_schedule(day, goal, start=queue.start).servers


def likely_levels(day: Day, goal: IntervalGoals, start: int) -> int:
    """The levels that the least schedule will need."""
    servers = _first_guess(day, goal)
    levels = levels_for(day, servers, start)
    if day.patience_rate is None:
        return levels
    # With patience, Erlang C overstaffs, and so would understate the line.
    lean = np.floor(goal.shares * day.rates / day.service_rate)
    return max(levels, levels_for(day, np.minimum(servers, lean), start))


def least_schedule(
    day: Day, goal: IntervalGoals, *, start: int, levels: int | None = None
) -> DayPath:
    """The work of `required_schedule`. If the `levels` prove too few, it starts again with more."""
    levels = levels or likely_levels(day, goal, start)
    search = _ScheduleSearch(day, goal, _first_guess(day, goal), levels=levels, start=start)
    search.follow()
    while search.is_truncated():
        levels = max(levels_for(day, search.servers, start), rounded_levels(1.5 * levels))
        search = _ScheduleSearch(day, goal, search.servers, levels=levels, start=start)
        search.follow()
    customers = max(float(day.rates.sum() * day.length) + start, 1)
    if (share := search.overtime() / customers) > _MOST_OVERTIME:
        warnings.warn(
            f"this schedule leaves {share:.0%} of the customers to servers who have gone off duty, "
            "and whose overtime it does not count; services are too long for such short intervals, "
            "so use longer ones",
            stacklevel=3,
        )
    return search


def _first_guess(day: Day, goal: IntervalGoals) -> Schedule:
    """Erlang C for the offered load."""
    offered = offered_load(day)
    require_short_line(offered.max())
    servers = erlang_c_servers(offered, float(goal.target * day.service_rate), 1 - goal.shares)
    servers[goal.shares == 0] = 0
    while not is_stable(with_servers(day, servers)):
        servers += 1
    return servers


class _ScheduleSearch(DayPath):
    """A path that chooses its servers as it is followed."""

    def __init__(
        self, day: Day, goal: IntervalGoals, guess: Schedule, *, levels: int, start: int
    ) -> None:
        super().__init__(day, goal.target, guess, levels=levels, start=start)
        self.shares = goal.shares
        # How much a change may still grow by coming round again, as a multiple of itself.
        self.echo = 0.0

    def follow(self) -> None:
        """The whole search."""
        self._sweep()
        if self.day.periodic:
            self._close_the_cycle()
        self._trim()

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
        while not is_stable(with_servers(self.day, self.servers)):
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
        visit, gaps = Visit(np.roll(self.path[-1].end, 1)), []
        for i in itertools.chain(range(self.count), range(self.count)):
            visit = self._after(visit, i)
            gaps.append(distance(visit, self.path[i]))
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

    def _path_if_it_works(self, i: int) -> list[Visit] | None:
        """The path after a change in interval i, unless some interval then misses the goal."""
        if not is_stable(with_servers(self.day, self.servers)):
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

    def _meets(self, visit: Visit, i: int, slack: float = 0.0) -> bool:
        """Whether interval i comes within `slack` of its goal."""
        share, (lowest, highest) = self.shares[i] - slack, visit.bounds
        return share <= lowest or (share <= highest and share <= self.service_level(i, visit))
