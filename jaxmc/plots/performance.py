"""How a queue responds to its load and to its parameters."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxmc.core.arrays import as_real
from jaxmc.plots.canvas import DASHES, Axes, finish, labelled, new_axes, plain
from jaxmc.processes.law import Law
from jaxmc.processes.phase_type import exponential
from jaxmc.queues import Queue
from jaxmc.simulation.replay import Replay, as_loads


def wait_against_load(
    arrivals: Any,
    service: Any = None,
    *,
    loads: ArrayLike | None = None,
    servers: int = 1,
    q: float | None = None,
    replayed: Replay | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean wait, or its `q` quantile, as the servers slow down.

    Args:
        arrivals: As for `Queue`.
        service: The shape of the service law, of any mean. The default is exponential.
        loads: By default, from 0.1 to 0.95.
        servers: As for `Queue`.
        q: A probability, such as 0.99.
        replayed: What `replay` returned for a trace, to be drawn as points.
        ax: Where to draw.

    Example:
        >>> from jaxmc import plots
        >>> ax = plots.wait_against_load(jaxmc.poisson(1.0), loads=[0.5, 0.8])
        >>> ax.lines[0].get_ydata().round(3)
        array([0.5, 3.2])
    """
    arrivals = labelled(arrivals, Law, "an arrival process, such as fit.model")
    loads = np.sort(as_loads(np.linspace(0.1, 0.95, 35) if loads is None else loads, "loads"), None)
    service = exponential(1.0) if service is None else service
    points: Any = [] if replayed is None else _replayed_waits(replayed, q)
    ax = ax or new_axes()[0]
    for (label, process), dashes in zip(arrivals.items(), itertools.cycle(DASHES)):
        laws = [service.with_mean(load * servers / process.rate) for load in loads]
        waits = [Queue(process, law, servers).solve().wait for law in laws]
        values = [wait.mean() if q is None else wait.ppf(q) for wait in waits]
        ax.plot(loads, values, linestyle=dashes, label=plain(label))
    if replayed is not None:
        ax.plot(np.ravel(replayed.loads), points, "ko", markersize=4, label="replayed trace")
    ax.set_yscale("log", nonpositive="mask")
    return finish(ax, "load", "mean wait" if q is None else f"p{100 * q:g} wait")


def sensitivities(
    measure: Callable[[Any], Any], parameters: Any, *, most: int = 12, ax: Axes | None = None
) -> Axes:
    """Draw the elasticity (x / f) df/dx of `measure(parameters)` to each entry x, largest first.

    It is the percentage by which the measure changes for 1% more of a parameter, so parameters
    in different units can be compared. `parameters` is any pytree, whose keys label the bars.
    Only the `most` largest are drawn.

    Example:
        >>> from jaxmc import plots
        >>> ax = plots.sensitivities(lambda p: p["rate"] ** 2, {"rate": 3.0})
        >>> float(ax.patches[0].get_width())
        2.0
    """
    if most < 1:
        raise ValueError(f"most must be at least 1, got {most}")
    parameters = jax.tree.map(lambda leaf: as_real(leaf, "a parameter"), parameters)
    value, gradient = jax.jit(jax.value_and_grad(measure))(parameters)
    if not np.isfinite(value) or value == 0:
        # Called on concrete values, a queue raises an error of its own, which says more.
        raise ValueError(f"the measure is {measure(parameters)}, so it has no relative change")
    bars = []
    named = jax.tree.leaves_with_path(parameters)
    for (path, x), slope in zip(named, jax.tree.leaves(gradient), strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "parameter"
        for index, elasticity in np.ndenumerate(np.asarray(x) * np.asarray(slope) / float(value)):
            bars.append((f"{name}{list(index) or ''}", elasticity))
    if undefined := [name for name, elasticity in bars if not np.isfinite(elasticity)]:
        raise ValueError(f"the derivative with respect to {undefined[0]!r} is not finite")
    names, widths = zip(*sorted(bars, key=lambda bar: -abs(bar[1]))[:most], strict=True)

    ax = ax or new_axes()[0]
    drawn = ax.barh(range(len(names)), widths, color=["C1" if w > 0 else "C0" for w in widths])
    ax.bar_label(drawn, fmt="{:+.3g}", padding=3)
    ax.set_yticks(range(len(names)), map(plain, names))
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    hidden = f" (largest {most} of {len(bars)})" if len(bars) > most else ""
    return finish(ax, f"% change for 1% more of the parameter{hidden}", "")


def _replayed_waits(replayed: Replay, q: float | None) -> np.ndarray:
    if q is None:
        return np.ravel(replayed.mean)
    found = np.flatnonzero(np.isclose(replayed.q, q, rtol=1e-12))
    if not found.size:
        raise ValueError(f"the replay has no quantile at {q}; pass q={q} to replay too")
    return np.reshape(replayed.quantile, (np.size(replayed.loads), -1))[:, found[0]]
