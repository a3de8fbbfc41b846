"""MAP/G/1/K: one server, limited room, and service times of any law.

The number that each departure leaves is a finite Markov chain. Following a service tick by tick
from its start then gives the time at each level, and what an arrival finds: how many are there,
and how long the service has run.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains import LevelDistribution
from jaxmc.chains.chain import bottom_vector
from jaxmc.chains.distribution import measure
from jaxmc.chains.reduction import Reduction
from jaxmc.chains.tail import lengthened
from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status, first_failure
from jaxmc.linalg import sojourn_times
from jaxmc.processes import Deterministic
from jaxmc.processes.special import log_poisson
from jaxmc.queues.general.ticks import Ticks, complete, counted
from jaxmc.queues.general.times import (
    backlog_moment,
    convolver,
    inverted_times,
    moments_of_sums,
    polynomial,
    without_waiting,
)
from jaxmc.queues.outcome import Outcome, mean_wait
from jaxmc.queues.times import Mixture, TimeDistribution, negligible

# In a full buffer the wait is a sum of K services, so its spread is 1 / sqrt(K) of its length.
# This many nodes for each sqrt(K) resolve that for services that vary by a fifth or more.
_NODES_PER_ROOT = 64


class Buffer(Pytree):
    """What those who are let in find. The unit is a tick, and all rates are shares of theirs.

    Attributes:
        ticks: The clock, and the law of one service.
        atom: The share that finds the server idle.
        joins: Entry (t, j) is their rate when a service has had t ticks and j others wait.
    """

    ticks: Ticks
    atom: Float[Array, ""]
    joins: Float[Array, "terms K"]

    @property
    def order(self) -> int:
        """That of a square matrix with as many entries as a value of the transform holds."""
        return math.isqrt(len(self.joins)) // 2

    def conditioning(self) -> float:
        """The transform is a sum of bounded terms."""
        return 1.0

    def split(self) -> tuple[Array, Array]:
        """The probabilities of no wait, and of some."""
        rest = self.ticks.tails(1)[1] @ self.joins.sum(1)
        return jnp.where(rest < 0.5, 1 - rest, self.atom), rest

    def density(self, s: Array, complement: Array) -> Array:
        """c_t is the transform of the rest of a service, summed over its time between two ticks.

        It obeys c_(t-1) = (1 - s) c_t + w_t, which is run in the direction that damps errors.
        """
        weights, is_backward = self.ticks.weights, abs(1 - s) <= 1
        factor = jnp.where(is_backward, 1 - s, 1 / (1 - s))

        def step(c: Array, weight: Array) -> tuple[Array, Array]:
            new = jnp.where(is_backward, factor * c + weight, factor * (c - weight))
            return new, jnp.where(is_backward, c, new)

        start = jnp.where(is_backward, 0, 1 - complement)
        c = lax.scan(step, start, jnp.where(is_backward, weights[::-1], weights))[1]
        c = jnp.where(is_backward, c[::-1], c)
        return polynomial(lax.complex(c.real @ self.joins, c.imag @ self.joins), 1 - complement)

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[W^r] / r!, for the rest of one service and the whole of j more."""
        rests = self.ticks.tails(order + 1)[1:] @ self.joins
        wholes = moments_of_sums(self.ticks.moments(order), self.joins.shape[1])
        return jnp.einsum("rij,ji->r", convolver(rests), wholes).at[0].add(self.atom)


class FixedBufferTime(TimeDistribution):
    """The wait, plus the service if `served`, when that always takes `duration`.

    The wait is then j whole services and the rest of one, so it needs no inversion.
    """

    buffer: Buffer
    duration: Float[Array, ""]
    served: bool = static()

    def _mixture(self) -> Mixture:
        ticks, joins = self.buffer.ticks, self.buffer.joins
        atom, rest = self.buffer.split()
        joins = joins / (rest + negligible(self.dtype))
        shares, sooner = ticks.tails(1)[1] @ joins, jnp.cumsum(joins, 0) - joins
        counts, places = (jnp.arange(size, dtype=self.dtype) for size in joins.shape)

        def curves(t: Array) -> tuple[Array, Array, Array]:
            slots = t / self.duration
            j = jnp.floor(lax.stop_gradient(slots))
            # One who joins behind j others waits longer than t if the service is younger than this.
            age = (j + 1 - slots) * self.duration * ticks.rate
            had = jnp.exp(log_poisson(counts, age[..., None]))
            column = jnp.minimum(j, places[-1]).astype(jnp.int32)
            longer, density = ((had * table.T[column]).sum(-1) for table in (sooner, joins))
            ahead = j[..., None] - places
            cdf = jnp.where(ahead >= 0, shares, 0).sum(-1) - longer
            return cdf, jnp.where(ahead < 0, shares, 0).sum(-1) + longer, density * ticks.rate

        least = self.duration * self.served
        return Mixture(least, atom, rest, (shares @ (places + 1)) * self.duration, curves)

    @measure
    def _moment(self, *, order: int) -> Array:
        return backlog_moment(self.buffer, order, self.served)


def solve_general_buffer(status: Status, queue: Any, terms: Any) -> Outcome:
    """Nothing is subtracted on the way to the loss, so a tiny one keeps its digits."""
    service, room = queue.service, queue.capacity
    ticks, D = Ticks.beside(service, queue.arrivals.blocks, terms)
    lost, coming, eye = ticks.weights[-1], D[1].sum(1), jnp.eye(D.shape[-1], dtype=D.dtype)
    waiting = sojourn_times(D[0], coming)
    A = counted(D, lengthened(eye[None], room + 2), ticks.weights, 0 * eye)
    status, left = _departures(first_failure(status, complete(lost)), A, waiting @ D[1], room)
    left = lengthened(left, room + 1)

    idle = left[0] @ waiting
    busy, joins = _one_service(D, left[1:].at[0].add(idle @ D[1]), ticks.tails(1)[1])
    levels = jnp.concatenate([idle[None], busy])
    number = LevelDistribution.normalized(status, _shares(levels), None, (len(eye),))
    status, flows = number.status, number.head @ coming
    throughput = flows[:-1].sum() * ticks.rate
    mean, admitted = mean_wait(number, 1, throughput), levels[:-1].sum(0) @ coming
    buffer = Buffer(ticks, idle @ coming / admitted, joins.at[:, -1].set(0) / admitted)
    times: tuple[TimeDistribution, ...]
    if room == 1:
        times = without_waiting(status, service)
    elif isinstance(service, Deterministic):
        d = service.value
        times = tuple(FixedBufferTime(status, mean + k * d, buffer, d, bool(k)) for k in (0, 1))
    else:
        times = inverted_times(
            status, buffer, mean, service, nodes=_NODES_PER_ROOT * math.isqrt(room)
        )
    wait, sojourn = times
    return Outcome(number, throughput, wait, sojourn, flows[-1] / flows.sum(), lost)


def _departures(status: Status, A: Array, restart: Array, room: int) -> tuple[Status, Array]:
    """The law of the number and the phase that a departure leaves.

    The levels are censored from the bottom, since only the next one up can fall to each. `row`
    has the moves from the lowest level that is left, by how far they climb.
    """
    # A climb or a fall may be so rare that it underflows, but the levels must stay joined.
    least = float(jnp.finfo(A.dtype).tiny) ** 0.45

    def censor(row: Array, _: None) -> tuple[Array, Array]:
        ratio = A[0] @ sojourn_times(row[0], jnp.maximum(row[1:].sum((0, 2)), least))
        return lengthened(A[1:] + ratio @ row[1:], len(A)), ratio

    def descend(phases: Array, ratio: Array) -> tuple[Array, Any]:
        below = phases @ ratio + least * phases
        growth = 1 / below.sum()
        return below * growth, (below * growth, growth)

    row, ratios = lax.scan(jax.checkpoint(censor), restart @ A, length=room - 1)
    status, top = bottom_vector(status, row.sum(0))
    phases, growths = lax.scan(descend, top, ratios, reverse=True)[1]
    # The masses are multiplied from level 0, which keeps the derivatives of light traffic accurate.
    one = jnp.ones((1, 1), A.dtype)
    masses = Reduction(one, growths[:, None, None], None, one, (1,)).law(status)
    return masses.status, masses.head * jnp.concatenate([phases, top[None]])


def _shares(times: Float[Array, "K+1 m"]) -> Float[Array, "K+1 m"]:
    """The times at each level as shares, with a derivative that holds down to no arrivals at all.

    There the idle time is so long that the derivative of a division by it would overflow, and that
    of its own share is all rounding. It follows from the other levels instead.
    """
    shares = times * (1 / times.sum())
    is_faint = shares[1:].sum() < epsilon(times.dtype) ** 0.75
    return shares.at[0].set(jnp.where(is_faint, lax.stop_gradient(shares[0]), shares[0]))


def _one_service(
    D: Float[Array, "2 m m"], starts: Float[Array, "K m"], reached: Float[Array, " terms"]
) -> tuple[Float[Array, "K m"], Float[Array, "terms K"]]:
    """The time at levels 1 to K in a service, and the rate of arrivals there after each tick.

    `reached[t]` is the mean time for which a service has had just t ticks.
    """

    def tick(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        now, total = state
        arrived = now @ D[1]
        moved = jnp.pad(arrived[:-1], ((1, 0), (0, 0))).at[-1].add(arrived[-1])
        return (now @ stay + moved, total + time * now), arrived.sum(1)

    stay = D[0] + jnp.eye(D.shape[-1], dtype=D.dtype)
    (_, total), joins = lax.scan(tick, (starts, 0 * starts), reached)
    return total, joins
