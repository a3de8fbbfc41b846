"""Whether a queue has a steady state, and a run is long enough for its standard errors to hold.

Each diagnostic of a run gives the reason why it is too short, or None.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core.arrays import sum_tolerance
from jaxmc.core.status import Status, UnstableError
from jaxmc.distributions.samples import Observed, mean_or_nan, narrowest_dtype
from jaxmc.processes import BMAP, MAP
from jaxmc.processes.marked import MarkedMAP
from jaxmc.queues.station import letter
from jaxmc.simulation.recursion import Times
from jaxmc.simulation.result import SECTIONS, Estimates, parts

# Each section is cut in 8 pieces. Neighbouring pieces are correlated by 1/2 when a section is 10
# times the queue's memory, where the standard errors are still only 5% too small.
_PIECES, _MOST_CORRELATION = 8 * SECTIONS, 0.5
# Pieces that differ by less than this share of their mean differ by rounding.
_CONSTANT = 1e-6
# A run whose arrival rate is off by 1% and by 6 standard errors has missed a rare phase or tail.
_RATE_TOLERANCE, _RATE_ERRORS = 0.01, 6
# With this effective sample size, at most about 1% of the mean waits of M/G/1 are off by 4
# standard errors, for lognormal, Weibull, hyperexponential and two-point service. At 10, 3% to
# 12% are.
_LEAST_EFFECTIVE_SIZE = 100
_ORDERS = np.arange(5)
_FACTORIALS = np.array([1, 1, 2, 6, 24])


class RunLength(NamedTuple):
    """A run has `total` customers, and those that are `counted` lie between its two ends."""

    counted: slice
    total: int

    @property
    def customers(self) -> int:
        """How many are counted."""
        return self.counted.stop - self.counted.start


class DiagnosedRun(NamedTuple):
    """A run's estimates, and the reason why it has not settled, if it has not."""

    estimates: Estimates
    reason: str | None


def require_valid(queue: Any, status: Status) -> None:
    """JAX can rebuild a queue around values that its constructor would have refused."""
    if np.ndim(status.code):
        raise ValueError("this is a batch of queues; simulate one member at a time")
    if not status.ok:
        raise ValueError(f"the {queue.model} queue cannot be simulated. {status}")


def require_stable(queue: Any, load: float) -> None:
    """A run of an overloaded queue would only measure its own length."""
    if not is_stable(queue, load):
        raise UnstableError(
            f"the {queue.model} queue has no steady state: its load is {load:.6g}, and must be "
            "below 1; speed up the service, or limit what the queue holds"
        )


def is_stable(queue: Any, load: Any) -> Any:
    """Whether the load is below 1 by more than the rounding of the queue's parameters."""
    return load < 1 - sum_tolerance(narrowest_dtype(queue))


def correlation(levels: Callable[[slice], Observed], counted: slice) -> str | None:
    """The run must forget its past, its empty start included, well within a section."""
    pieces = parts(counted, _PIECES)
    return correlation_of_means(np.array([mean_or_nan(levels(piece)) for piece in pieces]))


def correlation_of_means(means: np.ndarray) -> str | None:
    """The same for the mean level in each of some equal stretches, such as cycles."""
    means = np.array([piece.mean() for piece in np.array_split(means, min(len(means), _PIECES))])
    centred = means - means.mean()
    is_constant = centred.std() <= _CONSTANT * means.mean()
    if is_constant or centred[1:] @ centred[:-1] < _MOST_CORRELATION * centred @ centred:
        return None
    return "its state stays correlated over a large part of the run"


def arrival_rate(arrivals: Times, rate: float, counted: slice) -> str | None:
    """A run that never meets a rare phase looks steady, but has the wrong arrival rate."""
    gaps = [
        rate * (arrivals[part.stop] - arrivals[part.start]) / (part.stop - part.start)
        for part in parts(counted, SECTIONS)
    ]
    error = np.std(gaps, ddof=1) / math.sqrt(SECTIONS)
    if abs(np.mean(gaps) - 1) <= max(_RATE_TOLERANCE, _RATE_ERRORS * error):
        return None
    return "the run's arrival rate is far from the exact one"


class PowerSums(NamedTuple):
    """The expected sums of X^0 to X^4 over a run, where X is an amount of work or of time.

    The mean wait in an unlimited line grows with the sum of the squares of the amounts of work that
    arrive, as in the Pollaczek-Khinchine formula. If that sum rests on a few huge amounts, most
    runs miss them, and are too low with a standard error that is too small. No run can show that
    itself, but the exact moments do.
    """

    sums: np.ndarray

    @classmethod
    def of_law(cls, law: Any, count: float) -> "PowerSums":
        """For `count` draws of a law."""
        if letter(law) == "M":
            return cls(count * _FACTORIALS * float(law.mean()) ** _ORDERS)
        # Fourth powers of times can be out of the range of float32.
        with jax.enable_x64(True):
            wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), law)
            return cls(count * np.asarray(wide.moment(_ORDERS)))

    @classmethod
    def of_overloads(cls, times: Times, generator: np.ndarray, excess: Times) -> "PowerSums":
        """For the backlog that builds up during each stay in a phase.

        A run spends `times` in the phases, where work comes faster than it is done by `excess`.
        """
        exits = generator.sum(1, where=~np.eye(len(generator), dtype=bool))
        backlogs = np.divide(excess.clip(0), exits, out=np.zeros(len(exits)), where=exits > 0)
        return cls(_FACTORIALS * ((times * exits) @ backlogs[:, None] ** _ORDERS))

    @classmethod
    def of_bursts(cls, arrivals: Any, duration: float, work: Times, speed: float) -> "PowerSums":
        """For the batches and the overload phases of a process of arrivals, if it has any.

        `work[k]` is the mean work that a jump of its block k + 1 brings, and `speed` the most that
        the servers do in unit time.
        """
        if not isinstance(arrivals, MAP | BMAP | MarkedMAP) or letter(arrivals) == "M":
            return cls(np.zeros(len(_ORDERS)))
        blocks = np.asarray(arrivals.blocks, float)
        times = duration * np.asarray(arrivals.phase_probabilities, float)
        rates = blocks[1:].sum(2)
        overloads = cls.of_overloads(times, blocks.sum(0), work @ rates - speed)
        if isinstance(arrivals, BMAP):
            return overloads.plus(cls((rates @ times) @ work[:, None] ** _ORDERS))
        return overloads

    def plus(self, other: "PowerSums") -> "PowerSums":
        """For the amounts of both."""
        return PowerSums(self.sums + other.sums)

    def tail(self, power: int, cause: str) -> str | None:
        """The sum of X^power must have a large effective sample size, (sum w)^2 / sum w^2."""
        total, squares = self.sums[power], self.sums[2 * power]
        with np.errstate(all="ignore"):
            size = total * (total / squares)
        if total == 0 or size >= _LEAST_EFFECTIVE_SIZE:
            return None
        factor = _LEAST_EFFECTIVE_SIZE / size if size > 0 else math.inf
        return f"it depends on rare {cause}, and needs a run about {factor:.2g} times as long"
