"""Laws with a density at all positive times: the gamma, the lognormal and the Weibull."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.distributions.base import Curves
from jaxmc.distributions.mixture import MixedTime, Mixture
from jaxmc.linalg.poisson import log_poisson
from jaxmc.processes.general import (
    HALF_LINE_NODES,
    HALF_LINE_WEIGHTS,
    Parametric,
    completed,
    gamma_tail_ratio,
    log_normal_tail,
    margin,
)
from jaxmc.processes.law import Continuous, log_complement

# Halvings that pin down a float64.
_BISECTIONS = 60


# Where a series is truncated, a tail falls by a factor of e or more while log x grows by this.
_EXCESS_SCALE = 0.2


class Unbounded(Parametric, Continuous):
    """A law with a positive density at all positive times."""

    def _logs(self, t: Array) -> Curves:
        """The logarithms of the curves, for 0 < t < inf."""
        raise NotImplementedError

    def _density_at_zero(self) -> Array | float:
        raise NotImplementedError

    def _mean_excess(self, t: Array) -> Array:
        """The integral of (x - t) pdf(x), over u = log(x / t)."""
        u, weights = (
            _EXCESS_SCALE * x.astype(t.dtype) for x in (HALF_LINE_NODES, HALF_LINE_WEIGHTS)
        )
        x = t[:, None] * jnp.exp(u)
        return t * ((x * jnp.exp(self._logs(x).pdf)) @ (jnp.expm1(u) * weights))

    def _logs_anywhere(self, t: Array) -> Curves:
        inside, early = (t > 0) & (t < jnp.inf), t <= 0
        cdf, sf, pdf = self._logs(jnp.where(inside, t, 1))
        first = jnp.log(lax.stop_gradient(jnp.asarray(self._density_at_zero(), t.dtype)))
        return Curves(
            cdf=jnp.where(inside, cdf, jnp.where(early, -jnp.inf, 0)),
            sf=jnp.where(inside, sf, jnp.where(early, 0, -jnp.inf)),
            pdf=jnp.where(inside, pdf, jnp.where(t == 0, first, -jnp.inf)),
        )

    def _curves(self, t: Array) -> Curves:
        return Curves(*map(jnp.exp, self._logs_anywhere(t)))

    def _log_curve(self, t: Array, density: bool) -> Array:
        cdf, sf, pdf = self._logs_anywhere(t)
        return pdf if density else log_complement(jnp.exp(cdf), sf)


class Gamma(Unbounded):
    """The law whose density goes as t^(shape - 1) exp(-t / scale). Its mean is shape * scale.

    Example:
        >>> print(jaxmc.Gamma(0.5, 4.0).mean())
        2.0
    """

    shape: Float[Array, ""]
    scale: Float[Array, ""]

    _RULES: ClassVar = {"shape": checks.positive, "scale": checks.positive}
    _USUAL_TERMS: ClassVar = 1024

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self._set_checked(shape=shape, scale=scale)

    def _moments(self, highest: int) -> Array:
        moments = [jnp.ones_like(self.shape)]
        for k in range(highest):
            moments.append(moments[-1] * ((self.shape + k) * self.scale))
        return jnp.stack(moments)

    def _var(self) -> Array:
        return self.shape * self.scale**2

    def _logs(self, t: Array) -> Curves:
        a, x = self.shape, t / self.scale
        upper, log_height = x > a + 1, jnp.log(a) + log_poisson(a, x)
        log_tail = log_height + jnp.log(gamma_tail_ratio(a, x, upper))
        return Curves(**_both_tails(log_tail, upper), pdf=log_height - jnp.log(t))

    def _density_at_zero(self) -> Array:
        return _power_at_zero(self.shape, self.scale)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self.scale * _StandardGamma(self.shape).quantile(q, upper=upper, mean=self.shape)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        # Rejection sampling might never end on a shape that is not valid.
        a = jnp.where(self._is_valid(), self.shape, 1)
        return self.scale * jax.random.gamma(key, a, shape, self.dtype)

    def _stretched(self, factor: Array) -> Self:
        return self._with(scale=self.scale * factor)

    def _reach(self, depth: float) -> Any:
        """Chernoff's bound, in Bernstein's form."""
        return self.scale * (self.shape + math.sqrt(2 * depth) * self.shape**0.5 + depth)

    def _complement(self, s: Array) -> Array:
        return -jnp.expm1(-self.shape * jnp.log1p(s * self.scale))

    def _poisson_weights(self, terms: int) -> Array:
        """A negative binomial law, whose tail is nearly geometric."""
        n, odds = jnp.arange(1, terms, dtype=self.dtype), self.scale / (1 + self.scale)
        ratios = (n - 1 + self.shape) / n * odds
        logs = jnp.cumsum(jnp.append(-self.shape * jnp.log1p(self.scale), jnp.log(ratios)))
        weights, gap = jnp.exp(logs), 1 - jnp.maximum(ratios[-1], odds)
        beyond = jnp.where(gap > 0, weights[-1] / jnp.where(gap > 0, gap, 1), 1)
        return completed(jnp.append(weights[:-1], beyond))


class _StandardGamma(MixedTime):
    """The law of scale 1, whose quantile is found as that of any time is."""

    shape: Float[Array, ""]

    def mixture(self) -> Mixture:
        one = jnp.ones_like(self.shape)
        return Mixture(0 * one, one, Gamma._unchecked(shape=self.shape, scale=one)._curves)


class _Span(NamedTuple):
    """Where to integrate over Z. It is below `low` with a chance of 1e-17, above `high` of 1e-33.

    Its density stays moderate within `strip` of the real line. The transform takes `points` nodes,
    which give 13 digits for the heaviest tails that a queue admits.
    """

    low: float
    high: float
    strip: float
    points: int


class _LogScale(Unbounded):
    """X = exp(location + spread Z), where Z has a fixed law.

    Integrals are over Z, by the trapezoid rule. For an integrand that is analytic within d of the
    real line, a step h leaves an error of about exp(-2 pi d / h).
    """

    _SPAN: ClassVar[_Span]
    _USUAL_TERMS: ClassVar = 4096

    def _location_and_spread(self) -> tuple[Array, Array]:
        raise NotImplementedError

    @staticmethod
    def _log_density(z: Array) -> Array:
        """That of Z, also at complex z."""
        raise NotImplementedError

    @staticmethod
    def _log_tails(z: Array) -> dict[str, Array]:
        raise NotImplementedError

    @staticmethod
    def _standard_quantile(q: Array, upper: bool) -> Array:
        raise NotImplementedError

    def _time(self, z: Array | np.ndarray) -> Array:
        location, spread = self._location_and_spread()
        return jnp.exp(location + spread * z)

    def _logs(self, t: Array) -> Curves:
        location, spread = self._location_and_spread()
        z = (jnp.log(t) - location) / spread
        return Curves(**self._log_tails(z), pdf=self._log_density(z) - jnp.log(spread) - jnp.log(t))

    def _quantile(self, q: Array, upper: bool) -> Array:
        inside = (q > 0) & (q < 1)
        time = self._time(self._standard_quantile(jnp.where(inside, q, 0.5), upper))
        return jnp.where(inside, time, jnp.where(q == (0 if upper else 1), jnp.inf, 0))

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        """Nodes that are evenly spaced in v = a z + 36 x^(1/8) + 6 x^(1/2), at most 1 apart.

        The three terms resolve the density of Z, the Poisson probabilities of small counts, and
        those of large counts, whose width is the root of x. The last node is all that lies beyond.
        """
        fixed, span, farthest = lax.stop_gradient(self), self._SPAN, terms + margin(terms)
        location, spread = fixed._location_and_spread()
        a = 7 / span.strip

        def place(z: Array) -> Array:
            log_x = jnp.minimum(location + spread * z, math.log(2 * farthest))
            return a * z + 36 * jnp.exp(log_x / 8) + 6 * jnp.exp(log_x / 2)

        def halve(_: int, z: tuple[Array, Array]) -> tuple[Array, Array]:
            low, width = z[0], z[1] / 2
            return jnp.where(place(low + width) < places, low + width, low), width

        high = jnp.clip((math.log(farthest) - location) / spread, span.low, span.high)
        low = jnp.full_like(high, span.low)
        count = math.ceil(a * (span.high - span.low) + 36 * farthest**0.125 + 6 * farthest**0.5)
        step = (place(high) - place(low)) / count
        places = place(low) + step * (jnp.arange(count, dtype=self.dtype) + 0.5)
        z, _ = lax.fori_loop(0, _BISECTIONS, halve, (jnp.full(count, low), high - low))
        slopes = jax.jvp(place, (z,), (jnp.ones_like(z),))[1]
        weights = step / slopes * jnp.exp(self._log_density(z))
        beyond = jnp.where(high < span.high, jnp.exp(self._log_tails(high)["sf"]), 0)
        return jnp.append(self._time(z), farthest), jnp.append(weights, beyond)

    def _complement(self, s: Array) -> Array:
        """The path is moved to z - i y, which turns exp(-s X) from oscillating to falling.

        y is the middle of the range in which both that and the density stay moderate.
        """
        span, spread = self._SPAN, self._location_and_spread()[1]
        z, step = np.linspace(span.low, span.high, span.points, dtype=self.dtype, retstep=True)
        angle, width = lax.stop_gradient((jnp.angle(s), spread))
        least = jnp.maximum((angle - math.pi / 2) / width, -span.strip)
        y = (least + jnp.minimum((angle + math.pi / 2) / width, span.strip)) / 2
        exponents = jnp.outer(s * jnp.exp(-1j * spread * y), self._time(z))
        weights = float(step) * jnp.exp(self._log_density(z - 1j * y[:, None]))
        return -(weights * jnp.expm1(-exponents)).sum(1)


class LogNormal(_LogScale):
    """The law whose logarithm is normal, with mean `mu` and standard deviation `sigma`.

    Example:
        >>> print(jaxmc.LogNormal(-0.5, 1.0).mean())
        1.0
    """

    mu: Float[Array, ""]
    sigma: Float[Array, ""]

    _RULES: ClassVar = {"mu": checks.finite, "sigma": checks.positive}
    _SPAN: ClassVar = _Span(low=-9, high=12, strip=3, points=192)

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self._set_checked(mu=mu, sigma=sigma)

    def _location_and_spread(self) -> tuple[Array, Array]:
        return self.mu, self.sigma

    @staticmethod
    def _log_density(z: Array) -> Array:
        return -(z * z + math.log(2 * math.pi)) / 2

    @staticmethod
    def _log_tails(z: Array) -> dict[str, Array]:
        return _both_tails(log_normal_tail(jnp.where(z > 0, z, -z)), z > 0)

    @staticmethod
    def _standard_quantile(q: Array, upper: bool) -> Array:
        return -ndtri(q) if upper else ndtri(q)

    def _density_at_zero(self) -> float:
        return 0.0

    def _moments(self, highest: int) -> Array:
        k = jnp.arange(highest + 1, dtype=self.dtype)
        return jnp.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def _var(self) -> Array:
        return self._mean() ** 2 * jnp.expm1(self.sigma**2)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._time(jax.random.normal(key, shape, self.dtype))

    def _stretched(self, factor: Array) -> Self:
        return self._with(mu=self.mu + jnp.log(factor))

    def _reach(self, depth: float) -> Any:
        exp = jnp.exp if isinstance(self.mu, jax.Array) else np.exp
        return exp(self.mu + self.sigma * math.sqrt(2 * depth))

    def _is_heavy(self) -> bool:
        return True


class Weibull(_LogScale):
    """The law with P(X > t) = exp(-(t / scale)^shape). A shape below 1 gives a heavy tail.

    Example:
        >>> print(f"{jaxmc.Weibull(0.5, 3.0).mean():.3f}")
        6.000
    """

    shape: Float[Array, ""]
    scale: Float[Array, ""]

    _RULES: ClassVar = {"shape": checks.positive, "scale": checks.positive}
    _SPAN: ClassVar = _Span(low=-39, high=4.7, strip=math.pi / 2, points=512)

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self._set_checked(shape=shape, scale=scale)

    def _location_and_spread(self) -> tuple[Array, Array]:
        return jnp.log(self.scale), 1 / self.shape

    @staticmethod
    def _log_density(z: Array) -> Array:
        return z - _bounded_exp(z)

    @staticmethod
    def _log_tails(z: Array) -> dict[str, Array]:
        is_tiny = z < Weibull._SPAN.low
        cdf = jnp.log(-jnp.expm1(-_bounded_exp(jnp.where(is_tiny, 0, z))))
        return {"cdf": jnp.where(is_tiny, z, cdf), "sf": -_bounded_exp(z)}

    @staticmethod
    def _standard_quantile(q: Array, upper: bool) -> Array:
        return jnp.log(-jnp.log(q) if upper else -jnp.log1p(-q))

    def _density_at_zero(self) -> Array:
        return _power_at_zero(self.shape, self.scale)

    def _moments(self, highest: int) -> Array:
        k = jnp.arange(highest + 1, dtype=self.dtype)
        return jnp.where(
            k == 0, 1, jnp.exp(k * jnp.log(self.scale) + lax.lgamma(1 + k / self.shape))
        )

    def _var(self) -> Array:
        log_ratio = lax.lgamma(1 + 2 / self.shape) - 2 * lax.lgamma(1 + 1 / self.shape)
        return self._mean() ** 2 * jnp.expm1(log_ratio)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._time(-jax.random.gumbel(key, shape, self.dtype))

    def _stretched(self, factor: Array) -> Self:
        return self._with(scale=self.scale * factor)

    def _reach(self, depth: float) -> Any:
        return self.scale * depth ** (1 / self.shape)

    def _is_heavy(self) -> Array:
        return self.shape < 1


def _bounded_exp(z: Array) -> Array:
    """exp(z), held below overflow, where a derivative would be 0 times infinity."""
    return jnp.exp(jnp.where(z.real < (most := math.log(jnp.finfo(z.dtype).max) - 1), z, most))


def _both_tails(log_tail: Array, upper: Array) -> dict[str, Array]:
    """The logarithms of `cdf` and `sf`, from that of `sf` where `upper` and of `cdf` elsewhere."""
    other = jnp.log1p(-jnp.exp(log_tail))
    return {"cdf": jnp.where(upper, other, log_tail), "sf": jnp.where(upper, log_tail, other)}


def _power_at_zero(shape: Array, scale: Array) -> Array:
    """The limit at 0 of a density that goes as (t / scale)^(shape - 1) / scale."""
    return jnp.where(shape < 1, jnp.inf, jnp.where(shape == 1, 1 / scale, 0))
