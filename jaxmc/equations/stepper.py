"""One step of Newton-Shamanskii, the policies that it may follow, and when to factor or stop."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.equations.equation import relative_size
from jaxmc.equations.method import Point
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.linalg import sylvester
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.loops import when
from jaxmc.linalg.schur import Schur
from jaxmc.linalg.sylvester import norm

# With `reuse=None`, a factorisation serves this many steps, and more while each gains `_FAST`.
_LEAST_REUSE, _FAST = 3, 1 / 20
# Even at drift 1, exact steps quarter the residual for each factorisation. This is a stall.
_POOR = 0.6
Factors = Interpolation | Schur
# The last node is 1e-3 from 1. More nodes cost more than the steps they save.
NODES = nodes(6, 0.75)
# A Krylov step this accurate keeps Newton's method on its monotone path, and converging fast.
_KRYLOV_ACCURACY = 1e-5


class Policy(NamedTuple):
    """How bold an attempt is."""

    shift_within: Any  # the relative miss in the shift identity, below which it is enforced
    patience: Any  # the number of stalls that end the attempt
    is_guess: Any = False  # a guess gets no rescue, and is dropped if its residual rises
    allows_plateau: Any = False  # weak coupling can hold unshifted iterates on one, harmlessly
    starts_with_krylov: Any = False  # otherwise Krylov steps begin at the first stall
    keeps_zeros: Any = False  # near drift 1, only its zeros fix a periodic solution


ATTEMPTS = {
    # Fast, but shifted steps do not converge from everywhere.
    "guess": Policy(shift_within=math.inf, patience=2, is_guess=True),
    # The paper's rising iterates, shifted once they are near the solution.
    "monotone": Policy(shift_within=1e-2, patience=5, allows_plateau=True),
    "periodic": Policy(shift_within=1e-5, patience=5, starts_with_krylov=True, keeps_zeros=True),
    "careful": Policy(shift_within=1e-5, patience=8, starts_with_krylov=True, allows_plateau=True),
}


def in_use(*, has_rescue: bool, may_guess: bool) -> list[Policy]:
    """The attempts that a program can come to. The others are not compiled."""
    usable = [p for p in ATTEMPTS.values() if has_rescue or not p.starts_with_krylov]
    return [p for p in usable if may_guess or not p.is_guess]


@dataclasses.dataclass(frozen=True)
class Stop:
    """The rules of one attempt."""

    problem: Problem
    policy: Policy
    reuse: int | None  # the paper's n_k
    exact: bool  # whether the steps are exact, and so have no use for the rescue

    def unfinished(self, point: Point) -> Array:
        """Whether another step is worth taking."""
        has_steps = point.log.steps < self.problem.max_steps
        over = point.solved | point.hopeless | jnp.isnan(point.residual)
        return (has_steps | point.is_unseen) & ~over

    def may_reuse(self, point: Point) -> Array:
        """Whether the factorisation can serve that step."""
        gain = jnp.where(point.uses < _LEAST_REUSE, 1, _FAST)
        pays = (point.uses == 0) | (point.residual < gain * point.previous)
        wanted = pays if self.reuse is None else point.uses < self.reuse
        return wanted & ~point.stale & self.unfinished(point)

    def review(self, start: Point, end: Point) -> Point:
        """Judge the steps of one factorisation: a stall calls the rescue, or ends the attempt."""
        policy = self.policy
        allowed = _POOR ** jnp.where(start.shifted, end.uses, 1) * start.residual
        # The first shifted iterate is a jump, so its residual says nothing about the steps.
        stalled = (end.residual > allowed) & ~end.stale
        stalls = end.stalls + (stalled & (end.shifted | ~policy.allows_plateau))
        krylov = end.krylov | (stalled & ~policy.is_guess & (not self.exact))
        hopeless = (
            (stalls >= policy.patience)
            | (policy.is_guess & (end.residual > start.residual))
            | (krylov & ~self._can_rescue())
        )
        return dataclasses.replace(end, stalls=stalls, krylov=krylov, hopeless=hopeless)

    def _can_rescue(self) -> Array:
        """If no move between phases goes both down and level, wait for the periodic attempt."""
        equation = self.problem.equation
        overlap = jnp.vdot(jnp.abs(equation.first()), jnp.abs(equation.block(1)))
        return self.problem.rescue & (self.policy.starts_with_krylov | (overlap > 0))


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
        rough = problem.is_rough(point.residual, point.previous) & ~exact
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
