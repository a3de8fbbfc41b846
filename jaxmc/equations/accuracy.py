"""The error that a small residual can hide: when to suspect one, its size, and its removal.

The error of X is -F'(X)^-1 F(X), to first order. That is the derivative's linear solve, on a
residual that is summed with extra digits, since in working precision it would be all rounding.
"""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.blocks.forms import diagonal_of, to_dense
from jaxmc.core.arrays import epsilon
from jaxmc.core.kernels import kernel
from jaxmc.equations.implicit import solve_linear
from jaxmc.equations.problem import Problem, Request
from jaxmc.equations.shift import Shift
from jaxmc.linalg import precise

# The largest error that is left alone, relative to the largest entry.
_TOLERATED = {np.dtype("float32"): 1e-3, np.dtype("float64"): 1e-11}
# Refinement stops at this many roundings. At a double root, each of its steps halves the error.
_NEAR_ENOUGH, _MOST_STEPS = 16, 30
# Shrinking X by this many roundings keeps its derivative invertible at drift 1.
_SHRINK = 32
# A mode that makes an error this large of one rounding is too slow for the solve to resolve.
_UNRESOLVED = 1e-3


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
    best, least, size = value, np.inf, np.asarray(value).max()
    for _ in range(_MOST_STEPS):
        better, error = improved(request, value)
        if float(error) < least:
            best, least = value, float(error)
        if not _NEAR_ENOUGH * epsilon(value.dtype) * size < float(error) < np.inf:
            break
        value = better
    if least > _TOLERATED[value.dtype] * size:
        warnings.warn(
            f"the solution has a small residual, but may be off by {least:.0e}: the chain has "
            f"a mode too slow for {value.dtype}, as weak coupling or a period gives near drift 1",
            RuntimeWarning,
            stacklevel=4,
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
