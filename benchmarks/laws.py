"""Queues with a general law: their first answers, and a percentile beside simulation in Ciw."""

import time

import ciw
import jax
import numpy as np

import jaxmc
from benchmarks.report import Settings, figure, row, table
from benchmarks.timing import best_time
from benchmarks.workloads import mmpp

_START = """
import jax, jaxmc
jax.config.update("jax_enable_x64", True)
bursts = jaxmc.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 1.7])
"""
_QUEUES = {
    "MAP/lognormal/1": "bursts, jaxmc.LogNormal(-0.5, 1.0)",
    "BMAP/gamma/1": "jaxmc.BMAP([[[-0.5]], [[0.2]], [[0.3]]]), jaxmc.Gamma(0.5, 2.0)",
    "MAP/Weibull/1/20": "bursts, jaxmc.Weibull(0.8, 1.0), capacity=20",
    "M/D/1/30": "jaxmc.poisson(0.8), jaxmc.Deterministic(1.0), capacity=30",
    "gamma/PH/1": "jaxmc.Gamma(0.5, 2.5), jaxmc.erlang(2, 2.0)",
    "Weibull/M/10": "jaxmc.Weibull(0.7, 0.1), jaxmc.exponential(1.0), servers=10",
    "M/lognormal/inf": "jaxmc.poisson(5.0), jaxmc.LogNormal(0.0, 1.0), servers=float('inf')",
}
FIRST_ANSWERS = {
    f"{name}, a percentile": f"{_START}print(jaxmc.Queue({queue}).solve().sojourn.ppf(0.99))\n"
    for name, queue in _QUEUES.items()
}

LOAD, ORDER, Q = 0.8, 4, 0.99
# The relative standard error that the simulation has to reach.
ACCURACY = 0.02
# A long run of our own measures how the error falls, and a short one of Ciw's its speed.
_LONG_RUN, _SHORT_RUN = 10_000_000, 50_000


def against_ciw(settings: Settings) -> None:
    """The target is 100 times. Ciw is handed its intervals, so it does not pay for the MAP."""
    arrivals = jaxmc.MAP(*mmpp(ORDER, 0.05, settings.seed)).with_rate(LOAD)
    queue, key = jaxmc.Queue(arrivals, jaxmc.LogNormal(-0.5, 1.0)), jax.random.key(settings.seed)
    ours, exact = best_time(lambda: queue.solve().wait.ppf(Q)), queue.solve().wait.ppf(Q)

    run = jaxmc.simulate(queue, key=key, customers=_LONG_RUN)
    error = float(run.standard_error(lambda result: result.wait.ppf(Q)) / exact)
    customers = _LONG_RUN * (error / ACCURACY) ** 2
    theirs = customers * _seconds_for_a_customer(np.asarray(arrivals.sample(key, _SHORT_RUN)))

    columns = "Exact", "Simulated", "jaxmc, ms", "Customers for 2%", "Ciw, s", "Ratio"
    table(f"The 99th-percentile wait of MAP/lognormal/1, at order {ORDER}", *columns)
    cells = exact, run.wait.ppf(Q), 1e3 * ours, customers, theirs, theirs / ours
    row(*(figure(float(cell)) for cell in cells))


def _seconds_for_a_customer(intervals: np.ndarray) -> float:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential(intervals.tolist())],
        service_distributions=[ciw.dists.Lognormal(-0.5, 1.0)],
        number_of_servers=[1],
    )
    ciw.seed(0)
    simulation, start = ciw.Simulation(network), time.perf_counter()
    simulation.simulate_until_max_customers(len(intervals))
    return (time.perf_counter() - start) / len(intervals)
