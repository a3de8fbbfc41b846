"""A buffer of fluid, which fills and drains at rates that follow a Markov chain."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import checks
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import (
    ConvergenceError,
    Status,
    UnstableError,
    is_traced,
)
from jaxmc.core.summary import Summary, show
from jaxmc.processes.paths import closed_class, require_steady_arrivals
from jaxmc.queues.fluid.results import solve_fluid
from jaxmc.queues.times import TimeDistribution

# As for a `Queue`: about a minute on two cores. A finite buffer keeps 128 matrices of this order,
# which is 370 MB at the second limit.
_MAX_PHASES, _MAX_PHASES_WITH_CAPACITY = 2000, 600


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

    def _rows(self) -> dict[str, str]:
        return {
            "load": show(self.load),
            "utilization": show(self.utilization),
            "throughput": show(self.throughput),
            "loss probability": show(self.loss_probability),
            "mean level": show(self.level.mean()),
            "mean sojourn": show(self.sojourn.mean()),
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
        fields = solve_fluid(self, has_steady_outflow=bool(is_steady))
        result = FluidResult(**fields, model=self.model)
        if not is_traced((self, result.status)) and np.asarray(result.status.code) != 0:
            raise _failure(result)
        return result


def _require_small(phases: int, *, has_capacity: bool) -> None:
    most = _MAX_PHASES_WITH_CAPACITY if has_capacity else _MAX_PHASES
    if phases > most:
        raise ValueError(
            f"this fluid queue has {phases:,} phases, past the limit of {most:,}"
            f"{' with a capacity' * has_capacity}; where sources are alike, let the phase count "
            "how many are in each state"
        )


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


def _failure(result: FluidResult) -> ValueError:
    if result.status == Status.UNSTABLE:
        return UnstableError(
            f"the fluid queue has no steady state: its load is {float(result.load):.6g}, and must "
            "be below 1; raise the outflow, or set a capacity"
        )
    if result.status == Status.REDUCIBLE:
        return ValueError(
            "inflow equals outflow in every lasting phase, so the level stays wherever it starts"
        )
    if result.status == Status.TRUNCATED:
        return ValueError(
            "the capacity is too large beside what flows in one phase for this precision to "
            "resolve both; pass capacity=None for a buffer with no limit"
        )
    kind = ValueError if result.status == Status.INVALID_PROCESS else ConvergenceError
    return kind(f"the fluid queue could not be solved. {result.status}")
