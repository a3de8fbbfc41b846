"""BMAP/PH/c and BMAP/MAP/1: an M/G/1-type chain, above the levels at which a server is free.

The phases are those of `markovian`. A vector of a lower level is *lifted* to a higher one by
starting the servers that a batch would start on its way there.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmc.chains import LevelDistribution
from jaxmc.chains.chain import bottom_vector
from jaxmc.chains.mg1 import mg1_tail
from jaxmc.chains.reduction import Boundary
from jaxmc.chains.tail import Tail, lengthened
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status
from jaxmc.linalg import binary, sojourn_times
from jaxmc.processes import PhaseType
from jaxmc.queues.batches.deferred_time import DeferredTime
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.markovian import level_blocks, served, solve_on_factors, turnover
from jaxmc.queues.outcome import Outcome, mean_wait
from jaxmc.queues.servers import pool


def solve_batch_arrivals(status: Status, queue: Any, _: int | None) -> Outcome:
    """Unlimited room. The wait is that of a random member of a batch."""
    D, rate, count = queue.arrivals.blocks, queue.arrivals.rate, queue.servers
    servers = pool(queue.service, count)
    boundary, blocks = level_blocks(D, servers)
    status, G = solve_on_factors(status, blocks, *turnover(D, servers))
    tail, lifts = mg1_tail(blocks, G), served(servers.start, D)
    top = blocks[1] + tail.ladder[0] @ G
    bottom, kernels = _censor(boundary, lifts, blocks[2:], top, tail.ladder)
    status, pi0 = bottom_vector(status, bottom)

    head, window = _climb(jnp.pad(pi0, (0, len(top) - len(pi0))), lifts, kernels)
    tail = tail.with_source(_entries(window[:count], tail.ladder) @ tail.visits)
    number = LevelDistribution.normalized(status, head, tail, boundary.sizes)

    places = jnp.tile(lax.cumsum(D[1:].sum(2), reverse=True), (1, servers.sizes[-1])) / rate
    free = np.minimum(count - np.arange(count), len(places))
    sight = _Sight(
        atom=(number.head * lax.cumsum(places)[free - 1]).sum(),
        window=window / (head.sum() + tail.total().sum()),
        tail=tail,
        moves=served(servers.moves[-1], D),
        down=blocks[0],
        places=places,
    )
    time = functools.partial(DeferredTime, number.status, order=window.size)
    wait = time(mean_wait(number, count, rate), Partial(_Sight.wait, sight))
    if isinstance(queue.service, PhaseType) and count > 1:
        return Outcome(number, rate, wait, wait.plus(queue.service))
    sojourn = time(wait.average + queue.service.mean(), Partial(_Sight.sojourn, sight))
    return Outcome(number, rate, wait, sojourn)


class _Sight(Pytree):
    """What an arrival finds, and how the servers then work it off.

    The window w_n = (pi_n, pi_(n-1), ...), as long as the largest batch, obeys w_(n+1) = w_n C,
    where C is the companion matrix of the tail. It takes the place of R in `solve_markovian`: a
    share w_n . places of all arrivals has n ahead, its own batch included.
    """

    atom: Float[Array, ""]
    window: Float[Array, "batch m"]  # w_(c-1), lifted to level c
    tail: Tail
    moves: Float[Array, "m m"]
    down: Float[Array, "m m"]
    places: Float[Array, "batch m"]  # row p: arrivals with p of their batch ahead

    def wait(self, status: Status, mean: Array) -> MatrixExponentialTime:
        """The density is w exp(K t) C end, where K is the servers' generator plus C down."""
        batch, m = self.window.shape
        shift = jnp.eye(batch * m, (batch - 1) * m, dtype=mean.dtype)
        companion = jnp.hstack([self.tail.kernel.reshape(-1, m), shift])
        return MatrixExponentialTime(
            status,
            mean,
            atom=self.atom,
            start=self.window.ravel(),
            moves=jnp.kron(jnp.eye(batch, dtype=mean.dtype), self.moves),
            exits=jnp.tile(self.down.sum(1), batch),
            returns=(companion.reshape(-1, m) @ self.down).reshape(companion.shape),
            end=companion @ self._end(),
        )

    def sojourn(self, status: Status, mean: Array) -> MatrixExponentialTime:
        """With one server, the sojourn is the wait behind one more customer."""
        return self.wait(status, mean).closed_by(self._end(), mean)

    def _end(self) -> Array:
        return (self.places * self.down.sum(1)[None]).ravel()


def _censor(
    boundary: Boundary, lifts: Array, jumps: Array, top: Array, ladder: Array
) -> tuple[Float[Array, "m0 m0"], Float[Array, "c batch m m"]]:
    """What is left of level 0, and the K_j in pi_n = sum_j lifted(pi_(n-j)) K_j for n = 1 to c.

    At each level, the ladder holds the rates of first reaching it from j levels below, directly
    or by way of higher levels, and `local` the rates of coming back to it.
    """

    def descend(above: tuple[Array, Array], level: Any) -> tuple[tuple[Array, Array], Array]:
        (local_above, ladder), (down, local, lift, size_above) = above, level
        # Padding is never entered, and an exit keeps it from making the block singular.
        padding = (jnp.arange(len(down)) >= size_above).astype(down.dtype)
        kernel = ladder @ sojourn_times(local_above, down.sum(1) + padding)
        returns = lift @ kernel @ down
        return (local + returns[0], jumps + lengthened(returns[1:], len(jumps))), kernel

    levels = boundary.down, boundary.local, lifts, np.array(boundary.sizes[1:], np.int32)
    (bottom, _), kernels = lax.scan(descend, (top, ladder), levels, reverse=True)
    return bottom[: boundary.sizes[0], : boundary.sizes[0]], kernels


def _climb(
    pi0: Array, lifts: Array, kernels: Array
) -> tuple[Float[Array, "c m"], Float[Array, "batch m"]]:
    """Levels 0 to c - 1, and the last window, lifted. Powers of 2 are kept apart until the end."""

    def climb(window: Array, level: tuple[Array, Array]) -> tuple[Array, Any]:
        lift, kernel = level
        window = window @ lift
        window = jnp.concatenate([jnp.tensordot(window, kernel, 2)[None], window[:-1]])
        exponent = binary.exponent(window.sum())
        window *= binary.power_of_two(-exponent, window.dtype)
        return window, (window[0], exponent)

    first = lengthened(pi0[None], kernels.shape[1])
    window, (vectors, exponents) = lax.scan(climb, first, (lifts[:-1], kernels[:-1]))
    exponents = jnp.pad(exponents, (1, 0)).cumsum()
    scales = binary.power_of_two(exponents - exponents.max(), pi0.dtype)
    return jnp.concatenate([pi0[None], vectors]) * scales[:, None], scales[-1] * window @ lifts[-1]


def _entries(window: Float[Array, "n m"], ladder: Array) -> Float[Array, "batch m"]:
    """The flows from the levels in `window` that first reach levels c, c + 1, ..."""
    flows = lengthened(window @ ladder, len(ladder) + len(window))
    below = np.arange(len(window))
    return flows[np.arange(len(ladder))[:, None] + below, below].sum(1)
