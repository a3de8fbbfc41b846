"""Calls of today's jaxmc, beside those of the last release in a process of its own.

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

from benchmarks.timing import best_time, time_once

if TYPE_CHECKING:
    from benchmarks.report import Settings

RELEASE, FIRST_RELEASE = "93f4e43", "aed81af"
ROOT = Path(__file__).parents[1]
# The two take turns, so that a slow spell of the machine falls on both.
_TURNS, _TURN_SECONDS = 6, 0.2

_SETUP = """
import jax, numpy as np
from jaxmc import MAP, PhaseType, Queue, exponential, poisson
D0, D1 = np.array([[-2.1, 0.1], [0.3, -4.3]]), np.diag([2.0, 4.0])
alpha, T = np.array([1.0, 0.0]), np.array([[-8.0, 8.0], [0.0, -8.0]])
rates = np.linspace(0.01, 0.99, 10_000)
mean_wait = lambda rate: Queue(poisson(rate), exponential(1.0)).solve().wait.mean()
mean_waits = jax.jit(jax.vmap(mean_wait))
"""
# Each call, and the release that it is held against.
_SMALL_CALLS = {
    "M/M/1, the mean wait": ("float(mean_wait(0.5))", RELEASE),
    "M/M/10, a service level": (
        "float(Queue(poisson(9.0), exponential(1.0), 10).solve().wait.cdf(1.0))",
        RELEASE,
    ),
    "MAP/PH/1, the mean number": (
        "float(Queue(MAP(D0, D1), PhaseType(alpha, T)).solve().number.mean())",
        RELEASE,
    ),
    "MAP/PH/2, a percentile": (
        "float(Queue(MAP(D0, D1), PhaseType(alpha, T), 2).solve().wait.ppf(0.99))",
        RELEASE,
    ),
    "`jit(vmap(...))` of M/M/1 over 10,000 rates": ("mean_waits(rates)", FIRST_RELEASE),
}


@contextlib.contextmanager
def released(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with the released package, from this repository's history."""
    command = ["git", "archive", commit, "jaxmc"]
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
                _take_turns([old, new], time_case, case, dtype, settings.seed, settings.size)
                for dtype in ("float64", "float32")
            )
            row(case, *milliseconds([then, now]), figure(then / now), figure(then32 / now32))
            ratios.append((then / now, then32 / now32))
    wide, narrow = (figure(statistics.geometric_mean(each)) for each in zip(*ratios, strict=True))
    print(f"\nGeometric means of the ratios: {wide}, and {narrow} in float32")


def calls_against_release(_: "Settings") -> None:
    """Small queues, from NumPy input to a number, where most of the time goes on Python."""
    from benchmarks.report import figure, milliseconds, row, table

    table("Small calls", "Call", "Release", "Then, ms", "Now, ms", "Ratio")
    for label, (call, commit) in _SMALL_CALLS.items():
        with released(commit) as folder, worker(folder) as old, worker(ROOT) as new:
            then, now = _take_turns([old, new], time_call, call)
        row(label, commit, *milliseconds([then, now]), figure(then / now))


def models_against_release(settings: "Settings") -> None:
    """Each script of the first answers: its first run in a fresh process, and its later runs."""
    from benchmarks.first_answers import scripts_of_models
    from benchmarks.report import figure, milliseconds, row, table

    columns = "First then, s", "Now, s", "Ratio", "Warm then, ms", "Now, ms", "Ratio"
    table(f"Models against {RELEASE}", "Script", *columns)
    ratios = []
    with released() as folder:
        for label, script in scripts_of_models().items():
            with worker(folder) as old, worker(ROOT) as new:
                first = [w.submit(time_script, script, None).result() for w in (old, new)]
                warm = _take_turns([old, new], time_script, script, _TURN_SECONDS / 2)
            ratios.append((first[0] / first[1], warm[0] / warm[1]))
            cells = *map(figure, (*first, ratios[-1][0])), *milliseconds(warm)
            row(label, *cells, figure(ratios[-1][1]))
    first, warm = (figure(statistics.geometric_mean(each)) for each in zip(*ratios, strict=True))
    print(f"\nGeometric means of the ratios: {first} at first, and {warm} warm")


def time_script(script: str, budget: float | None) -> float:
    """In a worker, one run of a script, or the best of as many as fit in `budget` seconds."""
    run = functools.partial(exec, compile(script, "script", "exec"), {})
    with contextlib.redirect_stdout(io.StringIO()):
        return time_once(run) if budget is None else best_time(run, budget)


def time_call(call: str) -> float:
    """In a worker, the best time of one turn of an expression."""
    return best_time(
        functools.partial(eval, compile(call, "call", "eval"), _names()), _TURN_SECONDS
    )


@functools.cache
def _names() -> dict[str, Any]:
    exec(_SETUP, names := {})
    return names


def _take_turns(
    workers: list[ProcessPoolExecutor], timer: Callable[..., float], *arguments: Any
) -> list[float]:
    turns = [[w.submit(timer, *arguments).result() for w in workers] for _ in range(_TURNS)]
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
