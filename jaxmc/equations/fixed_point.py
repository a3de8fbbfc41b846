"""The U-based fixed-point iteration: cheap steps, which suffice when the phases mix fast."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.equations.certificate import is_minimal
from jaxmc.equations.equation import Dense, relative_size
from jaxmc.equations.method import Log, Method, Outcome
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.linalg.inverse import inverse
from jaxmc.linalg.loops import when
from jaxmc.linalg.series import product
from jaxmc.status import Status, first_failure

# Below this residual U has all but stopped changing, so its inverse is kept.
_SETTLED = 1e-3


@dataclasses.dataclass(frozen=True)
class FixedPoint(Method):
    """The iteration G <- (I - U)^-1 A_0, with U = sum_(i > 0) A_i G^(i - 1).

    A recurrent chain starts from a stochastic matrix and stays stochastic, so the rate depends
    on how fast the phases mix, and not on the drift. Other chains start from 0. It takes no
    `init`.
    """

    default_steps: ClassVar[int] = 10_000
    takes_init: ClassVar[bool] = False
    uses_factors: ClassVar[bool] = False

    def run(self, problem: Problem, log: Log) -> Outcome:
        shift = Shift.of(problem)
        x, log = iterate(
            problem, shift, log, lambda now, before, _: ~problem.is_solved(now, before)
        )
        return conclude(problem, shift, x, log, Status.MAX_STEPS)


def iterate(
    problem: Problem, shift: Shift, log: Log, go_on: Callable[[Array, Array, Array], Array]
) -> tuple[Array, Log]:
    """Step while `go_on(residual, previous residual, steps)`, as seen before the last step."""
    equation = problem.equation
    assert isinstance(equation, Dense)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, x, previous, first_inverse, log = state
        local = equation.series(x)
        f = equation.a0 + product(local, x)
        residual = relative_size(f, x)
        fresh = (residual > _SETTLED) | (log.steps == 0)
        first_inverse = when(fresh, lambda _: inverse(-local), first_inverse)
        log = log.record(problem, x, residual).count(steps=1, factorizations=fresh)
        x = x + product(first_inverse, f)
        x = x + shift.row_correction(equation, x, x)[0]
        going = go_on(residual, previous, log.steps) & jnp.isfinite(residual)
        return going & (log.steps < problem.max_steps), x, residual, first_inverse, log

    going = problem.facts.status.ok & (problem.max_steps > 0)
    x = shift.guess(equation)
    start = (going, x, jnp.asarray(jnp.inf, x.dtype), jnp.zeros_like(x), log)
    _, x, *_, log = lax.while_loop(lambda state: state[0], step, start)
    return x, log


def conclude(problem: Problem, shift: Shift, x: Array, log: Log, otherwise: Status) -> Outcome:
    """Accept x if it solves the equation and is the minimal solution."""
    residual = relative_size(problem.equation.evaluate(x), x)
    solved = residual <= problem.floor
    minimal = is_minimal(problem, x, (shift.recurrent & shift.conclusive) | ~solved)
    status = first_failure(
        (jnp.isfinite(residual), Status.BREAKDOWN), (solved, otherwise), (minimal, Status.BREAKDOWN)
    )
    return Outcome(x, residual, status, log.record(problem, x, residual))
