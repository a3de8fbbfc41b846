"""A plan as text: the answer, and then one section for each piece of evidence."""

import itertools
import math
from collections.abc import Iterator, Mapping

from jaxmc.cli.common import print_facts, print_table, printable
from jaxmc.planning.plan.records import Fitted, Plan, Schedule, Waits

# More classes, or longer names, would not fit a screen. The JSON has them all, in full.
_MOST_CLASSES, _LONGEST_NAME = 20, 40


def print_report(plan: Plan, facts: Mapping[str, str], *, synthetic: bool) -> None:
    """`facts` say where the log came from and how it was read."""
    print(f"On a synthetic log, {plan}" if synthetic else plan, end="\n\n")
    _print_counts(plan)
    print()
    print_facts(dict(_checks(plan)))
    if plan.schedule is not None:
        _print_schedule(plan, plan.schedule)
    if plan.classes is not None:
        _print_classes(plan, plan.classes)
    if plan.fit is not None:
        _print_model(plan, plan.fit)
    print()
    print_facts({"requests": f"{plan.waits.requests:,}", **facts})


def _print_counts(plan: Plan) -> None:
    rows = [["servers", "load", *_headings(plan), "95% interval", _percentile(plan)]]
    for count in plan.neighbours:
        servers = f"> {count.servers}" if count.servers == plan.servers else str(count.servers)
        interval = " to ".join(map(_figure, count.interval))
        erlang = _figure(count.erlang_c)
        rows.append([servers, f"{count.load:.2f}", *_cells(count.waits), interval, erlang])
    print_table(
        rows, {2: "replayed waits" + (f" ({plan.unit})" if plan.unit else ""), 6: "Erlang C"}
    )


def _checks(plan: Plan) -> Iterator[tuple[str, str]]:
    if (drawn := plan.resampling) is not None:
        low, high = drawn.servers
        servers = _servers(low) if low == high else f"{low} to {high} servers"
        blocks = "blocks of whole days" if drawn.whole_days else "long blocks"
        yield "95% interval", f"{servers}, from resampling {drawn.blocks} {blocks}"
    if plan.erlang_c_servers is not None:
        yield "Erlang C", f"{_servers(plan.erlang_c_servers)}, if arrivals were Poisson"
    if (halves := plan.halves) is not None:
        verdict = "holds" if halves.held_out.meets else "fails"
        second = f"{_percentile(plan)} {_time(plan, halves.held_out.quantile)}"
        yield "first half", f"needs {_servers(halves.first)}"
        yield "second half", f"needs {halves.second}; the first half's plan {verdict} ({second})"
    if (clock := plan.coarse_clock) is not None:
        bounds = f"{_servers(clock.together)} if ties came together, {clock.spread} if spread out"
        yield "coarse clock", bounds
    if math.isfinite(plan.fails_at_growth):
        yield (
            "headroom",
            f"the plan fails at a growth of {plan.fails_at_growth:g} times the traffic",
        )
    else:
        yield "headroom", "no growth in the rate of these requests makes the plan fail"
    if (growth := plan.growth) is not None:
        waits = f"{_percentile(plan)} {_time(plan, growth.waits.quantile)}"
        yield f"growth {growth.factor:g}", f"needs {_servers(growth.servers)} ({waits})"


def _print_schedule(plan: Plan, schedule: Schedule) -> None:
    period = "a day" if len(schedule.hours) == 24 else "in the hours that the log covers"
    print(
        f"\nA schedule with which every hour meets the target takes {schedule.server_hours:,} "
        f"server-hours {period}, against {plan.servers * len(schedule.hours):,}.\nReplayed as a "
        f"whole, its {_percentile(plan)} wait is {_time(plan, schedule.waits.quantile)}."
    )
    rows = [["hour", "servers", "requests", *_headings(plan)]]
    for hour in schedule.hours:
        waits = hour.waits
        cells = ["0", "-", "-", "-"] if waits is None else [f"{waits.requests:,}", *_cells(waits)]
        rows.append([f"{hour.hour:02}:00", str(hour.servers), *cells])
    if plan.growth is not None and plan.growth.schedule is not None:
        grown = [f"servers at growth {plan.growth.factor:g}"]
        grown += [str(hour.servers) for hour in plan.growth.schedule.hours]
        rows = [[*row, cell] for row, cell in zip(rows, grown, strict=True)]
    print_table(rows, {})


def _print_classes(plan: Plan, classes: Mapping[str, Waits]) -> None:
    missing = sum(not waits.meets for waits in classes.values())
    print(f"\nClasses that miss the target: {missing:,} of {len(classes):,}.")
    rows = [["class", "requests", *_headings(plan)]]
    for name, waits in itertools.islice(classes.items(), _MOST_CLASSES):
        shown = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."
        rows.append([printable(shown) or "(empty)", f"{waits.requests:,}", *_cells(waits)])
    print_table(rows, {})
    if len(classes) > _MOST_CLASSES:
        print(f"These are the {_MOST_CLASSES} largest; --json lists them all.")


def _print_model(plan: Plan, fit: Fitted) -> None:
    percentile = _percentile(plan)
    print(
        f"\nA fitted {fit.queue.model} queue, matched on the {percentile} wait and not on the mean."
    )
    rows = [["load", "model", "replayed", "error"]]
    for load, model, replayed in zip(fit.loads, fit.quantiles, fit.replayed, strict=True):
        rows.append(
            [f"{load:.3g}", _figure(model), _figure(replayed), f"{model / replayed - 1:+.1%}"]
        )
    print_table(rows, {})
    at_answer = f"{_time(plan, fit.quantile)}, replayed {_time(plan, plan.waits.quantile)}"
    facts = {f"model's {percentile}": at_answer}
    if fit.quantile > 0:
        facts["1% more traffic"] = f"{fit.traffic:+.2f}% in the {percentile} wait"
        facts["1% more speed"] = f"{fit.speed:+.2f}%"
    print_facts(facts)


def _headings(plan: Plan) -> list[str]:
    return ["on time", "mean", _percentile(plan)]


def _cells(waits: Waits) -> list[str]:
    # Rounding up could show a share that meets the target where it is missed.
    share = math.floor(round(1e4 * waits.share_within, 6)) / 100
    return [f"{share:.2f}%", _figure(waits.mean), _figure(waits.quantile)]


def _percentile(plan: Plan) -> str:
    return f"p{100 * plan.q:g}"


def _servers(count: int) -> str:
    return "1 server" if count == 1 else f"{count} servers"


def _time(plan: Plan, value: float) -> str:
    return f"{_figure(value)} {plan.unit or ''}".strip()


def _figure(value: float) -> str:
    if math.isinf(value):
        return "unbounded"
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"
