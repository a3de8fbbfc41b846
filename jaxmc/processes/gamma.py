"""The gamma law."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.linalg.quantile import quantile
from jaxmc.processes.general import Unbounded, both_tails, completed, power_at_zero
from jaxmc.processes.law import Curves
from jaxmc.processes.special import gamma_tail_ratio, log_poisson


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
        return Curves(**both_tails(log_tail, upper), pdf=log_height - jnp.log(t))

    def _density_at_zero(self) -> Array:
        return power_at_zero(self.shape, self.scale)

    def _quantile(self, q: Array, upper: bool) -> Array:
        standard = self._with(scale=jnp.ones_like(self.scale))
        return self.scale * quantile(standard._curves, q, self.shape, upper=upper)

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

    def _ticks(self, terms: int) -> Array:
        """A negative binomial law, whose tail is nearly geometric."""
        n, odds = jnp.arange(1, terms, dtype=self.dtype), self.scale / (1 + self.scale)
        ratios = (n - 1 + self.shape) / n * odds
        logs = jnp.cumsum(jnp.append(-self.shape * jnp.log1p(self.scale), jnp.log(ratios)))
        ticks, gap = jnp.exp(logs), 1 - jnp.maximum(ratios[-1], odds)
        beyond = jnp.where(gap > 0, ticks[-1] / jnp.where(gap > 0, gap, 1), 1)
        return completed(jnp.append(ticks[:-1], beyond))
