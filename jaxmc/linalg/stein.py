"""The two-term equation B_0 X + B_1 X C = E, by Smith's doubling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import Pytree

# Enough for any drift that differs from 1 by more than rounding.
_DOUBLINGS = 64


class _Doubling(NamedTuple):
    turns: Array
    x: Array
    left: Array
    right: Array
    size: Array  # the terms still missing are at most about this size, relative to x


class Stein(Pytree):
    """B_0^-1, B_1 and C. The solution is sum_j (-B_0^-1 B_1)^j B_0^-1 E C^j.

    The cost is logarithmic in the distance from singularity, and does not depend on where in
    the unit disc the spectra lie.
    """

    first_inverse: Float[Array, "p p"]
    second: Float[Array, "p p"]
    right: Float[Array, "q q"]

    def solve(
        self, e: Float[Array, "p q"], doublings: int = _DOUBLINGS
    ) -> tuple[Array, Bool[Array, ""]]:
        """The sum of at most 2^doublings terms, and whether the rest is negligible."""

        def unfinished(state: _Doubling) -> Array:
            return (state.turns < doublings) & (state.size > small)

        def double(state: _Doubling) -> _Doubling:
            turns, x, left, right, _ = state
            size = jnp.vdot(left, left) * jnp.vdot(right, right)
            return _Doubling(turns + 1, x + left @ x @ right, left @ left, right @ right, size)

        small, left = epsilon(e.dtype), -self.first_inverse @ self.second
        start = _Doubling(
            jnp.int32(0), self.first_inverse @ e, left, self.right, jnp.ones((), e.dtype)
        )
        end = lax.while_loop(unfinished, double, start)
        return end.x, end.size <= small

    def transpose(self) -> "Stein":
        """The solver of the adjoint equation."""
        return Stein(self.first_inverse.T, self.second.T, self.right.T)
