"""One server and several classes of customers."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import narrowest
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import require_at_most
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status, first_failure, has_failed, nan_unless
from jaxmc.core.summary import Summary, show
from jaxmc.distributions.matrix_exponential import DenseTime, Density, PhaseTypeTime, TimeAndService
from jaxmc.distributions.time import Representation, time_distribution
from jaxmc.distributions.transform import ExpandedTime, InvertedCount
from jaxmc.processes import PhaseType
from jaxmc.processes.law import trusted
from jaxmc.processes.marked import MarkedMAP
from jaxmc.queues.model import unit_near
from jaxmc.queues.multiclass.passage import Interruptions, Passage
from jaxmc.queues.multiclass.workload import ClassView, Traffic, by_priority, in_arrival_order
from jaxmc.queues.result import QueueResult, failure

Discipline = Literal["fcfs", "priority", "preemptive"]

_DISCIPLINES = {
    "fcfs": "first come, first served",
    "priority": "non-preemptive priority",
    "preemptive": "preemptive-resume priority",
}
# Priority solves one equation for each class, so it has fewer phases than other models may.
_MAX_CLASS_PHASES = 1500
# Each class keeps five matrices of the order of the phases, which is 400 MB at this limit.
_MAX_ENTRIES = 10_000_000
# Each class adds its own results to the program, which takes some seconds to compile at this limit.
_MAX_CLASSES = 32


class MulticlassResult(Summary):
    """The steady state of a `MulticlassQueue`.

    Attributes:
        classes: A `QueueResult` for each class. Under priority, one that the server cannot keep up
            with has the status `UNSTABLE` and NaN measures, and those above it keep their answers.
        utilization: The share of time for which the server is busy.
        status: Why no class has an answer, if none has.
        load: The work that all classes offer in unit time. A failed solve reports it too.
        model: The queue in Kendall's notation, with its discipline.

    Example:
        >>> arrivals = jaxmc.MarkedMAP.merge(jaxmc.poisson(0.5), jaxmc.poisson(2.0))
        >>> queue = jaxmc.MulticlassQueue(arrivals, [jaxmc.exponential(1.0)] * 2, "priority")
        >>> [bool(result.converged) for result in queue.solve().classes]
        [True, False]
    """

    classes: tuple[QueueResult, ...]
    utilization: Float[Array, ""]
    status: Status
    load: Float[Array, ""]
    model: str = static()

    def _title(self) -> str:
        return f"{self.model} queue"

    def _rows(self) -> dict[str, str]:
        rows = {"load": show(self.load), "utilization": show(self.utilization)}
        for k, result in enumerate(self.classes):
            means = {"number": result.number, "wait": result.wait, "sojourn": result.sojourn}
            shown = ", ".join(f"mean {name} {show(law.mean())}" for name, law in means.items())
            is_overloaded = np.all(np.asarray(result.status) == int(Status.UNSTABLE))
            rows[f"class {k}"] = (
                f"load {show(result.load)}, {'overloaded' if is_overloaded else shown}"
            )
        return rows


class MulticlassQueue(Pytree):
    """One server, unlimited room, and classes of customers that each keep their order of arrival.

    Args:
        arrivals: A `MarkedMAP`.
        services: The `PhaseType` law of the service time of each class.
        discipline: "fcfs" serves in order of arrival. "priority" takes the waiting class with the
            lowest number whenever a service ends. "preemptive" also interrupts a service for a
            class with a lower number, and resumes it later.

    Example:
        >>> arrivals = jaxmc.MarkedMAP.merge(jaxmc.poisson(0.3), jaxmc.poisson(0.5))
        >>> queue = jaxmc.MulticlassQueue(arrivals, [jaxmc.exponential(1.0)] * 2, "priority")
        >>> print(*(f"{7 * result.wait.mean():.1f}" for result in queue.solve().classes))
        8.0 40.0
    """

    arrivals: MarkedMAP
    services: tuple[PhaseType, ...]
    discipline: Discipline = static()

    def __init__(
        self, arrivals: MarkedMAP, services: Sequence[PhaseType], discipline: Discipline = "fcfs"
    ) -> None:
        if not isinstance(arrivals, MarkedMAP):
            raise ValueError(
                f"arrivals must be a MarkedMAP, got {type(arrivals).__name__}; make one from "
                "MarkedMAP.merge(*streams) or MarkedMAP.mark(stream, probabilities)"
            )
        if not isinstance(discipline, str) or discipline not in _DISCIPLINES:
            choices = ", ".join(f'"{name}" ({meaning})' for name, meaning in _DISCIPLINES.items())
            raise ValueError(f"discipline must be one of {choices}; got {discipline!r}")
        laws = _laws(services, arrivals.D.shape[-3])
        _require_small(len(laws), arrivals.order * (1 + sum(law.order for law in laws)))
        self._set(arrivals=arrivals, services=laws, discipline=discipline)

    @property
    def model(self) -> str:
        """The queue in Kendall's notation with its discipline, such as MMAP[2]/PH[2]/1 priority."""
        count = len(self.services)
        return f"MMAP[{count}]/PH[{count}]/1 {self.discipline}"

    def solve(self) -> MulticlassResult:
        """The steady state of every class that has one.

        Raises:
            UnstableError: No class has a steady state.
            ValueError: The queue could not be solved. With traced parameters these are a
                `status` and NaN instead.
        """
        result = _solve(self)
        if has_failed(result.status, self):
            first = f"the load of class 0 alone is {float(result.classes[0].load):.6g}"
            overload = None if self.discipline == "fcfs" else first
            raise failure(result, cure="speed up the services", overload=overload)
        return result


def _laws(services: Any, count: int) -> tuple[PhaseType, ...]:
    if not isinstance(services, Sequence) or len(services) != count:
        found = len(services) if isinstance(services, Sequence) else type(services).__name__
        raise ValueError(
            f"services must be a list of {count} laws, one for each class of the arrivals, got "
            f"{found}; where classes share a law, write [law] * {count}"
        )
    for k, law in enumerate(services):
        if not isinstance(law, PhaseType):
            raise ValueError(
                f"services[{k}] must be a PhaseType law, got {type(law).__name__}; write a rate as "
                "exponential(rate), and any other law as PhaseType.approximate(law, order)"
            )
    return tuple(services)


def _require_small(classes: int, phases: int) -> None:
    cure = "use processes of lower order, or join neighbouring classes"
    require = functools.partial(require_at_most, of="this queue", cure=cure)
    require(_MAX_CLASSES, classes, "classes")
    require(_MAX_CLASS_PHASES, phases, "phases")
    require(_MAX_ENTRIES, classes * phases**2, "entries in one matrix for each class")


class _Figures(NamedTuple):
    """The single numbers of a class. The first three are means."""

    number: Array
    wait: Array
    sojourn: Array
    utilization: Array
    throughput: Array
    nothing: Array


@kernel
def _solve(queue: MulticlassQueue) -> MulticlassResult:
    arrivals, laws = trusted((queue.arrivals, queue.services))
    given = first_failure(arrivals.status, *(law.status for law in laws))
    dtype, discipline = narrowest(arrivals, *laws), queue.discipline
    traffic = Traffic.of(*jax.tree.map(lambda x: x.astype(dtype), (arrivals, laws)))
    unit = unit_near(traffic.means.max())
    traffic = traffic.in_unit(unit)
    count, stable = len(laws), traffic.stable_classes()
    if discipline == "fcfs":
        (found, solved), needed = in_arrival_order(traffic), np.full(count, count)
    else:
        found, solved = by_priority(traffic, preemptive=discipline == "preemptive")
        needed = np.arange(count) + 1
    statuses = first_failure(given, (stable >= needed, Status.UNSTABLE), solved)
    rates, loads, sojourn = traffic.rates, traffic.loads, found.mean_sojourn
    figures = _Figures(rates * sojourn, found.mean_wait, sojourn, loads, rates / unit, 0 * loads)
    table = _withheld(statuses.ok, jnp.stack(figures), loads.sum())
    # Under priority, each class is interrupted by the service phases that come before its own.
    phases = np.cumsum([0, *(law.order for law in laws)])
    higher = phases * (discipline != "fcfs")

    def of_class(k: int) -> QueueResult:
        own, mine, status = jax.tree.map(lambda x: x[k], found), _Figures(*table[:, k]), statuses[k]
        passage = _passage(traffic, own, int(higher[k]), k, preemptive=discipline == "preemptive")
        counted = dataclasses.replace(passage, discounted=traffic.blocks[k + 1])
        number: Any = InvertedCount(status, mine.number, rates[k], counted)
        wait, sojourn = _times(passage, own.turns, slice(phases[k], phases[k + 1]))
        return QueueResult(
            number=number,
            wait=time_distribution(status, wait, mean=mine.wait, unit=unit),
            sojourn=time_distribution(status, sojourn, mean=mine.sojourn, unit=unit),
            utilization=mine.utilization,
            throughput=mine.throughput,
            loss_probability=mine.nothing,
            abandon_probability=mine.nothing,
            status=status,
            load=loads[k],
            lost_mass=jnp.zeros((), dtype),
            model=f"class {k} of the {queue.model}",
            terms=None,
        )

    status, load = statuses[0], loads.sum()
    return MulticlassResult(
        classes=tuple(map(of_class, range(count))),
        utilization=nan_unless(status.ok, jnp.minimum(load, 1)),
        status=status,
        load=load,
        model=queue.model,
    )


def _passage(
    traffic: Traffic, found: ClassView, higher: int, k: int, *, preemptive: bool
) -> Passage:
    """The sojourn of class k. Only the first `higher` service phases can interrupt it."""
    quiet, starts, returns = found.waiting
    h = higher * len(quiet)
    waiting = Interruptions(quiet, starts[:, :h], returns[:h])
    serving = None if preemptive or h == 0 else Interruptions.none(traffic.blocks.sum(0))
    eye = jnp.eye(len(quiet), dtype=quiet.dtype)
    return Passage(found.ahead, traffic.services, waiting, serving, traffic.alphas[k], eye)


def _times(passage: Passage, turns: Array, own: slice) -> tuple[Representation, Representation]:
    """The wait and the sojourn of the class with the service phases `own`.

    If nobody can overtake, they are amounts of work, which need no inversion.
    """
    ahead, services = passage.ahead, passage.services
    atom, finds = ahead.atom.sum(), ahead.seen.sum(1)
    if passage.waiting.starts.size:
        waiting = dataclasses.replace(passage, service=None)
        wait = ExpandedTime(atom, ahead.beyond @ finds, waiting)
        return wait, ExpandedTime(jnp.zeros_like(atom), jnp.ones_like(atom), passage)
    assert passage.service is not None
    work = services.beside(len(ahead.atom))
    found = DenseTime(Density(atom, ahead.start, work.T, work.exits.sum(1), turns, finds))
    service = PhaseTypeTime(
        0 * atom, passage.service[own], services.T[own, own], services.exits[own]
    )
    return found, TimeAndService(found, service)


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
