"""The table of models. A queue is solved by the first row that covers it."""

import functools

from jaxmc.core.limits import SIMULATE
from jaxmc.queues.batch_service import batch_service_size, solve_batch_service
from jaxmc.queues.fixed import (
    EVENTS_IN_FIXED_TIME,
    fixed_service_size,
    solve_fixed_arrivals,
    solve_fixed_service,
)
from jaxmc.queues.general.arrivals import solve_general_arrivals, solve_general_servers
from jaxmc.queues.general.buffer import solve_general_buffer
from jaxmc.queues.general.infinite import POISSON_LEVELS, solve_infinite_servers
from jaxmc.queues.general.service import solve_general_service
from jaxmc.queues.general.uniformisation import WEIGHTS, general_size
from jaxmc.queues.impatience.measures import PANELS, impatience_size, solve_general_patience
from jaxmc.queues.level_dependent.chain import solve_level_dependent
from jaxmc.queues.level_dependent.padding import WAITING_LINE, pad, pad_servers, unpadded_size
from jaxmc.queues.loss import loss_size, solve_loss_system
from jaxmc.queues.markovian import (
    markovian_size,
    single_arrivals_size,
    solve_batch_arrivals,
    solve_single_arrivals,
)
from jaxmc.queues.model import Model, Size
from jaxmc.queues.slotted import slotted_size, solve_slotted, solve_slotted_buffer
from jaxmc.queues.station import DISCRETE, FEATURES, Station, includes, letter

_level_dependent = functools.partial(
    Model, build=solve_level_dependent, size=unpadded_size, truncation=WAITING_LINE, pad=pad
)
_markovian = functools.partial(Model, size=markovian_size)
_general = functools.partial(Model, size=general_size, truncation=WEIGHTS)
_slotted = functools.partial(Model, arrivals="DMAP", service="DMAP", size=slotted_size)

_STAFFING = ("servers", "max_servers", "speeds")
_LIMITS = ("capacity", "patience", "population")

_AS_EVENTS = "All its times are Markovian, so jaxmc.MarkovChain can solve it from its events. "

_LOSS = Model(
    "M/G/c/c",
    "M",
    "G",
    solve_loss_system,
    loss_size,
    takes=("servers", "infinite", *_LIMITS, "general patience"),
    needs=("no line",),
    pad=pad_servers,
)

MODELS: tuple[Model, ...] = (
    _level_dependent("M/M/c", "M", "M", takes=_STAFFING),
    _markovian("MAP/MAP/1", "MAP", "MAP", solve_single_arrivals),
    _level_dependent("MAP/M/c", "MAP", "M", takes=_STAFFING),
    _markovian(
        "MAP/PH/c",
        "MAP",
        "PH",
        solve_single_arrivals,
        size=single_arrivals_size,
        takes=("servers",),
    ),
    _level_dependent("MAP/PH/c/K", "MAP", "PH", takes=_STAFFING + _LIMITS),
    _level_dependent("MAP/MAP/1/K", "MAP", "MAP", takes=_LIMITS),
    _level_dependent(
        "M/PH/inf//N", "M", "PH", takes=("patience",), needs=("infinite", "population")
    ),
    _level_dependent("MAP/M/inf", "MAP", "M", takes=("patience",), needs=("infinite",)),
    Model(
        "M/M/c+G",
        "M",
        "M",
        solve_general_patience,
        impatience_size,
        takes=("servers", "max_servers"),
        needs=("general patience",),
        truncation=PANELS,
        pad=pad_servers,
    ),
    _LOSS,
    _markovian("BMAP/PH/c", "BMAP", "PH", solve_batch_arrivals, takes=("servers",)),
    _markovian("BMAP/MAP/1", "BMAP", "MAP", solve_batch_arrivals),
    Model(
        "MAP/PH[a,b]/1",
        "MAP",
        "PH",
        solve_batch_service,
        batch_service_size,
        needs=("service_batch",),
    ),
    Model(
        "BMAP/D/c",
        "BMAP",
        "D",
        solve_fixed_service,
        fixed_service_size,
        takes=("servers",),
        truncation=EVENTS_IN_FIXED_TIME,
    ),
    _general("BMAP/G/1", "BMAP", "G", solve_general_service),
    _general("MAP/G/1/K", "MAP", "G", solve_general_buffer, needs=("capacity",)),
    _markovian("D/PH/1", "D", "PH", solve_fixed_arrivals, truncation=EVENTS_IN_FIXED_TIME),
    _general("G/PH/1", "G", "PH", solve_general_arrivals),
    _general("G/M/c", "G", "M", solve_general_servers, takes=("servers",)),
    Model(
        "M/G/inf",
        "M",
        "G",
        solve_infinite_servers,
        lambda _, terms: Size(terms, 1),
        needs=("infinite",),
        truncation=POISSON_LEVELS,
    ),
    _slotted("DMAP/DMAP/1", build=solve_slotted),
    _slotted("DMAP/DMAP/1/K", build=solve_slotted_buffer, needs=("capacity",)),
)


def model_of(queue: Station) -> Model:
    """The row that solves a queue, or a `ValueError` that names the nearest."""
    arrivals, service = str(letter(queue.arrivals)), str(letter(queue.service))
    features = queue._features()
    nearest = _nearest(arrivals, service, tuple(features))
    if not (misfits := nearest.misfits(arrivals, service, features)):
        # Where no line can form, the phases of service are only a detail, and may be given up.
        if not _LOSS.misfits(arrivals, service, features) and not nearest.size(queue, None).fits:
            return _LOSS
        return nearest
    changes = " and ".join(_change(nearest, name, name in features) for name in misfits)
    laws = [law for law in (queue.arrivals, queue.service, queue.patience) if law is not None]
    # General patience needs a phase for each who waits, which no few counters hold.
    is_markovian = all(includes("BMAP", letter(law)) for law in laws)
    is_markovian &= "general patience" not in features
    raise ValueError(
        f"{queue.model} is not covered by an exact method. The nearest model that is, "
        f"{nearest.name}, {changes}. {_AS_EVENTS * is_markovian}Otherwise, {SIMULATE}"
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
