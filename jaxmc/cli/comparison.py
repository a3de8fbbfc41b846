"""The waits at one server, three ways: replayed, from a fitted model, and with Poisson arrivals."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.optimize import brentq

from jaxmc.cli.common import print_table
from jaxmc.fitting import Fit
from jaxmc.processes import MAP, Deterministic, PhaseType
from jaxmc.processes.phase_type import exponential
from jaxmc.queues import Queue
from jaxmc.simulation.replay import replay

# The search for a load covers log-odds within this of 0, and ends this near to the answer.
_WIDEST_LOG_ODDS, _NEAR = 12.0, 1e-4
# A model whose rate is further than this from the replay's is not to be used for sizing.
_AGREEMENT = 0.1
# Above this load, the replay meets a target mainly because the trace comes to an end.
_SATURATED = 0.97


class Waits(NamedTuple):
    """The two measures of the report."""

    mean: float
    percentile: float


@dataclasses.dataclass(frozen=True)
class Server:
    """A server whose speed is set by the load of a trace. No `service` means exponential."""

    intervals: np.ndarray
    service: PhaseType | Deterministic | None
    percentile: float
    key: PRNGKeyArray
    _replays: dict[float, Waits] = dataclasses.field(default_factory=dict)

    def replayed(self, load: float) -> Waits:
        """The waits of the trace itself."""
        if load not in self._replays:
            q = self.percentile / 100
            found = replay(self.intervals, load, key=self.key, service=self.service, q=q)
            self._replays[load] = Waits(float(found.mean), float(found.quantile))
        return self._replays[load]

    def predicted(self, arrivals: MAP, load: float) -> Waits:
        """The waits of a model in its place."""
        mean = load * self.intervals.mean()
        law = exponential(1 / mean) if self.service is None else self.service.with_mean(mean)
        wait = Queue(arrivals, law).solve().wait
        return Waits(float(wait.mean()), float(wait.ppf(self.percentile / 100)))

    def poisson_like(self, model: MAP) -> MAP:
        """Poisson arrivals, with as many phases as the model so as to share its programs."""
        m, mean = model.order, self.intervals.mean()
        return MAP(-np.eye(m) / mean, np.full((m, m), 1 / (m * mean)))

    def rate(self, load: float) -> float:
        """The service rate at a load."""
        return 1 / (load * self.intervals.mean())

    def highest_load(self, arrivals: MAP | None, target: float) -> float | None:
        """The highest load that meets the target, under a model or for None in the replay."""
        met: list[float] = []

        def excess(log_odds: float) -> float:
            load = 1 / (1 + math.exp(-log_odds))
            waits = self.replayed(load) if arrivals is None else self.predicted(arrivals, load)
            if waits.percentile <= target:
                met.append(load)
            # With a 0 on either side only yes or no is known, and Brent's method then bisects.
            if not (target and waits.percentile):
                return 1.0 if waits.percentile > target else -1.0
            return math.log(waits.percentile / target)

        near, side = 0.0, -1.0 if excess(0.0) > 0 else 1.0
        while abs(near) < _WIDEST_LOG_ODDS:
            far = side * min(2 * abs(near) + 1, _WIDEST_LOG_ODDS)
            if (excess(far) > 0) == (side > 0):
                brentq(excess, near, far, xtol=_NEAR)
                break
            near = far
        return max(met, default=None)


def print_waits(server: Server, fit: Fit[MAP], loads: Sequence[float]) -> None:
    """Print the mean and the percentile of the wait at each load."""
    rows = [["load", *["replayed", "model", "error", "Poisson"] * 2]]
    models = fit.model, server.poisson_like(fit.model)
    for load in loads:
        rows.append([f"{load:g}{'*' if load in fit.loads else ' '}"])
        waits = server.replayed(load), *(server.predicted(model, load) for model in models)
        for replayed, model, poisson in zip(*waits, strict=True):
            error = f"{model / replayed - 1:+.0%}" if replayed > 0 else "-"
            rows[-1] += [f"{replayed:.4g}", f"{model:.4g}", error, f"{poisson:.4g}"]
    print()
    names = {1: "mean wait", 5: f"p{server.percentile:g} wait"}
    print_table(rows, names)
    if set(fit.loads) & set(loads):
        measure = names[1 if fit.match_quantile is None else 5]
        print(f"* The {measure} was matched here, and more loosely between these loads.")


def print_rates(server: Server, model: MAP, target: float, answer: float | None) -> None:
    """Recommend the rate of the replay's `answer`, and show what the models would have chosen."""
    loads = {
        "replay": answer,
        "model": server.highest_load(model, target),
        "Poisson": server.highest_load(server.poisson_like(model), target),
    }
    rows = [["sized by", "service rate", "load", f"replayed p{server.percentile:g} wait"]]
    for source, load in loads.items():
        if load is None:
            rows.append([source, "out of reach", "-", "-"])
            continue
        seen = server.replayed(load).percentile
        rows.append([source, _rounded_up(server.rate(load)), f"{load:.3g}", f"{seen:.4g}"])

    aim = f"For {server.percentile:g}% of waits to be at most {target:g}"
    if answer is None:
        print(f"\n{aim}, no service rate is enough: too many arrivals come together.")
    else:
        print(f"\n{aim}, use a service rate of {_rounded_up(server.rate(answer))}.")
    print_table(rows, {})

    if answer is not None and answer > _SATURATED:
        warnings.warn(
            "the replay meets the target at nearly full load, which it may do only because the "
            "trace is short; size by a longer trace",
            stacklevel=1,
        )
    elif answer is not None and not abs(answer / (loads["model"] or math.inf) - 1) <= _AGREEMENT:
        warnings.warn(
            f"the model's rate is more than {_AGREEMENT:.0%} from the replay's, so do not size a "
            "server by this model",
            stacklevel=1,
        )


def _rounded_up(rate: float) -> str:
    """Four digits, of which the last errs on the safe side."""
    place = 10.0 ** (math.floor(math.log10(rate)) - 3)
    return f"{math.ceil(rate / place) * place:.4g}"
