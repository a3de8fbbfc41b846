"""When each customer starts service, first come first served: Kiefer and Wolfowitz's recursion.

With c servers on duty, a customer starts on arrival or at the earliest of the c latest departures,
whichever is later, and its own departure then takes that one's place. `replay`, `plan` and
`simulate` all run on this. The departures are kept in a heap, or sorted if c changes with time.

A job with a size takes so many servers at once. It starts when they are free, and nobody passes it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core.kernels import kernel

Times = Float[np.ndarray, " n"]
Sizes = Int[np.ndarray, " n"]

# With shifts, a customer costs 0.6 ns for each server: a minute a million at this limit.
MAX_SERVERS_IN_SHIFTS = 100_000
# Customers go through in chunks of one length, so that logs of all lengths share a compilation.
_CHUNK = 2**15
# Shorter arrays than these would be no quicker, so small problems share a compilation too.
_LEAST_HEAP, _LEAST_SORTED = 2**13, 16
# Sums of decimals such as 0.1 drift apart by this share: closer times count as simultaneous.
SAME_TIME = 256 * float(np.finfo(np.float64).eps)

# Plain indexing also wraps negative indices, which makes a loop too large for XLA to run as one.
_get = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class Shifts(NamedTuple):
    """`servers[k]` are on duty from `begins[k]` until the next shift. The last shift never ends.

    A server who goes off duty finishes the customer in hand, and nobody starts until fewer are
    in service than are on duty.
    """

    begins: Float[np.ndarray, " k"]
    servers: Int[np.ndarray, " k"]


def waits(arrivals: Times, services: Times, servers: int, *, same_time: float = SAME_TIME) -> Times:
    """The wait of each customer, given the sorted times of arrival. The system starts empty.

    A wait of up to the share `same_time` of the clock counts as 0.
    """
    if servers >= len(arrivals):
        return np.zeros(len(arrivals))
    # Every server's node in the heap needs two children. Nodes past the servers hold infinity.
    size = _power_of_two(max(2 * servers + 1, _LEAST_HEAP))
    heap = _padded(np.full(servers, -np.inf), size, np.inf)
    return _waits_until(_in_chunks(_serve, heap, arrivals, services), arrivals, same_time)


def waits_of_jobs(arrivals: Times, services: Times, sizes: Sizes, servers: int) -> Times:
    """The same for jobs with sizes. One that can never fit blocks the line for ever."""
    fitting = int(np.append(sizes > servers, True).argmax())
    heap = np.zeros(_power_of_two(max(min(servers, fitting) + 2, _LEAST_HEAP)), complex)
    heap[0] = top = np.complex128(-np.inf)
    zero = np.int32(0)
    sift = _Sift(top, place=zero, neighbour=zero + 1, entry=top, is_rising=np.True_)
    empty = _Cluster(heap, count=zero, free=np.float64(servers), now=top.real, sift=sift)
    columns = (column[:fitting] for column in (arrivals, services, sizes))
    starts = _padded(_in_chunks(_serve_jobs, empty, *columns), len(arrivals), np.inf)
    return _waits_until(starts, arrivals, SAME_TIME)


def waits_in_shifts(
    arrivals: Times, services: Times, shifts: Shifts, sizes: Sizes | None = None
) -> Times:
    """The same again, for a number of servers that changes with time."""
    if (most := int(shifts.servers.max())) > MAX_SERVERS_IN_SHIFTS:
        raise ValueError(
            f"the search for a schedule passed the limit of {MAX_SERVERS_IN_SHIFTS:,} servers in "
            "one hour; plan without a schedule"
        )
    count = _power_of_two(len(shifts.begins))
    padded = Shifts(_padded(shifts.begins, count + 1, np.inf), _padded(shifts.servers, count, 1))
    departures = np.full(_power_of_two(max(most, _LEAST_SORTED)), -np.inf)
    serve = functools.partial(_serve_in_shifts, padded)
    columns = [arrivals, services] if sizes is None else [arrivals, services, sizes]
    starts = _in_chunks(serve, (np.int64(0), np.float64(-np.inf), departures), *columns)
    return _waits_until(starts, arrivals, SAME_TIME)


def one_server_waits(intervals: Times, services: Float[np.ndarray, "... n"]) -> np.ndarray:
    """The recursion for one server, in closed form: a random walk's height above its lowest point.

    Entry i is the wait of the customer who arrives `intervals[i]` after the one with `services[i]`.
    """
    waited = np.cumsum(services - intervals, axis=-1)
    waited -= np.minimum.accumulate(np.minimum(waited, 0), axis=-1)
    return waited


def _in_chunks(serve: Callable[..., Any], state: Any, *columns: np.ndarray) -> Times:
    """When each customer starts. `serve` gives the next state, and the starts in a chunk."""
    started = np.empty(len(columns[0]))
    with jax.enable_x64(True), jax.core.eval_context():
        for first in range(0, len(started), _CHUNK):
            part = slice(first, first + _CHUNK)
            length = len(started[part])
            chunk = (_padded(column[part], _CHUNK, 0.0) for column in columns)
            state, starts = jax.device_get(serve(state, length, *chunk))
            started[part] = starts[:length]
    return started


def _waits_until(starts: Times, arrivals: Times, same_time: float) -> Times:
    waited = starts - arrivals
    return np.where((waited <= same_time * abs(starts)) & (starts < np.inf), 0, waited)


class _HeapState(NamedTuple):
    """The departure of `customer`, who began at `start`, has been sifted down to `place`."""

    customer: Int[Array, ""]
    start: Float[Array, ""]
    place: Int[Array, ""]
    children: tuple[Array, Array]
    heap: Float[Array, " size"]
    starts: Float[Array, " chunk"]


@kernel
def _serve(heap: Array, length: Array, arrivals: Array, services: Array) -> tuple[Array, Array]:
    def step(state: _HeapState) -> _HeapState:
        """Sift down one level, or else stop there and start the next customer at the root."""
        left, right = state.children
        earlier, leaves = jnp.minimum(left, right), state.start + _get(services, state.customer)
        sinks = earlier < leaves
        heap = _put(state.heap, jnp.minimum(earlier, leaves), state.place)
        starts = _put(state.starts, state.start, state.customer)
        # All reads of the heap follow the write, or XLA would copy the heap at every step.
        customer = state.customer + 1 - sinks
        start = jnp.where(sinks, state.start, jnp.maximum(_get(arrivals, customer), heap[0]))
        place = jnp.where(sinks, 2 * state.place + 1 + (right < left), 0)
        children = _get(heap, 2 * place + 1), _get(heap, 2 * place + 2)
        return _HeapState(customer, start, place, children, heap, starts)

    zero, start = jnp.zeros_like(length), jnp.maximum(arrivals[0], heap[0])
    first = _HeapState(zero, start, zero, (heap[1], heap[2]), heap, arrivals)
    last = lax.while_loop(lambda state: state.customer < length, step, first)
    return last.heap, last.starts


class _Sift(NamedTuple):
    """A job that is `moving` through the heap is at `place`, beside the `entry` at `neighbour`."""

    moving: Any
    place: Any
    neighbour: Any
    entry: Any
    is_rising: Any


class _Cluster(NamedTuple):
    """The `count` jobs that have not been released, and the servers that are `free` by `now`.

    The heap begins at 1, below an entry that stops every rise. A job is one complex number: its
    departure is the real part, and its size the imaginary one. That keeps the loop small enough for
    XLA to run as one, where nested loops over two arrays take over ten times as long.
    """

    heap: Any
    count: Any
    free: Any
    now: Any
    sift: _Sift


@kernel
def _serve_jobs(
    cluster: _Cluster, length: Array, arrivals: Array, services: Array, sizes: Array
) -> tuple[_Cluster, Array]:
    def step(state: tuple[Array, _Cluster, Array]) -> tuple[Array, _Cluster, Array]:
        """Sift one level, or else stop there and start the next job, or release one for it."""
        job, (heap, count, free, now, sift), starts = state
        sifts = ((sift.entry.real > sift.moving.real) == sift.is_rising) & (sift.neighbour <= count)
        heap = _put(heap, jnp.where(sifts, sift.entry, sift.moving), sift.place)
        size, earliest = _get(sizes, job), heap[1]
        fits = size <= free

        def either(sifting: Any, starting: Any, releasing: Any) -> Array:
            return jnp.where(sifts, sifting, jnp.where(fits, starting, releasing))

        now = jnp.maximum(now, either(now, _get(arrivals, job), earliest.real))
        moving = either(
            sift.moving, lax.complex(now + _get(services, job), size), _get(heap, count)
        )
        free, count = free + either(0, -size, earliest.imag), either(count, count + 1, count - 1)
        place, is_rising = either(sift.neighbour, count, 1), jnp.where(sifts, sift.is_rising, fits)
        child = 2 * place + (_get(heap, 2 * place + 1).real < _get(heap, 2 * place).real)
        neighbour = jnp.where(is_rising, place >> 1, child)
        sift = _Sift(moving, place, neighbour, _get(heap, neighbour), is_rising)
        return job + (fits & ~sifts), _Cluster(heap, count, free, now, sift), _put(starts, now, job)

    first = jnp.int32(0), cluster, arrivals
    return lax.while_loop(lambda state: state[0] < length.astype(jnp.int32), step, first)[1:]


class _ShiftState(NamedTuple):
    customer: Int[Array, ""]
    shift: Int[Array, ""]
    latest_start: Float[Array, ""]
    departures: Float[Array, " width"]
    starts: Float[Array, " chunk"]


@kernel
def _serve_in_shifts(
    shifts: Shifts,
    carried: tuple[Array, Array, Array],
    length: Array,
    arrivals: Array,
    services: Array,
    sizes: Array | None = None,
) -> tuple[tuple[Array, Array, Array], Array]:
    def step(state: _ShiftState) -> _ShiftState:
        """Start the next customer in this shift, or else move on to the next shift."""
        customer, shift, latest_start, departures, starts = state
        size, width = 1 if sizes is None else _get(sizes, customer).astype(int), len(departures)
        # Each departure stands once for every server that it frees, and no more are ever free.
        padded = jnp.append(departures, jnp.full(1 if sizes is None else width, jnp.inf))
        free = _get(
            departures if sizes is None else padded, width - _get(shifts.servers, shift) + size - 1
        )
        begins, ends = _get(shifts.begins, shift), _get(shifts.begins, shift + 1)
        start = jnp.maximum(jnp.maximum(_get(arrivals, customer), begins), free)
        if sizes is not None:
            start = jnp.maximum(start, latest_start)
        late = (start * (1 + SAME_TIME) >= ends) & (ends < jnp.inf)
        if sizes is not None:
            latest_start = jnp.where(late, latest_start, start)
        leaves = jnp.where(late, -jnp.inf, start + _get(services, customer))
        # One step of an insertion sort, for all places at once.
        departures = jnp.clip(leaves, departures, lax.dynamic_slice_in_dim(padded, size, width))
        starts = _put(starts, start, customer)
        return _ShiftState(customer + 1 - late, shift + late, latest_start, departures, starts)

    first = _ShiftState(jnp.zeros_like(length), *carried, arrivals)
    last = lax.while_loop(lambda state: state.customer < length, step, first)
    return (last.shift, last.latest_start, last.departures), last.starts


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _padded(values: np.ndarray, length: int, filler: float) -> np.ndarray:
    return np.concatenate([values, np.full(length - len(values), filler)])
