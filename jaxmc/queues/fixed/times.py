"""Waits and sojourns when every service takes the same time d."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.distribution import measure
from jaxmc.chains.grouping import grouped
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.tail import lengthened, renewal_moments
from jaxmc.core.pytree import static
from jaxmc.linalg import inverse
from jaxmc.linalg.exponential import transition_matrix
from jaxmc.linalg.series import Series
from jaxmc.queues.counting import add_counts, as_generator, multiply
from jaxmc.queues.times import Mixture, TimeDistribution, negligible


class SlottedTime(TimeDistribution):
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
    services: int = static()

    @measure
    def var(self) -> Float[Array, ""]:
        """The variance, in closed form."""
        _, first, second = self._wait_moments(2, 0)
        return (second - first * first) * self.duration**2

    @measure
    def _moment(self, *, order: int) -> Array:
        return self._wait_moments(order, self.services)[order] * self.duration**order

    def _mixture(self) -> Mixture:
        places = _places(self.D, self.number.phase_marginal())
        c = len(self.number.head)
        # Row p: the levels at which a customer with p of the batch ahead finds a server, or none.
        levels = lengthened(self.number.head[::-1], len(places))
        free = lax.cumsum(levels, reverse=True)[: len(places)]
        full = lax.cumsum(jnp.vstack([self.number.phase_marginal(c), levels]))[: len(places)]
        rest = (full * places).sum()
        divisor = rest + negligible(self.dtype)
        own = jnp.pad(places.T, ((0, 0), (0, self.terms - len(places))))

        def curves(t: Array) -> tuple[Array, Array, Array]:
            slots = t.ravel() / self.duration
            k = jnp.floor(lax.stop_gradient(slots)) + 1
            columns = jnp.broadcast_to(own[..., None], (*own.shape, len(k)))
            ahead = add_counts(self.D, columns, k - slots, jnp.ones((), self.dtype))
            needed = c * k - jnp.arange(self.terms, dtype=k.dtype)[:, None]
            _, waiting = self.number.vectors(jnp.where(needed > 0, needed + c, 0))
            sf, slope = (
                jnp.einsum("jqi,ijq->q", waiting, counts).reshape(t.shape) / divisor
                for counts in (ahead, multiply(as_generator(self.D), ahead))
            )
            return 1 - sf, sf, slope / self.duration

        least = self.services * self.duration
        # One more service covers whatever the subtraction loses.
        mean = jnp.maximum(self.average - least, 0) / divisor + self.duration
        return Mixture(least, (free * places).sum(), rest, mean, curves)

    def _wait_moments(self, order: int, extra: int) -> list[Array]:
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
        fractions = _weighted_integrals(D[0] + S[0] @ self.G, order)
        whole = jnp.arange(len(S), dtype=self.dtype)
        wholes = [jnp.tensordot(whole**k, S, 1) for k in range(order + 1)]
        stay, *ladder = _moments_of_sum(wholes, fractions)
        resolvent = inverse(jnp.eye(len(idle), dtype=self.dtype) - stay)
        work = renewal_moments([idle] + [0 * idle] * order, ladder, resolvent)
        places = _places(D, jnp.tile(self.number.phase_marginal(), c) / c)
        return _moments_of_sum(work, [(whole + extra) ** k @ places for k in range(order + 1)])


def _places(D: Float[Array, "k m m"], phases: Float[Array, " m"]) -> Float[Array, "places m"]:
    """Row p: the rate of arrivals with p of their batch ahead, as a share of all arrivals."""
    rates = lax.cumsum(D[1:].sum(2), reverse=True)
    return rates / (phases @ rates.sum(0))


def _moments_of_sum(left: list[Array], right: list[Array]) -> list[Array]:
    return [
        jnp.stack([float(math.comb(k, i)) * left[i] @ right[k - i] for i in range(k + 1)]).sum(0)
        for k in range(len(left))
    ]


def _weighted_integrals(Q: Float[Array, "m m"], order: int) -> list[Array]:
    """The integrals of y^k exp(Q (1 - y)) over 0 < y < 1, as blocks of one exponential.

    The chain moves by Q until a Poisson process of rate 1 ticks, and then only counts the ticks.
    """
    m, stages = len(Q), order + 2
    rates = jnp.eye(m * stages, k=m, dtype=Q.dtype).at[:m, :m].set(Q)
    exits = (jnp.arange(m * stages) >= m * (stages - 1)).astype(Q.dtype)
    blocks = transition_matrix(rates, exits)[:m].reshape(m, stages, m)
    return [math.e * math.factorial(k) * blocks[:, k + 1] for k in range(order + 1)]
