"""The states and the events of a chain's first levels, as a diagram."""

import collections

import numpy as np

from jaxmc.chains.events.chain import MarkovChain
from jaxmc.core.arrays import whole_number
from jaxmc.core.limits import require_at_most
from jaxmc.plots.canvas import DASHES, Axes, count_in_whole_numbers, finish, new_axes, plain

# More arrows than this cannot be told apart, and take many seconds to draw.
_MOST_ARROWS = 2000
# Past this many rows of states, only some are named.
_MOST_LABELS = 24
_COLOURS = 10


def transitions(chain: MarkovChain, levels: int = 5, *, ax: Axes | None = None) -> Axes:
    """The states that a chain reaches on its first `levels`, with an arrow for each move.

    The level runs across, and the other variables upward. Each event has its own colour, a ring is
    one that changes nothing, and a move to a level that is not shown leaves the picture.

    Example:
        >>> def events(s):
        ...     return {"switch": jaxmc.Event(1.0, on=1 - s.on)}
        >>> jaxmc.plots.transitions(jaxmc.MarkovChain(events, {"on": 1})).get_xlabel()
        'on'
    """
    if not isinstance(chain, MarkovChain):
        raise ValueError(f"expected a MarkovChain, got {type(chain).__name__}")
    space, names, states, moves = chain._diagram(whole_number("levels", levels, 1))
    arrows = np.unique(np.stack([moves.events, moves.sources, moves.targets], 1), axis=0)
    require_at_most(
        _MOST_ARROWS, len(arrows), "moves", of="this picture", cure="draw fewer levels="
    )
    ax = ax or new_axes()[0]
    phases = np.unique(np.append(states, moves.targets) % space.width)
    left, right = states.min() // space.width, states.max() // space.width

    def place(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level = np.clip(state // space.width, left - 0.7, right + 0.7)
        return level, np.searchsorted(phases, state % space.width)

    styles = [
        {"color": f"C{k % _COLOURS}", "linestyle": DASHES[k // _COLOURS % len(DASHES)]}
        for k in range(len(names))
    ]
    drawn: collections.Counter[tuple[int, int]] = collections.Counter()
    for event, source, target in arrows:
        drawn[source, target] += 1
        if source == target:
            size = (8 + 4 * drawn[source, target]) ** 2
            ax.scatter(*place(source), size, facecolors="none", edgecolors=styles[event]["color"])
            continue
        bend = f"arc3,rad={-0.15 * drawn[source, target]}"
        arrow = {"arrowstyle": "-|>", "connectionstyle": bend, "shrinkA": 5, "shrinkB": 5}
        ax.annotate("", place(target), place(source), arrowprops=arrow | styles[event])
    for event in np.unique(arrows[:, 0]):
        ax.plot([], [], label=plain(names[event]), **styles[event])
    ax.scatter(*place(states), color="0.25", zorder=3)

    rows = np.arange(0, len(phases), -(-len(phases) // _MOST_LABELS))
    others = list(space.values(phases[rows]).values())[1:]
    ax.set_yticks(rows, [", ".join(str(x[k]) for x in others) for k in range(len(rows))])
    ax.set(xlim=(left - 0.75, right + 0.75), ylim=(-0.5, len(phases) - 0.5))
    count_in_whole_numbers(ax)
    finish(ax, plain(space.names[0]), plain(", ".join(space.names[1:]))).grid(False)
    if len(arrows):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
