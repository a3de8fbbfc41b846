"""Estimate the steady state of any queue from one long run."""

import warnings
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxmc.core.arrays import whole_number
from jaxmc.core.status import is_traced
from jaxmc.queues import Queue
from jaxmc.queues.fluid.queue import FluidQueue
from jaxmc.queues.multiclass.queue import MulticlassQueue
from jaxmc.simulation.fluid import simulate_fluid
from jaxmc.simulation.queues import RunLength, simulate_classes, simulate_queue
from jaxmc.simulation.replay import as_key
from jaxmc.simulation.result import Simulation

__all__ = ["Simulation", "simulate"]

# Fewer leave too little in each section. A customer takes about 150 bytes: 3 GB at the limit.
_LEAST_CUSTOMERS, _MOST_CUSTOMERS = 1000, 20_000_000
# The run starts empty, and nobody follows its last customers, so neither end is typical.
_WARM_UP, _COOL_DOWN = 0.1, 0.02


def simulate(
    queue: Any, *, key: PRNGKeyArray, customers: int = 1_000_000, warmup: int | None = None
) -> Any:
    """Run a queue on random draws, and return a `Simulation`: its measures, with standard errors.

    It takes every queue, also one that `solve` refuses. It warns if the run is too short for the
    standard errors to hold. The work is done on the host, so it cannot be traced.

    Args:
        queue: A `Queue`, `MulticlassQueue` or `FluidQueue`.
        key: The source of the draws. Queues that differ only in their servers get the same ones.
        customers: How many arrivals to measure. For a fluid, how many changes of phase.
        warmup: How many to let pass before those. The default is a tenth as many.

    Raises:
        UnstableError: Nothing limits the number in the system, and the load is 1 or more.

    Example:
        >>> queue = jaxmc.Queue(jaxmc.poisson(0.5), jaxmc.Deterministic(1.0))
        >>> run = jaxmc.simulate(queue, key=jax.random.key(0), customers=100_000)
        >>> print(f"{run.wait.mean():.1f}")
        0.5
    """
    if is_traced((queue, key)):
        raise ValueError(
            "simulate needs a concrete queue and key: call it outside jit, vmap and grad"
        )
    engine, key, length = _engine(queue), as_key(key), _length(customers, warmup)
    with jax.core.eval_context():
        run, reason = engine(queue, key, length)
    if reason is not None:
        warnings.warn(
            f"{int(customers):,} customers are too few for the {queue.model} queue to settle: "
            f"{reason}. The measures may be further off than their standard errors say; raise "
            "customers=",
            stacklevel=2,
        )
    return run


def _engine(queue: Any) -> Any:
    if isinstance(queue, Queue):
        return simulate_queue
    if isinstance(queue, MulticlassQueue):
        return simulate_classes
    if isinstance(queue, FluidQueue):
        return simulate_fluid
    raise ValueError(
        f"queue must be a Queue, MulticlassQueue or FluidQueue, got {type(queue).__name__}"
    )


def _length(customers: int, warmup: int | None) -> RunLength:
    customers = whole_number("customers", customers, _LEAST_CUSTOMERS)
    first = int(_WARM_UP * customers) if warmup is None else whole_number("warmup", warmup, 0)
    if max(customers, first) > _MOST_CUSTOMERS:
        raise ValueError(
            f"customers and warmup may each be at most {_MOST_CUSTOMERS:,}, the limit of one run; "
            "average runs with different keys"
        )
    return RunLength(slice(first, first + customers), first + int((1 + _COOL_DOWN) * customers))
