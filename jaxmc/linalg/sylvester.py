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
from jaxmc.linalg.loops import when
from jaxmc.linalg.series import Series, product

# Enough for any drift that differs from 1 by more than rounding.
_DOUBLINGS = 64


Linear = Callable[[Array], Array]
# Directions kept in one cycle. Each costs two copies of the unknown.
_DIRECTIONS = 24
# A step that leaves more than this share of the residual passes the turn on.
_LITTLE_GAIN = 0.7
# The preconditioners, and their use in turn. Only the first keeps the zeros of a periodic X.
PERIODIC, COUPLED, INTERPOLATED, IN_TURN = range(4)
# The backward error to reach, in roundings, and the restarts before giving up.
_GOAL, _CYCLES = 64, 60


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


class _Cycle(NamedTuple):
    """Each vector is stacked on its image under `apply`, so that one update serves both."""

    k: Array  # the directions so far
    turn: Array
    length: Array  # of the residual
    current: Array  # x, and minus its residual
    basis: Array


def norm(x: Array) -> Array:
    """The Frobenius norm."""
    return jnp.sqrt(jnp.vdot(x, x))


def conjugate_residuals(
    apply: Linear, approximate: Callable[[Array, Array], Array], e: Array, goal: Array
) -> Array:
    """One cycle for apply(x) = e from x = 0, which stops once the residual's norm is at `goal`.

    The iterates are those of GMRES, but the preconditioner may change on the way: it is
    `approximate(turn, residual)`, where `turn` counts the steps that gained little. JAX's own
    GMRES cannot do that, and it calls LAPACK.
    """
    size = min(_DIRECTIONS, 2 * e.size)

    def unfinished(state: _Cycle) -> Array:
        return (state.k < size) & (state.length > goal)

    def extend(state: _Cycle) -> _Cycle:
        direction = approximate(state.turn, state.current[1].reshape(e.shape))
        raw = jnp.stack([direction, apply(direction)]).reshape(2, -1)
        new = lax.fori_loop(0, state.k, lambda i, new: _reject(new, state.basis[i]), raw)
        # A direction that overflowed, or that repeats the earlier ones, is left out.
        is_new = norm(new[1]) > epsilon(e.dtype) ** 0.5 * norm(raw[1])
        new = jnp.where(is_new, new / norm(new[1]), 0)
        current = _reject(state.current, new)
        length = norm(current[1])
        turn = state.turn + (length > _LITTLE_GAIN * state.length)
        basis = lax.dynamic_update_index_in_dim(state.basis, new, state.k, 0)
        return _Cycle(k=state.k + 1, turn=turn, length=length, current=current, basis=basis)

    zero, basis = jnp.int32(0), jnp.zeros((size, 2, e.size), e.dtype)
    current = jnp.stack([jnp.zeros_like(e), -e]).reshape(2, -1)
    start = _Cycle(k=zero, turn=zero, length=norm(e), current=current, basis=basis)
    return lax.while_loop(unfinished, extend, start).current[0].reshape(e.shape)


def _reject(pair: Array, unit: Array) -> Array:
    """Subtract the multiple of `unit` that makes the two images orthogonal."""
    return pair - (pair[1] @ unit[1]) * unit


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
