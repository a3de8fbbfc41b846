"""The search for the likeliest model: many starts at each order, and continuation in the order.

The starts compete by successive halving. Each order starts from the best model of the one below,
and keeps that model if it finds no better, so a higher order never scores worse. What happens at
an order does not depend on how many more are to come.
"""

import dataclasses
import functools
import inspect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmc.core.arrays import kernel_settings, whole_number
from jaxmc.core.compiling import compiler_options
from jaxmc.core.progress import Progress
from jaxmc.core.status import ConvergenceError
from jaxmc.fitting.families import (
    MapParameters,
    SeriesParameters,
    fresh_map,
    fresh_series,
    grown_map,
    grown_series,
)
from jaxmc.optimize.descent import Descent, DescentState, Objective, Scaling, advance
from jaxmc.optimize.minimize import descent_for

if TYPE_CHECKING:
    import optax

# The worse half of the starts is dropped after this many steps, and again each time that doubles.
_FIRST_HALVING = 20
# So many starts run to the end.
_FINALISTS = 2
# A gain in log-likelihood for each sample that counts as none: 0.01 in a million samples.
_NO_GAIN = 1e-8
# The starts compete on this many segments of a long trace, and the winner alone sees them all.
SCREENING_SEGMENTS = 16

# Every order gets at least two fresh and two grown starts, if the user allows as many.
_FEWEST_STARTS = 4


class LocalOptimum(NamedTuple):
    """Where the best descent ended, its least loss after each step, and where the others ended."""

    point: Float[np.ndarray, " p"]
    converged: bool
    history: Float[np.ndarray, " steps"]
    runners_up: Sequence[np.ndarray] = ()


class _Candidate(NamedTuple):
    state: DescentState
    history: Float[np.ndarray, " steps"]


@dataclasses.dataclass(frozen=True)
class MultiStart:
    """The user's options, to be applied to each stage of a fit, and the count of its steps."""

    max_steps: int
    optimizer: "optax.GradientTransformation | None"
    bar: Progress
    no_gain: float = _NO_GAIN
    is_rough: bool = False

    @classmethod
    def of(cls, aim: str, max_steps: int, optimizer: Any, progress: bool | None) -> "MultiStart":
        """A search to run within `with search.bar`. How many steps it will take is not known."""
        bar = Progress(f"fitting {aim}", total=0, unit="step", show=progress)
        return cls(whole_number("max_steps", max_steps, 1), optimizer, bar)

    def roughly(self, steps: int) -> "MultiStart":
        """The same for a stage that only prepares starts, and so need not converge."""
        return dataclasses.replace(self, max_steps=min(self.max_steps, steps), is_rough=True)

    def __call__(self, objective: Objective, points: Sequence[Any]) -> LocalOptimum:
        """Descend from every point, and spend most steps on those that lead."""
        scaling = Scaling.logarithmic(np.float64, gain=self.no_gain)
        descent = jax.device_put(descent_for(self.optimizer, objective, scaling, points[0]))
        candidates = [_Candidate(jax.device_put(descent.start(x)), np.empty(0)) for x in points]

        # One descent is too small to occupy a second core, so several run in parallel.
        one_round = _for_any_thread(descent, candidates[0].state)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for remaining, limit in self._stages(len(points)):
                candidates[:remaining] = _run(
                    pool, one_round, candidates[:remaining], limit, self.bar
                )
                candidates.sort(key=lambda candidate: jax.device_get(candidate.state.value))

        state, history = jax.device_get(candidates[0])
        if not np.isfinite(state.value):
            raise ConvergenceError("the fit failed: no start gave a finite loss")
        converged = not self.is_rough and bool(descent.has_converged(state))
        runners_up = jax.device_get([candidate.state.point for candidate in candidates[1:]])
        return LocalOptimum(state.point, converged, history, runners_up)

    def _stages(self, remaining: int) -> Iterator[tuple[int, int]]:
        """How many starts remain at each stage, and the step that they run to."""
        limit = _FIRST_HALVING
        while remaining > _FINALISTS and limit < self.max_steps:
            yield remaining, limit
            remaining, limit = math.ceil(remaining / 2), 2 * limit
        yield remaining, self.max_steps


@functools.cache
def _advance() -> Any:
    """Unlike the kernel, this can be compiled ahead of its call."""
    return jax.jit(kernel_settings(inspect.unwrap(advance)), compiler_options=compiler_options())


def _for_any_thread(
    descent: Descent, state: DescentState
) -> Callable[[_Candidate, int], _Candidate]:
    """One round of a descent.

    JAX's settings belong to a thread. So the caller's thread compiles the program and places the
    arrays, under whatever device, precision and checks it has chosen, and a worker only runs it.
    """
    program = _advance().lower(descent, state, np.int32(0)).compile()

    def one_round(candidate: _Candidate, limit: Any) -> _Candidate:
        state, values = program(descent, candidate.state, limit)
        values = jax.device_get(values)
        return _Candidate(state, np.append(candidate.history, values[np.isfinite(values)]))

    return one_round


def _run(
    pool: ThreadPoolExecutor,
    one_round: Callable,
    candidates: list[_Candidate],
    limit: int,
    bar: Progress,
) -> list[_Candidate]:
    """Advance every candidate to step `limit`."""

    def is_going(candidate: _Candidate) -> bool:
        return len(candidate.history) < limit and not jax.device_get(candidate.state.stopped)

    placed = jax.device_put(np.int32(limit))
    while going := [k for k, candidate in enumerate(candidates) if is_going(candidate)]:
        rounds = pool.map(one_round, [candidates[k] for k in going], [placed] * len(going))
        for k, candidate in zip(going, rounds, strict=True):
            bar.advance(len(candidate.history) - len(candidates[k].history))
            candidates[k] = candidate
    return candidates


class ModelFamily(NamedTuple):
    """A kind of model: how a point is read, where to start, and how hard to look at each order."""

    layout: type[MapParameters] | type[SeriesParameters]
    fresh: Callable[..., Any]
    grown: Callable[..., Any]
    # The share of the user's starts that an order gets.
    effort: Callable[[int], float]
    # Above this order, only the one that was asked for is fitted.
    highest_continued: int


# A MAP of low order has few local optima. A law of high order gains little from fresh starts.
MAPS = ModelFamily(
    MapParameters, fresh_map, grown_map, lambda order: (order / 5) ** 2, highest_continued=7
)
LAWS = ModelFamily(
    SeriesParameters,
    fresh_series,
    grown_series,
    lambda order: (8 / order) ** 2,
    highest_continued=30,
)


class OrderFit(NamedTuple):
    """The best model of one order, and its score."""

    order: int
    found: LocalOptimum
    score: float


@dataclasses.dataclass(frozen=True)
class OrderContinuation:
    """Fits of rising order, each started from the one below, as points of `size` phases.

    Attributes:
        objective: The loss of each order.
        times: A sorted sample of the data, which sets the scales of the starts.
        score: The exact likelihood of a point of some order, or None to go by the loss.
    """

    family: ModelFamily
    size: int
    objective: Callable[[int], Objective]
    times: np.ndarray
    score: Callable[[np.ndarray, int], float] | None = None

    def fit_orders(
        self, search: MultiStart, random: np.random.Generator, order: int, starts: int
    ) -> Iterator[OrderFit]:
        """The fits of rising order, up to this one."""
        below = None
        for k in [*range(1, min(order, self.family.highest_continued + 1)), order]:
            count = min(starts, max(math.ceil(starts * self.family.effort(k)), _FEWEST_STARTS))
            models = [self._start(random, k, below, turn) for turn in range(count if below else 1)]
            points = [model.point(self.size) for model in models]
            found = search(self.objective(k), points)
            fit = OrderFit(
                k, found, self.score(found.point, k) if self.score else -found.history[-1]
            )
            if below is not None and not fit.score > below.score:
                point = self.model(below).point(self.size)
                settled = below.found.converged and found.converged
                fit = OrderFit(k, LocalOptimum(point, settled, below.found.history), below.score)
            yield (below := fit)

    def model(self, fit: OrderFit) -> Any:
        """The parameters of a fit, without the spare phases."""
        return self.family.layout.at(fit.found.point, fit.order)

    def _start(
        self, random: np.random.Generator, order: int, below: OrderFit | None, turn: int
    ) -> Any:
        if below is None or turn % 2:
            return self.family.fresh(random, self.times, order, turn // 2)
        model = self.model(below)
        for _ in range(order - below.order):
            model = self.family.grown(random, self.times, model, turn // 2)
        return model
