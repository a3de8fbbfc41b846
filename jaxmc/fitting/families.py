"""Coordinates in which every point is a valid model, and random places to start.

Rates are logarithmic. Probabilities are squares, p_j = x_j^2 / |x|^2: the likelihood of a
multinomial is equally curved in every direction there, and a probability can reach 0, as most do
at the optimum, or come back from it. Through a softmax it would take for ever to do either.
Times have mean 1 throughout.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.fitting.data import Grid
from jaxmc.fitting.grid_likelihood import FASTEST, Trace, blocks_loss, law_loss
from jaxmc.linalg import with_diagonal

# No probability is quite 0, so every model is irreducible and gives all data a positive density.
_LEAST_WEIGHT = 1e-14
# The size of the jumps that blur an Erlang start, so that it can turn into something else.
_BLUR = 0.15
# The sharpness of the cap on rates. It bends half the cap by 2%, so starts keep their means.
_BEND = 4


def map_loss(point: Array, trace: Trace) -> Array:
    """What the fit of a MAP minimises."""
    D0, D1 = map_blocks(point, trace.grid)
    return blocks_loss(D0, D1, trace)


def series_loss(point: Array, grid: Grid) -> Array:
    """What the fit of a phase-type law minimises."""
    alpha, T, exits = series_law(point, grid)
    return law_loss(alpha, T, exits, grid)


@jax.jit
def map_blocks(point: Float[Array, " p"], grid: Grid) -> tuple[Array, Array]:
    """D0 and D1, from m rates of leaving a phase and m rows of 2 m probabilities."""
    m = math.isqrt(len(point) // 2)
    jumps = _probabilities(point[m:].reshape(m, 2 * m), 1 - np.eye(m, 2 * m))
    moves, D1 = jnp.split(_rates(point[:m], grid)[:, None] * jumps, 2, axis=1)
    return with_diagonal(moves, D1.sum(1)), D1


@jax.jit
def series_law(point: Float[Array, " p"], grid: Grid) -> tuple[Array, Array, Array]:
    """alpha, T and exits of phases in series, entered anywhere. Every acyclic law has this form."""
    log_rates, weights = jnp.split(point, 2)
    rates = _rates(log_rates, grid)
    T = jnp.diag(rates[:-1], 1) - jnp.diag(rates)
    return _probabilities(weights, 1), T, jnp.zeros_like(rates).at[-1].set(rates[-1])


def map_starts(random: np.random.Generator, times: np.ndarray, m: int, count: int) -> np.ndarray:
    """Dense MAPs, which suit bursty data, and mixtures of Erlang laws, which suit regular data."""
    times = np.sort(times)

    def dense() -> tuple[np.ndarray, np.ndarray]:
        return _scales(random, times, m), np.abs(random.normal(size=(m, 2 * m)))

    def erlangs(branches: int) -> tuple[np.ndarray, np.ndarray]:
        branch = _partition(random, m, branches)
        first = np.diff(branch, prepend=-1) > 0
        last = np.roll(first, -1)
        onward, restart = np.eye(m, k=1) * ~last[:, None], np.outer(last, first)
        weights = np.hstack([onward, restart * random.uniform(_BLUR, 1, (m, m))])
        means = random.permutation(_scales(random, times, branches)) / np.bincount(branch)
        return means[branch], weights + _BLUR * random.random((m, 2 * m))

    def start(k: int) -> np.ndarray:
        means, weights = dense() if k % 2 else erlangs(_branches(k // 2, m))
        return np.append(-np.log(means), _on_sphere(weights * (1 - np.eye(m, 2 * m))))

    return np.array([start(k) for k in range(count)])


def series_starts(random: np.random.Generator, times: np.ndarray, m: int, count: int) -> np.ndarray:
    """Erlang laws of falling scale, one after the other, entered mostly at their first phases."""
    times = np.sort(times)

    def start(branches: int) -> np.ndarray:
        branch = _partition(random, m, branches)
        means = _scales(random, times, branches)[::-1] / np.bincount(branch)
        weights = (np.diff(branch, prepend=-1) > 0) + _BLUR * random.random(m)
        return np.append(_BLUR * random.normal(size=m) - np.log(means[branch]), _on_sphere(weights))

    return np.array([start(_branches(k, m)) for k in range(count)])


def _rates(free: Array, grid: Grid) -> Array:
    """exp(free), levelling off where a phase is far faster or slower than anything in the data."""
    fastest, slowest = FASTEST / grid.first, 1 / (FASTEST * grid.first * 2.0**grid.octaves)
    return slowest + fastest * jnp.exp(
        jax.nn.log_sigmoid(_BEND * (free - jnp.log(fastest))) / _BEND
    )


def _probabilities(free: Array, allowed: np.ndarray | int) -> Array:
    weights = (free**2 + _LEAST_WEIGHT) * allowed
    return weights / weights.sum(-1, keepdims=True)


def _on_sphere(weights: np.ndarray) -> np.ndarray:
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def _branches(k: int, m: int) -> int:
    """1, m, 2, m - 1, ...: the extremes first, since there may be fewer starts than phases."""
    return m - (k // 2) % m if k % 2 else 1 + (k // 2) % m


def _partition(random: np.random.Generator, m: int, parts: int) -> np.ndarray:
    """The part that each of m phases in a row belongs to. None is empty."""
    return np.sort(np.append(np.arange(parts), random.integers(parts, size=m - parts)))


def _scales(random: np.random.Generator, times: np.ndarray, count: int) -> np.ndarray:
    """Rising time scales: the means of `count` slices of the sorted times, cut at random.

    Slices that hold equal shares of the time, not of the count, would single out the tail. The
    cuts are drawn from a random blend of the two.
    """
    elapsed = np.append(0, np.cumsum(times))
    blend = random.random()
    measure = blend * elapsed / elapsed[-1] + (1 - blend) * np.linspace(0, 1, len(elapsed))
    cuts = np.searchsorted(measure, (np.arange(1, count) + random.uniform(-0.5, 0.5)) / count)
    low = np.minimum(np.append(0, cuts), len(times) - 1)
    high = np.maximum(np.append(cuts, len(times)), low + 1)
    return (elapsed[high] - elapsed[low]) / (high - low)
