"""MAP/PH/1 with a server that waits for `least` customers, and takes up to `most` at once.

While the server is busy, the number waiting is a GI/M/1-type chain with the law pi_0 R^n. Its
phase is that of the service, then that of the arrivals. The size of the batch in service would
multiply the phases, so it is left out, and the number in the system is found afterwards.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.chain import steady
from jaxmc.chains.skip_free import gim1_law
from jaxmc.core.arrays import epsilon, negligible
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.matrix_exponential import (
    Density,
    MatrixExponentialTime,
    TimeAndService,
    require_buildable,
)
from jaxmc.distributions.tail import Tail
from jaxmc.equations import solve_r
from jaxmc.linalg import sojourn_times, with_diagonal
from jaxmc.queues.model import Outcome, Size
from jaxmc.queues.servers import with_arrival_phases
from jaxmc.queues.station import Station


def solve_batch_service(status: Status, queue: Station, _: None) -> Outcome:
    """Unlimited room and one server."""
    assert queue.service_batch is not None
    (least, most), service, rate = queue.service_batch, queue.service, queue.arrivals.rate
    D = queue.arrivals.blocks
    start, finish = (
        with_arrival_phases(service.alpha[None], D),
        with_arrival_phases(service.exits[:, None], D),
    )
    moves, ends = with_arrival_phases(service.T, D), finish @ start
    stays, up = jnp.kron(jnp.eye(service.order, dtype=D.dtype)[None], D)
    local = with_diagonal(moves + stays, (up + ends).sum(1))
    A = jnp.zeros((most + 2, *up.shape), D.dtype).at[0].set(up).at[1].set(local).at[-1].set(ends)
    solution = solve_r(A, continuous=True)

    # A service that leaves n < least waiting is followed by another after least - n arrivals.
    interval = sojourn_times(D[0], D[1].sum(1))
    pauses = _powers_times(interval @ D[1], start, least + 1)[:0:-1]
    B = jnp.concatenate([finish @ pauses, jnp.broadcast_to(ends, (most + 1 - least, *up.shape))])
    # Without arrivals, a batch that is short stays as it is, whatever its size.
    fills = (rate * service.mean() > 2 * negligible(D.dtype)) | (least == 1)
    status = first_failure(status, (fills, Status.REDUCIBLE), steady(solution))
    busy = gim1_law(status, A, local + B[0], B[1:], up, solution.value)
    assert busy.tail is not None

    R = busy.tail.kernel[0]
    leaving = _powers_times(R, finish, most + 2)  # pi_0 leaving[n]: the ends that leave n waiting
    _, idle = lax.scan(
        lambda below, flow: ((below @ D[1] + flow) @ interval,) * 2,
        0 * interval[0],
        busy.pi0 @ leaving[:least],
    )
    visits = sojourn_times(local, (up + ends).sum(1))
    first = (idle[-1] @ D[1] + busy.pi0 @ leaving[least]) @ start @ visits
    tail = _in_system(first, up @ visits, busy.pi0, R, leaving[least + 1] @ start @ visits)
    sizes = (len(start),) * least + (len(R),)
    number = LevelDistribution.normalized(busy.status, idle, tail, sizes)

    utilization = 1 / (1 + idle.sum())
    share = utilization / rate
    waiting = jnp.arange(least, dtype=D.dtype) @ idle.sum(1) + busy.moment_about(0, 1)
    wait = _BatchWait(
        D=D,
        idle=share * idle @ D[1],
        busy=share * busy.pi0,
        moves=moves,
        exits=finish.sum(1),
        returns=leaving[most] @ start,
        places=leaving[:most] @ D[1],
    )
    sojourn = TimeAndService(wait, service._time())
    return Outcome(number, rate, share * waiting, wait, sojourn, utilization=utilization)


def batch_service_size(queue: Any, _: None) -> Size:
    """The equation for R has a block for each customer of a full batch."""
    return Size(queue.service_batch[1] + 2, queue.arrivals.order * queue.service.order)


def _powers_times(matrix: Array, columns: Array, count: int) -> Array:
    """matrix^n columns, for n below `count`."""
    return lax.scan(lambda x, _: (matrix @ x, x), columns, length=count)[1]


def _in_system(first: Array, climb: Array, pi0: Array, R: Array, restarts: Array) -> Tail:
    """The vectors z_0 = first and z_(n+1) = z_n climb + pi_0 R^n restarts, from `least` on.

    A level is entered by an arrival, or when a service ends and leaves that many. The vectors
    pi_0 R^n are carried as further phases, which are scaled below the rounding of any sum.
    """
    hidden = epsilon(R.dtype) / 4
    kernel = jnp.block([[climb, jnp.zeros_like(R)], [restarts / hidden, R]])
    tail = Tail.of(kernel[None], jnp.eye(len(kernel), dtype=R.dtype))
    return tail.with_source(jnp.concatenate([first, hidden * pi0])[None])


class _Timer(Pytree):
    """A generator in the parts of a `Density`, after a phase for "not yet started"."""

    moves: Float[Array, "m m"]
    exits: Float[Array, " m"]
    returns: Float[Array, "m m"]

    @classmethod
    def of(cls, start: Array, moves: Array, exits: Array, returns: Array) -> "_Timer":
        returns = jnp.pad(jnp.vstack([start[None], returns]), ((0, 0), (1, 0)))
        return cls(jnp.pad(moves, (1, 0)), jnp.pad(exits, (1, 0)), returns)


class _BatchWait(MatrixExponentialTime):
    """An arrival's service starts once the server is free and its batch is formed.

    The server is free after the time T, and r are then ahead in the arrival's own batch, with the
    density busy exp(K T) places[r], where K is the server's generator plus `returns`. This is a
    vector over the phase in which the arrival left the stream. The batch is formed after the
    time Y that the stream takes from there to bring least - 1 - r more.
    """

    D: Float[Array, "2 a a"]
    idle: Float[Array, "least a"]  # for T = 0
    busy: Float[Array, " m"]
    moves: Float[Array, "m m"]
    exits: Float[Array, " m"]
    returns: Float[Array, "m m"]
    places: Float[Array, "most m a"]

    def density(self) -> Density:
        """The law of max(T, Y), from two timers that end together and may start apart.

        That of Y runs backward, so that both end at the place and phase that they share.
        """
        short = len(self.idle) - 1
        require_buildable((len(self.busy) + 1) * (short * len(self.D[0]) + 1) - 1)
        server = _Timer.of(self.busy, self.moves, self.exits, self.returns)
        stream = self._backward_stream(short)
        busy, idle = self.places.swapaxes(0, 1), self.idle[None]
        formed = jnp.concatenate([x[:, short:].sum((1, 2)) for x in (idle, busy)])
        forming = jnp.concatenate([x[:, :short].reshape(len(x), -1) for x in (idle, busy)])
        end = jnp.column_stack([formed, forming]).ravel()
        returns = _kronecker_sum(server.returns, stream.returns)
        return Density(
            atom=end[0],
            start=returns[0, 1:],
            moves=_kronecker_sum(server.moves, stream.moves)[1:, 1:],
            exits=(server.exits[:, None] + stream.exits[None]).ravel()[1:],
            returns=returns[1:, 1:],
            end=end[1:],
        )

    def _backward_stream(self, count: int) -> _Timer:
        """The transposed generator of the stream, while it brings `count` arrivals."""
        coming = self.D[1].sum(1)
        stays, eye = with_diagonal(self.D[0], coming).T, jnp.eye(count, dtype=coming.dtype)
        return _Timer.of(
            start=jnp.kron(eye[-1:].ravel(), coming),
            moves=jnp.kron(eye, stays),
            exits=jnp.tile(-stays.sum(1), count),
            returns=jnp.kron(jnp.eye(count, k=-1, dtype=coming.dtype), self.D[1].T),
        )


def _kronecker_sum(a: Array, b: Array) -> Array:
    return jnp.kron(a, jnp.eye(len(b), dtype=a.dtype)) + jnp.kron(jnp.eye(len(a), dtype=a.dtype), b)
