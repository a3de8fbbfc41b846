"""The work of `jaxmc fit`."""

import argparse
import bisect
import warnings
from typing import Any

import jax
import numpy as np

from jaxmc.cli import reading
from jaxmc.cli.common import check_output, pick, print_facts
from jaxmc.cli.comparison import Server, print_rates, print_waits
from jaxmc.files import save_model
from jaxmc.files.disk import naming
from jaxmc.fitting import Fit, fit_map
from jaxmc.fitting.data import require_variation
from jaxmc.processes import Deterministic, PhaseType
from jaxmc.processes.measured import as_times

_MATCHED = [0.3, 0.5, 0.7, 0.8]
_SHOWN = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
# The loads beside an answer have this many times its odds, or its odds over this: about 20% of
# the service rate either way at a light load, and 10% at a load of one half.
_AROUND = 1.25
# Past this load a finite trace that starts empty is nothing like a steady state.
_HIGHEST_MATCHED = 0.99
# A tick above this share of the target leaves the answer in doubt.
_COARSE = 0.1


def run(options: argparse.Namespace) -> None:
    """Read, fit, save and report."""
    if options.output is not None:
        check_output(options.output, options.trace)
    log = reading.read(options.trace, options)
    key, service = jax.random.key(int(options.seed)), _service(options.service_scv)
    measure = options.measure or ("mean" if options.target is None else "percentile")
    with naming(options.trace):
        intervals = as_times(log.intervals, "intervals")
        require_variation(intervals, "intervals")
        server = Server(intervals, service, options.percentile, key)
        answer = None if options.target is None else server.highest_load(None, options.target)
        matched = _matched_loads(options.match_waits, server, answer)
        if measure == "percentile":
            matched = [load for load in matched if server.replayed(load).percentile > 0] or matched
        queue: dict[str, Any] = {
            "match_waits": matched,
            "match_quantile": options.percentile / 100 if measure == "percentile" else None,
            "service": service,
        }
        effort = pick(options, "resolution starts max_steps")
        fit = fit_map(intervals, options.order, key=key, **effort, **(queue if matched else {}))

    facts = {"trace": f"{len(intervals):,} intervals from {options.trace}", **log.notes}
    facts |= _facts(intervals, fit, options)
    if options.output is not None:
        save_model(options.output, fit.model)
        facts["written"] = options.output
    print_facts(facts)
    shown = options.loads or sorted({*_SHOWN, *matched})
    print_waits(server, fit, shown)
    if options.target is not None:
        print_rates(server, fit.model, options.target, answer)
        if fit.resolution > _COARSE * options.target and not intervals.all():
            warnings.warn(
                f"the clock ticks every {fit.resolution:g}, which is coarse beside the target. "
                "Arrivals that tie are taken to have come together; if they did not, a lower rate "
                "may do, and --ties spread shows it",
                stacklevel=1,
            )


def _matched_loads(given: list[float] | None, server: Server, answer: float | None) -> list[float]:
    """Loads around the answer to a target, with the user's or the usual two that enclose it."""
    if answer is None or given == []:
        return _MATCHED if given is None else given
    odds = min(answer / (1 - answer), _HIGHEST_MATCHED / (1 - _HIGHEST_MATCHED) / _AROUND)
    # A percentile of 0 has no scale to be matched on, so the range starts where it is positive.
    low = odds / _AROUND
    while server.replayed(_load(low)).percentile == 0 and _load(low) < _HIGHEST_MATCHED:
        low *= _AROUND**0.5
    around = [_load(low * _AROUND**k) for k in range(3)]
    if given is None:
        above = bisect.bisect(_MATCHED, answer)
        given = _MATCHED[above - 1 : above + 1] if 0 < above < len(_MATCHED) else []
    return sorted({*given, *around})


def _load(odds: float) -> float:
    return float(f"{odds / (1 + odds):.3g}")


def _facts(intervals: np.ndarray, fit: Fit, options: argparse.Namespace) -> dict[str, str]:
    rounding = f", for timestamps rounded to {fit.resolution:g}" if fit.resolution else ""
    return {
        "intervals": f"mean {intervals.mean():.6g}, squared coefficient of variation "
        f"{intervals.var() / intervals.mean() ** 2:.3g}, {(intervals == 0).sum():,} of length 0",
        "model": f"MAP of order {options.order}, "
        + ("converged" if fit.converged else "NOT converged; raise --max-steps"),
        "likelihood": f"log {fit.log_likelihood:,.1f}, AIC {fit.aic:,.1f}{rounding}",
        "queue": f"one server, squared coefficient of variation of service {options.service_scv:g}",
        "trusted for": fit.trusted_for,
    }


def _service(scv: float) -> PhaseType | Deterministic | None:
    """None stands for the exponential law."""
    if scv == 0:
        return Deterministic(1.0)
    return None if scv == 1 else PhaseType.from_mean_scv(1.0, scv)
