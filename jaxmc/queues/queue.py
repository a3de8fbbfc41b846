"""A queue, from its arrivals, its service and its servers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.arrays import epsilon, sum_tolerance, whole_number
from jaxmc.chains.qbd import require_room
from jaxmc.compiling import kernel
from jaxmc.processes import BMAP, MAP, Deterministic, PhaseType, renewal
from jaxmc.pytree import Pytree, static
from jaxmc.queues.deterministic import solve_fixed_arrivals, solve_fixed_service
from jaxmc.queues.markovian import solve_batches, solve_finite, solve_markovian
from jaxmc.queues.outcome import Outcome, mean_wait
from jaxmc.queues.result import QueueResult
from jaxmc.queues.servers import server_phases
from jaxmc.queues.times import TimeDistribution
from jaxmc.status import (
    ConvergenceError,
    Status,
    UnstableError,
    first_failure,
    is_traced,
    nan_unless,
)

Process = PhaseType | Deterministic | MAP | BMAP

# A solve costs some hundred products of this order, which is about a minute on two cores.
MAX_PHASES = 2000
# Poisson counts pass 64 with a chance below rounding until their mean is 17. At a load below 1,
# twelve of the largest batch in one service are as rare.
_TERMS, _TERMS_PER_MEMBER = 64, 12
# The series costs the square of its length: seconds at the first of these, minutes at the second.
_MOST_TERMS_UNASKED, MAX_TERMS = 4096, 32768
# Each longer series is compiled anew, so few lengths should be tried.
_GROWTH = 4

_COVERED = (
    "The queues that are covered are MAP/PH/c and MAP/MAP/1, with or without a capacity, and "
    "BMAP/PH/1, BMAP/MAP/1, MAP/D/1, BMAP/D/1 and D/PH/1 without one. A PhaseType law may stand "
    "for a MAP, and an Erlang law of high order comes close to D."
)


class Queue(Pytree):
    """A first-come, first-served queue.

    Args:
        arrivals: A `MAP` or `BMAP`, or the law of independent intervals between arrivals.
        service: The law of independent service times, or a `MAP` of successive ones, whose
            phase stands still while the server is idle.
        servers: The number of identical servers.
        capacity: The most that the system holds, those in service included. `None` is no limit.
    """

    arrivals: Process
    service: Process
    servers: int = static()
    capacity: int | None = static()

    def __init__(
        self, arrivals: Process, service: Process, servers: int = 1, capacity: int | None = None
    ) -> None:
        for name, process in (("arrivals", arrivals), ("service", service)):
            if not isinstance(process, Process):
                raise ValueError(
                    f"{name} must be a PhaseType, Deterministic, MAP or BMAP, got "
                    f"{type(process).__name__}; "
                    "write a rate as poisson(rate) or exponential(rate)"
                )
        servers = whole_number("servers", servers, 1)
        if isinstance(capacity, float) and capacity == np.inf:
            capacity = None
        if capacity is not None:
            capacity = whole_number("capacity, which counts those in service,", capacity, servers)
        self._set(arrivals=arrivals, service=service, servers=servers, capacity=capacity)
        self._require_covered()
        self._require_small()

    @property
    def model(self) -> str:
        """The queue in Kendall's notation, such as MAP/PH/2/10."""
        parts = _letters(self.arrivals), _letters(self.service), self.servers, self.capacity
        return "/".join(str(part) for part in parts if part is not None)

    def solve(self, *, terms: int | None = None) -> QueueResult:
        """The steady state.

        Args:
            terms: For a model with a deterministic time, how many blocks to keep of the series
                that counts events in that time. By default it is 64, or 12 times the largest
                batch, and grows until next to no mass is lost. Under `jit` or `vmap` it cannot
                grow, and lost mass gives the status `TRUNCATED`.

        Raises:
            UnstableError: The capacity is unlimited and the load is 1 or more.
            ValueError: The series was cut too early, or the chain could not be solved. With
                traced parameters these are a `status` and NaN instead.
        """
        result = _solve(self, terms=self._first_cut(terms))
        while terms is None and result.terms is not None and _could_be_longer(result):
            result = _solve(self, terms=min(_GROWTH * result.terms, _MOST_TERMS_UNASKED))
        if not is_traced((self, result.status)) and not np.asarray(result.status.code) == 0:
            raise _failure(result)
        return result

    def _first_cut(self, terms: int | None) -> int | None:
        if not isinstance(self.arrivals, Deterministic) | isinstance(self.service, Deterministic):
            return None
        largest = self.arrivals.D.shape[-3] - 1 if isinstance(self.arrivals, BMAP) else 1
        if terms is None:
            terms = max(_TERMS, _TERMS_PER_MEMBER * largest)
        terms = whole_number("terms", terms, largest + 2)
        if terms > MAX_TERMS:
            raise ValueError(f"the series needs {terms:,} terms, past the limit of {MAX_TERMS:,}")
        require_room(terms, self._phases())
        return terms

    def _require_covered(self) -> None:
        arrivals, service = self.arrivals, self.service
        plain = self.servers == 1 and self.capacity is None
        if isinstance(arrivals, Deterministic):
            covered = plain and isinstance(service, PhaseType)
        elif isinstance(arrivals, BMAP) or isinstance(service, Deterministic):
            covered = plain
        else:
            covered = self.servers == 1 or isinstance(service, PhaseType)
        if not covered or isinstance(service, BMAP):
            raise ValueError(f"{self.model} is not covered. {_COVERED}")

    def _require_small(self) -> None:
        if (phases := self._phases()) > MAX_PHASES:
            raise ValueError(
                f"this {self.model} queue has {phases:,} phases, past the limit of "
                f"{MAX_PHASES:,}; use fewer servers, or processes of lower order"
            )
        require_room((self.capacity or self.servers) + 1, phases)

    def _phases(self) -> int:
        count = 1 if isinstance(self.arrivals, Deterministic) else self.arrivals.order
        if isinstance(self.service, PhaseType | MAP):
            count *= server_phases(self.service, self.servers)
        return count


def _letters(process: Process) -> str:
    if isinstance(process, Deterministic):
        return "D"
    if isinstance(process, BMAP):
        return "BMAP"
    return "M" if process.order == 1 else "MAP" if isinstance(process, MAP) else "PH"


@kernel
def _solve(queue: Queue, *, terms: int | None) -> QueueResult:
    given = first_failure(queue.arrivals.status, queue.service.status)
    # A model is no more exact than its narrower part.
    dtype = min(queue.arrivals.dtype, queue.service.dtype, key=lambda dtype: dtype.itemsize)
    queue = jax.tree.map(lambda leaf: leaf.astype(dtype), queue)
    work = queue.service.mean() / queue.servers
    load = queue.arrivals.rate * work
    stable = (load < 1 - sum_tolerance(dtype)) | (queue.capacity is not None)

    outcome = _outcome(queue, first_failure(given, (stable, Status.UNSTABLE)), terms)
    number, throughput, status = outcome.number, outcome.throughput, outcome.number.status
    wait = outcome.wait or TimeDistribution(status, mean_wait(number, queue.servers, throughput))
    sojourn = outcome.sojourn or TimeDistribution(status, wait.mean() + queue.service.mean())
    # Tying the loss to the load gives it NaN derivatives after a failure, even where it is 0.
    measures = wait, sojourn, throughput * work, throughput, outcome.loss + 0 * load
    lost_mass = jnp.asarray(outcome.lost_mass, dtype)
    return QueueResult(
        number, *nan_unless(status.ok, measures), status, load, lost_mass, queue.model, terms
    )


def _outcome(queue: Queue, status: Status, terms: Any) -> Outcome:
    arrivals: Any = renewal(queue.arrivals) if type(queue.arrivals) is PhaseType else queue.arrivals
    service: Any = queue.service
    if isinstance(arrivals, Deterministic):
        return solve_fixed_arrivals(status, arrivals, service, terms)
    if isinstance(service, Deterministic):
        return solve_fixed_service(status, arrivals, service, terms)
    if isinstance(arrivals, BMAP):
        return solve_batches(status, arrivals, service)
    if queue.capacity is not None:
        return solve_finite(status, arrivals, service, queue.servers, queue.capacity)
    return solve_markovian(status, arrivals, service, queue.servers)


def _could_be_longer(result: Any) -> bool:
    """The aim is well below rounding, so that the far tail keeps its digits too."""
    if result.terms >= _MOST_TERMS_UNASKED:
        return False
    status, lost = jax.lax.stop_gradient((result.status, result.lost_mass))
    if is_traced((status, lost)) or status not in (Status.OK, Status.TRUNCATED):
        return False
    return bool(lost > epsilon(lost.dtype) ** 2)


def _failure(result: QueueResult) -> ValueError:
    if result.status == Status.UNSTABLE:
        return UnstableError(
            f"the {result.model} queue has no steady state: its load is {float(result.load):.6g}, "
            "and must be below 1; speed up the service, add servers, or set a capacity"
        )
    if result.status == Status.TRUNCATED:
        return ValueError(
            f"cutting the series of {result.model} at {result.terms:,} terms loses a probability "
            f"of {float(result.lost_mass):.3g}; pass a larger terms= to solve()"
        )
    kind = ValueError if result.status == Status.INVALID_PROCESS else ConvergenceError
    return kind(f"the {result.model} queue could not be solved. {result.status}")
