"""The body and the tail of a distribution."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxmc.distributions.base import Distribution
from jaxmc.distributions.samples import Observed
from jaxmc.distributions.time import FluidLevel, PassageTime, TimeDistribution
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

# Enough for a smooth curve across one panel.
_POINTS = 300
# Beyond this many levels, markers run into each other. A histogram has as many bins.
_MOST_MARKERS = 60
# A step of the distribution that is this high and this narrow is an atom.
_ATOM_MASS, _ATOM_WIDTH = 1e-4, 1e-6


class _Quantity(NamedTuple):
    """What a law is the law of."""

    name: str
    symbol: str
    is_discrete: bool


_QUANTITIES = {
    "number": _Quantity("number", "n", is_discrete=True),
    "slots": _Quantity("slots", "k", is_discrete=True),
    "time": _Quantity("time", "t", is_discrete=False),
    "level": _Quantity("level", "x", is_discrete=False),
}


def distribution(laws: Any, *, up_to: float = 0.99, ax: Axes | None = None) -> Axes:
    """Draw the probabilities of a number or of slots, or the density of a time or a fluid's level.

    The axis runs to the quantile at `up_to`. A density leaves out the probability of not waiting
    at all, so the legend gives it, and `up_to` then applies to those who do wait. Measured and
    simulated times are drawn as histograms.

    Example:
        >>> from jaxmc import plots
        >>> plots.distribution(jaxmc.exponential(1.0)).get_ylabel()
        'density'
    """
    laws, quantity = _checked(laws, "up_to", up_to)
    if any(isinstance(law, Deterministic) for law in laws.values()):
        raise ValueError("a Deterministic time has no density; draw its tail instead")
    ends = {label: _end(law, (1 - up_to) * float(law.sf(0))) for label, law in laws.items()}
    x = _abscissae(max(ends.values()), quantity)
    ax = ax or new_axes()[0]
    for (label, law), dashes in zip(laws.items(), itertools.cycle(DASHES)):
        if quantity.is_discrete:
            marker = "o" if len(x) <= _MOST_MARKERS else ""
            ax.plot(x, law.pmf(x), linestyle=dashes, marker=marker, ms=4, label=plain(label))
            continue
        label = plain(", ".join(filter(None, [label, *_atoms(law, ends[label])])))
        if hasattr(law, "pdf"):
            ax.plot(x, law.pdf(x), linestyle=dashes, label=label)
        else:
            edges = np.linspace(0, x[-1] or 1, _MOST_MARKERS + 1)
            heights = np.diff(np.asarray(law.cdf(edges))) / edges[1]
            heights = np.append(heights, heights[-1])
            ax.plot(edges, heights, linestyle=dashes, drawstyle="steps-post", label=label)
    ax.set_ylim(bottom=0)
    if quantity.is_discrete:
        count_in_whole_numbers(ax)
    return finish(ax, quantity.name, "probability" if quantity.is_discrete else "density")


def tail(laws: Any, *, down_to: float = 1e-6, ax: Axes | None = None) -> Axes:
    """Draw P(X > x) on a logarithmic scale, until it has fallen to `down_to`.

    Example:
        >>> from jaxmc import plots
        >>> plots.tail(jaxmc.exponential(1.0)).get_ylabel()
        'P(time > t)'
    """
    laws, quantity = _checked(laws, "down_to", down_to)
    x = _abscissae(1.05 * max(_end(law, down_to) for law in laws.values()), quantity)
    if not any(law.sf(0) > down_to for law in laws.values()):
        raise ValueError(f"P(X > 0) is already below down_to={down_to:g}; lower it")
    ax = ax or new_axes()[0]
    style = "steps-post" if quantity.is_discrete and len(x) <= _MOST_MARKERS else "default"
    for (label, law), dashes in zip(laws.items(), itertools.cycle(DASHES)):
        ax.semilogy(x, law.sf(x), linestyle=dashes, drawstyle=style, label=plain(label))
    ax.set_ylim(down_to, 1.5)
    if quantity.is_discrete:
        count_in_whole_numbers(ax)
    name, symbol = quantity.name, quantity.symbol
    return finish(ax, f"{name} {symbol}", f"P({name} > {symbol})")


def _checked(laws: Any, name: str, probability: float) -> tuple[dict[str, Any], _Quantity]:
    if not 0 < probability < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {probability}")
    laws = labelled(laws, Distribution | Observed, "a distribution, such as result.wait")
    for label, law in laws.items():
        require_solved(label, law)
    first, *others = sorted({_kind(law) for law in laws.values()})
    if others:
        raise ValueError(f"{first} and {others[0]} cannot share an axis; draw them in two calls")
    return laws, _QUANTITIES[first]


def _kind(law: Any) -> str:
    if isinstance(law, Observed):
        return law.kind
    if not isinstance(law, Law | TimeDistribution):
        return "number"
    if isinstance(law, FluidLevel):
        return "level"
    return "slots" if hasattr(law, "pmf") else "time"


def _end(law: Any, probability: float) -> float:
    """Where the tail of what ends has fallen to this probability, or a simulation's runs out."""
    least = 1 / max(law.samples, 1) if isinstance(law, Observed) else 0
    never = float(law.sf(np.inf)) if isinstance(law, PassageTime) else 0.0
    if never == 1:
        raise ValueError("this time never ends, so there is nothing to draw")
    return float(law.isf(never + (1 - never) * max(probability, least)))


def _atoms(law: Any, end: float) -> list[str]:
    """What a curve leaves out: the chances of 0, and of a full buffer at the end of the axis."""
    atoms = {0.0: float(law.cdf(0))}
    if isinstance(law, TimeDistribution) and end > 0:
        step = float(law.sf(end * (1 - _ATOM_WIDTH)) - law.sf(end))
        atoms[end] = step if step > _ATOM_MASS else 0
    return [f"P({value:.3g}) = {mass:.3g}" for value, mass in atoms.items() if mass > 0]


def _abscissae(end: float, quantity: _Quantity) -> np.ndarray:
    x = np.linspace(0, end, _POINTS)
    return np.unique(np.ceil(x).astype(int)) if quantity.is_discrete else x
