"""The report of `jaxmc staff`: as text, JSON, CSV and a picture."""

import csv
import io
import math
import re
from typing import Any

import numpy as np

from jaxmc.cli.common import print_facts, print_table, printable, save_picture
from jaxmc.files.forecast import Forecast, spelled
from jaxmc.planning.comparison import Comparison, Staffing

# A spreadsheet runs a cell that begins with one of these as a formula, unless it is a number.
_FORMULA = re.compile(r"\s*(?![-+]?[\d.,]+$)[-+=@]|[\t\r]")
# More ticks, or longer labels, would not fit under a panel.
_MOST_TICKS, _LONGEST_LABEL = 8, 24


def print_report(comparison: Comparison, facts: dict[str, str]) -> None:
    """The answer, a row for each interval, and then what was read and assumed."""
    print(*map(printable, _headlines(comparison)), sep="\n", end="\n\n")
    _print_intervals(comparison)
    print()
    print_facts(facts)


def assumptions(comparison: Comparison) -> dict[str, str]:
    """The model, in words."""
    request, forecast = comparison.request, comparison.forecast
    span = spelled(len(forecast.calls) * forecast.interval)
    ends = f"repeating every {span}" if request.periodic else "from an empty queue"
    patience = "nobody hangs up"
    if request.patience is not None:
        patience = f"exponential, with a mean of {spelled(request.patience)}"
    shrinkage = f"{100 * request.shrinkage:g}% of those rostered are not among the servers on duty"
    return {
        "intervals": f"{len(forecast.calls):,} of {spelled(forecast.interval)}, {ends}",
        "service": f"exponential, with a mean of {spelled(request.service_time)}",
        "patience": patience,
        **({"shrinkage": shrinkage} if request.shrinkage else {}),
    }


def _headlines(comparison: Comparison) -> list[str]:
    request, count = comparison.request, np.count_nonzero(comparison.forecast.calls)
    goal = f"{request.percentile:g}% of calls within {spelled(request.target)}"

    def verdict(staffing: Staffing, goal: str) -> str:
        totals = comparison.totals(staffing)
        hours = f"{totals['server_hours']:,.10g} server-hours"
        if request.shrinkage:
            hours += f" ({totals['rostered_hours']:,.10g} rostered)"
        if not (missed := totals["intervals_missed"]):
            return f"{hours}, and meets {goal} in every interval."
        worst = f"{_percent(totals['worst_service_level'])} at {totals['worst_start']}"
        return f"{hours}, and misses {goal} in {missed:,} of {count:,} intervals: down to {worst}."

    subject = "This schedule" if comparison.forecast.servers is None else "The file's schedule"
    return [
        f"{subject} takes {verdict(comparison.schedule, f'the goal of {goal}')}",
        f"Erlang C, interval by interval, takes {verdict(comparison.erlang_c, 'it')}",
    ]


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.1%}"


def _print_intervals(comparison: Comparison) -> None:
    request, forecast, schedule, erlang_c = comparison

    def columns(staffing: Staffing) -> dict[str, list[str]]:
        found = {"servers": [*map(str, staffing.servers)]}
        if request.shrinkage:
            found["rostered"] = [*map(str, staffing.rostered)]
        found["on time"] = [
            _percent(x) + ("*" if x < request.q else " ") for x in staffing.service_level
        ]
        if request.patience is not None:
            found["abandon"] = [*map(_percent, staffing.abandon_probability)]
        return found | {"busy": [*map(_percent, staffing.utilization)]}

    given = {
        "start": [*map(printable, forecast.starts)],
        "calls": [f"{x:.6g}" for x in forecast.calls],
    }
    table = [
        [name, *cells]
        for part in (given, columns(schedule), columns(erlang_c))
        for name, cells in part.items()
    ]
    groups = {
        2: _name(forecast),
        1 + len(table) // 2: "Erlang C",
    }
    print_table(list(zip(*table, strict=True)), groups)
    if any((staffing.service_level < request.q).any() for staffing in (schedule, erlang_c)):
        print(f"* below {request.percentile:g}%")


def as_json(comparison: Comparison) -> dict[str, Any]:
    """Times are in seconds."""
    request, forecast, schedule, erlang_c = comparison
    intervals = [
        {"start": start, "calls": calls, **schedule.row(i), "erlang_c": erlang_c.row(i)}
        for i, (start, calls) in enumerate(zip(forecast.starts, forecast.calls, strict=True))
    ]
    return {
        **request._asdict(),
        "interval": forecast.interval,
        "servers_given": forecast.servers is not None,
        **comparison.totals(schedule),
        "erlang_c": comparison.totals(erlang_c),
        "intervals": intervals,
    }


def as_csv(comparison: Comparison) -> bytes:
    """The file's other columns come last. It can be read again, to judge an edited schedule."""
    _, forecast, schedule, erlang_c = comparison

    def as_text(cell: str) -> str:
        return f"'{cell}" if _FORMULA.match(cell) else cell

    numbers = {"calls": forecast.calls, **schedule._asdict()}
    numbers |= {f"erlang_c_{name}": values for name, values in erlang_c._asdict().items()}
    texts = [["start", *forecast.starts]]
    texts += [[name, *cells] for name, cells in forecast.others if name not in numbers]
    columns: list[list[Any]] = [[*map(as_text, cells)] for cells in texts]
    columns[1:1] = [
        [name, *("" if math.isnan(x) else round(x, 9) for x in values.tolist())]
        for name, values in numbers.items()
    ]
    # Some spreadsheets split at semicolons or tabs. Quotes keep those from starting a new cell.
    may_split = any(re.search("[;\t]", cell) for cells in texts for cell in cells)
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC) if may_split else csv.writer(text)
    writer.writerows(zip(*columns, strict=True))
    # Excel takes UTF-8 for a code page unless it has the mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace")


def draw(comparison: Comparison, title: str, path: str) -> None:
    """The servers beside the offered load, and the service levels beside the goal."""
    from jaxmc.plots.canvas import finish, new_axes, plain

    request, forecast, schedule, erlang_c = comparison
    (left, right), edges = new_axes(2), np.arange(len(forecast.calls) + 1)
    offered = forecast.calls * request.service_time / forecast.interval
    left.stairs(offered, edges, fill=True, color="0.88", label="offered load")
    looks: list[dict[str, Any]] = [
        {"label": _name(forecast), "color": "C0"},
        {"label": "Erlang C", "color": "C1", "linestyle": "--"},
    ]
    for staffing, look in zip((schedule, erlang_c), looks, strict=True):
        left.stairs(staffing.servers, edges, baseline=None, **look)
        right.stairs(100 * staffing.service_level, edges, baseline=None, **look)
    right.axhline(request.percentile, color="black", linestyle=":", label="goal")
    ticks = edges[: -1 : math.ceil(len(edges) / _MOST_TICKS)]
    labels = [plain(printable(forecast.starts[i])[:_LONGEST_LABEL]) for i in ticks]
    for ax, measure in (left, "servers"), (right, f"% within {spelled(request.target)}"):
        ax.set_xticks(ticks, labels, rotation=30, ha="right")
        finish(ax, "", measure)
    left.figure.suptitle(plain(printable(title)))
    save_picture(left.figure, path)


def _name(forecast: Forecast) -> str:
    return "schedule" if forecast.servers is None else "as given"
