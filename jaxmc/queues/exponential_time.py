"""Waits and sojourns with a matrix-exponential density."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.distribution import measure
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.exponential import evolve
from jaxmc.processes import PhaseType
from jaxmc.queues.times import Mixture, TimeDistribution, negligible


class MatrixExponentialTime(TimeDistribution):
    """A time that is 0 with probability `atom`, and has the density start exp(K t) end.

    K has the off-diagonal entries of `rates`, and K 1 = -leak. Only `leak` may be negative.
    """

    atom: Float[Array, ""]
    start: Float[Array, " m"]
    rates: Float[Array, "m m"]
    leak: Float[Array, " m"]
    end: Float[Array, " m"]

    def closed_by(self, end: Float[Array, " m"], mean: Array) -> "MatrixExponentialTime":
        """The law without an atom that has the same start and K, and this `end` and `mean`."""
        return dataclasses.replace(self, average=mean, atom=jnp.zeros_like(self.atom), end=end)

    def plus(self, other: PhaseType) -> "MatrixExponentialTime":
        """The law of the sum of this time and an independent one."""
        nothing = jnp.zeros((other.order, len(self.end)), self.dtype)
        return MatrixExponentialTime(
            self.status,
            self.average + other.mean(),
            atom=jnp.zeros_like(self.atom),
            start=jnp.concatenate([self.start, self.atom * other.alpha]),
            rates=jnp.block([[self.rates, jnp.outer(self.end, other.alpha)], [nothing, other.T]]),
            leak=jnp.concatenate([self.leak - self.end, other.exits]),
            end=jnp.concatenate([jnp.zeros_like(self.end), other.exits]),
        )

    def _mixture(self) -> Mixture:
        """Scaling phase i by its mass to come, h = (-K)^-1 end, makes K a sub-generator."""
        floor = negligible(self.dtype)
        size = lax.stop_gradient(self.end.max() + floor * abs(self.leak).max())
        end = self.end / size + floor
        times = sojourn_times(self.rates, self.leak)
        h = times @ end
        mass = self.start @ h
        alpha, rates, exits = self.start * h / mass, self.rates * h / h[:, None], end / h

        def curves(t: Array) -> tuple[Array, Array, Array]:
            state = evolve(alpha, rates, exits, t)
            return state.absorbed, state.occupancy.sum(-1), state.occupancy @ exits

        return Mixture(0.0, self.atom, size * mass, self.start @ times @ h / mass, curves)

    @measure
    def _moment(self, *, order: int) -> Array:
        """E[X^k] = k! start (-K)^-(k+1) end."""
        times = sojourn_times(self.rates, self.leak)
        column = times @ self.end
        for k in range(1, order + 1):
            column = k * (times @ column)
        return self.start @ column + (self.atom if order == 0 else 0)
