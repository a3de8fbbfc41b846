"""The derivative of a solution, from its equation: F(x) = 0 gives -F'(x) dx = dF.

That is the equation of a Newton step once more. It is the user's equation, with no shift, so
the derivative also holds along changes that make the rows lose or gain mass.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core.arrays import kernel_settings
from jaxmc.core.status import nan_unless
from jaxmc.equations.equation import Equation
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.stein import Stein
from jaxmc.linalg.sylvester import Sylvester

# One factorisation serves the whole solve here, so it can afford closer nodes than a step's.
_NODES = nodes(9, 0.38)


@jax.custom_jvp
def as_solution(equation: Equation, x: Array, critical: Array) -> Array:
    """The solution x of `equation`, with its derivative attached.

    A `critical` chain, of drift 1, is where two solutions cross. There is no derivative at that
    kink, so it is NaN.
    """
    return x


@as_solution.defjvp
@kernel_settings
def _as_solution_jvp(
    primals: tuple[Equation, Array, Array], tangents: tuple[Equation, Array, Array]
) -> tuple[Array, Array]:
    # Calling ourselves makes x carry its derivative, which gives the higher orders.
    equation, x = primals[0], as_solution(*primals)
    _, change = jax.jvp(lambda equation: equation.evaluate(x), (equation,), tangents[:1])
    fixed = lax.stop_gradient((equation, nan_unless(~primals[2], x)))
    # Only the higher derivatives run this form of the operator.
    _, slope = jax.linearize(lambda x: -equation.evaluate(x), x)
    return x, lax.custom_linear_solve(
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
