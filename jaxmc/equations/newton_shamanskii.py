"""The Newton-Shamanskii iteration."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.equations.certificate import is_minimal
from jaxmc.equations.equation import relative_size
from jaxmc.equations.method import Log, Method, Outcome
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.equations.steps import interpolate, krylov_step
from jaxmc.linalg.interpolation import nodes
from jaxmc.linalg.loops import when
from jaxmc.linalg.schur import Schur
from jaxmc.pytree import Pytree
from jaxmc.status import Status, first_failure

# The last node is 3e-4 from 1. More nodes cost more than the steps they save.
_NODES = nodes(6, 0.7)

# The attempts, in order. Each starts afresh if the one before it fails.
_GUESS = 0  # from a guess, shifted at once: fast, but not globally convergent
_MONOTONE = 1  # from 0, and shifted when near the solution
_CAREFUL = 2  # from 0 with Krylov steps throughout, and shifted only when very near
# The relative miss in the shift identity below which each attempt starts to enforce it.
_NEAR = (float("inf"), 1e-2, 1e-5)
# How many factorisations that fail to halve the residual each shifted attempt puts up with.
_PATIENCE = (2, 4, 8)
# With `reuse=None`, keep a derivative while each step divides the residual by this.
_GOOD_CONTRACTION = 8.0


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
        equation = problem.equation
        exact = self.step == "schur"
        prepared = None if exact else equation.prepare(_NODES)

        def factor(x: Array, partial: Any, shifted: Array) -> Any:
            if not exact:
                return interpolate(equation, x, partial, _NODES, prepared)
            c = equation.right(x)
            c = jnp.where(shifted & shift.recurrent, shift.deflate(equation, c), c)
            return Schur.factor(equation.coefficients(x, partial), c, not equation.dominant)

        def solve(state: _State, e: Array) -> Array:
            step = state.factors.solve(e)
            if exact:
                return step
            careful = state.progress.careful
            return when(careful, lambda _: krylov_step(equation, state.x, e), step)

        def advance(state: _State, f: Array, fresh: Array) -> _State:
            # The transient identity is restored along the derivative's nearly singular direction,
            # which one more solve finds: turn -1 of this loop.
            along_mode = shift.transient & state.progress.shifted

            def turn(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
                return solve(state, jnp.where(k < 0, state.x, f)), found[0]

            first = jnp.where(along_mode & (fresh | state.progress.careful), -1, 0)
            step, mode = lax.fori_loop(first, 1, turn, (state.direction, state.direction))
            direction = jnp.where(along_mode, mode, step)
            return dataclasses.replace(state, x=state.x + step, direction=direction)

        def iterate(state: _State) -> _State:
            progress = state.progress
            change, miss = shift.correction(equation, state.x, state.direction)
            near = miss <= jnp.asarray(_NEAR, miss.dtype)[progress.attempt]
            shifted = progress.shifted | (shift.active & near)
            x = jnp.where(shifted, state.x + change, state.x)
            f, partial = equation.evaluate(x)
            residual = relative_size(f, x)
            log = state.log.record(problem, x, residual)

            # The transient correction is one Newton step, which squares the miss.
            solved = problem.is_solved(residual, progress.residual) & (miss**2 <= problem.floor)
            progress, fresh, failed = progress.observe(residual, shifted, self.reuse)
            stop = solved | failed | (log.steps >= problem.max_steps)
            fresh &= ~stop
            factors = when(fresh, lambda _: factor(x, partial, shifted), state.factors)
            log = log.count(steps=~stop, factorizations=fresh)
            state = _State(x, state.direction, factors, progress, log, solved, stop)
            return when(~stop, lambda state: advance(state, f, fresh), state)

        def attempt(state: _State) -> _State:
            state = lax.while_loop(lambda state: ~state.stop, iterate, state)
            on_identity = state.progress.shifted & shift.conclusive
            solved = state.solved & is_minimal(problem, state.x, on_identity | ~state.solved)
            last = state.progress.attempt == _CAREFUL
            stop = solved | last | (state.log.steps >= problem.max_steps)
            again = start(equation.zero(), state.progress.attempt + 1, state.log, state.factors)
            ended = dataclasses.replace(state, solved=solved)
            return jax.tree.map(lambda a, b: a if a is b else jnp.where(stop, a, b), ended, again)

        def start(x: Array, number: Array, log: Log, factors: Any) -> _State:
            progress = _Progress.start(number, x.dtype)
            return _State(
                x, x, factors, progress, log, jnp.asarray(False), ~problem.facts.status.ok
            )

        shapes = jax.eval_shape(lambda: factor(x, equation.evaluate(x)[1], is_guess))
        blank = jax.tree.map(jnp.zeros_like, shapes)
        state = start(x, jnp.where(is_guess, _GUESS, _MONOTONE).astype(jnp.int32), log, blank)
        state = lax.while_loop(lambda state: ~state.stop, attempt, state)
        failure = first_failure(
            (state.log.steps < problem.max_steps, Status.MAX_STEPS), Status.BREAKDOWN
        )
        status = first_failure((state.solved, failure))
        return Outcome(state.x, state.progress.residual, status, state.log)


class _Progress(Pytree):
    """How the current attempt is going."""

    attempt: Int[Array, ""]
    shifted: Bool[Array, ""]
    careful: Bool[Array, ""]  # whether Krylov steps have taken over
    age: Int[Array, ""]  # steps taken with the current factorisation
    stalls: Int[Array, ""]
    residual: Float[Array, ""]
    anchor: Float[Array, ""]  # the residual at the current factorisation

    @staticmethod
    def start(attempt: Array, dtype: Any) -> "_Progress":
        zero, unknown = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
        return _Progress(
            attempt, jnp.asarray(False), attempt == _CAREFUL, zero, zero, unknown, unknown
        )

    def observe(
        self, residual: Array, shifted: Array, reuse: int | None
    ) -> tuple["_Progress", Array, Array]:
        """The progress after a step, whether to factor afresh, and whether to give up."""
        # The first shifted iterate is a jump, so earlier residuals say nothing about it.
        jumped = (shifted != self.shifted) | (self.age == 0)
        if reuse is None:
            slow = _GOOD_CONTRACTION * residual > self.residual
            due = (slow & (self.age >= 3)) | (residual > self.residual)
        else:
            due = self.age >= reuse
        judged = due & ~jumped
        # Exact Newton steps quarter the residual at worst, so less than this is a poor step.
        poor = judged & (residual > jnp.where(shifted, 0.6**self.age, 0.6) * self.anchor)
        guessing = self.attempt == _GUESS
        stalls = self.stalls + (judged & (shifted | guessing) & (2 * residual > self.anchor))
        failed = ~jnp.isfinite(residual) | (stalls >= jnp.asarray(_PATIENCE)[self.attempt])
        failed |= guessing & judged & (residual > self.anchor)
        fresh = due | jumped
        age, anchor = jnp.where(fresh, 1, self.age + 1), jnp.where(fresh, residual, self.anchor)
        progress = _Progress(
            self.attempt, shifted, self.careful | poor, age, stalls, residual, anchor
        )
        return progress, fresh, failed


class _State(Pytree):
    x: Array
    direction: Array  # along which the shift identity is restored
    factors: Any
    progress: _Progress
    log: Log
    solved: Bool[Array, ""]
    stop: Bool[Array, ""]
