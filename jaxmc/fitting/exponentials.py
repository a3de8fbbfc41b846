"""exp(T t) at times that double, and its means over them.

As in `jaxmc.linalg.exponential`, T has the off-diagonal entries of `rates` and T 1 = -exits,
nothing is subtracted, and each square is scaled back to rows that hold all the mass. The scales
are constants to the derivative, since they cancel. That leaves it one product for each level.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.fitting.data import BITS, Grid
from jaxmc.linalg import with_diagonal

# The table starts this many octaves below the grid's first node. There the fastest rate times t
# is 6e-5, so three terms of Taylor's series give a rate to 1e-9.
_LEAD = 20
# The same for the resolution alone: exact to rounding for rates up to 1e11 over it.
_WINDOW_LEAD = 64
# Up to this order a product is quicker written out than as a library call.
_TINY_ORDER = 8


class Window(NamedTuple):
    """Means of exp(T s) over s from 0 to t: the plain one, and that of (1 - s / t) exp(T s)."""

    flat: Float[Array, "*levels m m"]
    tapered: Float[Array, "*levels m m"]


class Level(NamedTuple):
    """exp(T t) = scaled * exp(log_scale), and the mass that has left each row by then."""

    scaled: Float[Array, "*levels m m"]
    log_scale: Float[Array, "*levels"]
    absorbed: Float[Array, "*levels m"]
    window: Window | None


def windows(rates: Array, exits: Array, resolution: Array) -> tuple[Window, Window]:
    """The means over the resolution, and over half of it."""
    shortest = resolution * 2.0**-_WINDOW_LEAD
    levels = _doublings(rates, exits, shortest, _WINDOW_LEAD + 1, with_windows=True)
    return _window(levels, -1), _window(levels, -2)


class Table(NamedTuple):
    """exp(T t) at every power of 2 that the nodes of a grid are made of."""

    levels: Level
    tick: Array | int | None

    @classmethod
    def of(cls, rates: Array, exits: Array, grid: Grid, octaves: int) -> "Table":
        """Square up to the last of the octaves."""
        shortest, rounded = grid.first * 2.0**-_LEAD, grid.tick is not None
        levels = _doublings(rates, exits, shortest, _LEAD + octaves, with_windows=rounded)
        return cls(levels, grid.tick)

    def windows(self) -> tuple[Window, Window]:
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
) -> Level:
    """The levels at 2^k t, for k below `count`."""
    eye, step = jnp.eye(len(rates), dtype=rates.dtype), with_diagonal(rates, exits) * t
    flat = eye + step / 2
    tiny = float(jnp.finfo(rates.dtype).tiny) ** 0.5

    def double(level: Level, _: None) -> tuple[Level, Level]:
        scale, square = jnp.exp(level.log_scale), _product(level.scaled, level.scaled)
        fixed, kept = lax.stop_gradient((level.scaled, square.sum(1)))
        absorbed = level.absorbed + scale * (fixed * level.absorbed[None]).sum(1)
        total, size = scale**2 * kept + absorbed, kept.sum() + tiny
        window = level.window
        if window is not None:
            later = Window(*(scale * _product(level.scaled, mean) for mean in window))
            window = Window(
                (window.flat + later.flat) / 2, (window.flat + window.tapered + later.tapered) / 4
            )
        log_scale = 2 * level.log_scale + jnp.log(size)
        return Level(square / (total * size)[:, None], log_scale, absorbed / total, window), level

    first = Level(
        scaled=eye + _product(step, flat),
        log_scale=jnp.zeros((), rates.dtype),
        absorbed=lax.stop_gradient((flat * (exits * t)[None]).sum(1)),
        window=Window(flat, eye / 2 + step / 6) if with_windows else None,
    )
    return lax.scan(double, first, length=count)[1]


def _window(levels: Level, k: Array | int) -> Window:
    assert levels.window is not None
    return Window(levels.window.flat[k], levels.window.tapered[k])


def _product(a: Array, b: Array) -> Array:
    return a @ b if len(a) > _TINY_ORDER else (a[:, :, None] * b[None]).sum(1)
