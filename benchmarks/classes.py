"""Three classes beside `MMAPPH1FCFS`, `MMAPPH1NPPR` and `MMAPPH1PRPR` of line-solver's BuTools."""

from collections.abc import Iterator

import numpy as np
from line_solver.lib.thirdparty.butools.queues import mtfcfs, npprio, prprio

import jaxmc
from benchmarks.beside import Pair, compare, gradients
from benchmarks.queues import LOAD, service_law
from benchmarks.report import Settings
from benchmarks.workloads import mmpp

# The order of the arrivals and that of each service, which give 14 and 100 phases.
ORDERS = ((2, 2), (10, 3))
SHARES = (0.2, 0.3, 0.5)
PEERS = {
    "fcfs": mtfcfs.MMAPPH1FCFS,
    "priority": npprio.MMAPPH1NPPR,
    "preemptive": prprio.MMAPPH1PRPR,
}
COUNTS = 50
TIMES = np.linspace(10.0, 50.0, 5)
# Under priority the peer takes an Erlang law of order 200 for each time, which is about this close.
ERLANG_AGREEMENT = 1e-2

_SCRIPT = """
import jax
import jaxmc

jax.config.update("jax_enable_x64", True)
bursts = jaxmc.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.2, 0.6])
arrivals = jaxmc.MarkedMAP.merge(bursts, jaxmc.poisson(0.5))
services = [jaxmc.erlang(2, 2.0), jaxmc.exponential(1.0)]
classes = jaxmc.MulticlassQueue(arrivals, services, "{}").solve().classes
print([result.sojourn.mean() for result in classes])
"""
FIRST_ANSWERS = {f"Two classes, {name}: mean sojourns": _SCRIPT.format(name) for name in PEERS}


class Model:
    """Bursty arrivals of rate 1 that are marked at random, and services whose mean is LOAD."""

    def __init__(self, orders: tuple[int, int], discipline: str, settings: Settings) -> None:
        m, p = (max(2, round(settings.size * order)) for order in orders)
        self.D0, D1 = mmpp(m, 0.05, settings.seed)
        self.D = np.multiply.outer(SHARES, D1)
        laws = [service_law(p, settings.seed + k) for k in range(len(SHARES))]
        self.laws = [(np.asarray(law.alpha), np.asarray(law.T)) for law in laws]
        self.discipline, self.phases = discipline, m * (1 + len(laws) * p)

    def queue(self) -> jaxmc.MulticlassQueue:
        """The queue, built and checked anew."""
        services = [jaxmc.PhaseType(*law) for law in self.laws]
        return jaxmc.MulticlassQueue(jaxmc.MarkedMAP(self.D0, self.D), services, self.discipline)

    def peer(self, *questions: object) -> object:
        """The peer's answer. It numbers the classes from the lowest."""
        blocks = [np.asmatrix(block) for block in (self.D0, *self.D[::-1])]
        alphas, Ts = ([np.asmatrix(law[i]) for law in self.laws[::-1]] for i in (0, 1))
        return PEERS[self.discipline](blocks, alphas, Ts, *questions)


def against_butools(settings: Settings) -> None:
    """Time the public calls, and then gradients."""
    models = [Model(orders, name, settings) for orders in ORDERS for name in PEERS]
    compare(f"Three classes at load {LOAD}", (pair for model in models for pair in _pairs(model)))

    def mean(queue: jaxmc.MulticlassQueue) -> object:
        return sum(result.sojourn.mean() for result in queue.solve().classes)

    cases = ((f"{m.discipline}: mean sojourns", m.phases, mean, m.queue()) for m in models)
    gradients("Gradients of three classes", cases)


def _pairs(model: Model) -> Iterator[Pair]:
    def classes() -> tuple[jaxmc.QueueResult, ...]:
        return model.queue().solve().classes

    name, lowest = model.discipline, ("classes", [1])
    yield Pair(
        f"{name}: mean sojourns",
        model.phases,
        lambda: [result.sojourn.mean() for result in classes()[::-1]],
        lambda: model.peer("stMoms", 1),
    )
    yield Pair(
        f"{name}: the last class's number, to {COUNTS}",
        model.phases,
        lambda: classes()[-1].number.pmf(np.arange(COUNTS)),
        lambda: model.peer("ncDistr", COUNTS, *lowest),
    )
    yield Pair(
        f"{name}: its sojourn at {len(TIMES)} points",
        model.phases,
        lambda: classes()[-1].sojourn.cdf(TIMES),
        lambda: model.peer("stDistr", list(TIMES), *lowest),
        agreement=1e-6 if name == "fcfs" else ERLANG_AGREEMENT,
    )
