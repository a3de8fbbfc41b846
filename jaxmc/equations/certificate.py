"""Telling the minimal nonnegative solution from the equation's other solutions."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.arrays import epsilon
from jaxmc.equations.problem import Problem
from jaxmc.linalg.inverse import is_m_matrix
from jaxmc.linalg.loops import when


def is_minimal(problem: Problem, x: Array, on_identity: Array) -> Bool[Array, ""]:
    """Whether the solution x is the minimal one.

    It must be nonnegative. Then it is enough that it satisfies a conclusive shift identity.
    Otherwise the roots must split at the unit circle: sum_i Q_i z^i = B(z) (X - z I), with those
    of the second factor inside and those of the first outside. That holds when I - X and B(1)
    are M-matrices.
    """
    equation, matrix = problem.equation, problem.equation.matrix(x)
    # Without the shift, a double root at 1 is resolved only to the square root of the residual.
    margin = 4 * epsilon(x.dtype) ** 0.5
    eye = jnp.eye(len(matrix), dtype=x.dtype)

    def roots_split(state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix = state[1]

        def horner(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            tail = equation.block(equation.length - 1 - k) + sums[0] @ matrix
            return tail, sums[1] + tail

        _, total = lax.fori_loop(0, equation.length - 1, horner, (0 * eye, 0 * eye))
        return is_m_matrix(jnp.stack([eye - matrix, -total]) + slack * eye).all(), matrix

    slack = margin if problem.tol is None else jnp.maximum(margin, problem.tol)
    nonnegative = matrix.min() >= -slack * matrix.max()
    return when(nonnegative & ~on_identity, roots_split, (nonnegative, matrix))[0]
