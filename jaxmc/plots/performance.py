"""How a queue responds to its load, its parameters and its number of servers."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxmc.core.arrays import as_real
from jaxmc.planning.plan.records import Plan, Schedule, Waits
from jaxmc.plots.canvas import (
    DASHES,
    Axes,
    count_in_whole_numbers,
    finish,
    labelled,
    new_axes,
    plain,
)
from jaxmc.processes import exponential
from jaxmc.processes.law import Law
from jaxmc.queues import Queue
from jaxmc.simulation.replay import Replay, as_loads

# More bars, or longer names, would crowd a panel.
_MOST_CLASSES, _LONGEST_NAME = 12, 24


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


def capacity_plan(plan: Plan, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, ...]:
    """Draw the quantile of the wait against the servers, and any schedule and classes beside it.

    `axes` needs one entry for each panel.

    Example:
        >>> from jaxmc import plots
        >>> plan = jaxmc.plan(jaxmc.Log(np.arange(200.0), np.full(200, 2.5)), target=1.0)
        >>> plots.capacity_plan(plan)[0].get_xlabel()
        'servers'
    """
    if not isinstance(plan, Plan):
        raise ValueError(f"expected the result of plan, got {type(plan).__name__}")
    count = 1 + (plan.schedule is not None) + (plan.classes is not None)
    axes = new_axes(count) if axes is None else list(axes)
    if len(axes) != count:
        raise ValueError(f"this plan needs {count} axes, got {len(axes)}")
    _draw_counts(axes[0], plan)
    if plan.schedule is not None:
        _draw_schedule(axes[1], plan, plan.schedule)
    if plan.classes is not None:
        _draw_classes(axes[-1], plan, plan.classes)
    return tuple(axes)


def _draw_counts(ax: Axes, plan: Plan) -> None:
    servers = [count.servers for count in plan.neighbours]
    replayed = [count.waits.quantile for count in plan.neighbours]
    ax.plot(servers, replayed, "o-", label="replayed", clip_on=False)
    if not np.isnan(erlang := [count.erlang_c for count in plan.neighbours]).all():
        ax.plot(servers, erlang, "s--", label="Erlang C")
    low, high = np.array([count.interval for count in plan.neighbours]).T
    ax.fill_between(servers, low, high, alpha=0.2, label="95% interval")
    ax.plot(plan.servers, plan.waits.quantile, "o", markersize=13, color="C0", fillstyle="none")
    ax.axhline(plan.target, color="black", linestyle=":", label="target")
    # Waits span decades and reach 0, so the scale is linear only up to the target.
    ax.set_yscale("symlog", linthresh=plan.target or min(filter(None, replayed), default=1))
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.locator_params(axis="y", subs=[1, 3])
    ax.set_ylim(bottom=0)
    count_in_whole_numbers(ax)
    finish(ax, "servers", _measure(plan))


def _draw_schedule(ax: Axes, plan: Plan, schedule: Schedule) -> None:
    hours, servers = [h.hour for h in schedule.hours], [h.servers for h in schedule.hours]
    ax.bar(hours, servers, width=0.9, align="edge", label="by hour")
    ax.axhline(plan.servers, color="black", linestyle=":", label="all day")
    ax.set(xlim=(0, 24), xticks=range(0, 25, 3), ylim=(0, 1.3 * max(plan.servers, *servers)))
    ax.locator_params(axis="y", integer=True)
    finish(ax, "hour of day", "servers")


def _draw_classes(ax: Axes, plan: Plan, classes: dict[str, Waits]) -> None:
    shown = dict(itertools.islice(classes.items(), _MOST_CLASSES))
    colours = ["C0" if waits.meets else "C3" for waits in shown.values()]
    ax.barh(range(len(shown)), [waits.quantile for waits in shown.values()], color=colours)
    names = [n if len(n) <= _LONGEST_NAME else n[: _LONGEST_NAME - 3] + "..." for n in shown]
    ax.set_yticks(range(len(shown)), [plain(name.replace("\n", r"\n")) for name in names])
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.axvline(plan.target, color="black", linestyle=":")
    hidden = f" (largest {len(shown)} of {len(classes):,})" if len(shown) < len(classes) else ""
    finish(ax, _measure(plan), f"class{hidden}")


def _measure(plan: Plan) -> str:
    return f"p{100 * plan.q:g} wait" + (f" ({plan.unit})" if plan.unit else "")
