"""MAP/PH/1 beside BuTools: the mean sojourn and 100 points of its distribution.

Run it as `python -m benchmarks.queues`. The peer is the BuTools that line-solver ships.
"""

import argparse

import jax
import numpy as np
from line_solver.lib.thirdparty.butools.queues import MAPMAP1, MMAPPH1FCFS
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import jaxmc
from benchmarks.timing import best_time, time_once
from benchmarks.workloads import mmpp

LOAD = 0.9
POINTS = 100
# A peer's time counts only if its answer is this close to ours.
AGREEMENT = 1e-6


def service_law(order: int, seed: int) -> jaxmc.PhaseType:
    """A dense random phase-type law whose mean is LOAD."""
    rng = np.random.default_rng(seed)
    moves, exits = rng.uniform(size=(order, order)), rng.uniform(0.1, 3.0, order) ** 2
    T = moves - np.diag(moves.sum(1) + exits)
    return jaxmc.PhaseType(rng.dirichlet(np.ones(order)), T).with_mean(LOAD)


def compare(arrival_order: int, service_order: int, seed: int) -> None:
    """Print our times and the ratio to each of the two BuTools functions for this queue."""
    D0, D1 = mmpp(arrival_order, 0.05, seed)
    service = service_law(service_order, seed)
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

    peers = {"MMAPPH1FCFS": through_phase_type, "MAPMAP1": through_map}
    first, warm = time_once(ours), best_time(ours)
    print(f"MAP/PH/1, {arrival_order} x {service_order} phases, load {LOAD}, {POINTS} points")
    print(f"  {'jaxmc':<12}{1e3 * warm:9.1f} ms   first call {first:.1f} s")
    for name, peer in peers.items():
        difference = np.abs(np.hstack([np.ravel(x) for x in peer()]) / np.hstack(ours()) - 1).max()
        times = []
        for threads in (1, 2):
            with threadpool_limits(threads):
                times.append(best_time(peer))
        ratio = f"ratio {min(times) / warm:.1f}" if difference < AGREEMENT else "answers differ"
        print(f"  {name:<12}{1e3 * min(times):9.1f} ms   {ratio}   difference {difference:.0e}")


def main() -> None:
    """Time the public calls, from NumPy matrices to the answer, in float64."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phases", type=int, nargs=2, default=(10, 10), metavar=("MAP", "PH"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    compare(*arguments.phases, arguments.seed)


if __name__ == "__main__":
    main()
