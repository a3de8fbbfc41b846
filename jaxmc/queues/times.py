"""The wait, or the sojourn, of a customer who is let in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.chains.distribution import Distribution, measure
from jaxmc.linalg.quantile import Curves, quantile


class Mixture(NamedTuple):
    """A time that is `least` with probability `atom`, and greater with probability `rest`.

    If it is greater, `curves` gives the cdf, sf and density of the excess. `mean` is the mean of
    the excess, or a bound on it that is not far above.
    """

    least: Array | float
    atom: Array
    rest: Array
    mean: Array
    curves: Curves


class TimeDistribution(Distribution):
    """The law of a wait or a sojourn, for the customers who are served.

    Example:
        >>> wait = jaxmc.Queue(jaxmc.poisson(1.0), jaxmc.exponential(2.0)).solve().wait
        >>> print(f"{wait.mean():.4f} {wait.cdf(0.0):.4f}")
        0.5000 0.5000
    """

    average: Float[Array, ""]

    def mean(self) -> Float[Array, ""]:
        """E[X], by Little's law."""
        return self.average

    def pdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The density. It leaves out the atom, which is `cdf(0)` for a wait."""
        return self._curve(self._real(t, "t"), which=2)

    def cdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X <= t). For a wait, `cdf(0)` is the probability of being served at once."""
        return self._curve(self._real(t, "t"), which=0)

    def sf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X > t). Small values keep their relative accuracy, unless a transform is inverted."""
        return self._curve(self._real(t, "t"), which=1)

    def _mixture(self) -> Mixture:
        raise NotImplementedError

    @measure
    def _curve(self, t: Array, *, which: int) -> Array:
        least, atom, rest, _, curves = self._mixture()
        early, never = t < least, t == jnp.inf
        cdf, sf, pdf = curves(jnp.where(early | never, 0, t - least))
        value = (atom + rest * cdf, rest * sf, rest * pdf)[which] / (atom + rest)
        return jnp.where(early, (0, 1, 0)[which], jnp.where(never, (1, 0, 0)[which], value))

    @measure
    def _quantile(self, q: Array, *, upper: bool) -> Array:
        """The atom is taken out first, in a way that does not round away a tiny `rest`."""
        least, atom, rest, mean, curves = self._mixture()
        atom, rest = atom / (atom + rest), rest / (atom + rest) + negligible(q.dtype)
        gap = q if upper else jnp.where(q < 0.5, q - atom, rest - (1 - q))
        share = jnp.where((q >= 0) & (q <= 1), jnp.clip(gap, 0, rest) / rest, jnp.nan)
        share = jnp.where(q == 1, 1, share)
        return least + quantile(curves, share, mean, upper=upper)


def negligible(dtype: jnp.dtype) -> float:
    """A probability far below rounding, whose square a derivative can still divide by."""
    return float(jnp.finfo(dtype).tiny) ** 0.4
