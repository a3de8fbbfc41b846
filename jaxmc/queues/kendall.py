"""The words in which queues are classed: Kendall's letters, and the features beyond them."""

from typing import Any

from jaxmc.processes import BMAP, MAP, Deterministic, PhaseType
from jaxmc.processes.law import Law
from jaxmc.processes.markovian import MarkovianArrivals

# The letters of which each one is directly a special case.
_WIDER = {
    "M": ("PH",),
    "PH": ("MAP", "G"),
    "MAP": ("BMAP",),
    "D": ("G",),
    "Geo": ("DPH",),
    "DPH": ("DMAP",),
}
DISCRETE = ("Geo", "DPH", "DMAP")

# What a queue may have beyond one server and unlimited room, as a message names it.
FEATURES = {
    "servers": "several servers",
    "infinite": "servers=inf",
    "max_servers": "a traced number of servers",
    "capacity": "a capacity",
    "patience": "patience",
    "general patience": "patience that is not exponential",
    "speeds": "speeds",
    "population": "a population",
    "service_batch": "service_batch",
}


def letter(process: Any) -> str | None:
    """The narrowest letter for a process, or `None` if a queue cannot take it.

    A process in discrete time gives its own, DMAP or DPH, as the class attribute `_kendall`.
    """
    if (own := getattr(process, "_kendall", None)) in DISCRETE:
        return "Geo" if process.order == 1 else own
    if isinstance(process, MAP | PhaseType):
        return "M" if process.order == 1 else "MAP" if isinstance(process, MAP) else "PH"
    if isinstance(process, MarkovianArrivals):
        return "BMAP" if isinstance(process, BMAP) else None
    if isinstance(process, Law):
        return "D" if isinstance(process, Deterministic) else "G"
    return None


def includes(wide: str, narrow: str | None) -> bool:
    """Whether every process with the letter `narrow` also deserves the letter `wide`."""
    return wide == narrow or any(includes(wide, wider) for wider in _WIDER.get(narrow or "", ()))
