"""The stationary distribution of a chain, as a law over its levels."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.chains.decay import decay_rate
from jaxmc.chains.distribution import Distribution, measure
from jaxmc.chains.tail import STRETCH, Tail
from jaxmc.core.arrays import epsilon, whole_number
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless


class LevelDistribution(Distribution):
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
        return self._ask(lowest, "phases")

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(level = k)."""
        return self._ask(k, "pmf")

    def cdf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(level <= k)."""
        return self._ask(k, "cdf")

    def sf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(level > k), with relative accuracy however small it is."""
        return self._ask(k, "sf")

    @measure
    def var(self) -> Float[Array, ""]:
        """The variance, in closed form."""
        return self.moment_about(self.mean(), 2)

    @measure
    def decay_rate(self) -> Float[Array, ""]:
        """The limit of P(level > k)^(1/k). It is 0 if the level is bounded."""
        return 0 * self.head.sum() if self.tail is None else decay_rate(self.tail)

    def moment_about(self, center: Array | int, order: int) -> Array:
        """E[(level - center)^order], for the law of one chain."""
        places = jnp.arange(len(self.head), dtype=self.dtype) - center
        rest = 0 if self.tail is None else self.tail.moment(order, len(self.head) - center).sum()
        return places**order @ self.head.sum(1) + rest

    def _ask(self, k: ArrayLike, question: str) -> Array:
        k = self._real(k, "k")
        near = not is_traced(k) and bool((np.asarray(k) < max(STRETCH, k.size)).all())
        return self._answer(k, question=question, near=near)

    @measure
    def _answer(self, k: Array, *, question: str, near: bool) -> Array:
        k = lax.stop_gradient(k)
        spoil = jnp.where(jnp.isnan(k), k, 1)
        n = jnp.floor(k) + (question in ("cdf", "sf"))
        at, beyond = self.vectors(n, near)
        if question == "phases":
            return beyond[..., : self.sizes[-1]]
        if question == "pmf":
            return jnp.where(n == k, at.sum(-1), 0) * spoil
        # Each of the two is summed where it is small, and is the complement where it is large.
        above = beyond.sum(-1)
        below = _sums_before(jnp.pad(self.head.sum(1), (0, 1)))[self._row(n)]
        if self.tail is not None:
            below += jnp.where(n > len(self.head), self.tail.total().sum() - above, 0)
        small, other = (above, below) if question == "sf" else (below, above)
        return jnp.where(small < other, small, 1 - other) * spoil

    def vectors(self, n: Float[Array, "*batch"], near: bool = False) -> tuple[Array, Array]:
        """The vectors pi_n and pi_n + pi_(n+1) + ... of one chain, padded to the widest level."""
        width, b = max(self.sizes), len(self.head)
        head = jnp.pad(_with_width(self.head, width), ((0, 1), (0, 0)))
        at = head[jnp.where(n < 0, b, self._row(n))]
        beyond = (head + _sums_before(head, reverse=True))[self._row(n)]
        if self.tail is None:
            return at, beyond
        places = jnp.where((n > b) & (n < jnp.inf), n - b, 0).ravel()
        x, rest = (_with_width(v, width).reshape(at.shape) for v in self.tail.at(places, near))
        finite = (n < jnp.inf)[..., None]
        return jnp.where((n >= b)[..., None], x * finite, at), beyond + rest * finite

    def _row(self, n: Array) -> Array:
        return jnp.clip(n, 0, len(self.head)).astype(jnp.int32)

    @measure
    def _levels(self, *, count: int) -> Array:
        width = max(self.sizes[1:] or self.sizes)
        head = _with_width(self.head[1 : count + 1], width)
        if self.tail is None:
            return jnp.pad(head, ((0, count - len(head)), (0, 0)))
        return jnp.concatenate([head, _with_width(self.tail.first(count - len(head)), width)])

    @measure
    def _moment(self, *, order: int) -> Array:
        return self.moment_about(0, order)

    @measure
    def _quantile(self, q: Array, *, upper: bool) -> Array:
        """Double the level until it is high enough, then bisect. As in SciPy, ppf(0) is -1."""
        law, q = lax.stop_gradient((self, q))
        # A few roundings of slack, so that ppf(cdf(k)) is k.
        slack = 1 + 4 * epsilon(q.dtype)
        inside = (q > 0) & (q < 1) & law.status.ok

        def middle(low: Array, high: Array) -> tuple[Array, Array]:
            k = jnp.where(high < jnp.inf, jnp.floor((low + high) / 2), 2 * low + 2)
            return k, inside & (low < k) & (k < high)

        def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            k, open_ = middle(low, high)
            p = law._answer(jnp.where(open_, k, 0), question="sf" if upper else "cdf", near=False)
            enough = p <= q * slack if upper else p * slack >= q
            high = jnp.where(jnp.isnan(p), p, jnp.where(open_ & enough, k, high))
            return jnp.where(open_ & ~enough, k, low), high

        bracket = jnp.full_like(q, -1), jnp.full_like(q, jnp.inf)
        level = lax.while_loop(lambda bracket: middle(*bracket)[1].any(), narrow, bracket)[1]
        top = len(self.head) - 1 if self.tail is None else jnp.inf
        edge = jnp.where(q == (0 if upper else 1), top, -1)
        return jnp.where(inside, level, jnp.where((q == 0) | (q == 1), edge, jnp.nan))


def _sums_before(rows: Array, reverse: bool = False) -> Array:
    """A scan, since jaxlib 0.10 miscompiles `cumsum` of one padded row, as a gradient may be."""
    start = jnp.zeros_like(rows[0])
    return lax.scan(lambda total, row: (total + row, total), start, rows, reverse=reverse)[1]


def _with_width(vectors: Array, width: int) -> Array:
    return jnp.pad(vectors[:, :width], ((0, 0), (0, max(width - vectors.shape[1], 0))))
