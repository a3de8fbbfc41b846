"""Figures of distributions, convergence, waits, fits, plans, sensitivities and chains.

They need matplotlib. Each draws on the axes that it is given, or on new ones, and returns them.
Where it takes one thing to draw, it also takes a dictionary of several, keyed by their labels.
"""

from jaxmc.plots.diagnostics import convergence, fit_against_data
from jaxmc.plots.diagram import transitions
from jaxmc.plots.laws import distribution, tail
from jaxmc.plots.performance import capacity_plan, sensitivities, wait_against_load

__all__ = [
    "capacity_plan",
    "convergence",
    "distribution",
    "fit_against_data",
    "sensitivities",
    "tail",
    "transitions",
    "wait_against_load",
]
