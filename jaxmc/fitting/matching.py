"""Fitting through the queue: a likelihood with a penalty for missing the replayed mean waits.

Waits at high load come from long spells of overload. These are few, so the likelihood barely sees
them and would not spend a phase on one. Most starts therefore add such a phase to a smaller fit.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.fitting.data import Grid
from jaxmc.fitting.families import map_blocks, map_loss, map_starts
from jaxmc.fitting.grid_likelihood import Trace, blocks_loss
from jaxmc.fitting.search import SCREENING_SEGMENTS, TOL, Finalists, Search
from jaxmc.linalg import pivoted_inverse, stationary_vector, with_diagonal
from jaxmc.processes import MAP, Deterministic, PhaseType, erlang, exponential
from jaxmc.queues import Queue
from jaxmc.simulation.replay import Service, replay

# Missing every wait by 2% costs 0.01 of log-likelihood for each interval, which is about what
# separates one local optimum of the likelihood from the next.
_WAIT_WEIGHT = 20.0
# A trace is no evidence for spells longer than itself, and left free they lengthen without end.
# A memory as long as the trace costs the same 0.01.
_MEMORY_WEIGHT = 0.01
# Waits depend on the logarithms of small probabilities. Coordinates that are logarithmic down to
# this root of a probability, and linear below it, take a third of the steps that roots do.
_KNEE = 0.02
# The penalty makes a narrow valley, along which the last 0.1 of likelihood takes half the steps.
_TOL = 1e-7
# Likelihood fits that serve only as starts need not converge.
_ROUGH_STEPS = 200
# The stand-in for constant service, and the rounds that bring the Bellcore trace within 3%.
_STAND_IN_ORDER, _CORRECTIONS = 4, 2


class Waits(NamedTuple):
    """The mean waits to match at these loads, under this service, for a trace of this span."""

    loads: Float[np.ndarray, " loads"]
    targets: Float[np.ndarray, " loads"]
    service: Service
    span: int


def replayed_waits(
    times: np.ndarray, loads: np.ndarray, service: Service | None, key: PRNGKeyArray
) -> Waits:
    """What a MAP has to match, for intervals of mean 1."""
    targets = replay(times, loads, key=key, service=service, q=np.empty(0)).mean
    if not targets.all():
        raise ValueError(
            f"nobody waits when the trace is replayed at load {loads[targets.argmin()]:g}, so "
            "there is nothing to match; use higher loads"
        )
    law = exponential(1.0) if service is None else _in_float64(service)
    return Waits(loads, targets, law, len(times))


def starting_points(
    run: Search,
    random: np.random.Generator,
    times: np.ndarray,
    trace: Trace,
    order: int,
    starts: int,
    load: float,
) -> np.ndarray:
    """The likeliest MAPs as they are, and the likeliest smaller one with a spell of overload."""
    run = dataclasses.replace(run, max_steps=min(run.max_steps, _ROUGH_STEPS))
    data, half = (trace.excerpt(SCREENING_SEGMENTS),), max(math.ceil(starts / 2), 2)
    plain = run(map_loss, TOL, map_starts(random, times, order, half), data, "likelihood").points
    found = [_coordinates(*_parameters(point)) for point in plain]
    if order > 1:
        points = _with_spare_phase(map_starts(random, times, order - 1, half))
        best = run(map_loss, TOL, points, data, "likelihood, one phase fewer").points[0]
        spells = max(half - len(plain), len(plain))
        found += [_with_overload(random, best, load, len(times)) for _ in range(spells)]
    return np.array(found)


def match(
    run: Search, points: np.ndarray, trace: Trace, waits: Waits
) -> tuple[MAP, Finalists, np.ndarray]:
    """The MAP of rate 1 that best balances likelihood and waits, the search, and its waits.

    Constant service needs a series whose length depends on the MAP, so an Erlang law stands in
    for it, and the targets are then corrected by the ratio of the two queues' waits.
    """
    constant = isinstance(waits.service, Deterministic)
    aim = waits._replace(service=erlang(_STAND_IN_ORDER, 1.0)) if constant else waits
    for _ in range(1 + _CORRECTIONS * constant):
        found = run.on_trace(matching_loss, _TOL, points, trace, "waits", aim)
        model = MAP(*_unit_rate_blocks(found.points[0], trace.grid))
        reached = np.array([_mean_wait(model, waits.service, load) for load in waits.loads])
        if constant:
            stood_in = np.array([_mean_wait(model, aim.service, load) for load in waits.loads])
            points, aim = found.points, aim._replace(targets=stood_in * waits.targets / reached)
    return model, found, reached


def matching_loss(point: Array, trace: Trace, waits: Waits) -> Array:
    """Minus the log-likelihood for each interval, plus the two penalties.

    The first is the mean squared log-ratio of the waits to their targets. The second is the square
    of Kemeny's constant, the sum of the relaxation times of the phase, over the trace's span.
    """
    D0, D1 = _unit_rate_blocks(point, trace.grid)
    reached = jax.vmap(_mean_wait, (None, None, 0))(MAP(D0, D1), waits.service, waits.loads)
    misses = jnp.log(reached / waits.targets)
    memory = jnp.trace(pivoted_inverse(stationary_vector(D0 + D1) - (D0 + D1))) - 1
    penalty = _WAIT_WEIGHT * jnp.mean(misses**2) + _MEMORY_WEIGHT * (memory / waits.span) ** 2
    return blocks_loss(D0, D1, trace) + penalty


@jax.jit
def _unit_rate_blocks(point: Array, grid: Grid) -> tuple[Array, Array]:
    """The MAP at `point`, on the clock that gives it the arrival rate of the data."""
    m = math.isqrt(len(point) // 2)
    D0, D1 = map_blocks(point.at[m:].set(_KNEE * jnp.sinh(point[m:])), grid)
    rate = stationary_vector(D0 + D1) @ D1.sum(1)
    return D0 / rate, D1 / rate


def _mean_wait(arrivals: MAP, service: Service, load: ArrayLike) -> Array:
    return Queue(arrivals, service.with_mean(load)).solve().wait.mean()


def _with_spare_phase(points: np.ndarray) -> np.ndarray:
    """The same MAPs with a last phase that is never entered.

    A square has no slope at 0, so the phase stays unused, and the smaller fit needs no compiling.
    """
    m = math.isqrt(points.shape[1] // 2)
    roots = np.zeros((len(points), m + 1, 2, m + 1))
    roots[:, :m, :, :m], roots[:, m, 1, 0] = points[:, m:].reshape(-1, m, 2, m), 1
    return np.hstack([np.pad(points[:, :m], ((0, 0), (0, 1))), roots.reshape(len(points), -1)])


def _with_overload(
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
