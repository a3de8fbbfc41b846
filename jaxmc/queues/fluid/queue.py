"""A buffer of fluid, which fills and drains at rates that follow a Markov chain."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.fluid import unlimited_fluid
from jaxmc.chains.fluid_buffer import FiniteFluid, finite_fluid
from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, negligible, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import MAX_PHASES, require_at_most
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import (
    Status,
    first_failure,
    has_failed,
    is_traced,
    nan_unless,
)
from jaxmc.core.summary import Summary
from jaxmc.distributions.matrix_exponential import PhaseTypeTime
from jaxmc.distributions.time import FluidLevel, Representation, TimeDistribution, time_distribution
from jaxmc.distributions.transform import ExpandedTime
from jaxmc.linalg.inverse import sojourn_times
from jaxmc.linalg.stationary import stationary_vector
from jaxmc.processes.generators import balanced, clipped, closed_class, require_steady_arrivals
from jaxmc.queues.fluid.laws import BufferedAmount, BufferedDraining, Draining
from jaxmc.queues.model import unit_near
from jaxmc.queues.result import failure

# A finite buffer keeps 128 matrices of this order, which is 370 MB.
_MAX_PHASES_WITH_CAPACITY = 600
# Up to this order, the chain of pairs of phases is quicker than inverting a sojourn's transform.
_MAX_PHASES_IN_PAIRS = 12
# Flows that differ by no more than this many roundings were meant to be equal.
_ROUNDINGS = 4
_CAUSES = {
    Status.REDUCIBLE: (
        "inflow equals outflow in every lasting phase, so the level stays wherever it starts"
    ),
    Status.TRUNCATED: (
        "the capacity is too large beside what flows in one phase for this precision to resolve "
        "both; pass capacity=None for a buffer with no limit"
    ),
}


class FluidResult(Summary):
    """The steady state of a `FluidQueue`.

    Attributes:
        level: The amount in the buffer at a random time. `level.cdf(0)` is the chance of none.
        sojourn: The time that a drop spends in the buffer, of those that are let in.
        utilization: The throughput as a share of the mean outflow rate.
        throughput: The amount that leaves in unit time.
        loss_probability: The share of the inflow that spills from a full buffer.
        status: Why the rest holds or does not. After a failure all of the above is NaN.
        load: The mean inflow over the mean outflow rate. A failed solve reports it too.
        model: The kind of queue.

    Example:
        >>> result = jaxmc.FluidQueue([[-1, 1], [3, -3]], [0, 2], 1).solve()
        >>> print(f"{result.load:.2f} {result.level.cdf(0):.2f} {result.sojourn.mean():.2f}")
        0.50 0.50 0.50
    """

    level: TimeDistribution
    sojourn: TimeDistribution
    utilization: Float[Array, ""]
    throughput: Float[Array, ""]
    loss_probability: Float[Array, ""]
    status: Status
    load: Float[Array, ""]
    model: str = static()

    def _title(self) -> str:
        return f"{self.model} queue"

    def _rows(self) -> dict[str, Any]:
        return {
            "load": self.load,
            "utilization": self.utilization,
            "throughput": self.throughput,
            "loss probability": self.loss_probability,
            "mean level": self.level.mean(),
            "mean sojourn": self.sojourn.mean(),
        }


class FluidQueue(Pytree):
    """A first-in, first-out buffer of fluid, whose flows follow the phase of a Markov chain.

    Args:
        generator: The generator of the phase.
        inflow: The rate at which fluid arrives in each phase.
        outflow: The rate at which it leaves in each phase while there is any, or one rate for all.
        capacity: The most that the buffer holds; what does not fit is lost. `None` is no limit.

    Example:
        >>> source = [[-1, 1], [3, -3]]
        >>> print(f"{jaxmc.FluidQueue(source, inflow=[0, 2], outflow=1).solve().level.mean():.2f}")
        0.25
    """

    generator: Float[Array, "n n"]
    inflow: Float[Array, " n"]
    outflow: Float[Array, " *n"]
    capacity: Float[Array, ""] | None

    def __init__(self, generator: Any, inflow: Any, outflow: Any, capacity: Any = None) -> None:
        given = {"generator": generator, "inflow": inflow, "outflow": outflow}
        if capacity is not None and not (isinstance(capacity, float) and capacity == np.inf):
            given["capacity"] = checks.scalar("capacity", capacity, checks.positive)
        arrays = checks.real_arrays(**given)
        generator, inflow, outflow, *limit = arrays
        n = checks.order_of("generator", generator, 2)
        _require_small(n, has_capacity=bool(limit))
        by_phase = f"a vector of {n} rates, one for each phase (of a matrix, pass the diagonal)"
        checks.require_shape("inflow", inflow, (n,), by_phase)
        checks.require_shape("outflow", outflow, (n,)[: outflow.ndim], f"one rate, or {by_phase}")
        fields = checks.guard(_rules, *arrays)
        if not is_traced(arrays):
            _require_steady_flows(generator, inflow, outflow)
        self._set(**{"capacity": None} | dict(zip(given, fields, strict=True)))

    @property
    def model(self) -> str:
        """The kind of queue."""
        return "fluid" if self.capacity is None else "finite fluid"

    def solve(self) -> FluidResult:
        """The steady state.

        Raises:
            UnstableError: There is no capacity, and the load is 1 or more.
            ValueError: The steady state is not unique, or could not be found. With traced
                parameters these are a `status` and NaN instead.
        """
        outflow = self.outflow
        if self.generator.ndim != 2:
            raise ValueError("this FluidQueue holds a batch of models; solve it under jax.vmap")
        is_steady = outflow.size == 1 or (
            not is_traced(outflow) and np.ptp(np.asarray(outflow)) == 0
        )
        result = _solve(self, has_steady_outflow=bool(is_steady))
        if has_failed(result.status, self):
            raise failure(result, cure="raise the outflow, or set a capacity", causes=_CAUSES)
        return result


def _require_small(phases: int, *, has_capacity: bool) -> None:
    most = _MAX_PHASES_WITH_CAPACITY if has_capacity else MAX_PHASES
    name = "this fluid queue" + " with a capacity" * has_capacity
    cure = "where sources are alike, let the phase count how many are in each state"
    require_at_most(most, phases, "phases", of=name, cure=cure)


def _rules(generator: Any, inflow: Any, outflow: Any, *limit: Any) -> Iterator[checks.Rule]:
    yield from checks.moves("generator", generator)
    yield checks.zero_row_sums("generator", generator, 0)
    yield checks.non_negative("inflow", inflow)
    yield checks.non_negative("outflow", outflow)
    yield from (checks.positive("capacity", capacity) for capacity in limit)


def _require_steady_flows(generator: np.ndarray, inflow: np.ndarray, outflow: np.ndarray) -> None:
    lasting = closed_class(generator > 0, 0)
    if not lasting.all():
        require_steady_arrivals("generator", generator[None])
    for name, flow in (("inflow", inflow), ("outflow", outflow)):
        if not (lasting & (flow > 0)).any():
            raise ValueError(
                f"{name} is 0 in every phase that the chain keeps returning to, so nothing passes "
                "through the buffer; make it positive in at least one"
            )


class _Flows(NamedTuple):
    """A queue as it is solved. `outflow` has a rate for each phase, and `speed` is the only one."""

    generator: Array
    inflow: Array
    outflow: Array
    drifts: Array
    phases: Array
    speed: Array | None


class _Contents(NamedTuple):
    """The level and the sojourn, in the units of the solve."""

    status: Status
    level: Representation
    sojourn: Representation
    mean_level: Array
    throughput: Array
    spilled: Array


@kernel
def _solve(queue: FluidQueue, *, has_steady_outflow: bool) -> FluidResult:
    # Like a process, a queue that an optimiser has stepped is read as the nearest valid one.
    generator, inflow = balanced(queue.generator[None])[0], clipped(queue.inflow)
    outflow = clipped(jnp.broadcast_to(queue.outflow, inflow.shape))
    phases = stationary_vector(generator)
    # The units of the solve: about the mean time between jumps, and the greatest outflow.
    time, flow = 1 / unit_near(-phases @ generator.diagonal()), unit_near(outflow.max())
    generator, inflow, outflow = generator * time, inflow / flow, outflow / flow

    drifts = inflow - outflow
    is_rounding = abs(drifts) <= _ROUNDINGS * epsilon(drifts.dtype) * inflow
    drifts -= lax.stop_gradient(jnp.where(is_rounding, drifts, 0))
    speed = outflow[0] if has_steady_outflow else None
    flows = _Flows(generator, inflow, outflow, drifts, phases, speed)
    offered, drain = phases @ inflow, phases @ outflow
    rare = negligible(drifts.dtype)
    valid = (offered > rare * inflow.max()) & (drain > rare * outflow.max())
    load = offered / drain
    if queue.capacity is None:
        stable = load < 1 - sum_tolerance(load.dtype)
        status = first_failure((valid, Status.INVALID_PROCESS), (stable, Status.UNSTABLE))
        contents = _without_limit(status, flows)
    else:
        status = first_failure((valid & (queue.capacity > 0), Status.INVALID_PROCESS))
        contents = _with_limit(flows, queue.capacity / (time * flow))

    status, mean = first_failure(status, contents.status), contents.mean_level
    measures: dict[str, Any] = {
        "level": FluidLevel(status, time * flow * mean, contents.level, time * flow),
        "sojourn": time_distribution(
            status, contents.sojourn, mean=mean / contents.throughput, unit=time
        ),
        "utilization": contents.throughput / drain,
        "throughput": contents.throughput * flow,
        "loss_probability": contents.spilled / offered,
    }
    return FluidResult(
        **nan_unless(status.ok, measures), status=status, load=load, model=queue.model
    )


def _without_limit(status: Status, flows: _Flows) -> _Contents:
    """A drop finds the level of a random time, weighted by the inflow, and waits for it to go."""
    law = unlimited_fluid(
        status, flows.generator, flows.drifts, flows.phases, negligible(flows.phases.dtype)
    )
    start, offered = law.start.sum(1), flows.phases @ flows.inflow
    mean = (start @ sojourn_times(law.rates, law.exits)).sum()
    level = PhaseTypeTime(law.empty.sum(), start, law.rates, law.exits)

    found, at_once = law.start * flows.inflow / offered, law.empty @ flows.inflow / offered
    draining = Draining(found, law.rates, law.exits, flows.generator, flows.outflow)
    sojourn: Representation
    if flows.speed is not None:
        rates, exits = flows.speed * law.rates, flows.speed * law.exits
        sojourn = PhaseTypeTime(at_once, found.sum(1), rates, exits)
    elif draining.order <= _MAX_PHASES_IN_PAIRS:
        sojourn = PhaseTypeTime(at_once, *draining.on_pairs())
    else:
        sojourn = ExpandedTime(at_once, found.sum(), draining)
    return _Contents(law.status, level, sojourn, mean, throughput=offered, spilled=0 * offered)


def _with_limit(flows: _Flows, capacity: Array) -> _Contents:
    """A full buffer lets in only as much as leaves."""
    buffer, status = finite_fluid(flows.generator, flows.drifts / capacity)
    ones, rises = jnp.ones_like(flows.inflow), flows.drifts > 0
    level, mean, total = _weighted(buffer, ones, ones, capacity)
    spilled = buffer.full @ jnp.where(rises, flows.drifts, 0) / total

    let_in = jnp.where(rises, flows.outflow, flows.inflow)
    longest = capacity / (1 if flows.speed is None else flows.speed)
    found, _, accepted = _weighted(buffer, flows.inflow, let_in, longest)
    throughput = accepted / total
    sojourn: Representation = found
    if flows.speed is None:
        shares, speeds = (found.weights, let_in / accepted), flows.outflow / capacity
        sojourn = BufferedDraining(buffer, *shares, speeds, mean / throughput)
    return _Contents(status, level, sojourn, mean, throughput, spilled)


def _weighted(
    buffer: FiniteFluid, weights: Array, when_full: Array, limit: Array
) -> tuple[BufferedAmount, Array, Array]:
    """The law of `limit` times the level with weighted phases, its mean, and the total weight."""
    empty, full = buffer.empty @ weights, buffer.full @ when_full
    inside, first = buffer.moments(weights, 1)
    total = empty + inside + full
    law = BufferedAmount(
        buffer, weights / total, empty / total, inside / total, full / total, limit
    )
    return law, limit * (first + full) / total, total
