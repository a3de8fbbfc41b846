"""Many starts, of which fewer and fewer go on."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmc.fitting.descent import ROUND, Descent, State, progress_bar

# Starts that run together under `vmap`. One width means one compilation, and on a CPU wider
# batches are no faster for each start.
WIDTH = 4
# Steps after which the field is cut to its best quarter. On the Bellcore trace, the starts that
# end best are among the leaders by step 40, and have nearly arrived by step 120.
_CUTS = (40, 120)
_SURVIVORS = 1 / 4


class Finalists(NamedTuple):
    """The descents that ran to the end, best first, and the history of the best."""

    states: State
    history: Float[np.ndarray, " steps"]


def search(
    descent: Descent,
    points: Float[np.ndarray, "starts p"],
    data: Any,
    max_steps: int,
    description: str,
    progress: bool | None,
) -> Finalists:
    """Descend from every point, and spend most steps on those that lead."""
    width = min(WIDTH, len(points))
    limits = [*(cut for cut in _CUTS if cut < max_steps), max_steps]
    fields = [len(points)]
    for _ in limits[1:]:
        fields.append(width * math.ceil(fields[-1] * _SURVIVORS / width))
    lengths = np.diff(limits, prepend=0)

    data = jax.device_put(data)
    runners = [(jax.device_get(descent.start(point)), np.empty(0)) for point in points]
    with progress_bar(description, int(np.dot(fields, lengths)), progress) as bar:
        for field, limit, length in zip(fields, limits, lengths, strict=True):
            runners = runners[:field]
            for first in range(0, field, width):
                group = runners[first : first + width]
                finish = bar.n + len(group) * length
                runners[first : first + width] = _run(descent, group, width, data, limit, bar)
                bar.update(finish - bar.n)
            runners.sort(key=lambda runner: float(runner[0].best_value))
    return Finalists(_stack([state for state, _ in runners]), runners[0][1])


def _run(
    descent: Descent,
    group: list[tuple[State, np.ndarray]],
    width: int,
    data: Any,
    limit: int,
    bar: Any,
) -> list[tuple[State, np.ndarray]]:
    """Advance one batch to step `limit`, and extend its histories."""
    states = _stack([group[k % len(group)][0] for k in range(width)])
    histories = [history for _, history in group]
    while np.any(~states.stopped & (states.steps < limit)):
        states, values = jax.device_get(descent.advance(states, data, limit, ROUND))
        taken = ~np.isnan(values)
        histories = [np.append(old, values[k, taken[k]]) for k, old in enumerate(histories)]
        bar.update(int(taken[: len(group)].sum()))
    return [(member(states, k), history) for k, history in enumerate(histories)]


def member(states: State, k: int) -> State:
    """One descent of a batch."""
    return jax.tree.map(lambda leaf: leaf[k], states)


def _stack(states: list[State]) -> State:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)
