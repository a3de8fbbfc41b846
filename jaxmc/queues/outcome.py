"""What the chain of a queue gives, before the measures that follow in the same way for all."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.chains import LevelDistribution
from jaxmc.queues.times import TimeDistribution


class Outcome(NamedTuple):
    """`number` carries the status.

    `utilization` is by default the throughput times the mean service time for each server.
    """

    number: LevelDistribution
    throughput: Array
    wait: TimeDistribution
    sojourn: TimeDistribution
    loss: Array | float = 0.0
    lost_mass: Array | float = 0.0
    abandon: Array | float = 0.0
    utilization: Array | None = None


def mean_wait(number: LevelDistribution, servers: int, throughput: Array) -> Array:
    """Little's law, on those who wait. Counting them directly keeps the digits of a tiny wait."""
    b = len(number.head)
    waiting = jnp.maximum(jnp.arange(b, dtype=number.dtype) - servers, 0) @ number.head.sum(1)
    if number.tail is not None:
        waiting += number.tail.moment(1, b - servers).sum()
    return waiting / throughput
