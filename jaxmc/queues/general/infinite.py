"""M/G/inf, whose number has a Poisson law whatever that of the service."""

import math

import jax.numpy as jnp

from jaxmc.core.status import Status, known
from jaxmc.distributions.levels import LevelDistribution, PaddedLevels
from jaxmc.linalg.poisson import log_poisson
from jaxmc.queues.general.times import without_waiting
from jaxmc.queues.model import Outcome, Truncation, truncated
from jaxmc.queues.station import Station

# A level takes microseconds. This many hold a mean of up to 3,300.
_USUAL_LEVELS = 4096


def solve_infinite_servers(status: Status, queue: Station, terms: int) -> Outcome:
    """The law is listed up to `terms` levels."""
    rate = queue.arrivals.rate
    mean = rate * queue.service.mean()
    pmf = jnp.exp(log_poisson(jnp.arange(terms, dtype=mean.dtype), mean))
    # The levels beyond fall faster than a geometric series.
    lost = jnp.where(mean < terms, jnp.minimum(pmf[-1] * mean / (terms - mean), 1), 1)
    status, remainder = truncated(status, lost)
    law = LevelDistribution.normalized(status, pmf[:, None], None, (1,))
    number = PaddedLevels(law.status, law.head, None, law.sizes, jnp.full_like(mean, jnp.inf))
    return Outcome(number, rate, 0 * mean, *without_waiting(queue.service), remainder=remainder)


def _levels(queue: Station) -> int:
    """Twelve standard deviations past the mean, where the tail is below 1e-32."""
    if (values := known(queue)) is None:
        return _USUAL_LEVELS
    if (pair := known((values.arrivals.rate, values.service.mean()))) is None:
        return _USUAL_LEVELS
    mean = float(pair[0]) * float(pair[1])
    needed = mean + 12 * math.sqrt(mean) + 64 if 0 < mean < math.inf else 0
    return 4 ** math.ceil(math.log(max(needed, _USUAL_LEVELS) - 0.5, 4))


POISSON_LEVELS = Truncation(first=_levels, longest=_levels, fewest=lambda _: 3, most=4**12)
