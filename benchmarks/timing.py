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
_TURNS = 3


def time_once(function: Call) -> float:
    """Seconds until the result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_time(function: Call, budget: float = 1.0) -> float:
    """The shortest time, over two calls or as many more as fit in `budget` seconds."""
    time_once(function)
    times: list[float] = []
    while not times or sum(times) < budget:
        times.append(time_once(function))
    return min(times)


def best_times(*functions: Call) -> list[float]:
    """The shortest warm time of each function."""
    turns = [[best_time(function, 1 / _TURNS) for function in functions] for _ in range(_TURNS)]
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
