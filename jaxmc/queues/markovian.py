"""Queues in which arrivals and services are both Markovian.

The level is the number in the system. The phase is that of the servers, then that of the
arrivals, so that a level with few servers busy uses the first phases of a padded block.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.chains.chain import steady
from jaxmc.chains.recurrent import recurrent_g
from jaxmc.chains.reduction import Boundary, reduce_infinite
from jaxmc.core.status import Status, first_failure
from jaxmc.equations import LowRankDown, NewtonShamanskii, solve_g
from jaxmc.linalg import with_diagonal
from jaxmc.processes import BMAP, MAP, PhaseType
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.outcome import Outcome, mean_wait
from jaxmc.queues.servers import Servers, pool

# Factors of more than half the order hold more numbers than the block itself.
_RANK_RATIO = 2
# Cyclic reduction cannot use factors, but it keeps more digits of a stiff QBD. Below this many
# phases the factors would save only milliseconds.
_LARGE_QBD = 128


def solve_markovian(
    status: Status, arrivals: MAP | BMAP, service: PhaseType | MAP, count: int
) -> Outcome:
    """Unlimited room, for single arrivals and any number of servers.

    The wait has the density pi_(c-1) start exp(K t) R finish D_1 1 / rate, where K is the sum of
    the servers' generator and R down. That is Sengupta's process of the age of the customer who
    last began service, with all c servers taken as one. If c is 1, the age at the end of a
    service is the sojourn.
    """
    D, servers = arrivals.blocks, pool(service, count)
    boundary, blocks = level_blocks(D, servers)
    start, finish = turnover(D, servers)
    status, G = solve_on_factors(status, blocks, start, finish)
    number = reduce_infinite(boundary, blocks, G).law(status)
    assert number.tail is not None

    rate, coming = arrivals.rate, D[1].sum(1)
    R, ends = number.tail.kernel[0], finish.sum(1)
    all_coming = jnp.tile(coming, servers.sizes[-1])
    climbs = R @ finish
    wait = MatrixExponentialTime(
        number.status,
        mean_wait(number, count, rate),
        atom=number.head.sum(0) @ all_coming / rate,
        start=number.head[-1, : len(start)] @ start / rate,
        moves=served(servers.moves[-1], D),
        exits=ends,
        returns=climbs @ start,
        end=climbs @ all_coming[: len(start)],
    )
    if isinstance(service, PhaseType) and count > 1:
        return Outcome(number, rate, wait=wait, sojourn=wait.plus(service))
    sojourn = wait.closed_by(ends * all_coming, wait.average + service.mean())
    return Outcome(number, rate, wait=wait, sojourn=sojourn)


def level_blocks(D: Array, servers: Servers) -> tuple[Boundary, Array]:
    """The levels with a server free, and the generator blocks down, local, up, ... of the rest."""
    eye = jnp.eye(servers.sizes[-1], dtype=D.dtype)[None]
    local = served(servers.moves, D) + jnp.kron(eye, D[:1])
    sizes = tuple(size * D.shape[-1] for size in servers.sizes)
    up = jnp.kron(servers.start, D[1:2])
    boundary = Boundary(served(servers.finish, D), local[:-1], up, sizes)
    down, ups = served(servers.finish[-1] @ servers.start[-1], D), jnp.kron(eye, D[1:])
    within = with_diagonal(local[-1], down.sum(1) + ups.sum((0, 2)))
    return boundary, jnp.concatenate([down[None], within[None], ups])


def turnover(D: Array, servers: Servers) -> tuple[Array, Array]:
    """The two factors of the block down: the last free server starts, and one of all finishes."""
    few = servers.sizes[-2]
    return served(servers.start[-1, :few], D), served(servers.finish[-1, :, :few], D)


def served(blocks: Array, D: Array) -> Array:
    """Changes of the servers' phase that leave the phase of the arrivals alone."""
    return jnp.kron(blocks, jnp.eye(D.shape[-1], dtype=D.dtype))


def solve_on_factors(
    status: Status, blocks: Array, start: Array, finish: Array
) -> tuple[Status, Array]:
    """G, found on the factors of the block down where their rank is low enough to pay."""
    rank, m = start.shape
    is_qbd, is_thin = len(blocks) == 3, _RANK_RATIO * rank <= m
    if is_qbd and not (is_thin and m >= _LARGE_QBD):
        return recurrent_g(status, blocks)
    form = LowRankDown(finish, start, blocks[1:]) if is_thin else blocks
    solution = solve_g(
        form, continuous=True, method=NewtonShamanskii(reuse=None) if is_qbd else None
    )
    return first_failure(status, steady(solution)), solution.value
