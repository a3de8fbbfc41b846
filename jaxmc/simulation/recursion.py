"""When each customer starts service, first come first served: Kiefer and Wolfowitz's recursion.

With c servers on duty, a customer starts on arrival or at the earliest of the c latest departures,
whichever is later, and its own departure then takes that one's place. `replay`, `plan` and
`simulate` all run on this. The departures are kept in a heap, or sorted if c changes with time.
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


def waits_in_shifts(arrivals: Times, services: Times, shifts: Shifts) -> Times:
    """The same as `waits`, for a number of servers that changes with time."""
    if (most := int(shifts.servers.max())) > MAX_SERVERS_IN_SHIFTS:
        raise ValueError(
            f"the search for a schedule passed the limit of {MAX_SERVERS_IN_SHIFTS:,} servers in "
            "one hour; plan without a schedule"
        )
    count = _power_of_two(len(shifts.begins))
    padded = Shifts(_padded(shifts.begins, count + 1, np.inf), _padded(shifts.servers, count, 1))
    departures = np.full(_power_of_two(max(most, _LEAST_SORTED)), -np.inf)
    serve = functools.partial(_serve_in_shifts, padded)
    starts = _in_chunks(serve, (np.int64(0), departures), arrivals, services)
    return _waits_until(starts, arrivals, SAME_TIME)


def one_server_waits(intervals: Times, services: Float[np.ndarray, "... n"]) -> np.ndarray:
    """The recursion for one server, in closed form: a random walk's height above its lowest point.

    Entry i is the wait of the customer who arrives `intervals[i]` after the one with `services[i]`.
    """
    waited = np.cumsum(services - intervals, axis=-1)
    waited -= np.minimum.accumulate(np.minimum(waited, 0), axis=-1)
    return waited


def _in_chunks(serve: Callable[..., Any], state: Any, arrivals: Times, services: Times) -> Times:
    """When each customer starts. `serve` gives the next state, and the starts in a chunk."""
    started = np.empty(len(arrivals))
    with jax.enable_x64(True), jax.core.eval_context():
        for first in range(0, len(arrivals), _CHUNK):
            part = slice(first, first + _CHUNK)
            size = len(started[part])
            chunk = _padded(arrivals[part], _CHUNK, 0.0), _padded(services[part], _CHUNK, 0.0)
            state, starts = jax.device_get(serve(state, *chunk, size))
            started[part] = starts[:size]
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
def _serve(heap: Array, arrivals: Array, services: Array, size: Array) -> tuple[Array, Array]:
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

    zero, start = jnp.zeros_like(size), jnp.maximum(arrivals[0], heap[0])
    first = _HeapState(zero, start, zero, (heap[1], heap[2]), heap, arrivals)
    last = lax.while_loop(lambda state: state.customer < size, step, first)
    return last.heap, last.starts


class _ShiftState(NamedTuple):
    customer: Int[Array, ""]
    shift: Int[Array, ""]
    departures: Float[Array, " width"]
    starts: Float[Array, " chunk"]


@kernel
def _serve_in_shifts(
    shifts: Shifts, carried: tuple[Array, Array], arrivals: Array, services: Array, size: Array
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

    first = _ShiftState(jnp.zeros_like(size), *carried, arrivals)
    last = lax.while_loop(lambda state: state.customer < size, step, first)
    return (last.shift, last.departures), last.starts


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _padded(values: np.ndarray, length: int, filler: float) -> np.ndarray:
    return np.concatenate([values, np.full(length - len(values), filler)])
