"""Many starts, of which fewer and fewer go on."""

import dataclasses
import itertools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxmc.arrays import whole_number
from jaxmc.fitting.grid_likelihood import Trace
from jaxmc.optimize import descent_for
from jaxmc.optimize.descent import Descent, Objective, State, advance
from jaxmc.optimize.ruler import Ruler
from jaxmc.progress import Progress
from jaxmc.status import ConvergenceError

Loss = Any
# A descent, and its best loss after each step so far.
Runner = tuple[State, np.ndarray]

# Starts that run together under `vmap`. One width means one compilation, and on a CPU wider
# batches are no faster for each start.
WIDTH = 4
# Steps after which the field is cut to its best quarter. On the Bellcore trace, the starts that
# end best are among the leaders by step 40, and have nearly arrived by step 120.
_CUTS = (40, 120)
_SURVIVORS = 1 / 4
# A gain in log-likelihood for each sample that counts as none: 0.01 in a million samples.
TOL = 1e-8
# The starts compete on this many segments of a long trace, and the winner alone sees them all.
SCREENING_SEGMENTS = 16


class Finalists(NamedTuple):
    """Where the descents that ran to the end arrived, best first, and how the best fared."""

    points: Float[np.ndarray, "finalists p"]
    converged: bool
    history: Float[np.ndarray, " steps"]


@dataclasses.dataclass(frozen=True)
class Search:
    """The user's options, to be applied to each stage of a fit."""

    max_steps: int
    optimizer: optax.GradientTransformation | None
    progress: bool | None

    def __post_init__(self) -> None:
        whole_number("max_steps", self.max_steps, 1)

    def __call__(
        self, loss: Loss, tol: float, points: Float[np.ndarray, "starts p"], data: tuple, stage: str
    ) -> Finalists:
        """Descend from every point, and spend most steps on those that lead."""
        objective = Objective(loss, jax.device_put(data))
        ruler = Ruler.logarithmic(points.dtype, gain=tol)
        descent = descent_for(self.optimizer, objective, ruler, points[0])
        runners = _race(descent, points, self.max_steps, f"fitting {stage}", self.progress)
        best, history = runners[0]
        if not np.isfinite(best.value):
            raise ConvergenceError(f"the fit failed: no start gave a finite loss ({stage})")
        points = np.array([state.point for state, _ in runners])
        return Finalists(points, bool(descent.has_converged(best)), history)

    def on_trace(
        self, loss: Loss, tol: float, points: np.ndarray, trace: Trace, stage: str, *more: Any
    ) -> Finalists:
        """The same for `loss(point, trace, *more)`, in a time that is linear in the trace."""
        excerpt = trace.excerpt(SCREENING_SEGMENTS)
        found = self(loss, tol, points, (excerpt, *more), stage)
        if excerpt is trace:
            return found
        return self(loss, tol, found.points[:1], (trace, *more), f"{stage}, whole trace")


def _race(
    descent: Descent,
    points: np.ndarray,
    max_steps: int,
    description: str,
    progress: bool | None,
) -> list[Runner]:
    # A short batch is filled with copies to save compiling, unless it is one start on much data.
    width = WIDTH if len(points) > 1 else 1
    limits = [*(cut for cut in _CUTS if cut < max_steps), max_steps]
    fields = [len(points)]
    for _ in limits[1:]:
        fields.append(min(fields[-1], width * math.ceil(fields[-1] * _SURVIVORS / width)))
    lengths = np.diff(limits, prepend=0)

    runners = [(jax.device_get(descent.start(point)), np.empty(0)) for point in points]
    total = int(np.dot(fields, lengths))
    with Progress(description, total, unit="step", show=progress) as bar:
        for field, limit, length in zip(fields, limits, lengths, strict=True):
            finish = bar.done + field * length
            runners = _run(descent, runners[:field], width, limit, bar)
            runners.sort(key=lambda runner: float(runner[0].value))
            bar.advance(finish - bar.done)
    return runners


def _run(descent: Descent, runners: list[Runner], width: int, limit: int, bar: Any) -> list[Runner]:
    """Advance every runner to step `limit`, and extend its history."""

    def one_round(group: list[Runner]) -> list[Runner]:
        states = _stack([group[k % len(group)][0] for k in range(width)])
        # The mode belongs to the thread.
        with jax.enable_x64(True):
            states, values = jax.device_get(advance(descent, states, limit))
        return [
            (_member(states, k), np.append(history, values[k, np.isfinite(values[k])]))
            for k, (_, history) in enumerate(group)
        ]

    # The operations of one batch are too small to occupy a second core, so batches run abreast.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        while going := [k for k, (s, _) in enumerate(runners) if not s.stopped and s.steps < limit]:
            field = [runners[k] for k in going]
            groups = [field[first : first + width] for first in range(0, len(field), width)]
            for k, runner in zip(going, itertools.chain(*pool.map(one_round, groups)), strict=True):
                bar.advance(len(runner[1]) - len(runners[k][1]))
                runners[k] = runner
    return runners


def _member(states: State, k: int) -> State:
    return jax.tree.map(lambda leaf: leaf[k], states)


def _stack(states: list[State]) -> State:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)
