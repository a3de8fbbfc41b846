"""MAP/G/1/K: one server, limited room, and service times of any law.

The number that each departure leaves is a finite Markov chain. Following a uniformised service step
by step then gives the time at each level, and what an arrival finds: how many are there,
and how long the service has run.
"""

import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.censoring import finite_mg1_law
from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status
from jaxmc.distributions.base import Curves
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.mixture import Mixture
from jaxmc.distributions.moments import convolver, moments_of_sums
from jaxmc.distributions.time import Representation
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.poisson import log_poisson
from jaxmc.linalg.series import horner, lengthened
from jaxmc.processes import Deterministic
from jaxmc.processes.general import General
from jaxmc.queues.general.times import BacklogTime, general_times, without_waiting
from jaxmc.queues.general.uniformisation import Uniformised, arrivals_within, weights_truncated
from jaxmc.queues.model import Outcome, Remainder, mean_waiting

# In a full buffer the wait is a sum of K services, so its spread is 1 / sqrt(K) of its length.
# This many nodes for each sqrt(K) resolve that for services that vary by a fifth or more.
_NODES_PER_ROOT = 64


class FoundInBuffer(Pytree):
    """What those who are let in find. The unit is a step, and all rates are shares of theirs.

    Attributes:
        clock: The uniformised law of one service.
        atom: The share that finds the server idle.
        joins: Entry (t, j) is their rate when a service has had t steps and j others wait.
    """

    clock: Uniformised
    atom: Float[Array, ""]
    joins: Float[Array, "terms K"]

    @property
    def order(self) -> int:
        """That of a square matrix with as many entries as a value of the transform holds."""
        return math.isqrt(len(self.joins)) // 2

    def conditioning(self) -> float:
        """The transform is a sum of bounded terms."""
        return 1.0

    def when_idle(self) -> Float[Array, " 1"]:
        """The chance of finding the server idle. Where it is large, the complement is smoother."""
        busy = self.when_busy()
        return jnp.where(busy < 0.5, 1 - busy, self.atom)[None]

    def when_busy(self) -> Array:
        """The chance of finding it busy."""
        return self.clock.tails(1)[1] @ self.joins.sum(1)

    def density(self, s: Array, complement: Array) -> Array:
        """c_t is the transform of the rest of a service, summed over its time between two steps.

        It obeys c_(t-1) = (1 - s) c_t + w_t, which is run in the direction that damps errors.
        """
        weights, is_backward = self.clock.weights, abs(1 - s) <= 1
        factor = jnp.where(is_backward, 1 - s, 1 / (1 - s))

        def step(c: Array, weight: Array) -> tuple[Array, Array]:
            new = jnp.where(is_backward, factor * c + weight, factor * (c - weight))
            return new, jnp.where(is_backward, c, new)

        start = jnp.where(is_backward, 0, 1 - complement)
        c = lax.scan(step, start, jnp.where(is_backward, weights[::-1], weights))[1]
        c = jnp.where(is_backward, c[::-1], c)
        return horner(lax.complex(c.real @ self.joins, c.imag @ self.joins), 1 - complement)

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[W^r] / r!, for the rest of one service and the whole of j more."""
        rests = self.clock.tails(order + 1)[1:] @ self.joins
        wholes = moments_of_sums(self.clock.moments(order), self.joins.shape[1])
        return jnp.einsum("rij,ji->r", convolver(rests), wholes).at[0].add(self.atom)

    def var(self) -> Array:
        """Summed about the mean, since the wait in a large, full buffer hardly varies."""
        shares, first, half_second = self.clock.tails(3)[1:] @ self.joins
        law, ahead = self.clock.law, jnp.arange(len(shares), dtype=shares.dtype)
        total = self.atom + shares.sum()
        mean = (first.sum() + law._mean() * (ahead @ shares)) / total
        gap = ahead * law._mean() - mean
        squares = 2 * half_second + 2 * first * gap + shares * (gap**2 + ahead * law._var())
        return (squares.sum() + self.atom * mean**2) / total


class FixedBufferTime(BacklogTime):
    """With a fixed service, the wait is j whole services and part of one: a finite sum."""

    def mixture(self) -> Mixture:
        found, duration = cast(FoundInBuffer, self.backlog), self.service._mean()
        clock, joins = found.clock, found.joins
        shares, sooner = clock.tails(1)[1] @ joins, jnp.cumsum(joins, 0) - joins
        counts, places = (jnp.arange(size, dtype=joins.dtype) for size in joins.shape)

        def excess(t: Array) -> Curves:
            slots = t / duration
            j = jnp.floor(lax.stop_gradient(slots))
            # One who joins behind j others waits longer than t if the service is younger than this.
            age = (j + 1 - slots) * duration * clock.rate
            had = jnp.exp(log_poisson(counts, age[..., None]))
            column = jnp.minimum(j, places[-1]).astype(jnp.int32)
            longer, density = ((had * table.T[column]).sum(-1) for table in (sooner, joins))
            ahead = j[..., None] - places
            cdf = jnp.where(ahead >= 0, shares, 0).sum(-1) - longer
            sf = jnp.where(ahead < 0, shares, 0).sum(-1) + longer
            return Curves(cdf, sf, density * clock.rate)

        return Mixture(found.when_idle()[0], found.when_busy(), excess, **self.ends())


def solve_general_buffer(status: Status, queue: Any, terms: int) -> Outcome:
    """Nothing is subtracted on the way to the loss, so a tiny one keeps its digits."""
    service, room = queue.service, queue.capacity
    clock, D = Uniformised.beside(service, queue.arrivals.blocks, terms)
    status, remainder = weights_truncated(status, clock.weights[-1])
    coming, eye = D[1].sum(1), jnp.eye(D.shape[-1], dtype=D.dtype)
    waiting = sojourn_times(D[0], coming)
    A = arrivals_within(D, lengthened(eye[None], room + 2), clock.weights, 0 * eye)
    departures = finite_mg1_law(status, A, waiting @ D[1] @ A, room)

    left, occupation = lengthened(departures.head, room + 1), clock.occupation()
    idle = left[0] @ waiting
    course = _one_service(D, left[1:].at[0].add(idle @ D[1]), occupation)
    levels = jnp.concatenate([idle[None], course.time])
    number = LevelDistribution.normalized(departures.status, _shares(levels), None, (len(eye),))
    flows, admitted = number.head @ coming, levels[:-1].sum(0) @ coming
    throughput, loss = flows[:-1].sum() * clock.rate, flows[-1] / flows.sum()

    # Those who arrive after the last step are rightly lost if the buffer is full by then. Any other
    # might be lost unseen, and the loss may be far smaller than the mass that is cut off.
    unseen = course.unfilled * (occupation[-1] + clock.weights[-1]) * coming.max()
    eps = epsilon(loss.dtype)
    is_slight = ~(unseen > jnp.maximum(eps**0.4 * loss, eps**2))
    remainder = Remainder(remainder.mass + unseen, remainder.is_negligible & is_slight)

    found = FoundInBuffer(clock, idle @ coming / admitted, course.joins.at[:, -1].set(0) / admitted)
    mean = mean_waiting(number, 1) / throughput
    return Outcome(
        number, throughput, mean, *_times(found, service), loss=loss, remainder=remainder
    )


def _times(found: FoundInBuffer, service: General) -> tuple[Representation, Representation]:
    if (room := found.joins.shape[1]) == 1:
        return without_waiting(service)
    if isinstance(service, Deterministic):
        wait = FixedBufferTime(found, service, served=False, longest=room - 1)
        return wait, FixedBufferTime(found, service, served=True, longest=room)
    return general_times(found, service, capacity=room, nodes=_NODES_PER_ROOT * math.isqrt(room))


def _shares(times: Float[Array, "K+1 m"]) -> Float[Array, "K+1 m"]:
    """The times at each level as shares, with a derivative that holds down to no arrivals at all.

    There the idle time is so long that the derivative of a division by it would overflow, and that
    of its own share is all rounding. It follows from the other levels instead.
    """
    shares = times * (1 / times.sum())
    is_faint = shares[1:].sum() < epsilon(times.dtype) ** 0.75
    return shares.at[0].set(jnp.where(is_faint, lax.stop_gradient(shares[0]), shares[0]))


class _Course(NamedTuple):
    """What happens during one service."""

    time: Float[Array, "K m"]  # at levels 1 to K
    joins: Float[Array, "terms K"]  # the rate of arrivals at each level, after each step
    unfilled: Float[Array, ""]  # the chance that there is still room after the last step


def _one_service(
    D: Float[Array, "2 m m"], starts: Float[Array, "K m"], occupation: Float[Array, " terms"]
) -> _Course:
    stay = D[0] + jnp.eye(D.shape[-1], dtype=D.dtype)

    def step(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        now, total = state
        arrived = now @ D[1]
        moved = jnp.pad(arrived[:-1], ((1, 0), (0, 0))).at[-1].add(arrived[-1])
        return (now @ stay + moved, total + time * now), arrived.sum(1)

    (last, total), joins = lax.scan(step, (starts, 0 * starts), occupation)
    return _Course(total, joins, unfilled=last[:-1].sum())
