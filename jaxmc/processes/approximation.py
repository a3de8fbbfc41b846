"""A Coxian law that is close to a given one.

The means of its stages rise in a geometric series, which suits heavy tails as well as narrow laws.
For given stages, the best chances of leaving after each solve a convex problem, by multiplicative
(EM) steps on a histogram of the law. A search over the span of the stages does the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.distributions.base import Curves
from jaxmc.linalg.exponential import evolve

# The search costs some thousands of products of this order, which is a few seconds.
MOST_PHASES = 200
# The candidates: the mean of the slowest stage over that of the fastest, and over variance / mean.
_SPANS = 2.0 ** np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24])
_SLOWEST = 2.0 ** np.arange(-5, 4.5, 0.5)
# The edges of the histogram, in standard deviations of log X. They are densest in the middle.
_EDGES = np.sinh(np.linspace(-3, 2.6, 64))
# More steps change the distribution function by less than the choice between candidates does.
_STEPS = 200
# These last steps only correct the mean and the variance.
_CORRECTIONS = 10


class Stages(NamedTuple):
    """A Coxian law of mean 1, and how far it is from its target."""

    rates: Float[Array, " n"]
    continuation: Float[Array, " n-1"]
    distance: Float[Array, ""]


def closest_stages(
    curves: Callable[[Array], Curves], scv: Array, order: int
) -> tuple[Stages, Bool[Array, ""]]:
    """The best candidate for a law of mean 1, and whether it has that law's variance, `scv`."""
    scv = jnp.maximum(scv, 1 / order)
    edges = jnp.exp(jnp.sqrt(jnp.log1p(scv)) * _EDGES.astype(scv.dtype))
    cdf, sf, _ = curves(edges)
    target = _Histogram(edges, _histogram(cdf, sf), scv)
    spans, slowest = jnp.asarray(_SPANS, scv.dtype), jnp.asarray(_SLOWEST, scv.dtype)

    def distances(span: Array) -> Array:
        fixed = lax.stop_gradient(target)
        return jax.vmap(lambda top: _fit(fixed, span, top, order).distance)(slowest)

    table = jnp.nan_to_num(lax.map(distances, spans), nan=jnp.inf, posinf=jnp.inf)
    row, column = jnp.unravel_index(table.argmin(), table.shape)
    is_found = table.min() < jnp.inf
    # A fit that is not used must not pass on a derivative, which could be NaN.
    target = jax.tree.map(lambda x: jnp.where(is_found, x, lax.stop_gradient(x)), target)
    return _fit(target, spans[row], slowest[column], order), is_found


class _Histogram(NamedTuple):
    edges: Float[Array, " edges"]
    shares: Float[Array, " edges+1"]
    scv: Float[Array, ""]


def _histogram(cdf: Array, sf: Array) -> Array:
    """The mass of each bin, from the tail that is the smaller there."""
    ones = jnp.ones_like(cdf[:1])
    cdf, sf = jnp.concatenate([0 * ones, cdf, ones]), jnp.concatenate([ones, sf, 0 * ones])
    return jnp.maximum(jnp.where(cdf[1:] < 0.5, cdf[1:] - cdf[:-1], sf[:-1] - sf[1:]), 0)


def _fit(target: _Histogram, span: Array, slowest: Array, order: int) -> Stages:
    """Branch j is the sum of stages 0 to j, and `weights` are the chances of the branches."""
    dtype, eps = span.dtype, epsilon(span.dtype)
    shape = span ** jnp.linspace(-1, 0, order, dtype=dtype)
    means, last = slowest * target.scv * shape, jnp.arange(order) == order - 1
    moves, start = jnp.diag(1 / shape[:-1], 1), jnp.eye(1, order, dtype=dtype)[0]
    state = evolve(start, moves, jnp.where(last, 1, 0 * shape), target.edges / means[-1])
    sf = state.occupancy @ np.triu(np.ones((order, order), dtype))
    bins = _histogram(1 - sf, sf) + eps**2
    first = jnp.cumsum(means)
    misses = jnp.stack([first - 1, (first**2 + jnp.cumsum(means**2)) / (1 + target.scv) - 1])
    # A queue feels a long time in proportion to its square, so long times count for more.
    times = jnp.append(0, target.edges)
    stress = 1 + times + times**2 / (1 + target.scv)

    def correct(weights: Array) -> Array:
        """The least relative change that gives the mean and the variance, held short of 0."""
        weights = weights / weights.sum()
        miss = misses @ weights
        centred = misses - miss[:, None]
        (a, b), (_, c) = (centred * weights[None]) @ centred.T
        pull = jnp.stack([c * miss[0] - b * miss[1], a * miss[1] - b * miss[0]])
        weights *= jnp.maximum(1 - pull @ centred / (a * c * (1 + 16 * eps) - b * b), 0.1)
        return weights / weights.sum() + eps**2

    def improve(step: Array, weights: Array) -> Array:
        gains = (stress * target.shares / (bins @ weights)) @ bins / (stress @ bins)
        return correct(jnp.where(step < _STEPS, weights * gains, weights))

    weights = lax.fori_loop(0, _STEPS + _CORRECTIONS, improve, jnp.ones(order, dtype))
    fitted = bins @ weights
    distance = stress @ (fitted - target.shares * jnp.log(fitted))
    has_moments = abs(misses @ weights).max() < sum_tolerance(dtype)
    reached = np.triu(np.ones((order, order), dtype)) @ weights
    continuation = jnp.minimum(reached[1:] / reached[:-1], 1)
    return Stages(1 / means, continuation, jnp.where(has_moments, distance, jnp.inf))
