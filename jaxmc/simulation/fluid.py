"""Follow the level of a `FluidQueue` along one path of its phase."""

import bisect
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core.kernels import kernel
from jaxmc.core.status import Status
from jaxmc.distributions.samples import AtomTolerance, Observed
from jaxmc.linalg import stationary_vector
from jaxmc.queues.fluid.queue import FluidQueue
from jaxmc.simulation import convergence
from jaxmc.simulation.convergence import (
    DiagnosedRun,
    PowerSums,
    RunLength,
    require_stable,
    require_valid,
)
from jaxmc.simulation.recursion import Times
from jaxmc.simulation.result import FluidSimulation, in_sections

# The share of the time that may belong to phases which a run never entered.
_UNSEEN = 1e-3

_stationary = kernel(stationary_vector)


def simulate_fluid(queue: FluidQueue, key: PRNGKeyArray, length: RunLength) -> DiagnosedRun:
    """The level is linear during each stay in a phase. It is read at one random time in each."""
    generator = np.asarray(queue.generator, float)
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(queue))
    code = (Status.OK if is_finite else Status.NOT_FINITE).code
    require_valid(queue, Status(jnp.full(generator.shape[:-2], code)))
    inflows, outflows = (
        np.broadcast_to(np.asarray(flow, float).clip(0), len(generator))
        for flow in (queue.inflow, queue.outflow)
    )
    capacity = math.inf if queue.capacity is None else float(queue.capacity)
    shares = np.asarray(_stationary(queue.generator), float)
    load = float(shares @ inflows / (shares @ outflows))
    if capacity == math.inf:
        require_stable(queue, load)

    random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    phases, stays = _path(generator, int(shares.argmax()), random, length.total)
    inflow, outflow = inflows[phases], outflows[phases]
    rise = (inflow - outflow) * stays
    reflected = itertools.accumulate(
        rise.data, lambda level, step: min(max(level + step, 0.0), capacity), initial=0.0
    )
    before = np.fromiter(reflected, float, length.total + 1)[:-1]
    spilt, unused = np.maximum(before + rise - capacity, 0), np.maximum(-before - rise, 0)

    part = random.random(length.total)
    level = np.clip(before + part * rise, 0, capacity)
    let_in = np.where(level < capacity, inflow, np.minimum(inflow, outflow)) * stays
    sojourn = _draining_times(level, part, stays, outflow)
    is_drop = (let_in > 0) & np.isfinite(sojourn)
    tolerance = AtomTolerance.of(queue)

    def levels(stretch: slice) -> Observed:
        values = level[stretch]
        return Observed(values, stays[stretch], Status.OK, len(values), "level", tolerance)

    def measures(stretch: slice) -> FluidSimulation:
        time, drops = stays[stretch], is_drop[stretch]
        offered, drainable = time @ inflow[stretch], time @ outflow[stretch]
        drained = drainable - unused[stretch].sum()
        times, volumes = sojourn[stretch][drops], let_in[stretch][drops]
        return FluidSimulation(
            level=levels(stretch),
            sojourn=Observed(times, volumes, Status.OK, len(times), "time", tolerance),
            utilization=drained / drainable if drainable else 0.0,
            throughput=drained / time.sum(),
            loss_probability=spilt[stretch].sum() / offered if offered else 0.0,
            load=load,
            status=Status.OK,
            settled=reason is None,
            model=queue.model,
            _sections=(),
        )

    if shares[np.unique(phases[length.counted])].sum() <= 1 - _UNSEEN:
        reason: str | None = "the run never entered a phase that holds much of the time"
    else:
        reason = convergence.correlation(levels, length.counted)
    if capacity == math.inf:
        times = shares * stays[length.counted].sum()
        overloads = PowerSums.of_overloads(times, generator, inflows - outflows)
        reason = reason or overloads.tail(2, "stays in a phase that fills the buffer")
    return DiagnosedRun(in_sections(measures, length.counted), reason)


def _path(
    generator: np.ndarray, first: int, random: np.random.Generator, count: int
) -> tuple[np.ndarray, Times]:
    """Successive phases, and the time spent in each. A phase with no exit jumps to itself."""
    rates = np.maximum(generator, 0)
    rates += np.diag(rates.sum(1) == 0)
    cumulative = np.cumsum(rates, 1)
    thresholds = (cumulative / cumulative[:, -1:]).tolist()
    walk = itertools.accumulate(
        random.random(count - 1).data,
        lambda phase, uniform: bisect.bisect(thresholds[phase], uniform),
        initial=first,
    )
    phases = np.fromiter(walk, int, count)
    return phases, random.standard_exponential(count) / cumulative[phases, -1]


def _draining_times(level: Times, part: Times, stays: Times, outflow: Times) -> Times:
    """How long the outflow takes to remove `level`, from this `part` of the way through each stay.

    It is `inf` where the run ends first.
    """
    clock, removed = (np.append(0, np.cumsum(each)) for each in (stays, stays * outflow))
    goal = removed[:-1] + part * stays * outflow + level
    ends = np.interp(goal, removed, clock, right=np.inf)
    times = np.where(level > 0, ends - (clock[:-1] + part * stays), 0)
    # At one outflow throughout, the time is known without the rounding of the clock. That keeps
    # the atom of the drops that find the buffer full.
    changes = np.append(np.flatnonzero(np.diff(outflow)) + 1, len(outflow))
    next_change = changes.repeat(np.diff(changes, prepend=0))
    is_steady = (goal <= removed[next_change]) & (outflow > 0)
    return np.divide(level, outflow, out=times, where=is_steady)
