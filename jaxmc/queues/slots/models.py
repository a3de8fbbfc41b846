"""The models in which time counts slots: QBDs of the number in the system between slots.

A slot may end the service of a customer who was there at its start, and then bring an arrival.
The phase is that of the service, which stands still while the server is idle, then that of the
arrivals.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.chains.chain import steady
from jaxmc.chains.reduction import Boundary, reduce_finite, reduce_infinite
from jaxmc.chains.tail import lengthened
from jaxmc.core.status import Status, first_failure
from jaxmc.equations import solve_g
from jaxmc.linalg import with_diagonal
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.markovian import served
from jaxmc.queues.model import Model, Size
from jaxmc.queues.outcome import Outcome, mean_wait
from jaxmc.queues.slots.times import CountdownTime, MatrixGeometricTime
from jaxmc.queues.times import negligible


def _unlimited(status: Status, queue: Any, _: int | None) -> Outcome:
    """The arrivals that are left with n ahead of them have the phases y_0 (S_0 N C_1)^n.

    S is the service, C the arrivals, and N the visits to a level before the chain falls below it.
    That ratio commutes with T = S_0 + ratio S_1, so the sum over n of the chances that n + 1
    services take k slots is y_0 T^(k-1) S_1 1.
    """
    C, S, rate = queue.arrivals._blocks(), queue.service._blocks(), queue.arrivals.rate
    boundary, blocks = _qbd(C, S)
    solution = solve_g(blocks, continuous=True)
    status = first_failure(status, steady(solution))
    number = reduce_infinite(boundary, blocks, solution.value).law(status)
    assert number.tail is not None

    (stays, ends), arrives = served(S, C), boundary.up[0]
    first = (number.pi0 + number.tail.source[0] @ ends) @ arrives / rate
    ratio, exits = stays @ number.tail.visits @ arrives, ends.sum(1)
    status, mean = number.status, mean_wait(number, 1, rate)
    wait = MatrixExponentialTime(
        status,
        mean,
        atom=first.sum(),
        start=first,
        moves=stays,
        exits=exits,
        returns=ratio @ ends,
        end=ratio @ exits,
    )
    sojourn = wait.closed_by(exits, mean + queue.service.mean())
    return Outcome(
        number,
        rate,
        wait=MatrixGeometricTime(status, wait.average, wait),
        sojourn=MatrixGeometricTime(status, sojourn.average, sojourn),
    )


def _finite(status: Status, queue: Any, _: int | None) -> Outcome:
    """An arrival is lost if the system was full at the start of the slot, and no one has left."""
    C, S, room = queue.arrivals._blocks(), queue.service._blocks(), queue.capacity
    boundary, blocks = _qbd(C, S)
    # Regular arrivals can keep the system from ever emptying, which censoring needs it to do.
    leak = negligible(C.dtype) * jnp.eye(blocks.shape[-1], dtype=C.dtype)
    boundary = Boundary(boundary.down + leak[None], boundary.local, boundary.up, boundary.sizes)
    blocks = blocks.at[0].add(leak)
    number = reduce_finite(boundary, blocks, blocks[1] + blocks[2], room + 1).law(status)

    arriving = number.head.reshape(room + 1, S.shape[-1], -1) @ C[1].sum(1)
    kept = jnp.concatenate([arriving[:1], arriving[1:] @ S[0]])
    ahead = kept[:-1] + arriving[1:] @ S[1]
    throughput, lost = ahead.sum(), kept[-1].sum()
    ahead, mean = ahead / throughput, mean_wait(number, 1, throughput)
    with_own = jnp.pad(ahead, ((1, 0), (0, 0)))
    return Outcome(
        number,
        throughput,
        wait=CountdownTime(number.status, mean, lengthened(ahead, room + 1), S),
        sojourn=CountdownTime(number.status, mean + queue.service.mean(), with_own, S),
        loss=lost / (lost + throughput),
    )


def _qbd(C: Float[Array, "2 a a"], S: Float[Array, "2 s s"]) -> tuple[Boundary, Array]:
    """Level 0, and the blocks down, local and up. Less I, they are those of a generator."""
    (stay, up), (down, swap) = (jnp.kron(block[None], C) for block in S)
    rest, start = jnp.kron(jnp.eye(S.shape[-1], dtype=S.dtype)[None], C)
    local = with_diagonal(stay + swap, (down + up).sum(1))
    boundary = Boundary(down[None], rest[None], start[None], (len(down),) * 2)
    return boundary, jnp.stack([down, local, up])


def _size(queue: Any, _: int | None) -> Size:
    return Size((queue.capacity or 1) + 1, queue.arrivals.order * queue.service.order)


MODELS = (
    Model("DMAP/DMAP/1", "DMAP", "DMAP", _unlimited, size=_size),
    Model("DMAP/DMAP/1/K", "DMAP", "DMAP", _finite, needs=("capacity",), size=_size),
)
