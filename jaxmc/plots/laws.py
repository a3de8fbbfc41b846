"""The body and the tail of a distribution."""

import itertools
from typing import Any

import numpy as np

from jaxmc.chains import LevelDistribution
from jaxmc.chains.distribution import Distribution
from jaxmc.plots.canvas import (
    DASHES,
    Axes,
    count_in_whole_numbers,
    finish,
    labelled,
    new_axes,
    plain,
    require_solved,
)
from jaxmc.processes import Deterministic
from jaxmc.processes.law import Law
from jaxmc.queues import TimeDistribution

# Enough for a smooth curve across one panel.
_POINTS = 300
# Beyond this many levels, markers run into each other.
_MOST_MARKERS = 60


def distribution(laws: Any, *, up_to: float = 0.99, ax: Axes | None = None) -> Axes:
    """Draw the probabilities of a level or number, or the density of a time.

    The axis runs to the quantile at `up_to`. A density leaves out the probability of not waiting
    at all, so the legend gives it, and `up_to` then applies to those who do wait.
    """
    laws, is_discrete = _checked(laws, "up_to", up_to)
    if any(isinstance(law, Deterministic) for law in laws.values()):
        raise ValueError("a Deterministic time has no density; draw its tail instead")
    x = _abscissae([law.isf((1 - up_to) * law.sf(0)) for law in laws.values()], is_discrete)
    ax = ax or new_axes()[0]
    for (label, law), dashes in zip(laws.items(), itertools.cycle(DASHES)):
        if isinstance(law, TimeDistribution) and (atom := float(law.cdf(0))) > 0:
            label = f"{label}, P(0) = {atom:.3g}".removeprefix(", ")
        marker = "o" if is_discrete and len(x) <= _MOST_MARKERS else ""
        y = law.pmf(x) if is_discrete else law.pdf(x)
        ax.plot(x, y, linestyle=dashes, marker=marker, markersize=4, label=plain(label))
    ax.set_ylim(bottom=0)
    if not is_discrete:
        return finish(ax, "time", "density")
    count_in_whole_numbers(ax)
    return finish(ax, "number", "probability")


def tail(laws: Any, *, down_to: float = 1e-6, ax: Axes | None = None) -> Axes:
    """Draw P(X > x) on a logarithmic scale, until it has fallen to `down_to`."""
    laws, is_discrete = _checked(laws, "down_to", down_to)
    x = _abscissae([1.05 * law.isf(down_to) for law in laws.values()], is_discrete)
    if not any(law.sf(0) > down_to for law in laws.values()):
        raise ValueError(f"P(X > 0) is already below down_to={down_to:g}; lower it")
    ax = ax or new_axes()[0]
    style = "steps-post" if is_discrete and len(x) <= _MOST_MARKERS else "default"
    for (label, law), dashes in zip(laws.items(), itertools.cycle(DASHES)):
        ax.semilogy(x, law.sf(x), linestyle=dashes, drawstyle=style, label=plain(label))
    ax.set_ylim(down_to, 1.5)
    if not is_discrete:
        return finish(ax, "time t", "P(time > t)")
    count_in_whole_numbers(ax)
    return finish(ax, "number n", "P(number > n)")


def _checked(laws: Any, name: str, probability: float) -> tuple[dict[str, Any], bool]:
    if not 0 < probability < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {probability}")
    laws = labelled(laws, Distribution | Law, "a distribution, such as result.wait")
    for label, law in laws.items():
        require_solved(label, law)
    kinds = {isinstance(law, LevelDistribution) for law in laws.values()}
    if len(kinds) > 1:
        raise ValueError("numbers and times cannot share an axis; draw them in two calls")
    return laws, kinds.pop()


def _abscissae(ends: list[Any], is_discrete: bool) -> np.ndarray:
    x = np.linspace(0, float(max(ends)), _POINTS)
    return np.unique(np.ceil(x).astype(int)) if is_discrete else x
