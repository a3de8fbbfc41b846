"""MAP/PH/1 beside the BuTools in line-solver: the mean sojourn and points of its distribution."""

import numpy as np
from line_solver.lib.thirdparty.butools.queues import MAPMAP1, MMAPPH1FCFS
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import jaxmc
from benchmarks.report import Settings, figure, milliseconds, row, table
from benchmarks.timing import best_times
from benchmarks.workloads import mmpp

LOAD = 0.9
ORDER = 10
POINTS = 100
# A peer's time counts only if its answer is this close to ours.
AGREEMENT = 1e-6


def service_law(order: int, seed: int) -> jaxmc.PhaseType:
    """A dense random phase-type law whose mean is LOAD."""
    rng = np.random.default_rng(seed)
    moves, exits = rng.uniform(size=(order, order)), rng.uniform(0.1, 3.0, order) ** 2
    T = moves - np.diag(moves.sum(1) + exits)
    return jaxmc.PhaseType(rng.dirichlet(np.ones(order)), T).with_mean(LOAD)


def against_butools(settings: Settings) -> None:
    """Time the public calls, from NumPy matrices to the answer. BuTools has two ways."""
    order = round(settings.size * ORDER)
    D0, D1 = mmpp(order, 0.05, settings.seed)
    service = service_law(order, settings.seed)
    alpha, T = np.asarray(service.alpha), np.asarray(service.T)
    t = np.linspace(0.5, 100.0, POINTS)

    def ours() -> tuple:
        sojourn = jaxmc.Queue(jaxmc.MAP(D0, D1), jaxmc.PhaseType(alpha, T)).solve().sojourn
        return sojourn.mean(), sojourn.cdf(t)

    arrivals, S = [np.asmatrix(D0), np.asmatrix(D1)], np.asmatrix(T)
    restarts = np.asmatrix(np.outer(-T.sum(1), alpha))

    def through_phase_type() -> list:
        return MMAPPH1FCFS(arrivals, [np.asmatrix(alpha)], [S], "stMoms", 1, "stDistr", list(t))

    def through_map() -> list:
        # Its own "stDistr" fails with NumPy 2, so the points are evaluated here in the same way.
        mean, start, K = MAPMAP1(*arrivals, S, restarts, "stMoms", 1, "stDistrME")
        return [mean, [1 - (start @ expm(K * x)).sum() for x in t]]

    title = f"MAP/PH/1 with {order} x {order} phases"
    table(title, "Peer's function", "jaxmc, ms", "Peer, ms", "Ratio", "Difference")
    for name, peer in {"MMAPPH1FCFS": through_phase_type, "MAPMAP1": through_map}.items():
        difference = np.abs(np.hstack([np.ravel(x) for x in peer()]) / np.hstack(ours()) - 1).max()
        trials = []
        for threads in (1, None):
            with threadpool_limits(threads):
                trials.append(best_times(ours, peer))
        times = np.min(trials, 0)
        ratio = figure(times[1] / times[0]) if difference < AGREEMENT else "answers differ"
        row(name, *milliseconds(times), ratio, f"{difference:.0e}")
