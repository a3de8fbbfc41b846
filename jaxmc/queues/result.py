"""What solving a queue gives, and how any kind of queue reports that it could not be solved."""

from typing import Any

from jaxtyping import Array, Float

from jaxmc.core.pytree import static
from jaxmc.core.status import ConvergenceError, Status, UnstableError
from jaxmc.core.summary import Summary
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.time import TimeDistribution


class QueueResult(Summary):
    """The steady state of a queue.

    Attributes:
        number: The number in the system at a random time, those in service included.
        wait: The time from arrival to the start of service, of those who are served.
        sojourn: Their time from arrival to departure.
        utilization: The mean share of the servers that is busy.
        throughput: Customers served in unit time.
        loss_probability: The share of arrivals that finds the system full.
        status: Why the rest holds or does not. After a failure all of the above is NaN.
        load: Work offered in unit time, for each server. A failed solve reports it too.
        lost_mass: The probability that the truncation of a series has misplaced, or 0.
        model: The queue in Kendall's notation.
        terms: Where the series of blocks or of levels was truncated, if it has no end.
        abandon_probability: The share of arrivals that runs out of patience and leaves unserved.

    Example:
        >>> result = jaxmc.Queue(jaxmc.poisson(1.0), jaxmc.exponential(1.0), capacity=3).solve()
        >>> print(f"{result.loss_probability:.2f} {result.number.mean():.2f}")
        0.25 1.50
    """

    number: LevelDistribution
    wait: TimeDistribution
    sojourn: TimeDistribution
    utilization: Float[Array, ""]
    throughput: Float[Array, ""]
    loss_probability: Float[Array, ""]
    status: Status
    load: Float[Array, ""]
    lost_mass: Float[Array, ""]
    model: str = static()
    terms: int | None = static()
    abandon_probability: Float[Array, ""] | float = 0.0

    def _title(self) -> str:
        return f"{self.model} queue"

    def _rows(self) -> dict[str, Any]:
        waits = {"mean wait": self.wait.mean(), "mean sojourn": self.sojourn.mean()}
        return station_rows(self, throughput=self.throughput) | waits


def station_rows(result: Any, **flows: Array) -> dict[str, Any]:
    """What the summaries of a steady queue and of a day have in common."""
    return {
        "load": result.load,
        "utilization": result.utilization,
        **flows,
        "loss probability": result.loss_probability,
        **({"abandoning": result.abandon_probability} if "+" in result.model else {}),
        "mean number": result.number.mean(),
    }


def failure(
    result: Any, *, cure: str, overload: str | None = None, causes: dict[Status, str] | None = None
) -> ValueError:
    """The error for a `result` that has failed.

    Args:
        result: It has a `status`, a `load` and a `model`.
        cure: How to make the queue stable.
        overload: Why it is not, if that is not simply its load.
        causes: The messages for other statuses that this kind of queue can explain.
    """
    name, status = f"the {result.model} queue", result.status
    if status == Status.UNSTABLE:
        overload = overload or f"its load is {float(result.load):.6g}"
        return UnstableError(f"{name} has no steady state: {overload}, and must be below 1; {cure}")
    if causes and status in causes:
        return ValueError(causes[status])
    is_invalid = status in (Status.INVALID_PROCESS, Status.INVALID_QUEUE)
    return (ValueError if is_invalid else ConvergenceError)(f"{name} could not be solved. {status}")
