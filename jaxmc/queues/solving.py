"""From a queue to its result: find the model, hold it to the limits, build it, report failure."""

import copy
import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.chains.qbd import require_room
from jaxmc.core.arrays import sum_tolerance, whole_number
from jaxmc.core.compiling import in_two_stages
from jaxmc.core.kernels import kernel
from jaxmc.core.status import (
    ConvergenceError,
    Status,
    UnstableError,
    first_failure,
    is_traced,
    nan_unless,
)
from jaxmc.processes import MAP, PhaseType, renewal, trusted
from jaxmc.queues.kendall import letter
from jaxmc.queues.model import SIMULATE, Model
from jaxmc.queues.result import QueueResult
from jaxmc.queues.silence import emptied, trickling
from jaxmc.queues.table import model_of

if TYPE_CHECKING:
    from jaxmc.queues.queue import Queue

# A solve costs some hundred products of this order, which is about a minute on two cores.
MAX_PHASES = 2000
# Each of these keeps the number in the system finite at any load.
_SELF_LIMITING = {"capacity", "patience", "population", "infinite"}


def solve(queue: "Queue", terms: int | None) -> QueueResult:
    """The work of `Queue.solve`."""
    model = model_of(queue)
    cut, limited = model.cut, not _SELF_LIMITING.isdisjoint(queue._features())
    length = None if cut is None else cut.first(queue)
    if cut is not None and length is not None and terms is not None:
        length = whole_number("terms", terms, cut.fewest(queue))
    while True:
        _require_small(queue, model, length)
        form = queue if model.pad is None else model.pad(queue, length)
        built = functools.partial(_solve, limited=limited, model=model, terms=length)
        result = in_two_stages(built, form)
        result = dataclasses.replace(result, model=queue.model, terms=length)
        if cut is None or length is None or terms is not None:
            break
        if (length := cut.longer(queue, result)) is None:
            break
    if not is_traced((queue, result.status)) and not np.asarray(result.status.code) == 0:
        raise _failure(result)
    return result


def _require_small(queue: "Queue", model: Model, terms: int | None) -> None:
    try:
        if model.cut is not None and terms is not None and terms > model.cut.most:
            raise ValueError(
                f"its series needs {terms:,} terms, past the limit of {model.cut.most:,}"
            )
        blocks, phases = model.size(queue, terms)
        if phases > MAX_PHASES:
            raise ValueError(f"it has {phases:,} phases, past the limit of {MAX_PHASES:,}")
        require_room(blocks, phases)
    except ValueError as error:
        nearest = f"{model.name} with fewer servers or places, or with processes of lower order"
        if letter(queue.service) == "PH" and "servers" in queue._features():
            nearest += f", down to {model.name.replace('/PH', '/M')}, where servers add no phases"
        raise ValueError(
            f"this {queue.model} queue is too large to solve: {error}. The nearest model that "
            f"can be is {nearest}. Otherwise, {SIMULATE}"
        ) from None


@kernel
def _solve(queue: Any, limited: bool, *, model: Model, terms: int | None) -> QueueResult:
    queue = trusted(_in_one_dtype(queue))
    given = queue._status()
    queue = _as_built(queue, model)
    work = nan_unless(given.ok, _work(queue))
    load = queue.arrivals.rate * work * (1 if queue.population is None else queue.population)
    stable = (load < 1 - sum_tolerance(load.dtype)) | limited
    unit = queue.service.mean()
    arrivals, silent = trickling(queue.arrivals, unit)
    queue._set(arrivals=arrivals)

    outcome = model.build(first_failure(given, (stable, Status.UNSTABLE)), queue, terms)
    number, throughput, status = outcome.number, outcome.throughput, outcome.number.status
    # Tying a probability to the load gives it NaN derivatives after a failure, even where it is 0.
    measures: dict[str, Any] = {
        "wait": outcome.wait,
        "sojourn": outcome.sojourn,
        "utilization": throughput * work if outcome.utilization is None else outcome.utilization,
        "throughput": throughput,
        "loss_probability": outcome.loss + 0 * load,
        "abandon_probability": outcome.abandon + 0 * load,
    }
    result = QueueResult(
        number=number,
        **nan_unless(status.ok, measures),
        status=status,
        load=load,
        lost_mass=jnp.asarray(outcome.lost_mass, load.dtype),
        model=model.name,
        terms=terms,
    )
    return result if silent is None else emptied(result, silent, unit)


def _in_one_dtype(queue: "Queue") -> "Queue":
    """A model is no more exact than its narrowest part."""
    parts = [queue.arrivals, queue.service, queue.patience, queue.speeds]
    dtypes = [part.dtype for part in parts if part is not None]
    dtype = min(dtypes, key=lambda dtype: dtype.itemsize)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), queue)


def _as_built(queue: "Queue", model: Model) -> "Queue":
    """The queue in the form that `Model.build` is promised."""
    queue = copy.copy(queue)
    if isinstance(queue.arrivals, PhaseType) and model.arrivals != "G":
        queue._set(arrivals=trusted(renewal(queue.arrivals)))
    if isinstance(queue.service, MAP) and queue.service.order == 1:
        service = PhaseType(np.ones(1, queue.service.dtype), -queue.service.D1)
        queue._set(service=trusted(service))
    return queue


def _work(queue: "Queue") -> Array:
    """The time for each customer while all servers are busy, with full batches."""
    work = queue.service.mean() / queue.servers
    if queue.speeds is not None:
        work /= queue.speeds[jnp.asarray(queue.servers).astype(jnp.int32) - 1]
    return work if queue.service_batch is None else work / queue.service_batch[1]


def _failure(result: QueueResult) -> ValueError:
    if result.status == Status.UNSTABLE:
        return UnstableError(
            f"the {result.model} queue has no steady state: its load is {float(result.load):.6g}, "
            "and must be below 1; speed up the service, add servers, or set a capacity"
        )
    if result.status == Status.TRUNCATED:
        return ValueError(
            f"cutting the series of {result.model} at {result.terms:,} terms loses a probability "
            f"of {float(result.lost_mass):.3g}; pass a larger terms= to solve(). Or {SIMULATE}"
        )
    is_invalid = result.status in (Status.INVALID_PROCESS, Status.INVALID_QUEUE)
    kind = ValueError if is_invalid else ConvergenceError
    return kind(f"the {result.model} queue could not be solved. {result.status}")
