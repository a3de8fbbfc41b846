"""A log cut into whole days or long blocks, whose differences show how far to trust it.

Waits come in runs, so a bootstrap must draw blocks and not requests. It draws them with the waits
that they had in the replay of the whole log, which keeps the backlog that each inherited.
"""

import bisect
import functools
import math

import numpy as np

from jaxmc.planning.plan.records import Resampling, Trend
from jaxmc.planning.plan.trial import Trial, least_count
from jaxmc.simulation.recursion import Times

# Fewer days than this have too few combinations for an interval. Such a log gets equal blocks.
_LEAST_DAYS, _EQUAL_BLOCKS = 5, 20
# A log of years has several days to a block, which bounds the table of draws.
_MOST_BLOCKS = 1000
# Each end of a 95% interval leaves out 25 of these.
_RESAMPLES, _ENDS = 1000, (0.025, 0.975)
# A trend is a change of over 15% that is also 2.5 standard errors, as the blocks vary.
_LEAST_CHANGE, _LEAST_ERRORS = 1.15, 2.5


class Blocks:
    """The blocks of a trial that lasts some time. `day` is a day in its unit, if that is known."""

    def __init__(self, trial: Trial, day: float | None) -> None:
        self.trial, self.whole_days = trial, False
        self.length, self.complete = trial.span / _EQUAL_BLOCKS, _EQUAL_BLOCKS
        if day is not None and trial.span >= _LEAST_DAYS * day:
            self.whole_days, self.length = True, day * math.ceil(trial.span / day / _MOST_BLOCKS)
            self.complete = int(trial.span // self.length)
        last = self.complete if self.whole_days else self.complete - 1
        self.block = np.minimum(trial.times // self.length, last).astype(int)
        _, self.firsts, sizes = np.unique(self.block, return_index=True, return_counts=True)
        # A fixed seed makes a plan repeatable. `draws[r, b]` counts block b in resample r.
        chances = np.full(len(sizes), 1 / len(sizes))
        self.draws = np.random.default_rng(0).multinomial(len(sizes), chances, _RESAMPLES)
        self.needed = trial.needed(self.draws @ sizes)

    def resampling(self, servers: int) -> Resampling:
        """The interval of the servers needed, where the log itself needs `servers`."""

        @functools.cache
        def chance(count: int) -> float:
            return self._chance(self.trial.waits(count), self.trial.longest_allowed)

        low = least_count(lambda count: chance(count) >= _ENDS[0], servers)
        high = least_count(lambda count: chance(count) >= _ENDS[1], servers)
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
        work, work_differs = self._change(self.trial.services)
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
