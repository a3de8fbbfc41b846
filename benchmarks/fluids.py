"""Fluid queues beside `FluidQueue` of the BuTools in line-solver."""

from collections.abc import Iterator

import numpy as np
from line_solver.lib.thirdparty.butools.queues import cfcfs

import jaxmc
from benchmarks.beside import Pair, compare, gradients
from benchmarks.report import Settings

LOAD = 0.9
ORDERS = (5, 100)
POINTS = 100

_SCRIPT = """
import jax
import jaxmc

jax.config.update("jax_enable_x64", True)
result = jaxmc.FluidQueue([[-1, 1], [3, -3]], [0, 2], [1, 1.2]{}).solve()
print(result.level.mean(), result.level.sf(1.0))
"""
FIRST_ANSWERS = {
    "Fluid queue: mean and tail of the level": _SCRIPT.format(""),
    "Finite fluid queue: mean and tail of the level": _SCRIPT.format(", capacity=3"),
}


def flows(order: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A dense random generator, and flows in and out that differ between phases."""
    rng = np.random.default_rng(seed)
    generator = rng.uniform(size=(order, order)) / order
    generator -= np.diag(generator.sum(1))
    inflow, outflow = np.linspace(0, 2, order), rng.uniform(0.9, 1.1, order)
    balance = np.vstack([generator.T, np.ones(order)])
    phases = np.linalg.lstsq(balance, np.eye(order + 1)[-1])[0]
    return generator, inflow * LOAD * (phases @ outflow) / (phases @ inflow), outflow


def against_butools(settings: Settings) -> None:
    """Time the public calls, and then gradients."""
    orders = [max(2, round(settings.size * order)) for order in ORDERS]
    compare("Fluid queues", (pair for n in orders for pair in _pairs(n, settings.seed)))

    def mean(queue: jaxmc.FluidQueue) -> object:
        return queue.solve().level.mean()

    def loss(queue: jaxmc.FluidQueue) -> object:
        return queue.solve().loss_probability

    measures = (("Mean level", mean, None), ("Loss from a finite buffer", loss, 10.0))
    gradients(
        "Gradients of fluid queues",
        (
            (label, n, measure, jaxmc.FluidQueue(*flows(n, settings.seed), capacity))
            for n in orders
            for label, measure, capacity in measures
        ),
    )


def _pairs(order: int, seed: int) -> Iterator[Pair]:
    generator, inflow, outflow = flows(order, seed)
    matrices = [np.asmatrix(x) for x in (generator, np.diag(inflow), np.diag(outflow))]
    x = np.linspace(0.1, 20.0, POINTS)

    def solve() -> jaxmc.FluidResult:
        return jaxmc.FluidQueue(generator, inflow, outflow).solve()

    def sojourn_moments() -> list:
        sojourn = solve().sojourn
        return [sojourn.mean(), sojourn.moment(2)]

    def peer(*questions: object) -> object:
        return cfcfs.FluidQueue(*matrices, *questions)

    yield Pair("Mean level", order, lambda: solve().level.mean(), lambda: peer("flMoms", 1))
    label = f"Level at {POINTS} points"
    yield Pair(label, order, lambda: solve().level.cdf(x), lambda: peer("flDistr", x))
    yield Pair("Two moments of the sojourn", order, sojourn_moments, lambda: peer("stMoms", 2))
