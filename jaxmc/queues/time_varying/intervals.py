"""The chains of a time-varying queue: the number in the system, and a customer's place in line.

Both are birth-death chains within an interval, and both jump where the servers change.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.birth_death import BirthDeath
from jaxmc.core.arrays import epsilon, rounding_depth
from jaxmc.core.pytree import Pytree, static
from jaxmc.linalg.poisson import count_beyond, mean_reaching
from jaxmc.linalg.uniformisation import Transient, transient_with_integral, uniform_rate

# An interval of more steps than this is worth a test of whether the chain settles within it.
_LONG = 2**14
# From this many levels, leaps repay their compilation.
_MANY_LEVELS = 256


class Day(Pytree):
    """A time-varying queue with exponential times, in a unit of time near the mean service.

    With no limit `capacity` is infinite, and with no patience `patience_rate` is None.
    """

    rates: Float[Array, " intervals"]
    servers: Float[Array, " intervals"]
    length: Float[Array, ""]
    service_rate: Float[Array, ""]
    patience_rate: Float[Array, ""] | None
    capacity: Float[Array, ""]
    periodic: bool = static()

    def servers_in(self, i: Any) -> Array:
        """Those on duty in interval i, which may lie past either end."""
        count = self.servers.shape[-1]
        return self.servers[i % count if self.periodic else jnp.clip(i, 0, count - 1)]

    def is_endless(self, i: Array) -> Array:
        """Whether the servers of interval i stay for ever."""
        return (i >= self.servers.shape[-1] - 1) & (not self.periodic)

    def line(self, servers: Array, place: Array, occupied: Array) -> BirthDeath:
        """The chain of one customer's place in line, where service starts at place 0.

        No mass lies beyond the place `occupied`, so the rates there are kept from growing.
        """
        ahead = self.abandonment(jnp.clip(place - 1, 0, occupied))
        down = jnp.where(place > 0, servers * self.service_rate + ahead, 0)
        return BirthDeath(jnp.zeros_like(down), down, down + self.abandonment(place > 0))

    def abandonment(self, waiting: Array) -> Array:
        """The rate at which so many who wait give up."""
        rate = jnp.zeros_like(self.length) if self.patience_rate is None else self.patience_rate
        return rate * waiting

    def clearing_time(self, servers: Array, places: Array) -> Array:
        """A time by which everyone in so many places has been served or has left. It may be inf.

        Waits are conditioned on service, which may be rare, so patience gets twice the depth.
        """
        day, depth = lax.stop_gradient(self), rounding_depth(self.length.dtype)
        by_service = mean_reaching(places, depth) / (servers * day.service_rate)
        return jnp.minimum(by_service, 2 * depth / day.abandonment(jnp.ones_like(places)))


class NumberChain(NamedTuple):
    """The number in the system during one interval.

    Attributes:
        moves: The chances in one step.
        rate: That of the steps.
        places: The longest line that has any mass.
        settled_after: From this time on nothing changes. It is inf unless the interval is long.
    """

    moves: BirthDeath
    rate: Array
    places: Array
    settled_after: Array

    @classmethod
    def of(cls, day: Day, i: Array, start: Array, settled_after: Any = None) -> "NumberChain":
        """From the law at the interval's start. The top level turns arrivals away."""
        n, servers = levels_of(start), day.servers_in(i)
        is_below_top = n < jnp.minimum(day.capacity, n[-1])
        places = _longest_line(lax.stop_gradient(day), i, lax.stop_gradient(start))
        up = jnp.where(is_below_top, day.rates[i], 0)
        down = day.service_rate * jnp.minimum(n, servers)
        down += day.abandonment(jnp.clip(n - servers, 0, places))
        down = jnp.where(n <= day.capacity, down, 0)
        rate = uniform_rate(up + down)
        moves = BirthDeath(up, down, up + down).per_step(rate)
        if settled_after is None:
            steps = lax.stop_gradient(rate * day.length)
            steps = lax.stop_gradient(moves).mixing_steps(
                is_below_top, most=jnp.where(steps > _LONG, steps / 2, 0)
            )
            mixing_time = mean_reaching(steps, rounding_depth(start.dtype)) / rate
            settled_after = mixing_time + day.clearing_time(servers, places)
        return cls(moves, rate, places, settled_after)

    def at_least_as_fast_as(self, other: BirthDeath) -> "NumberChain":
        """The same chain, with steps that can also follow the rates of another."""
        rate = jnp.maximum(self.rate, uniform_rate(other.leaving))
        return self._replace(moves=self.moves.per_step(rate / self.rate), rate=rate)

    def run(self, state: Array, times: Array, step: Any = None, **options: Any) -> Transient:
        """The `state` at these times, with its integrals. Another `step` may follow more rows."""
        followed = at_most(times, self.settled_after)
        value, integral = transient_with_integral(
            step or self.moves.step, state, self.rate, followed, **options
        )
        return Transient(value, integral + jnp.einsum("t,t...->t...", times - followed, value))


def _longest_line(day: Day, i: Array, start: Array) -> Array:
    """With patience, the line is at most that of the start plus an infinite-server queue."""
    room = jnp.maximum(len(start) - 1 - day.servers_in(i), 0)
    if day.patience_rate is None:
        return room
    depth, offered = rounding_depth(start.dtype), day.rates[i] / day.patience_rate
    spare = day.servers_in(i) * day.service_rate / day.patience_rate
    joining = jnp.maximum(offered - spare, 0) + (count_beyond(offered, depth) - offered)
    return jnp.minimum(jnp.maximum(occupied_places(start, day.servers_in(i)), joining) + 1, room)


def occupied_places(masses: Array, servers: Array) -> Array:
    """The last place in line that an arrival can take, and one more for the derivatives."""
    highest = jnp.where(masses > epsilon(masses.dtype) ** 2, levels_of(masses), 0).max()
    return jnp.maximum(highest - servers, 0) + 2


class IntervalLaw(NamedTuple):
    """The law of the number through one interval.

    Attributes:
        start: Just after the servers have changed.
        end: Just before they change again.
        average: Over the interval, which is what its arrivals see.
        checkpoint: A late time, from which a service level takes up the work.
        at_checkpoint: The law then, and its integral until then.
        settled_after: As in `NumberChain`.
    """

    start: Float[Array, " levels"]
    end: Float[Array, " levels"]
    average: Float[Array, " levels"]
    checkpoint: Float[Array, ""]
    at_checkpoint: Transient
    settled_after: Float[Array, ""]

    @classmethod
    def blank(cls, masses: Array) -> "IntervalLaw":
        """A stand-in of the right shapes, which ends with these masses."""
        zero = jnp.zeros_like(masses[0])
        return cls(masses, masses, masses, zero, Transient(masses, masses), settled_after=zero)

    def chain(self, day: Day, i: Array) -> NumberChain:
        """The chain that gave this law."""
        return NumberChain.of(day, i, self.start, self.settled_after)


def interval_law(day: Day, i: Array, before: Array, checkpoint: Array) -> IntervalLaw:
    """Interval i, from the law at the end of the one before."""
    start = after_change(before, day.servers_in(i - 1), day.servers_in(i))
    chain = NumberChain.of(day, i, start)
    leap = chain.moves.leap() if len(start) >= _MANY_LEVELS else None
    value, integral = chain.run(start, jnp.stack([checkpoint, day.length]), leap=leap)
    # Dividing by the sums keeps the rounding of the steps from adding up over a long day.
    value, total = value / value.sum(1, keepdims=True), integral[1].sum()
    late = Transient(value[0], integral[0] * (day.length / total))
    return IntervalLaw(start, value[1], integral[1] / total, checkpoint, late, chain.settled_after)


def after_change(masses: Array, old: Array, new: Array) -> Array:
    """Idle servers go off duty first, and each busy one that goes takes its customer along."""
    n = levels_of(masses)
    remaining = n - jnp.maximum(jnp.minimum(n, old) - new, 0)
    return jnp.zeros_like(masses).at[remaining.astype(jnp.int32)].add(masses)


def levels_of(masses: Array) -> Array:
    """0, 1, ... along the last axis."""
    return jnp.arange(masses.shape[-1], dtype=masses.dtype)


def at_most(time: Array, bound: Array | float) -> Array:
    """The minimum, with the whole derivative of `time` at a tie."""
    return jnp.where(time > bound, bound, time)
