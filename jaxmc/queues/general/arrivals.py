"""G/PH/1 and G/M/c: independent intervals of any law between arrivals.

While all servers are busy, the vectors that arrivals see fall by a matrix R from level to level.
R is the mean of exp(K X) over an interval, with K = T + R exits alpha. In ticks, P = I + K solves
the equation of `solve_r`, with the blocks I + T and w_n exits alpha.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.chains import LevelDistribution
from jaxmc.chains.chain import bottom_vector, steady
from jaxmc.chains.tail import Tail
from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, first_failure
from jaxmc.equations import solve_r
from jaxmc.linalg.series import Series
from jaxmc.processes import PhaseType, renewal
from jaxmc.queues.counting import count_matrices
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.general.ticks import Ticks, complete, power_sums
from jaxmc.queues.outcome import Outcome, mean_wait


class _Ratio(NamedTuple):
    """R, whether it holds, and the probability that the cut of its series has misplaced."""

    status: Status
    R: Float[Array, "m m"]
    lost: Float[Array, ""]


def solve_general_arrivals(status: Status, queue: Any, terms: Any) -> Outcome:
    """G/PH/1."""
    ticks, D = Ticks.beside(queue.arrivals, renewal(queue.service).blocks, terms)
    return _one_server(_from_ticks(status, ticks, D), queue)


def solve_fixed_arrivals(status: Status, queue: Any, terms: Any) -> Outcome:
    """D/PH/1, from the counts of services in one interval.

    Squaring finds those for a fixed time, so a phase that is very fast takes no long series.
    """
    d = queue.arrivals.value
    A = count_matrices(renewal(queue.service).blocks * d, jnp.ones_like(d), terms)
    solution = solve_r(A)
    # Block k weighs R^k, so at light load even a heavy last block does no harm.
    weight = jnp.linalg.matrix_power(solution.value, terms - 1)
    lost = jnp.where(solution.converged, weight @ A[-1], A[-1]).sum(1).max()
    is_complete = ~(lost > epsilon(lost.dtype)), Status.TRUNCATED
    # One more pass through the equation gives the small entries their relative accuracy.
    R = Series.of(A.mT)(solution.value.T).T
    return _one_server(_Ratio(first_failure(status, is_complete, steady(solution)), R, lost), queue)


def solve_general_servers(status: Status, queue: Any, terms: Any) -> Outcome:
    """G/M/c. All levels from c up act as one state, which is left at the rate c mu (1 - R).

    That holds because their law is geometric after an arrival, and stays so as services end.
    """
    c, service = queue.servers, queue.service
    pooled = service.exits[0] * c
    ticks, D = Ticks.beside(queue.arrivals, jnp.stack([-pooled, pooled]).reshape(2, 1, 1), terms)
    ratio = _from_ticks(status, ticks, D)
    R = ratio.R
    decay, busy = pooled * (1 - R[0]), jnp.arange(c, dtype=R.dtype)
    ends = jnp.concatenate([busy * service.exits[0], decay]) / ticks.rate
    tick = jnp.diag(1 - ends) + jnp.diag(ends[1:], -1)
    moves, times, last = power_sums(_with_last(ticks.tails(1)), tick)
    lost = jnp.fmax(ratio.lost, ticks.weights[-1] * last[c, 1:].sum())
    joined = jnp.minimum(jnp.arange(c + 1) + 1, c)
    status, seen = bottom_vector(first_failure(ratio.status, complete(lost)), moves[joined])

    levels = seen @ times[joined]
    tail = _geometric(R).with_source(levels[c] * (1 - R))
    number = LevelDistribution.normalized(status, levels[:c, None], tail, (1,))
    wait = MatrixExponentialTime(
        number.status,
        seen[c] / decay[0],
        atom=seen[:c].sum(),
        start=seen[c:],
        moves=0 * R,
        exits=decay,
        returns=0 * R,
        end=decay,
    )
    return Outcome(number, queue.arrivals.rate, wait, wait.plus(service), lost_mass=lost)


def _from_ticks(status: Status, ticks: Ticks, D: Float[Array, "2 m m"]) -> _Ratio:
    """Tick n weighs P^n, which falls to 0, so even a heavy tail may need only a short series."""
    blocks = ticks.weights[:, None, None] * D[1]
    solution = solve_r(blocks.at[0].add(jnp.eye(D.shape[-1], dtype=D.dtype) + D[0]))
    R, last = power_sums(_with_last(ticks.weights[None]), solution.value)
    lost = ticks.weights[-1] * jnp.where(solution.converged, jnp.minimum(last.sum(1).max(), 1), 1)
    return _Ratio(first_failure(status, complete(lost), steady(solution)), R, lost)


def _one_server(ratio: _Ratio, queue: Any) -> Outcome:
    """An arrival finds level n with the vector atom alpha R^n.

    The age of the customer in service has a density in proportion to alpha exp(K t). The sojourn
    is that age at an exit, and the wait is the sojourn less one interval (Sengupta, 1989).
    """
    service: PhaseType = queue.service
    alpha, exits, rate, R = service.alpha, service.exits, queue.arrivals.rate, ratio.R
    busy, tail = rate * alpha @ service._times(), _geometric(R)
    idle, atom = (1 - busy.sum()).reshape(1, 1), 1 / (alpha @ tail.resolvent).sum()
    tail = tail.with_source((busy - busy @ R)[None])
    number = LevelDistribution.normalized(ratio.status, idle, tail, (1, service.order))
    wait = MatrixExponentialTime(
        number.status,
        mean_wait(number, 1, rate),
        atom=atom,
        start=atom * alpha,
        moves=service.T,
        exits=exits,
        returns=jnp.outer(R @ exits, alpha),
        end=R @ exits,
    )
    sojourn = wait.closed_by(exits, wait.average + service.mean())
    return Outcome(number, rate, wait, sojourn, lost_mass=ratio.lost)


def _geometric(R: Float[Array, "m m"]) -> Tail:
    return Tail.of(R[None], jnp.eye(len(R), dtype=R.dtype))


def _with_last(weights: Float[Array, "r terms"]) -> Float[Array, "r+1 terms"]:
    """The rows, and one more that picks the last power alone."""
    return jnp.concatenate([weights, jnp.zeros_like(weights[:1]).at[0, -1].set(1)])
