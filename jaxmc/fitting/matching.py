"""Fitting through the queue: a likelihood with a penalty for missing the replayed mean waits.

Waits at high load come from long spells of overload. These are few, so the likelihood barely sees
them and would not spend a phase on one. Most starts therefore add such a phase to a smaller fit.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.fitting.data import Grid
from jaxmc.fitting.families import map_blocks
from jaxmc.fitting.grid_likelihood import Trace, blocks_loss
from jaxmc.fitting.replay import Service, replay
from jaxmc.linalg import pivoted_inverse, stationary_vector, with_diagonal
from jaxmc.processes import MAP, PhaseType, exponential
from jaxmc.queues import Queue

# Missing every wait by 2% costs 0.01 of log-likelihood for each interval, which is about what
# separates one local optimum of the likelihood from the next.
_WAIT_WEIGHT = 20.0
# A trace is no evidence for spells longer than itself, and left free they lengthen without end.
# A memory as long as the trace costs the same 0.01.
_MEMORY_WEIGHT = 0.01
# Waits depend on the logarithms of small probabilities. Coordinates that are logarithmic down to
# this root of a probability, and linear below it, take a third of the steps that roots do.
_KNEE = 0.02


class Waits(NamedTuple):
    """Mean waits to match, the service law that gives the load of each, and the trace's span."""

    services: Service
    targets: Float[np.ndarray, " loads"]
    span: int


def replayed_waits(
    times: np.ndarray, loads: np.ndarray, service: Service | None, key: PRNGKeyArray
) -> Waits:
    """What a MAP has to match, for intervals of mean 1."""
    targets = replay(times, loads, key=key, service=service, q=[]).mean
    if not targets.all():
        raise ValueError(
            f"nobody waits when the trace is replayed at load {loads[targets.argmin()]:g}, so "
            "there is nothing to match; use higher loads"
        )
    law = exponential(1.0) if service is None else _in_float64(service)
    return Waits(jax.vmap(law.with_mean)(loads), targets, len(times))


def matching_loss(point: Array, data: tuple[Trace, Waits]) -> Array:
    """Minus the log-likelihood for each interval, plus the two penalties.

    The first is the mean squared log-ratio of the waits to their targets. The second is the square
    of Kemeny's constant, the sum of the relaxation times of the phase, over the trace's span.
    """
    trace, waits = data
    D0, D1 = unit_rate_blocks(point, trace.grid)
    misses = jnp.log(mean_waits(MAP(D0, D1), waits.services) / waits.targets)
    memory = jnp.trace(pivoted_inverse(stationary_vector(D0 + D1) - (D0 + D1))) - 1
    penalty = _WAIT_WEIGHT * jnp.mean(misses**2) + _MEMORY_WEIGHT * (memory / waits.span) ** 2
    return blocks_loss(D0, D1, trace) + penalty


@jax.jit
def unit_rate_blocks(point: Array, grid: Grid) -> tuple[Array, Array]:
    """The MAP at `point`, on the clock that gives it the arrival rate of the data."""
    m = math.isqrt(len(point) // 2)
    D0, D1 = map_blocks(point.at[m:].set(_KNEE * jnp.sinh(point[m:])), grid)
    rate = stationary_vector(D0 + D1) @ D1.sum(1)
    return D0 / rate, D1 / rate


@jax.jit
def mean_waits(arrivals: MAP, services: Service) -> Array:
    """The mean wait under each of a batch of service laws."""
    return jax.vmap(lambda service: Queue(arrivals, service).solve().wait.mean())(services)


def with_spare_phase(points: np.ndarray) -> np.ndarray:
    """The same MAPs with a last phase that is never entered.

    A square has no slope at 0, so the phase stays unused, and the smaller fit needs no compiling.
    """
    m = math.isqrt(points.shape[1] // 2)
    roots = np.zeros((len(points), m + 1, 2, m + 1))
    roots[:, :m, :, :m], roots[:, m, 1, 0] = points[:, m:].reshape(-1, m, 2, m), 1
    return np.hstack([np.pad(points[:, :m], ((0, 0), (0, 1))), roots.reshape(len(points), -1)])


def matching_start(point: np.ndarray) -> np.ndarray:
    """A point of the likelihood fit, in the coordinates of this one."""
    return _coordinates(*_parameters(point))


def overload_start(
    random: np.random.Generator, point: np.ndarray, load: float, span: int
) -> np.ndarray:
    """Make the spare phase a long Poisson spell that saturates the server near `load`."""
    log_rates, jumps = _parameters(point)
    length, share = span ** random.uniform(0.5, 1), random.uniform(0.05, 0.3)
    log_rates[-1] = -np.log(load * random.uniform(0.6, 1.15))
    arrivals = jumps[:, len(jumps) :]
    arrivals[:, -1] = arrivals.sum(1) * share / length
    arrivals[-1] = np.append(arrivals[:-1, :-1].mean(0) / length, 1)
    return _coordinates(log_rates, jumps)


def _parameters(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    m = math.isqrt(len(point) // 2)
    jumps = point[m:].reshape(m, 2 * m) ** 2 * (1 - np.eye(m, 2 * m))
    return point[:m].copy(), jumps / jumps.sum(1, keepdims=True)


def _coordinates(log_rates: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    # A root of exactly 0 could never move.
    return np.append(log_rates, np.arcsinh(np.sqrt(jumps + 1e-12) / _KNEE))


def _in_float64(service: Service) -> Service:
    """Sums that were right to float32's precision have to be made so again."""
    if service.dtype == np.float64:
        return service
    wide = jax.tree.map(lambda leaf: leaf.astype(np.float64), service)
    if isinstance(service, PhaseType):
        T = with_diagonal(wide.T, service.exits.astype(np.float64))
        return PhaseType(wide.alpha / wide.alpha.sum(), T)
    return MAP(with_diagonal(wide.D0, wide.D1.sum(1)), wide.D1) if isinstance(wide, MAP) else wide
