"""A count whose tail is a weighted sum over the phases of a `Tail`."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.pytree import static
from jaxmc.distributions.base import CountDistribution, Curves, complementary
from jaxmc.distributions.lattice import at_ends, lattice_quantile, on_lattice
from jaxmc.distributions.levels import sums_before
from jaxmc.distributions.tail import Tail


class Marginal(CountDistribution):
    """The law of one variable of a chain. Its `ppf(0)` is one less than its least value.

    The value k has the probability `head[k]`. With a `tail` of vectors x_n, the value
    `first` + j + n `period` has x_n `weights[j]` besides.
    """

    head: Float[Array, " size"]
    tail: Tail | None
    weights: Float[Array, "offsets m"] | None
    first: int = static()
    period: int = static()
    is_bounded: bool = static()

    def _curves(self, x: Array) -> Curves:
        return on_lattice(self._at_whole, x)

    def _at_whole(self, k: Array) -> Curves:
        head = jnp.pad(self.head, (0, 1))
        own = jnp.minimum(k, len(self.head)).astype(jnp.int32)
        pmf, above = head[own], sums_before(head, reverse=True)[own]
        below = sums_before(head)[own] + pmf
        if self.tail is not None and self.weights is not None:
            distance = k[..., None] - self._starts()
            n, total = jnp.floor(distance / self.period), self.weights @ self.tail.total()
            at, rest = (
                (vectors.reshape(*n.shape, -1) * self.weights).sum(-1)
                for vectors in self.tail.at(jnp.maximum(n, 0).ravel(), near=False)
            )
            pmf += jnp.where((n >= 0) & (distance == n * self.period), at, 0).sum(-1)
            above += jnp.where(n >= 0, rest, total).sum(-1)
            below += jnp.where(n >= 0, jnp.where(n == 0, at, total - rest), 0).sum(-1)
        return Curves(*complementary(below, above), pmf)

    def _quantile(self, q: Array, upper: bool) -> Array:
        law, q = lax.stop_gradient((self, q))
        wanted = (q > 0) & (q < 1) & law.status.ok
        value = lattice_quantile(law._at_whole, q, upper=upper, wanted=wanted)
        is_first, is_last = at_ends(q, upper=upper)
        least = jnp.where(law.head > 0, self._values(), max(self.first, len(self.head))).min()
        top = jnp.where(law.head > 0, self._values(), 0).max() if self.is_bounded else math.inf
        return jnp.where(is_first, least - 1, jnp.where(is_last, top, value))

    def _moments(self, highest: int, center: Array | int = 0) -> Array:
        orders = range(highest + 1)
        moments = jnp.stack([(self._values() - center) ** k @ self.head for k in orders])
        if self.tail is None or self.weights is None:
            return moments
        # Binomial sums about the middle of the offsets, so that a variance does not cancel.
        starts = self._starts()
        middle = lax.stop_gradient(starts.mean())
        sums = self.tail.phase_moments(highest, (middle - center) / self.period) @ self.weights.T
        return moments + jnp.stack(
            [
                sum(
                    float(math.comb(k, i) * self.period**i) * sums[i] @ (starts - middle) ** (k - i)
                    for i in range(k + 1)
                )
                for k in orders
            ]
        )

    def _var(self) -> Array:
        return self._moments(2, self._mean())[2]

    def _values(self) -> Array:
        return jnp.arange(len(self.head), dtype=self.dtype)

    def _starts(self) -> Array:
        assert self.weights is not None
        return self.first + jnp.arange(len(self.weights), dtype=self.dtype)
