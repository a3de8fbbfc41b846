"""The matrix equations G = sum A_i G^i and R = sum R^i A_i."""

from jaxmc.equations.blocks import LowRankDown, LowRankUp
from jaxmc.equations.closed_form import ClosedForm
from jaxmc.equations.cyclic_reduction import CyclicReduction
from jaxmc.equations.duals import bright_dual, from_dual, ramaswami_dual
from jaxmc.equations.fixed_point import FixedPoint
from jaxmc.equations.newton_shamanskii import NewtonShamanskii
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
    "bright_dual",
    "drift",
    "from_dual",
    "ramaswami_dual",
    "solve_g",
    "solve_history",
    "solve_r",
]
