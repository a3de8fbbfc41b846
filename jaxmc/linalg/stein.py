"""The two-term equation B_0 X + B_1 X C = E, by Smith's doubling."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.arrays import epsilon
from jaxmc.pytree import Pytree


class Stein(Pytree):
    """B_0^-1, B_1 and C. The solution is sum_j (-B_0^-1 B_1)^j B_0^-1 E C^j.

    The cost is logarithmic in the distance from singularity, and does not depend on where in
    the unit disc the spectra lie.
    """

    first_inverse: Float[Array, "p p"]
    second: Float[Array, "p p"]
    right: Float[Array, "q q"]

    def solve(self, e: Float[Array, "p q"], doublings: int) -> tuple[Array, Bool[Array, ""]]:
        """The sum of at most 2^doublings terms, and whether the rest is negligible."""

        def unfinished(state: tuple[Array, ...]) -> Array:
            count, *_, size = state
            return (count < doublings) & (size > small)

        def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, x, left, right, _ = state
            # The terms still missing afterwards are at most about this size, relative to x.
            size = jnp.vdot(left, left) * jnp.vdot(right, right)
            return count + 1, x + left @ x @ right, left @ left, right @ right, size

        small, left = epsilon(e.dtype), -self.first_inverse @ self.second
        one = jnp.ones((), e.dtype)
        start: tuple[Array, ...] = (jnp.int32(0), self.first_inverse @ e, left, self.right, one)
        _, x, *_, size = lax.while_loop(unfinished, double, start)
        return x, size <= small

    def transpose(self) -> "Stein":
        """The solver of the adjoint equation."""
        return Stein(self.first_inverse.T, self.second.T, self.right.T)
