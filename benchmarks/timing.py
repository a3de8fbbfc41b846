"""The one way in which the benchmarks time a call."""

import contextlib
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

Call = Callable[[], object]

# Calls that are compared take turns, so that a slow spell of the machine falls on them all.
_TURNS, _TURN_SECONDS = 5, 0.4


def time_once(function: Call) -> float:
    """Seconds until the result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def compile_time(function: Call) -> float:
    """Seconds that a first call spends on tracing, lowering and compiling."""
    spans = []

    def note(event: str, start: float, end: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.clear_caches()
    jax.monitoring.register_event_time_span_listener(note)
    time_once(function)
    jax.monitoring.unregister_event_time_span_listener(note)
    return max(end for _, end in spans) - min(start for start, _ in spans)


def best_time(function: Call, budget: float = 1.0) -> float:
    """The shortest time, over two calls or as many more as fit in `budget` seconds."""
    time_once(function)
    times: list[float] = []
    while not times or sum(times) < budget:
        times.append(time_once(function))
    return min(times)


def best_times(*functions: Call) -> list[float]:
    """The shortest warm time of each function."""
    turns = [[best_time(function, _TURN_SECONDS) for function in functions] for _ in range(_TURNS)]
    return [min(times) for times in zip(*turns, strict=True)]


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` in float64, where nothing has been compiled or allocated yet."""
    context, x64 = multiprocessing.get_context("spawn"), ("jax_enable_x64", True)
    with ProcessPoolExecutor(1, context, _configure, x64) as pool:
        return pool.submit(function, *args).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held on the host."""
    with contextlib.suppress(OSError):
        # On Linux, `getrusage` would also count the peak of the parent process.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0]) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _configure(name: str, value: object) -> None:
    jax.config.update(name, value)
