"""The number in a BMAP/G/1 queue, built when it is asked for.

Let A(z) count the arrivals in one service, and let S(z) (z - G) = A(z) - G. The vectors of levels
1, 2, ... are the coefficients of idle S(z) (I - S(z))^-1, which is Ramaswami's formula. S comes
straight from the ticks, so its first coefficients are exact however many follow.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.chains import LevelDistribution
from jaxmc.chains.distribution import measure
from jaxmc.chains.tail import STRETCH, Tail, lengthened, renewal_moments
from jaxmc.core.arrays import epsilon
from jaxmc.core.status import is_traced
from jaxmc.linalg import inverse
from jaxmc.queues.general.ticks import Ticks, counted, factorials, most_lost

# The entries of S, times the ticks and the blocks that each meets. This many take a few seconds.
_MOST_WORK = 2**31
# The recursion over the levels costs the square of their number.
_MOST_LEVELS = 16384


class DeferredNumber(LevelDistribution):
    """`head` has level 0 alone, and `tail` is None. The other fields are those of `Workload`."""

    average: Float[Array, ""]
    ticks: Ticks
    D: Float[Array, "k+1 m m"]
    P: Float[Array, "m m"]
    stacked: Float[Array, "k m m"]

    def mean(self) -> Float[Array, ""]:
        """E[X], by Little's law."""
        return self.average

    @measure
    def decay_rate(self) -> Float[Array, ""]:
        """The limit of P(level > k)^(1/k). A heavy tail gives 1, and too short a series NaN."""
        weights = self.ticks.weights
        shorter = jnp.where(jnp.arange(len(weights)) < len(weights) * 7 // 8, weights, 0)
        (full, rough), known = jax.vmap(self._decay)(jnp.stack([weights, shorter]))
        is_settled = (abs(full - rough) < epsilon(self.dtype) ** 0.4) & (known[0] == jnp.inf)
        return jnp.where(self.ticks.law._is_heavy(), 1, jnp.where(is_settled, full, jnp.nan))

    def moment_about(self, center: Array | int, order: int) -> Array:
        """E[(level - center)^order], by Newton's series in the binomial moments of level - 1."""
        terms, total = (jnp.arange(order + 1, dtype=self.dtype) + 1 - center) ** order, 0.0
        for binomial in self._binomial_moments(order):
            total, terms = total + terms[0] * binomial, jnp.diff(terms)
        return total + self.head.sum() * jnp.asarray(-center, self.dtype) ** order

    def vectors(self, n: Float[Array, "*batch"], near: bool = False) -> tuple[Array, Array]:
        """The vectors pi_n and pi_n + pi_(n+1) + ... of one queue."""
        law, known = self._listed(max(STRETCH, n.size) if near else math.inf)
        return jax.tree.map(lambda x: _within(known, n[..., None], x), law.vectors(n, near))

    def levels(self, n: int) -> Float[Array, "n m"]:
        """The vectors pi_1 to pi_n as rows."""
        return self._reached(super().levels(n))

    def _ask(self, k: ArrayLike, question: str) -> Array:
        return self._reached(super()._ask(k, question), k)

    def _quantile(self, q: Array, *, upper: bool) -> Array:
        return self._reached(self._least_level(q, upper=upper), q)

    def _reached(self, value: Array, given: ArrayLike = 0) -> Array:
        """`value`, or an error if it is concrete and lies past the levels that can be listed."""
        if is_traced((self, value)) or not np.asarray(self.status.code == 0).all():
            return value
        if np.isnan(np.asarray(value)).any() and not np.isnan(np.asarray(given)).any():
            raise ValueError(
                f"the service times have so long a tail that the number is known only up to "
                f"{self._most_levels():,}; its moments and the wait are exact, and "
                "jaxmc.simulate estimates the rest"
            )
        return value

    @measure
    def _answer(self, k: Array, *, question: str, near: bool) -> Array:
        law, known = self._listed(max(STRETCH, k.size) if near else math.inf)
        return _within(known, k, law._answer(k, question=question, near=near))

    @measure
    def _levels(self, *, count: int) -> Array:
        law, known = self._listed(count)
        return _within(known, jnp.arange(1, count + 1)[:, None], law._levels(count=count))

    @measure
    def _moment(self, *, order: int) -> Array:
        if order < 2:
            return self.average**order
        is_endless = self.ticks.moments(order + 1)[-1] == jnp.inf
        return jnp.where(is_endless, jnp.inf, self.moment_about(0, order))

    @measure
    def _least_level(self, q: Array, *, upper: bool) -> Array:
        law, known = self._listed(math.inf)
        level = law._quantile(q, upper=upper)
        return _within(known, level, level)

    def _most_levels(self) -> int:
        terms, (batch, m, _) = self.ticks.weights.shape[-1], self.stacked.shape[-3:]
        affordable = _MOST_WORK // (terms * m * m * (batch + 1))
        return max(min(terms * batch, affordable, _MOST_LEVELS), STRETCH, batch)

    def _decay(self, weights: Array) -> tuple[Array, Array]:
        law, known = self._listed(math.inf, weights)
        return law.decay_rate(), known

    def _listed(
        self, levels: float, weights: Array | None = None
    ) -> tuple[LevelDistribution, Array]:
        """The law in full, with care for so many `levels`, and the last level at which it holds."""
        weights = self.ticks.with_moment(1) if weights is None else weights
        batch, m, _ = self.stacked.shape
        length = int(min(max(levels, batch), self._most_levels())) + 2
        S = counted(self.D, lengthened(self.stacked, length), weights[1:], self.P)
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
        weights = jnp.stack([self.ticks.with_moment(r + 1)[1:] for r in range(order + 1)])
        series = jax.vmap(lambda weights: counted(D, source, weights, self.P))(weights)
        scale, r = factorials(order, self.dtype), np.arange(order + 1)
        S = series[r, r] * scale[:, None, None]
        resolvent = inverse(jnp.eye(len(self.P), dtype=self.dtype) - S[0])
        return jnp.stack(renewal_moments([*self.head[0] @ S], [*S[1:]], resolvent)).sum(1) / scale


def _within(known: Array, level: Array, value: Array) -> Array:
    return jnp.where((level > known) & (level < jnp.inf), jnp.nan, value)
