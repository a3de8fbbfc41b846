"""Chains that skip, fixed service at several servers, slots and batches, beside line-solver."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from line_solver.api.mam.bmap_map_1 import solver_mam_bmap_map_1
from line_solver.api.mam.dtime import q_dt_map_map_1
from line_solver.api.mam.map_bmap_1 import solver_mam_map_bmap_1
from line_solver.api.qsys.mdc_crommelin import qsys_mdc_crommelin

import jaxmc
from benchmarks import peers
from benchmarks.queues import service_law
from benchmarks.report import Settings, figure, milliseconds, row, table
from benchmarks.timing import best_time, in_new_process, peak_gigabytes, time_once
from benchmarks.workloads import mmpp
from jaxmc.chains.non_skip_free import grouped

LOAD = 0.9
# A peer's time counts only if its answer is this close to ours. That for batch arrivals has only
# three or four right digits, by a direct solve of the chain.
AGREEMENT = 1e-3
# The peers cut their distributions, by default too soon to agree at this load.
COMPONENTS = 5000
# Seconds to spend on repeating one call.
BUDGET = 0.25

_START = """
import jax, jaxmc
jax.config.update("jax_enable_x64", True)
bursts = jaxmc.mmpp([[-0.1, 0.1], [0.3, -0.3]], [2.0, 4.0])
"""
FIRST_ANSWERS = {
    label: f"{_START}print({answer})"
    for label, answer in {
        "Non-skip-free chain, mean level": (
            "jaxmc.NonSkipFreeChain([[[p]] for p in (0.5, 0.1, 0.1, 0.1, 0.1, 0.1)], down=2)"
            ".stationary().mean()"
        ),
        "MAP/D/3, 99th percentile of the wait": (
            "jaxmc.Queue(bursts, jaxmc.Deterministic(1.0), 3).solve().wait.ppf(0.99)"
        ),
        "Slots, 99th percentile of the wait": (
            "jaxmc.Queue(jaxmc.DiscreteMAP([[0.7]], [[0.3]]), "
            "jaxmc.DiscretePhaseType([1, 0], [[0.2, 0.8], [0, 0.3]])).solve().wait.ppf(0.99)"
        ),
        "BMAP/M/4, 99th percentile of the wait": (
            "jaxmc.Queue(jaxmc.BMAP([[[-1.2]], [[0.6]], [[0.36]], [[0.24]]]), "
            "jaxmc.exponential(0.7), 4).solve().wait.ppf(0.99)"
        ),
        "Batch service, 99th percentile of the wait": (
            "jaxmc.Queue(bursts, jaxmc.exponential(1.0), service_batch=(2, 8))"
            ".solve().wait.ppf(0.99)"
        ),
    }.items()
}


class Case(NamedTuple):
    """`answer(make())` and `peer()` go from NumPy matrices to the same number.

    If the peer has no such number, it gives that of `compared`.
    """

    name: str
    make: Callable[[], Any]
    answer: Callable[[Any], jax.Array]
    peer_name: str
    peer: Callable[[], float]
    compared: Callable[[Any], jax.Array] | None = None


def mean_number(queue: jaxmc.Queue) -> jax.Array:
    """The measure that every peer has."""
    return queue.solve().number.mean()


def stream(order: int, rate: float, seed: int) -> np.ndarray:
    """D0 and D1 of a modulated Poisson stream with this rate."""
    return np.asarray(jaxmc.MAP(*mmpp(order, 0.5, seed)).with_rate(rate).blocks)


def services(order: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The alpha and T of a law whose mean is LOAD, and the rates from one service to the next."""
    law = service_law(order, seed)
    alpha, T = np.asarray(law.alpha), np.asarray(law.T)
    return alpha, T, np.outer(-T.sum(1), alpha)


def fixed_service(servers: int) -> Case:
    """Poisson arrivals, since the peer's `qsys_mapdc` raises for more than one server."""
    rate = LOAD * servers
    return Case(
        f"M/D/{servers}",
        lambda: jaxmc.Queue(jaxmc.poisson(rate), jaxmc.Deterministic(1.0), servers),
        mean_number,
        "qsys_mdc_crommelin",
        lambda: qsys_mdc_crommelin(rate, 1.0, servers)["mean_queue_length"],
    )


def slots(order: int, seed: int) -> Case:
    """The processes of MAP/PH/1, uniformised at one rate."""
    blocks = np.array([stream(order, 1.0, seed), services(order, seed)[1:]])
    C, S = blocks / (1.25 * abs(blocks).max()) + [np.eye(order), np.zeros((order, order))]

    def peer() -> float:
        pmf = np.ravel(q_dt_map_map_1(*C, *S, COMPONENTS))
        return pmf @ np.arange(len(pmf))

    return Case(
        f"Slots, {order} x {order} phases",
        lambda: jaxmc.Queue(jaxmc.DiscreteMAP(*C), jaxmc.DiscreteMAP(*S)),
        mean_number,
        "q_dt_map_map_1",
        peer,
    )


def batch_arrivals(order: int, seed: int) -> Case:
    """Batches of 1 to 5."""
    (D0, D1), (alpha, T, restarts) = stream(order, 1 / 3, seed), services(order, seed)
    D = [D0, *[D1 / 5] * 5]
    return Case(
        f"BMAP/PH/1, {order} x {order} phases",
        lambda: jaxmc.Queue(jaxmc.BMAP(D), jaxmc.PhaseType(alpha, T)),
        mean_number,
        "solver_mam_bmap_map_1",
        lambda: solver_mam_bmap_map_1(D, T, restarts).mean_queue_length,
    )


def batch_service(order: int, seed: int) -> Case:
    """The peer's server forms its batch as a service ends, so only the tails can be compared."""
    D, (alpha, T, restarts) = stream(order, 8.0, seed), services(order, seed)
    S = [T, *[0 * T] * 7, restarts]
    return Case(
        f"Batch service, {order} x {order} phases",
        lambda: jaxmc.Queue(jaxmc.MAP(*D), jaxmc.PhaseType(alpha, T), service_batch=(2, 8)),
        mean_number,
        "solver_mam_map_bmap_1",
        lambda: abs(np.linalg.eigvals(solver_mam_map_bmap_1(*D, S).R)).max(),
        compared=lambda queue: queue.solve().number.decay_rate(),
    )


def skipping(order: int, down: int, seed: int) -> Case:
    """The peers have no such solver, so the fastest of theirs for G gets the grouped blocks."""
    weights = (1 - 1 / (1 + LOAD * down)) ** np.arange(6 * down)
    A = np.random.default_rng(seed).uniform(size=(len(weights), order, order)) ** 4
    A *= weights[:, None, None]
    A /= A.sum((0, 2))[:, None]
    blocks = np.asarray(grouped(A, down))
    best = peers.fastest(blocks, np.asarray(jaxmc.solve_g(blocks).value))
    assert best.call is not None
    return Case(
        f"Non-skip-free, down {down}, order {order}",
        lambda: jaxmc.NonSkipFreeChain(A, down),
        lambda chain: chain.first_passage()[0, 0, 0],
        best.name,
        lambda: np.asarray(best.call())[0, 0],
    )


def cases(settings: Settings) -> Iterator[Case]:
    """Each family at a small size, and at about 100 phases."""
    large, seed = max(round(10 * settings.size), 2), settings.seed
    for order, width in ((2, 3), (large, large)):
        yield fixed_service(order * width)
        yield skipping(order, width, seed)
        yield from (family(order, seed) for family in (slots, batch_arrivals, batch_service))


def against_line(settings: Settings) -> None:
    """Time the public calls, and under `jit` the gradient in every entry of the model."""
    columns = "Model", "Peer's function", "jaxmc, ms", "Peer, ms", "Ratio", "Difference"
    table("Skips, slots and batches", *columns, "Gradient / value")
    ratios = []
    for case in cases(settings):
        model = jax.device_put(case.make())
        calls = {
            "plain": lambda case=case: case.answer(case.make()),
            "value": jax.tree_util.Partial(jax.jit(case.answer), model),
            "gradient": jax.tree_util.Partial(jax.jit(jax.value_and_grad(case.answer)), model),
        }
        times = {name: best_time(call, BUDGET) for name, call in calls.items()}
        answer, peer_time = _time_peer(case.peer)
        difference = abs(answer / float((case.compared or case.answer)(case.make())) - 1)
        ratio = peer_time / times["plain"]
        ratios += [ratio] * (difference < AGREEMENT)
        row(
            case.name,
            case.peer_name,
            *milliseconds([times["plain"], peer_time]),
            figure(ratio) if difference < AGREEMENT else "answers differ",
            f"{difference:.0e}",
            figure(times["gradient"] / times["value"]),
        )
    print(f"\nThe geometric mean of the ratios is {figure(statistics.geometric_mean(ratios))}.")
    seconds, gigabytes = in_new_process(_hundred_servers)
    print(
        f"MAP/D/100 with two arrival phases takes {figure(seconds)} s from a cold start to the "
        f"99th percentile of its wait, and {figure(gigabytes)} GB."
    )


def _time_peer(peer: Callable[[], float]) -> tuple[float, float]:
    """The answer, and the best time with one BLAS thread or with all."""
    answers, times = [], []
    for threads in (1, None):
        with peers.running(threads):
            seconds = time_once(lambda: answers.append(float(peer())))
            times.append(min(seconds, best_time(peer, BUDGET)) if seconds < 1 else seconds)
    return answers[0], min(times)


def _hundred_servers() -> tuple[float, float]:
    arrivals = jaxmc.mmpp([[-0.1, 0.1], [0.3, -0.3]], [80.0, 120.0])
    queue = jaxmc.Queue(arrivals, jaxmc.Deterministic(1.0), 100)
    return time_once(lambda: queue.solve().wait.ppf(0.99)), peak_gigabytes()
