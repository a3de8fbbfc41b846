"""A queue without arrivals, as the limit of light traffic.

Its waits are 0 / 0. So it is solved with a trickle of arrivals, which gives the limits of all
measures and of their derivatives, and what the trickle has added is then taken off.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.processes.arrivals import with_trickle
from jaxmc.processes.discrete import DiscreteMAP
from jaxmc.processes.markovian import MarkovianArrivals
from jaxmc.queues.result import QueueResult
from jaxmc.queues.times import negligible


def trickling(arrivals: Any, service_time: Array) -> tuple[Any, Array | None]:
    """The arrivals to solve with, and whether there were none, or `None` if there must be some."""
    rate = lax.stop_gradient(negligible(service_time.dtype) / service_time)
    if isinstance(arrivals, MarkovianArrivals):
        return with_trickle(arrivals, rate)
    if isinstance(arrivals, DiscreteMAP):
        silent = ~arrivals.D1.any()
        return arrivals._with(D1=arrivals.D1 + jnp.where(silent, rate, 0) * arrivals.D0), silent
    return arrivals, None


def emptied(result: QueueResult, silent: Array, service_time: Array) -> QueueResult:
    """If `silent`, the measures that only the trickle kept from 0 are 0. Derivatives stay."""
    faint = jnp.where(silent, negligible(service_time.dtype) ** 0.5, 0)

    def cleared(x: Any, unit: Any = 1) -> Array:
        return x - lax.stop_gradient(jnp.where(x < faint * unit, x, 0) * silent)

    number: Any = result.number
    tail = number.tail
    tail = None if tail is None else tail.with_source(cleared(tail.source))
    # A law that builds its levels on demand keeps its mean apart.
    mean = {"average": cleared(number.average)} if hasattr(number, "average") else {}
    return dataclasses.replace(
        result,
        number=dataclasses.replace(number, head=cleared(number.head), tail=tail, **mean),
        wait=dataclasses.replace(result.wait, average=cleared(result.wait.average, service_time)),
        throughput=cleared(result.throughput, 1 / service_time),
        utilization=cleared(result.utilization),
        loss_probability=cleared(result.loss_probability),
        abandon_probability=cleared(result.abandon_probability),
    )
