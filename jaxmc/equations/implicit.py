"""The derivative of a solution, from its equation: F(x) = 0 gives -F'(x) dx = dF.

That is the equation of a Newton step once more. It is the user's equation, with no shift, so
the derivative also holds along changes that make the rows lose or gain mass.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.arrays import epsilon, full_precision
from jaxmc.equations.equation import Equation
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.krylov import Linear, norm
from jaxmc.linalg.stein import Stein
from jaxmc.linalg.sylvester import IN_TURN, INTERPOLATED, PERIODIC
from jaxmc.status import nan_unless

# One factorisation serves the whole solve here, so it can afford closer nodes than a step's.
_NODES = nodes(9, 0.38)
# The backward error to reach, in roundings.
_GOAL = 64
# Restarts before giving up with NaN.
_CYCLES = 60
# Enough for any drift that differs from 1 by more than rounding.
_DOUBLINGS = 64


@jax.custom_jvp
def as_solution(equation: Equation, x: Array, critical: Array) -> Array:
    """The solution x of `equation`, with its derivative attached.

    A `critical` chain, of drift 1, is where two solutions cross. There is no derivative at that
    kink, so it is NaN.
    """
    return x


@as_solution.defjvp
@full_precision
def _as_solution_jvp(
    primals: tuple[Equation, Array, Array], tangents: tuple[Equation, Array, Array]
) -> tuple[Array, Array]:
    # Calling ourselves makes x carry its derivative, which gives the higher orders.
    equation, x = primals[0], as_solution(*primals)
    _, change = jax.jvp(lambda equation: equation.evaluate(x), (equation,), tangents[:1])
    fixed = lax.stop_gradient((equation, nan_unless(~primals[2], x)))
    solve = _solve_exactly if equation.length <= 3 else _solve_iteratively
    forward, adjoint = (functools.partial(solve, *fixed, flag) for flag in (False, True))
    # Only the higher derivatives run this form of the operator.
    _, slope = jax.linearize(lambda x: -equation.evaluate(x), x)
    return x, lax.custom_linear_solve(slope, change, forward, adjoint)


def _solve_exactly(equation: Equation, x: Array, adjoint: bool, _: Linear, e: Array) -> Array:
    """With at most three blocks, the equation has only two terms."""
    b = equation.coefficients(x)
    solver = Stein(equation.invert(b[0]), b[1:].sum(0), equation.right(x))
    h, complete = (solver.transpose() if adjoint else solver).solve(e, _DOUBLINGS)
    return nan_unless(complete & jnp.isfinite(x).all(), h)


def _solve_iteratively(equation: Equation, x: Array, adjoint: bool, _: Linear, e: Array) -> Array:
    """Krylov cycles: the first with interpolation alone, which is nearly always enough."""
    slope = equation.derivative(x, Interpolation.factor(_NODES, *equation.resolvents(_NODES)(x)))
    slope = slope.transpose() if adjoint else slope
    # Scaling keeps the norms of tiny or huge tangents from leaving the floating-point range.
    size = jnp.abs(e).max()
    e = nan_unless(jnp.isfinite(x).all(), e / jnp.where(size > 0, size, 1))

    def goal(h: Array) -> Array:
        return _GOAL * epsilon(e.dtype) * (norm(e) + norm(h))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, h, residual = state
        return (count < _CYCLES) & (norm(residual) > goal(h))

    def cycle(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, h, residual = state
        robust = jnp.where(count % 2 == 1, IN_TURN, PERIODIC)
        mode = jnp.where((count > 0) & unfinished(state), robust, INTERPOLATED)
        h = h + slope.cycle(residual, goal(h) / 2, mode)
        return count + 1, h, e - slope(h)

    h, residual = lax.while_loop(unfinished, cycle, (jnp.int32(0), jnp.zeros_like(e), e))[1:]
    return nan_unless(norm(residual) <= goal(h), size * h)
