"""When each customer starts service, first come first served: Kiefer and Wolfowitz's recursion.

The state is the sorted vector of the latest departures. With c servers on duty, a customer starts
on arrival or at the c-th latest departure, whichever is later, and its own departure then takes
the place of the earliest. `replay`, `plan` and `simulate` all run on this.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.compiling import kernel

Times = Float[np.ndarray, " n"]

# A customer costs about 80 ns, and 0.6 ns more for each server: a minute a million at this limit.
MAX_SERVERS = 100_000
# Customers go through in chunks of one length, so that logs of all lengths share a compilation.
_CHUNK = 2**15
# Up to this many servers cost the same as one, and so share a compilation too.
_LEAST_WIDTH = 16
# Sums of decimals such as 0.1 drift apart by this share: closer times count as simultaneous.
SAME_TIME = 256 * float(np.finfo(np.float64).eps)


class Shifts(NamedTuple):
    """`servers[k]` are on duty from `begins[k]` until the next shift. The last shift never ends.

    A server who goes off duty finishes the customer in hand, and nobody starts until fewer are
    in service than are on duty.
    """

    begins: Float[np.ndarray, " k"]
    servers: Int[np.ndarray, " k"]


class _State(NamedTuple):
    customer: Int[Array, ""]
    shift: Int[Array, ""]
    departures: Float[Array, " width"]
    starts: Float[Array, " chunk"]


def waits(arrivals: Times, services: Times, servers: int | Shifts) -> Times:
    """The wait of each customer, given the sorted times of arrival. The system starts empty."""
    shifts = servers if isinstance(servers, Shifts) else Shifts(arrivals[:1], np.array([servers]))
    if shifts.servers.min() >= len(arrivals):
        return np.zeros(len(arrivals))
    if (most := int(shifts.servers.max())) > MAX_SERVERS:
        raise ValueError(f"{most:,} servers pass the limit of {MAX_SERVERS:,} for a replay")
    count = _power_of_two(len(shifts.begins))
    begins = _padded(shifts.begins, count + 1, np.inf)
    on_duty = _padded(shifts.servers, count, 1).astype(np.int64)
    departures = np.full(_power_of_two(max(most, _LEAST_WIDTH)), -np.inf)
    state = _State(np.int64(0), np.int64(0), departures, np.zeros(_CHUNK))  # type: ignore[arg-type]
    starts = np.empty(len(arrivals))
    with jax.enable_x64(True), jax.core.eval_context():
        for first in range(0, len(arrivals), _CHUNK):
            part = slice(first, first + _CHUNK)
            size = len(starts[part])
            chunk = _padded(arrivals[part], _CHUNK, 0), _padded(services[part], _CHUNK, 0)
            state = jax.device_get(_serve(state, *chunk, size, begins, on_duty))
            starts[part] = state.starts[:size]
    waited = starts - arrivals
    waited[waited <= SAME_TIME * abs(starts)] = 0
    return waited


def one_server_waits(intervals: Times, services: Float[np.ndarray, "... n"]) -> np.ndarray:
    """The recursion for one server, in closed form: a random walk's height above its lowest point.

    Entry i is the wait of the customer who arrives `intervals[i]` after the one with `services[i]`.
    """
    waited = np.cumsum(services - intervals, axis=-1)
    waited -= np.minimum.accumulate(np.minimum(waited, 0), axis=-1)
    return waited


@kernel
def _serve(
    state: _State, arrivals: Array, services: Array, size: Array, begins: Array, on_duty: Array
) -> _State:
    def step(state: _State) -> _State:
        """Start the next customer in this shift, or else move on to the next shift."""
        customer, shift, departures, starts = state
        free = departures[len(departures) - on_duty[shift]]
        start = jnp.maximum(jnp.maximum(arrivals[customer], begins[shift]), free)
        too_late = (start * (1 + SAME_TIME) >= begins[shift + 1]) & (begins[shift + 1] < jnp.inf)
        leaves = jnp.where(too_late, -jnp.inf, start + services[customer])
        # One step of an insertion sort, for all places at once.
        departures = jnp.clip(leaves, departures, jnp.append(departures[1:], jnp.inf))
        late = too_late.astype(shift.dtype)
        return _State(customer + 1 - late, shift + late, departures, starts.at[customer].set(start))

    first = state._replace(customer=jnp.zeros_like(state.customer))
    return lax.while_loop(lambda state: state.customer < size, step, first)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _padded(values: np.ndarray, length: int, filler: float) -> np.ndarray:
    if len(values) == length:
        return values
    return np.concatenate([values, np.full(length - len(values), filler)])
