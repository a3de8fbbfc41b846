"""What a simulation gives: the measures of a solved queue, and their standard errors."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxmc.core.pytree import static
from jaxmc.core.status import Status
from jaxmc.core.summary import Summary
from jaxmc.simulation.observed import Observed

# The errors come from 20 sections: fewer would make them noisy, and more would be correlated.
# Each is cut in 8 pieces to test that. Neighbouring pieces are correlated by 1/2 when a section
# is 10 times the queue's memory, where the errors are still only 5% too small.
SECTIONS, PIECES, _MOST_CORRELATION = 20, 160, 0.5
# Pieces that differ by less than this share of their mean differ by rounding.
_CONSTANT = 1e-6

Run = TypeVar("Run", bound="Estimates")


class Estimates(Summary):
    """The measures of one run, beside those of each of its sections."""

    utilization: float
    throughput: float
    loss_probability: float
    load: float
    status: Status
    settled: bool
    model: str = static()
    _sections: tuple[Any, ...]

    @property
    def converged(self) -> Any:
        """Whether there is a steady state, and the run was long enough to show it."""
        return bool(self.status.ok and self.settled)

    def standard_error(self, measure: Callable[[Self], Any]) -> Any:
        """The standard error of `measure(self)`, which may be any array or pytree of measures.

        Successive customers are correlated, so it comes from long sections of the run.

        Example:
            >>> queue = jaxmc.Queue(jaxmc.poisson(0.5), jaxmc.Deterministic(1.0))
            >>> run = jaxmc.simulate(queue, key=jax.random.key(0), customers=100_000)
            >>> bool(run.standard_error(lambda run: run.wait.ppf(0.9)) < 0.05)
            True
        """
        if not callable(measure):
            raise ValueError(
                f"measure must be a function, such as lambda run: run.wait.mean(); got {measure!r}"
            )

        def error(whole: Any, *parts: Any) -> Any:
            return np.sqrt(np.square(np.array(parts) - whole).mean(0) / (len(parts) - 1))

        return jax.tree.map(error, measure(self), *map(measure, self._sections))

    def _summary(self) -> dict[str, Any]:
        names = "utilization", "throughput", "loss_probability"
        return {name.replace("_", " "): getattr(self, name) for name in names}

    def _title(self) -> str:
        return f"{self.model} queue, simulated"

    def _rows(self) -> dict[str, str]:
        errors = self.standard_error(type(self)._summary) if self._sections else {}
        rows = {"load": f"{self.load:.6g}"}
        for name, value in self._summary().items():
            rows[name] = f"{value:.6g}" + (f" +- {errors[name]:.2g}" if errors else "")
        return rows | ({} if self.settled else {"warning": "The run is too short."})


class Simulation(Estimates):
    """Estimates of what `solve` gives, under the same names. It prints with standard errors.

    The distributions have `mean`, `var`, `std`, `moment`, `cdf`, `sf`, `pmf`, `ppf`, `isf` and
    `median`. All measures are NumPy values in float64.

    Attributes:
        number: The number in the system at a random time, those in service included.
        wait: The time from arrival to the first start of service, of those who are served.
        sojourn: Their time from arrival to departure.
        utilization: The mean share of the servers that is busy.
        throughput: Customers served in unit time.
        loss_probability: The share of arrivals that finds the system full.
        abandon_probability: The share of arrivals that leaves before its service starts.
        classes: For a `MulticlassQueue`, a `Simulation` of each class.
        load: Work offered in unit time, for each server. It is exact.
        status: `UNSTABLE` for an overloaded class and for its queue, whose measures are NaN.
        settled: Whether the run was long enough for its standard errors to hold.
        model: The queue in Kendall's notation.

    Example:
        >>> queue = jaxmc.Queue(jaxmc.poisson(0.5), jaxmc.Deterministic(1.0))
        >>> run = jaxmc.simulate(queue, key=jax.random.key(0), customers=100_000)
        >>> print(f"{run.wait.sf(0):.1f} {run.throughput:.1f}")
        0.5 0.5
    """

    number: Observed
    wait: Observed
    sojourn: Observed
    abandon_probability: float
    classes: tuple["Simulation", ...] = ()

    def _summary(self) -> dict[str, Any]:
        means = {
            f"mean {name}": getattr(self, name).mean() for name in ("number", "wait", "sojourn")
        }
        by_class = {f"wait of class {k}": run.wait.mean() for k, run in enumerate(self.classes)}
        abandoned = {"abandoned": self.abandon_probability}
        return super()._summary() | abandoned | means | by_class


class FluidSimulation(Estimates):
    """The estimates for a fluid: its `level`, and the `sojourn` of a drop that is let in."""

    level: Observed
    sojourn: Observed

    def _summary(self) -> dict[str, Any]:
        means = {"mean level": self.level.mean(), "mean sojourn": self.sojourn.mean()}
        return super()._summary() | means


def parts(counted: slice, count: int) -> Iterator[slice]:
    """Cut the stretch of a run that counts into so many parts, as nearly equal as can be."""
    edges = np.linspace(counted.start, counted.stop, count + 1).astype(int).tolist()
    return itertools.starmap(slice, itertools.pairwise(edges))


def in_sections(measure: Callable[[slice], Run], counted: slice) -> Run:
    """The measures of the stretch that counts, with those of its sections attached."""
    sections = tuple(map(measure, parts(counted, SECTIONS)))
    return dataclasses.replace(measure(counted), _sections=sections)


def has_settled(mean_level: Callable[[slice], Any], counted: slice) -> bool:
    """Whether the run forgets its past, its empty start included, well within a section."""
    means = np.array([mean_level(piece) for piece in parts(counted, PIECES)])
    if not np.isfinite(means).all():
        return False
    centred = means - means.mean()
    is_constant = centred.std() <= _CONSTANT * means.mean()
    return bool(is_constant or centred[1:] @ centred[:-1] < _MOST_CORRELATION * centred @ centred)
