"""Queues with a fixed time d: BMAP/D/c, and D/PH/1. Both count the Markovian events within d."""

import dataclasses
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.chain import steady
from jaxmc.chains.non_skip_free import grouped, law_with_floor
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, first_failure
from jaxmc.distributions.base import Curves
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.mixture import MixedTime, Mixture, just_after
from jaxmc.distributions.moments import scaled_moments, variance_from_raw
from jaxmc.distributions.tail import renewal_moments
from jaxmc.equations.solve import solve_g, solve_r
from jaxmc.linalg.exponential import weighted_integrals
from jaxmc.linalg.inverse import inverse
from jaxmc.linalg.series import Series, lengthened
from jaxmc.processes.arrivals import batch_places, renewal
from jaxmc.processes.counting import add_counts, count_matrices, multiply
from jaxmc.processes.generators import as_generator
from jaxmc.queues.general.arrivals import one_server_from_r
from jaxmc.queues.model import Outcome, Size, Truncation, mean_waiting, truncated
from jaxmc.queues.station import Station, largest_batch

# Poisson counts pass 64 with a chance below rounding until their mean is 17.
_TERMS = 64
# At a load below 1, twelve of the largest batch in one service are as rare.
_TERMS_PER_MEMBER = 12
# On top of the terms for one server, these allow for bursts at twice the rate of all servers.
_TERMS_PER_SERVER = 4


def _first_length(queue: Station) -> int:
    for_one = max(_TERMS, _TERMS_PER_MEMBER * largest_batch(queue))
    return for_one + _TERMS_PER_SERVER * (queue.servers - 1)


# A series costs the square of its length: seconds at the longest, and minutes at the most.
EVENTS_IN_FIXED_TIME = Truncation(
    first=_first_length,
    longest=lambda _: 4096,
    fewest=lambda queue: largest_batch(queue) + queue.servers + 1,
    most=32768,
)


def solve_fixed_service(status: Status, queue: Station, terms: int) -> Outcome:
    """BMAP/D/c, seen every d time units: N(t + d) = max(N(t) - c, 0) + arrivals.

    The times of looking are arbitrary, so this non-skip-free chain has the time-stationary law.
    """
    c, d, rate = queue.servers, queue.service.value, queue.arrivals.rate
    D = queue.arrivals.blocks * d
    A = count_matrices(D, jnp.ones_like(d), terms)
    status, remainder = truncated(status, A[-1].sum(1).max())
    solution = solve_g(grouped(A, c))
    number = law_with_floor(first_failure(status, steady(solution)), A, solution.value)
    wait = FixedServiceTime(number, D, solution.value, d, terms)
    sojourn = dataclasses.replace(wait, services=1)
    return Outcome(number, rate, mean_waiting(number, c) / rate, wait, sojourn, remainder=remainder)


def fixed_service_size(queue: Station, terms: int) -> Size:
    """The levels are taken c at a time."""
    return Size(terms // queue.servers + 2, queue.servers * queue.arrivals.order)


def solve_fixed_arrivals(status: Status, queue: Station, terms: int) -> Outcome:
    """D/PH/1, from the counts of services in one interval.

    Squaring finds those for a fixed time, so a phase that is very fast takes no long series.
    """
    d = queue.arrivals.value
    A = count_matrices(renewal(queue.service).blocks * d, jnp.ones_like(d), terms)
    solution = solve_r(A)
    # Block k weighs R^k, so at light load even a heavy last block does no harm.
    weight = jnp.linalg.matrix_power(solution.value, terms - 1)
    lost = jnp.where(solution.converged, weight @ A[-1], A[-1]).sum(1).max()
    status, remainder = truncated(status, lost)
    # One more pass through the equation gives the small entries their relative accuracy.
    R = Series.of(A.mT)(solution.value.T).T
    return one_server_from_r(first_failure(status, steady(solution)), queue, R, remainder)


class FixedServiceTime(MixedTime):
    """The wait in BMAP/D/c, plus `services` service times. `D` is in arrivals per service time.

    With d as the unit, a customer who arrives at time 0 waits longer than k - u, for 0 < u <= 1,
    just when k c or more are ahead among those who were waiting at time -u, those who have come
    since, and the customer's own batch. So `sf` is a sum of nonnegative terms, however large k is.

    The head of `number` holds the levels below c, and `G` is that of its levels taken c at a time.
    """

    number: LevelDistribution
    D: Float[Array, "k m m"]
    G: Float[Array, "cm cm"]
    duration: Float[Array, ""]
    terms: int = static()
    services: int = static(default=0)

    def var(self) -> Array:
        return variance_from_raw(self._wait_moments(2, 0)) * self.duration**2

    def moments(self, highest: int) -> Array:
        return scaled_moments(self._wait_moments(highest, self.services), self.duration)

    def mixture(self) -> Mixture:
        places = batch_places(self.D, self.number.phase_marginal())
        c = len(self.number.head)
        # Row p: the levels at which a customer with p of the batch ahead finds a server, or none.
        levels = lengthened(self.number.head[::-1], len(places))
        free = lax.cumsum(levels, reverse=True)[: len(places)]
        full = lax.cumsum(jnp.vstack([self.number.phase_marginal(c), levels]))[: len(places)]
        rest = (full * places).sum()
        own = jnp.pad(places.T, ((0, 0), (0, self.terms - len(places))))

        def excess(t: Array) -> Curves:
            slots = t.ravel() / self.duration
            k = jnp.floor(just_after(lax.stop_gradient(slots) + self.services)) - self.services + 1
            columns = jnp.broadcast_to(own[..., None], (*own.shape, len(k)))
            ahead = add_counts(self.D, columns, k - slots, jnp.ones((), self.duration.dtype))
            needed = c * k - jnp.arange(self.terms, dtype=k.dtype)[:, None]
            _, waiting = self.number.vectors(jnp.where(needed > 0, needed + c, 0))
            sf, slope = (
                jnp.einsum("jqi,ijq->q", waiting, counts).reshape(t.shape)
                for counts in (ahead, multiply(as_generator(self.D), ahead))
            )
            return Curves(rest - sf, sf, slope / self.duration)

        def nearest_multiple(t: Array) -> Array:
            return jnp.round(lax.stop_gradient(t / self.duration)) * self.duration

        # A batch that finds a server free makes its later members wait for whole services.
        jumps = nearest_multiple if len(places) > 1 else None
        atom, least = (free * places).sum(), self.services * self.duration
        return Mixture(atom, rest, excess, least=least, nearest_jump=jumps)

    def _wait_moments(self, order: int, extra: int) -> Array:
        """Moments 0 to `order` of the wait plus `extra`, with d as the unit.

        Each server takes every c-th customer. So it is a queue of its own, whose phase also counts
        the r customers since its last, and it is idle just when at most r are in the system.

        Its work is the same under last come, first served with preemption. There each batch in
        the stack holds j + y of it, for 0 < y < 1, with the density S_j exp(Q (1 - y)), where
        S_j = sum_(k > j) D_k G^(k-1-j) and Q = D_0 + S_0 G.
        """
        c = len(self.number.head)
        D, idle = grouped(self.D, c), lax.cumsum(self.number.head).ravel() / c
        S = Series.of(D[1:]).tails(self.G)
        fractions = [*weighted_integrals(D[0] + S[0] @ self.G, order)]
        whole = jnp.arange(len(S), dtype=self.duration.dtype)
        wholes = [jnp.tensordot(whole**k, S, 1) for k in range(order + 1)]
        stay, *ladder = _moments_of_sum(wholes, fractions)
        resolvent = inverse(jnp.eye(len(idle), dtype=self.duration.dtype) - stay)
        work = renewal_moments([idle] + [0 * idle] * order, ladder, resolvent)
        places = batch_places(D, jnp.tile(self.number.phase_marginal(), c) / c)
        ahead = [(whole + extra) ** k @ places for k in range(order + 1)]
        return jnp.stack(_moments_of_sum(work, ahead))


def _moments_of_sum(left: list[Array], right: list[Array]) -> list[Array]:
    return [
        jnp.stack([float(math.comb(k, i)) * left[i] @ right[k - i] for i in range(k + 1)]).sum(0)
        for k in range(len(left))
    ]
