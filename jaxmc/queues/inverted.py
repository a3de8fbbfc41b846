"""Times and counts that are known by their transforms.

Moments, and the probabilities of small counts, are coefficients of power series, and so are exact.
The rest is inverted numerically, with an error that is small beside 1 and not beside the value.
"""

import math
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxmc.chains.distribution import Distribution, measure
from jaxmc.core.arrays import epsilon
from jaxmc.core.status import is_traced
from jaxmc.queues.octaves import Grid, crossing, invert, noise
from jaxmc.queues.times import TimeDistribution

# The lengths of series that are compiled. The work grows as the square of the length, and past the
# last, inversion is quicker.
_LENGTHS = (16, 64, 256)


class Expansion(NamedTuple):
    """Two transforms of a time X at s - e, as coefficients of the powers of e."""

    density: Inexact[Array, " terms"]  # E[exp(-s X); X > 0]
    tail: Inexact[Array, " terms"]  # the integral of P(X > t) exp(-s t)


class Transform(Protocol):
    """A pytree of real arrays that can be cast to complex ones."""

    @property
    def order(self) -> int:
        """The order of the matrices behind one value."""

    def expand(self, s: Inexact[Array, ""] | None, terms: int) -> Expansion:
        """The first terms about s, or about 0 if it is None."""


class InvertedTime(TimeDistribution):
    """A time that is 0 with probability `atom`, and is positive with probability `rest`."""

    atom: Float[Array, ""]
    rest: Float[Array, ""]
    transform: Transform

    _is_discrete: ClassVar[bool] = False
    _curves: ClassVar[int] = 3

    @property
    def _order(self) -> int:
        return self.transform.order

    @property
    def _grid(self) -> Grid:
        return Grid()

    def _known(self, t: Array) -> Array | float:
        return 0.0

    def _transforms(self, s: Array) -> Array:
        """Those of the sf, the cdf less its atom, and the density."""
        (density,), (tail,) = _cast(self.transform, s).expand(s, 1)
        return jnp.stack([tail, density / s, density])

    @measure
    def _moment(self, *, order: int) -> Array:
        if order < 2:
            return self.average**order
        return float(math.factorial(order)) * self.transform.expand(None, order).tail[-1]

    @measure
    def _curve(self, t: Array, *, which: int) -> Array:
        """Each of cdf and sf is inverted where it is the smaller, and else is the complement."""
        inside = (t >= 0) & (t < jnp.inf)
        # The series needs a time above 0, and this one is too short to tell from it.
        instant = lax.stop_gradient(self._scale()) * epsilon(t.dtype) ** 2
        sf, risen, pdf = jnp.unstack(invert(self, jnp.where(inside, t, 0) + instant), axis=-1)
        cdf = self.atom + risen
        value = (jnp.where(cdf < sf, cdf, 1 - sf), jnp.where(cdf < sf, 1 - cdf, sf), pdf)[which]
        outside = jnp.where(t < 0, (0, 1, 0)[which], jnp.where(t > 0, (1, 0, 0)[which], t))
        return jnp.where(inside, jnp.where(value < 0, 0, value), outside)

    def _quantile(self, q: Array, *, upper: bool) -> Array:
        _require_resolved(q, upper)
        return self._inverse(q, upper=upper)

    @measure
    def _inverse(self, q: Array, *, upper: bool) -> Array:
        below, above = (1 - q, q) if upper else (q, 1 - q)
        # The atom is taken out in a way that does not round away a tiny `rest`.
        risen = jnp.where(below < above, below - self.atom, self.rest - above)
        inside = (risen > 0) & (above >= _finest(q.dtype))
        at_zero = (q >= 0) & (q <= 1) & (risen <= 0)
        # The others solve a harmless stand-in, so that they cannot spoil a derivative.
        half = lax.stop_gradient(self.rest) / 2
        risen, above = jnp.where(inside, risen, half), jnp.where(inside, above, half)
        t = lax.map(lambda pair: self._root(*pair), (risen.ravel(), above.ravel()))
        edge = jnp.where(q == (0 if upper else 1), jnp.inf, jnp.where(at_zero, 0, jnp.nan))
        return jnp.where(inside, t.reshape(q.shape), edge)

    def _root(self, risen: Array, above: Array) -> Array:
        """The time with this probability between it and the atom, and this above it."""

        def shortfall(curves: Array) -> Array:
            return jnp.where(above < risen, curves[..., 0] - above, risen - curves[..., 1])

        guess = self._scale() * jnp.maximum(jnp.log(self.rest / above), 0.25)
        return lax.custom_root(
            lambda t: shortfall(invert(self, t)),
            lax.stop_gradient(guess),
            lambda _, guess: crossing(self, shortfall, guess),
            lambda slope, change: change / slope(jnp.ones_like(change)),
        )

    def _scale(self) -> Array:
        """The mean of the time when it is positive."""
        return jnp.where(self.rest > 0, self.average / self.rest, 1)


class InvertedCount(Distribution):
    """A whole number N. The sum of P(N > n) z^n is `rate` times the transform's tail at 1 - z."""

    average: Float[Array, ""]
    rate: Float[Array, ""]
    transform: Transform

    _is_discrete: ClassVar[bool] = True
    _curves: ClassVar[int] = 2

    def mean(self) -> Float[Array, ""]:
        """E[N], by Little's law."""
        return self.average

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(N = k)."""
        return self._ask(k, "pmf")

    def cdf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(N <= k)."""
        return self._ask(k, "cdf")

    def sf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(N > k). It has relative accuracy if every k is below 256 and not traced."""
        return self._ask(k, "sf")

    @property
    def _order(self) -> int:
        return self.transform.order

    @property
    def _grid(self) -> Grid:
        return Grid()

    def _known(self, t: Array) -> Array | float:
        return 0.0

    def _transforms(self, s: Array) -> Array:
        """Those of the sf and the pmf."""
        gap = -jnp.expm1(-s)
        (tail,) = self.rate * _cast(self.transform, s).expand(gap, 1).tail
        return jnp.stack([tail, 1 - gap * tail])

    def _ask(self, k: ArrayLike, question: str) -> Array:
        k = self._real(k, "k")
        top = np.inf if is_traced(k) else np.nan_to_num(np.asarray(k), posinf=0).max(initial=0)
        return self._answer(
            k, question=question, terms=next((n for n in _LENGTHS if top < n), None)
        )

    @measure
    def _answer(self, k: Array, *, question: str, terms: int | None) -> Array:
        k = lax.stop_gradient(k)
        inside = (k >= 0) & (k < jnp.inf)
        n = jnp.floor(jnp.where(inside, k, 0))
        if terms is None:
            found = invert(self, n)
        else:
            tail = self.rate * self.transform.expand(jnp.ones((), k.dtype), terms).tail
            before = jnp.pad(tail[:-1], (1, 0), constant_values=1)
            found = jnp.stack([tail, before - tail], -1)[n.astype(jnp.int32)]
        sf, pmf = jnp.unstack(jnp.where(found < 0, 0, found), axis=-1)
        sf = jnp.where(inside, sf, (k < 0).astype(k.dtype))
        value = {"pmf": jnp.where(n == k, pmf, 0), "cdf": 1 - sf, "sf": sf}[question]
        return jnp.where(jnp.isnan(k), k, value)

    @measure
    def _moment(self, *, order: int) -> Array:
        """Term j about z = 1 is E[C(N, j + 1)], and N^k counts maps onto each such subset."""
        if order < 2:
            return self.average**order
        onto = [
            float(sum((-1) ** i * math.comb(j, i) * (j - i) ** order for i in range(j)))
            for j in range(1, order + 1)
        ]
        return self.rate * self.transform.expand(None, order).tail @ np.array(onto, self.dtype)

    def _quantile(self, q: Array, *, upper: bool) -> Array:
        _require_resolved(q, upper)
        return self._inverse(q, upper=upper)

    @measure
    def _inverse(self, q: Array, *, upper: bool) -> Array:
        """As in SciPy, ppf(0) is -1."""
        law, q = lax.stop_gradient((self, q))
        above = q if upper else 1 - q
        inside = (above >= _finest(q.dtype)) & (q > 0) & (q < 1)

        def least(above: Array) -> Array:
            # Slack for the noise, so that ppf(cdf(k)) is k.
            enough = above + 4 * noise(q.dtype) * jnp.sqrt(above)
            guess = -law.average * jnp.log(above)
            return crossing(law, lambda curves: curves[..., 0] - enough, guess)

        found = lax.map(least, jnp.where(inside, above, 0.5).ravel()).reshape(q.shape)
        never, always = (q == 0, q == 1) if upper else (q == 1, q == 0)
        return jnp.where(inside, found, jnp.where(never, jnp.inf, jnp.where(always, -1, jnp.nan)))


def _cast(transform: Transform, like: Array) -> Transform:
    return jax.tree.map(lambda leaf: leaf.astype(like.dtype), transform)


def _finest(dtype: np.dtype) -> float:
    """The least tail probability that stands well above the noise: 1e-9, or 1e-3 in float32."""
    return 0.99e-9 if dtype == np.float64 else 0.99e-3


def _require_resolved(q: Array, upper: bool) -> None:
    if is_traced(q):
        return
    above = np.asarray(q) if upper else 1 - np.asarray(q)
    if (lost := (above > 0) & (above < _finest(above.dtype))).any():
        cure = "" if above.dtype == np.float64 else ", or turn on JAX's 64-bit mode"
        raise ValueError(
            f"this law is found by inverting its transform, which cannot resolve a tail of "
            f"{above[lost][0]:.3g}; ask for one of {_finest(above.dtype):.0e} or more{cure}"
        )
