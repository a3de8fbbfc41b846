"""A logarithmic grid of times, and exp(T t) at its nodes by repeated squaring.

T has the off-diagonal entries of `rates`, and T 1 = -exits. Nothing is subtracted, and each square
is scaled back to rows that hold all the mass. The scales are constants to the derivative, since
they cancel, which leaves it one product for each squaring.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.linalg import with_diagonal

# An octave is cut into 2^BITS equal bins, 3% to 6% wide. A time moves by 1.3% (rms) to the mean
# of its bin, which costs the maximum about 1e-4 of log-likelihood for each parameter.
BITS = 4
# Numbers of octaves are rounded up to a multiple of this, so that fits share compiled programs.
_OCTAVE_MULTIPLE = 8
# No rate is more than this over the shortest time, or less than its reciprocal over the longest.
# That is twice what an Erlang law of order 30 can need.
_REACH = 64.0
# Times below this share of the longest all fall in the first bin.
_RANGE = 2.0**-60

# The table starts this many octaves below the grid's first node. There the fastest rate times t
# is 6e-5, so three terms of Taylor's series give a rate to 1e-9.
_LEAD = 20
# `window_means` starts this many octaves below its width. That is exact to rounding for
# rates up to 1e11 over the width.
_WINDOW_LEAD = 64
# Up to this order a product is quicker written out than as a library call.
_TINY_ORDER = 8


class TimeBins(NamedTuple):
    """The times between neighbouring nodes. Node 0 is at 0, and node 1 at the grid's `first`."""

    # How far along its bin the mean of the times in it lies, from 0 to 1.
    position: Float[np.ndarray, " bins"]
    # The share of all the data that falls in each bin.
    share: Float[np.ndarray, " bins"]

    @property
    def octaves(self) -> int:
        """How many doublings the bins span."""
        return len(self.share) >> BITS


class TimeGrid(NamedTuple):
    """Where the octaves start, and the range of rates that the data can identify."""

    first: float
    fastest: float
    slowest: float
    # The resolution is first * 2^tick. It is None for exact times.
    tick: int | None

    @classmethod
    def covering(cls, times: np.ndarray, resolution: float, finest: float = np.inf) -> "TimeGrid":
        """The grid for these times. A model may also need a scale of time as short as `finest`."""
        longest = max(times.max(), resolution)
        shortest = min(resolution / 2 if resolution else times[times > 0].min(), finest)
        shortest = max(shortest, _RANGE * longest)
        limits = {"fastest": _REACH / shortest, "slowest": 1 / (_REACH * longest)}
        if not resolution:
            return cls(first=float(shortest), tick=None, **limits)
        # With the resolution on a node, so are its first multiples, and they suffer no binning.
        tick = max(math.ceil(math.log2(resolution / shortest)), 0) + BITS
        return cls(first=resolution / 2**tick, tick=tick, **limits)

    def octaves(self, longest: float) -> int:
        """How many octaves hold every time up to `longest`, and the resolution."""
        needed = max(math.log2(max(longest / self.first, 1)), self.tick or 0) + 1
        return _OCTAVE_MULTIPLE * math.ceil(needed / _OCTAVE_MULTIPLE)

    def bin(
        self, times: np.ndarray, shares: np.ndarray, octaves: int
    ) -> tuple[TimeBins, Int[np.ndarray, " n"]]:
        """The summary of times that make up these shares of the data, and the bin of each."""
        steps = np.outer(2.0 ** np.arange(octaves), 1 + np.arange(2**BITS) / 2**BITS)
        nodes = self.first * np.append(0, steps)
        index = np.searchsorted(nodes, times, side="right") - 1
        along = (times - nodes[index]) / np.diff(nodes)[index]
        share = np.bincount(index, shares, len(nodes) - 1).astype(float)
        position = np.bincount(index, shares * along, len(share)) / np.where(share > 0, share, 1)
        return TimeBins(position, share), index.astype(np.int32)


class WindowMeans(NamedTuple):
    """Means of exp(T s) over s from 0 to t: the plain one, and that of (1 - s / t) exp(T s)."""

    flat: Float[Array, "*levels m m"]
    tapered: Float[Array, "*levels m m"]


class ScaledExponential(NamedTuple):
    """exp(T t) = scaled * exp(log_scale), and the mass that has left each row by then."""

    scaled: Float[Array, "*levels m m"]
    log_scale: Float[Array, "*levels"]
    absorbed: Float[Array, "*levels m"]
    window: WindowMeans | None


def window_means(rates: Array, exits: Array, width: Array | float) -> WindowMeans:
    """The means over any `width`."""
    shortest = width * 2.0**-_WINDOW_LEAD
    return _window(_doublings(rates, exits, shortest, _WINDOW_LEAD + 1, with_windows=True), -1)


class ExponentialTable(NamedTuple):
    """exp(T t) at every power of 2 that the nodes of a grid are made of."""

    levels: ScaledExponential
    tick: Array | int | None

    @classmethod
    def of(cls, rates: Array, exits: Array, grid: TimeGrid, octaves: int) -> "ExponentialTable":
        """Square up to the last of the octaves."""
        shortest, rounded = grid.first * 2.0**-_LEAD, grid.tick is not None
        levels = _doublings(rates, exits, shortest, _LEAD + octaves, with_windows=rounded)
        return cls(levels, grid.tick)

    def windows(self) -> tuple[WindowMeans, WindowMeans]:
        """The means over the grid's resolution, and over half of it."""
        assert self.tick is not None
        return _window(self.levels, _LEAD + self.tick), _window(self.levels, _LEAD + self.tick - 1)

    def at_nodes(self, end: Float[Array, "m c"]) -> tuple[Float[Array, "nodes m c"], Array]:
        """exp(T t) end at every node, scaled, and the logarithms of the scales.

        Each binary digit of t doubles the number of nodes in every octave.
        """
        scaled, log_scale = self.levels.scaled, self.levels.log_scale
        octaves = len(scaled) - _LEAD
        columns, logs = scaled[_LEAD:] @ end, log_scale[_LEAD:, None]
        for digit in range(_LEAD - BITS, _LEAD):
            these = slice(digit, digit + octaves)
            columns = jnp.concatenate([columns, scaled[these] @ columns], 2)
            logs = jnp.concatenate([logs, logs + log_scale[these, None]], 1)
        columns = columns.reshape(octaves, len(end), 2**BITS, -1).swapaxes(1, 2)
        columns = jnp.concatenate([end[None], columns.reshape(-1, *end.shape)])
        return columns, jnp.pad(logs.ravel(), (1, 0))


def _doublings(
    rates: Array, exits: Array, t: Array | float, count: int, *, with_windows: bool
) -> ScaledExponential:
    """The levels at 2^k t, for k below `count`."""
    eye, step = jnp.eye(len(rates), dtype=rates.dtype), with_diagonal(rates, exits) * t
    flat = eye + step / 2
    tiny = float(jnp.finfo(rates.dtype).tiny) ** 0.5

    def double(level: ScaledExponential, _: None) -> tuple[ScaledExponential, ScaledExponential]:
        scale, square = jnp.exp(level.log_scale), _product(level.scaled, level.scaled)
        fixed, kept = lax.stop_gradient((level.scaled, square.sum(1)))
        absorbed = level.absorbed + scale * (fixed * level.absorbed[None]).sum(1)
        total, size = scale**2 * kept + absorbed, kept.sum() + tiny
        window = level.window
        if window is not None:
            later = WindowMeans(*(scale * _product(level.scaled, mean) for mean in window))
            window = WindowMeans(
                (window.flat + later.flat) / 2, (window.flat + window.tapered + later.tapered) / 4
            )
        log_scale = 2 * level.log_scale + jnp.log(size)
        return ScaledExponential(
            square / (total * size)[:, None], log_scale, absorbed / total, window
        ), level

    first = ScaledExponential(
        scaled=eye + _product(step, flat),
        log_scale=jnp.zeros((), rates.dtype),
        absorbed=lax.stop_gradient((flat * (exits * t)[None]).sum(1)),
        window=WindowMeans(flat, eye / 2 + step / 6) if with_windows else None,
    )
    return lax.scan(double, first, length=count)[1]


def _window(levels: ScaledExponential, k: Array | int) -> WindowMeans:
    assert levels.window is not None
    return WindowMeans(levels.window.flat[k], levels.window.tapered[k])


def _product(a: Array, b: Array) -> Array:
    return a @ b if len(a) > _TINY_ORDER else (a[:, :, None] * b[None]).sum(1)
