"""The default: choosing a method from the structure of the problem."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.equations.blocks import Blocks, LowRankDown, LowRankUp, dimensions
from jaxmc.equations.closed_form import ClosedForm
from jaxmc.equations.cyclic_reduction import CyclicReduction
from jaxmc.equations.fixed_point import iterate
from jaxmc.equations.method import Log, Method, Outcome
from jaxmc.equations.newton_shamanskii import NewtonShamanskii
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift

# With fewer cheap steps than this, shifted Newton steps often diverge from where they end.
_CHEAP_STEPS = 4
# Cheap steps go on while each one divides the residual by this.
_FAST_MIXING = 6.0


def default_method(blocks: Blocks, has_init: bool) -> Method:
    """The method for blocks of this form and number."""
    length, _ = dimensions(blocks)
    if length == 2:
        return ClosedForm()
    if length == 3 and not has_init:
        return CyclicReduction()
    if has_init:
        return NewtonShamanskii(reuse=None)
    return _GuessFirst() if isinstance(blocks, LowRankDown | LowRankUp) else _CheapStepsFirst()


@dataclasses.dataclass(frozen=True)
class _CheapStepsFirst(Method):
    """Fixed-point steps for as long as they pay, then Newton-Shamanskii."""

    has_rescue: ClassVar[bool] = True

    def run(self, problem: Problem, log: Log) -> Outcome:
        shift = Shift.of(problem)

        def pays(residual: Array, previous: Array, steps: Array) -> Array:
            warming_up = steps < (_CHEAP_STEPS * shift.recurrent)
            expected = residual * jnp.where(steps > 1, residual / previous, 1)
            return (warming_up | (_FAST_MIXING * residual < previous)) & (expected > problem.goal)

        x, log = iterate(problem, shift, log, pays)
        return NewtonShamanskii(reuse=None).resume(problem, shift, x, shift.recurrent, log)


@dataclasses.dataclass(frozen=True)
class _GuessFirst(Method):
    """Newton-Shamanskii from where the cheap steps start. On factors they would be no cheaper."""

    has_rescue: ClassVar[bool] = True

    def run(self, problem: Problem, log: Log) -> Outcome:
        shift = Shift.of(problem)
        x = shift.guess(problem.equation)
        return NewtonShamanskii(reuse=None).resume(problem, shift, x, shift.recurrent, log)
