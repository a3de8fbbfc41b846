"""The waits at one server, three ways: replayed, from a fitted model, and with Poisson arrivals."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import expit

from jaxmc.cli.common import print_table
from jaxmc.processes import MAP, Deterministic, PhaseType
from jaxmc.queues import Queue
from jaxmc.simulation.replay import replay

_SOURCES = ("replay", "model", "Poisson")
# The search for a load covers log-odds within this of 0, and ends within 1e-4 of the answer.
_WIDEST_LOG_ODDS, _HALVINGS = 12.0, 18


@dataclasses.dataclass(frozen=True)
class Comparison:
    """A trace and its model, in front of a server whose speed is set by the load."""

    intervals: np.ndarray
    model: MAP
    service: PhaseType | Deterministic
    percentile: float
    key: PRNGKeyArray

    def print_waits(self, loads: Sequence[float], matched: Sequence[float]) -> None:
        """Print the mean and the percentile of the wait at each load."""
        rows = [["load", *["replayed", "model", "error", "Poisson"] * 2]]
        for load in loads:
            rows.append([f"{load:g}{'*' if load in matched else ' '}"])
            waits = [self._waits(source, load) for source in _SOURCES]
            for replayed, model, poisson in zip(*waits, strict=True):
                error = f"{model / replayed - 1:+.0%}" if replayed > 0 else "-"
                rows[-1] += [f"{replayed:.4g}", f"{model:.4g}", error, f"{poisson:.4g}"]
        print()
        print_table(rows, {1: "mean wait", 5: f"p{self.percentile:g} wait"})
        if set(matched) & set(loads):
            print("* The mean wait was matched at this load, so the other rows are the test.")

    def print_rates(self, target: float) -> None:
        """Print the least service rate that meets the target, and what a replay sees at it."""

        def meets(source: str, load: float) -> bool:
            return self._waits(source, load)[1] <= target

        rows = [["sized by", "service rate", "load", f"replayed p{self.percentile:g} wait"]]
        for source in _SOURCES:
            if (load := _highest_load(functools.partial(meets, source))) is None:
                rows.append([source, "out of reach", "-", "-"])
                continue
            rate, seen = 1 / (load * self.intervals.mean()), self._waits("replay", load)[1]
            rows.append([source, f"{rate:.4g}", f"{load:.3g}", f"{seen:.4g}"])
        print(f"\nFor {self.percentile:g}% of waits to be at most {target:g}:")
        print_table(rows, {})

    def _waits(self, source: str, load: float) -> tuple[float, float]:
        """The mean and the percentile."""
        q, mean, m = self.percentile / 100, self.intervals.mean(), self.model.order
        if source == "replay":
            replayed = replay(self.intervals, load, key=self.key, service=self.service, q=q)
            return float(replayed.mean), float(replayed.quantile)
        # Poisson arrivals with as many phases as the model share its compiled programs.
        poisson = MAP(-np.eye(m) / mean, np.full((m, m), 1 / (m * mean)))
        arrivals = self.model if source == "model" else poisson
        wait = Queue(arrivals, self.service.with_mean(load * mean)).solve().wait
        return float(wait.mean()), float(wait.ppf(q))


def _highest_load(is_acceptable: Callable[[float], bool]) -> float | None:
    """Bisection asks only yes or no, so it suits a replay's steps and a target of 0 too."""
    low, high = -_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_acceptable(expit(middle)) else (low, middle)
    return None if low == -_WIDEST_LOG_ODDS else float(expit(low))
