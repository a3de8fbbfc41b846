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
# A time that is later than any other, and yet finite.
_NEVER = 1e300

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


def waits_in_shifts(arrivals: Times, services: Times, shifts: Shifts) -> Times:
    """The same as `waits`, for a number of servers that changes with time."""
    if (most := int(shifts.servers.max())) > MAX_SERVERS_IN_SHIFTS:
        raise ValueError(
            f"the search for a schedule passed the limit of {MAX_SERVERS_IN_SHIFTS:,} servers in "
            "one hour; plan without a schedule"
        )
    departures = np.full(_power_of_two(max(most, _LEAST_SORTED)), -np.inf)
    serve = functools.partial(_serve_in_shifts, _padded_shifts(shifts))
    starts = _in_chunks(serve, (np.int64(0), departures), arrivals, services)
    return _waits_until(starts, arrivals, SAME_TIME)


def waits_of_jobs(arrivals: Times, services: Times, sizes: Sizes, servers: int | Shifts) -> Times:
    """The same for jobs with sizes. One that can never fit blocks the line for ever."""
    shifts = servers if isinstance(servers, Shifts) else Shifts(np.zeros(1), np.array([servers]))
    if (largest := sizes.max(initial=0)) > shifts.servers[-1]:
        # The loop has to end, so at the end of time a last shift takes the jobs that are left.
        shifts = Shifts(np.append(shifts.begins, _NEVER), np.append(shifts.servers, largest))
    most = min(int(shifts.servers.max()), len(arrivals))
    heap = np.zeros(_power_of_two(max(most + 2, _LEAST_HEAP)), complex)
    heap[0] = top = np.complex128(-np.inf)
    zero = np.int32(0)
    sift = _Sift(top, place=zero, neighbour=zero + 1, entry=top, is_rising=np.True_)
    empty = _Cluster(heap, count=zero, busy=np.float64(0), now=top.real, shift=zero, sift=sift)
    serve = functools.partial(_serve_jobs, _padded_shifts(shifts))
    starts = _in_chunks(serve, empty, arrivals, np.minimum(services, _NEVER), sizes)
    return np.where(starts < _NEVER, _waits_until(starts, arrivals, SAME_TIME), np.inf)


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
    return np.where(waited <= same_time * abs(starts), 0, waited)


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


class _ShiftState(NamedTuple):
    customer: Int[Array, ""]
    shift: Int[Array, ""]
    departures: Float[Array, " width"]
    starts: Float[Array, " chunk"]


@kernel
def _serve_in_shifts(
    shifts: Shifts, carried: tuple[Array, Array], length: Array, arrivals: Array, services: Array
) -> tuple[tuple[Array, Array], Array]:
    def step(state: _ShiftState) -> _ShiftState:
        """Start the next customer in this shift, or else move on to the next shift."""
        customer, shift, departures, starts = state
        free = _get(departures, len(departures) - _get(shifts.servers, shift))
        begins, ends = _get(shifts.begins, shift), _get(shifts.begins, shift + 1)
        start = jnp.maximum(jnp.maximum(_get(arrivals, customer), begins), free)
        late = (start * (1 + SAME_TIME) >= ends) & (ends < jnp.inf)
        leaves = jnp.where(late, -jnp.inf, start + _get(services, customer))
        # One step of an insertion sort, for all places at once.
        departures = jnp.clip(leaves, departures, jnp.append(departures[1:], jnp.inf))
        return _ShiftState(
            customer + 1 - late, shift + late, departures, _put(starts, start, customer)
        )

    first = _ShiftState(jnp.zeros_like(length), *carried, arrivals)
    last = lax.while_loop(lambda state: state.customer < length, step, first)
    return (last.shift, last.departures), last.starts


class _Sift(NamedTuple):
    """A job that is `moving` through the heap is at `place`, beside the `entry` at `neighbour`."""

    moving: Any
    place: Any
    neighbour: Any
    entry: Any
    is_rising: Any


class _Cluster(NamedTuple):
    """The `count` jobs that have not been released by `now`, and the servers that they keep `busy`.

    The heap begins at 1, below an entry that stops every rise. A job is one complex number: its
    departure is the real part, and its size the imaginary one. That keeps the loop small enough for
    XLA to run as one, where nested loops over two arrays take over ten times as long.
    """

    heap: Any
    count: Any
    busy: Any
    now: Any
    shift: Any
    sift: _Sift


@kernel
def _serve_jobs(
    shifts: Shifts, cluster: _Cluster, length: Array, arrivals: Array, services: Array, sizes: Array
) -> tuple[_Cluster, Array]:
    def step(state: tuple[Array, _Cluster, Array]) -> tuple[Array, _Cluster, Array]:
        """Sift one level. Or else start the next job, release one for it, or end the shift."""
        job, (heap, count, busy, now, shift, sift), starts = state
        sifts = ((sift.entry.real > sift.moving.real) == sift.is_rising) & (sift.neighbour <= count)
        heap = _put(heap, jnp.where(sifts, sift.entry, sift.moving), sift.place)
        size, earliest, ends = _get(sizes, job), heap[1], _get(shifts.begins, shift + 1)
        fits = busy + size <= _get(shifts.servers, shift)
        departure = jnp.where(count > 0, earliest.real, jnp.inf)
        then = jnp.maximum(now, jnp.where(fits, _get(arrivals, job), departure))
        is_late = len(shifts.servers) > 1 and ~sifts & (then * (1 + SAME_TIME) >= ends)

        def either(neither: Any, starting: Any, releasing: Any) -> Array:
            return jnp.where(sifts | is_late, neither, jnp.where(fits, starting, releasing))

        now = jnp.where(sifts, now, jnp.where(is_late, ends, then))
        moving = either(
            sift.moving, lax.complex(now + _get(services, job), size), _get(heap, count)
        )
        busy, count = busy + either(0, size, -earliest.imag), either(count, count + 1, count - 1)
        place = either(jnp.where(sifts, sift.neighbour, sift.place), count, 1)
        is_rising = either(sift.is_rising, True, False)
        child = 2 * place + (_get(heap, 2 * place + 1).real < _get(heap, 2 * place).real)
        neighbour = jnp.where(is_rising, place >> 1, child)
        sift = _Sift(moving, place, neighbour, _get(heap, neighbour), is_rising)
        cluster = _Cluster(heap, count, busy, now, shift + is_late, sift)
        return either(job, job + 1, job), cluster, _put(starts, now, job)

    first = jnp.int32(0), cluster, arrivals
    return lax.while_loop(lambda state: state[0] < length.astype(jnp.int32), step, first)[1:]


def _padded_shifts(shifts: Shifts) -> Shifts:
    count = _power_of_two(len(shifts.begins))
    return Shifts(_padded(shifts.begins, count + 1, np.inf), _padded(shifts.servers, count, 1))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _padded(values: np.ndarray, length: int, filler: float) -> np.ndarray:
    return np.concatenate([values, np.full(length - len(values), filler)])
