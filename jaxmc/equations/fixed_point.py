"""The U-based fixed-point iteration: cheap steps, which suffice when the phases mix fast."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core.status import Status
from jaxmc.equations.equation import relative_size
from jaxmc.equations.method import Method, MethodResult, Point, Tally
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift, conclude
from jaxmc.linalg.inverse import inverse
from jaxmc.linalg.loops import when
from jaxmc.linalg.series import product

# Below this residual U has all but stopped changing, so its inverse is kept.
_SETTLED = 1e-3
# With fewer cheap steps than this, shifted Newton steps often diverge from where they end.
_CHEAP_STEPS = 4
# Cheap steps go on while each one divides the residual by this.
_FAST_MIXING = 6.0


@dataclasses.dataclass(frozen=True)
class FixedPoint(Method):
    """The iteration G <- (I - U)^-1 A_0, with U = sum_(i > 0) A_i G^(i - 1).

    A recurrent chain starts from a stochastic matrix and stays stochastic, so the rate depends
    on how fast the phases mix, and not on the drift. Other chains start from 0. It takes no
    `init`.

    Example:
        >>> blocks = [[[0.25]], [[0.25]], [[0.5]]]
        >>> round(float(jaxmc.solve_g(blocks, method=jaxmc.FixedPoint()).value[0, 0]), 6)
        0.5
    """

    default_steps: ClassVar[int] = 10_000
    takes_init: ClassVar[bool] = False
    uses_factors: ClassVar[bool] = False

    def run(self, problem: Problem, log: Tally) -> MethodResult:
        def improves(point: Point) -> Array:
            at_rest = problem.is_solved(point.residual, point.previous, exact=True)
            return ~at_rest | problem.is_rough(point.previous)

        shift = Shift.of(problem)
        end = _iterate(problem, shift, Point.unseen(shift.guess(problem.equation), log), improves)
        return conclude(problem, shift, end.x, end.log, otherwise=Status.MAX_STEPS)


def cheap_start(problem: Problem, shift: Shift, start: Point) -> Point:
    """Fixed-point steps for as long as they pay."""

    def pays(point: Point) -> Array:
        warming_up = point.log.steps < jnp.where(shift.recurrent, _CHEAP_STEPS, 1)
        return warming_up | (_FAST_MIXING * point.residual < point.previous)

    climbs = problem.facts.climbs.T if problem.request.for_r else problem.facts.climbs
    return _iterate(problem, shift, start, go_on=pays, climbs=problem.scale[:, None] * climbs)


class _State(NamedTuple):
    point: Point
    local: Array  # U - I at the point
    visits: Array  # (I - U)^-1, there or earlier


def _iterate(
    problem: Problem,
    shift: Shift,
    start: Point,
    go_on: Callable[[Point], Any],
    climbs: Array | None = None,
) -> Point:
    """Step while `go_on`. `climbs` is A_2 + ... + A_N, if the steps are to use it."""
    equation = problem.equation

    def evaluate(dense: Any, x: Array) -> tuple[Array, Array]:
        local = dense.series(x)
        return local, dense.a0 + product(local, x)

    def step(state: _State) -> _State:
        point, local, visits = state
        fresh = ~point.is_unseen & ((point.residual > _SETTLED) | (point.log.steps == 0))
        visits = when(fresh, lambda _: inverse(-local), visits)
        change = product(visits, point.f)
        if climbs is not None:
            # The next term of Newton's step, nearly, if the phases mix fast.
            change = when(
                ~fresh & ~point.is_unseen,
                lambda h: h + product(product(visits, product(climbs, h)), point.x),
                change,
            )
        x = point.x + change
        x += shift.row_correction(equation, x, direction=x)[0]
        rough = problem.is_rough(point.residual, point.previous)
        local, f = problem.in_either_precision(rough, evaluate, x)
        moved = point.moved(equation, x, f, relative_size(f, x))
        solved = problem.is_solved(moved.residual, point.residual, exact=False) & ~rough
        log = moved.log.count(factorizations=fresh)
        return _State(dataclasses.replace(moved, solved=solved, log=log), local, visits)

    def unfinished(state: _State) -> Array:
        point = state.point
        going = go_on(point) & (point.log.steps < problem.max_steps) & (point.residual >= 0)
        return problem.facts.status.ok & ~point.solved & (going | point.is_unseen)

    return lax.while_loop(unfinished, step, _State(start, local=start.f, visits=start.f)).point
