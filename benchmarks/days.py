"""Days that change: `jaxmc staff` from a fresh process, and one schedule against `solve_ivp`."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxmc
from benchmarks.first_answers import BASELINE, run
from benchmarks.report import Settings, figure, row, table
from benchmarks.timing import best_time, time_once

# Minutes. The peak is in Erlangs, and needs about 200 servers.
_INTERVAL, _SERVICE, _TARGET, _PEAK = 15.0, 4.0, 1 / 3, 191.0
_DAY, _WEEK = 96, 672
_STAFF = "import sys; from jaxmc.cli import main; sys.exit(main(sys.argv[1:]))"
_FLAGS = "--service-time 4min --target 20s --percentile 80 --no-cache"
_OPTIONS = "", "--periodic", "--patience 3min", "--patience 3min --periodic"


def changing_days(settings: Settings) -> None:
    """The targets are 8 baselines, a time linear in the intervals, and 10 times SciPy's speed."""
    rates = _rates(settings.seed)
    _staff(rates, settings.repeats)
    service = jaxmc.exponential(1 / _SERVICE)
    servers = jaxmc.required_schedule(rates, service, _TARGET, q=0.8, interval=_INTERVAL)
    _growth(rates, servers)
    _against_scipy(rates[:_DAY], servers[:_DAY])


def _rates(seed: int) -> np.ndarray:
    """A week whose nights have a tenth of the peak, with 4% of noise."""
    hours, noise = np.arange(_WEEK) / 4, np.random.default_rng(seed).standard_normal(_WEEK)
    shape = (0.55 + 0.45 * np.cos(2 * np.pi * (hours - 13) / 24)) * (1 + 0.04 * noise)
    return shape / shape.max() * _PEAK / _SERVICE


def _staff(rates: np.ndarray, repeats: int) -> None:
    table("jaxmc staff on a week of quarter hours", "Flags", "Seconds", "Baseline, s", "Baselines")
    starts = np.datetime64("2025-01-06") + np.arange(_WEEK) * np.timedelta64(15, "m")
    rows = (f"{start},{rate * _INTERVAL:.1f}" for start, rate in zip(starts, rates, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "week.csv")
        path.write_text("\n".join(["start,calls", *rows]), "utf-8")
        for options in _OPTIONS:
            command = _STAFF, "staff", str(path), *f"{_FLAGS} {options}".split()
            turns = [(run(*command).seconds, run(BASELINE).seconds) for _ in range(repeats)]
            seconds, baseline = np.min(turns, 0)
            row(options or "none", figure(seconds), figure(baseline), figure(seconds / baseline))


def _solved(rates: np.ndarray, servers: np.ndarray) -> jaxmc.TimeVaryingResult:
    service, interval = jaxmc.exponential(rates.dtype.type(1 / _SERVICE)), _INTERVAL
    return jaxmc.TimeVaryingQueue(rates, service, servers, interval=interval).solve()


def _evaluate(rates: np.ndarray, servers: np.ndarray) -> object:
    day = _solved(rates, servers)
    return day.service_level(_TARGET), day.number.mean()


def _growth(rates: np.ndarray, servers: np.ndarray) -> None:
    headings = "Intervals", "Precision", "Levels", "First call, s", "Warm, s", "ms an interval"
    table("One schedule, with its service levels", *headings)
    for count, dtype in (
        (_DAY, "float64"),
        (_WEEK, "float64"),
        (4 * _WEEK, "float64"),
        (_WEEK, "float32"),
    ):
        day = np.resize(rates, count).astype(dtype), np.resize(servers, count)
        call = functools.partial(_evaluate, *day)
        first, warm = time_once(call), best_time(call, budget=4.0)
        cells = map(figure, (first, warm, 1e3 * warm / count))
        row(f"{count:,}", dtype, _solved(*day).terms, *cells)


def _by_scipy(rates: np.ndarray, servers: np.ndarray, levels: int, method: str, tol: float) -> list:
    """The mean number at the end of each interval, from the forward equations alone."""
    n, means = np.arange(levels), []
    law, before = 1.0 * (n == 0), servers[0]
    for rate, on_duty in zip(rates, servers, strict=True):
        law = np.bincount(n - np.maximum(np.minimum(n, before) - on_duty, 0), law, levels)
        up, down = rate * (n < levels - 1), np.minimum(n, on_duty) / _SERVICE
        bands = np.stack([down, -up - down, up])
        generator = sparse.dia_array((bands, [1, 0, -1]), (levels, levels)).tocsr()
        options = {
            "RK45": {},
            "BDF": {"jac": generator},
            "LSODA": {"lband": 1, "uband": 1, "jac": lambda *_, bands=bands: bands.copy()},
        }[method]
        found = solve_ivp(
            lambda _, p, generator=generator: generator @ p,
            (0, _INTERVAL),
            law,
            method,
            t_eval=[_INTERVAL],
            rtol=tol,
            atol=tol / 1000,
            **options,
        )
        law, before = found.y[:, 0], on_duty
        means.append(law @ n)
    return means


def _against_scipy(rates: np.ndarray, servers: np.ndarray) -> None:
    """The peer gets the same levels, and the loosest tolerance at which it is close enough."""
    day = _solved(rates, servers)
    peer = functools.partial(_by_scipy, rates, servers, day.terms)
    exact = np.array(peer("LSODA", 1e-13))

    def error(means: object) -> float:
        return abs(np.asarray(means) / exact - 1).max()

    own = error(day.number.mean())
    headings = "Method", "Error allowed", "Error", "SciPy, s", "jaxmc, s", "Ratio"
    table(f"A day against solve_ivp; jaxmc's error is {own:.0e}", *headings)
    for method in "RK45", "BDF", "LSODA":
        for allowed in max(own, 1e-11), 1e-6:
            for tol in allowed * 10.0 ** np.arange(2, -4, -1):
                if (found := error(peer(method, max(tol, 1e-13)))) <= allowed:
                    break
            theirs = time_once(functools.partial(peer, method, max(tol, 1e-13)))
            ours = best_time(functools.partial(_evaluate, rates, servers))
            row(
                method,
                f"{allowed:.0e}",
                f"{found:.0e}",
                *map(figure, (theirs, ours, theirs / ours)),
            )
