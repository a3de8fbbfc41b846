"""Solving sum_j B_j X C^j = E for any spectrum, by Krylov steps with three preconditioners.

Interpolation is sharp unless an eigenvalue of C and a root of B(z) both lie very near the unit
circle. Two equations B_0 X + D X C = E cover those modes, because doubling solves an equation
with two terms however nearly singular it is.

- Weakly coupled phases put the modes near 1, where D = sum_(j > 0) B_j is exact.
- Periodic phases spread them round the circle. There D must have the zeros of B_1. So it is B_1,
  with rows scaled to agree with the sum on the vector that B(1) nearly annihilates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import Pytree, static
from jaxmc.linalg.interpolation import Interpolation
from jaxmc.linalg.krylov import conjugate_residuals, norm
from jaxmc.linalg.loops import when
from jaxmc.linalg.series import Series, product
from jaxmc.linalg.stein import Stein

# The preconditioners, and their use in turn. Only the first keeps the zeros of a periodic X.
PERIODIC, COUPLED, INTERPOLATED, IN_TURN = range(4)
# The backward error to reach, in roundings, and the restarts before giving up.
_GOAL, _CYCLES = 64, 60


class _Restart(NamedTuple):
    cycles: Array
    x: Array
    residual: Array


class Sylvester(Pytree):
    """The map X -> sum_j B_j X C^j, with its approximate inverse."""

    b: Float[Array, "n p p"]
    c: Float[Array, "q q"]
    fast: Interpolation
    invert: Callable[[Array], Array] = static()  # for values of B(z)

    def __call__(self, x: Float[Array, "p q"]) -> Float[Array, "p q"]:
        return Series.of(product(self.b, x))(self.c)

    def transpose(self) -> "Sylvester":
        """The adjoint map."""
        return Sylvester(self.b.mT, self.c.T, self.fast.transpose(), self.invert)

    def solve(self, e: Float[Array, "p q"]) -> tuple[Array, Bool[Array, ""]]:
        """X, and whether it is within rounding. Interpolation alone is nearly always enough."""
        # Scaling keeps the norms of a tiny or huge E from leaving the floating-point range.
        size = jnp.abs(e).max()
        e = e / jnp.where(size > 0, size, 1)

        def goal(state: _Restart) -> Array:
            return _GOAL * epsilon(e.dtype) * (norm(e) + norm(state.x))

        def unfinished(state: _Restart) -> Array:
            return (state.cycles < _CYCLES) & (norm(state.residual) > goal(state))

        def restart(state: _Restart) -> _Restart:
            robust = jnp.where(state.cycles % 2 == 1, IN_TURN, PERIODIC)
            mode = jnp.where((state.cycles > 0) & unfinished(state), robust, INTERPOLATED)
            x = state.x + self.cycle(state.residual, goal(state) / 2, mode)
            return _Restart(state.cycles + 1, x, residual=e - self(x))

        end = lax.while_loop(unfinished, restart, _Restart(jnp.int32(0), jnp.zeros_like(e), e))
        return size * end.x, norm(end.residual) <= goal(end)

    def cycle(self, e: Array, goal: Array, mode: Array) -> Float[Array, "p q"]:
        """One Krylov cycle toward a residual of `goal`, preconditioned as `mode` says."""
        # Enough terms to resolve any mode that rounding lets the residual see.
        doublings = math.ceil(-0.8 * math.log2(epsilon(e.dtype)))
        blank = jnp.zeros((3, *self.b.shape[1:]), e.dtype)
        terms = when(mode != INTERPOLATED, lambda _: self._two_terms(), blank)

        def approximate(turn: Array, r: Array) -> Array:
            choice = jnp.where(mode == IN_TURN, turn % 3, mode)

            def doubled(_: Array) -> Array:
                return Stein(terms[2], terms[choice], self.c).solve(r, doublings)[0]

            return when(choice != INTERPOLATED, doubled, self.fast.solve(r))

        return conjugate_residuals(self, approximate, e, goal)

    def _two_terms(self) -> Float[Array, "3 p p"]:
        """The periodic D, the coupled D, and the inverse of B_0."""
        first, second, rest = self.b[0], self.b[1:2].sum(0), self.b[1:].sum(0)
        # The margin keeps B(1) invertible when the chain is transient, which makes it singular.
        margin = epsilon(first.dtype) ** 0.5 * jnp.eye(len(first), dtype=first.dtype)
        first_inverse, nearly_singular = self.invert(jnp.stack([first, first + rest + margin]))
        y = nearly_singular.sum(1, keepdims=True)
        periodic = jnp.where(second @ y != 0, second * (rest @ y) / (second @ y), rest)
        return jnp.stack([periodic, rest, first_inverse])
