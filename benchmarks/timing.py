"""The one way in which the benchmarks time a call."""

import time
from collections.abc import Callable

import jax


def time_once(function: Callable[[], object]) -> float:
    """Seconds until the result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_time(function: Callable[[], object], budget: float = 1.0) -> float:
    """The shortest warm time, over three calls or as many more as fit in `budget` seconds."""
    time_once(function)
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(time_once(function))
    return min(times)
