"""Fitting through the queue.

The search knows only one exponential server, which keeps it to one small program. Any other queue
is reached by moving the aims of that server until the real queue meets its targets.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core.kernels import kernel
from jaxmc.fitting import inputs
from jaxmc.fitting.data import Grid
from jaxmc.fitting.families import Form, map_blocks
from jaxmc.fitting.grid_likelihood import Trace
from jaxmc.fitting.penalty import FIRM, GENTLE, ONLY_AS_ASKED, STERN, Aims, matching_loss
from jaxmc.fitting.result import TRUSTED
from jaxmc.fitting.search import SCREENING_SEGMENTS, Found, Search
from jaxmc.fitting.spells import Spells
from jaxmc.fitting.targets import Targets
from jaxmc.fitting.waits import wait_ratios
from jaxmc.optimize.descent import Objective
from jaxmc.processes import MAP

# The penalty makes a narrow valley, along which the last 0.1 of likelihood takes half the steps.
_NO_GAIN = 3e-7
# So many of the best starts go on to the firm penalty.
_FINALISTS = 4
# A larger miss is well past its allowance, and worth a second search.
_CLOSE = 0.125
# The aims are moved at most so often, and no more once they would all move by less than this.
_CORRECTIONS, _SETTLED = 5, 0.01
# Nor do they move by more than this factor at once, since a quantile of 0 says only "more".
_LARGEST_CORRECTION = 2.0
# A wait that is a smaller part than 1 in this of the plain one is steered no more closely.
_MOST_LEVERAGE = 5.0


class Match(NamedTuple):
    """A MAP of rate 1, and its waits beside those of the trace, at all the loads of the targets."""

    model: MAP
    found: Found
    reached: Float[np.ndarray, " loads"]
    replayed: Float[np.ndarray, " loads"]


@dataclasses.dataclass(frozen=True)
class Matching:
    """The fit of a MAP of this order to intervals of mean 1, and to their waits."""

    intervals: np.ndarray
    resolution: float
    order: int
    targets: Targets

    def fit(self, run: Search, starts: int, key: PRNGKeyArray) -> Match:
        """The MAP that best balances likelihood and waits."""
        targets, run = self.targets, dataclasses.replace(run, no_gain=_NO_GAIN)
        replayed = targets.replayed(self.intervals, key)
        aims = self._first_aims(replayed, key)
        # Arrivals that tie may have to come faster than the quickest server works.
        trace = Trace.of(self.intervals, self.resolution, finest=targets.loads[0])
        excerpt = trace.excerpt(SCREENING_SEGMENTS)
        found, aims = self._search(run, starts, key, excerpt, aims)
        if excerpt is not trace:
            found = run(self._objective(trace, aims), [found.point])

        matches = []
        for remaining in range(_CORRECTIONS, -1, -1):
            model, plain = self._outcome(found, trace, aims)
            if targets.is_plain:
                return Match(model, found, plain, replayed)
            matches.append(Match(model, found, targets.predicted(model), replayed))
            waits = _corrected(aims, plain, matches[-1])
            if not remaining or (aims.leverage * abs(np.log(waits / aims.waits))).max() < _SETTLED:
                break
            aims = aims._replace(waits=waits)
            found = run(self._objective(trace, aims), [found.point])
        return min(matches, key=lambda match: aims.stiffness @ (match.reached / replayed - 1) ** 2)

    def _search(
        self, run: Search, starts: int, key: PRNGKeyArray, trace: Trace, free: Aims
    ) -> tuple[Found, Aims]:
        """The best point for one exponential server, and the prices at which it is so."""
        random, times = inputs.generator(key), inputs.scales(self.intervals, self.resolution)
        firm, tries, finalists = free.at(FIRM), [], []
        for prices in GENTLE, STERN:
            spells = Spells(run, random, trace, times, free, self.order, prices)
            finalists += (points := spells.best_points(starts)[:_FINALISTS])
            tries.append(run(self._objective(trace, firm), points))
            found = min(tries, key=lambda found: found.history[-1])
            misses = np.abs(self._outcome(found, trace, firm)[1] / firm.waits - 1)
            if misses.max() <= _CLOSE:
                break
        if misses.max() <= TRUSTED:
            return found, firm
        aims = free.at(ONLY_AS_ASKED)
        return run(self._objective(trace, aims), [found.point, *finalists]), aims

    def _first_aims(self, replayed: np.ndarray, key: PRNGKeyArray) -> Aims:
        """The waits of the trace itself at one exponential server."""
        targets, waits = self.targets, replayed
        if not targets.is_plain:
            waits = targets.replayed_plainly(self.intervals, key)
            waits = np.where(waits > 0, waits, replayed)
        # Several servers take about a constant off the wait at one that is as fast as all of them.
        leverage = np.clip(waits / replayed, 1, 1 if targets.servers == 1 else _MOST_LEVERAGE)
        return Aims.free(targets, waits, leverage, span=len(self.intervals))

    def _objective(self, trace: Trace, aims: Aims) -> Objective:
        return Objective(matching_loss, (trace, Form(self.order, keeps_rate=True), aims))

    def _outcome(self, found: Found, trace: Trace, aims: Aims) -> tuple[MAP, np.ndarray]:
        """The model, and its waits at one exponential server."""
        form = Form(self.order, keeps_rate=True)
        D0, D1, ratios = jax.device_get(_blocks_and_ratios(found.point, trace.grid, form, aims))
        return MAP(D0, D1), aims.waits * np.maximum(ratios, 0)


@kernel
def _blocks_and_ratios(point: Any, grid: Grid, form: Form, aims: Aims) -> tuple[Array, ...]:
    phases, D0, D1 = map_blocks(point, grid, form)
    return D0, D1, wait_ratios(phases, D0, D1, aims.loads, aims.waits, aims.q)


def _corrected(aims: Aims, plain: np.ndarray, match: Match) -> np.ndarray:
    """The waits at one exponential server at which the real queue should meet its targets."""
    bounds = 1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION
    surplus = np.clip(match.reached / match.replayed, *bounds) ** (1 / aims.leverage)
    return np.where(plain > 0, plain, aims.waits) / surplus
