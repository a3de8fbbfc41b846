"""BMAP/G/1: one server, unlimited room, and service times of any law.

With the idle periods cut out, the phase moves by the generator Q = sum_k D_k G^k, where G is the
mean of exp(Q X) over a service. In ticks, P = I + Q solves P = sum_n B_n P^n, with B_n the sum of
D_k times the chance of n ticks in k services. That is the equation of `solve_g`, and its blocks
take no counts of arrivals, so the cost grows only in proportion to the length of the series.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector, steady
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure, nan_unless
from jaxmc.equations import solve_g
from jaxmc.linalg import inverse, pivoted_inverse, with_diagonal
from jaxmc.linalg.series import Series
from jaxmc.queues.counting import multiply
from jaxmc.queues.general.number import DeferredNumber
from jaxmc.queues.general.ticks import Ticks, complete, power_sums
from jaxmc.queues.general.times import convolver, inverted_times, moments_of_sums, polynomial
from jaxmc.queues.outcome import Outcome


class Workload(Pytree):
    """The work V in the system, by phase, and the wait that follows from it. The unit is a tick.

    The work is the same under last come, first served with preemption. There it is a stack of
    batches, each of which holds j whole services and part of another at the rate `stacked[j]`.

    Attributes:
        ticks: The clock, and the law of one service.
        D: The blocks of the arrivals.
        P: I + Q.
        stacked: The sums of D_k G^(k-1-j) over k > j.
        idle: The probabilities of each phase with no work.
        busy: Those with some work.
    """

    ticks: Ticks
    D: Float[Array, "k+1 m m"]
    P: Float[Array, "m m"]
    stacked: Float[Array, "k m m"]
    idle: Float[Array, " m"]
    busy: Float[Array, " m"]

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self.P)

    def conditioning(self) -> Array:
        """1 / (1 - load)."""
        return 1 / self.idle.sum()

    def split(self) -> tuple[Array, Array]:
        """The probabilities of no wait, and of some."""
        places, zero = self._places(), jnp.asarray(self.ticks.law._atom(), self.P.dtype)
        mates = places @ self.idle
        own = zero * polynomial(mates[1:], zero) if len(mates) > 1 else 0
        return mates[0] + own, self.busy @ places.sum(0) + mates[1:].sum() - own

    def density(self, s: Array, complement: Array) -> Array:
        """By Lucantoni's equation V(s) (s I + D(h)) = s idle, where h is the service's transform.

        D(h) = D(1) - (1 - h) E, with E = sum_j h^j (D_(j+1) + D_(j+2) + ...). The matrix is nearly
        singular at small s, so its row sums, which are known well, replace its last column.
        """
        h, generator = 1 - complement, with_diagonal(self.D.sum(0))
        E = complement * polynomial(lax.cumsum(self.D[1:], reverse=True), h)
        matrix = (s * jnp.eye(self.order) + generator - E).astype(s.dtype)
        matrix = matrix.at[:, -1].set(s - E.sum(1))
        source = (self.busy @ generator + self.idle @ E).at[-1].set(self.idle @ E.sum(1))
        work = source / matrix[0] if self.order == 1 else source @ pivoted_inverse(matrix)
        places = polynomial(self._places(), h)
        mates = self.idle @ places - self.split()[0] if len(self.D) > 2 else 0
        return work @ places + mates

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[W^r] / r!."""
        ladder = self._ladder(_integrals(self.ticks, self.P, order + 1)[1:])
        return self._wait_moments(self._work_moments(ladder))

    def _places(self) -> Float[Array, "k m"]:
        """Row j: the rate of arrivals with j of their batch ahead, as a share of all arrivals."""
        rates = lax.cumsum(self.D[1:].sum(2), reverse=True)
        return rates / ((self.idle + self.busy) @ rates.sum(0))

    def _services(self, order: int) -> Float[Array, "k order+1"]:
        return moments_of_sums(self.ticks.moments(order), len(self.stacked))

    def _ladder(self, parts: Float[Array, "n m m"]) -> Float[Array, "n m m"]:
        """The moments of one batch in the stack, from those of the part of a service."""
        if len(self.stacked) == 1:
            return self.stacked @ parts
        wholes = jnp.tensordot(self._services(len(parts) - 1), self.stacked, (0, 0))
        return jnp.einsum("riab,ibc->rac", convolver(wholes), parts)

    def _work_moments(self, ladder: Float[Array, "n m m"]) -> Float[Array, "n m"]:
        """V is 0 with the vector `idle`, and is otherwise another V with one more batch on top."""
        resolvent = inverse(jnp.eye(self.order, dtype=ladder.dtype) - ladder[0])
        work = (self.idle @ resolvent)[None]
        for r in range(1, len(ladder)):
            higher = jnp.einsum("ia,iab->b", work, ladder[r:0:-1]) @ resolvent
            work = jnp.concatenate([work, higher[None]])
        return work

    def _wait_moments(self, work: Float[Array, "n m"]) -> Float[Array, " n"]:
        if len(self.stacked) == 1:
            return work @ self._places()[0]
        ahead = self._services(len(work) - 1).T @ self._places()
        return jnp.einsum("ria,ia->r", convolver(work), ahead)


def solve_general_service(status: Status, queue: Any, terms: Any) -> Outcome:
    """The number is built only when it is asked for, since it costs far more than the wait."""
    service, rate = queue.service, queue.arrivals._rate()
    ticks, D = Ticks.beside(service, queue.arrivals.blocks, terms)
    B = _blocks(ticks, D)
    lost = (B[-1].sum(1) / D[1:].sum((0, 2)).max()).max()
    status, P = first_failure(status, complete(lost)), jnp.ones_like(D[0])
    if len(P) > 1:
        solution = solve_g(B)
        status, P = first_failure(status, steady(solution)), solution.value
    integrals = _integrals(ticks, P, 2)
    G = integrals[0]
    stacked = Series.of(D[1:]).tails(G) if len(D) > 2 else D[1:]
    phases = P[0]
    if len(P) > 1:
        status, phases = bottom_vector(status, D[0] + stacked[0] @ G)

    idle = (1 - rate * service._mean()) * phases
    workload = Workload(ticks, D, P, stacked, idle, 0 * idle)
    ladder = workload._ladder(integrals[1:])
    work = workload._work_moments(ladder)
    workload = dataclasses.replace(workload, busy=work[0] @ ladder[0])
    mean = workload._wait_moments(work)[1] / ticks.rate
    status = first_failure(status, ((mean >= 0) & (mean < jnp.inf), Status.BREAKDOWN))
    wait, sojourn = inverted_times(status, workload, mean, service, batch=len(stacked))
    number = DeferredNumber(
        status=status,
        head=idle[None],
        tail=None,
        sizes=(len(P), len(P)),
        average=rate * sojourn.average,
        ticks=ticks,
        D=D,
        P=P,
        stacked=stacked,
    )
    return Outcome(nan_unless(status.ok, number), rate, wait, sojourn, lost_mass=lost)


def _blocks(ticks: Ticks, D: Float[Array, "k m m"]) -> Float[Array, "terms m m"]:
    """B_0, B_1, ... Each further member of a batch is one more convolution with the weights."""
    weights = ticks.weights

    def add_member(counts: Array, _: None) -> tuple[Array, Array]:
        return (multiply(weights[:, None, None], counts[None, :, None]).ravel(),) * 2

    counts = weights[None]
    if len(D) > 2:
        counts = jnp.concatenate([counts, lax.scan(add_member, weights, length=len(D) - 2)[1]])
    B = jnp.tensordot(counts, D[1:], (0, 0))
    return B.at[0].add(jnp.eye(D.shape[-1], dtype=D.dtype) + D[0])


def _integrals(ticks: Ticks, P: Float[Array, "m m"], count: int) -> Float[Array, "count+1 m m"]:
    """G, then the means of the integrals of exp(Q (X - x)) x^r / r! over 0 < x < X.

    Their rows sum to the moments of the law, which takes out the rounding of high powers of P.
    """
    totals = ticks.moments(count)[:, None, None]
    if len(P) == 1:
        return totals
    sums = power_sums(ticks.tails(count), P)
    return totals * sums / sums.sum(2, keepdims=True)
