"""The table of models. A queue is solved by the first row that covers it."""

import functools
from typing import TYPE_CHECKING, Any

from jaxmc.core.status import Status
from jaxmc.queues.batches import models as batches
from jaxmc.queues.fixed import models as fixed
from jaxmc.queues.general import models as general
from jaxmc.queues.kendall import DISCRETE, FEATURES, letter
from jaxmc.queues.levels import padding
from jaxmc.queues.levels.chain import solve_levels
from jaxmc.queues.levels.cutting import WAITING_LINE
from jaxmc.queues.markovian import solve_markovian
from jaxmc.queues.model import SIMULATE, Model
from jaxmc.queues.outcome import Outcome
from jaxmc.queues.slots import models as slots

if TYPE_CHECKING:
    from jaxmc.queues.queue import Queue


def _unlimited(status: Status, queue: Any, _: int | None) -> Outcome:
    return solve_markovian(status, queue.arrivals, queue.service, queue.servers)


def _by_levels(name: str, arrivals: str, service: str, *takes: str, needs: tuple = ()) -> Model:
    return Model(
        name,
        arrivals,
        service,
        solve_levels,
        takes,
        needs,
        padding.size,
        WAITING_LINE,
        padding.pad,
    )


_STAFFING = ("servers", "max_servers", "speeds")
_LIMITS = ("capacity", "patience", "population")

MODELS: tuple[Model, ...] = (
    _by_levels("M/M/c", "M", "M", *_STAFFING),
    Model("MAP/MAP/1", "MAP", "MAP", _unlimited),
    _by_levels("MAP/M/c", "MAP", "M", *_STAFFING),
    Model("MAP/PH/c", "MAP", "PH", _unlimited, takes=("servers",)),
    _by_levels("MAP/PH/c/K", "MAP", "PH", *_STAFFING, *_LIMITS),
    _by_levels("MAP/MAP/1/K", "MAP", "MAP", *_LIMITS),
    _by_levels("M/PH/inf//N", "M", "PH", "patience", needs=("infinite", "population")),
    _by_levels("MAP/M/inf", "MAP", "M", "patience", needs=("infinite",)),
    *batches.MODELS,
    *fixed.MODELS,
    *general.MODELS,
    *slots.MODELS,
)


def model_of(queue: "Queue") -> Model:
    """The row that solves a queue, or a `ValueError` that names the nearest."""
    arrivals, service = str(letter(queue.arrivals)), str(letter(queue.service))
    features = queue._features()
    nearest = _nearest(arrivals, service, tuple(features))
    if not (misfits := nearest.misfits(arrivals, service, features)):
        return nearest
    changes = " and ".join(_change(nearest, name, name in features) for name in misfits)
    raise ValueError(
        f"{queue.model} is not covered by an exact method. The nearest model that is, "
        f"{nearest.name}, {changes}. Otherwise, {SIMULATE}"
    )


@functools.cache
def _nearest(arrivals: str, service: str, features: tuple[str, ...]) -> Model:
    """The answer is kept, since every solve asks, and a small one takes little longer."""

    def distance(model: Model) -> tuple[bool, int, int, int]:
        """Among equals, a phase-type stand-in changes a queue least, and a lost feature most."""
        misfits = model.misfits(arrivals, service, list(features))
        other_clock = (model.arrivals in DISCRETE) != (arrivals in DISCRETE)
        laws = [getattr(model, name) for name in misfits if name not in FEATURES]
        return other_clock, len(misfits), -len(laws), sum(law != "PH" for law in laws)

    return min(MODELS, key=distance)


def _change(model: Model, misfit: str, is_present: bool) -> str:
    if misfit in FEATURES:
        return f"{'does not take' if is_present else 'needs'} {FEATURES[misfit]}"
    wanted = getattr(model, misfit)
    hint = " (PhaseType.approximate makes one of any law)" if wanted in ("PH", "MAP") else ""
    return f"needs {misfit} of the kind {wanted}{hint}"
