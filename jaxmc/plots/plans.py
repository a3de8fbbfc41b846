"""The servers that a log needs."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxmc.planning.plan.records import Plan, Schedule, Waits
from jaxmc.plots.canvas import Axes, count_in_whole_numbers, finish, new_axes, plain

# More bars, or longer names, would crowd a panel.
_MOST_CLASSES, _LONGEST_NAME = 12, 24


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
    ax.plot(servers, [count.erlang_c for count in plan.neighbours], "s--", label="Erlang C")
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
