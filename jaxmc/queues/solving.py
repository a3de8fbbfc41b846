"""From a queue to its result: find the model, hold it to the limits, build it, report failure."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc.core.arrays import narrowest, negligible, sum_tolerance, whole_number
from jaxmc.core.compiling import in_two_stages
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import (
    MAX_PHASES,
    SIMULATE,
    require_at_most,
    require_room,
    warn_of_slow_solve,
)
from jaxmc.core.status import Status, first_failure, has_failed, known, nan_unless
from jaxmc.distributions.time import time_distribution
from jaxmc.processes.arrivals import MAP, MarkovianArrivals, renewal
from jaxmc.processes.discrete import DiscreteMAP, SlotLaw
from jaxmc.processes.law import trusted
from jaxmc.processes.phase_type import PhaseType
from jaxmc.queues.model import Model, Outcome, unit_near
from jaxmc.queues.result import QueueResult, failure
from jaxmc.queues.station import Station, letter
from jaxmc.queues.table import model_of

# Each of these keeps the number in the system finite at any load.
_SELF_LIMITING = {"capacity", "patience", "general patience", "population", "infinite"}
# Each longer series is compiled anew, so few lengths should be tried.
_GROWTH = 4
# Within the limits, a solve with no more phases is always quick.
_FEW_PHASES = 500


class _Solved(NamedTuple):
    """A result, and whether a longer series would improve it."""

    result: QueueResult
    wants_more: Array

    @property
    def status(self) -> Status:
        return self.result.status


def solve(queue: Station, terms: int | None) -> QueueResult:
    """The work of `Queue.solve`."""
    model = model_of(queue)
    rule, limited = model.truncation, not _SELF_LIMITING.isdisjoint(queue._features())
    length = None if rule is None else rule.first(queue)
    if rule is not None and length is not None and terms is not None:
        length = whole_number("terms", terms, rule.fewest(queue))
    while True:
        _require_small(queue, model, length)
        form = queue if model.pad is None else model.pad(queue, length)
        built = functools.partial(_solve, limited=limited, model=model, terms=length)
        result, wants_more = in_two_stages(built, form)
        if rule is None or length is None or terms is not None or not known(wants_more):
            break
        if (longer := min(_GROWTH * length, rule.longest(queue))) <= length:
            break
        length = longer
    result._set(model=queue.model, terms=length)
    if has_failed(result.status, queue):
        too_short = (
            f"truncating the series of {result.model} at {length or 0:,} terms loses a probability "
            f"of {float(result.lost_mass):.3g}; pass a larger terms= to solve(). Or {SIMULATE}"
        )
        cure = "speed up the service, add servers, or set a capacity"
        raise failure(result, cure=cure, causes={Status.TRUNCATED: too_short})
    return result


def _require_small(queue: Station, model: Model, terms: int | None) -> None:
    try:
        if model.truncation is not None and terms is not None:
            require_at_most(model.truncation.most, terms, "terms", of="its series")
        blocks, phases = model.size(queue, terms)
        require_at_most(MAX_PHASES, phases, "phases")
        require_room(blocks, phases)
    except ValueError as error:
        nearest = f"{model.name} with fewer servers or places, or with processes of lower order"
        if letter(queue.service) == "PH" and "servers" in queue._features():
            nearest += f", down to {model.name.replace('/PH', '/M')}, where servers add no phases"
        raise ValueError(
            f"this {queue.model} queue is too large to solve: {error}. The nearest model that "
            f"can be is {nearest}. Otherwise, {SIMULATE}"
        ) from None
    if phases > _FEW_PHASES:
        warn_of_slow_solve(f"this {queue.model} queue", blocks=blocks, phases=phases)


@kernel
def _solve(queue: Any, limited: bool, *, model: Model, terms: int | None) -> _Solved:
    parts = [queue.arrivals, queue.service, queue.patience, queue.speeds]
    dtype = narrowest(*(part for part in parts if part is not None))
    queue = trusted(jax.tree.map(lambda leaf: leaf.astype(dtype), queue))
    given, service_time = queue._status(), queue.service.mean()
    unit = jnp.ones((), dtype) if isinstance(queue.service, SlotLaw) else unit_near(service_time)
    queue, service_time = _as_built(queue, model, unit), service_time / unit

    work = nan_unless(given.ok, service_time / _service_capacity(queue))
    load = queue.arrivals.rate * work * (1 if queue.population is None else queue.population)
    stable = (load < 1 - sum_tolerance(dtype)) | limited
    arrivals, is_idle = _with_light_traffic(queue.arrivals, service_time)
    queue._set(arrivals=arrivals)
    outcome = model.build(first_failure(given, (stable, Status.UNSTABLE)), queue, terms)

    mean_sojourn = _or(outcome.mean_sojourn, outcome.mean_wait + service_time)
    # Tying a probability to the load gives it NaN derivatives after a failure, even where it is 0.
    outcome = outcome._replace(
        utilization=_or(outcome.utilization, outcome.throughput * work),
        loss=outcome.loss + 0 * load,
        abandon=outcome.abandon + 0 * load,
    )
    outcome = outcome if is_idle is None else _without_light_traffic(outcome, is_idle)
    status, remainder = outcome.number.status, outcome.remainder
    measures: dict[str, Any] = {
        "wait": time_distribution(status, outcome.wait, mean=outcome.mean_wait, unit=unit),
        "sojourn": time_distribution(status, outcome.sojourn, mean=mean_sojourn, unit=unit),
        "utilization": outcome.utilization,
        "throughput": outcome.throughput / unit,
        "loss_probability": outcome.loss,
        "abandon_probability": outcome.abandon,
    }
    result = QueueResult(
        number=outcome.number,
        **nan_unless(status.ok, measures),
        status=status,
        load=load,
        lost_mass=jnp.asarray(remainder.mass, dtype),
        model=model.name,
        terms=terms,
    )
    can_improve = status.ok | (status == Status.TRUNCATED)
    return _Solved(result, can_improve & ~jnp.asarray(remainder.is_negligible))


def _or(value: Array | None, default: Array) -> Array:
    return default if value is None else value


def _as_built(queue: Station, model: Model, unit: Array) -> Station:
    """The queue in the form that `Model.build` is promised, with `unit` as its unit of time."""
    queue = copy.copy(queue)
    if isinstance(queue.arrivals, PhaseType) and model.arrivals != "G":
        queue._set(arrivals=trusted(renewal(queue.arrivals)))
    if isinstance(queue.service, MAP) and queue.service.order == 1:
        service = PhaseType(np.ones(1, queue.service.dtype), -queue.service.D1)
        queue._set(service=trusted(service))
    for name in ("arrivals", "service", "patience"):
        if (law := getattr(queue, name)) is not None and not isinstance(law, SlotLaw):
            queue._set(**{name: law._stretched(1 / unit)})
    return queue


def _service_capacity(queue: Station) -> Array | float:
    """The services' worth of work that all servers do together, with full batches."""
    capacity = queue.servers * (1 if queue.service_batch is None else queue.service_batch[1])
    if queue.speeds is None:
        return capacity
    return capacity * queue.speeds[jnp.asarray(queue.servers).astype(jnp.int32) - 1]


def _with_light_traffic(arrivals: Any, service_time: Array) -> tuple[Any, Array | None]:
    """The arrivals to solve with, and whether there were none, or `None` if there must be some.

    Without arrivals a wait is 0 / 0. So such a queue gets Poisson arrivals at a rate far below
    rounding, which gives the light-traffic limit of every measure and of its derivative.
    """
    rate = lax.stop_gradient(negligible(service_time.dtype) / service_time)
    if isinstance(arrivals, MarkovianArrivals):
        D = arrivals.blocks
        is_idle = ~D[1:].any()
        added = jnp.where(is_idle, rate, 0) * np.eye(D.shape[-1], dtype=D.dtype)
        return arrivals._with_blocks(D.at[0].add(-added).at[1].add(added)), is_idle
    if isinstance(arrivals, DiscreteMAP):
        is_idle = ~arrivals.D1.any()
        return arrivals._with(D1=arrivals.D1 + jnp.where(is_idle, rate, 0) * arrivals.D0), is_idle
    return arrivals, None


def _without_light_traffic(outcome: Outcome, is_idle: Array) -> Outcome:
    """If `is_idle`, what only the added arrivals kept from 0 is 0. Its derivative stays."""
    faint = negligible(outcome.throughput.dtype) ** 0.5

    def cleared(x: Any) -> Any:
        return x - lax.stop_gradient(jnp.where(is_idle & (x < faint), x, 0))

    number: Any = outcome.number
    tail = None if number.tail is None else number.tail.with_source(cleared(number.tail.source))
    # A law that lists its levels on demand keeps its mean apart.
    mean = {"average": cleared(number.average)} if hasattr(number, "average") else {}
    number = dataclasses.replace(number, head=cleared(number.head), tail=tail, **mean)
    names = "throughput", "mean_wait", "utilization", "loss", "abandon"
    return outcome._replace(number=number, **{n: cleared(getattr(outcome, n)) for n in names})
