"""The likelihoods that the search climbs: those of times moved to the means of narrow bins.

One table of exp(T t) then serves any amount of data. For a MAP the trace becomes a hidden Markov
model with one symbol for each bin, at a cost of O(m^2) an interval instead of an exponential.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.fitting.data import NODES_PER_OCTAVE, Grid
from jaxmc.linalg import stationary_vector
from jaxmc.linalg.exponential import doublings

# The table starts this many octaves below the shortest time, where Taylor's series is exact for
# every rate up to FASTEST over that time. That is twice what an Erlang law of order 30 can need.
_LEAD_OCTAVES = 10
FASTEST = 2.0**_LEAD_OCTAVES / 16
# A long trace is cut into segments that run side by side, each from the stationary phase. The
# estimate stays consistent, and loses the correlation across one arrival in this many.
SEGMENT = 1024
# Keeps the logarithm of an entry that has underflowed finite, and its square representable.
_FLOOR = 1e-150


class Trace(NamedTuple):
    """Binned intervals. The symbol after the last bin is filling, and stands for no interval."""

    grid: Grid
    symbols: Int[np.ndarray, "length segments"]
    size: int

    @classmethod
    def of(cls, grid: Grid, bins: Int[np.ndarray, " n"]) -> "Trace":
        """Cut a sequence of bins into segments."""
        filled = np.pad(bins, (0, -len(bins) % SEGMENT), constant_values=len(grid.share))
        return cls(grid, np.ascontiguousarray(filled.reshape(-1, SEGMENT).T), len(bins))

    def excerpt(self, count: int) -> "Trace":
        """At most `count` segments, from the busiest to the quietest, so no regime goes unseen."""
        if self.symbols.shape[1] <= count:
            return self
        ranked = np.argsort(self.symbols[:, :-1].sum(0))
        chosen = self.symbols[:, ranked[np.linspace(0, len(ranked) - 1, count).round().astype(int)]]
        share = np.bincount(chosen.ravel(), minlength=len(self.grid.share)) / chosen.size
        return Trace(self.grid._replace(share=share), chosen, chosen.size)


def law_loss(alpha: Array, T: Array, exits: Array, grid: Grid) -> Array:
    """Minus the mean log-density of independent samples."""
    matrices, log_scale = _at_nodes(T, exits, grid)
    return -grid.share @ _at_bins(jnp.log(matrices @ exits @ alpha + _FLOOR) + log_scale, grid)


def blocks_loss(D0: Array, D1: Array, trace: Trace) -> Array:
    """Minus the log-likelihood of a trace, over its length."""
    grid, flow = trace.grid, stationary_vector(D0 + D1) @ D1
    matrices, log_scale = _at_nodes(D0, D1.sum(1), grid)
    table = jnp.exp(_at_bins(jnp.log(matrices @ D1 + _FLOOR), grid))
    table = jnp.concatenate([table, jnp.eye(len(D0))[None]])
    total = log_products(flow / flow.sum(), table, trace.symbols)
    return -total / trace.size - grid.share @ _at_bins(log_scale, grid)


def _at_nodes(rates: Array, exits: Array, grid: Grid) -> tuple[Float[Array, "nodes m m"], Array]:
    """exp(T t) at every node, as scaled matrices and the logarithms of their scales."""
    shortest = grid.first * 2 ** (np.arange(NODES_PER_OCTAVE) / NODES_PER_OCTAVE - _LEAD_OCTAVES)
    scaled, log_scale = doublings(rates, exits, shortest, _LEAD_OCTAVES + grid.octaves)
    return scaled[_LEAD_OCTAVES:].reshape(-1, *rates.shape), log_scale[_LEAD_OCTAVES:].ravel()


def _at_bins(logs: Array, grid: Grid) -> Array:
    """Interpolate logarithms. Being exact for any one rate, this has no bias to exploit."""
    return logs[:-1] + grid.position.reshape(-1, *[1] * (logs.ndim - 1)) * jnp.diff(logs, axis=0)


@jax.custom_vjp
def log_products(
    start: Float[Array, " m"], table: Float[Array, "symbols m m"], symbols: Int[Array, "length n"]
) -> Float[Array, ""]:
    """The sum over columns of log(start table[s_1] table[s_2] ... 1)."""
    return _forward(start, table, symbols)[0]


def _forward(start: Array, table: Array, symbols: Array) -> tuple[Array, tuple[Array, ...]]:
    def step(rows: Array, symbol: Array) -> tuple[Array, tuple[Array, Array]]:
        after = (rows[:, :, None] * _look_up(table, symbol)).sum(1)
        total = after.sum(1, keepdims=True)
        return after / total, (rows, total)

    first = jnp.broadcast_to(start, (symbols.shape[1], len(start)))
    rows, totals = lax.scan(step, first, symbols)[1]
    return jnp.log(totals).sum(), (table, symbols, rows, totals)


def _backward(saved: tuple[Array, ...], weight: Array) -> tuple[Array, Array, None]:
    """Baum and Welch's backward pass. Autodiff would build a whole table at every step."""
    table, *path = saved

    def step(carry: tuple[Array, Array], at: list[Array]) -> tuple[tuple[Array, Array], None]:
        (columns, gradient), (symbol, rows, total) = carry, at
        columns = (columns / total)[:, None, :]
        gradient = gradient.at[symbol].add(rows[:, :, None] * columns, mode="promise_in_bounds")
        return ((_look_up(table, symbol) * columns).sum(2), gradient), None

    last = jnp.full_like(path[1][0], weight)
    (columns, gradient), _ = lax.scan(step, (last, jnp.zeros_like(table)), path, reverse=True)
    return columns.sum(0), gradient, None


def _look_up(table: Array, symbol: Array) -> Array:
    return table.at[symbol].get(mode="promise_in_bounds", wrap_negative_indices=False)


log_products.defvjp(_forward, _backward)
