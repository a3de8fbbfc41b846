"""The derivative of an equation, factored for solving sum_j B_j H C^j = E."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.arrays import epsilon
from jaxmc.equations.equation import Equation
from jaxmc.linalg.interpolation import Interpolation
from jaxmc.linalg.krylov import conjugate_residuals, norm
from jaxmc.linalg.stein import Stein

# A step this accurate keeps Newton's method on its monotone path, and converging fast.
_STEP_ACCURACY = 1e-5


def interpolate(
    equation: Equation, x: Array, partial: Any, nodes: np.ndarray, prepared: Any
) -> Interpolation:
    """The fast, approximate solver at x."""
    return Interpolation.factor(nodes, *equation.inverses(x, partial, nodes, prepared))


def two_term_solver(equation: Equation, x: Array) -> Stein:
    """The solver that is exact for three blocks, and a robust preconditioner for more."""
    first, second = equation.two_terms(x)
    return Stein(equation.invert(first), second, equation.right(x))


def precondition(solver: Stein, e: Array) -> Array:
    """Sum enough terms to resolve any mode that rounding lets the residual see."""
    return solver.solve(e, doublings=math.ceil(-0.6 * math.log2(epsilon(e.dtype))))[0]


def krylov_step(equation: Equation, x: Array, e: Array) -> Array:
    """A nearly exact step at x. It is slower than interpolation, but suits any spectrum."""
    solver = two_term_solver(equation, x)

    def apply(h: Array) -> Array:
        return -jax.jvp(lambda x: equation.evaluate(x)[0], (x,), (h,))[1]

    goal = jnp.asarray(_STEP_ACCURACY * norm(e))
    return conjugate_residuals(apply, lambda r: precondition(solver, r), e, goal)
