"""The derivative of a solution, from its equation: F(x) = 0 gives -F'(x) dx = dF.

That is the equation of a Newton step once more. It is the user's equation, with no shift, so
the derivative also holds along changes that make the rows lose or gain mass.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core.implicit import Along, implicit
from jaxmc.core.status import nan_unless
from jaxmc.equations.equation import Equation
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.sylvester import Stein, Sylvester

# One factorisation serves the whole solve here, so it can afford closer nodes than a step's.
_NODES = nodes(9, 0.38)


def as_solution(equation: Equation, x: Array, critical: ArrayLike) -> Array:
    """The solution x of `equation`, with its derivative attached.

    A `critical` chain, of drift 1, is where two solutions cross. There is no derivative at that
    kink, so it is NaN.
    """
    return implicit(_derivative, x, (equation, critical))


def _derivative(x: Array, given: tuple[Equation, Array], along: Along) -> Array:
    equation, critical = given
    _, change = along(lambda given: given[0].evaluate(x))
    fixed = lax.stop_gradient((equation, nan_unless(~critical, x)))
    # Only the higher derivatives run this form of the operator.
    _, slope = jax.linearize(lambda x: -equation.evaluate(x), x)
    return lax.custom_linear_solve(
        slope,
        change,
        solve=lambda _, e: solve_linear(*fixed, e),
        transpose_solve=lambda _, e: solve_linear(*fixed, e, adjoint=True),
    )


def solve_linear(equation: Equation, x: Array, e: Array, *, adjoint: bool = False) -> Array:
    """The H with -F'(x) H = E, to within rounding, or else NaN."""
    solver: Stein | Sylvester
    if equation.length <= 3:
        b = equation.coefficients(x)
        solver = Stein(equation.invert(b[0]), b[1:].sum(0), equation.right(x))
    else:
        solver = equation.derivative(
            x, Interpolation.factor(_NODES, *equation.resolvents(_NODES)(x))
        )
    usable = jnp.isfinite(x).all()
    h, complete = (solver.transpose() if adjoint else solver).solve(nan_unless(usable, e))
    return nan_unless(complete & usable, h)
