"""Many starts, of which fewer and fewer go on."""

import dataclasses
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
from jaxmc.core.compiling import OPTIONS
from jaxmc.core.progress import Progress
from jaxmc.core.status import ConvergenceError
from jaxmc.optimize import descent_for
from jaxmc.optimize.descent import Descent, Objective, State, advance
from jaxmc.optimize.ruler import Ruler

if TYPE_CHECKING:
    import optax

# The field is halved after this many steps, and again whenever their number has doubled.
_FIRST_CUT = 20
# So many starts run to the end.
_FINALISTS = 2
# A gain in log-likelihood for each sample that counts as none: 0.01 in a million samples.
_NO_GAIN = 1e-8
# The starts compete on this many segments of a long trace, and the winner alone sees them all.
SCREENING_SEGMENTS = 16

# Unlike a kernel, this can be compiled ahead of its call.
_advance = jax.jit(kernel_settings(inspect.unwrap(advance)), compiler_options=OPTIONS)


class Found(NamedTuple):
    """Where the best descent arrived, its least loss after each step, and where the others did."""

    point: Float[np.ndarray, " p"]
    converged: bool
    history: Float[np.ndarray, " steps"]
    rivals: Sequence[np.ndarray] = ()


class _Runner(NamedTuple):
    state: State
    history: Float[np.ndarray, " steps"]


@dataclasses.dataclass(frozen=True)
class Search:
    """The user's options, to be applied to each stage of a fit, and the count of its steps."""

    max_steps: int
    optimizer: "optax.GradientTransformation | None"
    bar: Progress
    no_gain: float = _NO_GAIN
    is_rough: bool = False

    @classmethod
    def of(cls, aim: str, max_steps: int, optimizer: Any, progress: bool | None) -> "Search":
        """A search to run within `with search.bar`. How many steps it will take is not known."""
        bar = Progress(f"fitting {aim}", total=0, unit="step", show=progress)
        return cls(whole_number("max_steps", max_steps, 1), optimizer, bar)

    def roughly(self, steps: int) -> "Search":
        """The same for a stage that only prepares starts, and so need not converge."""
        return dataclasses.replace(self, max_steps=min(self.max_steps, steps), is_rough=True)

    def __call__(self, objective: Objective, points: Sequence[Any]) -> Found:
        """Descend from every point, and spend most steps on those that lead."""
        ruler = Ruler.logarithmic(np.float64, gain=self.no_gain)
        descent = jax.device_put(descent_for(self.optimizer, objective, ruler, points[0]))
        runners = [_Runner(jax.device_put(descent.start(x)), np.empty(0)) for x in points]

        # One descent is too small to occupy a second core, so several run abreast.
        one_round = _for_any_thread(descent, runners[0].state)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for field, limit in self._heats(len(points)):
                runners[:field] = _run(pool, one_round, runners[:field], limit, self.bar)
                runners.sort(key=lambda runner: jax.device_get(runner.state.value))

        state, history = jax.device_get(runners[0])
        if not np.isfinite(state.value):
            raise ConvergenceError("the fit failed: no start gave a finite loss")
        converged = not self.is_rough and bool(descent.has_converged(state))
        rivals = jax.device_get([runner.state.point for runner in runners[1:]])
        return Found(state.point, converged, history, rivals)

    def _heats(self, field: int) -> Iterator[tuple[int, int]]:
        """How many starts are still in the race, and the step that they run to."""
        limit = _FIRST_CUT
        while field > _FINALISTS and limit < self.max_steps:
            yield field, limit
            field, limit = math.ceil(field / 2), 2 * limit
        yield field, self.max_steps


def _for_any_thread(descent: Descent, state: State) -> Callable[[_Runner, int], _Runner]:
    """One round of a descent.

    JAX's settings belong to a thread. So the caller's thread compiles the program and places the
    arrays, under whatever device, precision and checks it has chosen, and a worker only runs it.
    """
    program = _advance.lower(descent, state, np.int32(0)).compile()

    def one_round(runner: _Runner, limit: Any) -> _Runner:
        state, values = program(descent, runner.state, limit)
        values = jax.device_get(values)
        return _Runner(state, np.append(runner.history, values[np.isfinite(values)]))

    return one_round


def _run(
    pool: ThreadPoolExecutor, one_round: Callable, runners: list[_Runner], limit: int, bar: Progress
) -> list[_Runner]:
    """Advance every runner to step `limit`."""

    def is_going(runner: _Runner) -> bool:
        return len(runner.history) < limit and not jax.device_get(runner.state.stopped)

    placed = jax.device_put(np.int32(limit))
    while going := [k for k, runner in enumerate(runners) if is_going(runner)]:
        rounds = pool.map(one_round, [runners[k] for k in going], [placed] * len(going))
        for k, runner in zip(going, rounds, strict=True):
            bar.advance(len(runner.history) - len(runners[k].history))
            runners[k] = runner
    return runners
