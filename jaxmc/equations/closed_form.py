"""The cases that need no iteration."""

import dataclasses
from typing import ClassVar

from jaxmc.equations.cyclic_reduction import CyclicReduction
from jaxmc.equations.fixed_point import conclude
from jaxmc.equations.method import Log, Method, Outcome
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift
from jaxmc.status import Status


@dataclasses.dataclass(frozen=True)
class ClosedForm(Method):
    """G = (I - A_1)^-1 A_0 for two blocks, and G = 1 w when A_0 = a w and the drift is at most 1.

    The second covers chains with one phase, and R likewise. Any other chain fails.
    """

    takes_init: ClassVar[bool] = False
    uses_factors: ClassVar[bool] = False
    advice: ClassVar[str] = "a closed form needs two blocks, or A_0 of rank one and drift <= 1"

    def run(self, problem: Problem, log: Log) -> Outcome:
        if problem.equation.length == 2:
            # With no third block there are no levels to censor, and only the last inverse is left.
            return CyclicReduction().run(problem, log)
        shift = Shift.of(problem)
        return conclude(problem, shift, shift.guess(problem.equation), log, Status.BREAKDOWN)
