"""The law of a sample."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon
from jaxmc.processes.general import General, in_chunks
from jaxmc.processes.law import Curves
from jaxmc.processes.measured import MAX_SAMPLES
from jaxmc.processes.normalizing import clipped

# Samples whose transforms are held at once, for some hundreds of values of s.
_CHUNK = 1024
# For this many times, comparing each with every sample is quicker than a sort.
_FEW_TIMES = 16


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
        (samples,) = checks.guard(_rules, samples)
        self._set(samples=samples)

    def _normalized(self) -> Self:
        self._require_single(self.samples, 1)
        return self._with(samples=clipped(self.samples))

    def _is_valid(self) -> Array:
        return checks.verdict(_rules(self.samples)).ok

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

    def _reach(self, depth: float) -> Any:
        return self.samples.max()

    def _atom(self) -> Array:
        return (self.samples == 0).mean(dtype=self.dtype)

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        return self.samples, jnp.full_like(self.samples, 1 / len(self.samples))

    def _complement(self, s: Array) -> Array:
        def part(nodes: tuple[Array, Array]) -> Array:
            times, weights = nodes
            return -jnp.expm1(-jnp.outer(s, times)) @ weights

        return lax.map(jax.checkpoint(part), in_chunks(*self._nodes(0), _CHUNK)).sum(0)


def _rules(samples: Any) -> list[checks.Rule]:
    none = checks.Rule(~(samples > 0).any(), lambda _: "every sample is 0; one must be positive")
    return [checks.non_negative("samples", samples), none]
