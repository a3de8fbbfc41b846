"""A queue with its counts as leaves and its levels padded, so that nearby sizes share a program."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains import LevelDistribution
from jaxmc.chains.decay import decay_rate
from jaxmc.chains.distribution import measure
from jaxmc.core.arrays import namespace
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status
from jaxmc.queues.arguments import status_of
from jaxmc.queues.model import Size
from jaxmc.queues.servers import server_phases

if TYPE_CHECKING:
    from jaxmc.queues.queue import Queue

# Up to so many phases, so many levels take microseconds, where compiling takes a second.
_FREE_LEVELS = ((1, 128), (4, 32), (16, 8))
# Past this many entries the work counts, and padding adds at most an eighth to it.
_SMALL_STACK = 2**16


class Layout(NamedTuple):
    """The shapes of a padded queue.

    Attributes:
        levels: The levels that are stored, from 0 up.
        places: The places in the waiting line that a customer may be given.
        pool: The most servers whose phases are listed, or 0 if service is exponential.
        endless: Whether the last level repeats for ever. If not, the chain has a top.
        cut: Whether that top is only where the levels were cut off.
    """

    levels: int
    places: int
    pool: int
    endless: bool
    cut: bool


class PaddedQueue(Pytree):
    """The fields of a `Queue`. With no limit, `capacity` is infinite and `population` is None."""

    arrivals: Any
    service: Any
    patience: Any
    speeds: Float[Array, " n"] | None
    population: Float[Array, ""] | None
    capacity: Float[Array, ""]
    max_servers: Float[Array, ""]
    servers: Float[Array, ""]
    layout: Layout = static()

    service_batch = None

    def _status(self) -> Status:
        return status_of(self, self.max_servers)


def pad(queue: "Queue", terms: int | None) -> PaddedQueue:
    """The queue with `terms` places in its waiting line, unless it has a limit of its own."""
    layout, speeds, real = _layout(queue, terms), queue.speeds, queue.service.dtype.type
    if speeds is not None and not layout.pool:
        xp = namespace(speeds)
        speeds = xp.pad(xp.asarray(speeds), (0, max(layout.levels - len(speeds), 0)), "edge")
    capacity = queue.capacity or np.inf
    return PaddedQueue(
        queue.arrivals,
        queue.service,
        queue.patience,
        speeds,
        population=None if queue.population is None else real(queue.population),
        capacity=real(capacity),
        max_servers=real(min(most_servers(queue), capacity)),
        servers=lax.stop_gradient(queue.servers) if queue._is_traced else real(queue.servers),
        layout=layout,
    )


def size(queue: "Queue", terms: int | None) -> Size:
    """The levels and phases that a queue needs before it is padded."""
    top = room(queue)
    servers = min(most_servers(queue), top)
    staffed = 0 if servers == np.inf else int(servers)
    levels = int(top) if top < np.inf else staffed + (terms or 0)
    return Size(levels + 1, queue.arrivals.order * server_phases(queue.service, staffed))


def room(queue: "Queue") -> float:
    """The most customers that can be in the system."""
    return min(queue.capacity or np.inf, queue.population or np.inf)


def most_servers(queue: Any) -> float:
    """The number of servers, or its bound if it is traced."""
    return queue.max_servers if queue._is_traced else queue.servers


def _layout(queue: "Queue", terms: int | None) -> Layout:
    levels, phases = size(queue, terms)
    top, infinite = room(queue), most_servers(queue) == np.inf
    pool = 0 if queue.service.order == 1 else int(min(most_servers(queue), top))

    def padded(count: int, entries: int = phases**2) -> int:
        # With service phases each number of servers has its own program anyway.
        return count if pool else _rounded_up(count, phases, entries)

    if top < np.inf:
        places = int(max(top - (1 if queue._is_traced else queue.servers), 1))
        # With speeds, a sojourn has a state for each pair of places.
        places = padded(places) if queue.speeds is None else padded(places, places * phases)
        return Layout(padded(levels), places, pool, endless=False, cut=False)
    cut, extra = infinite or queue.patience is not None, terms or 0
    places = 1 if infinite else extra
    return Layout(padded(levels - extra + 1) + extra, places, pool, endless=not cut, cut=cut)


def _rounded_up(count: int, phases: int, entries: int) -> int:
    power = 2 ** math.ceil(math.log2(count))
    step = power if count * entries <= _SMALL_STACK else max(power // 16, 1)
    free = next((levels for most, levels in _FREE_LEVELS if phases <= most), 1)
    return max(step * math.ceil(count / step), free)


class NumberDistribution(LevelDistribution):
    """A law over levels whose `head` is padded: it may go on far past where the mass ends."""

    top: Float[Array, ""]

    @measure
    def decay_rate(self) -> Float[Array, ""]:
        """The limit of P(level > k)^(1/k). It is 0 if the level is bounded."""
        if self.tail is None:
            return 0 * self.head.sum()
        # The source only tells which phases are visited, and the tail's own may have underflowed.
        return decay_rate(self.tail.with_source(self.head.sum(0)[None] + self.tail.source))

    @measure
    def _quantile(self, q: Array, *, upper: bool) -> Array:
        level = super()._quantile(q, upper=upper)
        return jnp.where(q == (0 if upper else 1), lax.stop_gradient(self.top), level)
