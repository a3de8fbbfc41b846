"""How an iteration converges."""

import itertools
from typing import Any

import numpy as np

from jaxmc.core.arrays import epsilon
from jaxmc.equations import History
from jaxmc.plots.canvas import Axes, count_in_whole_numbers, finish, labelled, new_axes, plain

_MARKERS = "os^vD"


def convergence(histories: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the residual after each step, from what `solve_history` returns.

    A logarithmic scale has no place for 0, so residuals are drawn no lower than half a rounding.

    Example:
        >>> from jaxmc import plots
        >>> history = jaxmc.solve_history(np.array([0.4, 0.3, 0.3]).reshape(3, 1, 1))
        >>> plots.convergence(history).get_yscale()
        'log'
    """
    histories = labelled(histories, History, "the result of solve_history")
    ax = ax or new_axes()[0]
    for (label, history), marker in zip(histories.items(), itertools.cycle(_MARKERS)):
        residuals = np.asarray(history.residuals)
        if residuals.ndim != 1:
            raise ValueError("this History holds a batch of solves; draw one member at a time")
        if not history.solution.converged:
            label = f"{label} (not converged)".lstrip()
        shown = np.maximum(residuals, epsilon(residuals.dtype) / 2)
        ax.semilogy(shown, marker=marker, markersize=4, label=plain(label))
    count_in_whole_numbers(ax)
    return finish(ax, "step", "residual")
