"""The search for a MAP that is likely and also gives the waits of the replayed trace.

The loss knows only one exponential server, which keeps it to one small program. Any other queue is
reached by moving the aims of that server until the real queue meets its targets.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core.kernels import kernel
from jaxmc.fitting.binned_likelihood import BinnedTrace
from jaxmc.fitting.data import numpy_generator, time_scales
from jaxmc.fitting.families import (
    MapForm,
    MapParameters,
    erlang_map,
    grown_map,
    map_blocks,
    with_overload,
)
from jaxmc.fitting.grid import TimeGrid
from jaxmc.fitting.penalty import (
    ASKED_ONLY_PENALTY,
    FINAL_PENALTY,
    HEAVY_PENALTY,
    LIGHT_PENALTY,
    PenaltyWeights,
    WaitAims,
    matching_loss,
    wait_ratios,
)
from jaxmc.fitting.result import TRUSTED
from jaxmc.fitting.search import (
    MAPS,
    SCREENING_SEGMENTS,
    LocalOptimum,
    MultiStart,
    OrderContinuation,
)
from jaxmc.fitting.targets import WaitTargets
from jaxmc.optimize.descent import Objective
from jaxmc.processes import MAP

# The penalty makes a narrow valley, along which the last 0.1 of likelihood takes half the steps.
_NO_GAIN = 3e-7
# So many of the best starts go on to the final penalty.
_FINALISTS = 4
# A larger miss is well past its allowance, and worth a second search.
_CLOSE = 0.125
# The most corrections of the aims, and the relative change below which they have settled.
_CORRECTIONS, _SETTLED = 5, 0.01
# An aim moves by at most this factor at once, since a quantile of 0 gives no ratio to go by.
_LARGEST_CORRECTION = 2.0
# The bound on `WaitAims.sensitivity`, which is huge where nearly nobody waits at several servers.
_MOST_SENSITIVITY = 5.0

# So many of the highest orders are matched. Each gets half the starts of the next.
_MATCHED_ORDERS = 4
# Fits that serve only as starts need not converge.
_LIKELIHOOD_STEPS, _ADJUSTING_STEPS, _MATCHED_STEPS = 60, 40, 120
# The share of the user's starts that the likelihood gets, and the highest matched order.
_LIKELIHOOD_SHARE, _MATCHED_SHARE = 1 / 4, 3 / 4
# Few random overload phases come near the waits, so a start is the best of so many.
_TRIALS = 8


class WaitMatch(NamedTuple):
    """A MAP of rate 1, and its waits beside those of the trace, at all the loads of the targets."""

    model: MAP
    found: LocalOptimum
    reached: Float[np.ndarray, " loads"]
    replayed: Float[np.ndarray, " loads"]


@dataclasses.dataclass(frozen=True)
class WaitMatching:
    """The fit of a MAP of this order to intervals of mean 1, and to their waits."""

    intervals: np.ndarray
    resolution: float
    order: int
    targets: WaitTargets

    def fit(self, search: MultiStart, starts: int, key: PRNGKeyArray) -> WaitMatch:
        """The MAP that best balances likelihood and waits."""
        targets, search = self.targets, dataclasses.replace(search, no_gain=_NO_GAIN)
        replayed = targets.replayed(self.intervals, key)
        aims = self._first_aims(replayed, key)
        # Arrivals that tie may have to come faster than the quickest server works.
        trace = BinnedTrace.of(self.intervals, self.resolution, finest=targets.loads[0])
        excerpt = trace.excerpt(SCREENING_SEGMENTS)
        found, aims = self._search(search, starts, key, excerpt, aims)
        if excerpt is not trace:
            found = search(self._objective(trace, aims), [found.point])

        matches = []
        for remaining in range(_CORRECTIONS, -1, -1):
            model, one_server = self._outcome(found, trace, aims)
            if targets.is_one_exponential_server:
                return WaitMatch(model, found, one_server, replayed)
            matches.append(WaitMatch(model, found, targets.predicted(model), replayed))
            waits = _corrected(aims, one_server, matches[-1])
            if (
                not remaining
                or (aims.sensitivity * abs(np.log(waits / aims.waits))).max() < _SETTLED
            ):
                break
            aims = aims._replace(waits=waits)
            found = search(self._objective(trace, aims), [found.point])
        return min(
            matches, key=lambda match: aims.excess_weights @ (match.reached / replayed - 1) ** 2
        )

    def _search(
        self, search: MultiStart, starts: int, key: PRNGKeyArray, trace: BinnedTrace, free: WaitAims
    ) -> tuple[LocalOptimum, WaitAims]:
        """The best point for one exponential server, and the aims under which it is best."""
        random, times = numpy_generator(key), time_scales(self.intervals, self.resolution)
        final, tries, finalists = free.at(FINAL_PENALTY), [], []
        for penalty in LIGHT_PENALTY, HEAVY_PENALTY:
            overloads = OverloadSearch(search, random, trace, times, free, self.order, penalty)
            finalists += (points := overloads.best_points(starts)[:_FINALISTS])
            tries.append(search(self._objective(trace, final), points))
            found = min(tries, key=lambda found: found.history[-1])
            misses = np.abs(self._outcome(found, trace, final)[1] / final.waits - 1)
            if misses.max() <= _CLOSE:
                break
        if misses.max() <= TRUSTED:
            return found, final
        aims = free.at(ASKED_ONLY_PENALTY)
        return search(self._objective(trace, aims), [found.point, *finalists]), aims

    def _first_aims(self, replayed: np.ndarray, key: PRNGKeyArray) -> WaitAims:
        """The waits of the trace itself at one exponential server."""
        targets, waits = self.targets, replayed
        if not targets.is_one_exponential_server:
            waits = targets.replayed_at_one_server(self.intervals, key)
            waits = np.where(waits > 0, waits, replayed)
        # The wait at c servers is about that at one server c times as fast, less a constant. So a
        # relative error in the second is magnified in the first.
        sensitivity = np.clip(waits / replayed, 1, 1 if targets.servers == 1 else _MOST_SENSITIVITY)
        return WaitAims.free(targets, waits, sensitivity, span=len(self.intervals))

    def _objective(self, trace: BinnedTrace, aims: WaitAims) -> Objective:
        return Objective(matching_loss, (trace, MapForm(self.order, keeps_rate=True), aims))

    def _outcome(
        self, found: LocalOptimum, trace: BinnedTrace, aims: WaitAims
    ) -> tuple[MAP, np.ndarray]:
        """The model, and its waits at one exponential server."""
        form = MapForm(self.order, keeps_rate=True)
        D0, D1, ratios = jax.device_get(_blocks_and_ratios(found.point, trace.grid, form, aims))
        return MAP(D0, D1), aims.waits * np.maximum(ratios, 0)


@kernel
def _blocks_and_ratios(
    point: Any, grid: TimeGrid, form: MapForm, aims: WaitAims
) -> tuple[Array, ...]:
    phases, D0, D1 = map_blocks(point, grid, form)
    return D0, D1, wait_ratios(phases, D0, D1, aims.loads, aims.waits, aims.q)


def _corrected(aims: WaitAims, one_server: np.ndarray, match: WaitMatch) -> np.ndarray:
    """The waits at one exponential server at which the real queue should meet its targets."""
    bounds = 1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION
    surplus = np.clip(match.reached / match.replayed, *bounds) ** (1 / aims.sensitivity)
    return np.where(one_server > 0, one_server, aims.waits) / surplus


@dataclasses.dataclass(frozen=True)
class OverloadSearch:
    """The search up to `order` phases, of which the last few are added as overload phases.

    Waits at high load come from long periods of overload. These are few, so the likelihood barely
    sees them and would not spend a phase on one. The last few phases are therefore added one at a
    time, as overload phases or as copies of other phases. They are added to two models of each
    order: the best matched, and the likeliest after a short descent toward the waits. The second
    often wins once it has the phase that it lacks.

    The `aims` have no penalty yet, and `times` is a sorted sample of the data.
    """

    search: MultiStart
    random: np.random.Generator
    trace: BinnedTrace
    times: np.ndarray
    aims: WaitAims
    order: int
    penalty: PenaltyWeights

    def best_points(self, starts: int) -> list[np.ndarray]:
        """Where the starts of the highest order ended, best first."""
        likeliest = self._likeliest(starts)
        adjusted: dict[int, MapParameters] = {}
        matched: dict[int, MapParameters] = {}
        for k in range(max(self.order - _MATCHED_ORDERS, 0) + 1, self.order + 1):
            point = self._descend(k, [likeliest[k].point(self.order)], _ADJUSTING_STEPS).point
            count = math.ceil(starts * _MATCHED_SHARE / 2 ** (self.order - k)) - 1
            found = self._descend(
                k, [point, *self._starts(k, count, adjusted, matched)], _MATCHED_STEPS
            )
            adjusted[k], matched[k] = MapParameters.at(point, k), MapParameters.at(found.point, k)
        return [found.point, *found.runners_up]

    def _likeliest(self, starts: int) -> dict[int, MapParameters]:
        family = MAPS._replace(highest_continued=self.order)
        continuation = OrderContinuation(
            family, self.order, lambda k: self._objective(k, self.aims), self.times
        )
        starts = max(math.ceil(starts * _LIKELIHOOD_SHARE), min(starts, 4))
        fits = continuation.fit_orders(
            self.search.roughly(_LIKELIHOOD_STEPS), self.random, self.order, starts
        )
        return {fit.order: continuation.model(fit) for fit in fits}

    def _starts(
        self,
        k: int,
        count: int,
        adjusted: dict[int, MapParameters],
        matched: dict[int, MapParameters],
    ) -> list[np.ndarray]:
        """Starts of order k, made in turn from the smaller models that there are."""
        recipes = [
            (self._overload, adjusted.get(k - 1)),
            (self._overload, matched.get(k - 1)),
            (self._copy, matched.get(k - 1)),
            (self._overload, matched.get(k - 2)),
            (self._overload, adjusted.get(k - 1)),
            (self._overload, adjusted.get(k - 2)),
            (self._overload, erlang_map(k - 2) if k > 2 else None),
        ]
        possible = [(make, base) for make, base in recipes if base is not None]
        return [make(base, k) for make, base in (possible * count)[:count]]

    def _copy(self, base: MapParameters, order: int) -> np.ndarray:
        turn = int(self.random.integers(2 * (order - 1)))
        return grown_map(self.random, self.times, base, turn).point(self.order)

    def _overload(self, base: MapParameters, order: int) -> np.ndarray:
        trials = [self._with_overload(base, order).point(self.order) for _ in range(_TRIALS)]
        return self._descend(order, trials, steps=1).point

    def _with_overload(self, base: MapParameters, order: int) -> MapParameters:
        """Add a phase that overloads the server at one of the loads: barely, or at times by far.

        A stay in it brings from about one to a hundred times the queue length at that load. With
        two phases to add, it is faster and an idle phase follows, so that the waits grow less
        steeply with load.
        """
        random, aims = self.random, self.aims
        k = random.integers(len(aims.loads))
        rate = random.uniform(0.95, 1.3) / aims.loads[k] * 30 ** max(random.uniform(-2, 1), 0)
        queue, share = aims.waits[k] / aims.loads[k], 0.4 * 0.03 ** random.random()
        count, rest = queue * 100 ** random.uniform(-0.3, 1), 0.0
        if order - len(base.moves) > 1:
            count, rest = queue / share * 3 ** random.uniform(-1, 1), random.uniform(0.5, 1.5)
            rate *= 10 ** random.random()
        count = min(1 + count, aims.span)
        return with_overload(base, rate=rate, count=count, share=share, rest=rest)

    def _objective(self, order: int, aims: WaitAims) -> Objective:
        return Objective(matching_loss, (self.trace, MapForm(order, keeps_rate=True), aims))

    def _descend(self, order: int, points: list[np.ndarray], steps: int) -> LocalOptimum:
        return self.search.roughly(steps)(
            self._objective(order, self.aims.at(self.penalty)), points
        )
