"""G/PH/1 and G/M/c: independent intervals of any law between arrivals.

While all servers are busy, the vectors that arrivals see fall by a matrix R from level to level.
R is the mean of exp(K X) over an interval, with K = T + R exits alpha. Once uniformised, P = I + K
solves the equation of `solve_r`, with the blocks I + T and w_n exits alpha.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector, steady
from jaxmc.core.status import Status, first_failure
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.matrix_exponential import DenseTime, Density, TimeAndService
from jaxmc.distributions.tail import Tail
from jaxmc.equations import solve_r
from jaxmc.linalg.series import power_sums
from jaxmc.processes import PhaseType, renewal
from jaxmc.queues.general.uniformisation import Uniformised, weights_truncated
from jaxmc.queues.model import Outcome, Remainder, mean_waiting
from jaxmc.queues.sengupta import SenguptaTime
from jaxmc.queues.station import Station


class _Ratio(NamedTuple):
    """R, whether it was found, and the probability that truncating its series has misplaced."""

    solved: Status
    R: Float[Array, "m m"]
    lost: Float[Array, ""]


def solve_general_arrivals(status: Status, queue: Station, terms: int) -> Outcome:
    """G/PH/1."""
    clock, D = Uniformised.beside(queue.arrivals, renewal(queue.service).blocks, terms)
    solved, R, lost = _ratio(clock, D)
    status, remainder = weights_truncated(status, lost)
    return one_server_from_r(first_failure(status, solved), queue, R, remainder)


def solve_general_servers(status: Status, queue: Station, terms: int) -> Outcome:
    """G/M/c. All levels from c up act as one state, which is left at the rate c mu (1 - R).

    That holds because their law is geometric after an arrival, and stays so as services end.
    """
    c, service = queue.servers, queue.service
    pooled = service.exits[0] * c
    clock, D = Uniformised.beside(
        queue.arrivals, jnp.stack([-pooled, pooled]).reshape(2, 1, 1), terms
    )
    solved, R, lost = _ratio(clock, D)
    decay, busy = pooled * (1 - R[0]), jnp.arange(c, dtype=R.dtype)
    ends = jnp.concatenate([busy * service.exits[0], decay]) / clock.rate
    step = jnp.diag(1 - ends) + jnp.diag(ends[1:], -1)
    moves, times, last = power_sums(_with_last(clock.tails(1)), step)
    lost = jnp.fmax(lost, clock.weights[-1] * last[c, 1:].sum())
    status, remainder = weights_truncated(status, lost)
    joined = jnp.minimum(jnp.arange(c + 1) + 1, c)
    status, seen = bottom_vector(first_failure(status, solved), moves[joined])

    levels = seen @ times[joined]
    tail = _geometric(R).with_source(levels[c] * (1 - R))
    number = LevelDistribution.normalized(status, levels[:c, None], tail, (1,))
    wait = DenseTime(
        Density(seen[:c].sum(), start=seen[c:], moves=0 * R, exits=decay, returns=0 * R, end=decay)
    )
    rate, sojourn = queue.arrivals.rate, TimeAndService(wait, service._time())
    return Outcome(number, rate, seen[c] / decay[0], wait, sojourn, remainder=remainder)


def _ratio(clock: Uniformised, D: Float[Array, "2 m m"]) -> _Ratio:
    """Step n weighs P^n, which falls to 0, so even a heavy tail may need only a short series."""
    blocks = clock.weights[:, None, None] * D[1]
    solution = solve_r(blocks.at[0].add(jnp.eye(D.shape[-1], dtype=D.dtype) + D[0]))
    R, last = power_sums(_with_last(clock.weights[None]), solution.value)
    lost = clock.weights[-1] * jnp.where(solution.converged, jnp.minimum(last.sum(1).max(), 1), 1)
    return _Ratio(steady(solution), R, lost)


def one_server_from_r(status: Status, queue: Station, R: Array, remainder: Remainder) -> Outcome:
    """G/PH/1, in which an arrival finds level n with the vector atom alpha R^n."""
    service: PhaseType = queue.service
    alpha, rate = service.alpha, queue.arrivals.rate
    busy, tail = rate * alpha @ service._times(), _geometric(R)
    idle, atom = (1 - busy.sum()).reshape(1, 1), 1 / (alpha @ tail.resolvent).sum()
    tail = tail.with_source((busy - busy @ R)[None])
    number = LevelDistribution.normalized(status, idle, tail, (1, service.order))
    wait = SenguptaTime(
        atom=atom,
        start=atom * alpha[None],
        ladder=tail.ladder,
        visits=tail.visits,
        moves=service.T,
        finish=service.exits[:, None],
        restart=alpha[None],
        arriving=jnp.ones_like(alpha)[None],
    )
    mean = mean_waiting(number, 1) / rate
    return Outcome(number, rate, mean, wait, wait.sojourn(service), remainder=remainder)


def _geometric(R: Float[Array, "m m"]) -> Tail:
    return Tail.of(R[None], jnp.eye(len(R), dtype=R.dtype))


def _with_last(weights: Float[Array, "r terms"]) -> Float[Array, "r+1 terms"]:
    """The rows, and one more that picks the last power alone."""
    return jnp.concatenate([weights, jnp.zeros_like(weights[:1]).at[0, -1].set(1)])
