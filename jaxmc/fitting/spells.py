"""The search for a MAP that is likely and also gives the waits.

Waits at high load come from long spells of overload. These are few, so the likelihood barely sees
them and would not spend a phase on one. The last few phases are therefore added one at a time, as
spells or as copies of other phases. They are added to two models of each order: the best matched,
and the likeliest, bent toward the waits. The second often wins once it has the phase that it lacks.
"""

import dataclasses
import math

import numpy as np

from jaxmc.fitting.families import Form, Jumps
from jaxmc.fitting.grid_likelihood import Trace
from jaxmc.fitting.ladder import MAPS, Ladder
from jaxmc.fitting.penalty import Aims, Prices, matching_loss
from jaxmc.fitting.search import Found, Search
from jaxmc.fitting.starts import erlang_map, grown_map, with_spells
from jaxmc.optimize.descent import Objective

# So many of the highest orders are matched. Each gets half the starts of the next.
_MATCHED_ORDERS = 4
# Fits that serve only as starts need not converge.
_LIKELIHOOD_STEPS, _BENDING_STEPS, _MATCHED_STEPS = 60, 40, 120
# The share of the user's starts that the likelihood gets, and the highest matched order.
_LIKELIHOOD_SHARE, _MATCHED_SHARE = 1 / 4, 3 / 4
# Few random spells come near the waits, so a start is the best of so many.
_TRIALS = 8


@dataclasses.dataclass(frozen=True)
class Spells:
    """The search up to `order` phases. The `aims` are free, and `times` is a sorted sample."""

    run: Search
    random: np.random.Generator
    trace: Trace
    times: np.ndarray
    aims: Aims
    order: int
    prices: Prices

    def best_points(self, starts: int) -> list[np.ndarray]:
        """Where the starts of the highest order ended, best first."""
        likeliest = self._likeliest(starts)
        bent: dict[int, Jumps] = {}
        matched: dict[int, Jumps] = {}
        for k in range(max(self.order - _MATCHED_ORDERS, 0) + 1, self.order + 1):
            point = self._descend(k, [likeliest[k].point(self.order)], _BENDING_STEPS).point
            count = math.ceil(starts * _MATCHED_SHARE / 2 ** (self.order - k)) - 1
            found = self._descend(
                k, [point, *self._starts(k, count, bent, matched)], _MATCHED_STEPS
            )
            bent[k], matched[k] = Jumps.at(point, k), Jumps.at(found.point, k)
        return [found.point, *found.rivals]

    def _likeliest(self, starts: int) -> dict[int, Jumps]:
        family = MAPS._replace(highest_rung=self.order)
        ladder = Ladder(family, self.order, lambda k: self._objective(k, self.aims), self.times)
        starts = max(math.ceil(starts * _LIKELIHOOD_SHARE), min(starts, 4))
        rungs = ladder.climb(self.run.roughly(_LIKELIHOOD_STEPS), self.random, self.order, starts)
        return {rung.order: ladder.model(rung) for rung in rungs}

    def _starts(
        self, k: int, count: int, bent: dict[int, Jumps], matched: dict[int, Jumps]
    ) -> list[np.ndarray]:
        """Starts of order k, made in turn from the smaller models that there are."""
        recipes = [
            (self._spell, bent.get(k - 1)),
            (self._spell, matched.get(k - 1)),
            (self._copy, matched.get(k - 1)),
            (self._spell, matched.get(k - 2)),
            (self._spell, bent.get(k - 1)),
            (self._spell, bent.get(k - 2)),
            (self._spell, erlang_map(k - 2) if k > 2 else None),
        ]
        possible = [(make, base) for make, base in recipes if base is not None]
        return [make(base, k) for make, base in (possible * count)[:count]]

    def _copy(self, base: Jumps, order: int) -> np.ndarray:
        turn = int(self.random.integers(2 * (order - 1)))
        return grown_map(self.random, self.times, base, turn).point(self.order)

    def _spell(self, base: Jumps, order: int) -> np.ndarray:
        trials = [self._with_spells(base, order).point(self.order) for _ in range(_TRIALS)]
        return self._descend(order, trials, steps=1).point

    def _with_spells(self, base: Jumps, order: int) -> Jumps:
        """Spells that overload the server near one of the loads, or a third of the time far faster.

        They are about as long as the queue there, or up to a hundred times so. With two phases to
        add, they are faster and a silence follows each, so the waits grow less steeply with load.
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
        return with_spells(base, rate=rate, count=count, share=share, rest=rest)

    def _objective(self, order: int, aims: Aims) -> Objective:
        return Objective(matching_loss, (self.trace, Form(order, keeps_rate=True), aims))

    def _descend(self, order: int, points: list[np.ndarray], steps: int) -> Found:
        return self.run.roughly(steps)(self._objective(order, self.aims.at(self.prices)), points)
