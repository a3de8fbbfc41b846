"""Times and counts that are known by their transforms.

Moments, and the probabilities of small counts, are coefficients of power series, and so are exact.
The rest is inverted numerically, with an error that is small beside 1 and not beside the value.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxmc.core.arrays import epsilon
from jaxmc.core.limits import SIMULATE, warn_if_slow
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import is_traced
from jaxmc.distributions.base import OF_CURVES, CountDistribution, Curves, complementary
from jaxmc.distributions.lattice import at_ends, on_lattice
from jaxmc.distributions.mixture import MixedTime, Mixture, Target
from jaxmc.distributions.moments import factorials, from_binomial
from jaxmc.linalg.laplace import Grid, crossing, invert, noise

# The lengths of series that are compiled. The work grows as the square of the length, and past the
# last, inversion is quicker.
_LENGTHS = (16, 64, 256)
# An inversion that has not settled is tried again with this many times the nodes.
MORE_NODES = 8
# One inversion costs about so many real products of matrices of the transform's order.
_PRODUCTS = 1000

_UNSETTLED = (
    "this law is found by inverting its transform, which cannot resolve it there: it changes too "
    "sharply, or the tail is lost in rounding, as it is near a load of 1. Its moments are exact, "
    f"and {SIMULATE}"
)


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


class InvertedTime(MixedTime):
    """An `Invertible` time. Its curves are the sf, the cdf less its first atom, and the density."""

    curve_count: ClassVar[int] = 3

    def inverted(self, atom: Array, rest: Array, *, floor: Any = 0, **ends: Any) -> Mixture:
        """The mixture with these weights and `ends`. A tail below `floor` has no quantile."""
        law: Any = self
        least, floor = ends.get("least", 0.0), jnp.maximum(floor, _finest_tail(rest.dtype))

        def excess(t: Array) -> Curves:
            # The series needs a time above 0, and this one is too short to tell from it.
            found = invert(law, least + t + epsilon(t.dtype) ** 2)
            sf, cdf, pdf = jnp.unstack(jnp.where(found < 0, 0, found), axis=-1)
            cdf, sf = complementary(cdf, sf, rest)
            # A law such as Gamma(0.1, 1) has risen far even by then, so 0 is a case of its own.
            risen = t * lax.stop_gradient(jnp.nan_to_num(pdf))
            return Curves(jnp.where(t > 0, cdf, risen), jnp.where(t > 0, sf, rest - risen), pdf)

        def search(target: Target, guess: Array) -> Array:
            def root(one: tuple[Target, Array]) -> Array:
                own, guess = one

                def shortfall(curves: Array) -> Array:
                    return -own.miss(cdf=curves[..., 1], sf=curves[..., 0])

                # The search goes an octave at a time, so a guess far too low would cost the most.
                start = least + guess * jnp.maximum(rest / (4 * own.below), 1)
                found = crossing(law, shortfall, start, wanted=own.wanted & (own.above >= floor))
                return jnp.where(own.wanted, jnp.maximum(found - least, 0), guess)

            return lax.map(root, jax.tree.map(jnp.ravel, (target, guess))).reshape(guess.shape)

        return Mixture(atom, rest, excess, search=search, **ends)

    def finest_tail(self, dtype: np.dtype) -> float:
        return _finest_tail(dtype)

    def obstacle(self) -> str:
        return _UNSETTLED


class ExpandedTime(InvertedTime):
    """A time that is 0 with probability `atom`, and is positive with probability `rest`."""

    atom: Float[Array, ""]
    rest: Float[Array, ""]
    transform: Transform
    grid: Grid = static(default=Grid())

    @property
    def order(self) -> int:
        return self.transform.order

    def transforms(self, s: Array) -> Array:
        (density,), (tail,) = _cast(self.transform, s).expand(s, 1)
        return jnp.stack([tail, density / s, density])

    def known_part(self, t: Array) -> float:
        return 0.0

    def mixture(self) -> Mixture:
        return self.inverted(self.atom, self.rest)

    def moments(self, highest: int) -> Array:
        tail = self.transform.expand(None, highest).tail
        return jnp.append(1, tail) * factorials(highest, tail.dtype)

    def announce(self, points: int) -> None:
        _warn_of_slow_inversions(self.transform, points)

    def attempts(self) -> Iterator[Self]:
        yield self
        yield dataclasses.replace(self, grid=self.grid._replace(last=MORE_NODES * self.grid.last))


class _CountTransform(Pytree):
    """The `Invertible` sf and pmf of an `InvertedCount`."""

    rate: Float[Array, ""]
    transform: Transform

    is_discrete: ClassVar[bool] = True
    curve_count: ClassVar[int] = 2
    grid: ClassVar[Grid] = Grid()

    @property
    def order(self) -> int:
        return self.transform.order

    def transforms(self, s: Array) -> Array:
        gap = -jnp.expm1(-s)
        (tail,) = self.rate * _cast(self.transform, s).expand(gap, 1).tail
        return jnp.stack([tail, 1 - gap * tail])

    def known_part(self, t: Array) -> float:
        return 0.0


class InvertedCount(CountDistribution):
    """A whole number N. The sum of P(N > n) z^n is `rate` times the transform's tail at 1 - z.

    `sf` has relative accuracy if every k is below 256 and not traced.
    """

    average: Float[Array, ""]
    rate: Float[Array, ""]
    transform: Transform

    def mean(self) -> Float[Array, ""]:
        """E[N], by Little's law."""
        return self.average

    def _curve_options(self, k: Array) -> dict[str, Any]:
        top = np.inf if is_traced(k) else np.nan_to_num(np.asarray(k), posinf=0).max(initial=0)
        return {"terms": next((n for n in _LENGTHS if top < n), None)}

    def _curves(self, x: Array, terms: int | None = None) -> Curves:
        def at_whole(k: Array) -> Curves:
            if terms is None:
                found = invert(_CountTransform(self.rate, self.transform), k)
            else:
                tail = self.rate * self.transform.expand(jnp.ones((), k.dtype), terms).tail
                before = jnp.pad(tail[:-1], (1, 0), constant_values=1)
                found = jnp.stack([tail, before - tail], -1)[k.astype(jnp.int32)]
            sf, pmf = jnp.unstack(jnp.where(found < 0, 0, found), axis=-1)
            return Curves(1 - sf, sf, pmf)

        return on_lattice(at_whole, x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        law, q = lax.stop_gradient((self, q))
        curves, tails = _CountTransform(law.rate, law.transform), q if upper else 1 - q

        def least(tail: Array) -> Array:
            wanted = (tail >= _finest_tail(q.dtype)) & (tail < 1)
            tail = jnp.where(wanted, tail, 0.5)
            # Slack for the noise, so that ppf(cdf(k)) is k.
            enough = tail + 4 * noise(q.dtype) * jnp.sqrt(tail)
            guess = -law.average * jnp.log(tail)
            return crossing(curves, lambda found: found[..., 0] - enough, guess, wanted=wanted)

        found = jnp.where(tails == 1, 0, lax.map(least, tails.ravel()).reshape(q.shape))
        is_first, is_last = at_ends(q, upper=upper)
        return jnp.where(is_first, -1, jnp.where(is_last, jnp.inf, found))

    def _moments(self, highest: int) -> Array:
        """Term j about z = 1 is E[C(N, j + 1)]."""
        if highest < 2:
            return from_binomial(self.average[None])[: highest + 1]
        return from_binomial(self.rate * self.transform.expand(None, highest).tail)

    def _finest_tail(self) -> float:
        return _finest_tail(self.dtype)

    def _announce(self, name: str, arrays: tuple[Array, ...]) -> None:
        if name in OF_CURVES:
            # One series serves all small counts, and costs about as much as one inversion.
            is_series = name == "curve" and self._curve_options(arrays[0])["terms"] is not None
            _warn_of_slow_inversions(self.transform, 1 if is_series else arrays[0].size)

    def _obstacle(self, name: str) -> str:
        return _UNSETTLED


def _warn_of_slow_inversions(transform: Transform, count: int) -> None:
    what = f"this law inverts a transform of order {transform.order:,} at each point"
    warn_if_slow(what, multiply_adds=_PRODUCTS * count * transform.order**3)


def _cast(transform: Transform, like: Array) -> Transform:
    return jax.tree.map(lambda leaf: leaf.astype(like.dtype), transform)


def _finest_tail(dtype: np.dtype) -> float:
    """The least tail probability that stands well above the noise: 1e-9, or 1e-3 in float32."""
    return 0.99e-9 if dtype == np.float64 else 0.99e-3
