"""Numerical inversion of a Laplace transform that is dear to evaluate.

The trapezoidal rule on the line Re s = a / T gives the Fourier series

    f(t) = (1 / T) sum_k w_k Re(F(s_k) exp(s_k t)),     s_k = (a + i pi k) / T,

whose error is about exp(-2 a) f(t + 2 T). Euler's method takes T = t. Here T is the next power of
2, and the weights w_k fall smoothly to 0. So one set of values of F serves every t in (T / 2, T],
which is called an octave. The generating function of a sequence is the same thing at z = exp(-s).
For T = 64 its nodes go all round the circle, and need no falling weights.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.kernels import kernel
from jaxmc.linalg.loops import bounded_while

_LAST = 64
# The weights fall along the integral of Kaiser's window. With this width and shape, the jump of f
# at 0 leaks less than rounding into the octave. More nodes get a window that is wider in step.
_WIDTH, _SHAPE = 44, 32
# The sum is checked against one whose weights fall this many terms sooner.
_SOONER = 6
# A float64 has about this many octaves.
_OCTAVES = 2100
# A quantile is sought within this many octaves of its guess.
_SEARCH = 200
# Pairs of an order of matrices, and the nodes that are evaluated at once up to that order. That
# keeps them within about 200 MB.
_BATCHES = ((32, 2049), (128, _LAST + 1), (400, 5), (math.inf, 1))
# The pairs of a time and a node that are summed at once, which take as much.
_MOST_PAIRS = 2**23


class Grid(NamedTuple):
    """The nodes k + `offset`, for k from 0 to `last`. The offset is 0 or 1/2.

    Two sums that differ by more than `agreement`, or `agreement32` in float32, have met a feature
    too sharp for the nodes. T is `stretch` times the top of the octave: a larger one resolves less,
    but amplifies less rounding.
    """

    last: int = _LAST
    offset: float = 0.0
    agreement: float = 1e-6
    agreement32: float = 7e-4
    stretch: float = 1.0


class Invertible(Protocol):
    """A pytree with the transforms of some curves, of which the first is a probability."""

    is_discrete: ClassVar[bool]

    @property
    def curve_count(self) -> int:
        """The number of curves."""

    @property
    def order(self) -> int:
        """The order of the matrices behind one value."""

    @property
    def grid(self) -> Grid:
        """The nodes that it needs."""

    def transforms(self, s: Complex[Array, ""]) -> Complex[Array, " curves"]:
        """The integrals, or the sums, of the curves times exp(-s t)."""

    def known_part(self, t: Float[Array, "*batch"]) -> Float[Array, "*batch curves"] | float:
        """A part of the curves that the transforms leave out."""


class _Series(NamedTuple):
    """The terms for the octave that ends at `top`."""

    top: Float[Array, ""]
    terms: Complex[Array, "nodes curves"]


class _OctaveSearch(NamedTuple):
    tries: Array
    series: _Series
    factor: Array  # what takes the top to that of the next octave to try; 1 once it is found


def noise(dtype: DTypeLike) -> float:
    """About the error of an inverted probability: 4e-11 in float64, 2e-5 in float32."""
    return epsilon(dtype) ** (2 / 3)


def invert(law: Invertible, t: Float[Array, "*batch"]) -> Float[Array, "*batch curves"]:
    """The curves at finite times above 0, or at whole numbers from 0."""
    tops = _top(law, lax.stop_gradient(t))
    blank = jnp.zeros((*t.shape, law.curve_count), t.dtype)

    def fill(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, found = state
        top = pending.max()
        here = pending == top
        values = _read(law, _sample(law, top), jnp.where(here, t, top))
        return jnp.where(here, 0, pending), jnp.where(here[..., None], values, found)

    if t.size == 0:
        return blank
    rounds = () if t.size == 1 else (min(t.size, _OCTAVES),)
    return bounded_while(lambda state: state[0] > 0, fill, (tops, blank), rounds)[1]


def crossing(
    law: Invertible, shortfall: Callable[[Array], Array], guess: Array, *, wanted: Array
) -> Float[Array, ""]:
    """The least t at which `shortfall(curves)`, which falls with t, is 0 or less.

    It has no derivative. The search goes from the octave of `guess` to the right one, and bisects.
    Where it is not `wanted`, it is NaN at no cost.
    """
    discrete = law.is_discrete

    def bottom(top: Array) -> Array:
        return jnp.where(discrete & (top == _LAST), -1, top / 2)

    def is_short(series: _Series, t: Array) -> Array:
        return (t < 0) | (shortfall(_read(law, series, t, checked=False)) > 0)

    def try_next(search: _OctaveSearch) -> _OctaveSearch:
        top = search.series.top * search.factor
        series = _sample(law, top)
        at_bottom, at_top = is_short(series, jnp.stack([bottom(top), top]))
        factor = jnp.where(at_top, 2, jnp.where(at_bottom, 1, 0.5)).astype(top.dtype)
        # Turning back means that the root is on the border, to within the noise.
        found = (factor * search.factor == 1) | jnp.isnan(series.terms).any()
        return _OctaveSearch(search.tries + 1, series, jnp.where(found, 1, factor))

    def unfinished(search: _OctaveSearch) -> Array:
        return wanted & ((search.tries == 0) | ((search.factor != 1) & (search.tries < _SEARCH)))

    blank = jnp.zeros((law.grid.last + 1, law.curve_count), _complex(guess.dtype))
    start = _OctaveSearch(jnp.int32(0), _Series(_top(law, guess), blank), jnp.ones_like(guess))
    _, series, factor = lax.while_loop(unfinished, try_next, start)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.floor((low + high + 1) / 2) if discrete else (low + high) / 2
        short = is_short(series, middle)
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    _, t = lax.fori_loop(0, jnp.finfo(guess.dtype).nmant, bisect, (bottom(series.top), series.top))
    is_found = wanted & (factor == 1) & ~jnp.isnan(_read(law, series, t)[0])
    return jnp.where(is_found, t, jnp.nan)


def _top(law: Invertible, t: Array) -> Array:
    """The least power of 2 that is t or more."""
    fraction, exponent = jnp.frexp(jnp.maximum(t, _LAST) if law.is_discrete else t)
    return jnp.ldexp(jnp.where(fraction == 0.5, 0.5, 1).astype(t.dtype), exponent)


def _complex(dtype: DTypeLike) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def _nodes(grid: Grid, dtype: DTypeLike) -> np.ndarray:
    """s_k top. The real part makes the rule's error as large as the rounding that it amplifies."""
    k = np.arange(grid.last + 1) + grid.offset
    return ((-math.log(noise(dtype)) / 2 + 1j * np.pi * k) / grid.stretch).astype(_complex(dtype))


def _weights(grid: Grid, sooner: int) -> np.ndarray:
    width, unused = (count * grid.last // _LAST for count in (_WIDTH, sooner))
    window = np.kaiser(width, _SHAPE)
    falling = np.cumsum(window)[::-1] / window.sum()
    flat = np.ones(grid.last - width - unused)
    return np.concatenate([[0.5 + grid.offset], flat, falling, np.zeros(unused)])


@kernel
def _sample(law: Invertible, top: Array) -> _Series:
    nodes = _nodes(law.grid, top.dtype)
    batch = int(min(next(size for order, size in _BATCHES if law.order <= order), len(nodes)))
    scale = (1 / top).astype(nodes.dtype)
    values = lax.map(law.transforms, nodes * scale, batch_size=batch)
    return _Series(top, scale / law.grid.stretch * values)


def _read(law: Invertible, series: _Series, t: Array, checked: bool = True) -> Array:
    """The sum of the series, or NaN if it has not settled."""
    nodes = _nodes(law.grid, t.dtype)
    if t.size * len(nodes) > _MOST_PAIRS:
        read_one = functools.partial(_read, law, series, checked=checked)
        found = lax.map(read_one, t.ravel(), batch_size=_MOST_PAIRS // len(nodes))
        return found.reshape(*t.shape, -1)
    weights = jnp.asarray(np.stack([_weights(law.grid, k) for k in (0, _SOONER)]), nodes.dtype)
    if law.is_discrete:
        circle = np.pad(np.ones(_LAST - 1), 1, constant_values=0.5).astype(nodes.dtype)
        weights = jnp.where(series.top == _LAST, circle[None], weights)
    waves = jnp.exp(jnp.tensordot((t / series.top).astype(nodes.dtype), nodes, 0))
    value, rougher = jnp.einsum("...k,wk,kc->w...c", waves, weights, series.terms)
    curves = value.real + law.known_part(t)
    if not checked:
        return curves
    # The modulus is the envelope of the ripples. Their real part is 0 on a jump, and by chance.
    ripple = abs(lax.stop_gradient(value - rougher))[..., :1]
    tolerance = law.grid.agreement if t.dtype == np.float64 else law.grid.agreement32
    return jnp.where(ripple <= tolerance, curves, jnp.nan)
