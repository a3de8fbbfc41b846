"""The families of models: coordinates in which every point is valid, and random starting points.

Rates are logarithmic. Probabilities are squares, p_j = x_j^2 / |x|^2: the likelihood of a
multinomial is equally curved in every direction there, and a probability can reach 0, as most do
at the optimum, or come back from it. Through a softmax it would take for ever to do either.

A point may have more phases than the `order` in use. The spare ones are never entered, so that one
compiled program fits all the lower orders too. Times have mean 1 throughout.

A start is either fresh, or grown from a good model with one phase fewer. Its `times` are a sorted
sample of the data with no zeros, and its `turn` counts the starts, which vary in kind.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from jaxmc.core.arrays import namespace
from jaxmc.fitting.binned_likelihood import BinnedSamples, BinnedTrace, blocks_loss, law_loss
from jaxmc.fitting.grid import TimeGrid
from jaxmc.linalg import stationary_vector, with_diagonal

# No probability is quite 0, so every model is irreducible and gives all data a positive density.
_LEAST_WEIGHT = 1e-14
# The square of a coordinate has no slope at 0, so a start has no less than this probability.
_LEAST_START = 1e-12
# The sharpness of the soft cap on rates. It lowers a rate at half the cap by only 2%, so starts
# keep their means.
_BEND = 4
# Waits depend on the logarithms of small probabilities. So for a MAP the coordinates are
# logarithmic down to this root of a probability, and linear below it.
KNEE = 0.02

# The size of the random changes that let a start turn into something else.
_NOISE = 0.15


class SeriesParameters(NamedTuple):
    """Phases in series, entered anywhere. Every acyclic law has this form."""

    log_rates: Float[np.ndarray, " m"]
    entries: Float[np.ndarray, " m"]

    @classmethod
    def at(cls, point: np.ndarray, order: int) -> "SeriesParameters":
        """The phases in use, which are the last."""
        log_rates, roots = point.reshape(2, -1)[:, -order:]
        return cls(log_rates, _shares(roots**2))

    def point(self, size: int) -> np.ndarray:
        """The coordinates, among `size` phases."""
        spare = (size - len(self.entries), 0)
        roots = np.pad(np.sqrt(_shares(self.entries)), spare)
        return np.append(np.pad(self.log_rates, spare), roots)


class MapParameters(NamedTuple):
    """A MAP: the rates of leaving each phase, and where to, without an arrival and with one."""

    log_rates: Float[np.ndarray, " m"]
    moves: Float[np.ndarray, "m m"]
    arrivals: Float[np.ndarray, "m m"]

    @classmethod
    def at(cls, point: np.ndarray, order: int) -> "MapParameters":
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


class MapForm(NamedTuple):
    """How many phases of a MAP are in use, and whether it is held to the trace's arrival rate."""

    order: int
    keeps_rate: bool


def series_law(point: Any, grid: TimeGrid, order: int) -> tuple[Any, Any, Any]:
    """alpha, T and exits, with the spare phases."""
    xp, size = namespace(point), len(point) // 2
    used = np.arange(size) >= size - order
    rates = xp.where(used, _rates(point[:size], grid), grid.fastest)
    alpha = _shares(xp.where(used, point[size:] ** 2 + _LEAST_WEIGHT, 0))
    return alpha, (np.eye(size, k=1) - np.eye(size)) * rates[:, None], np.eye(size)[-1] * rates


def series_loss(point: Array, samples: BinnedSamples, order: int) -> Array:
    """What the fit of a phase-type law minimises."""
    return law_loss(*series_law(point, samples.grid, order), samples)


def map_blocks(point: Any, grid: TimeGrid, form: MapForm) -> tuple[Array, Array, Array]:
    """The stationary law of the phase, D0 and D1, with the spare phases."""
    size = math.isqrt(len(point) // 2)
    rates = jnp.where(np.arange(size) < form.order, _rates(point[:size], grid), grid.fastest)
    flows = rates[:, None] * _jumps(point[size:].reshape(size, -1), form.order)
    moves, D1 = flows[:, :size], flows[:, size:]
    phases = stationary_vector(moves + D1)
    pace = jnp.where(form.keeps_rate, phases @ D1.sum(1), 1)
    return phases, with_diagonal(moves, D1.sum(1)) / pace, D1 / pace


def map_loss(point: Array, trace: BinnedTrace, form: MapForm) -> Array:
    """What the fit of a MAP minimises."""
    return blocks_loss(*map_blocks(point, trace.grid, form), trace)


def _rates(free: Any, grid: TimeGrid) -> Any:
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


def fresh_map(random: Generator, times: np.ndarray, order: int, turn: int) -> MapParameters:
    """In turn, a mixture of Erlang laws for regular data, and a dense MAP for bursty data."""
    if turn % 2:
        return MapParameters(
            -np.log(_scales(random, times, order)), *random.normal(size=(2, order, order)) ** 2
        )
    branches = _branches(turn // 2, order)
    branch = _partition(random, order, branches)
    first = np.diff(branch, prepend=-1) > 0
    last = np.roll(first, -1)
    onward = np.eye(order, k=1) * ~last[:, None]
    restart = np.outer(last, first) * random.uniform(_NOISE, 1, (order, order))
    roots = np.array([onward, restart]) + _NOISE * random.random((2, order, order))
    means = random.permutation(_scales(random, times, branches)) / np.bincount(branch)
    return MapParameters(-np.log(means[branch]), *roots**2)


def grown_map(
    random: Generator, times: np.ndarray, smaller: MapParameters, turn: int
) -> MapParameters:
    """Copy a phase, and make the copy its next stage or an alternative to it."""
    new = len(smaller.log_rates)
    old, index = turn // 2 % new, np.append(np.arange(new), turn // 2 % new)
    log_rates = smaller.log_rates[index]
    jumps = np.array([smaller.moves, smaller.arrivals])[:, index][:, :, index]
    if turn % 2:
        jumps[:, :, new], jumps[:, old] = 0, 0
        jumps[0, old, new] = 1
        log_rates[[old, new]] += np.log(2)
    else:
        share = random.uniform(_NOISE, 1 - _NOISE, new + 1)
        share[[old, new]] = _NOISE**2, 1 - _NOISE**2
        jumps[:, :, old], jumps[:, :, new] = (
            jumps[:, :, old] * (1 - share),
            jumps[:, :, new] * share,
        )
        log_rates[new] += random.normal()
    noise = (_NOISE**2 * random.random(jumps.shape)) ** 2
    return MapParameters(log_rates, *jumps + noise)


def erlang_map(order: int) -> MapParameters:
    """The most regular arrivals of this order."""
    return MapParameters(
        np.zeros(order), np.eye(order, k=1) + _NOISE**4, np.eye(order, k=1 - order)
    )


def fresh_series(random: Generator, times: np.ndarray, order: int, turn: int) -> SeriesParameters:
    """Erlang laws of falling scale, one after the other, entered mostly at their first phases."""
    branches = _branches(turn, order)
    branch = _partition(random, order, branches)
    means = _scales(random, times, branches)[::-1] / np.bincount(branch)
    roots = (np.diff(branch, prepend=-1) > 0) + _NOISE * random.random(order)
    return SeriesParameters(_NOISE * random.normal(size=order) - np.log(means[branch]), roots**2)


def grown_series(
    random: Generator, times: np.ndarray, smaller: SeriesParameters, turn: int
) -> SeriesParameters:
    """In turn, split a phase into two stages, and add a rare phase for the tail."""
    log_rates, entries = smaller
    entries = entries + (_NOISE**2 * random.random(len(entries))) ** 2
    if turn % 2:
        length = times[-1] ** random.random()
        return SeriesParameters(
            np.append(-np.log(length), log_rates), np.append(_NOISE**2 / length, entries)
        )
    k = random.integers(len(entries))
    log_rates = np.insert(log_rates, k, log_rates[k])
    log_rates[k : k + 2] += np.log(2) + _NOISE * random.normal(size=2)
    return SeriesParameters(log_rates, np.insert(entries, k + 1, _NOISE**2 * entries[k]))


def with_overload(
    base: MapParameters, *, rate: float, count: float, share: float, rest: float = 0
) -> MapParameters:
    """A MAP of rate 1, with an overload phase added in which arrivals are Poisson at `rate`.

    A stay in it has about `count` arrivals, and it brings this `share` of all. With `rest`, an idle
    phase follows each stay, and lasts so much time for each of its arrivals.
    """
    old, added = len(base.moves), 2 if rest else 1
    visits = _visits(base)
    landing = visits @ base.arrivals
    interval = visits @ np.exp(-base.log_rates) / landing.sum()
    wanted = max(1 - share * (1 / rate + rest), _NOISE) / (1 - share)
    log_rates = np.append(base.log_rates + np.log(interval / wanted), np.log(rate))

    moves, arrivals = np.pad(base.moves, (0, added)), np.pad(base.arrivals, (0, added))
    arrivals[:, old] = arrivals.sum(1) * share / (1 - share) / count
    arrivals[old, old] = 1
    if rest:
        log_rates = np.append(log_rates, -np.log(rest * count))
        arrivals[old, -1], arrivals[-1, :old] = 1 / count, landing / landing.sum()
    else:
        arrivals[old, :old] = landing / landing.sum() / count
    totals = (moves + arrivals).sum(1, keepdims=True)
    return MapParameters(log_rates, moves / totals, arrivals / totals)


def _visits(model: MapParameters) -> np.ndarray:
    """The share of all jumps that leave each phase."""
    jumps = model.moves + model.arrivals
    return np.linalg.solve((np.eye(len(jumps)) - jumps + 1).T, np.ones(len(jumps)))


def _branches(turn: int, order: int) -> int:
    """1, m, 2, m - 1, ...: the extremes first, since there may be fewer starts than phases."""
    return order - (turn // 2) % order if turn % 2 else 1 + (turn // 2) % order


def _partition(random: Generator, order: int, parts: int) -> np.ndarray:
    """The part that each of the phases in a row belongs to. None is empty."""
    return np.sort(np.append(np.arange(parts), random.integers(parts, size=order - parts)))


def _scales(random: Generator, times: np.ndarray, count: int) -> np.ndarray:
    """Rising time scales: the means of `count` slices of the times, cut at random.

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
