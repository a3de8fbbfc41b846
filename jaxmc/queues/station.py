"""What a queue is made of, and how queues are classed: Kendall's letters, and further features."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import checks
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status, first_failure, is_traced
from jaxmc.processes.arrivals import BMAP, MAP, MarkovianArrivals
from jaxmc.processes.bounded import Deterministic
from jaxmc.processes.discrete import DiscreteMAP, SlotLaw
from jaxmc.processes.law import Law
from jaxmc.processes.phase_type import PhaseType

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
    "no line": "a server for everyone that it can hold",
}


class Station(Pytree):
    """The fields of a `Queue`, which are all that its models read."""

    arrivals: Any
    service: Any
    servers: Any = static(unless="_is_traced")
    capacity: int | None = static()
    max_servers: int | None = static()
    patience: Law | None
    speeds: Float[Array, " servers"] | None
    population: int | None = static()
    service_batch: tuple[int, int] | None = static()

    # Whether `servers` was traced when the queue was made. It is then a leaf of the pytree.
    _is_traced: ClassVar[bool] = False

    @property
    def model(self) -> str:
        """The queue in Kendall's notation, such as MAP/PH/2/10.

        A population is a fifth part, patience follows a plus sign, and a traced `servers` is c.
        """
        service = letter(self.service)
        if self.service_batch is not None:
            service = "{}[{},{}]".format(service, *self.service_batch)
        parts = [letter(self.arrivals), service, "c" if self._is_traced else self.servers]
        if self.population is not None:
            parts += [self.capacity or "", self.population]
        elif self.capacity is not None:
            parts += [self.capacity]
        patience = "" if self.patience is None else f"+{letter(self.patience)}"
        return "/".join(map(str, parts)) + patience

    def _features(self) -> list[str]:
        """The keys of `FEATURES` that this queue has."""
        infinite = not self._is_traced and self.servers == np.inf
        present = {
            "servers": self._is_traced or 1 < self.servers < np.inf,
            "infinite": infinite,
            "max_servers": self._is_traced,
            "capacity": self.capacity is not None,
            "patience": letter(self.patience) == "M",
            "general patience": letter(self.patience) not in ("M", None),
            "speeds": self.speeds is not None,
            "population": self.population is not None,
            "service_batch": self.service_batch is not None,
            "no line": not self._is_traced and self.servers >= self._room() < np.inf,
        }
        return [name for name, has in present.items() if has]

    def _room(self) -> float:
        """The most customers that can be in the system."""
        return min(self.capacity or np.inf, self.population or np.inf)

    def _status(self) -> Status:
        return status_of(self, min(self.max_servers or np.inf, self.capacity or np.inf))


def status_of(queue: Any, most_servers: Any) -> Status:
    """Whether the parts of a queue that a trace kept from being checked are valid."""
    rules = [] if queue.speeds is None else [checks.positive("speeds", queue.speeds)]
    if is_traced(servers := queue.servers):
        is_whole = servers == jnp.clip(jnp.round(servers), 1, most_servers)
        rules.append(checks.entry_rule("servers", servers, is_whole, "it must be a whole number"))
    laws = [law for law in (queue.arrivals, queue.service, queue.patience) if law is not None]
    own = checks.verdict(rule._replace(status=Status.INVALID_QUEUE) for rule in rules)
    return first_failure(*(law.status for law in laws), own)


def largest_batch(queue: Station) -> int:
    """The most customers that arrive together."""
    return queue.arrivals.D.shape[-3] - 1 if isinstance(queue.arrivals, BMAP) else 1


def letter(process: Any) -> str | None:
    """The narrowest letter for a process, or `None` if a queue cannot take it."""
    if isinstance(process, SlotLaw):
        return (
            "Geo" if process.order == 1 else "DMAP" if isinstance(process, DiscreteMAP) else "DPH"
        )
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
