"""Waits and sojourns with a matrix-exponential density."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmc.chains.distribution import measure
from jaxmc.core.arrays import epsilon
from jaxmc.linalg import inverse, sojourn_times, with_diagonal
from jaxmc.linalg.exponential import evolve
from jaxmc.processes import PhaseType
from jaxmc.queues.times import Mixture, TimeDistribution, negligible


class MatrixExponentialTime(TimeDistribution):
    """A time that is 0 with probability `atom`, and has the density start exp(K t) end.

    K = S + `returns`, where the sub-generator S has the off-diagonal entries of `moves`, and
    S 1 = -exits. The parts are kept apart, since either may be far larger than their sum.
    """

    atom: Float[Array, ""]
    start: Float[Array, " m"]
    moves: Float[Array, "m m"]
    exits: Float[Array, " m"]
    returns: Float[Array, "m m"]
    end: Float[Array, " m"]

    def closed_by(self, end: Float[Array, " m"], mean: Array) -> "MatrixExponentialTime":
        """The law without an atom that has the same start and K, and this `end` and `mean`."""
        return dataclasses.replace(self, average=mean, atom=jnp.zeros_like(self.atom), end=end)

    def plus(self, other: PhaseType) -> "MatrixExponentialTime":
        """The law of the sum of this time and an independent one."""
        returns = jnp.hstack([self.returns, jnp.outer(self.end, other.alpha)])
        return MatrixExponentialTime(
            self.status,
            self.average + other.mean(),
            atom=jnp.zeros_like(self.atom),
            start=jnp.concatenate([self.start, self.atom * other.alpha]),
            moves=block_diag(self.moves, other.T),
            exits=jnp.concatenate([self.exits, other.exits]),
            returns=jnp.pad(returns, ((0, other.order), (0, 0))),
            end=jnp.pad(other.exits, (len(self.end), 0)),
        )

    def _phase_type(self) -> tuple[Array, Array, Array, Array]:
        """P(X > 0), then the start, rates and exits of a phase-type law for a positive X.

        Scaling each phase by its mass to come, h = (-K)^-1 end, makes K a sub-generator. The
        slowest decay is only as accurate as h, so h is refined with a residual in which fast
        moves act on differences. A negligible floor under `end` keeps h positive.
        """
        floor = negligible(self.dtype)
        size = lax.stop_gradient(self.end.max() + floor * self.exits.max())
        end = self.end / size + floor
        K = with_diagonal(self.moves, self.exits) + self.returns
        times = inverse(-K)
        h = times @ end
        moved = (self.moves * (h - h[:, None])).sum(1)
        h += lax.stop_gradient(times @ (end + moved - self.exits * h + self.returns @ h))
        # With many idle servers `start` underflows. Any law serves for a time that never comes.
        unit = lax.stop_gradient(self.start.sum())
        is_real = unit > jnp.finfo(self.dtype).tiny / epsilon(self.dtype)
        start = jnp.where(is_real, self.start / jnp.where(is_real, unit, 1), 1)
        mass = start @ h
        return size * unit * mass, start * h / mass, K * h / h[:, None], end / h

    def _mixture(self) -> Mixture:
        rest, alpha, rates, exits = self._phase_type()

        def curves(t: Array) -> tuple[Array, Array, Array]:
            state = evolve(alpha, rates, exits, t)
            return state.absorbed, state.occupancy.sum(-1), state.occupancy @ exits

        mean = (alpha @ sojourn_times(*lax.stop_gradient((rates, exits)))).sum()
        return Mixture(0.0, self.atom, rest, mean, curves)

    @measure
    def _moment(self, *, order: int) -> Array:
        """E[X^k] = P(X > 0) k! alpha (-T)^-k 1."""
        rest, row, rates, exits = self._phase_type()
        times = sojourn_times(rates, exits)
        for k in range(1, order + 1):
            row = k * row @ times
        return rest * row.sum() + (self.atom if order == 0 else 0)
