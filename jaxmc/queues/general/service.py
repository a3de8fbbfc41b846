"""BMAP/G/1: one server, unlimited room, and service times of any law.

With the idle periods cut out, the phase moves by the generator Q = sum_k D_k G^k, where G is the
mean of exp(Q X) over a service. Once uniformised, P = I + Q solves P = sum_n B_n P^n, with B_n the
sum of D_k times the chance of n steps in k services. That is the equation of `solve_g`, and its
blocks take no counts of arrivals, so the cost grows only in proportion to the length of the series.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector, steady
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure, nan_unless
from jaxmc.distributions.moments import convolver, factorials, moments_of_sums, variance_from_raw
from jaxmc.equations import solve_g
from jaxmc.linalg import inverse, pivoted_inverse, with_diagonal
from jaxmc.linalg.series import Series, horner, power_sums
from jaxmc.processes.arrivals import batch_places
from jaxmc.processes.counting import multiply
from jaxmc.queues.general.number import ListedNumber
from jaxmc.queues.general.times import general_times
from jaxmc.queues.general.uniformisation import Uniformised, weights_truncated
from jaxmc.queues.model import Outcome
from jaxmc.queues.station import Station


class Workload(Pytree):
    """The work V in the system, by phase, and the wait that follows from it. The unit is a step.

    The work is the same under last come, first served with preemption. There it is a stack of
    batches, each of which holds j whole services and part of another at the rate `stacked[j]`.

    Attributes:
        clock: The uniformised law of one service.
        D: The blocks of the arrivals.
        P: I + Q.
        stacked: The sums of D_k G^(k-1-j) over k > j.
        idle: The probabilities of each phase with no work.
        busy: Those with some work.
    """

    clock: Uniformised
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

    def when_idle(self) -> Float[Array, " k"]:
        """The chances of finding the server idle, with 0, 1, ... of one's own batch ahead."""
        return self.places() @ self.idle

    def when_busy(self) -> Array:
        """The chance of finding it busy."""
        return self.busy @ self.places().sum(0)

    def density(self, s: Array, complement: Array) -> Array:
        """By Lucantoni's equation V(s) (s I + D(h)) = s idle, where h is the service's transform.

        D(h) = D(1) - (1 - h) E, with E = sum_j h^j (D_(j+1) + D_(j+2) + ...). The matrix is nearly
        singular at small s, so its row sums, which are known well, replace its last column.
        """
        h, generator = 1 - complement, with_diagonal(self.D.sum(0))
        E = complement * horner(lax.cumsum(self.D[1:], reverse=True), h)
        matrix = (s * jnp.eye(self.order) + generator - E).astype(s.dtype)
        matrix = matrix.at[:, -1].set(s - E.sum(1))
        source = (self.busy @ generator + self.idle @ E).at[-1].set(self.idle @ E.sum(1))
        work = source / matrix[0] if self.order == 1 else source @ pivoted_inverse(matrix)
        return work @ horner(self.places(), h)

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[W^r] / r!."""
        ladder = self._ladder(_integrals(self.clock, self.P, order + 1)[1:])
        return self._wait_moments(self._work_moments(ladder))

    def var(self) -> Array:
        """The variance of the wait, which is never small beside the square of its mean."""
        return variance_from_raw(self.moments(2) * factorials(2, self.P.dtype))

    def places(self) -> Float[Array, "k m"]:
        """Row j: the rate of arrivals with j of their batch ahead, as a share of all arrivals."""
        return batch_places(self.D, self.idle + self.busy)

    def _services(self, order: int) -> Float[Array, "k order+1"]:
        return moments_of_sums(self.clock.moments(order), len(self.stacked))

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
            return work @ self.places()[0]
        ahead = self._services(len(work) - 1).T @ self.places()
        return jnp.einsum("ria,ia->r", convolver(work), ahead)


def solve_general_service(status: Status, queue: Station, terms: int) -> Outcome:
    """The number is built only when it is asked for, since it costs far more than the wait."""
    service, rate = queue.service, queue.arrivals._rate()
    clock, D = Uniformised.beside(service, queue.arrivals.blocks, terms)
    B = _blocks(clock, D)
    lost = (B[-1].sum(1) / D[1:].sum((0, 2)).max()).max()
    status, remainder = weights_truncated(status, lost)
    P = jnp.ones_like(D[0])
    if len(P) > 1:
        solution = solve_g(B)
        status, P = first_failure(status, steady(solution)), solution.value
    integrals = _integrals(clock, P, 2)
    G = integrals[0]
    stacked = Series.of(D[1:]).tails(G) if len(D) > 2 else D[1:]
    phases = P[0]
    if len(P) > 1:
        status, phases = bottom_vector(status, D[0] + stacked[0] @ G)

    idle = (1 - rate * service._mean()) * phases
    workload = Workload(clock, D, P, stacked, idle, 0 * idle)
    ladder = workload._ladder(integrals[1:])
    work = workload._work_moments(ladder)
    workload = dataclasses.replace(workload, busy=work[0] @ ladder[0])
    mean = workload._wait_moments(work)[1] / clock.rate
    status = first_failure(status, ((mean >= 0) & (mean < jnp.inf), Status.BREAKDOWN))
    number = ListedNumber(
        status=status,
        head=idle[None],
        tail=None,
        sizes=(len(P), len(P)),
        average=rate * (mean + service._mean()),
        clock=clock,
        D=D,
        P=P,
        stacked=stacked,
        busy=workload.busy,
    )
    times = general_times(workload, service)
    return Outcome(nan_unless(status.ok, number), rate, mean, *times, remainder=remainder)


def _blocks(clock: Uniformised, D: Float[Array, "k m m"]) -> Float[Array, "terms m m"]:
    """B_0, B_1, ... Each further member of a batch is one more convolution with the weights."""
    weights = clock.weights

    def add_member(counts: Array, _: None) -> tuple[Array, Array]:
        return (multiply(weights[:, None, None], counts[None, :, None]).ravel(),) * 2

    counts = weights[None]
    if len(D) > 2:
        counts = jnp.concatenate([counts, lax.scan(add_member, weights, length=len(D) - 2)[1]])
    B = jnp.tensordot(counts, D[1:], (0, 0))
    return B.at[0].add(jnp.eye(D.shape[-1], dtype=D.dtype) + D[0])


def _integrals(
    clock: Uniformised, P: Float[Array, "m m"], count: int
) -> Float[Array, "count+1 m m"]:
    """G, then the means of the integrals of exp(Q (X - x)) x^r / r! over 0 < x < X.

    Their rows sum to the moments of the law, which takes out the rounding of high powers of P.
    """
    totals = clock.moments(count)[:, None, None]
    if len(P) == 1:
        return totals
    sums = power_sums(clock.tails(count), P)
    return totals * sums / sums.sum(2, keepdims=True)
