"""The Newton-Shamanskii method: its options, its step solvers, and the attempts it makes."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.equations.attempt import CAREFUL, GUESS, MONOTONE, Attempt, Factors, Point
from jaxmc.equations.certificate import is_minimal
from jaxmc.equations.method import Log, Method, Outcome
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.schur import Schur
from jaxmc.status import Status, first_failure

# The last node is 1e-3 from 1. More nodes cost more than the steps they save.
NODES = nodes(6, 0.75)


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
        first, last = jnp.where(is_guess, GUESS, MONOTONE), CAREFUL if problem.rescue else MONOTONE

        def unfinished(state: tuple[Any, ...]) -> Array:
            number, _, _, solved, log = state
            more = (number <= last) & ((log.steps < problem.max_steps) | (number == first))
            return problem.facts.status.ok & ~solved & more

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            number, *_, log = state
            run = Attempt(problem, shift, factor, self.reuse, number)
            point, log = run.converge(jnp.where(number == first, x, 0), log, unfinished(state))
            on_identity = point.shifted & shift.conclusive
            solved = point.solved & is_minimal(problem, point.x, on_identity | ~point.solved)
            return number + 1, point.x, point.residual, solved, log

        state = (first, x, jnp.asarray(jnp.inf, x.dtype), jnp.asarray(False), log)
        _, x, residual, solved, log = lax.while_loop(unfinished, attempt, state)
        failure = first_failure((log.steps < problem.max_steps, Status.MAX_STEPS), Status.BREAKDOWN)
        return Outcome(x, residual, first_failure((solved, failure)), log)

    def _factoring(self, problem: Problem, shift: Shift) -> Callable[[Point], Factors]:
        """The function that factors the derivative at a point."""
        equation = problem.equation
        if self.step == "interpolation":
            resolvents = equation.resolvents(NODES)
            return lambda point: Interpolation.factor(NODES, *resolvents(point.x))

        def schur(point: Point) -> Schur:
            c = equation.right(point.x)
            c = jnp.where(point.shifted & shift.recurrent, shift.deflate(equation, c), c)
            return Schur.factor(equation.coefficients(point.x), c, not equation.dominant)

        return schur
