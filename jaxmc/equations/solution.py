"""What `solve_g`, `solve_r` and `solve_history` return, and the error that a residual can hide.

The error of X is -F'(X)^-1 F(X), to first order. That is the derivative's linear solve, on a
residual that is summed with extra digits, since in working precision it would be all rounding.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.blocks import diagonal_of, dimensions, to_dense
from jaxmc.core.arrays import epsilon
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import warn_caller, warn_if_slow
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, holds_numbers
from jaxmc.equations.implicit import solve_linear
from jaxmc.equations.problem import Problem, Request
from jaxmc.equations.shift import Shift
from jaxmc.linalg import precise

# The precise steps cost about so many products of matrices for each block.
_PRECISE_PRODUCTS = 70
# The largest error that is left alone, relative to the largest entry.
_TOLERATED = {np.dtype("float32"): 1e-3, np.dtype("float64"): 1e-11}
# Refinement stops at this many roundings. At a double root, each of its steps halves the error.
_NEAR_ENOUGH, _MOST_STEPS = 16, 30
# Shrinking X by this many roundings keeps its derivative invertible at drift 1.
_SHRINK = 32
# A mode that makes an error this large of one rounding is too slow for the solve to resolve.
_UNRESOLVED = 1e-3


RECURRENCE = ("positive recurrent", "null recurrent", "transient", "substochastic", "unknown")


def is_doubtful(problem: Problem, x: Array, residual: Array) -> Bool[Array, ""]:
    """Whether X has a mode slow enough to matter, other than the one that the shift holds fixed."""
    shift, equation, tolerated = Shift.of(problem), problem.equation, _TOLERATED[x.dtype]
    longest = tolerated / jnp.maximum(residual, epsilon(x.dtype))

    def lingers(state: tuple[Array, Array]) -> Array:
        exponent, power = state
        return (exponent <= longest) & (jnp.abs(power).sum(1).max() > 0.1)

    c = shift.deflate(equation, equation.right(x)).astype(problem.rough.dtype)
    exponent, _ = lax.while_loop(lingers, lambda s: (2 * s[0], s[1] @ s[1]), (jnp.int32(1), c))
    return (exponent > longest) | (shift.row_correction(equation, x, x)[1] > tolerated**2)


@kernel
def improved(request: Request, value: Float[Array, "m m"]) -> tuple[Array, Float[Array, ""]]:
    """G or R after one precise Newton step, and the error of `value` that the step shows."""
    request, value = lax.stop_gradient((request, value))
    problem = Problem.of(dataclasses.replace(request, blocks=to_dense(request.blocks)))
    shift, equation, x = Shift.of(problem), problem.equation, value.T if request.for_r else value
    eps, signs = epsilon(x.dtype), np.random.default_rng(0).choice([-1, 1], x.shape).astype(x.dtype)
    sides = jnp.stack([x, _precise_residual(problem, x), eps * signs * x])
    solved = lax.map(lambda e: solve_linear(equation, (1 - _SHRINK * eps) * x, e), sides)
    # As in a step of the iteration, the nearly singular mode is left to the shift identity.
    held = jax.vmap(lambda h: h + shift.correction(equation, x + h, direction=solved[0])[0])
    step, noise = held(solved[1:])
    blur = jnp.where(jnp.abs(noise).max() > _UNRESOLVED * x.max(), 1, precise.gain(x))
    error = (jnp.abs(step) + blur * jnp.abs(noise)).max() + eps * x.max()
    better = jnp.maximum(x + step, 0)
    return better.T if request.for_r else better, jnp.where(jnp.isnan(error), jnp.inf, error)


def refined(request: Request, value: Array) -> Array:
    """`value` after precise Newton steps, with a warning if its error stays large."""
    length, m = dimensions(request.blocks)
    warn_if_slow(
        "this solution has a mode so slow that it needs precise steps",
        multiply_adds=_PRECISE_PRODUCTS * length * m**3,
        cure="pass a tol= to do without them",
    )
    best, least, size = value, np.inf, np.asarray(value).max()
    for _ in range(_MOST_STEPS):
        better, error = improved(request, value)
        if float(error) < least:
            best, least = value, float(error)
        if not _NEAR_ENOUGH * epsilon(value.dtype) * size < float(error) < np.inf:
            break
        value = better
    if least > _TOLERATED[value.dtype] * size:
        warn_caller(
            f"the solution has a small residual, but may be off by {least:.0e}: the chain has "
            f"a mode too slow for {value.dtype}, as weak coupling or a period gives near drift 1"
        )
    return best


def _precise_residual(problem: Problem, x: Array) -> Array:
    """F(X). A row that loses only rounding is taken to lose nothing, as it is in the solve."""
    blocks, request = to_dense(problem.request.blocks), problem.request
    on_diagonal = diagonal_of(blocks, 1)
    outflow = precise.row_sums(jnp.where(on_diagonal, 0, blocks))
    given = precise.exact_sum(blocks[1].diagonal(), 0.0 if request.continuous else -1.0)
    high, low = (
        jnp.where(problem.facts.losses > 0, a, -b) for a, b in zip(given, outflow, strict=True)
    )
    blocks = blocks.mT if request.for_r else blocks
    pairs = precise.Pair(jnp.where(on_diagonal, high, blocks), jnp.where(on_diagonal, low, 0))
    return problem.scale[:, None] * precise.polynomial(pairs, x)


class Solution(Pytree):
    """The minimal nonnegative solution, G or R, and how it was found.

    Attributes:
        value: the matrix. It is NaN, and so are its derivatives, unless `converged`.
        status: why, if not.
        residual: the Frobenius norm of the row-scaled equation's residual, relative to that
            of its unknown.
        steps: how many times the iterate changed.
        factorizations: how many of those steps needed new inverses.
        drift: see `jaxmc.drift`. With several closed classes, it is that of the least stable.
        recurrence_code: the position of `recurrence` in its list of values, for use under `jit`.

    Example:
        >>> solution = jaxmc.solve_g([[[0.25]], [[0.25]], [[0.5]]])
        >>> solution.recurrence, bool(solution.error_estimate() < 1e-15)
        ('transient', True)
    """

    value: Float[Array, "m m"]
    status: Status
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    factorizations: Int[Array, ""]
    drift: Float[Array, ""]
    recurrence_code: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `value` solves the equation and is certified to be the minimal solution."""
        return self.status.ok

    @property
    def recurrence(self) -> Any:
        """The class of the M/G/1-type chain for G, and of the GI/M/1-type chain for R.

        It is "positive recurrent", "null recurrent", "transient", "substochastic", or "unknown"
        for invalid blocks. A batch gives a list.
        """
        return np.array(RECURRENCE)[np.asarray(self.recurrence_code)].tolist()

    def error_estimate(self) -> Float[Array, ""]:
        """An estimate of the largest error in an entry of `value`, or inf if there is none.

        It costs about as much as a gradient. It needs the blocks, which do not travel with a
        solution through JAX's transformations, so call it inside `jit` or `vmap`.
        """
        if "_request" not in vars(self):
            raise ValueError("call error_estimate() inside the function that JAX transforms")
        return improved(vars(self)["_request"], self.value)[1]

    def _answering(self, request: Request) -> Self:
        self._set(_request=request)
        return self

    def __repr__(self) -> str:
        if not holds_numbers(self) or np.ndim(self.residual):
            shown = (f"{k}={v!r}" for k, v in vars(self).items() if k != "_request")
            return f"Solution({', '.join(shown)})"
        return (
            f"{self.status} Residual {self.residual:.1e} after {self.steps} steps; "
            f"{self.recurrence}, with drift {self.drift:.9g}.\n{self.value}"
        )


class History(Pytree):
    """The start and every later iterate, with their residuals, and the solution they led to.

    Under a trace the arrays have `max_steps + 1` rows, and those past the last step are NaN.

    Example:
        >>> len(jaxmc.solve_history([[[0.25]], [[0.25]], [[0.5]]], max_steps=100).residuals)
        7
    """

    iterates: Float[Array, "steps m m"]
    residuals: Float[Array, " steps"]
    solution: Solution
