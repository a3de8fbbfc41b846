"""Solving sum_j B_j H C^j = E for spectra on which interpolation is weak."""

import math

from jaxtyping import Array, Float

from jaxmc.arrays import epsilon
from jaxmc.equations.equation import Equation
from jaxmc.linalg.krylov import Linear, conjugate_residuals, norm
from jaxmc.linalg.series import Series, product
from jaxmc.linalg.stein import Stein

# A step this accurate keeps Newton's method on its monotone path, and converging fast.
_STEP_ACCURACY = 1e-5


def derivative(b: Float[Array, "n p p"], c: Float[Array, "q q"]) -> Linear:
    """The map H -> sum_j B_j H C^j."""
    return lambda h: Series.of(product(b, h))(c)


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
    apply = derivative(equation.coefficients(x), equation.right(x))
    return conjugate_residuals(
        apply, lambda r: precondition(solver, r), e, _STEP_ACCURACY * norm(e)
    )
