"""Moments: from one kind to another, of sums, and about the mean without cancellation."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon

# Raw moments carry some hundreds of roundings. A variance that is this many square roots of a
# rounding beside the second moment keeps two digits in float32, and six in float64.
_LEAST_VARIANCE = 3


def variance_from_raw(moments: Float[Array, " 3"]) -> Float[Array, ""]:
    """E[X^2] - E[X]^2, or NaN if that difference has lost its digits."""
    _, first, second = moments
    var = jnp.where(second == jnp.inf, second, second - first * first)
    return checks.spoiled(var >= _LEAST_VARIANCE * epsilon(var.dtype) ** 0.5 * second, var)


def standard_deviation(var: Float[Array, ""]) -> Float[Array, ""]:
    """The square root, with a derivative of 0 at 0, and one that does not overflow near it."""
    size = lax.stop_gradient(var)
    is_ordinary = (size > jnp.finfo(var.dtype).tiny) & (size < jnp.inf)
    unit = jnp.where(is_ordinary, size, 1)
    root = jnp.sqrt(unit) * jnp.sqrt(jnp.where(is_ordinary, var, 1) / unit)
    return jnp.where(is_ordinary, root, jnp.sqrt(abs(size)))


# The variance of the time until a Markov chain exits needs no difference of moments. Let m_i be the
# mean time that is left in state i. The time so far plus m is a martingale, so its variance is the
# sum of its mean squared steps. A jump from i to j makes the step m_j - m_i, or 1 more in slots.


def squared_steps(
    rates: Float[Array, "s u"],
    before: Float[Array, "*batch s"],
    after: Float[Array, "*batch u"],
    weights: Float[Array, "*batch u"] | None = None,
) -> Float[Array, "*batch s"]:
    """For each state i, the sum over j of rates[i, j] weights[j] (after[j] - before[i])^2."""
    squares = (after[..., None, :] - before[..., None]) ** 2
    return (rates * (squares if weights is None else squares * weights[..., None, :])).sum(-1)


def absorption_variance(atom: Array, start: Array, means: Array, steps: Array) -> Array:
    """The variance of a time that is 0 with the weight `atom`, or starts in a state with `start`.

    `means` is the mean time from each state, and `steps` is the total of the squared steps.
    """
    total = atom + start.sum()
    mean = (start * means).sum() / total
    return (steps + (start * (means - mean) ** 2).sum() + atom * mean**2) / total


def from_binomial(binomial: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """E[X^0] to E[X^n], from E[C(X, 1)] to E[C(X, n)].

    x^k is the sum over j of C(x, j) times the number of maps of k things onto j.
    """
    onto, j = np.eye(len(binomial) + 1), np.arange(1, len(binomial) + 1)
    with np.errstate(over="ignore"):
        for k in j:
            onto[k, 1:] = j * (onto[k - 1, 1:] + onto[k - 1, :-1])
        onto = onto.astype(binomial.dtype)
    return jnp.where(onto[:, 1:] > 0, onto[:, 1:] * binomial[None], 0).sum(1) + onto[:, 0]


def factorials(order: int, dtype: Any) -> Float[Array, " order+1"]:
    """0! to order!."""
    return jnp.asarray([float(math.factorial(r)) for r in range(order + 1)], dtype)


def convolver(series: Float[Array, "n ..."]) -> Float[Array, "n n ..."]:
    """The triangle whose entry (r, i) is `series[r - i]`. A product with it is a convolution."""
    lags = np.subtract.outer(*2 * [np.arange(len(series))])
    return jnp.concatenate([series, jnp.zeros_like(series[:1])])[np.where(lags < 0, -1, lags)]


def moments_of_sums(moments: Float[Array, " n"], count: int) -> Float[Array, "count n"]:
    """Row j has E[Y^r] / r! for the sum Y of j independent times that each have these."""
    first, step = jnp.eye(1, len(moments), dtype=moments.dtype)[0], convolver(moments)
    return lax.scan(lambda row, _: (step @ row, row), first, length=count)[1]


def scaled_moments(moments: Float[Array, " n"], unit: Array | float) -> Float[Array, " n"]:
    """The moments of `unit` times X, or NaN where an overflow may have hidden a finite one."""
    orders = range(len(moments))
    # Two half powers stay in range wherever the product does.
    first, second = (jnp.asarray([unit ** ((k + up) // 2) for k in orders]) for up in (0, 1))
    return checks.spoiled((moments < jnp.inf) | (unit >= 1), moments * first * second)
