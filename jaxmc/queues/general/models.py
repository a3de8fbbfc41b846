"""The models in which the services, or the intervals between arrivals, are not Markovian."""

import math
from typing import Any

import jax.numpy as jnp

from jaxmc.chains import LevelDistribution
from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, first_failure
from jaxmc.processes.special import log_poisson
from jaxmc.queues.counting import FIXED_TIME
from jaxmc.queues.general.arrivals import (
    solve_fixed_arrivals,
    solve_general_arrivals,
    solve_general_servers,
)
from jaxmc.queues.general.buffer import solve_general_buffer
from jaxmc.queues.general.cuts import TICKS, known, size
from jaxmc.queues.general.service import solve_general_service
from jaxmc.queues.general.times import without_waiting
from jaxmc.queues.levels.padding import NumberDistribution
from jaxmc.queues.model import Cut, Model, Size
from jaxmc.queues.outcome import Outcome

# The levels of M/G/inf take microseconds each. The first of these holds a mean of up to 3,300.
_USUAL_LEVELS, _MOST_LEVELS = 4096, 4**12


def _solve_infinite(status: Status, queue: Any, terms: Any) -> Outcome:
    """The number has a Poisson law, whatever that of the service."""
    rate = queue.arrivals.rate
    mean = rate * queue.service.mean()
    pmf = jnp.exp(log_poisson(jnp.arange(terms, dtype=mean.dtype), mean))
    # The levels beyond fall faster than a geometric series.
    lost = jnp.where(mean < terms, jnp.minimum(pmf[-1] * mean / (terms - mean), 1), 1)
    status = first_failure(status, (lost <= epsilon(lost.dtype), Status.TRUNCATED))
    law = LevelDistribution.normalized(status, pmf[:, None], None, (1,))
    number = NumberDistribution(law.status, law.head, None, law.sizes, jnp.full_like(mean, jnp.inf))
    return Outcome(number, rate, *without_waiting(law.status, queue.service), lost_mass=lost)


def _levels(queue: Any) -> int:
    """Twelve standard deviations past the mean, where the tail is below 1e-32."""
    if (values := known(queue)) is None:
        return _USUAL_LEVELS
    if (pair := known((values.arrivals.rate, values.service.mean()))) is None:
        return _USUAL_LEVELS
    mean = float(pair[0]) * float(pair[1])
    needed = mean + 12 * math.sqrt(mean) + 64 if 0 < mean < math.inf else 0
    return 4 ** math.ceil(math.log(max(needed, _USUAL_LEVELS) - 0.5, 4))


_LEVELS = Cut(_levels, longer=lambda queue, result: None, most=_MOST_LEVELS)

MODELS = (
    Model("BMAP/G/1", "BMAP", "G", solve_general_service, size=size, cut=TICKS),
    Model("MAP/G/1/K", "MAP", "G", solve_general_buffer, needs=("capacity",), size=size, cut=TICKS),
    Model("D/PH/1", "D", "PH", solve_fixed_arrivals, cut=FIXED_TIME),
    Model("G/PH/1", "G", "PH", solve_general_arrivals, size=size, cut=TICKS),
    Model("G/M/c", "G", "M", solve_general_servers, takes=("servers",), size=size, cut=TICKS),
    Model(
        "M/G/inf",
        "M",
        "G",
        _solve_infinite,
        needs=("infinite",),
        size=lambda queue, terms: Size(terms or 0, 1),
        cut=_LEVELS,
    ),
)
