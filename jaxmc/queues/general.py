"""The models in which the services, or the intervals between arrivals, are not Markovian."""

from typing import Any

from jaxmc.processes import BMAP
from jaxmc.queues.deterministic import solve_fixed_arrivals, solve_fixed_service
from jaxmc.queues.model import Cut, Model
from jaxmc.queues.outcome import Outcome
from jaxmc.status import Status

# Poisson counts pass 64 with a chance below rounding until their mean is 17. At a load below 1,
# twelve of the largest batch in one service are as rare.
_TERMS, _TERMS_PER_MEMBER = 64, 12


def _largest_batch(queue: Any) -> int:
    return queue.arrivals.D.shape[-3] - 1 if isinstance(queue.arrivals, BMAP) else 1


def _fixed_service(status: Status, queue: Any, terms: Any) -> Outcome:
    return solve_fixed_service(status, queue.arrivals, queue.service, terms)


def _fixed_arrivals(status: Status, queue: Any, terms: Any) -> Outcome:
    return solve_fixed_arrivals(status, queue.arrivals, queue.service, terms)


FIXED_TIME = Cut(
    first=lambda queue: max(_TERMS, _TERMS_PER_MEMBER * _largest_batch(queue)),
    fewest=lambda queue: _largest_batch(queue) + 2,
)

MODELS = (
    Model("BMAP/D/1", "BMAP", "D", _fixed_service, cut=FIXED_TIME),
    Model("D/PH/1", "D", "PH", _fixed_arrivals, cut=FIXED_TIME),
)
