"""The matrix equations G = sum A_i G^i and R = sum R^i A_i.

The paper's iteration is in newton_shamanskii.py, and the way to it starts in solve.py.
"""

from jaxmc.blocks import LowRankDown, LowRankUp
from jaxmc.equations.attempts import NewtonShamanskii
from jaxmc.equations.cyclic_reduction import ClosedForm, CyclicReduction
from jaxmc.equations.fixed_point import FixedPoint
from jaxmc.equations.solution import History, Solution
from jaxmc.equations.solve import solve_g, solve_history, solve_r
from jaxmc.equations.survey import drift

__all__ = [
    "ClosedForm",
    "CyclicReduction",
    "FixedPoint",
    "History",
    "LowRankDown",
    "LowRankUp",
    "NewtonShamanskii",
    "Solution",
    "drift",
    "solve_g",
    "solve_history",
    "solve_r",
]
