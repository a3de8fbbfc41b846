"""From the work that each class finds to its `QueueResult`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.core.kernels import kernel
from jaxmc.core.status import Status, first_failure, nan_unless
from jaxmc.processes import PhaseType, trusted
from jaxmc.processes.marked import MarkedMAP
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.inverted import InvertedCount, InvertedTime
from jaxmc.queues.multiclass.passage import Interruptions, Passage
from jaxmc.queues.multiclass.workload import Found, Traffic, by_priority, in_arrival_order
from jaxmc.queues.result import QueueResult
from jaxmc.queues.times import TimeDistribution


class _Figures(NamedTuple):
    """The single numbers of a class."""

    number: Array
    wait: Array
    sojourn: Array
    utilization: Array
    throughput: Array
    nothing: Array


@kernel
def solve_classes(
    arrivals: MarkedMAP, laws: tuple[PhaseType, ...], *, discipline: str, model: str
) -> dict[str, Any]:
    """The fields of a `MulticlassResult`, but for its model."""
    arrivals, laws = trusted((arrivals, laws))
    given = first_failure(arrivals.status, *(law.status for law in laws))
    # A model is no more exact than its narrowest part.
    dtype = min((part.dtype for part in (arrivals, *laws)), key=lambda dtype: dtype.itemsize)
    traffic = Traffic.of(*jax.tree.map(lambda x: x.astype(dtype), (arrivals, laws)))
    count, stable = len(laws), traffic.stable_classes()
    if discipline == "fcfs":
        (found, solved), needed = in_arrival_order(traffic), np.full(count, count)
    else:
        found, solved = by_priority(traffic, preemptive=discipline == "preemptive")
        needed = np.arange(count) + 1
    statuses = first_failure(given, (stable >= needed, Status.UNSTABLE), solved)

    rates, loads, sojourn = traffic.rates, traffic.loads, found.mean_sojourn
    figures = _Figures(rates * sojourn, found.mean_wait, sojourn, loads, rates, 0 * loads)
    table = _withheld(statuses.ok, jnp.stack(figures), loads.sum())
    # Under priority, each class is interrupted by the service phases that come before its own.
    owners = np.repeat(np.arange(count), [law.order for law in laws])
    higher = np.searchsorted(owners, np.arange(count)) * (discipline != "fcfs")

    def of_class(k: int) -> QueueResult:
        own, mine, status = jax.tree.map(lambda x: x[k], found), _Figures(*table[:, k]), statuses[k]
        passage = _passage(traffic, own, int(higher[k]), k, preemptive=discipline == "preemptive")
        counted = dataclasses.replace(passage, discounted=traffic.blocks[k + 1])
        number: Any = InvertedCount(status, mine.number, rates[k], counted)
        wait, sojourn = _times(status, passage, own.turns, owners == k, mine)
        return QueueResult(
            number=number,
            wait=wait,
            sojourn=sojourn,
            utilization=mine.utilization,
            throughput=mine.throughput,
            loss_probability=mine.nothing,
            abandon_probability=mine.nothing,
            status=status,
            load=loads[k],
            lost_mass=jnp.zeros((), dtype),
            model=f"class {k} of the {model}",
            terms=None,
        )

    status, load = statuses[0], loads.sum()
    return {
        "classes": tuple(map(of_class, range(count))),
        "utilization": nan_unless(status.ok, jnp.minimum(load, 1)),
        "status": status,
        "load": load,
    }


def _passage(traffic: Traffic, found: Found, higher: int, k: int, *, preemptive: bool) -> Passage:
    """The sojourn of class k. Only the first `higher` service phases can interrupt it."""
    quiet, starts, returns = found.waiting
    h = higher * len(quiet)
    waiting = Interruptions(quiet, starts[:, :h], returns[:h])
    serving = None if preemptive or h == 0 else Interruptions.none(traffic.blocks.sum(0))
    eye = jnp.eye(len(quiet), dtype=quiet.dtype)
    return Passage(found.ahead, traffic.services, waiting, serving, traffic.alphas[k], eye)


def _times(
    status: Status, passage: Passage, turns: Array, is_own: np.ndarray, means: _Figures
) -> tuple[TimeDistribution, TimeDistribution]:
    """The wait and the sojourn. If nobody can overtake, they are amounts of work."""
    ahead = passage.ahead
    atom, finds = ahead.atom.sum(), ahead.seen.sum(1)
    if passage.waiting.starts.size:
        zero = jnp.zeros_like(atom)
        wait = InvertedTime(
            status,
            means.wait,
            atom,
            ahead.beyond @ finds,
            dataclasses.replace(passage, service=None),
        )
        return wait, InvertedTime(status, means.sojourn, zero, zero + 1, passage)
    work = passage.services.beside(len(ahead.atom))
    exits = work.exits.sum(1)
    found = MatrixExponentialTime(
        status, means.wait, atom, ahead.start, work.T, exits, turns, finds
    )
    # The sojourn is the workload at the moment when the customer's own service has been added.
    own = np.repeat(is_own, len(ahead.atom))
    return found, found.closed_by(jnp.where(own, exits, 0), means.sojourn)


def _withheld(ok: Bool[Array, " classes"], table: Array, load: Array) -> Array:
    """NaN in the columns that are not `ok`, and in any derivative that is asked of them.

    `nan_unless` would also turn a cotangent of 0 to NaN, and with it the gradients of the stable
    classes. A linear solve is JAX's way to say what a tangent and a cotangent become.
    """

    def spoil(_: Any, change: Array) -> Array:
        return jnp.where(ok | (change == 0), change, jnp.nan)

    # The load varies with every rate, so no derivative of a failed class comes out as 0.
    table = jnp.where(ok, table, load)
    missing = jnp.where(ok, 0, jnp.nan).astype(table.dtype)
    return lax.custom_linear_solve(lambda x: x, table, spoil, symmetric=True) + missing
