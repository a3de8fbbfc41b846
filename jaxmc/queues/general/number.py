"""The number in a BMAP/G/1 queue, built when it is asked for.

Let A(z) count the arrivals in one service, and let S(z) (z - G) = A(z) - G. The vectors of levels
1, 2, ... are the coefficients of idle S(z) (I - S(z))^-1, which is Ramaswami's formula. S comes
straight from the uniformisation weights, so its first coefficients are exact however many follow.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.limits import SIMULATE, warn_if_slow
from jaxmc.distributions.base import Curves, measure
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.moments import factorials
from jaxmc.distributions.tail import STRETCH, Tail, renewal_moments
from jaxmc.linalg import inverse
from jaxmc.linalg.series import lengthened
from jaxmc.queues.general.uniformisation import Uniformised, arrivals_within, most_lost

# The entries of S, times the steps and the blocks that each meets. This many take a few seconds.
_MOST_WORK = 2**31
# The recursion over the levels costs the square of their number.
_MOST_LEVELS = 16384


class ListedNumber(LevelDistribution):
    """`head` has level 0 alone, and `tail` is None. The other fields are those of `Workload`."""

    average: Float[Array, ""]
    clock: Uniformised
    D: Float[Array, "k+1 m m"]
    P: Float[Array, "m m"]
    stacked: Float[Array, "k m m"]
    busy: Float[Array, " m"]

    def mean(self) -> Float[Array, ""]:
        """E[X], by Little's law."""
        return self.average

    @measure
    def decay_rate(self) -> Float[Array, ""]:
        """The limit of P(level > k)^(1/k). A heavy tail gives 1."""
        weights = self.clock.weights
        shorter = jnp.where(jnp.arange(len(weights)) < len(weights) * 7 // 8, weights, 0)
        (full, rough), reach = jax.vmap(self._decay)(jnp.stack([weights, shorter]))
        is_settled = (abs(full - rough) < epsilon(self.dtype) ** 0.4) & (reach[0] == jnp.inf)
        return jnp.where(self.clock.law._is_heavy(), 1, jnp.where(is_settled, full, jnp.nan))

    def _at_and_above(self, n: Array, near: bool) -> tuple[Array, Array]:
        law, reach = self._listed(max(STRETCH, n.size) if near else math.inf)
        return jax.tree.map(lambda x: _within(reach, n[..., None], x), law._at_and_above(n, near))

    def _at_whole(self, k: Array, near: bool = False) -> Curves:
        law, reach = self._listed(max(STRETCH, k.size) if near else math.inf)
        return Curves(*(_within(reach, k, curve) for curve in law._at_whole(k, near)))

    def _first_levels(self, count: int) -> Array:
        law, reach = self._listed(count)
        return _within(reach, jnp.arange(1, count + 1)[:, None], law._first_levels(count))

    def _quantile(self, q: Array, upper: bool) -> Array:
        law, reach = self._listed(math.inf)
        level = law._quantile(q, upper)
        return _within(reach, level, level)

    def _mean(self) -> Array:
        return self.average

    def _moments(self, highest: int, center: Array | int = 0) -> Array:
        """By Newton's series in the binomial moments of level - 1."""
        if highest < 2:
            return jnp.stack([jnp.ones_like(self.average), self.average - center])[: highest + 1]
        places = jnp.arange(highest + 1, dtype=self.dtype) + 1 - center
        terms = jnp.stack([places**k for k in range(highest + 1)])
        total = self.head.sum() * jnp.stack([(places[0] - 1) ** k for k in range(highest + 1)])
        for r, binomial in enumerate(self._binomial_moments(highest)):
            # A power below r has no such term, whether or not the binomial moment has overflowed.
            total, terms = total.at[r:].add(terms[r:, 0] * binomial), jnp.diff(terms)
        return jnp.where(self.clock.moments(highest + 1)[1:] == jnp.inf, jnp.inf, total)

    def _announce(self, name: str, arrays: tuple[Array, ...]) -> None:
        if name not in ("var", "std", "moment"):
            terms, (batch, m, _) = self.clock.weights.shape[-1], self.stacked.shape[-3:]
            what = f"this number is listed from a series of {terms:,} terms with {m:,} phases"
            warn_if_slow(what, multiply_adds=terms * STRETCH * batch * m**3)

    def _obstacle(self, name: str) -> str:
        if name == "decay_rate":
            return "the series is too short to show the decay rate; pass a larger terms= to solve()"
        if name in ("moment", "var", "std"):
            return super()._obstacle(name)
        return (
            f"the service times have so long a tail that the number is known only up to "
            f"{self._most_levels():,}; its moments and the wait are exact, and {SIMULATE}"
        )

    def _correction(self, total: Float[Array, "m m"]) -> Array:
        """The factor that gives S(1) the flow (idle + busy) S(1) 1 = busy 1, which is exact.

        The long series gathers roundings, which 1 / (1 - load) would amplify.
        """
        flow = ((self.head[0] + self.busy) @ total).sum()
        return lax.stop_gradient(jnp.where(flow > 0, self.busy.sum() / flow, 1))

    def _most_levels(self) -> int:
        terms, (batch, m, _) = self.clock.weights.shape[-1], self.stacked.shape[-3:]
        affordable = _MOST_WORK // (terms * m * m * (batch + 1))
        return max(min(terms * batch, affordable, _MOST_LEVELS), STRETCH, batch)

    def _decay(self, weights: Array) -> tuple[Array, Array]:
        law, reach = self._listed(math.inf, weights)
        return law.decay_rate(), reach

    def _listed(
        self, levels: float, weights: Array | None = None
    ) -> tuple[LevelDistribution, Array]:
        """The law in full, with care for so many `levels`, and the last level at which it holds."""
        weights = self.clock.with_moment(1) if weights is None else weights
        batch, m, _ = self.stacked.shape
        length = int(min(max(levels, batch), self._most_levels())) + 2
        S = arrivals_within(self.D, lengthened(self.stacked, length), weights[1:], self.P)
        S *= self._correction(S.sum(0))
        visits = inverse(jnp.eye(m, dtype=self.dtype) - S[0])
        tail = Tail.of(S[1:], visits).with_source(self.head[0] @ S @ visits)
        law = LevelDistribution.normalized(self.status, self.head, tail, self.sizes)
        return law, jnp.where(S[-1].max() > most_lost(self.dtype), length - 2, jnp.inf)

    def _binomial_moments(self, order: int) -> Array:
        """E[C(level - 1, r); level > 0], from the Taylor series of S(z) at z = 1.

        Term r grows as the power r + 1 of the service time, so its weights have that moment right.
        """
        size = order + 3
        binomials = np.array(
            [[math.comb(k, r) for k in range(len(self.D))] for r in range(size)], float
        )
        D = jnp.tensordot(binomials.astype(self.dtype), self.D, 1)
        source = jnp.tensordot(binomials[:, :-1].astype(self.dtype), self.stacked, 1)
        weights = jnp.stack([self.clock.with_moment(r + 1)[1:] for r in range(order + 1)])
        series = jax.vmap(lambda weights: arrivals_within(D, source, weights, self.P))(weights)
        scale, r = factorials(order, self.dtype), np.arange(order + 1)
        S = series[r, r] * scale[:, None, None]
        S = S.at[0].multiply(self._correction(S[0]))
        resolvent = inverse(jnp.eye(len(self.P), dtype=self.dtype) - S[0])
        return jnp.stack(renewal_moments([*self.head[0] @ S], [*S[1:]], resolvent)).sum(1) / scale


def _within(reach: Array, level: Array, value: Array) -> Array:
    return jnp.where((level > reach) & (level < jnp.inf), jnp.nan, value)
