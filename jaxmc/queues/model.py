"""A row of the table of models: which queues a builder solves, and within which limits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, is_traced
from jaxmc.processes import MAP, PhaseType
from jaxmc.queues.kendall import includes
from jaxmc.queues.outcome import Outcome
from jaxmc.queues.result import QueueResult
from jaxmc.queues.servers import server_phases

if TYPE_CHECKING:
    from jaxmc.queues.queue import Queue

SIMULATE = "jaxmc.simulate(queue, key=jax.random.key(0)) estimates the measures of any queue"

# A series costs the square of its length: seconds at the first of these, minutes at the second.
_MOST_TERMS_UNASKED, MAX_TERMS = 4096, 32768
# Each longer series is compiled anew, so few lengths should be tried.
_GROWTH = 4


class Size(NamedTuple):
    """How many blocks of each kind a builder stores, and their order."""

    blocks: int
    phases: int


def usual_size(queue: "Queue", terms: int | None) -> Size:
    """A block for each term or level, over the phases of the arrivals and of all servers."""
    servers = queue.servers
    phases = getattr(queue.arrivals, "order", 1)
    if isinstance(queue.service, PhaseType | MAP):
        phases *= server_phases(queue.service, servers)
    return Size(max(terms or 0, (queue.capacity or servers) + 1), phases)


def until_nothing_is_lost(queue: "Queue", result: QueueResult) -> int | None:
    """Grow until the lost mass is well below rounding, so that the far tail keeps its digits."""
    assert result.terms is not None
    if result.terms >= _MOST_TERMS_UNASKED:
        return None
    status, lost = result.status, result.lost_mass
    lost = jax.lax.stop_gradient(lost) if is_traced(lost) else lost
    if is_traced((status, lost)) or int(status) not in (int(Status.OK), int(Status.TRUNCATED)):
        return None
    enough = not float(lost) > epsilon(lost.dtype) ** 2
    return None if enough else min(_GROWTH * result.terms, _MOST_TERMS_UNASKED)


class Cut(NamedTuple):
    """Where a model cuts an endless series of blocks, or of levels.

    Attributes:
        first: The length to start with, or `None` if this queue needs no cut.
        fewest: The least length that a caller may ask for.
        longer: Given the result of one length, the next to try, or `None` to keep that result.
            It is not asked if the caller chose the length. The result may be traced.
        most: The greatest length.
    """

    first: Callable[["Queue"], int | None]
    fewest: Callable[["Queue"], int] = lambda _: 3
    longer: Callable[["Queue", QueueResult], int | None] = until_nothing_is_lost
    most: int = MAX_TERMS


class Model(NamedTuple):
    """The queues that one builder solves.

    Attributes:
        name: Its name in messages and in the manual.
        arrivals: The widest Kendall letter that it takes as arrivals.
        service: The widest that it takes as service.
        build: Gives the outcome from the status so far, the queue and the length of the cut. It
            runs inside a kernel. The queue has one dtype; phase-type arrivals come as a `MAP`,
            unless `arrivals` is G; and exponential service comes as a `PhaseType`.
        takes: The keys of `kendall.FEATURES` that a queue may have.
        needs: Those that it must have.
        size: What is held to the limits before any work is done.
        cut: Its rule for `terms`, if it has an endless series.
        pad: Puts the queue in a form that nearby sizes share, which `build` then gets instead.
    """

    name: str
    arrivals: str
    service: str
    build: Callable[[Status, "Queue", int | None], Outcome]
    takes: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    size: Callable[["Queue", int | None], Size] = usual_size
    cut: Cut | None = None
    pad: Callable[["Queue", int | None], Any] | None = None

    def misfits(self, arrivals: str, service: str, features: list[str]) -> list[str]:
        """The letters and features that keep a queue out of this model."""
        found = [] if includes(self.arrivals, arrivals) else ["arrivals"]
        found += [] if includes(self.service, service) else ["service"]
        found += [name for name in features if name not in self.takes + self.needs]
        return found + [name for name in self.needs if name not in features]
