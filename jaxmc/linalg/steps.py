"""The number of steps until a chain in discrete time exits. Nothing is ever subtracted."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import Pytree
from jaxmc.linalg.exponential import Evolution, square_and_apply
from jaxmc.linalg.inverse import sojourn_times

# As far as the squarings reach. Any mass that can leave at all has gone by then.
_MOST_STEPS = 2.0**63

Curves = tuple[Array, Array, Array]


class Steps(Pytree):
    """A count that is 0 with probability `atom`, and otherwise has P(X > k) = start T^k 1.

    A subclass holds T, in whatever form suits its structure.
    """

    atom: Float[Array, ""]
    start: Float[Array, "*phases"]

    def curves(self, x: Float[Array, "*batch"]) -> Curves:
        """The cdf, sf and pmf at any real numbers."""
        x = lax.stop_gradient(x)
        k, never = jnp.floor(x), x == jnp.inf
        later = (k >= 1) & ~never
        found = self._after(jnp.where(later, k, 1).ravel())
        at_zero = self.atom, self.start.sum(), self.atom
        cdf, sf, pmf = (
            jnp.where(later, value.reshape(x.shape), first)
            for value, first in zip(found, at_zero, strict=True)
        )
        total = jnp.where(jnp.isnan(x), x, cdf + sf)
        return (
            jnp.where(k < 0, 0, jnp.where(never, total, cdf)) / total,
            jnp.where(k < 0, total, jnp.where(never, 0, sf)) / total,
            jnp.where((k == x) & (k >= 0) & ~never, pmf, 0) / total,
        )

    def moments(self, highest: int) -> Float[Array, " highest+1"]:
        """E[X^k] up to `highest`, from E[binomial(X, j)] = start N (T N)^(j-1) 1."""

        def raise_order(row: Array, _: None) -> tuple[Array, Array]:
            visits = self._visits(row)
            return self._step(visits), visits.sum()

        total = self.atom + self.start.sum()
        binomial = lax.scan(raise_order, self.start, length=highest)[1] / total
        onto = _surjections(highest).astype(total.dtype)
        return onto[:, 0] + jnp.where(onto[:, 1:] > 0, onto[:, 1:] * binomial[None], 0).sum(1)

    def quantile(self, q: Float[Array, "*batch"], *, upper: bool) -> Float[Array, "*batch"]:
        """The least whole k >= 0 with cdf(k) >= q, or with sf(k) <= q. It has no derivative."""
        law, q = lax.stop_gradient((self, q))
        valid = (q >= 0) & (q <= 1) & jnp.isfinite(law.start.sum())
        # A few roundings of slack, so that ppf(cdf(k)) is k.
        slack = 1 + 4 * epsilon(q.dtype)
        # A count that has a bound at all visits no phase twice.
        last, endless = q == (0 if upper else 1), law.start.size + 1

        def middle(low: Array, high: Array) -> tuple[Array, Array]:
            k = jnp.where(high < jnp.inf, jnp.floor((low + high) / 2), 2 * low + 2)
            return k, valid & (low < k) & (k < high)

        def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            k, is_open = middle(*bracket)
            cdf, sf, _ = law.curves(jnp.where(is_open, k, 0))
            enough = jnp.where(last, sf == 0, sf <= q * slack if upper else cdf * slack >= q)
            high = jnp.where(jnp.isnan(sf), sf, jnp.where(is_open & enough, k, bracket[1]))
            return jnp.where(is_open & ~enough, k, bracket[0]), high

        bracket = jnp.full_like(q, -1), jnp.where(last, endless, jnp.full_like(q, jnp.inf))
        k = lax.while_loop(lambda bracket: middle(*bracket)[1].any(), narrow, bracket)[1]
        return jnp.where(valid, jnp.where(last & (k == endless), jnp.inf, k), jnp.nan)

    def _step(self, row: Array) -> Array:
        """row T."""
        raise NotImplementedError

    def _visits(self, row: Array) -> Array:
        """row N, with N = (I - T)^-1."""
        raise NotImplementedError

    def _after(self, k: Float[Array, " q"]) -> Curves:
        """The curves at whole numbers k >= 1."""
        raise NotImplementedError


class DenseSteps(Steps):
    """T is `moves`, and T 1 = 1 - exits. Its powers come from squaring."""

    moves: Float[Array, "m m"]
    exits: Float[Array, " m"]

    def log_sf(self, x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The logarithm of P(X > x) for x >= 0, also where that underflows."""
        k = jnp.floor(jnp.maximum(lax.stop_gradient(x), 0)).ravel()
        scaled, log_scale, _ = self._advance(k)
        logs = jnp.log(scaled.sum(1)) + log_scale * jnp.maximum(k / _MOST_STEPS, 1)
        return logs.reshape(x.shape)

    def _step(self, row: Array) -> Array:
        return row @ self.moves

    def _visits(self, row: Array) -> Array:
        return row @ sojourn_times(self.moves, self.exits)

    def _after(self, k: Array) -> Curves:
        before = self._advance(k - 1)
        leaving = before.occupancy @ self.exits
        return self.atom + before.absorbed + leaving, before.occupancy @ self.moves.sum(1), leaving

    def _advance(self, k: Float[Array, " q"]) -> Evolution:
        m = len(self.start)
        rows = jnp.vstack([self.moves, jnp.broadcast_to(self.start, (len(k), m))])
        first = Evolution(rows, jnp.zeros_like(rows[:, 0]), jnp.pad(self.exits, (0, len(k))))
        moved = square_and_apply(first, jnp.minimum(k, _MOST_STEPS))
        return Evolution(*(part[m:] for part in moved))


def _surjections(highest: int) -> np.ndarray:
    """Entry (k, j) counts the maps of k things onto j, so that x^k = sum_j entry binomial(x, j)."""
    table, j = np.eye(highest + 1), np.arange(1, highest + 1)
    with np.errstate(over="ignore"):
        for k in j:
            table[k, 1:] = j * (table[k - 1, 1:] + table[k - 1, :-1])
    return table
