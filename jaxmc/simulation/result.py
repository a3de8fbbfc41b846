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
from jaxmc.simulation.observed import Observed, mean_or_nan

# The errors come from 20 sections: fewer would make them noisy, and more would be correlated.
SECTIONS = 20
# A quantile has a standard error if this many sections reach it. About 1% of such quantiles of the
# wait in M/G/1 are off by 4 standard errors. Of those that fewer sections reach, up to a third are.
_LEAST_REACHING = 16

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

        Successive customers are correlated, so it comes from long sections of the run. It warns of
        a quantile that is too far out for most sections to reach.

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
        errors = self._errors(measure)
        if self.status.ok and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(errors)):
            raise ValueError(
                "the measure is not finite in the run or in one of its sections, so it has no "
                "standard error; if it is a ratio of rare events, simulate more customers"
            )
        return errors

    def _errors(self, measure: Callable[[Self], Any]) -> Any:
        def error(whole: Any, *parts: Any) -> Any:
            return np.sqrt(np.square(np.array(parts) - whole).mean(0) / (len(parts) - 1))

        return jax.tree.map(error, measure(self), *map(measure, self._sections))

    def _summary(self) -> dict[str, Any]:
        names = "utilization", "throughput", "loss_probability"
        return {name.replace("_", " "): getattr(self, name) for name in names}

    def _title(self) -> str:
        return f"{self.model} queue, simulated"

    def _rows(self) -> dict[str, str]:
        errors = self._errors(type(self)._summary) if self._sections else {}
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
            f"mean {name}": mean_or_nan(getattr(self, name))
            for name in ("number", "wait", "sojourn")
        }
        by_class = {
            f"wait of class {k}": mean_or_nan(run.wait) for k, run in enumerate(self.classes)
        }
        abandoned = {"abandoned": self.abandon_probability}
        return super()._summary() | abandoned | means | by_class


class FluidSimulation(Estimates):
    """The estimates for a fluid: its `level`, and the `sojourn` of a drop that is let in."""

    level: Observed
    sojourn: Observed

    def _summary(self) -> dict[str, Any]:
        means = {"mean level": mean_or_nan(self.level), "mean sojourn": mean_or_nan(self.sojourn)}
        return super()._summary() | means


def parts(counted: slice, count: int) -> Iterator[slice]:
    """Cut the stretch of a run that counts into so many parts, as nearly equal as can be."""
    edges = np.linspace(counted.start, counted.stop, count + 1).astype(int).tolist()
    return itertools.starmap(slice, itertools.pairwise(edges))


def in_sections(measure: Callable[[slice], Run], counted: slice) -> Run:
    """The measures of the stretch that counts, with those of its sections attached."""
    whole, sections = measure(counted), [*map(measure, parts(counted, SECTIONS))]
    for name, law in vars(whole).items():
        if isinstance(law, Observed) and len(law.values):
            pieces = [getattr(section, name) for section in sections]
            tail = _least_tail(law, pieces)
            sections = [
                dataclasses.replace(section, **{name: dataclasses.replace(piece, least_tail=tail)})
                for section, piece in zip(sections, pieces, strict=True)
            ]
    return dataclasses.replace(whole, _sections=tuple(sections))


def _least_tail(whole: Observed, sections: list[Observed]) -> float:
    """The probability beyond the highest value that enough of the sections reach."""
    peaks = np.sort([section.values.max(initial=0) for section in sections])
    reached = peaks[-_LEAST_REACHING]
    is_beyond = whole.values > reached + whole.tolerance.around(reached)
    return float(np.average(is_beyond, weights=whole.weights))
