"""Poisson probabilities without overflow or cancellation, and bounds on their tails."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Stirling's series for log n!, in powers of 1 / n^2. From n = 12 the next term is below 1e-16.
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LARGE = 12


def log_peak(n: Array) -> Array:
    """log(n^n exp(-n) / n!), for real n >= 0."""
    small, large = jnp.where((n > 0) & (n < _LARGE), n, 1), jnp.where(n < _LARGE, _LARGE, n)
    series: Array | float = 0.0
    for coefficient in _STIRLING:
        series = series / large**2 + coefficient
    stirling = -jnp.log(2 * math.pi * large) / 2 - series / large
    direct = small * jnp.log(small) - small - lax.lgamma(small + 1)
    return jnp.where(n < _LARGE, jnp.where(n > 0, direct, 0), stirling)


def log_fall(n: Array, x: Array) -> Array:
    """log(x^n exp(-x)) less its greatest value, which is at x = n. No large terms cancel."""
    size = jnp.where(n > 0, n, 1)
    near = abs(x - n) < size / 2
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, (x - n) / size, 0)), jnp.log(x / size))
    return n * log_ratio - (x - n)


def log_poisson(n: Array, x: Array) -> Array:
    """log(x^n exp(-x) / n!), for real n >= 0 and x > 0."""
    return log_peak(n) + log_fall(n, x)


def count_beyond(mean: Any, depth: float) -> Any:
    """A count that a Poisson law passes with a chance below exp(-depth), by Bernstein's bound."""
    return mean + (2 * depth * mean + depth**2 / 9) ** 0.5 + depth / 3


def mean_reaching(count: Any, depth: Any) -> Any:
    """A mean at which a Poisson law falls short of `count` with a chance below exp(-depth)."""
    return count + (2 * depth * count + depth**2) ** 0.5 + depth
