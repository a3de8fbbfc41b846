"""Single-server queues in which the services, or the intervals between arrivals, never vary.

Both chains move by the number of events in one fixed time. That series of blocks has no end, so
it is cut after `terms`, and the last block takes the mass of all that would follow.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.arrays import epsilon
from jaxmc.chains import LevelDistribution
from jaxmc.chains.chain import steady
from jaxmc.chains.gim1 import gim1_law
from jaxmc.chains.mg1 import mg1_law
from jaxmc.equations import solve_g, solve_r
from jaxmc.linalg import sojourn_times
from jaxmc.processes import BMAP, MAP, Deterministic, PhaseType, renewal
from jaxmc.queues.counting import count_matrices
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.outcome import Outcome, mean_wait
from jaxmc.queues.slotted_time import SlottedTime
from jaxmc.status import Status, first_failure


def solve_fixed_service(
    status: Status, arrivals: MAP | BMAP, service: Deterministic, terms: int
) -> Outcome:
    """BMAP/D/1, seen every d time units: the one in service has left, and others have come.

    The times of looking are arbitrary, so this M/G/1-type chain has the time-stationary law.
    """
    d, rate = service.value, arrivals.rate
    D = arrivals.blocks * d
    A = count_matrices(D, jnp.ones_like(d), terms)
    lost = A[-1].sum(1).max()
    solution = solve_g(A)
    status = first_failure(status, _complete(lost), steady(solution))
    number = mg1_law(status, A, A[0], A[1:], A[0], solution.value)
    mean = mean_wait(number, 1, rate)
    wait, sojourn = (
        SlottedTime(number.status, mean + k * d, number, D, solution.value, d, terms, k)
        for k in (0, 1)
    )
    return Outcome(number, rate, wait, sojourn, lost_mass=lost)


def solve_fixed_arrivals(
    status: Status, arrivals: Deterministic, service: PhaseType, terms: int
) -> Outcome:
    """D/PH/1, seen just before arrivals: a GI/M/1-type chain.

    The age of the customer in service has the density rate pi_0 alpha exp(K t), with
    K = T + R exits alpha and R = exp(K d). The number at a random time is that age in units of
    d, rounded up; the sojourn is the age at an exit; and the wait is the sojourn less d.
    """
    d, alpha, exits = arrivals.value, service.alpha, service.exits
    A = count_matrices(renewal(service).blocks * d, jnp.ones_like(d), terms)
    solution = solve_r(A)
    # Block k weighs R^k, so at light load even a heavy last block does no harm.
    weight = jnp.linalg.matrix_power(solution.value, terms - 1)
    lost = jnp.where(solution.converged, weight @ A[-1], A[-1]).sum(1).max()
    status = first_failure(status, _complete(lost), steady(solution))
    empties = A[:0:-1].sum(2, keepdims=True).cumsum(0)[::-1]
    seen = gim1_law(
        status, A, alpha[None] @ empties[0], empties[1:], alpha[None] @ A[0], solution.value
    )
    assert seen.tail is not None

    R = seen.tail.kernel[0]
    busy = alpha @ sojourn_times(service.T, exits) / d
    tail = seen.tail.with_source((busy - busy @ R)[None])
    idle = (1 - busy.sum()).reshape(1, 1)
    number = LevelDistribution.normalized(seen.status, idle, tail, (1, service.order))
    wait = MatrixExponentialTime(
        number.status,
        mean_wait(number, 1, 1 / d),
        atom=seen.pi0[0],
        start=seen.pi0[0] * alpha,
        moves=service.T,
        exits=exits,
        returns=jnp.outer(R @ exits, alpha),
        end=R @ exits,
    )
    sojourn = wait.closed_by(exits, wait.average + service.mean())
    return Outcome(number, 1 / d, wait, sojourn, lost_mass=lost)


def _complete(lost: Array) -> tuple[Array, Status]:
    return ~(lost > epsilon(lost.dtype)), Status.TRUNCATED
