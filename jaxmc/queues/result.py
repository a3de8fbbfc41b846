"""What solving a queue gives."""

from jaxtyping import Array, Float

from jaxmc.chains import LevelDistribution
from jaxmc.core.pytree import static
from jaxmc.core.status import Status
from jaxmc.core.summary import Summary, show
from jaxmc.queues.times import TimeDistribution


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
        lost_mass: The probability that the cut of a series has misplaced, or 0.
        model: The queue in Kendall's notation.
        terms: Where the series of blocks or of levels was cut, if it has no end.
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

    def _rows(self) -> dict[str, str]:
        values = {
            "load": self.load,
            "utilization": self.utilization,
            "throughput": self.throughput,
            "loss probability": self.loss_probability,
            **({"abandoning": self.abandon_probability} if "+" in self.model else {}),
            "mean number": self.number.mean(),
            "mean wait": self.wait.mean(),
            "mean sojourn": self.sojourn.mean(),
        }
        return {name: show(value) for name, value in values.items()}
