"""The waits that a matched fit has to give, and those that a model does give."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxmc.core.arrays import whole_number
from jaxmc.processes import MAP, PhaseType, exponential, poisson
from jaxmc.processes.law import Law
from jaxmc.processes.measured import as_times
from jaxmc.queues import Queue
from jaxmc.queues.table import model_of
from jaxmc.simulation.replay import as_loads, replay, require_service

# Loads between those that were asked for are watched too, about this far apart, or closer where
# the second figure asks for it in log-odds. The replayed waits of real logs bend on that scale.
_SPACING, _ODDS_SPACING = 0.04, 0.3
# Each load adds a matrix equation to every step.
_MAX_LOADS = 256


class MatchOptions(NamedTuple):
    """The options of `fit_map` that describe the queue, as they were given."""

    match_quantile: Any = None
    service: Any = None
    servers: Any = 1
    service_times: Any = None

    def require_unused(self) -> None:
        """Without loads they would be ignored in silence."""
        for name, value in self._asdict().items():
            if value is not None and (name != "servers" or value != 1):
                raise ValueError(
                    f"{name} is used only to match waits; pass match_waits=[loads] as well"
                )


@dataclasses.dataclass(frozen=True)
class WaitTargets:
    """A queue at several loads, and the measure of its wait: the mean, or the quantile `q`.

    Attributes:
        asked: The user's loads, as given.
        loads: The same in rising order, with more between them.
        service: The law of service in the model's queue, or None for the exponential.
        service_times: The trace's own, which the replay uses in place of `service`.
    """

    asked: Float[np.ndarray, " asked"]
    loads: Float[np.ndarray, " loads"]
    q: float | None
    service: Law | None
    servers: int
    service_times: np.ndarray | None

    @classmethod
    def checked(cls, loads: Any, options: MatchOptions) -> "WaitTargets":
        """Refuse, before any long work, whatever could not be matched."""
        q, service, servers, own = options
        require_service(service)
        asked, servers = as_loads(loads, "match_waits").ravel(), whole_number("servers", servers, 1)
        if len(asked) > _MAX_LOADS:
            raise ValueError(
                f"match_waits has {len(asked):,} loads, past the limit of {_MAX_LOADS}"
            )
        if service is not None:
            model_of(Queue(poisson(1.0), service, servers=servers))
        return cls(
            asked=asked,
            loads=_filled(np.unique(asked)),
            q=None if q is None else _probability(q),
            service=service,
            servers=servers,
            service_times=None if own is None else as_times(own, "service_times"),
        )

    @property
    def is_one_exponential_server(self) -> bool:
        """Whether the model's queue has one exponential server."""
        law = self.service
        return self.servers == 1 and (
            law is None or (isinstance(law, PhaseType) and law.order == 1)
        )

    def of_asked(self, values: np.ndarray) -> np.ndarray:
        """Of values for all the loads, those for the user's."""
        return values[np.searchsorted(self.loads, self.asked)]

    def replayed(self, intervals: np.ndarray, key: PRNGKeyArray) -> Float[np.ndarray, " loads"]:
        """The waits of the trace, which must all be positive."""
        law = None if self.is_one_exponential_server else self.service
        service = law if self.service_times is None else self.service_times
        waits = self._replay(intervals, key, service, self.servers)
        if not waits.all():
            who = "nobody waits" if self.q is None else f"nobody waits at the {self.q:g} quantile"
            # Waits rise with the load, so the lowest that was asked for is among those with none.
            idle = self.asked[self.of_asked(waits) == 0].max(initial=self.asked.min())
            raise ValueError(
                f"{who} when the trace is replayed at load {idle:g}, so "
                "there is nothing to match; use higher loads"
            )
        return waits

    def replayed_at_one_server(self, intervals: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """The same at one exponential server."""
        return self._replay(intervals, key, None, 1)

    def predicted(self, model: MAP) -> Float[np.ndarray, " loads"]:
        """The waits of a model of rate 1."""
        law = exponential(1.0) if self.service is None else self.service
        # Sums that were right to float32's precision have to be made so again.
        law = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), law).normalized()

        def at(load: float) -> float:
            wait = Queue(model, law.with_mean(load * self.servers), self.servers).solve().wait
            return float(wait.mean() if self.q is None else wait.ppf(self.q))

        return np.array([at(load) for load in self.loads])

    def _replay(self, intervals: np.ndarray, key: Any, service: Any, servers: int) -> np.ndarray:
        q = np.empty(0) if self.q is None else self.q
        found = replay(intervals, self.loads, key=key, service=service, servers=servers, q=q)
        return found.mean if self.q is None else found.quantile


def _probability(q: Any) -> float:
    if np.shape(q) or np.asarray(q).dtype.kind != "f" or not 0 < q < 1:
        raise ValueError(
            "match_quantile must be one probability strictly between 0 and 1: write the 99th "
            f"percentile as 0.99; got {q!r}"
        )
    return float(q)


def _filled(loads: np.ndarray) -> np.ndarray:
    def between(low: float, high: float) -> np.ndarray:
        odds = np.log([low / (1 - low), high / (1 - high)])
        gaps = max((high - low) / _SPACING, np.ptp(odds) / _ODDS_SPACING)
        return 1 / (1 + np.exp(-np.linspace(odds[0], odds[1], math.ceil(gaps - 1e-9) + 1)[1:-1]))

    return np.sort(np.concatenate([loads, *map(between, loads[:-1], loads[1:])]))
