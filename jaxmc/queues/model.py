"""What a model is: the queues that it covers, its limits, its truncation, and what it gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.core.arrays import epsilon
from jaxmc.core.limits import MAX_ENTRIES, MAX_PHASES
from jaxmc.core.status import Status, first_failure
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.time import Representation
from jaxmc.linalg import binary
from jaxmc.queues.station import Station, includes


class Size(NamedTuple):
    """How many blocks of each kind a model stores, and their order."""

    blocks: int
    phases: int

    @property
    def fits(self) -> bool:
        """Whether it is within the limits."""
        return self.phases <= MAX_PHASES and self.blocks * self.phases**2 <= MAX_ENTRIES


class Truncation(NamedTuple):
    """How many terms of an endless series of blocks, or of levels, a model keeps.

    Every model follows one policy. It starts with a length that is likely to do, since each length
    is compiled anew. While the values can be seen, and the `Remainder` is not negligible, the
    series grows fourfold. A remainder that is too large to ignore gives the status `TRUNCATED`.

    Attributes:
        first: The length to start with, or `None` if this queue needs no truncation.
        longest: The length up to which it grows unasked.
        fewest: The least length that a caller may ask for.
        most: The greatest.
    """

    first: Callable[[Station], int | None]
    longest: Callable[[Station], int]
    fewest: Callable[[Station], int]
    most: int


class Remainder(NamedTuple):
    """The probability that a truncation has misplaced, and whether more terms would be wasted."""

    mass: Array | float = 0.0
    is_negligible: Array | bool = True


def truncated(
    status: Status, lost: Array, *, tolerance: float | None = None, aim: float | None = None
) -> tuple[Status, Remainder]:
    """Judge a lost mass. By default it must be below rounding, and should be below its square.

    The far tail then keeps its digits too.
    """
    eps = epsilon(lost.dtype)
    status = first_failure(status, (~(lost > (tolerance or eps)), Status.TRUNCATED))
    return status, Remainder(lost, ~(lost > (aim or eps**2)))


class Outcome(NamedTuple):
    """What the chain of a queue gives, before the measures that follow in the same way for all.

    Attributes:
        number: The number in the system. It carries the status.
        throughput: Customers served in unit time.
        mean_wait: By Little's law, which needs no representation to be built.
        wait: The law of the wait.
        sojourn: The law of the sojourn.
        mean_sojourn: By default, the mean wait and one mean service.
        utilization: By default, the throughput times the mean service for each server.
        loss: The share of arrivals that finds the system full.
        abandon: The share that runs out of patience.
        remainder: What the truncation has left out.
    """

    number: LevelDistribution
    throughput: Array
    mean_wait: Array
    wait: Representation
    sojourn: Representation
    mean_sojourn: Array | None = None
    utilization: Array | None = None
    loss: Array | float = 0.0
    abandon: Array | float = 0.0
    remainder: Remainder = Remainder()


def mean_waiting(number: LevelDistribution, servers: Array | int) -> Array:
    """The mean number who wait. Counting them directly keeps the digits of a tiny wait."""
    b = len(number.head)
    waiting = jnp.maximum(jnp.arange(b, dtype=number.dtype) - servers, 0) @ number.head.sum(1)
    return waiting if number.tail is None else waiting + number.tail.moments(1, b - servers)[1]


def unit_near(typical: Array) -> Array:
    """A power of 2 near a `typical` time or amount. Dividing by it commits no rounding."""
    return binary.power_of_two(binary.exponent(typical), typical.dtype)


class Model(NamedTuple):
    """The queues that one builder solves.

    Attributes:
        name: Its name in messages and in the manual.
        arrivals: The widest Kendall letter that it takes as arrivals.
        service: The widest that it takes as service.
        build: Gives the outcome from the status so far, the queue and the number of terms. It
            runs inside a kernel. The queue has one dtype, and a mean service near 1 unless it
            counts slots. Phase-type arrivals come as a `MAP`, unless `arrivals` is G, and
            exponential service comes as a `PhaseType`.
        size: What is held to the limits before any work is done.
        takes: The keys of `FEATURES` that a queue may have.
        needs: Those that it must have.
        truncation: Its rule for `terms`, if it has an endless series.
        pad: Puts the queue in a form that nearby sizes share, which `build` then gets instead.
    """

    name: str
    arrivals: str
    service: str
    build: Callable[[Status, Station, Any], Outcome]
    size: Callable[[Station, Any], Size]
    takes: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    truncation: Truncation | None = None
    pad: Callable[[Station, int | None], Any] | None = None

    def misfits(self, arrivals: str, service: str, features: list[str]) -> list[str]:
        """The letters and features that keep a queue out of this model."""
        found = [] if includes(self.arrivals, arrivals) else ["arrivals"]
        found += [] if includes(self.service, service) else ["service"]
        # That no line can form is a fact that a model may need, and never an obstacle.
        found += [name for name in features if name not in (*self.takes, *self.needs, "no line")]
        return found + [name for name in self.needs if name not in features]
