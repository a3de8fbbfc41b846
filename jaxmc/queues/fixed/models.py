"""The models whose service time never varies."""

from typing import Any

import jax.numpy as jnp

from jaxmc.chains.chain import steady
from jaxmc.chains.grouping import grouped, law_with_floor
from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, first_failure
from jaxmc.equations import solve_g
from jaxmc.queues.counting import FIXED_TIME, count_matrices
from jaxmc.queues.fixed.times import SlottedTime
from jaxmc.queues.model import Cut, Model, Size
from jaxmc.queues.outcome import Outcome, mean_wait

# On top of the terms for one server, these allow for bursts at twice the rate of all servers.
_TERMS_PER_SERVER = 4


def _fixed_servers(status: Status, queue: Any, terms: Any) -> Outcome:
    """BMAP/D/c, seen every d time units: N(t + d) = max(N(t) - c, 0) + arrivals.

    The times of looking are arbitrary, so this non-skip-free chain has the time-stationary law.
    """
    c, d, rate = queue.servers, queue.service.value, queue.arrivals.rate
    D = queue.arrivals.blocks * d
    A = count_matrices(D, jnp.ones_like(d), terms)
    lost = A[-1].sum(1).max()
    solution = solve_g(grouped(A, c))
    complete = ~(lost > epsilon(lost.dtype)), Status.TRUNCATED
    status = first_failure(status, complete, steady(solution))
    number = law_with_floor(status, A, solution.value)
    mean = mean_wait(number, c, rate)
    wait, sojourn = (
        SlottedTime(number.status, mean + k * d, number, D, solution.value, d, terms, k)
        for k in (0, 1)
    )
    return Outcome(number, rate, wait, sojourn, lost_mass=lost)


def _first_cut(queue: Any) -> int:
    return (FIXED_TIME.first(queue) or 0) + _TERMS_PER_SERVER * (queue.servers - 1)


def _size(queue: Any, terms: Any) -> Size:
    return Size(terms // queue.servers + 2, queue.servers * queue.arrivals.order)


_CUT = Cut(_first_cut, fewest=lambda queue: FIXED_TIME.fewest(queue) + queue.servers - 1)

MODELS = (Model("BMAP/D/c", "BMAP", "D", _fixed_servers, takes=("servers",), size=_size, cut=_CUT),)
