"""What the fits minimise. Each loss is per sample, so that it has one scale for all data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.fitting.data import Grid
from jaxmc.fitting.families import map_blocks, series_law
from jaxmc.fitting.grid_likelihood import bin_matrices, log_products
from jaxmc.fitting.replay import Service
from jaxmc.linalg import stationary_vector
from jaxmc.processes import MAP

# Missing every wait by 3% costs as much as 0.01 of log-likelihood for each interval, which is
# about what separates one local optimum of the likelihood from the next.
_WAIT_WEIGHT = 10.0


class Trace(NamedTuple):
    """Binned intervals. The symbol after the last bin is filling, and stands for no interval."""

    grid: Grid
    symbols: Int[np.ndarray, "length segments"]
    count: int

    @classmethod
    def of(cls, grid: Grid, symbols: np.ndarray) -> "Trace":
        """These segments, on a grid that may have been made for more of them."""
        counts = np.bincount(symbols.ravel(), minlength=len(grid.share) + 1)[:-1]
        return cls(grid._replace(share=counts / counts.sum()), symbols, counts.sum())


class Waits(NamedTuple):
    """Mean waits to be matched, and for each the service law that gives its load."""

    services: Service
    targets: Float[np.ndarray, " loads"]


def law_loss(point: Array, grid: Grid) -> Array:
    """Minus the mean log-density of independent samples."""
    alpha, T, exits = series_law(point, grid)
    matrices, log_scale = bin_matrices(T, exits, grid)
    densities = jnp.where(grid.share > 0, matrices @ exits @ alpha, 1)
    return -grid.share @ jnp.log(densities) - log_scale


def trace_loss(point: Array, trace: Trace) -> Array:
    """Minus the log-likelihood of a trace, over its length."""
    return _trace_loss(*map_blocks(point, trace.grid), trace)


def matching_loss(point: Array, data: tuple[Trace, Waits]) -> Array:
    """The same at arrival rate 1, plus the mean squared log-ratio of the waits to their targets."""
    trace, waits = data
    D0, D1 = unit_rate_blocks(point, trace.grid)
    misses = jnp.log(mean_waits(MAP(D0, D1), waits.services) / waits.targets)
    return _trace_loss(D0, D1, trace) + _WAIT_WEIGHT * jnp.mean(misses**2)


def unit_rate_blocks(point: Array, grid: Grid) -> tuple[Array, Array]:
    """The MAP at `point`, on the clock that gives it the arrival rate of the data."""
    D0, D1 = map_blocks(point, grid)
    rate = stationary_vector(D0 + D1) @ D1.sum(1)
    return D0 / rate, D1 / rate


@jax.jit
def mean_waits(arrivals: MAP, services: Service) -> Array:
    """The mean wait under each of a batch of service laws."""
    from jaxmc.queues import Queue

    return jax.vmap(lambda service: Queue(arrivals, service).solve().wait.mean())(services)


def _trace_loss(D0: Array, D1: Array, trace: Trace) -> Array:
    flow = stationary_vector(D0 + D1) @ D1
    matrices, log_scale = bin_matrices(D0, D1.sum(1), trace.grid)
    table = jnp.concatenate([matrices @ D1, jnp.eye(len(D0))[None]])
    return -log_products(flow / flow.sum(), table, trace.symbols) / trace.count - log_scale
