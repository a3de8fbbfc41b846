"""The queues in which time counts slots: QBDs of the number in the system between slots.

A slot may end the service of a customer who was there at its start, and then bring an arrival.
The phase is that of the service, which stands still while the server is idle, then that of the
arrivals.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.censoring import Boundary, censor_finite, censor_infinite
from jaxmc.chains.qbd import recurrent_g
from jaxmc.core.arrays import negligible
from jaxmc.core.status import Status
from jaxmc.distributions.base import Curves
from jaxmc.distributions.lattice import DenseSlots, MatrixGeometricSlots, Slots
from jaxmc.distributions.moments import squared_steps
from jaxmc.distributions.tail import STRETCH
from jaxmc.linalg.inverse import sojourn_times, with_diagonal
from jaxmc.linalg.loops import bounded_while
from jaxmc.linalg.series import lengthened, shifted
from jaxmc.queues.model import Outcome, Size, mean_waiting
from jaxmc.queues.sengupta import SenguptaTime
from jaxmc.queues.servers import with_arrival_phases
from jaxmc.queues.station import Station

# Up to this order, squaring reaches any time within a second. Past it, stepping is usually quicker.
_LARGEST_DENSE = 512
# Stepping takes at most 256 * 256 stretches, which is 16 million slots.
_STRETCHES = (256, 256)


def solve_slotted(status: Status, queue: Any, _: None) -> Outcome:
    """The arrivals that are left with n ahead of them have the phases y_0 (S_0 N C_1)^n.

    S is the service, C the arrivals, and N the visits to a level before the chain falls below it.
    That ratio commutes with T = S_0 + ratio S_1, so the sum over n of the chances that n + 1
    services take k slots is y_0 T^(k-1) S_1 1.
    """
    C, S, rate = queue.arrivals._blocks(), queue.service._blocks(), queue.arrivals.rate
    boundary, blocks = _qbd(C, S)
    status, G = recurrent_g(status, blocks)
    number = censor_infinite(boundary, blocks, G).law(status)
    assert number.tail is not None

    (stays, ends), arrives = with_arrival_phases(S, C), boundary.up[0]
    first = (number.pi0 + number.tail.source[0] @ ends) @ arrives / rate
    wait = SenguptaTime(
        atom=first.sum(),
        start=first[None],
        ladder=(stays @ number.tail.visits)[None],
        visits=arrives,
        moves=stays,
        finish=ends,
        restart=None,
        arriving=jnp.ones_like(first)[None],
    )
    mean, sojourn = mean_waiting(number, 1) / rate, wait.sojourn(queue.service)
    return Outcome(number, rate, mean, MatrixGeometricSlots(wait), MatrixGeometricSlots(sojourn))


def solve_slotted_buffer(status: Status, queue: Any, _: None) -> Outcome:
    """An arrival is lost if the system was full at the start of the slot, and no one has left."""
    C, S, room = queue.arrivals._blocks(), queue.service._blocks(), queue.capacity
    boundary, blocks = _qbd(C, S)
    # Regular arrivals can keep the system from ever emptying, which censoring needs it to do.
    leak = negligible(C.dtype) * jnp.eye(blocks.shape[-1], dtype=C.dtype)
    boundary = Boundary(boundary.down + leak[None], boundary.local, boundary.up, boundary.sizes)
    blocks = blocks.at[0].add(leak)
    number = censor_finite(boundary, blocks, blocks[1] + blocks[2], room + 1).law(status)

    arriving = number.head.reshape(room + 1, S.shape[-1], -1) @ C[1].sum(1)
    kept = jnp.concatenate([arriving[:1], arriving[1:] @ S[0]])
    ahead = kept[:-1] + arriving[1:] @ S[1]
    throughput, lost = ahead.sum(), kept[-1].sum()
    ahead /= throughput
    return Outcome(
        number,
        throughput,
        mean_wait=mean_waiting(number, 1) / throughput,
        wait=_ServicesAhead(ahead[0].sum(), lengthened(ahead[1:], room), *S),
        sojourn=_ServicesAhead(0 * lost, ahead, *S),
        loss=lost / (lost + throughput),
    )


def slotted_size(queue: Station, _: None) -> Size:
    """A block for each level."""
    return Size((queue.capacity or 1) + 1, queue.arrivals.order * queue.service.order)


def _qbd(C: Float[Array, "2 a a"], S: Float[Array, "2 s s"]) -> tuple[Boundary, Array]:
    """Level 0, and the blocks down, local and up. Less I, they are those of a generator."""
    (stay, up), (down, swap) = (jnp.kron(block[None], C) for block in S)
    rest, start = jnp.kron(jnp.eye(S.shape[-1], dtype=S.dtype)[None], C)
    local = with_diagonal(stay + swap, (down + up).sum(1))
    boundary = Boundary(down[None], rest[None], start[None], (len(down),) * 2)
    return boundary, jnp.stack([down, local, up])


class _Stepping(NamedTuple):
    row: Float[Array, "n s"]
    gone: Float[Array, ""]
    ahead: Float[Array, " q"]  # the slots until each reading is due
    found: Float[Array, "q 3"]


class _ServicesAhead(Slots):
    """The slots until n + 1 services have ended, from the phases `start[n]`.

    T has `stays` on its diagonal and `ends` below it, so a step is linear in its size.
    """

    stays: Float[Array, "s s"]
    ends: Float[Array, "s s"]

    def built(self) -> Slots:
        if self.start.size > _LARGEST_DENSE:
            return self
        same, fewer = (jnp.eye(len(self.start), k=k, dtype=self.start.dtype) for k in (0, -1))
        moves = jnp.kron(same, self.stays) + jnp.kron(fewer, self.ends)
        return DenseSlots(self.atom, self.start.ravel(), moves, jnp.kron(same[0], self.ends.sum(1)))

    def _step(self, column: Array) -> Array:
        return column @ self.stays.T + shifted(column, 1, axis=0) @ self.ends.T

    def _solve(self, column: Array) -> Array:
        times = sojourn_times(self.stays, self.ends.sum(1))

        def add_service(fewer: Array, own: Array) -> tuple[Array, Array]:
            found = times @ (own + self.ends @ fewer)
            return found, found

        return lax.scan(add_service, jnp.zeros_like(column[0]), column)[1]

    def _squared_steps(self, means: Array) -> Array:
        ending = squared_steps(self.ends, means - 1, shifted(means, 1, axis=0))
        return squared_steps(self.stays, means - 1, means) + ending

    def _after(self, k: Array) -> Curves:
        def one_slot(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            row, gone = state
            leaving = row[0] @ self.ends.sum(1)
            row = row @ self.stays + lengthened(row[1:], len(row)) @ self.ends
            return (row, gone + leaving), jnp.stack([gone + leaving, row.sum(), leaving])

        def advance(state: _Stepping) -> _Stepping:
            (row, gone), readings = lax.scan(one_slot, (state.row, state.gone), length=STRETCH)
            due = (state.ahead >= 0) & (state.ahead < STRETCH)
            read = readings[jnp.where(due, state.ahead, 0).astype(jnp.int32)]
            found = jnp.where(due[:, None], read, state.found)
            return _Stepping(row, gone, state.ahead - STRETCH, found)

        def unfinished(state: _Stepping) -> Array:
            return (state.ahead >= 0) & (state.row.sum() > jnp.finfo(k.dtype).tiny)

        long_gone = jnp.tile(jnp.eye(1, 3, dtype=k.dtype), (len(k), 1))
        first = _Stepping(self.start, self.atom, k - 1, long_gone)
        end = bounded_while(unfinished, advance, first, _STRETCHES)
        cdf, sf, pmf = jnp.where(unfinished(end)[:, None], jnp.nan, end.found).T
        return Curves(cdf, sf, pmf)
