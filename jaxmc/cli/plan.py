"""`jaxmc plan`: read a log or invent one, plan for it, and print and write the results."""

import argparse
import itertools
import json
import math
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxmc.cli.common import (
    check_outputs,
    in_flags,
    log_options,
    pick,
    print_facts,
    print_table,
    printable,
    read_with_flags,
    save_picture,
    title_of,
)
from jaxmc.files.log import Log
from jaxmc.planning.plan import plan
from jaxmc.planning.plan.records import FittedQueue, Plan, Schedule, Waits

_EXAMPLE_TARGET = 30.0
_EXAMPLE = "synthetic: two weeks of invented requests; pass a FILE to plan for your own"

_DAYS, _MINUTES_A_DAY = 14, 1440
# The median service time of each class in seconds, and its share of the requests.
_CLASSES = {"thumbnail": (8.0, 0.7), "render": (40.0, 0.3)}

# More classes, or longer names, would not fit a screen. The JSON has them all, in full.
_MOST_CLASSES, _LONGEST_NAME = 20, 40


def run(options: argparse.Namespace) -> None:
    """Answer first, and end with the warnings, where they are seen."""
    _check(options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        log = synthetic_log() if options.file is None else read_with_flags(options.file, options)
        result = _plan(log, options)
    facts = {"log": title_of(options.file or _EXAMPLE), **log.notes}
    if options.output is not None and result.fit is not None:
        from jaxmc.files import save_model

        save_model(options.output, result.fit.queue)
        facts["model saved to"] = options.output
    if options.plot is not None:
        _draw(result, options)
        facts["plot saved to"] = options.plot
    doubts = [in_flags(doubt, options) for doubt in result.doubts]
    if options.json:
        source = {"synthetic": options.file is None, "left_out": log.left_out, "notes": facts}
        report = result.to_dict() | {"percentile": options.percentile, **source}
        sentences = [in_flags(str(warning.message), options) for warning in caught]
        print(json.dumps(report | {"warnings": sentences, "doubts": doubts}, indent=2))
    else:
        _print_report(result, doubts, facts, synthetic=options.file is None)
        if sys.stdout.isatty() and sys.stderr.isatty():  # The doubts are on the screen already.
            caught = [warning for warning in caught if str(warning.message) not in result.doubts]
    sys.stdout.flush()
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)


def _check(options: argparse.Namespace) -> None:
    """Refuse what would otherwise fail after the work, or be ignored."""
    if options.file is None and log_options(options):
        raise ValueError("the flags say how to read a log, but there is no FILE to read")
    if options.file is not None and options.target is None:
        raise ValueError("say how long a wait is acceptable, as in --target 30")
    if options.order is not None and not (options.fit or options.output):
        raise ValueError("--order is that of the fitted model; add --fit")
    check_outputs(options, "the model")


def _plan(log: Log, options: argparse.Namespace) -> Plan:
    target = _EXAMPLE_TARGET if options.target is None else options.target
    choices = pick(options, "growth by order")
    if options.fit or options.output is not None:
        choices |= {"fit": True, "key": jax.random.key(options.seed % 2**63)}
    return plan(log, target, q=round(options.percentile / 100, 15), **choices)


def _draw(result: Plan, options: argparse.Namespace) -> None:
    from jaxmc.plots import capacity_plan
    from jaxmc.plots.canvas import plain

    figure = capacity_plan(result)[0].get_figure()
    assert figure is not None
    name = (
        "A synthetic log" if options.file is None else printable(Path(title_of(options.file)).name)
    )
    figure.suptitle(plain(f"{name}\n{result}"))
    save_picture(figure.figure, options.plot)


def synthetic_log() -> Log:
    """Two weeks of requests that peak in the afternoon, and swell and ebb every ten minutes."""
    random = np.random.default_rng(0)
    minutes = np.arange(_DAYS * _MINUTES_A_DAY)
    daily = 1 + 0.8 * np.cos(2 * np.pi * (minutes / _MINUTES_A_DAY - 14 / 24))
    swell = random.gamma(2, 1 / 2, len(minutes) // 10).repeat(10)
    minute = minutes.repeat(random.poisson(2 * daily * swell))
    times = np.sort(60 * (minute + random.random(len(minute))))
    medians, shares = np.array(list(_CLASSES.values())).T
    kind = random.choice(len(_CLASSES), len(times), p=shares)
    return Log(
        times,
        service_times=medians[kind] * random.lognormal(0, 0.5, len(times)),
        classes=np.array(list(_CLASSES), object)[kind],
        clock=np.datetime64("2025-01-06") + (1e3 * times).astype("m8[ms]"),
        unit="s",
    )


def _print_report(
    plan: Plan, doubts: list[str], facts: Mapping[str, str], *, synthetic: bool
) -> None:
    """The answer and its doubts, then each diagnostic. `facts` say how the log was read."""
    print(f"On a synthetic log, {plan}" if synthetic else plan)
    for doubt in doubts:
        print(f"Doubt: {printable(doubt)}.")
    print()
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
    replayed = {2: "replayed waits" + (f" ({plan.unit})" if plan.unit else "")}
    if math.isnan(plan.neighbours[0].erlang_c):
        print_table([row[:-1] for row in rows], replayed)
    else:
        print_table(rows, replayed | {6: "Erlang C"})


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


def _print_model(plan: Plan, fit: FittedQueue) -> None:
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
