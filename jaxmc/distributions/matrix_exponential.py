"""Times whose density is a matrix exponential."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmc.core.arrays import negligible
from jaxmc.core.limits import MAX_PHASES, SIMULATE
from jaxmc.distributions.base import Curves
from jaxmc.distributions.mixture import MixedTime, Mixture
from jaxmc.distributions.moments import absorption_variance, squared_steps
from jaxmc.distributions.time import Representation
from jaxmc.linalg.exponential import evolve
from jaxmc.linalg.inverse import inverse, sojourn_times, with_diagonal


class PhaseTypeTime(MixedTime):
    """A time that is 0 with probability `atom`, and has P(X > t) = start exp(T t) 1.

    T has the off-diagonal entries of `rates`, and T 1 = -exits.
    """

    atom: Float[Array, ""]
    start: Float[Array, " m"]
    rates: Float[Array, "m m"]
    exits: Float[Array, " m"]

    def mixture(self) -> Mixture:
        def excess(t: Array) -> Curves:
            state = evolve(self.start, self.rates, self.exits, t)
            return Curves(state.absorbed, state.occupancy.sum(-1), state.occupancy @ self.exits)

        return Mixture(self.atom, self.start.sum(), excess)

    def moments(self, highest: int) -> Array:
        """E[X^k] = k! start (-T)^-k 1."""
        times = sojourn_times(self.rates, self.exits)

        def raise_order(row: Array, k: Array) -> tuple[Array, Array]:
            return k * row @ times, row.sum()

        sums = lax.scan(raise_order, self.start, jnp.arange(1, highest + 2, dtype=times.dtype))[1]
        return (sums / (self.atom + sums[0])).at[0].set(1)

    def var(self) -> Array:
        times = sojourn_times(self.rates, self.exits)
        means = times.sum(1)
        steps = squared_steps(self.rates, means, means) + self.exits * means**2
        return absorption_variance(self.atom, self.start, means, self.start @ times @ steps)


class Density(NamedTuple):
    """An `atom` at 0, and the density start exp(K t) end.

    K = S + `returns`, where the sub-generator S has the off-diagonal entries of `moves`, and
    S 1 = -exits. The parts are kept apart, since either may be far larger than their sum.
    """

    atom: Float[Array, ""]
    start: Float[Array, " m"]
    moves: Float[Array, "m m"]
    exits: Float[Array, " m"]
    returns: Float[Array, "m m"]
    end: Float[Array, " m"]


class MatrixExponentialTime(Representation):
    """A time with a `Density`, whose matrices are put together only when a measure needs them."""

    def density(self) -> Density:
        """Its matrices."""
        raise NotImplementedError

    def built(self) -> PhaseTypeTime:
        """Scaling each phase by its mass to come, h = (-K)^-1 end, makes K a sub-generator.

        The slowest decay is only as accurate as h, so h is refined with a residual in which fast
        moves act on differences. A negligible floor under `end` keeps h positive.
        """
        atom, start, moves, exits, returns, end = self.density()
        floor = negligible(start.dtype)
        size = lax.stop_gradient(end.max() + floor * exits.max())
        end = end / size + floor
        K = with_diagonal(moves, exits) + returns
        times = inverse(-K)
        h = times @ end
        moved = (moves * (h - h[:, None])).sum(1)
        h += lax.stop_gradient(times @ (end + moved - exits * h + returns @ h))
        # Dividing by a tiny h in two steps keeps the derivatives, which square it, in range.
        unit = lax.stop_gradient(h)
        rates, exits = K * h / unit[:, None] / (h / unit)[:, None], end / unit / (h / unit)
        return PhaseTypeTime(atom, size * start * h, rates, exits)


class DenseTime(MatrixExponentialTime):
    """A time whose matrices are at hand."""

    parts: Density

    def density(self) -> Density:
        return self.parts


class TimeAndService(MatrixExponentialTime):
    """The sum of a `wait` and an independent phase-type `service`, which has no atom."""

    wait: MatrixExponentialTime
    service: PhaseTypeTime

    def density(self) -> Density:
        wait, service = self.wait.density(), self.service
        returns = jnp.hstack([wait.returns, jnp.outer(wait.end, service.start)])
        return Density(
            atom=jnp.zeros_like(wait.atom),
            start=jnp.concatenate([wait.start, wait.atom * service.start]),
            moves=block_diag(wait.moves, service.rates),
            exits=jnp.concatenate([wait.exits, service.exits]),
            returns=jnp.pad(returns, ((0, len(service.start)), (0, 0))),
            end=jnp.pad(service.exits, (len(wait.end), 0)),
        )


def require_buildable(order: int) -> None:
    """Refuse a density that is far larger than the queue whose mean has been found."""
    if order > MAX_PHASES:
        raise NotImplementedError(
            f"only mean() is available for this time: its distribution has {order:,} phases, past "
            f"the limit of {MAX_PHASES:,}. Use smaller batches or processes of lower order. "
            f"Otherwise, {SIMULATE}"
        )
