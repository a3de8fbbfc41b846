"""Whole numbers: their curves and quantiles, and the slots until a chain in discrete time exits."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon
from jaxmc.distributions.base import Curves
from jaxmc.distributions.matrix_exponential import MatrixExponentialTime
from jaxmc.distributions.moments import absorption_variance, from_binomial, squared_steps
from jaxmc.distributions.time import Representation
from jaxmc.linalg.exponential import Evolution, square_and_apply
from jaxmc.linalg.inverse import sojourn_times, with_diagonal

# As far as the squarings reach. Any mass that can leave at all has gone by then.
_MOST_STEPS = 2.0**63


def on_lattice(at_whole: Callable[[Array], Curves], x: Array) -> Curves:
    """The curves at any real x, from those at whole numbers from 0 up."""
    x = lax.stop_gradient(x)
    k = jnp.floor(x)
    inside, past = (k >= 0) & (k < jnp.inf), (x > 0).astype(x.dtype)
    cdf, sf, pmf = at_whole(jnp.where(inside, k, 0))
    return Curves(
        cdf=jnp.where(inside, cdf, past),
        sf=jnp.where(inside, sf, 1 - past),
        pdf=jnp.where(inside & (k == x), pmf, 0),
    )


def lattice_quantile(
    at_whole: Callable[[Array], Curves],
    q: Array,
    *,
    upper: bool,
    wanted: Array,
    bound: Any = math.inf,
) -> Array:
    """The least whole k >= 0 with cdf(k) >= q, or with sf(k) <= q if `upper`, where it is `wanted`.

    It doubles k until that is enough, and bisects. The answer is `bound` if no less will do.
    """
    # A few roundings of slack, so that ppf(cdf(k)) is k.
    slack = 1 + 4 * epsilon(q.dtype)
    _, is_last = at_ends(q, upper=upper)

    def middle(low: Array, high: Array) -> tuple[Array, Array]:
        k = jnp.where(high < jnp.inf, jnp.floor((low + high) / 2), 2 * low + 2)
        return k, wanted & (low < k) & (k < high)

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        k, is_open = middle(low, high)
        cdf, sf, _ = at_whole(jnp.where(is_open, k, 0))
        enough = jnp.where(is_last, sf == 0, sf <= q * slack if upper else cdf * slack >= q)
        high = jnp.where(jnp.isnan(sf), sf, jnp.where(is_open & enough, k, high))
        return jnp.where(is_open & ~enough, k, low), high

    bracket = jnp.full_like(q, -1), jnp.zeros_like(q) + bound
    return lax.while_loop(lambda bracket: middle(*bracket)[1].any(), narrow, bracket)[1]


def at_ends(q: Array, *, upper: bool) -> tuple[Array, Array]:
    """Whether each level asks for the lower end of the support, and for the upper."""
    return (q == 1, q == 0) if upper else (q == 0, q == 1)


class Slots(Representation):
    """A count that is 0 with probability `atom`, and otherwise has P(X > k) = start T^k 1.

    A subclass holds T, in whatever form suits its structure. Nothing is ever subtracted.
    """

    atom: Float[Array, ""]
    start: Float[Array, "*phases"]

    is_discrete: ClassVar[bool] = True

    def curves(self, t: Array) -> Curves:
        return on_lattice(self._at_whole, t)

    def quantile(self, q: Array, *, upper: bool, mean: Array | None = None) -> Array:
        law, q = lax.stop_gradient((self, q))
        wanted = (q >= 0) & (q <= 1) & jnp.isfinite(law.start.sum())
        # A count that has a bound at all visits no phase twice.
        (_, is_last), endless = at_ends(q, upper=upper), law.start.size + 1
        bound = jnp.where(is_last, endless, jnp.inf).astype(q.dtype)
        k = lattice_quantile(law._at_whole, q, upper=upper, wanted=wanted, bound=bound)
        return jnp.where(wanted, jnp.where(k == bound, jnp.inf, k), jnp.nan)

    def moments(self, highest: int) -> Array:
        """E[C(X, j)] = start N (T N)^(j-1) 1, with N = (I - T)^-1."""

        def raise_order(column: Array, _: None) -> tuple[Array, Array]:
            visits = self._solve(column)
            return self._step(visits), (self.start * visits).sum()

        binomial = lax.scan(raise_order, jnp.ones_like(self.start), length=highest)[1]
        return from_binomial(binomial / (self.atom + self.start.sum()))

    def var(self) -> Array:
        means = self._solve(jnp.ones_like(self.start))
        steps = (self.start * self._solve(self._squared_steps(means))).sum()
        return absorption_variance(self.atom, self.start, means, steps)

    def _at_whole(self, k: Array) -> Curves:
        later = self._after(jnp.maximum(k, 1).ravel())
        at_zero = self.atom, self.start.sum(), self.atom
        cdf, sf, pmf = (
            jnp.where(k >= 1, value.reshape(k.shape), first)
            for value, first in zip(later, at_zero, strict=True)
        )
        return Curves(cdf / (cdf + sf), sf / (cdf + sf), pmf / (cdf + sf))

    def _step(self, column: Array) -> Array:
        """T column."""
        raise NotImplementedError

    def _solve(self, column: Array) -> Array:
        """N column."""
        raise NotImplementedError

    def _squared_steps(self, means: Array) -> Array:
        """The mean squared step from each state, as in `moments.squared_steps`."""
        raise NotImplementedError

    def _after(self, k: Float[Array, " q"]) -> Curves:
        """The curves at whole numbers k >= 1."""
        raise NotImplementedError


class DenseSlots(Slots):
    """T is `moves`, and T 1 = 1 - exits. Its powers come from squaring."""

    moves: Float[Array, "m m"]
    exits: Float[Array, " m"]

    def log_sf(self, x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The logarithm of P(X > x) for x >= 0, also where that underflows."""
        k = jnp.floor(jnp.maximum(lax.stop_gradient(x), 0)).ravel()
        scaled, log_scale, _ = self._advance(k)
        logs = jnp.log(scaled.sum(1)) + log_scale * jnp.maximum(k / _MOST_STEPS, 1)
        return logs.reshape(x.shape)

    def _step(self, column: Array) -> Array:
        return self.moves @ column

    def _solve(self, column: Array) -> Array:
        return sojourn_times(self.moves, self.exits) @ column

    def _squared_steps(self, means: Array) -> Array:
        return squared_steps(self.moves, means - 1, means) + self.exits * (means - 1) ** 2

    def _after(self, k: Array) -> Curves:
        before = self._advance(k - 1)
        leaving, staying = before.occupancy @ self.exits, before.occupancy @ self.moves.sum(1)
        return Curves(self.atom + before.absorbed + leaving, staying, leaving)

    def _advance(self, k: Float[Array, " q"]) -> Evolution:
        m = len(self.start)
        rows = jnp.vstack([self.moves, jnp.broadcast_to(self.start, (len(k), m))])
        first = Evolution(rows, jnp.zeros_like(rows[:, 0]), jnp.pad(self.exits, (0, len(k))))
        moved = square_and_apply(first, jnp.minimum(k, _MOST_STEPS))
        return Evolution(*(part[m:] for part in moved))


class MatrixGeometricSlots(Representation):
    """P(X = k) = start (I + K)^(k-1) end for k >= 1, with the `Density` of `continuous`."""

    continuous: MatrixExponentialTime

    is_discrete: ClassVar[bool] = True

    def built(self) -> DenseSlots:
        law = self.continuous.built()
        moves = jnp.eye(len(law.exits), dtype=law.exits.dtype) + with_diagonal(law.rates, law.exits)
        # Rounding can leave a zero just below 0. Lifting it must not lose its derivative.
        moves -= lax.stop_gradient(jnp.minimum(moves, 0))
        return DenseSlots(law.atom, law.start, moves, law.exits)
