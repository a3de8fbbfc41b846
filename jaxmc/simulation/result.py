"""What a simulation gives: each customer's visit, the measures, and their standard errors."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxmc.core.pytree import static
from jaxmc.core.status import Status
from jaxmc.core.summary import Summary, show
from jaxmc.distributions.samples import AtomTolerance, Observed, mean_or_nan
from jaxmc.simulation.lattice import TimeLattice
from jaxmc.simulation.recursion import Times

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
            rows[name] = show(value) + (f" +- {show(errors[name], digits=2)}" if errors else "")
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


class Visits(NamedTuple):
    """An entry for each customer, in order of arrival. Times are in steps of a `TimeLattice`.

    Attributes:
        arrivals: When it came.
        starts: When its service first began, or NaN if it never did.
        leaves: When it left: on arrival if it was lost, and `inf` if the run ended first.
        service_times: From its start until it left. Unlike `leaves`, it has no error of the clock.
        busy: The time that a server gave it. Those who are served together share theirs.
        lost: Whether it found the system full.
    """

    arrivals: Times
    starts: Times
    leaves: Times
    service_times: Times
    busy: Times
    lost: np.ndarray

    @classmethod
    def all_served(cls, arrivals: Times, starts: Times, services: Times) -> "Visits":
        """The visits to a queue that loses nobody, and interrupts no service."""
        lost = np.zeros(len(arrivals), bool)
        return cls(
            arrivals, starts, starts + services, service_times=services, busy=services, lost=lost
        )

    def select(self, rows: Any) -> "Visits":
        """Some of the customers."""
        return Visits(*(column[rows] for column in self))


class QueueFacts(NamedTuple):
    """What is known of a queue, or of one of its classes, before the run."""

    model: str
    load: float
    servers: float
    slotted: bool = False
    stable: bool = True
    lattice: TimeLattice = TimeLattice()
    tolerance: AtomTolerance = AtomTolerance()


class VisitMeasures:
    """The measures of the customers who are `members`, over any stretch of the run.

    A stretch is a slice of all the customers, and lasts from its first arrival to the next one's.
    """

    def __init__(self, visits: Visits, facts: QueueFacts, members: Any = None) -> None:
        self.visits, self.facts, self.members = visits, facts, members
        own = visits if members is None else visits.select(members)
        changes = np.concatenate([own.arrivals, own.leaves])
        order = np.argsort(changes, kind="stable")
        # The number in the system is `numbers[k]` once k of the changes have happened.
        self.changes = changes[order]
        self.numbers = np.append(0, np.cumsum(np.where(order < len(own.arrivals), 1, -1)))

    def measures(self, stretch: slice, *, settled: bool) -> Simulation:
        """All are NaN if there is no steady state."""
        if not self.facts.stable:
            stretch = slice(0, 0)
        own = self.visits.select(stretch)
        own = own if self.members is None else own.select(self.members[stretch])
        duration = float(np.diff(self._times(stretch))[0]) or np.nan
        arrived = max(len(own.arrivals), 1) if self.facts.stable else np.nan
        served = ~np.isnan(own.starts)
        waits = (own.starts - own.arrivals)[served]
        abandoned = ~served & ~own.lost & np.isfinite(own.leaves)
        return Simulation(
            number=self.number(stretch),
            wait=self._time(waits),
            sojourn=self._time(waits + own.service_times[served]),
            utilization=own.busy.sum() / duration / self.facts.servers,
            throughput=served.sum() / self.facts.lattice.to_times(duration),
            loss_probability=own.lost.sum() / arrived,
            abandon_probability=abandoned.sum() / arrived,
            load=self.facts.load,
            status=self._status,
            settled=settled,
            model=self.facts.model,
            _sections=(),
        )

    @property
    def _status(self) -> Status:
        return Status.OK if self.facts.stable else Status.UNSTABLE

    def _times(self, stretch: slice) -> Times:
        return self.visits.arrivals[[stretch.start, stretch.stop]]

    def _time(self, steps: Times) -> Observed:
        values = self.facts.lattice.to_times(steps)
        if self.facts.slotted:
            return Observed(values, None, self._status, len(values), "slots")
        return Observed(values, None, self._status, len(values), "time", self.facts.tolerance)

    def number(self, stretch: slice) -> Observed:
        """The number of members in the system, at a random time."""
        begin, end = self._times(stretch)
        first, last = np.searchsorted(self.changes, [begin, end], side="right")
        durations = np.diff(self.changes[first:last], prepend=begin, append=end)
        time_at = np.bincount(self.numbers[first : last + 1], durations)
        seen = np.flatnonzero(time_at)
        weights = self.facts.lattice.to_times(time_at[seen])
        samples = stretch.stop - stretch.start
        return Observed(seen.astype(float), weights, self._status, samples, "number")
