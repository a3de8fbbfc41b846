"""The uniform law."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.processes.general import Parametric, margin
from jaxmc.processes.law import Continuous, Curves
from jaxmc.processes.normalizing import clipped

# For |w| < 1/4, the series of (1 - exp(-w)) / w reaches rounding with this many terms.
_TAYLOR_TERMS = 12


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

    def _reach(self, depth: float) -> Any:
        return self.high

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        """Fejer's rule up to the last time that matters, and one node for all beyond."""
        farthest = terms + margin(terms)
        count = 2 * math.ceil(2.5 * math.sqrt(farthest))
        angles, k = (np.arange(count) + 0.5) * np.pi / count, np.arange(1, count // 2 + 1)
        weights = (1 - np.cos(2 * np.outer(angles, k)) @ (2 / (4 * k**2 - 1))) / count
        share = lax.stop_gradient(jnp.clip((farthest - self.low) / self._width(), 0, 1))
        times = self._quantile(share * (np.sin(angles / 2) ** 2).astype(self.dtype), upper=False)
        return jnp.append(times, farthest), jnp.append(
            share * weights.astype(self.dtype), 1 - share
        )

    def _complement(self, s: Array) -> Array:
        w, shift = s * self._width(), s * self.low
        is_small = abs(w) < 0.25
        small, large, series = jnp.where(is_small, w, 0), jnp.where(is_small, 1, w), 0 * w
        for k in range(_TAYLOR_TERMS + 1, 1, -1):
            series = small / k * (1 - series)
        from_zero = jnp.where(is_small, series, 1 + jnp.expm1(-large) / large)
        return from_zero - jnp.expm1(-shift) * (1 - from_zero)
