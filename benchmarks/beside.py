"""Tables that put a call beside a peer's, and a gradient beside its value."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.report import figure, milliseconds, row, table
from benchmarks.timing import best_time

# Seconds spent on each timing. A call that takes longer is timed once.
BUDGET = 0.2


class Pair(NamedTuple):
    """Two calls that go from NumPy matrices to the same numbers, to within `agreement`."""

    label: str
    phases: int
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    agreement: float = 1e-6


def compare(title: str, pairs: Iterable[Pair]) -> None:
    """Time each pair, giving the peer its best number of threads."""
    table(title, "Question", "Phases", "jaxmc, ms", "Peer, ms", "Ratio", "Difference")
    ratios = []
    for pair in pairs:
        start = time.perf_counter()
        try:
            theirs = _numbers(pair.peer())
        except TypeError:
            # line-solver 3.0.8 sizes the matrices of its preemptive queue with floats.
            row(pair.label, pair.phases, "", "raises TypeError", "", "")
            continue
        peer = time.perf_counter() - start
        for threads in (1, None) * (peer < 5 * BUDGET):
            with threadpool_limits(threads):
                peer = min(peer, best_time(pair.peer, BUDGET))
        times = best_time(pair.ours, 2 * BUDGET), peer
        difference = np.abs(theirs / _numbers(pair.ours()) - 1).max()
        ratio = "answers differ"
        if difference < pair.agreement:
            ratios.append(peer / times[0])
            ratio = figure(ratios[-1])
        row(pair.label, pair.phases, *milliseconds(times), ratio, f"{difference:.0e}")
    print(f"\nGeometric mean {figure(np.exp(np.log(ratios).mean()))}, least {figure(min(ratios))}.")


def gradients(title: str, cases: Iterable[tuple[str, int, Callable[[Any], Any], Any]]) -> None:
    """Time `measure(model)` and its gradient in every parameter, for (label, phases, ...)."""
    table(title, "Measure", "Phases", "Value, ms", "With gradient, ms", "Ratio")
    for label, phases, measure, model in cases:
        calls = jax.jit(measure), jax.jit(jax.value_and_grad(measure))
        times = [best_time(lambda call=call, model=model: call(model), BUDGET) for call in calls]
        row(label, phases, *milliseconds(times), figure(times[1] / times[0]))


def _numbers(answer: Any) -> np.ndarray:
    return np.hstack([np.ravel(np.asarray(x, float)) for x in jax.tree.leaves(answer)])
