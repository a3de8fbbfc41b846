"""Laws with a greatest time: fixed, uniform and empirical."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon
from jaxmc.core.limits import MAX_SAMPLES
from jaxmc.distributions.base import Curves
from jaxmc.processes.general import General, Parametric, in_chunks, margin
from jaxmc.processes.generators import clipped
from jaxmc.processes.law import Continuous

# For |w| < 1/4, the series of (1 - exp(-w)) / w reaches rounding with this many terms.
_TAYLOR_TERMS = 12
# Samples whose transforms are held at once, for some hundreds of values of s.
_CHUNK = 1024
# For this many times, comparing each with every sample is quicker than a sort.
_FEW_TIMES = 16


class Deterministic(General):
    """The law of a time that always equals `value`. It has no density.

    Example:
        >>> print(jaxmc.Deterministic(2.0).mean())
        2.0
    """

    value: Float[Array, ""]

    def __init__(self, value: ArrayLike) -> None:
        (value,) = checks.guard(_value_rules, checks.scalar("value", value, checks.positive))
        self._set(value=value)

    def _is_valid(self) -> Array:
        return checks.verdict(_value_rules(self.value)).ok

    def _moments(self, highest: int) -> Array:
        return jnp.stack([lax.integer_pow(self.value, k) for k in range(highest + 1)])

    def _mean(self) -> Array:
        return self.value

    def _var(self) -> Array:
        return 0 * self.value

    def _curves(self, t: Array) -> Curves:
        cdf = (t >= self.value).astype(self.dtype) + self._var()
        return Curves(cdf=cdf, sf=1 - cdf, pdf=0 * cdf)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return jnp.broadcast_to(self.value, q.shape)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(self.value, shape)

    def _stretched(self, factor: Array) -> Self:
        return self._with(value=self.value * factor)

    def _support(self) -> tuple[Array, Array]:
        return self.value, self.value

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        return self.value[None], jnp.ones(1, self.dtype)


class Uniform(Parametric, Continuous):
    """The law with a constant density from `low`, which may be 0, to `high`.

    Example:
        >>> print(jaxmc.Uniform(1.0, 3.0).mean())
        2.0
    """

    low: Float[Array, ""]
    high: Float[Array, ""]

    _RULES: ClassVar = {"low": checks.non_negative, "high": checks.positive}

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self._set_checked(low=low, high=high)

    @classmethod
    def _rules(cls, *values: Any) -> list[checks.Rule]:
        low, high = values
        demand = "it must be above low; for a fixed time use Deterministic"
        return [*super()._rules(low, high), checks.entry_rule("high", high, high > low, demand)]

    def _normalized(self) -> Self:
        return super()._normalized()._with(low=clipped(jnp.stack([self.low, self.high]))[0])

    def _width(self) -> Array:
        return self.high - self.low

    def _moments(self, highest: int) -> Array:
        """E[X^k] is the mean of low^i high^(k-i), which takes no difference."""
        sums = [jnp.ones_like(self.low)]
        for k in range(1, highest + 1):
            sums.append(sums[-1] * self.high + self.low**k)
        return jnp.stack(sums) / jnp.arange(1, highest + 2, dtype=self.dtype)

    def _var(self) -> Array:
        return self._width() ** 2 / 12

    def _curves(self, t: Array) -> Curves:
        early, late = t < self.low, t > self.high
        t = jnp.where(early, self.low, jnp.where(late, self.high, t))
        pdf = jnp.where(early | late, 0, 1 / self._width())
        return Curves((t - self.low) / self._width(), (self.high - t) / self._width(), pdf)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self.high - q * self._width() if upper else self.low + q * self._width()

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._quantile(jax.random.uniform(key, shape, self.dtype), upper=False)

    def _stretched(self, factor: Array) -> Self:
        return self._with(low=self.low * factor, high=self.high * factor)

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        """Fejer's rule up to the last time that matters, and one node for all beyond."""
        farthest = terms + margin(terms)
        count = 2 * math.ceil(2.5 * math.sqrt(farthest))
        angles, k = (np.arange(count) + 0.5) * np.pi / count, np.arange(1, count // 2 + 1)
        weights = (1 - np.cos(2 * np.outer(angles, k)) @ (2 / (4 * k**2 - 1))) / count
        share = lax.stop_gradient(jnp.clip((farthest - self.low) / self._width(), 0, 1))
        times = self._quantile(share * (np.sin(angles / 2) ** 2).astype(self.dtype), upper=False)
        inside = share * weights.astype(self.dtype)
        return jnp.append(times, farthest), jnp.append(inside, 1 - share)

    def _complement(self, s: Array) -> Array:
        w, shift = s * self._width(), s * self.low
        is_small = abs(w) < 0.25
        small, large, series = jnp.where(is_small, w, 0), jnp.where(is_small, 1, w), 0 * w
        for k in range(_TAYLOR_TERMS + 1, 1, -1):
            series = small / k * (1 - series)
        from_zero = jnp.where(is_small, series, 1 + jnp.expm1(-large) / large)
        return from_zero - jnp.expm1(-shift) * (1 - from_zero)


class Empirical(General):
    """The law that takes each of `samples` with the same probability. It has no density.

    Example:
        >>> print(jaxmc.Empirical([1.0, 1.0, 4.0]).mean())
        2.0
    """

    samples: Float[Array, " n"]

    _USUAL_TERMS: ClassVar = 4096

    def __init__(self, samples: Any) -> None:
        if np.ma.is_masked(samples):
            raise ValueError("samples has masked entries; drop them with .compressed()")
        if getattr(getattr(samples, "dtype", None), "kind", None) in ("m", "M"):
            raise ValueError("samples must be numbers: divide durations by np.timedelta64(1, 's')")
        (samples,) = checks.real_arrays(samples=samples)
        checks.require_shape("samples", samples, (max(samples.size, 1),), "a non-empty vector")
        if samples.size > MAX_SAMPLES:
            raise ValueError(
                f"samples has {samples.size:,} values, past the limit of {MAX_SAMPLES:,}"
            )
        (samples,) = checks.guard(_sample_rules, samples)
        self._set(samples=samples)

    def _normalized(self) -> Self:
        self._require_single(self.samples, 1)
        return self._with(samples=clipped(self.samples))

    def _is_valid(self) -> Array:
        return checks.verdict(_sample_rules(self.samples)).ok

    def _moments(self, highest: int) -> Array:
        return jnp.stack([lax.integer_pow(self.samples, k).mean() for k in range(highest + 1)])

    def _var(self) -> Array:
        return self.samples.var()

    def _curves(self, t: Array) -> Curves:
        n = len(self.samples)
        if t.size <= _FEW_TIMES:
            below = (self.samples <= t[..., None]).sum(-1, dtype=jnp.int32).astype(self.dtype)
        else:
            below = jnp.searchsorted(jnp.sort(self.samples), t, side="right").astype(self.dtype)
        # Steps have a derivative of 0, which still has to be NaN for a law that is not valid.
        zero = 0 * self._mean() + jnp.zeros_like(t)
        return Curves(cdf=below / n + zero, sf=(n - below) / n + zero, pdf=zero)

    def _quantile(self, q: Array, upper: bool) -> Array:
        # A few roundings of slack, so that ppf(cdf(t)) is t.
        n, slack = len(self.samples), 1 + 2 * epsilon(self.dtype)
        rank = n - jnp.floor(q * n * slack) if upper else jnp.ceil(q * n / slack)
        return jnp.sort(self.samples)[jnp.clip(rank.astype(jnp.int32) - 1, 0, n - 1)]

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.samples[jax.random.randint(key, shape, 0, len(self.samples))]

    def _stretched(self, factor: Array) -> Self:
        return self._with(samples=self.samples * factor)

    def _support(self) -> tuple[Array, Array]:
        return self.samples.min(), self.samples.max()

    def _atom(self) -> Array:
        return (self.samples == self.samples.min()).mean(dtype=self.dtype)

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        return self.samples, jnp.full_like(self.samples, 1 / len(self.samples))

    def _complement(self, s: Array) -> Array:
        def part(nodes: tuple[Array, Array]) -> Array:
            times, weights = nodes
            return -jnp.expm1(-jnp.outer(s, times)) @ weights

        return lax.map(jax.checkpoint(part), in_chunks(*self._nodes(0), _CHUNK)).sum(0)


def _sample_rules(samples: Any) -> list[checks.Rule]:
    none = checks.Rule(~(samples > 0).any(), lambda _: "every sample is 0; one must be positive")
    return [checks.non_negative("samples", samples), none]


def _value_rules(value: Any) -> list[checks.Rule]:
    return [checks.positive("value", value)]
