"""Fitting one order after another, so that a higher order never scores worse.

Each order starts from the best model of the one below, and keeps that model if it finds no
better. What happens at an order does not depend on how many more are to come.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmc.fitting.families import Jumps, Series
from jaxmc.fitting.search import Found, Search
from jaxmc.fitting.starts import fresh_map, fresh_series, grown_map, grown_series
from jaxmc.optimize.descent import Objective

# However dear or easy an order, it gets two starts of each kind, if the user allows as many.
_FEWEST_STARTS = 4


class Family(NamedTuple):
    """A kind of model: how a point is read, where to start, and how hard to look at each order."""

    layout: type[Jumps] | type[Series]
    fresh: Callable[..., Any]
    grown: Callable[..., Any]
    # The share of the user's starts that an order gets.
    effort: Callable[[int], float]
    # Above this order, only the one that was asked for is fitted.
    highest_rung: int


# A MAP of low order has few local optima. A law of high order gains little from fresh starts.
MAPS = Family(Jumps, fresh_map, grown_map, lambda order: (order / 5) ** 2, highest_rung=7)
LAWS = Family(Series, fresh_series, grown_series, lambda order: (8 / order) ** 2, highest_rung=30)


class Rung(NamedTuple):
    """The best model of one order, and its score."""

    order: int
    found: Found
    score: float


@dataclasses.dataclass(frozen=True)
class Ladder:
    """A search among points of `size` phases.

    Attributes:
        objective: The loss of each order.
        times: A sorted sample of the data, which sets the scales of the starts.
        score: The exact likelihood of a point of some order, or None to go by the loss.
    """

    family: Family
    size: int
    objective: Callable[[int], Objective]
    times: np.ndarray
    score: Callable[[np.ndarray, int], float] | None = None

    def climb(
        self, run: Search, random: np.random.Generator, order: int, starts: int
    ) -> Iterator[Rung]:
        """The fits of rising order, up to this one."""
        below = None
        for k in [*range(1, min(order, self.family.highest_rung + 1)), order]:
            count = min(starts, max(math.ceil(starts * self.family.effort(k)), _FEWEST_STARTS))
            models = [self._start(random, k, below, turn) for turn in range(count if below else 1)]
            points = [model.point(self.size) for model in models]
            found = run(self.objective(k), points)
            rung = Rung(k, found, self.score(found.point, k) if self.score else -found.history[-1])
            if below is not None and not rung.score > below.score:
                point = self.model(below).point(self.size)
                settled = below.found.converged and found.converged
                rung = Rung(k, Found(point, settled, below.found.history), below.score)
            yield (below := rung)

    def model(self, rung: Rung) -> Any:
        """The parameters of a rung, without the spare phases."""
        return self.family.layout.at(rung.found.point, rung.order)

    def _start(self, random: np.random.Generator, order: int, below: Rung | None, turn: int) -> Any:
        if below is None or turn % 2:
            return self.family.fresh(random, self.times, order, turn // 2)
        model = self.model(below)
        for _ in range(order - below.order):
            model = self.family.grown(random, self.times, model, turn // 2)
        return model
