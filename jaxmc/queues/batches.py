"""The models in which customers arrive, or are served, in batches."""

from typing import Any

from jaxmc.queues.markovian import solve_batches
from jaxmc.queues.model import Model
from jaxmc.queues.outcome import Outcome
from jaxmc.status import Status


def _one_server(status: Status, queue: Any, _: int | None) -> Outcome:
    return solve_batches(status, queue.arrivals, queue.service)


MODELS = (Model("BMAP/MAP/1", "BMAP", "MAP", _one_server),)
