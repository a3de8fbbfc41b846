"""One step of Newton-Shamanskii: solve the linear equation, move, and evaluate."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.equations.equation import relative_size
from jaxmc.equations.point import Point
from jaxmc.equations.policy import Policy
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.linalg import sylvester
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.krylov import norm
from jaxmc.linalg.loops import when
from jaxmc.linalg.schur import Schur

Factors = Interpolation | Schur

# The last node is 1e-3 from 1. More nodes cost more than the steps they save.
NODES = nodes(6, 0.75)
# A Krylov step this accurate keeps Newton's method on its monotone path, and converging fast.
_KRYLOV_ACCURACY = 1e-5


def by_interpolation(problem: Problem, shift: Shift) -> Callable[[Point], Factors]:
    """Approximate factors of F'(x). They err by more than float32 does, so that is enough."""
    resolvents, dtype = problem.rough.resolvents(NODES), problem.rough.dtype
    return lambda point: Interpolation.factor(NODES, *resolvents(point.x.astype(dtype)))


def by_schur(problem: Problem, shift: Shift) -> Callable[[Point], Factors]:
    """The paper's exact factors of F'(x)."""
    equation = problem.equation

    def factor(point: Point) -> Schur:
        c = equation.right(point.x)
        c = jnp.where(point.shifted, shift.deflate(equation, c), c)
        return Schur.factor(equation.coefficients(point.x), c, pivot=not equation.dominant)

    return factor


class Step(NamedTuple):
    """The change H, and the direction along which to restore the shift identity after it."""

    change: Array
    direction: Array


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The steps of one attempt."""

    problem: Problem
    shift: Shift
    policy: Policy
    factors_at: Callable[[Point], Factors]
    exact: bool  # whether those factors are

    def factor(self, x_k: Point) -> Callable[[Array], Step]:
        """The map from F(x) to the step, with the derivative at x_k."""
        factors = self.factors_at(x_k)
        # A transient chain's identity is restored along the derivative's nearly singular mode.
        along_mode = self.shift.transient & x_k.shifted
        mode = when(along_mode, factors.solve, x_k.x)

        def solve(f: Array) -> Step:
            step = Step(change=factors.solve(f), direction=mode)
            if isinstance(factors, Interpolation) and self.problem.rescue:
                sides = jnp.stack([f, along_mode * x_k.x])
                needed = x_k.krylov & ~(x_k.solved | x_k.hopeless)
                step = when(needed, lambda _: Step(*self._rescue(x_k, factors, sides)), step)
            return Step(step.change, jnp.where(along_mode, step.direction, step.change))

        return solve

    def advance(self, point: Point, step: Step) -> Point:
        """Take the step, hold it to the shift identity if it is near enough, and evaluate it."""
        problem, shift, equation = self.problem, self.shift, self.problem.equation
        x = point.x + step.change
        correction, miss_squared = shift.correction(equation, x, step.direction)
        shifted = point.shifted | (shift.active & (miss_squared <= self.policy.shift_within**2))
        x = jnp.where(shifted, x + correction, x)

        exact = point.krylov | self.exact
        rough = problem.is_rough(point.residual) & ~exact
        f = problem.in_either_precision(rough, lambda equation, x: equation.evaluate(x), x)
        residual = relative_size(f, x)
        small = problem.is_solved(residual, point.residual, exact=exact) & ~rough
        # A transient correction is one Newton step, so it leaves the square of the miss. If only
        # that is still too large, f = 0 makes the next step a correction and nothing else.
        solved = small & (miss_squared <= problem.floor)
        # Rounding in F(x) v would be amplified by a step, along the very mode that is held fixed.
        f = jnp.where(shifted, ~small * shift.clean(equation, x, f), f)
        moved = point.moved(equation, x, f, residual)
        stale = shifted != point.shifted
        return dataclasses.replace(moved, shifted=shifted, stale=stale, solved=solved)

    def _rescue(self, x_k: Point, factors: Interpolation, sides: Array) -> Array:
        """Krylov steps solve for each of `sides`, where the spectrum defeats interpolation."""
        derivative = self.problem.equation.derivative(x_k.x, factors)
        mode = jnp.where(self.policy.keeps_zeros, sylvester.PERIODIC, sylvester.IN_TURN)
        return lax.map(lambda e: derivative.cycle(e, _KRYLOV_ACCURACY * norm(e), mode), sides)
