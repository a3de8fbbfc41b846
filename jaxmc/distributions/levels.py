"""The stationary distribution of a chain, as a law over its levels."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import whole_number
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless
from jaxmc.distributions.base import CountDistribution, Curves, complementary, measure
from jaxmc.distributions.lattice import at_ends, lattice_quantile, on_lattice
from jaxmc.distributions.tail import STRETCH, Tail, decay_rate


class LevelDistribution(CountDistribution):
    """The long-run law of the level, and the vectors pi_n over the phases of each level.

    `head` holds the first vectors, padded with zeros, and `tail` all the rest, if there are any.
    Level n has `sizes[n]` phases, and the last size repeats.

    Example:
        >>> law = jaxmc.QBDChain(down=2.0, local=-3.0, up=1.0, continuous=True).stationary()
        >>> print(law.pi0, f"{law.sf(9):.6f}")
        [0.5] 0.000977
    """

    head: Float[Array, "b width"]
    tail: Tail | None
    sizes: tuple[int, ...] = static()

    @classmethod
    def normalized(
        cls, status: Status, head: Array, tail: Tail | None, sizes: tuple[int, ...]
    ) -> "LevelDistribution":
        """The law with vectors in these proportions."""
        mass = head.sum() + (0 if tail is None else tail.total().sum())
        status = first_failure(status, ((mass > 0) & (mass < jnp.inf), Status.BREAKDOWN))
        tail = None if tail is None else tail.with_source(tail.source / mass)
        return nan_unless(status.ok, cls(status, head / mass, tail, sizes))

    @property
    def pi0(self) -> Float[Array, " m0"]:
        """The probability of level 0 and each of its phases."""
        return self.head[..., 0, : self.sizes[0]]

    def levels(self, n: int) -> Float[Array, "n m"]:
        """The vectors pi_1 to pi_n as rows. If their sizes differ, zeros pad the shorter."""
        return self._levels(count=whole_number("n", n, 0))

    def phase_marginal(self, lowest: int = 0) -> Float[Array, " m"]:
        """The sum of pi_n over n >= `lowest`. These levels must have the same number of phases."""
        lowest = whole_number("lowest", lowest, 0)
        odd = [n for n, size in enumerate(self.sizes) if n >= lowest and size != self.sizes[-1]]
        if odd:
            raise ValueError(
                f"level {odd[-1]} has {self.sizes[odd[-1]]} phases and the levels above it have "
                f"{self.sizes[-1]}, so they cannot be added; call phase_marginal({odd[-1] + 1})"
            )
        return self._phases_from(np.asarray(lowest, self.dtype), near=lowest < STRETCH)

    @measure
    def decay_rate(self) -> Float[Array, ""]:
        """The limit of P(level > k)^(1/k). It is 0 if the level is bounded."""
        return 0 * self.head.sum() if self.tail is None else decay_rate(self.tail)

    def moment_about(self, center: Array | int, order: int) -> Array:
        """E[(level - center)^order], for the law of one chain."""
        return self._moments(order, center)[order]

    def vectors(self, n: Float[Array, "*batch"], near: bool = False) -> tuple[Array, Array]:
        """The vectors pi_n and pi_n + pi_(n+1) + ... of one chain, padded to the widest level."""
        at, above = self._at_and_above(n, near)
        return at, at + above

    def _at_and_above(self, n: Array, near: bool) -> tuple[Array, Array]:
        """pi_n, and the sum of the higher vectors. `near` is as for `Tail.at`."""
        width, b = max(self.sizes), len(self.head)
        head = jnp.pad(_with_width(self.head, width), ((0, 1), (0, 0)))
        at = head[jnp.where(n < 0, b, self._row(n))]
        above = (head + sums_before(head, reverse=True))[self._row(n + 1)]
        if self.tail is None:
            return at, above
        places = jnp.where((n > b) & (n < jnp.inf), n - b, 0).ravel()
        x, rest = (_with_width(v, width).reshape(at.shape) for v in self.tail.at(places, near))
        in_tail, finite = (n >= b)[..., None], (n < jnp.inf)[..., None]
        above = jnp.where(in_tail, rest * finite, above + x + rest)
        return jnp.where(in_tail, x * finite, at), above

    def _row(self, n: Array) -> Array:
        return jnp.clip(n, 0, len(self.head)).astype(jnp.int32)

    @measure
    def _levels(self, *, count: int) -> Array:
        return self._first_levels(count)

    def _first_levels(self, count: int) -> Array:
        width = max(self.sizes[1:] or self.sizes)
        head = _with_width(self.head[1 : count + 1], width)
        if self.tail is None:
            return jnp.pad(head, ((0, count - len(head)), (0, 0)))
        return jnp.concatenate([head, _with_width(self.tail.first(count - len(head)), width)])

    @measure
    def _phases_from(self, lowest: Any, *, near: bool) -> Array:
        return self.vectors(lowest, near)[1][: self.sizes[-1]]

    def _curve_options(self, k: Array) -> dict[str, Any]:
        return {"near": not is_traced(k) and bool((np.asarray(k) < max(STRETCH, k.size)).all())}

    def _curves(self, x: Array, near: bool = False) -> Curves:
        return on_lattice(lambda k: self._at_whole(k, near), x)

    def _at_whole(self, k: Array, near: bool = False) -> Curves:
        pmf, above = (vectors.sum(-1) for vectors in self._at_and_above(k, near))
        below = sums_before(jnp.pad(self.head.sum(1), (0, 1)))[self._row(k + 1)]
        if self.tail is not None:
            below += jnp.where(k >= len(self.head), self.tail.total().sum() - above, 0)
        return Curves(*complementary(below, above), pmf)

    def _quantile(self, q: Array, upper: bool) -> Array:
        law, q = lax.stop_gradient((self, q))
        wanted = (q > 0) & (q < 1) & law.status.ok
        level = lattice_quantile(law._at_whole, q, upper=upper, wanted=wanted)
        is_first, is_last = at_ends(q, upper=upper)
        return jnp.where(is_first, -1, jnp.where(is_last, law._top(), level))

    def _top(self) -> Array | float:
        """The highest level."""
        return len(self.head) - 1 if self.tail is None else math.inf

    def _moments(self, highest: int, center: Array | int = 0) -> Array:
        places, masses = jnp.arange(len(self.head), dtype=self.dtype) - center, self.head.sum(1)
        own = jnp.stack([places**k @ masses for k in range(highest + 1)])
        return own if self.tail is None else own + self.tail.moments(highest, len(masses) - center)

    def _var(self) -> Array:
        return self.moment_about(self._mean(), 2)


class PaddedLevels(LevelDistribution):
    """A law whose `head` may go on past its `top`, or stop short of a top that is infinite."""

    top: Float[Array, ""]

    @measure
    def decay_rate(self) -> Float[Array, ""]:
        """The limit of P(level > k)^(1/k). It is 0 if the level is bounded."""
        if self.tail is None:
            return 0 * self.head.sum()
        # The source only tells which phases are visited, and the tail's own may have underflowed.
        return decay_rate(self.tail.with_source(self.head.sum(0)[None] + self.tail.source))

    def _top(self) -> Array:
        return self.top


def sums_before(rows: Array, reverse: bool = False) -> Array:
    """A scan, since jaxlib 0.10 miscompiles `cumsum` of one padded row, as a gradient may be."""
    start = jnp.zeros_like(rows[0])
    return lax.scan(lambda total, row: (total + row, total), start, rows, reverse=reverse)[1]


def _with_width(vectors: Array, width: int) -> Array:
    return jnp.pad(vectors[:, :width], ((0, 0), (0, max(width - vectors.shape[1], 0))))
