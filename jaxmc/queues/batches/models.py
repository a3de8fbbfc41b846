"""The models in which customers arrive, or are served, in batches."""

from typing import Any

from jaxmc.queues.batches.arrivals import solve_batch_arrivals
from jaxmc.queues.batches.service import solve_batch_service
from jaxmc.queues.model import Model, Size, usual_size


def _with_ladders(queue: Any, terms: int | None) -> Size:
    """Each level with a server free has a block for each size of batch."""
    largest = queue.arrivals.D.shape[-3] - 1
    return Size((queue.servers - 1) * largest + 2, usual_size(queue, terms).phases)


def _with_falls(queue: Any, terms: int | None) -> Size:
    """The equation for R has a block for each customer of a full batch."""
    return Size(queue.service_batch[1] + 2, usual_size(queue, terms).phases)


MODELS = (
    Model("BMAP/PH/c", "BMAP", "PH", solve_batch_arrivals, takes=("servers",), size=_with_ladders),
    Model("BMAP/MAP/1", "BMAP", "MAP", solve_batch_arrivals),
    Model(
        "MAP/PH[a,b]/1",
        "MAP",
        "PH",
        solve_batch_service,
        needs=("service_batch",),
        size=_with_falls,
    ),
)
