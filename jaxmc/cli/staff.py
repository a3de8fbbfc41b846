"""`jaxmc staff`: read a forecast or invent one, staff it, and print and write the results."""

import argparse
import json
import math
from pathlib import Path

import numpy as np

from jaxmc.cli.common import check_outputs, pick, source_of, title_of
from jaxmc.cli.staff_report import as_csv, as_json, assumptions, draw, print_report
from jaxmc.files.disk import write_bytes
from jaxmc.files.forecast import Forecast, read_forecast
from jaxmc.files.logs.units import duration_in_seconds
from jaxmc.planning.comparison import StaffingGoal, compare

_READING = (
    "start_column calls_column servers_column unit dayfirst timezone encoding separator decimal "
    "sheet"
)
_EXAMPLE = "an invented day; pass a FILE to staff your own"
_EXAMPLE_TIMES = {"service_time": "12min", "target": "20s"}


def run(options: argparse.Namespace) -> None:
    """Check the flags before the work, and write the files before the report."""
    request, reading = _request(options), pick(options, _READING)
    if options.interval is not None:
        reading["interval"] = _seconds("--interval", options.interval)
    if options.file is None and reading:
        raise ValueError("the flags say how to read a forecast, but there is no FILE to read")
    check_outputs(options, "the schedule")
    forecast = (
        _example() if options.file is None else read_forecast(source_of(options.file), **reading)
    )
    comparison = compare(request, forecast)

    facts = {
        "forecast": title_of(options.file or _EXAMPLE),
        **forecast.notes,
        **assumptions(comparison),
    }
    if options.output is not None:
        write_bytes(options.output, as_csv(comparison))
        facts["schedule saved to"] = options.output
    if options.plot is not None:
        title = Path(title_of(options.file)).name if options.file else "An invented day"
        draw(comparison, title, options.plot)
        facts["plot saved to"] = options.plot
    if options.json:
        print(json.dumps(as_json(comparison) | {"notes": facts}, indent=2))
    else:
        print_report(comparison, facts)


def _request(options: argparse.Namespace) -> StaffingGoal:
    times = (_EXAMPLE_TIMES if options.file is None else {}) | pick(options, "service_time target")
    if len(times) < 2:
        raise ValueError(
            "say how long a call takes, and how long a wait is acceptable, as in "
            "--service-time 4min --target 20s"
        )
    return StaffingGoal(
        service_time=_seconds("--service-time", times["service_time"]),
        target=_seconds("--target", times["target"], may_be_zero=True),
        percentile=options.percentile,
        patience=None if options.patience is None else _seconds("--patience", options.patience),
        shrinkage=options.shrinkage,
        periodic=options.periodic,
    )


def _seconds(flag: str, text: str, *, may_be_zero: bool = False) -> float:
    try:
        seconds = duration_in_seconds(text)
    except ValueError as error:
        cause = str(error) if ":" in text else f"got {text!r}"
        raise ValueError(f"{flag} needs a time such as 20s, 4min or 1.5h; {cause}") from None
    if seconds == math.inf or not (seconds or may_be_zero):
        raise ValueError(f"{flag} must be positive and finite, got {text!r}")
    return seconds


def _example() -> Forecast:
    """A help desk's half hours from 08:00 to 18:00, with a peak before lunch and one after."""
    hours = np.arange(8, 18, 0.5)
    calls = 8 + 70 * np.exp(-((hours - 10.3) ** 2) / 2) + 50 * np.exp(-((hours - 14.6) ** 2) / 2)
    return Forecast([f"{int(h):02}:{int(60 * h % 60):02}" for h in hours], 1800.0, calls.round())
