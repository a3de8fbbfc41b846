"""Telling the minimal nonnegative solution from the equation's other solutions."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, first_failure
from jaxmc.equations.equation import relative_size
from jaxmc.equations.method import Outcome
from jaxmc.equations.point import Tally
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.linalg.inverse import is_m_matrix
from jaxmc.linalg.loops import when


def is_minimal(problem: Problem, x: Array, *, solved: Array, on_identity: Array) -> Bool[Array, ""]:
    """Whether x is the minimal solution, given whether it has `solved` the equation.

    It must be nonnegative. Then it is enough that it satisfies a conclusive shift identity.
    Otherwise the roots must split at the unit circle: sum_i Q_i z^i = B(z) (X - z I), with those
    of the second factor inside and those of the first outside. That holds when I - X and B(1)
    are M-matrices.
    """
    equation, matrix = problem.equation, problem.equation.matrix(x)
    # Without the shift, a double root at 1 is resolved only to the square root of the residual.
    margin = 4 * epsilon(x.dtype) ** 0.5
    eye = jnp.eye(len(matrix), dtype=x.dtype)

    def roots_split(_: Array) -> Array:
        def horner(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            tail = equation.block(equation.length - 1 - k) + sums[0] @ matrix
            return tail, sums[1] + tail

        _, total = lax.fori_loop(0, equation.length - 1, horner, (0 * eye, 0 * eye))
        return is_m_matrix(jnp.stack([eye - matrix, -total]) + slack * eye).all()

    slack = jnp.maximum(margin, problem.goal)
    candidate = solved & (matrix.min() >= -slack * matrix.max())
    return when(candidate & ~on_identity, roots_split, candidate)


def conclude(problem: Problem, shift: Shift, x: Array, log: Tally, otherwise: Status) -> Outcome:
    """Accept x if it solves the equation and is the minimal solution."""
    residual = relative_size(problem.equation.evaluate(x), x)
    solved = residual <= problem.floor
    minimal = is_minimal(problem, x, solved=solved, on_identity=shift.recurrent & shift.conclusive)
    status = first_failure(
        (jnp.isfinite(residual), Status.BREAKDOWN), (solved, otherwise), (minimal, Status.BREAKDOWN)
    )
    return Outcome(x, residual, status, log.record(problem.equation, x, residual))
