"""The wait and the sojourn, from the age of the customer in service (Sengupta, 1989).

Take all servers as one, while they are all busy. The age of the customer who last began service is
then a Markov process, whose density at t is start exp(K t). K is the servers' generator plus
R down, where R takes the vector of one level to that of the next, and `down` ends a service and
starts another. An age at which a service ends is a sojourn at that one server. The wait is the
sojourn of the customer before, less the interval between the two, which puts one more R at its end.

With batches, the window w_n = (pi_n, pi_(n-1), ...) is as long as the largest batch. It obeys
w_(n+1) = w_n C, and that companion matrix C takes the place of R.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.pytree import static
from jaxmc.distributions.matrix_exponential import (
    Density,
    MatrixExponentialTime,
    TimeAndService,
    require_buildable,
)


class SenguptaTime(MatrixExponentialTime):
    """A wait, or the sojourn if `served` and there is one server.

    Attributes:
        atom: The share of arrivals that does not wait.
        start: The window of the last level with a server free, after that server has started.
        ladder: As in `Tail`. Each R is a block of it times `visits`.
        visits: As in `Tail`.
        moves: The changes of phase that end no service.
        finish: The rates at which a service ends.
        restart: Where the next service starts, or None if `finish` includes that.
        arriving: Row p: the arrivals with p of their batch ahead, as a share of all, by phase.
        served: Whether the customer's own service counts.
    """

    atom: Float[Array, ""]
    start: Float[Array, "batch m"]
    ladder: Float[Array, "batch m m"]
    visits: Float[Array, "m m"]
    moves: Float[Array, "m m"]
    finish: Float[Array, "m r"]
    restart: Float[Array, "r m"] | None
    arriving: Float[Array, "batch m"]
    served: bool = static(default=False)

    def density(self) -> Density:
        batch, m = self.start.shape
        require_buildable(batch * m)
        ratios, exits = (self.ladder @ self.visits).reshape(-1, m), self.finish.sum(1)
        companion = jnp.hstack([ratios, jnp.eye(batch * m, (batch - 1) * m, dtype=exits.dtype)])
        returns = companion.reshape(-1, m) @ self.finish
        returns = returns if self.restart is None else returns @ self.restart
        end = (self.arriving * exits).ravel()
        return Density(
            atom=0 * self.atom if self.served else self.atom,
            start=self.start.ravel(),
            moves=jnp.kron(jnp.eye(batch, dtype=exits.dtype), self.moves),
            exits=jnp.tile(exits, batch),
            returns=returns.reshape(companion.shape),
            end=end if self.served else companion @ end,
        )

    def sojourn(self, service: Any, servers: int | Array = 1) -> MatrixExponentialTime:
        """With one server it is an age. With several, this wait and an independent `service`."""
        if isinstance(servers, int) and servers == 1:
            return dataclasses.replace(self, served=True)
        return TimeAndService(self, service._time())
