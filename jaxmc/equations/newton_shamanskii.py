"""The Newton-Shamanskii iteration."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.equations.certificate import is_minimal
from jaxmc.equations.equation import relative_size
from jaxmc.equations.method import Log, Method, Outcome
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.equations.steps import krylov_step
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.krylov import Linear
from jaxmc.linalg.loops import when
from jaxmc.linalg.schur import Schur
from jaxmc.pytree import Pytree
from jaxmc.status import Status, first_failure

Factors = Interpolation | Schur

# The last node is 3e-4 from 1. More nodes cost more than the steps they save.
_NODES = nodes(6, 0.7)

# The attempts, in order. Each starts afresh if the one before it fails.
_GUESS = 0  # from a guess, shifted at once: fast, but not globally convergent
_MONOTONE = 1  # from 0, shifted when near the solution, with Krylov steps if interpolation stalls
_CAREFUL = 2  # from 0, shifted only when very near, with Krylov steps throughout
# For each attempt: the relative miss in the shift identity below which it is enforced...
_NEAR = (jnp.inf, 1e-2, 1e-5)
# ...and how many factorisations may then make poor progress before the attempt is dropped.
_PATIENCE = (2, 5, 8)
# Even at drift 1, exact steps quarter the residual for each factorisation. This is poor.
_POOR = 0.6
# With `reuse=None`, a factorisation serves this many steps, and more while each gains `_FAST`.
_LEAST_REUSE, _FAST = 3, 1 / 20


class _Point(Pytree):
    """An iterate, evaluated."""

    x: Array
    f: Array
    residual: Float[Array, ""]
    shifted: Bool[Array, ""]  # whether it is held to the shift identity
    solved: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class NewtonShamanskii(Method):
    """Newton's method, with each factorisation of the derivative reused for several steps.

        F'(x_k) H = -F(x),   x <- x + H,   `reuse` times for each x_k.

    From 0, with exact steps and no shift, the iterates rise to the minimal solution (P.-C. Guo,
    "A fast Newton-Shamanskii iteration for M/G/1-type and GI/M/1-type Markov chains").

    Args:
        reuse: steps for each factorisation. 1 is Newton's method. None keeps a factorisation
            for as long as the residual falls fast.
        step: "interpolation" is approximate, cubic in m, and runs on any device. Where it stalls,
            Krylov steps take over. "schur" is the paper's: exact, quartic, and for the CPU only.
        shift: use the root at 1 for the last steps, which gives full accuracy near drift 1.
    """

    reuse: int | None = 3
    step: Literal["interpolation", "schur"] = "interpolation"
    shift: bool = True

    has_rescue: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole = hasattr(self.reuse, "__index__") and not isinstance(self.reuse, bool)
        if self.reuse is not None and not (whole and self.reuse >= 1):
            raise ValueError(f"reuse must be a whole number from 1 up, or None, got {self.reuse!r}")
        if self.step not in ("interpolation", "schur"):
            raise ValueError(f'step must be "interpolation" or "schur", got {self.step!r}')

    def run(self, problem: Problem, log: Log) -> Outcome:
        shift, equation = Shift.of(problem, self.shift), problem.equation
        if problem.init is None:
            return self.resume(problem, shift, equation.zero(), jnp.asarray(False), log)
        return self.resume(problem, shift, equation.unknown(problem.init), jnp.asarray(True), log)

    def resume(
        self, problem: Problem, shift: Shift, x: Array, is_guess: Array, log: Log
    ) -> Outcome:
        """Iterate from x, which is either a guess or an iterate on the monotone path."""
        factor = self._factoring(problem, shift)

        def unfinished(state: tuple[Any, ...]) -> Array:
            number, _, _, solved, log = state
            more = (number <= (_CAREFUL if problem.rescue else _MONOTONE)) & (
                (log.steps < problem.max_steps) | (number == first)
            )
            return problem.facts.status.ok & ~solved & more

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            number, *_, log = state
            start = jnp.where(number == first, x, 0)
            run = _Attempt(problem, shift, factor, self.reuse, number)
            point, log = run.converge(start, log, wanted=unfinished(state))
            on_identity = point.shifted & shift.conclusive
            solved = point.solved & is_minimal(problem, point.x, on_identity | ~point.solved)
            return number + 1, point.x, point.residual, solved, log

        first = jnp.where(is_guess, _GUESS, _MONOTONE)
        state = (first, x, jnp.asarray(jnp.inf, x.dtype), jnp.asarray(False), log)
        _, x, residual, solved, log = lax.while_loop(unfinished, attempt, state)
        failure = first_failure((log.steps < problem.max_steps, Status.MAX_STEPS), Status.BREAKDOWN)
        return Outcome(x, residual, first_failure((solved, failure)), log)

    def _factoring(self, problem: Problem, shift: Shift) -> Callable[[_Point], Factors]:
        """The function that factors the derivative at a point."""
        equation = problem.equation
        if self.step == "interpolation":
            resolvents = equation.resolvents(_NODES)
            return lambda point: Interpolation.factor(_NODES, *resolvents(point.x))

        def schur(point: _Point) -> Schur:
            c = equation.right(point.x)
            c = jnp.where(point.shifted & shift.recurrent, shift.deflate(equation, c), c)
            return Schur.factor(equation.coefficients(point.x), c, not equation.dominant)

        return schur


@dataclasses.dataclass(frozen=True)
class _Attempt:
    """One run of the iteration: a loop over factorisations, around a loop over steps."""

    problem: Problem
    shift: Shift
    factor: Callable[[_Point], Factors]
    reuse: int | None
    number: Array

    def converge(self, x: Array, log: Log, wanted: Array) -> tuple[_Point, Log]:
        """Iterate until solved, or hopeless. Under `vmap`, only some members may be `wanted`.

        The first round takes one step of length 0, with no factorisation. That evaluates the
        start without a second copy of the step's code, which would be slow to compile.
        """
        patience, guessing = jnp.asarray(_PATIENCE)[self.number], self.number == _GUESS
        no = jnp.asarray(False)
        unseen = _Point(x, jnp.zeros_like(x), jnp.asarray(jnp.inf, x.dtype), no, no)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.factor, unseen))
        exact = isinstance(blank, Schur)

        def refactor(state: tuple[Any, ...]) -> tuple[Any, ...]:
            going, start, stalls, careful, log = state
            begun = start.residual < jnp.inf
            factors = when(begun, lambda _: self.factor(start), blank)

            def solve(e: Array) -> Array:
                step = factors.solve(e)
                if exact or not self.problem.rescue:
                    return step
                equation = self.problem.equation
                return when(
                    going & begun & careful, lambda _: krylov_step(equation, start.x, e), step
                )

            point, steps, log = self._steps(start, solve, begun, log.count(factorizations=begun))
            # The first shifted iterate is a jump, so its residual says nothing about the steps.
            allowed = jnp.where(start.shifted, _POOR**steps, _POOR) * start.residual
            poor = (point.shifted == start.shifted) & (point.residual > allowed)
            stalls += poor & (point.shifted | guessing)
            hopeless = (stalls >= patience) | (guessing & (point.residual > start.residual))
            careful |= poor & ~guessing & (not exact)
            hopeless |= careful & (not self.problem.rescue)
            return self._can_step(point, log) & ~hopeless, point, stalls, careful, log

        state = (
            wanted,
            unseen,
            jnp.zeros_like(patience),
            (self.number == _CAREFUL) & (not exact),
            log,
        )
        _, point, *_, log = lax.while_loop(lambda state: state[0], refactor, state)
        return point, log

    def _steps(
        self, start: _Point, solve: Linear, begun: Array, log: Log
    ) -> tuple[_Point, Array, Log]:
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
            point = self._visit(last.x + moving * h, direction, last.shifted, previous)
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

    def _visit(self, x: Array, direction: Array, shifted: Array, previous: Array) -> _Point:
        """Hold x to the shift identity, if it is near enough, and evaluate it."""
        problem = self.problem
        change, miss_squared = self.shift.correction(problem.equation, x, direction)
        near = jnp.asarray(_NEAR, x.dtype)[self.number]
        shifted |= self.shift.active & (miss_squared <= near**2)
        x = jnp.where(shifted, x + change, x)
        f, _ = problem.equation.evaluate(x)
        residual = relative_size(f, x)
        # A transient correction is one Newton step, so it leaves the square of the miss.
        solved = problem.is_solved(residual, previous) & (miss_squared <= problem.floor)
        return _Point(x, f, residual, shifted, solved)

    def _can_step(self, point: _Point, log: Log) -> Array:
        return ~point.solved & jnp.isfinite(point.residual) & (log.steps < self.problem.max_steps)
