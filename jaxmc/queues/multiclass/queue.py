"""One server and several classes of customers."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import ConvergenceError, Status, UnstableError, is_traced
from jaxmc.core.summary import Summary, show
from jaxmc.processes import PhaseType
from jaxmc.processes.marked import MarkedMAP
from jaxmc.queues.multiclass.results import solve_classes
from jaxmc.queues.result import QueueResult

Discipline = Literal["fcfs", "priority", "preemptive"]

_DISCIPLINES = {
    "fcfs": "first come, first served",
    "priority": "non-preemptive priority",
    "preemptive": "preemptive-resume priority",
}
# Priority solves one equation for each class. With three classes that is about a minute here.
_MAX_PHASES = 1500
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
        fields = solve_classes(
            self.arrivals, self.services, discipline=self.discipline, model=self.model
        )
        result = MulticlassResult(**fields, model=self.model)
        if not is_traced((self, result.status)) and np.asarray(result.status.code) != 0:
            raise self._failure(result)
        return result

    def _failure(self, result: MulticlassResult) -> ValueError:
        if result.status != Status.UNSTABLE:
            kind = ValueError if result.status == Status.INVALID_PROCESS else ConvergenceError
            return kind(f"the {self.model} queue could not be solved. {result.status}")
        if self.discipline == "fcfs":
            cause = f"its load is {float(result.load):.6g}"
        else:
            cause = f"the load of class 0 alone is {float(result.classes[0].load):.6g}"
        return UnstableError(
            f"the {self.model} queue has no steady state: {cause}, and must be below 1; "
            "speed up the services"
        )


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
    sizes = {
        "classes": (classes, _MAX_CLASSES),
        "phases": (phases, _MAX_PHASES),
        "entries in one matrix for each class": (classes * phases**2, _MAX_ENTRIES),
    }
    for name, (size, most) in sizes.items():
        if size > most:
            raise ValueError(
                f"this queue has {size:,} {name}, past the limit of {most:,}; use processes of "
                "lower order, or join neighbouring classes"
            )
