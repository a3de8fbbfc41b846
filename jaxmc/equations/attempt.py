"""One run of the Newton-Shamanskii iteration: a loop of factorisations around a loop of steps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.equations.equation import relative_size
from jaxmc.equations.method import Log
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.linalg import sylvester
from jaxmc.linalg.interpolation import Interpolation
from jaxmc.linalg.krylov import Linear, norm
from jaxmc.linalg.loops import when
from jaxmc.linalg.schur import Schur
from jaxmc.pytree import Pytree

Factors = Interpolation | Schur

# The attempts, in order. Each starts from 0 if the one before it fails.
GUESS = 0  # from a guess, shifted at once: fast, but not globally convergent
MONOTONE = 1  # shifted when near the solution, with Krylov steps once interpolation stalls
PERIODIC = 2  # Krylov steps that keep the zeros of a periodic X, which near drift 1 fixes it
CAREFUL = 3  # Krylov steps of every kind
# For each attempt: the relative miss in the shift identity below which it is enforced...
_NEAR = (jnp.inf, 1e-2, 1e-5, 1e-5)
# ...and the number of factorisations with poor progress at which it is dropped.
_PATIENCE = (2, 5, 5, 8)
# Even at drift 1, exact steps quarter the residual for each factorisation. This is poor.
_POOR = 0.6
# A Krylov step this accurate keeps Newton's method on its monotone path, and converging fast.
_KRYLOV_ACCURACY = 1e-5
# With `reuse=None`, a factorisation serves this many steps, and more while each gains `_FAST`.
_LEAST_REUSE, _FAST = 3, 1 / 20


class Point(Pytree):
    """An iterate, evaluated."""

    x: Array
    f: Array
    residual: Float[Array, ""]
    shifted: Bool[Array, ""]  # whether it is held to the shift identity
    solved: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Attempt:
    """The attempt with this `number`."""

    problem: Problem
    shift: Shift
    factor: Callable[[Point], Factors]
    reuse: int | None
    number: Array

    def converge(self, x: Array, log: Log, wanted: Array) -> tuple[Point, Log]:
        """Iterate until solved, or hopeless. Under `vmap`, only some members may be `wanted`.

        The first round takes one step of length 0, with no factorisation. That evaluates the
        start without a second copy of the step's code, which would be slow to compile.
        """
        no = jnp.asarray(False)
        unseen = Point(x, jnp.zeros_like(x), jnp.asarray(jnp.inf, x.dtype), no, no)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.factor, unseen))
        inexact, guessing = isinstance(blank, Interpolation), self.number == GUESS

        def refactor(state: tuple[Any, ...]) -> tuple[Any, ...]:
            going, start, stalls, krylov, log = state
            begun = start.residual < jnp.inf
            factors = when(begun, lambda _: self.factor(start), blank)
            solve = self._solver(start, factors, going & begun & krylov)
            log = log.count(factorizations=begun)
            point, steps, log = self._steps(start, solve, krylov | (not inexact), begun, log)

            # The first shifted iterate is a jump, so its residual says nothing about the steps.
            allowed = jnp.where(start.shifted, _POOR**steps, _POOR) * start.residual
            poor = (point.shifted == start.shifted) & (point.residual > allowed)
            # Weakly coupled phases can hold the monotone path on a plateau, which is no failure.
            stalls += poor & (point.shifted | guessing | (self.number == PERIODIC))
            krylov |= poor & ~guessing & inexact
            hopeless = (
                (stalls >= jnp.asarray(_PATIENCE)[self.number])
                | (guessing & (point.residual > start.residual))
                | (krylov & self._leaves_krylov_to_the_next())
            )
            return self._can_step(point, log) & ~hopeless, point, stalls, krylov, log

        state = (wanted, unseen, jnp.int32(0), (self.number > MONOTONE) & inexact, log)
        _, point, *_, log = lax.while_loop(lambda state: state[0], refactor, state)
        return point, log

    def _leaves_krylov_to_the_next(self) -> Array | bool:
        """Periodic phases cannot make one move both down and level, which is a cheap hint."""
        if not self.problem.rescue:
            return True
        equation = self.problem.equation
        overlap = jnp.vdot(jnp.abs(equation.first()), jnp.abs(equation.block(1)))
        return (self.number == MONOTONE) & (overlap == 0)

    def _solver(self, start: Point, factors: Factors, krylov: Array) -> Linear:
        """The map from a residual to a step."""
        if isinstance(factors, Schur) or not self.problem.rescue:
            return factors.solve
        mode = jnp.where(self.number == PERIODIC, sylvester.PERIODIC, sylvester.IN_TURN)

        def exactly(e: Array) -> Array:
            derivative = self.problem.equation.derivative(start.x, factors)
            return derivative.cycle(e, _KRYLOV_ACCURACY * norm(e), mode)

        return lambda e: when(krylov, lambda _: exactly(e), factors.solve(e))

    def _steps(
        self, start: Point, solve: Linear, exact: Array, begun: Array, log: Log
    ) -> tuple[Point, Array, Log]:
        """The Shamanskii steps that share one factorisation."""
        # The transient identity is restored along the derivative's nearly singular direction.
        # One more solve finds that, in a turn of the loop, numbered -1, that leaves x alone.
        along_mode = self.shift.transient & start.shifted

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            _, turn, last, direction, log = state
            moving = turn >= 0
            h = solve(jnp.where(moving, last.f, last.x))
            direction = jnp.where(~begun | (moving & along_mode), direction, h)
            previous = jnp.where(moving, last.residual, jnp.inf)
            point = self._visit(last.x + moving * h, direction, last.shifted, previous, exact)
            log = log.count(steps=moving).record(self.problem, point.x, point.residual)
            if self.reuse is None:
                keep = point.residual < jnp.where(turn + 1 < _LEAST_REUSE, 1, _FAST) * previous
            else:
                keep = turn + 1 < self.reuse
            keep &= begun & (point.shifted == start.shifted) & self._can_step(point, log)
            return keep, turn + 1, point, direction, log

        state = (jnp.asarray(True), jnp.where(along_mode | ~begun, -1, 0), start, start.x, log)
        _, steps, point, _, log = lax.while_loop(lambda state: state[0], step, state)
        return point, steps, log

    def _visit(
        self, x: Array, direction: Array, shifted: Array, previous: Array, exact: Array
    ) -> Point:
        """Hold x to the shift identity, if it is near enough, and evaluate it."""
        problem = self.problem
        change, miss_squared = self.shift.correction(problem.equation, x, direction)
        near = jnp.asarray(_NEAR, x.dtype)[self.number]
        shifted |= self.shift.active & (miss_squared <= near**2)
        x = jnp.where(shifted, x + change, x)
        f = problem.equation.evaluate(x)
        residual = relative_size(f, x)
        # A transient correction is one Newton step, so it leaves the square of the miss.
        solved = problem.is_solved(residual, previous, exact) & (miss_squared <= problem.floor)
        # Rounding in F(x) v would be amplified by a step, along the very mode that is held fixed.
        f = jnp.where(shifted, self.shift.clean(problem.equation, x, f), f)
        return Point(x, f, residual, shifted, solved)

    def _can_step(self, point: Point, log: Log) -> Array:
        return ~point.solved & jnp.isfinite(point.residual) & (log.steps < self.problem.max_steps)
