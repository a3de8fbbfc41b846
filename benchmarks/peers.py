"""The fastest correct method of line-solver for a chain."""

import contextlib
import io
import math
import signal
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from line_solver.lib.thirdparty import smc
from line_solver.lib.thirdparty.butools import mam
from threadpoolctl import threadpool_limits

from benchmarks.timing import best_time, time_once
from benchmarks.workloads import Blocks

# A peer's answer counts as correct within this distance of the minimal solution.
CORRECT = 1e-8
# No method gets longer than this, in seconds, nor much longer than the best one so far.
PATIENCE = 60.0


class Peer(NamedTuple):
    """A method, its best time in seconds, and its G."""

    name: str
    seconds: float
    value: Blocks
    call: Callable[[], Blocks] | None
    threads: int | None


def methods(blocks: Blocks) -> dict[str, Callable[[], Blocks]]:
    """Every method that can finish, likely winners first. Input is laid out before timing."""
    n, m = len(blocks), len(blocks[0])
    wide, matrices = np.hstack(blocks), [np.matrix(block) for block in blocks]
    found: dict[str, Callable[[], Blocks]] = {}
    if n == 3:
        found["smc.qbd_cr"] = lambda: smc.qbd_cr(*blocks)["G"]
        found["smc.qbd_lr"] = lambda: smc.qbd_lr(*blocks)["G"]
        found["mam.QBDFundamentalMatrices"] = lambda: mam.QBDFundamentalMatrices(*matrices, "G")
    found["smc.mg1_fi, shifted"] = lambda: smc.mg1_fi(wide, mode="ShiftU-Based")
    found["smc.mg1_cr"] = lambda: smc.mg1_cr(wide)
    found["mam.MG1FundamentalMatrix"] = lambda: mam.MG1FundamentalMatrix(matrices)
    found["smc.mg1_fi"] = lambda: smc.mg1_fi(wide)
    found["smc.mg1_g"] = lambda: smc.mg1_g(wide)
    # These two factor dense matrices of order m^2 and m N, in calls that cannot be interrupted.
    if m <= 40:
        found["smc.mg1_ni"] = lambda: smc.mg1_ni(wide)
    if m * n <= 1000:
        found["smc.mg1_is"] = lambda: smc.mg1_is(wide)
    return found


def fastest(blocks: Blocks, minimal: Blocks) -> Peer:
    """Try each method with one BLAS thread and with all, and time those that come close."""
    best = Peer("none", math.inf, np.full_like(minimal, np.nan), None, 1)
    for name, call in methods(blocks).items():
        for threads in (1, None):
            with running(threads):
                trial = _trial(call, min(PATIENCE, 0.05 + 2 * best.seconds))
                if trial is None:
                    continue
                seconds, value = trial
                if not np.abs(value - minimal).max() <= CORRECT:
                    break
                if seconds < 1:
                    seconds = min(seconds, best_time(call, 0.5))
            if seconds < best.seconds:
                best = Peer(name, seconds, value, call, threads)
    return best


@contextlib.contextmanager
def running(threads: int | None) -> Iterator[None]:
    """Limit the BLAS threads, and keep what the peers print out of the tables."""
    silence = contextlib.redirect_stdout(io.StringIO())
    with threadpool_limits(threads), warnings.catch_warnings(action="ignore"), silence:
        yield


def _trial(call: Callable[[], Blocks], limit: float) -> tuple[float, Blocks] | None:
    values = []
    # A method that raises, or overruns its time, is simply not the fastest correct one.
    with contextlib.suppress(Exception), _alarm(limit):
        return time_once(lambda: values.append(call())), np.asarray(values[0], dtype=float)
    return None


@contextlib.contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    def ring(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
