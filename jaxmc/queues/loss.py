"""Loss systems: Erlang B, and Engset. Nobody waits, so only the mean of a service matters."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core.status import Status
from jaxmc.distributions.levels import LevelDistribution, PaddedLevels
from jaxmc.linalg.series import sums_from_peak
from jaxmc.queues.general.times import without_waiting
from jaxmc.queues.model import Outcome, Size
from jaxmc.queues.station import Station


def solve_loss_system(status: Status, queue: Any, _: None) -> Outcome:
    """M/G/c/c for a `PaddedQueue`: the number has the product form of exponential service."""
    mean = queue.service.mean()
    n = jnp.arange(queue.layout.levels, dtype=mean.dtype)
    sources = jnp.ones_like(n) if queue.population is None else jnp.maximum(queue.population - n, 0)
    top = jnp.minimum(queue.capacity, jnp.inf if queue.population is None else queue.population)
    coming = queue.arrivals.rate * sources
    ratios = jnp.log(jnp.where(n < top, coming * mean / (n + 1), 1))
    pmf = jax.nn.softmax(jnp.where(n <= top, sums_from_peak(ratios[:-1]), -jnp.inf))

    law = LevelDistribution.normalized(status, pmf[:, None], None, (1,))
    number = PaddedLevels(law.status, law.head, None, law.sizes, top)
    admitted, lost = (pmf * coming) @ (n < top), (pmf * coming) @ (n >= top)
    wait, sojourn = without_waiting(queue.service)
    return Outcome(number, admitted, 0 * mean, wait, sojourn, loss=lost / (admitted + lost))


def loss_size(queue: Station, _: None) -> Size:
    """A number for each customer that the system can hold."""
    return Size(int(queue._room()) + 1, 1)
