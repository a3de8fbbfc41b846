"""The search for a MAP that is likely and also gives the waits.

Waits at high load come from long spells of overload. These are few, so the likelihood barely sees
them and would not spend a phase on one. So the last few phases are added one at a time, each as a
spell or as a copy of another, to the best models so far: the likeliest once it is
bent toward the waits, and the best matched.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxmc.fitting.families import Form, Jumps
from jaxmc.fitting.grid_likelihood import Trace
from jaxmc.fitting.ladder import MAPS, Ladder
from jaxmc.fitting.penalty import GENTLE, Aims, matching_loss
from jaxmc.fitting.search import Search
from jaxmc.fitting.starts import grown_map, with_spells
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

    def best_points(self, starts: int) -> list[np.ndarray]:
        """Where the starts of the highest order ended under a gentle penalty, best first."""
        likeliest, run = self._likeliest(starts), self._briefly(_MATCHED_STEPS)
        bent: dict[int, Jumps] = {}
        matched: dict[int, Jumps] = {}
        for k in range(max(self.order - _MATCHED_ORDERS, 0) + 1, self.order + 1):
            objective, stage = self._objective(k, self.aims.at(GENTLE)), f"waits, order {k}"
            point = self._briefly(_BENDING_STEPS)(objective, [likeliest[k].point(self.order)], stage).point
            bent[k], makers = Jumps.at(point, k), self._makers(k, objective, bent, matched)
            count = math.ceil(starts * _MATCHED_SHARE / 2 ** (self.order - k)) - 1
            found = run(objective, [point, *(make() for make in itertools.islice(itertools.cycle(makers), count))], stage)
            matched[k] = Jumps.at(found.point, k)
        return [found.point, *found.rivals]

    def _likeliest(self, starts: int) -> dict[int, Jumps]:
        family = MAPS._replace(highest_rung=self.order)
        ladder = Ladder(family, self.order, lambda k: self._objective(k, self.aims), self.times)
        starts = max(math.ceil(starts * _LIKELIHOOD_SHARE), min(starts, 4))
        rungs = ladder.climb(self._briefly(_LIKELIHOOD_STEPS), self.random, self.order, starts)
        return {rung.order: ladder.model(rung) for rung in rungs}

    def _makers(
        self, k: int, objective: Objective, bent: dict[int, Jumps], matched: dict[int, Jumps]
    ) -> list[Callable[[], np.ndarray]]:
        """The ways to make a start of order k from the smaller models that there are."""

        def spell(base: Jumps) -> Callable[[], np.ndarray]:
            def make() -> np.ndarray:
                trials = [self._with_spells(base, k).point(self.order) for _ in range(_TRIALS)]
                return self._briefly(1)(objective, trials, "spells").point

            return make

        def copy(base: Jumps) -> Callable[[], np.ndarray]:
            def make() -> np.ndarray:
                turn = int(self.random.integers(2 * k - 2))
                return grown_map(self.random, self.times, base, turn).point(self.order)

            return make

        recipes = [
            (spell, bent.get(k - 1)),
            (spell, matched.get(k - 1)),
            (copy, matched.get(k - 1)),
            (spell, matched.get(k - 2)),
            (spell, bent.get(k - 1)),
            (spell, bent.get(k - 2)),
        ]
        return [recipe(base) for recipe, base in recipes if base is not None]

    def _with_spells(self, base: Jumps, order: int) -> Jumps:
        """Spells that overload the server near one of the loads, or that are far faster."""
        random, aims = self.random, self.aims
        k = random.integers(len(aims.loads))
        rate = random.uniform(0.95, 1.3) / aims.loads[k] * 30 ** max(random.uniform(-2, 1), 0)
        count = min(1 + aims.waits[k] / aims.loads[k] * 100 ** random.uniform(-0.3, 1), aims.span)
        rest = random.uniform(0.3, 1.5) if order - len(base.moves) > 1 else 0
        share = 0.4 * 0.03 ** random.random()
        return with_spells(base, rate=rate, count=count, share=share, rest=rest)

    def _objective(self, order: int, aims: Aims) -> Objective:
        return Objective(matching_loss, (self.trace, Form(order, keeps_rate=True), aims))

    def _briefly(self, steps: int) -> Search:
        return dataclasses.replace(self.run, max_steps=min(self.run.max_steps, steps))
