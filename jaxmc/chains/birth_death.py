"""A birth-death chain, as the step of its uniformisation, and how soon it forgets its start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon
from jaxmc.linalg.uniformisation import Leap, most_steps

# Steps between two tests of whether the chain has mixed.
_STRIDE = 64
# Steps in a leap. Four or sixteen are slower.
_LEAP = 8


class BirthDeath(NamedTuple):
    """The rates from each level, or for one step the chances. The last axis is the level.

    A step is two shifts of a vector, which is several times quicker than a scatter of moves.
    """

    up: Float[Array, "... levels"]
    down: Float[Array, "... levels"]
    leaving: Float[Array, "... levels"]  # up, down, or out of the chain

    def per_step(self, rate: Array) -> "BirthDeath":
        """The chances in one step of a uniformisation at this rate."""
        return BirthDeath(*(rates / rate for rates in self))

    def step(self, x: Float[Array, "... levels"]) -> Float[Array, "... levels"]:
        """The masses one step later."""
        # XLA makes one loop of this only if the masses are shifted before they are multiplied.
        risen = _shifted(self.up[..., :-1], 1, 0) * _shifted(x[..., :-1], 1, 0)
        fallen = _shifted(self.down[..., 1:], 0, 1) * _shifted(x[..., 1:], 0, 1)
        return x + (risen + fallen - self.leaving * x)

    def leap(self) -> Leap:
        """Eight steps as one band, for a chain of one row.

        Levels that are a band's width apart never meet, so the band is read off combs of them.
        """
        n, offsets = np.arange(len(self.up)), np.arange(2 * _LEAP + 1)[:, None]
        combs = (n % len(offsets) == offsets).astype(self.up.dtype)
        combs = lax.fori_loop(0, _LEAP, lambda _, x: self.step(x), combs)
        band = combs[(n + offsets - _LEAP) % len(offsets), n]

        def apply(x: Array) -> Array:
            # Without the barrier, XLA would test for the padding in every term.
            padded = lax.optimization_barrier(_shifted(x, _LEAP, _LEAP))
            terms = (row * padded[k : k + len(x)] for k, row in enumerate(band))
            return sum(terms, jnp.zeros_like(x))

        return Leap(apply, _LEAP)

    def mixing_steps(self, is_below_top: Bool[Array, " levels"], most: Array) -> Array:
        """The steps after which all starts have one law, or inf if that takes more than `most`.

        The chain is monotone, so it is enough that the laws from its two ends agree. The gap
        between their tails, D_n = P_top(> n) - P_0(> n), is the mass of a dual chain that leaks.
        """
        up, down = self.up, _shifted(self.down[1:], 0, 1)
        dual = BirthDeath(_shifted(up[1:], 0, 1), self.down, leaving=up + down)
        most = jnp.minimum(most, most_steps(len(up)))

        def is_open(state: tuple[Array, Array]) -> Array:
            steps, gap = state
            return (steps < most) & (abs(gap).sum() > epsilon(gap.dtype))

        def stride(state: tuple[Array, Array]) -> tuple[Array, Array]:
            steps, gap = state
            return steps + _STRIDE, lax.fori_loop(0, _STRIDE, lambda _, x: dual.step(x), gap)

        first = jnp.zeros_like(most), is_below_top.astype(up.dtype)
        steps, _ = lax.while_loop(is_open, stride, first)
        return jnp.where(steps < most, steps, jnp.inf)


def _shifted(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])
