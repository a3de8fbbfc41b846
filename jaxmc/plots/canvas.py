"""What every figure shares: its axes, its legend, and the checks on what it is given."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Inches. Two panels side by side fill the width of a notebook.
_PANEL_WIDTH, _PANEL_HEIGHT = 5.2, 3.6
# Dashes tell curves apart where they overlap, and in print.
DASHES = ("-", "--", "-.", ":")
_CONTROLS = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def load_pyplot() -> Any:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxmc.plots needs matplotlib: run 'pip install matplotlib', "
            "or install jaxmc with its 'plot' extra"
        ) from error
    return pyplot


def new_axes(count: int = 1) -> list[Axes]:
    """A row of panels in a new figure."""
    pyplot, size = load_pyplot(), (count * _PANEL_WIDTH, _PANEL_HEIGHT)
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def labelled(things: Any, kind: Any, wanted: str) -> dict[str, Any]:
    """One thing or a mapping of several, as a mapping. A lone thing has no label."""
    found = {str(k): v for k, v in things.items()} if isinstance(things, Mapping) else {"": things}
    if not found:
        raise ValueError(f"there is nothing to draw; pass {wanted}")
    for thing in found.values():
        if not isinstance(thing, kind):
            raise ValueError(
                f"expected {wanted}, or a dictionary of them, got {type(thing).__name__}"
            )
    return found


def require_solved(label: str, law: Any) -> None:
    """An empty figure would not say what went wrong."""
    name = repr(label) if label else f"this {type(law).__name__}"
    if np.ndim(law.status.code):
        raise ValueError(f"{name} holds a batch of results; draw one member at a time")
    if not law.status.ok:
        raise ValueError(f"{name} has no values to draw. {law.status}")


def plain(text: str) -> str:
    """A label that matplotlib shows as it is: not as mathematics, nor hidden by an underscore.

    Control characters have no glyph and would break an SVG file, so they are spelt out.
    """
    text = _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Name the axes, and add a light grid and a legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def count_in_whole_numbers(ax: Axes) -> None:
    """Keep the ticks of the horizontal axis off fractions."""
    ax.locator_params(axis="x", integer=True)
