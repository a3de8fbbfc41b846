"""The work of `jaxmc plan`: read, plan, print, and write the files that were asked for."""

import argparse
import io
import json
import sys
import warnings
from pathlib import Path

import jax

from jaxmc.cli import reading
from jaxmc.cli.common import check_output, pick, printable
from jaxmc.cli.plan_report import print_report
from jaxmc.files.disk import write_bytes
from jaxmc.files.log import Log
from jaxmc.planning.plan import Plan, plan
from jaxmc.planning.plan.example import synthetic_log

_EXAMPLE_TARGET = 30.0
_EXAMPLE = "synthetic: two weeks of invented requests; pass a FILE to plan for your own"
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def run(options: argparse.Namespace) -> None:
    """Answer first, and end with the warnings, where they are seen."""
    _check(options)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        log = synthetic_log() if options.file is None else reading.read(options.file, options)
        result = _plan(log, options)
    facts = {"log": options.file or _EXAMPLE, **log.notes}
    if options.output is not None and result.fit is not None:
        from jaxmc.files import save_model

        save_model(options.output, result.fit.queue)
        facts["model saved to"] = options.output
    if options.plot is not None:
        _draw(result, options)
        facts["plot saved to"] = options.plot
    if options.json:
        source = {"synthetic": options.file is None, "left_out": log.left_out, "notes": facts}
        report = result.to_dict() | {"percentile": options.percentile, **source}
        print(json.dumps(report | {"warnings": [str(d.message) for d in doubts]}, indent=2))
    else:
        print_report(result, facts, synthetic=options.file is None)
    sys.stdout.flush()
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=1)


def _check(options: argparse.Namespace) -> None:
    """Refuse what would otherwise fail after the work, or be ignored."""
    if options.file is None and reading.given(options):
        raise ValueError("the flags say how to read a log, but there is no FILE to read")
    if options.file is not None and options.target is None:
        raise ValueError("say how long a wait is acceptable, as in --target 30")
    if options.order is not None and not (options.fit or options.output):
        raise ValueError("--order is that of the fitted model; add --fit")
    outputs = [path for path in (options.output, options.plot) if path is not None]
    for path in outputs:
        check_output(path, options.file)
    if len({Path(path).expanduser().resolve() for path in outputs}) < len(outputs):
        raise ValueError("the model and the plot need a file each")
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"cannot draw {options.plot}: end it in {', '.join(_PICTURES)}")
        from jaxmc.plots.canvas import load_pyplot

        load_pyplot().switch_backend("agg")


def _plan(log: Log, options: argparse.Namespace) -> Plan:
    target = _EXAMPLE_TARGET if options.target is None else options.target
    choices = pick(options, "growth by order")
    if options.fit or options.output is not None:
        choices |= {"fit": True, "key": jax.random.key(options.seed % 2**63)}
    return plan(log, target, q=round(options.percentile / 100, 15), **choices)


def _draw(result: Plan, options: argparse.Namespace) -> None:
    from jaxmc.plots import capacity_plan
    from jaxmc.plots.canvas import load_pyplot, plain

    figure = capacity_plan(result)[0].get_figure()
    assert figure is not None
    name = "A synthetic log" if options.file is None else printable(Path(options.file).name)
    figure.suptitle(plain(f"{name}\n{result}"))
    picture = io.BytesIO()
    with warnings.catch_warnings(record=True) as complaints:
        figure.figure.savefig(picture, format=Path(options.plot).suffix[1:].lower(), dpi=150)
    # matplotlib warns once for each letter that its font lacks.
    lacking = "the plot's font lacks some letters; choose another in your matplotlibrc"
    for message in {lacking if "Glyph" in str(c.message) else str(c.message) for c in complaints}:
        warnings.warn(message, stacklevel=1)
    load_pyplot().close(figure)
    write_bytes(options.plot, picture.getvalue())
