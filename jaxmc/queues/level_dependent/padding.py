"""The shapes of a level-dependent queue: how many levels are kept, and how they are padded.

Counts are leaves and levels are padded, so that nearby sizes share a compiled program.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import namespace
from jaxmc.core.compiling import has_values, shared_size
from jaxmc.core.limits import MAX_ENTRIES
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status, known
from jaxmc.processes import PhaseType
from jaxmc.queues.model import Size, Truncation
from jaxmc.queues.servers import server_phases
from jaxmc.queues.station import Station, status_of

# Pairs of a number of phases, and the levels that a chain with no more phases is always padded to.
# That many take microseconds, where compiling takes a second.
_FREE_LEVELS = ((1, 128), (4, 32), (16, 8))
# Past this many entries the work matters, so padding then adds at most an eighth to it.
_SMALL_STACK = 2**16

# The first truncation. It suits a line whose lengths get rarer by 13% with each place.
_PLACES = 256
# A chain with more phases than this starts with a quarter of those places.
_MANY_PHASES = 128
# Near its mean a line is about normal, and 12 deviations leave exp(-72): the square of rounding.
_LOG_ODDS = 72
# A million places take about a second with one phase, so a hopeless queue is refused soon.
_MOST_UNASKED = 2**20
# With speeds, the chain of a sojourn has a state for each pair of places. So where the rates show
# that few places will do, it starts with fewer, and it never gets more than such a chain can hold.
_FEWEST_PAIRED, _MOST_PAIRED = 32, 2048


class Layout(NamedTuple):
    """The shapes of a padded queue.

    Attributes:
        levels: The levels that are stored, from 0 up.
        places: The places in the waiting line that a customer may be given.
        pool: The most servers whose phases are listed, or 0 if service is exponential.
        endless: Whether the last level repeats for ever. If not, the chain has a top.
        truncated: Whether that top is only where the levels were truncated.
    """

    levels: int
    places: int
    pool: int
    endless: bool
    truncated: bool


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


def pad(queue: Station, terms: int | None) -> PaddedQueue:
    """The queue with `terms` places in its waiting line, unless it has a limit of its own."""
    return _padded(queue, _layout(queue, terms))


def pad_servers(queue: Station, _: int | None) -> PaddedQueue:
    """The queue with a level for each number of busy servers, for a model that lists no line."""
    levels = int(min(_most_servers(queue), queue._room())) + 1
    levels = _rounded_up(levels, phases=1, entries=1) if has_values(queue) else levels
    return _padded(queue, Layout(levels, places=0, pool=0, endless=False, truncated=False))


def _padded(queue: Station, layout: Layout) -> PaddedQueue:
    speeds, real = queue.speeds, queue.service.dtype.type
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
        max_servers=real(min(_most_servers(queue), capacity)),
        servers=lax.stop_gradient(queue.servers) if queue._is_traced else real(queue.servers),
        layout=layout,
    )


def unpadded_size(queue: Station, terms: int | None) -> Size:
    """The levels and phases that a queue needs before it is padded."""
    top = queue._room()
    servers = min(_most_servers(queue), top)
    staffed = 0 if servers == np.inf else int(servers)
    levels = int(top) if top < np.inf else staffed + (terms or 0)
    return Size(levels + 1, queue.arrivals.order * server_phases(queue.service, staffed))


def _most_servers(queue: Any) -> float:
    """The number of servers, or its bound if it is traced."""
    return queue.max_servers if queue._is_traced else queue.servers


def _layout(queue: Station, terms: int | None) -> Layout:
    levels, phases = unpadded_size(queue, terms)
    top, infinite = queue._room(), _most_servers(queue) == np.inf
    pool = 0 if queue.service.order == 1 else int(min(_most_servers(queue), top))

    # With service phases each number of servers has its own program anyway, as it has under `jit`.
    is_shared = not pool and has_values(queue)

    def padded(count: int, entries: int = phases**2) -> int:
        return _rounded_up(count, phases, entries) if is_shared else count

    if top < np.inf:
        places = int(max(top - (1 if queue._is_traced else queue.servers), 1))
        # With speeds, a sojourn has a state for each pair of places.
        places = padded(places) if queue.speeds is None else padded(places, places * phases)
        return Layout(padded(levels), places, pool, endless=False, truncated=False)
    truncated, extra = infinite or queue.patience is not None, terms or 0
    places = 1 if infinite else extra
    levels = padded(levels - extra + 1) + extra
    return Layout(levels, places, pool, endless=not truncated, truncated=truncated)


def _rounded_up(count: int, phases: int, entries: int) -> int:
    free = next((levels for most, levels in _FREE_LEVELS if phases <= most), 1)
    return max(shared_size(count, steps=1 if count * entries <= _SMALL_STACK else 16), free)


def _first_length(queue: Station) -> int | None:
    """A length that is likely to do, since each one that is tried is compiled."""
    if queue._room() < np.inf:
        return None
    if _repeats(queue) and queue.speeds is None:
        return None
    wanted, (servers, phases) = _likely_length(queue), unpadded_size(queue, None)
    places = _PLACES if phases <= _MANY_PHASES else _PLACES // 4
    if queue.speeds is not None and wanted > 0:
        places = _FEWEST_PAIRED
    elif not _repeats(queue):
        # At many servers, those who are impatient form a line of the order of their square root.
        places = max(places, 2 ** math.ceil(math.log2(16 * math.sqrt(servers))))
    while places < min(wanted, _most_places(queue)) and _fits(queue, 2 * places):
        places *= 2
    return places


def _longest(queue: Station) -> int:
    places = _most_places(queue)
    while places > 1 and not _fits(queue, places):
        places //= 2
    return places


WAITING_LINE = Truncation(first=_first_length, longest=_longest, fewest=lambda _: 1, most=2**24)


def _repeats(queue: Station) -> bool:
    """Whether the top level repeats for ever. Only the sojourn with speeds is then truncated."""
    return queue.patience is None and _most_servers(queue) < np.inf


def _most_places(queue: Station) -> int:
    return _MOST_PAIRED if _repeats(queue) else _MOST_UNASKED


def _fits(queue: Station, places: int) -> bool:
    levels, phases = unpadded_size(queue, places)
    return levels * phases**2 <= MAX_ENTRIES


def _likely_length(queue: Any) -> float:
    """How long the line gets if all is exponential, or 0 if a trace hides the rates."""
    if (queue := known(queue)) is None:
        return 0
    with np.errstate(all="ignore"):
        coming, served = _rate(queue.arrivals), _rate(queue.service)
        if queue.servers == np.inf:
            served, leaving = 0.0, served
        else:
            speeds = [1] if queue.speeds is None else np.asarray(queue.speeds)
            served *= float(queue.servers) * speeds[: int(np.fmax(queue.servers, 1))][-1]
            leaving = 0.0 if queue.patience is None else _rate(queue.patience)
        # The odds against n more than usual are about exp((n slack + n^2 leaving / 2) / coming).
        odds = _LOG_ODDS / 2 if _repeats(queue) else _LOG_ODDS
        slack = max(served - coming, 0)
        spread = 2 * odds * coming / (slack + np.sqrt(slack**2 + 2 * odds * coming * leaving))
        if _repeats(queue):
            # An unstable queue fails at any length.
            return spread if coming < served else 1
        return spread + odds + max(coming - served, 0) / leaving


def _rate(process: Any) -> float:
    """The rate of a `MAP` or a `PhaseType`, in NumPy, where it costs no compilation."""
    if isinstance(process, PhaseType):
        D0 = np.asarray(process.T, float)
        D1 = np.outer(-D0.sum(1), process.alpha)
    else:
        D0, D1 = np.asarray(process.D0, float), np.asarray(process.D1, float)
    if not np.isfinite(Q := D0 + D1).all():
        return np.float64(np.nan)
    balance = np.vstack([Q.T / (abs(D0).max() or 1), np.ones(len(Q))])
    return np.linalg.lstsq(balance, np.eye(len(balance))[-1], rcond=None)[0] @ D1.sum(1)
