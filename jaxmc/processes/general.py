"""What a queue asks of a law that is not phase-type.

It asks for the Laplace transform of the time X, and for its uniformisation weights: the chances
that a Poisson process of rate 1 has 0, 1, 2, ... events within X. Most laws give quadrature nodes,
which make those weights a mixture of Poisson laws.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon
from jaxmc.linalg.poisson import log_fall, log_peak
from jaxmc.processes.law import Law

# Poisson probabilities that are computed at once. This bounds the memory to some 100 MB.
_AT_ONCE = 2**20

# The trapezoid rule over u = exp(w - exp(-w)), which spans 1e-19 to 50. This step gives 15 digits
# for integrands that fall like exp(-u) or exp(-u^2 / 2).
_STEP = 0.08
_W = np.arange(-3.7, 3.95, _STEP)
HALF_LINE_NODES = np.exp(_W - np.exp(-_W))
HALF_LINE_WEIGHTS = _STEP * HALF_LINE_NODES * (1 + np.exp(-_W))


class General(Law):
    """A law of any shape, which a queue can take as its service or as renewal arrivals."""

    # How many uniformisation weights to keep where a trace hides the parameters.
    _USUAL_TERMS: ClassVar[int] = 256

    def _reach(self, depth: float) -> Any:
        """A time that X exceeds with a chance below exp(-depth). In NumPy if the fields are."""
        return self._support()[1]

    def _complement(self, s: Complex[Array, " n"]) -> Complex[Array, " n"]:
        """1 - E[exp(-s X)] for Re s > 0, with relative accuracy where s is small."""
        raise NotImplementedError

    def _nodes(self, terms: int) -> tuple[Array, Array]:
        """Times and weights that integrate the Poisson probabilities of counts below `terms`."""
        raise NotImplementedError

    def _support(self) -> tuple[Array | float, Array | float]:
        """The least and the greatest time."""
        return 0.0, math.inf

    def _atom(self) -> Array | float:
        """The probability of the least time."""
        return 0.0

    def _mean_excess(self, t: Float[Array, " n"]) -> Float[Array, " n"]:
        """E[max(X - t, 0)] for t so far out that it is lost in the rounding of the mean."""
        return jnp.zeros_like(t)

    def _is_heavy(self) -> Array | bool:
        """Whether the tail is heavier than every exponential one."""
        return False

    def _poisson_weights(self, terms: int) -> Float[Array, " terms"]:
        """The probabilities E[X^n exp(-X) / n!]. The last stands for that count or more."""
        return completed(_poisson_mixture(*self._nodes(terms), terms))


class Parametric(General):
    """A law that a few numbers set. `_RULES` has the check of each field."""

    _RULES: ClassVar[dict[str, Callable[[str, Any], checks.Rule]]]

    @classmethod
    def _rules(cls, *values: Any) -> list[checks.Rule]:
        return [rule(name, x) for (name, rule), x in zip(cls._RULES.items(), values, strict=True)]

    def _set_checked(self, **given: Any) -> None:
        values = {
            name: checks.scalar(name, given[name], rule) for name, rule in self._RULES.items()
        }
        fields = checks.guard(self._rules, *checks.real_arrays(**values))
        self._set(**dict(zip(self._RULES, fields, strict=True)))

    def _normalized(self) -> Self:
        self._require_single(jax.tree.leaves(self)[0], 0)
        return self

    def _is_valid(self) -> Array:
        return checks.verdict(self._rules(*(getattr(self, name) for name in self._RULES))).ok


def margin(terms: int) -> int:
    """How far from its mean a Poisson count near `terms` strays with a chance of 1e-22."""
    return 10 * math.isqrt(terms) + 32


def completed(weights: Float[Array, " terms"]) -> Float[Array, " terms"]:
    """Probabilities that sum to 1, from accurate ones and a rough last one."""
    is_large = ~(weights[-1] < epsilon(weights.dtype) ** 0.5)
    weights = jnp.append(weights[:-1], jnp.where(is_large, 1 - weights[:-1].sum(), weights[-1]))
    return weights / weights.sum()


def _poisson_mixture(times: Array, weights: Array, terms: int) -> Float[Array, " terms"]:
    """Each time adds to the counts within its margin only."""
    dtype, spread = times.dtype, margin(terms)
    peaks = log_peak(jnp.arange(terms + 2 * spread + 1, dtype=dtype))

    def add(total: Array, nodes: tuple[Array, Array]) -> tuple[Array, None]:
        x, weight = (part[:, None] for part in nodes)
        # A time of 0 has no logarithm, and one past the margin counts as any other such time does.
        x = jnp.minimum(x, terms + spread) + float(jnp.finfo(dtype).tiny) ** 0.4
        n = jnp.maximum(x.astype(jnp.int32) - spread, 0) + jnp.arange(2 * spread, dtype="i4")[None]
        shares = weight * jnp.exp(peaks[n] + log_fall(n.astype(dtype), x))
        return total.at[jnp.minimum(n, terms - 1)].add(shares), None

    nodes = in_chunks(times, weights, _AT_ONCE // (2 * spread))
    return lax.scan(jax.checkpoint(add), jnp.zeros(terms, dtype), nodes)[0]


def in_chunks(times: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """Rows of at most `most` nodes, filled up with nodes of no weight."""
    rows = -(-len(times) // most)
    filling = (0, -len(times) % rows)
    return jnp.pad(times, filling).reshape(rows, -1), jnp.pad(weights, filling).reshape(rows, -1)


def log_normal_tail(z: Array) -> Array:
    """log P(Z > z) for a standard normal Z and z >= 0. JAX's own takes far longer to compile."""
    # Shortly before the tail underflows, its asymptotic series has reached rounding.
    is_far = z > math.sqrt(-1.5 * math.log(jnp.finfo(z.dtype).tiny))
    near, far = jnp.where(is_far, 0, z), jnp.where(is_far, z, 10)
    series: Array | float = 1.0
    for odd in (9, 7, 5, 3, 1):
        series = 1 - odd * series / far**2
    factor = jnp.where(is_far, series / far / math.sqrt(2 * math.pi), lax.erfc(near / 2**0.5) / 2)
    return jnp.log(factor) - jnp.where(is_far, far**2 / 2, 0)


def gamma_tail_ratio(a: Array, x: Array, upper: Array) -> Array:
    """The integral of y^(a-1) exp(-y) above x if `upper`, or else below x, over x^a exp(-x).

    With y = x exp(u) it is that of exp(a u - x (exp(u) - 1)), on one side of 0. `upper` should
    be x > a + 1, so that the integrand falls away from 0. JAX's own function has no second
    derivative in a, and no logarithm.
    """
    steepness = abs(x - a) + jnp.sqrt(a)
    reach = lax.stop_gradient(jnp.where(upper, 1 / steepness, -1 / jnp.minimum(steepness, a)))
    u = reach[..., None] * HALF_LINE_NODES.astype(x.dtype)
    return abs(reach) * (
        jnp.exp(a * u - x[..., None] * jnp.expm1(u)) @ HALF_LINE_WEIGHTS.astype(x.dtype)
    )
