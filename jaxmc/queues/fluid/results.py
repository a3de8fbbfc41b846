"""From the steady state of a fluid to the measures of its queue."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.chains.fluid import unbounded
from jaxmc.chains.fluid_buffer import Buffer, bounded
from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.status import (
    Status,
    first_failure,
    nan_unless,
)
from jaxmc.linalg import sojourn_times, stationary_vector
from jaxmc.processes.normalizing import balanced, clipped
from jaxmc.queues.fluid.laws import AbsorbedAmount, BufferedAmount, BufferedDraining, Draining
from jaxmc.queues.inverted import InvertedTime
from jaxmc.queues.times import TimeDistribution, negligible

if TYPE_CHECKING:
    from jaxmc.queues.fluid.queue import FluidQueue

# Up to this order, the chain of pairs of phases is quicker than inverting a sojourn's transform.
_MAX_PHASES_IN_PAIRS = 12
# Flows that differ by no more than this many roundings were meant to be equal.
_ROUNDINGS = 4


class _Flows(NamedTuple):
    """A queue as it is solved. `outflow` has a rate for each phase, and `speed` is the only one."""

    generator: Array
    inflow: Array
    outflow: Array
    drifts: Array
    phases: Array
    speed: Array | None


class _Outcome(NamedTuple):
    level: AbsorbedAmount | BufferedAmount
    sojourn: TimeDistribution
    throughput: Array
    spilled: Array


@kernel
def solve_fluid(queue: "FluidQueue", *, has_steady_outflow: bool) -> dict[str, Any]:
    """The fields of a `FluidResult`, but for its model."""
    # Like a process, a queue that an optimiser has stepped is read as the nearest valid one.
    generator, inflow = balanced(queue.generator[None])[0], clipped(queue.inflow)
    outflow = clipped(jnp.broadcast_to(queue.outflow, inflow.shape))
    drifts = inflow - outflow
    is_rounding = abs(drifts) <= _ROUNDINGS * epsilon(drifts.dtype) * inflow
    drifts -= lax.stop_gradient(jnp.where(is_rounding, drifts, 0))
    phases = stationary_vector(generator)
    speed = outflow[0] if has_steady_outflow else None
    flows = _Flows(generator, inflow, outflow, drifts, phases, speed)

    offered, drain = phases @ inflow, phases @ outflow
    rare = negligible(drifts.dtype)
    valid = (offered > rare * inflow.max()) & (drain > rare * outflow.max())
    load = offered / drain
    if queue.capacity is None:
        stable = load < 1 - sum_tolerance(load.dtype)
        status = first_failure((valid, Status.INVALID_PROCESS), (stable, Status.UNSTABLE))
        outcome = _without_limit(status, flows)
    else:
        status = first_failure((valid & (queue.capacity > 0), Status.INVALID_PROCESS))
        outcome = _with_limit(status, flows, queue.capacity)
    status, throughput = outcome.level.status, outcome.throughput
    measures = {
        "level": dataclasses.replace(outcome.level, _is_level=True),
        "sojourn": outcome.sojourn,
        "utilization": throughput / drain,
        "throughput": throughput,
        "loss_probability": outcome.spilled / offered,
    }
    return nan_unless(status.ok, measures) | {"status": status, "load": load}


def _without_limit(status: Status, flows: _Flows) -> _Outcome:
    """A drop finds the level of a random time, weighted by the inflow, and waits for it to go."""
    law = unbounded(flows.generator, flows.drifts, flows.phases, negligible(flows.phases.dtype))
    status = first_failure(status, law.status)
    start, offered = law.start.sum(1), flows.phases @ flows.inflow
    mean = (start @ sojourn_times(law.rates, law.exits)).sum()
    level = AbsorbedAmount(status, mean, law.empty.sum(), start, law.rates, law.exits)

    found, at_once = law.start * flows.inflow / offered, law.empty @ flows.inflow / offered
    draining = Draining(found, law.rates, law.exits, flows.generator, flows.outflow)
    known = status, mean / offered, at_once
    sojourn: TimeDistribution
    if flows.speed is not None:
        rates, exits = flows.speed * law.rates, flows.speed * law.exits
        sojourn = AbsorbedAmount(*known, found.sum(1), rates, exits)
    elif draining.order <= _MAX_PHASES_IN_PAIRS:
        sojourn = AbsorbedAmount(*known, *draining.on_pairs())
    else:
        sojourn = InvertedTime(*known, found.sum(), draining)
    return _Outcome(level, sojourn, offered, 0 * offered)


def _with_limit(status: Status, flows: _Flows, capacity: Array) -> _Outcome:
    """A full buffer lets in only as much as leaves."""
    buffer, solved = bounded(flows.generator, flows.drifts / capacity)
    status = first_failure(status, solved)
    ones, rises = jnp.ones_like(flows.inflow), flows.drifts > 0
    level, total = _weighted(status, buffer, ones, ones, capacity)
    spilled = buffer.full @ jnp.where(rises, flows.drifts, 0) / total

    let_in = jnp.where(rises, flows.outflow, flows.inflow)
    longest = capacity / (1 if flows.speed is None else flows.speed)
    sojourn, accepted = _weighted(status, buffer, flows.inflow, let_in, longest)
    throughput = accepted / total
    if flows.speed is not None:
        return _Outcome(level, sojourn, throughput, spilled)
    shares, speeds = (sojourn.weights, let_in / accepted), flows.outflow / capacity
    draining = BufferedDraining(status, level.mean() / throughput, buffer, *shares, speeds)
    return _Outcome(level, draining, throughput, spilled)


def _weighted(
    status: Status, buffer: Buffer, weights: Array, when_full: Array, limit: Array
) -> tuple[BufferedAmount, Array]:
    """The law of `limit` times the level, with each phase weighted; and the total weight."""
    empty, full = buffer.empty @ weights, buffer.full @ when_full
    inside, first = buffer.moments(weights, 1)
    total = empty + inside + full
    mean, shares = limit * (first + full) / total, (empty / total, inside / total, full / total)
    return BufferedAmount(status, mean, buffer, weights / total, *shares, limit), total
