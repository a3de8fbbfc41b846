"""Warm calls of `solve_g`, beside those of an earlier release in a process of its own.

Nothing here imports jaxmc until a worker knows which one it is to time.
"""

import contextlib
import functools
import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from benchmarks.timing import best_time

if TYPE_CHECKING:
    from benchmarks.report import Settings

RELEASE = "aed81af"
ROOT = Path(__file__).parents[1]
# The two take turns, so that a slow spell of the machine falls on both.
_TURNS, _TURN_SECONDS = 6, 0.2
# Shorter calls are mostly overhead, and stay out of the mean.
_LONG_CALL = 5e-3


@contextlib.contextmanager
def released() -> Iterator[Path]:
    """A folder with the released package, from this repository's history."""
    command = ["git", "archive", RELEASE, "jaxmc"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def worker(folder: Path) -> ProcessPoolExecutor:
    """A process that imports jaxmc from `folder`."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (folder,))


def against_release(settings: "Settings") -> None:
    """The ratio for each case, in float64 and float32."""
    from benchmarks.report import figure, milliseconds, row, table

    table(f"Against {RELEASE}", "Case", "Then, ms", "Now, ms", "Ratio", "Ratio in float32")
    ratios = []
    with released() as folder, worker(folder) as old, worker(ROOT) as new:
        for case in settings.cases:
            (then, now), (then32, now32) = (
                _take_turns([old, new], case, dtype, settings.seed, settings.size)
                for dtype in ("float64", "float32")
            )
            row(case, *milliseconds([then, now]), figure(then / now), figure(then32 / now32))
            ratios += [then / now] * (then > _LONG_CALL)
    if ratios:
        mean = figure(statistics.geometric_mean(ratios))
        print(f"\nGeometric mean over the {len(ratios)} cases that took over 5 ms: {mean}")


def _take_turns(workers: list[ProcessPoolExecutor], *case: Any) -> list[float]:
    turns = [[w.submit(time_case, *case).result() for w in workers] for _ in range(_TURNS)]
    return [min(times) for times in zip(*turns, strict=True)]


def _start(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    import jax

    import jaxmc

    if not Path(jaxmc.__file__).is_relative_to(folder):
        raise ImportError(f"jaxmc came from {jaxmc.__file__}, and not from {folder}")
    jax.config.update("jax_enable_x64", True)


def time_case(case: str, dtype: str, seed: int, size: float) -> float:
    """In a worker, the best time of one turn."""
    return best_time(_call(case, dtype, seed, size), _TURN_SECONDS)


@functools.cache
def _call(case: str, dtype: str, seed: int, size: float) -> Callable[[], object]:
    import jax

    import jaxmc
    from benchmarks.report import Settings

    given = Settings([case], seed, size, plot=None).given(case)
    return functools.partial(jaxmc.solve_g, jax.tree.map(lambda x: x.astype(dtype), given))
