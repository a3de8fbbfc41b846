"""The likelihoods that a fit maximises: those of `likelihood`, with times moved to narrow bins.

One table of exp(T t) then serves any amount of data. For a MAP the trace becomes a hidden Markov
model with one symbol for each bin, at a cost of O(m^2) an interval instead of an exponential.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.fitting.data import is_shifted_grid
from jaxmc.fitting.grid import ExponentialTable, TimeBins, TimeGrid, window_means

# A long trace is cut into segments that run side by side, each from the stationary phase. The
# estimate stays consistent, and loses the correlation across one arrival in this many.
SEGMENT = 1024
# Keeps the logarithm of an entry that has underflowed finite, and its square representable.
_FLOOR = 1e-100
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class BinnedSamples(NamedTuple):
    """Independent times, binned by the least value that each may have had."""

    grid: TimeGrid
    ended: TimeBins
    censored: TimeBins
    # The share that was recorded as less than half a tick, and so may have been as short as 0.
    zeros: float
    # The greatest value of those, on average. It is None if that is half a tick, as for true zeros.
    first_width: float | None

    @classmethod
    def of(
        cls, times: np.ndarray, weights: np.ndarray, censored: np.ndarray, resolution: float
    ) -> "BinnedSamples":
        """Summarise times, of which the `censored` had not yet ended."""
        grid, shares = TimeGrid.covering(times, resolution), weights / weights.sum()
        octaves, zero = grid.octaves(times.max()), ~censored & (times < resolution / 2)
        ended = ~censored & ~zero
        offset = np.average(times[zero], weights=shares[zero]) if times[zero].any() else None
        return cls(
            grid,
            ended=grid.bin(times[ended] - resolution / 2, shares[ended], octaves)[0],
            censored=grid.bin(times[censored], shares[censored], octaves)[0],
            zeros=shares[zero].sum(),
            first_width=None if offset is None else offset + resolution / 2,
        )


class BinnedTrace(NamedTuple):
    """Binned intervals. After the bins come two more symbols: a tie, and filling."""

    grid: TimeGrid
    bins: TimeBins
    symbols: Int[np.ndarray, "length segments"]
    size: float
    # On a shifted grid, the greatest value of an interval that counts as a tie. Otherwise None.
    first_width: float | None

    @classmethod
    def of(cls, times: np.ndarray, resolution: float, finest: float = np.inf) -> "BinnedTrace":
        """Bin each interval by the least value that it may have had, and cut the segments."""
        grid, apart = TimeGrid.covering(times, resolution, finest), times >= resolution / 2
        error, first_width = resolution, None
        if resolution and is_shifted_grid(times, resolution):
            error, first_width = resolution / 2, min(times.min() + resolution / 2, resolution)
        least, shares = np.maximum(times - error, 0), apart / len(times)
        bins, index = grid.bin(least, shares, grid.octaves(times.max()))
        tie, filling = len(bins.share) + np.arange(2, dtype=index.dtype)
        symbols = np.where(apart, index, tie)
        filled = np.pad(symbols, (0, -len(times) % SEGMENT), constant_values=filling)
        segments = filled.reshape(-1, SEGMENT).T.copy()
        return cls(grid, bins, segments, size=float(len(times)), first_width=first_width)

    def excerpt(self, count: int) -> "BinnedTrace":
        """At most `count` segments, from the busiest to the quietest, so no regime goes unseen."""
        if self.symbols.shape[1] <= count:
            return self
        tie = len(self.bins.share)
        ranked = np.argsort((self.symbols[:, :-1] % tie).sum(0))
        chosen = self.symbols[:, ranked[np.linspace(0, len(ranked) - 1, count).round().astype(int)]]
        share = np.bincount(chosen.ravel(), minlength=tie)[:tie] / chosen.size
        return self._replace(
            bins=self.bins._replace(share=share), symbols=chosen, size=float(chosen.size)
        )


def law_loss(alpha: Array, T: Array, exits: Array, samples: BinnedSamples) -> Array:
    """Minus the mean log-likelihood of independent samples."""
    table, total = ExponentialTable.of(T, exits, samples.grid, samples.ended.octaves), jnp.zeros(())
    if table.tick is not None:
        whole, half = table.windows()
        first = half.flat / 2
        if samples.first_width is not None:
            first = _clipped_window(T, exits, samples.first_width, samples.grid)
        total = samples.zeros * jnp.log(alpha @ first @ exits + _FLOOR)
        exits = whole.flat @ exits
    columns, log_scale = table.at_nodes(jnp.stack([exits, jnp.ones_like(exits)], 1))
    density, survival = (jnp.log(alpha @ columns + _FLOOR) + log_scale[:, None]).T
    return -(total + _total(density, samples.ended) + _total(survival, samples.censored))


def blocks_loss(phases: Array, D0: Array, D1: Array, trace: BinnedTrace) -> Array:
    """Minus the log-likelihood of a trace, over its length. `phases` is the stationary law."""
    table, eye = (
        ExponentialTable.of(D0, D1.sum(1), trace.grid, trace.bins.octaves),
        jnp.eye(len(D0)),
    )
    end, tie, flow = D1, eye, phases @ D1
    if table.tick is not None:
        window, _ = table.windows()
        if trace.first_width is None:
            end, tie = window.flat @ window.flat @ D1, window.tapered @ D1
        else:
            end = window.flat @ D1
            tie = _clipped_window(D0, D1.sum(1), trace.first_width, trace.grid) @ D1
    matrices, log_scale = table.at_nodes(end)
    # The size of a matrix falls exponentially, and is interpolated so. Its shape changes slowly.
    size = matrices.sum((1, 2)) + _FLOOR
    shapes = _between(matrices / size[:, None, None], trace.bins.position[:, None, None])
    factors = jnp.concatenate([shapes, tie[None], eye[None]]) + _FLOOR
    total = log_products(flow / flow.sum(), factors, trace.symbols)
    return -total / trace.size - _total(log_scale + jnp.log(size), trace.bins)


def _clipped_window(rates: Array, exits: Array, width: float, grid: TimeGrid) -> Array:
    """The integral of exp(T s) from 0 to `width`, over the grid's resolution."""
    assert grid.tick is not None
    return window_means(rates, exits, width).flat * width / (grid.first * 2.0**grid.tick)


def _total(logs: Array, bins: TimeBins) -> Array:
    """Interpolate logarithms. Being exact for any one rate, this has no bias to exploit."""
    return (bins.share * _between(logs, bins.position)).sum()


def _between(at_nodes: Array, position: Array | np.ndarray) -> Array:
    return (1 - position) * at_nodes[:-1] + position * at_nodes[1:]


@jax.custom_vjp
def log_products(
    start: Float[Array, " m"], table: Float[Array, "symbols m m"], symbols: Int[Array, "length n"]
) -> Float[Array, ""]:
    """The sum over columns of log(start table[s_1] table[s_2] ... 1), where start sums to 1."""
    return _both_passes(start, table, symbols)[0]


def _both_passes(start: Array, table: Array, symbols: Array) -> tuple[Array, tuple[Array, Array]]:
    """Baum and Welch's two passes, side by side in one loop, and the gradient that they give.

    Autodiff would build a whole table at every step.
    """
    n, m = symbols.shape[1], len(start)
    both = jnp.concatenate([table, table.swapaxes(1, 2)])
    # One step more, whose result is not used, makes the loop hand out its last vectors too.
    order = jnp.pad(jnp.concatenate([symbols, symbols[::-1] + len(table)], 1), ((0, 1), (0, 0)))

    def step(rows: Array, symbol: Array) -> tuple[Array, Array]:
        factors = both.at[symbol].get(**_IN_BOUNDS)
        return (rows[:, :, None] * factors).sum(1) / rows.sum(1, keepdims=True), rows

    first = jnp.concatenate([jnp.broadcast_to(start, (n, m)), jnp.ones((n, m), start.dtype)])
    path = lax.scan(step, first, order)[1]
    rows, columns = path[:, :n], path[::-1, n:]
    totals, overlaps = _row_sums(rows), _row_sums(rows * columns)
    after = columns[1:] / (totals[:-1] * overlaps[1:])
    flows = rows[:-1, :, :, None] * after[:, :, None, :]
    gradient = jnp.zeros_like(table).at[symbols].add(flows, **_IN_BOUNDS)
    return jnp.log(totals[1:]).sum(), ((columns[0] / overlaps[0]).sum(0), gradient)


def _row_sums(rows: Array) -> Array:
    """Written out, the sums fuse with their neighbours, which saves a third of both passes."""
    return functools.reduce(operator.add, (rows[..., k, None] for k in range(rows.shape[-1])))


def _scaled(gradients: tuple[Array, Array], weight: Array) -> tuple[Array, Array, None]:
    return weight * gradients[0], weight * gradients[1], None


log_products.defvjp(_both_passes, _scaled)
