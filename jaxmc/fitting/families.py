"""Coordinates in which every point is a valid model.

Rates are logarithmic. Probabilities are squares, p_j = x_j^2 / |x|^2: the likelihood of a
multinomial is equally curved in every direction there, and a probability can reach 0, as most do
at the optimum, or come back from it. Through a softmax it would take for ever to do either.

A point may have more phases than the `order` in use. The spare ones are never entered, so that one
compiled program fits all the lower orders too. Times have mean 1 throughout.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.arrays import namespace
from jaxmc.fitting.data import Grid
from jaxmc.fitting.grid_likelihood import Samples, Trace, blocks_loss, law_loss
from jaxmc.linalg import stationary_vector, with_diagonal

# No probability is quite 0, so every model is irreducible and gives all data a positive density.
_LEAST_WEIGHT = 1e-14
# A root of exactly 0 has no slope, so a start has no less than this probability.
_LEAST_START = 1e-12
# The sharpness of the cap on rates. It bends half the cap by 2%, so starts keep their means.
_BEND = 4
# Waits depend on the logarithms of small probabilities. So for a MAP the coordinates are
# logarithmic down to this root of a probability, and linear below it.
KNEE = 0.02


class Series(NamedTuple):
    """Phases in series, entered anywhere. Every acyclic law has this form."""

    log_rates: Float[np.ndarray, " m"]
    entries: Float[np.ndarray, " m"]

    @classmethod
    def at(cls, point: np.ndarray, order: int) -> "Series":
        """The phases in use, which are the last."""
        log_rates, roots = point.reshape(2, -1)[:, -order:]
        return cls(log_rates, _shares(roots**2))

    def point(self, size: int) -> np.ndarray:
        """The coordinates, among `size` phases."""
        spare = (size - len(self.entries), 0)
        roots = np.pad(np.sqrt(_shares(self.entries)), spare)
        return np.append(np.pad(self.log_rates, spare), roots)


class Jumps(NamedTuple):
    """A MAP: the rates of leaving each phase, and where to, without an arrival and with one."""

    log_rates: Float[np.ndarray, " m"]
    moves: Float[np.ndarray, "m m"]
    arrivals: Float[np.ndarray, "m m"]

    @classmethod
    def at(cls, point: np.ndarray, order: int) -> "Jumps":
        """The phases in use, which are the first."""
        size = math.isqrt(len(point) // 2)
        jumps = _jumps(point[size:].reshape(size, -1), order)[:order]
        return cls(point[:order], jumps[:, :order], jumps[:, size : size + order])

    def point(self, size: int) -> np.ndarray:
        """The coordinates, among `size` phases."""
        spare = (0, size - len(self.moves))
        jumps = np.hstack([np.pad(self.moves, spare), np.pad(self.arrivals, spare)])
        roots = np.sqrt(_shares(jumps * (1 - np.eye(size, 2 * size)) + _LEAST_START))
        return np.append(np.pad(self.log_rates, spare), np.arcsinh(roots / KNEE))


class Form(NamedTuple):
    """How many phases of a MAP are in use, and whether it is held to the trace's arrival rate."""

    order: int
    keeps_rate: bool


def series_law(point: Any, grid: Grid, order: int) -> tuple[Any, Any, Any]:
    """alpha, T and exits, with the spare phases."""
    xp, size = namespace(point), len(point) // 2
    used = np.arange(size) >= size - order
    rates = xp.where(used, _rates(point[:size], grid), grid.fastest)
    alpha = _shares(xp.where(used, point[size:] ** 2 + _LEAST_WEIGHT, 0))
    return alpha, (np.eye(size, k=1) - np.eye(size)) * rates[:, None], np.eye(size)[-1] * rates


def series_loss(point: Array, samples: Samples, order: int) -> Array:
    """What the fit of a phase-type law minimises."""
    return law_loss(*series_law(point, samples.grid, order), samples)


def map_blocks(point: Any, grid: Grid, form: Form) -> tuple[Array, Array, Array]:
    """The stationary law of the phase, D0 and D1, with the spare phases."""
    size = math.isqrt(len(point) // 2)
    rates = jnp.where(np.arange(size) < form.order, _rates(point[:size], grid), grid.fastest)
    flows = rates[:, None] * _jumps(point[size:].reshape(size, -1), form.order)
    moves, D1 = flows[:, :size], flows[:, size:]
    phases = stationary_vector(moves + D1)
    pace = jnp.where(form.keeps_rate, phases @ D1.sum(1), 1)
    return phases, with_diagonal(moves, D1.sum(1)) / pace, D1 / pace


def map_loss(point: Array, trace: Trace, form: Form) -> Array:
    """What the fit of a MAP minimises."""
    return blocks_loss(*map_blocks(point, trace.grid, form), trace)


def _rates(free: Any, grid: Grid) -> Any:
    """exp(free), levelling off where a phase is far faster or slower than anything in the data."""
    xp = namespace(free)
    below = xp.logaddexp(0, _BEND * (xp.log(grid.fastest) - free)) / _BEND
    return grid.slowest + grid.fastest * xp.exp(-below)


def _jumps(free: Any, order: int) -> Any:
    xp, size = namespace(free), len(free)
    allowed = (np.arange(2 * size) % size < order)[None] & ~np.eye(size, 2 * size, dtype=bool)
    return _shares(xp.where(allowed, (KNEE * xp.sinh(free)) ** 2 + _LEAST_WEIGHT, 0))


def _shares(weights: Any) -> Any:
    return weights / weights.sum(-1, keepdims=True)
