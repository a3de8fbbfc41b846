"""The table of models. A queue is solved by the first row that covers it."""

from typing import TYPE_CHECKING, Any

from jaxmc.queues import batches, fixed_servers, general, slots
from jaxmc.queues.kendall import DISCRETE, FEATURES, letter
from jaxmc.queues.markovian import solve_finite, solve_markovian
from jaxmc.queues.model import Model
from jaxmc.queues.outcome import Outcome
from jaxmc.status import Status

if TYPE_CHECKING:
    from jaxmc.queues.queue import Queue

SIMULATE = "jaxmc.simulate(queue, key=jax.random.key(0)) estimates the measures of any queue"


def _unlimited(status: Status, queue: Any, _: int | None) -> Outcome:
    return solve_markovian(status, queue.arrivals, queue.service, queue.servers)


def _finite(status: Status, queue: Any, _: int | None) -> Outcome:
    return solve_finite(status, queue.arrivals, queue.service, queue.servers, queue.capacity)


MODELS: tuple[Model, ...] = (
    Model("MAP/PH/c", "MAP", "PH", _unlimited, takes=("servers",)),
    Model("MAP/MAP/1", "MAP", "MAP", _unlimited),
    Model("MAP/PH/c/K", "MAP", "PH", _finite, takes=("servers",), needs=("capacity",)),
    Model("MAP/MAP/1/K", "MAP", "MAP", _finite, needs=("capacity",)),
    *batches.MODELS,
    *general.MODELS,
    *fixed_servers.MODELS,
    *slots.MODELS,
)


def model_of(queue: "Queue") -> Model:
    """The row that solves a queue, or a `ValueError` that names the nearest."""
    arrivals, service = str(letter(queue.arrivals)), str(letter(queue.service))
    features = queue._features()

    def distance(model: Model) -> tuple[bool, int, int]:
        """Among equals, a stand-in for a law changes a queue less than losing a feature does."""
        misfits = model.misfits(arrivals, service, features)
        other_clock = (model.arrivals in DISCRETE) != (arrivals in DISCRETE)
        return other_clock, len(misfits), sum(name in FEATURES for name in misfits)

    nearest = min(MODELS, key=distance)
    if not (misfits := nearest.misfits(arrivals, service, features)):
        return nearest
    changes = " and ".join(_change(nearest, name, name in features) for name in misfits)
    raise ValueError(
        f"{queue.model} is not covered by an exact method. The nearest model that is, "
        f"{nearest.name}, {changes}. Otherwise, {SIMULATE}"
    )


def _change(model: Model, misfit: str, is_present: bool) -> str:
    if misfit in FEATURES:
        return f"{'does not take' if is_present else 'needs'} {FEATURES[misfit]}"
    wanted = getattr(model, misfit)
    hint = " (PhaseType.approximate makes one of any law)" if wanted in ("PH", "MAP") else ""
    return f"needs {misfit} of the kind {wanted}{hint}"
