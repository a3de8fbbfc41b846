"""How far to trust a plan: a block bootstrap, Erlang C, other checks, and their warnings."""

import bisect
import functools
import math
from collections.abc import Iterator

import numpy as np

from jaxmc.planning.erlang import erlang_c_servers
from jaxmc.planning.plan.demand import Demand
from jaxmc.planning.plan.records import CoarseClock, HalvesComparison, Plan, Resampling, Trend
from jaxmc.simulation.recursion import Times

# Fewer days than this have too few combinations for an interval. Such a log gets equal blocks.
_LEAST_DAYS, _EQUAL_BLOCKS = 5, 20
# A log of years has several days to a block, which bounds the table of draws.
_MOST_BLOCKS = 1000
# The number of resamples, and the levels of the two ends of a 95% interval.
_RESAMPLES, _ENDS = 1000, (0.025, 0.975)
# A trend is a change of over 15% that is also 2.5 standard errors, as the blocks vary.
_LEAST_CHANGE, _LEAST_ERRORS = 1.15, 2.5

# Erlang's formula takes a term for each server.
_MOST_SERVERS = 10_000_000

# A clock moves each wait by up to one tick, which matters from this share of the target on.
_COARSE = 0.1
# A fitted model is expected to come this close to the replay.
_FIT_TOLERANCE = 0.15


class BlockBootstrap:
    """A log cut into whole days or long blocks, which are resampled for confidence intervals.

    Waits come in runs, so a bootstrap must draw blocks and not requests. It draws them with the
    waits that they had in the replay of the whole log, which keeps the backlog that each inherited.
    The log must last some time. `day` is a day in its unit, if that is known.
    """

    def __init__(self, demand: Demand, day: float | None) -> None:
        self.demand, self.whole_days = demand, False
        self.length, self.complete = demand.span / _EQUAL_BLOCKS, _EQUAL_BLOCKS
        if day is not None and demand.span >= _LEAST_DAYS * day:
            self.whole_days, self.length = True, day * math.ceil(demand.span / day / _MOST_BLOCKS)
            self.complete = int(demand.span // self.length)
        last = self.complete if self.whole_days else self.complete - 1
        self.block = np.minimum(demand.times // self.length, last).astype(int)
        _, self.firsts, sizes = np.unique(self.block, return_index=True, return_counts=True)
        # A fixed seed makes a plan repeatable. `draws[r, b]` counts block b in resample r.
        chances = np.full(len(sizes), 1 / len(sizes))
        self.draws = np.random.default_rng(0).multinomial(len(sizes), chances, _RESAMPLES)
        self.requests = self.draws @ sizes
        self.needed = demand.needed(self.requests)

    def resampling(self, servers: int) -> Resampling:
        """The interval of the servers needed, where the log itself needs `servers`."""

        @functools.cache
        def excesses(count: int) -> np.ndarray:
            """The excess of late requests that each end's share of the resamples stays within."""
            is_late = self.demand.waits(count) > self.demand.longest_allowed
            late = self.draws @ np.add.reduceat(is_late, self.firsts, dtype=int)
            ranks = np.rint(np.multiply(_ENDS, _RESAMPLES)).astype(int) - 1
            return np.sort(self.demand.excess(late, self.requests))[ranks]

        low = self.demand.least_count(lambda count: excesses(count)[0], servers)
        high = self.demand.least_count(lambda count: excesses(count)[1], servers)
        return Resampling((low, high), len(self.firsts), self.length, self.whole_days)

    def quantile_interval(self, waits: Times) -> tuple[float, float]:
        """The interval of the `q` quantile of these waits."""
        values = np.unique(waits)
        chance = functools.partial(self._chance, waits)
        low, high = (float(values[bisect.bisect_left(values, end, key=chance)]) for end in _ENDS)
        return low, high

    def trend(self) -> Trend:
        """The later half of the complete blocks against the earlier."""
        arrivals, arrivals_differ = self._change(None)
        work, work_differs = self._change(self.demand.work)
        return Trend(arrivals, work, significant=arrivals_differ or work_differs)

    def _chance(self, waits: Times, limit: float) -> float:
        """The share of the resamples in which enough waits are within `limit`."""
        within = np.add.reduceat(waits <= limit, self.firsts, dtype=int)
        return float(np.mean(self.draws @ within >= self.needed))

    def _change(self, weights: Times | None) -> tuple[float, bool]:
        totals = np.bincount(self.block, weights, self.complete)[: self.complete]
        half = self.complete // 2
        early, late = totals[:half], totals[-half:]
        before, after = float(early.mean()), float(late.mean())
        error = math.sqrt((early.var(ddof=1) + late.var(ddof=1)) / half)
        large = max(before, after) > _LEAST_CHANGE * min(before, after)
        ratio = after / before if before else math.inf if after else 1.0
        return ratio, large and abs(after - before) > _LEAST_ERRORS * error


def erlang_c_quantile(demand: Demand, servers: int) -> float:
    """The `q` quantile of the wait in M/M/c, where P(W > t) = C exp(-(c - a) t / E[S])."""
    if demand.sizes is not None:
        return math.nan
    offered = demand.offered
    if offered == 0:
        return 0.0
    if offered >= servers or demand.q == 1:
        return math.inf
    with np.errstate(over="ignore"):
        blocked = 1 / (1 + np.cumprod(np.arange(servers, 0, -1) / offered).sum())
    delayed = blocked / (1 - (1 - blocked) * offered / servers)
    decays = math.log(max(delayed / (1 - demand.q), 1))
    return decays * float(demand.services.mean()) / (servers - offered)


def erlang_c_answer(demand: Demand) -> int | None:
    """The least number that meets the target in M/M/c, if any does. It knows nothing of sizes."""
    if demand.sizes is not None or demand.q == 1 or demand.offered > _MOST_SERVERS:
        return None
    if demand.offered == 0:
        return 1
    target = demand.target / float(demand.services.mean())
    return int(erlang_c_servers(np.array([demand.offered]), target, 1 - demand.q)[0])


def halves(demand: Demand, servers: int) -> HalvesComparison | None:
    """Plan for the first half of the requests, and try that on the second."""
    if (middle := len(demand.times) // 2) == 0:
        return None
    first = demand.part(slice(middle)).least_servers(servers)
    later = demand.part(slice(middle, None))
    return HalvesComparison(first, later.least_servers(servers), later.summary(later.waits(first)))


def coarse_clock(demand: Demand, servers: int, tick: float) -> CoarseClock | None:
    """The answer again, with the requests of each tick spread evenly over it."""
    if tick <= _COARSE * demand.target:
        return None
    ticks, firsts, sizes = np.unique(demand.times, return_index=True, return_counts=True)
    if sizes.max() == 1:
        return None
    spacing = np.minimum(tick, np.diff(ticks, append=np.inf)) / sizes
    place = np.arange(len(demand.times)) - firsts.repeat(sizes)
    spread = demand.at(demand.times + place * spacing.repeat(sizes)).least_servers(servers)
    # Beside a target of 0 every clock is coarse, so it is reported only if it changes the answer.
    return CoarseClock(tick, servers, spread) if demand.target > 0 or spread != servers else None


def warnings_about(plan: Plan, demand: Demand) -> Iterator[str]:
    """A sentence for each diagnostic that the plan fails."""
    if (clock := plan.coarse_clock) is not None:
        yield (
            f"the log's clock ticks every {clock.tick:g} {plan.unit or 'time units'}, which is "
            f"coarse beside the target: the servers needed are {clock.together} if requests that "
            f"tie came together, and {clock.spread} if they were spread evenly over the tick"
        )
    if plan.trend is not None and plan.trend.significant:
        yield (
            f"traffic is trending: the later half of the log has {plan.trend.arrivals:.3g} times "
            f"the arrivals of the earlier and {plan.trend.work:.3g} times the work, so plan on "
            f"recent requests{' and allow for growth' * (plan.trend.work > 1)}"
        )
    if demand.span > 0 and demand.offered > plan.servers:
        yield (
            f"the load is {demand.offered / plan.servers:.3g}, so the backlog keeps growing, and "
            "the target is met only because the log ends"
        )
    if plan.q < 1 and demand.needed(len(demand.times)) == len(demand.times):
        yield (
            f"{len(demand.times):,} requests are too few for percentile {100 * plan.q:g}, "
            "which is then just their longest wait"
        )
    if (fit := plan.fit) is not None and max(abs(fit.error), fit.worst_error) > _FIT_TOLERANCE:
        yield (
            f"the fitted model gives a percentile of {fit.quantile:.3g} where the replay gives "
            f"{plan.waits.quantile:.3g}, and is up to {fit.worst_error:.0%} off at nearby loads; "
            "trust the replay, or fit a higher order"
        )
