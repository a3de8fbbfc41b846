"""`jaxmc fit`: fit a MAP, and compare its waits with a replay's and with Poisson arrivals'."""

import argparse
import bisect
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.optimize import brentq

from jaxmc.cli.common import (
    check_output,
    pick,
    print_facts,
    print_table,
    read_with_flags,
    title_of,
)
from jaxmc.files import save_model
from jaxmc.files.disk import naming
from jaxmc.fitting import Fit, fit_map
from jaxmc.fitting.data import require_variation
from jaxmc.processes import MAP, Deterministic, PhaseType, exponential
from jaxmc.processes.measured import as_times
from jaxmc.queues import Queue
from jaxmc.simulation.replay import replay

_MATCHED = [0.3, 0.5, 0.7, 0.8]
_SHOWN = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
# The loads beside an answer have this many times its odds, or its odds over this: about 20% of
# the service rate either way at a light load, and 10% at a load of one half.
_AROUND = 1.25
# Past this load a finite trace that starts empty is nothing like a steady state.
_HIGHEST_MATCHED = 0.99
# A tick above this share of the target leaves the answer in doubt.
_COARSE = 0.1

# The search for a load covers log-odds within this of 0, and ends this near to the answer.
_WIDEST_LOG_ODDS, _NEAR = 12.0, 1e-4
# A model whose rate is further than this from the replay's is not to be used for sizing.
_AGREEMENT = 0.1
# Above this load, the replay meets a target mainly because the trace comes to an end.
_SATURATED = 0.97


class _WaitMeasures(NamedTuple):
    """The two measures of the report."""

    mean: float
    percentile: float


@dataclasses.dataclass(frozen=True)
class _SingleServer:
    """A server whose speed is set by the load of a trace. No `service` means exponential."""

    intervals: np.ndarray
    service: PhaseType | Deterministic | None
    percentile: float
    key: PRNGKeyArray
    _replays: dict[float, _WaitMeasures] = dataclasses.field(default_factory=dict)

    def replayed(self, load: float) -> _WaitMeasures:
        """The waits of the trace itself."""
        if load not in self._replays:
            q = self.percentile / 100
            found = replay(self.intervals, load, key=self.key, service=self.service, q=q)
            self._replays[load] = _WaitMeasures(float(found.mean), float(found.quantile))
        return self._replays[load]

    def predicted(self, arrivals: MAP, load: float) -> _WaitMeasures:
        """The waits of a model in its place."""
        mean = load * self.intervals.mean()
        law = exponential(1 / mean) if self.service is None else self.service.with_mean(mean)
        wait = Queue(arrivals, law).solve().wait
        return _WaitMeasures(float(wait.mean()), float(wait.ppf(self.percentile / 100)))

    def poisson_like(self, model: MAP) -> MAP:
        """Poisson arrivals, with as many phases as the model so as to share its programs."""
        m, mean = model.order, self.intervals.mean()
        return MAP(-np.eye(m) / mean, np.full((m, m), 1 / (m * mean)))

    def rate(self, load: float) -> float:
        """The service rate at a load."""
        return 1 / (load * self.intervals.mean())

    def highest_load(self, arrivals: MAP | None, target: float) -> float | None:
        """The highest load that meets the target, under a model or for None in the replay."""
        met: list[float] = []

        def excess(log_odds: float) -> float:
            load = 1 / (1 + math.exp(-log_odds))
            waits = self.replayed(load) if arrivals is None else self.predicted(arrivals, load)
            if waits.percentile <= target:
                met.append(load)
            # With a 0 on either side only yes or no is known, and Brent's method then bisects.
            if not (target and waits.percentile):
                return 1.0 if waits.percentile > target else -1.0
            return math.log(waits.percentile / target)

        near, side = 0.0, -1.0 if excess(0.0) > 0 else 1.0
        while abs(near) < _WIDEST_LOG_ODDS:
            far = side * min(2 * abs(near) + 1, _WIDEST_LOG_ODDS)
            if (excess(far) > 0) == (side > 0):
                brentq(excess, near, far, xtol=_NEAR)
                break
            near = far
        return max(met, default=None)


def run(options: argparse.Namespace) -> None:
    """Read, fit, save and report."""
    if options.output is not None:
        check_output(options.output, options.trace)
    log = read_with_flags(options.trace, options)
    for doubt in log._review.doubts if log._review else ():
        warnings.warn(f"{doubt.sign}; {doubt.cure}", stacklevel=1)
    key, service = jax.random.key(int(options.seed)), _service(options.service_scv)
    measure = options.measure or ("mean" if options.target is None else "percentile")
    with naming(title_of(options.trace)):
        intervals = as_times(log.intervals, "intervals")
        require_variation(intervals, "intervals")
        server = _SingleServer(intervals, service, options.percentile, key)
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

    facts = {"trace": f"{len(intervals):,} intervals from {title_of(options.trace)}", **log.notes}
    facts |= _facts(intervals, fit, options)
    if options.output is not None:
        save_model(options.output, fit.model)
        facts["written"] = options.output
    print_facts(facts)
    shown = options.loads or sorted({*_SHOWN, *matched})
    _print_waits(server, fit, shown)
    if options.target is not None:
        _print_rates(server, fit.model, options.target, answer)
        if fit.resolution > _COARSE * options.target and not intervals.all():
            warnings.warn(
                f"the clock ticks every {fit.resolution:g}, which is coarse beside the target. "
                "Arrivals that tie are taken to have come together; if they did not, a lower rate "
                "may do, and --ties spread shows it",
                stacklevel=1,
            )


def _matched_loads(
    given: list[float] | None, server: _SingleServer, answer: float | None
) -> list[float]:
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


def _print_waits(server: _SingleServer, fit: Fit[MAP], loads: Sequence[float]) -> None:
    """Print the mean and the percentile of the wait at each load."""
    rows = [["load", *["replayed", "model", "error", "Poisson"] * 2]]
    models = fit.model, server.poisson_like(fit.model)
    for load in loads:
        rows.append([f"{load:g}{'*' if load in fit.loads else ' '}"])
        waits = server.replayed(load), *(server.predicted(model, load) for model in models)
        for replayed, model, poisson in zip(*waits, strict=True):
            error = f"{model / replayed - 1:+.0%}" if replayed > 0 else "-"
            rows[-1] += [f"{replayed:.4g}", f"{model:.4g}", error, f"{poisson:.4g}"]
    print()
    names = {1: "mean wait", 5: f"p{server.percentile:g} wait"}
    print_table(rows, names)
    if set(fit.loads) & set(loads):
        measure = names[1 if fit.match_quantile is None else 5]
        print(f"* The {measure} was matched here, and more loosely between these loads.")


def _print_rates(server: _SingleServer, model: MAP, target: float, answer: float | None) -> None:
    """Recommend the rate of the replay's `answer`, and show what the models would have chosen."""
    loads = {
        "replay": answer,
        "model": server.highest_load(model, target),
        "Poisson": server.highest_load(server.poisson_like(model), target),
    }
    rows = [["sized by", "service rate", "load", f"replayed p{server.percentile:g} wait"]]
    for source, load in loads.items():
        if load is None:
            rows.append([source, "out of reach", "-", "-"])
            continue
        seen = server.replayed(load).percentile
        rows.append([source, _rounded_up(server.rate(load)), f"{load:.3g}", f"{seen:.4g}"])

    aim = f"For {server.percentile:g}% of waits to be at most {target:g}"
    if answer is None:
        print(f"\n{aim}, no service rate is enough: too many arrivals come together.")
    else:
        print(f"\n{aim}, use a service rate of {_rounded_up(server.rate(answer))}.")
    print_table(rows, {})

    if answer is not None and answer > _SATURATED:
        warnings.warn(
            "the replay meets the target at nearly full load, which it may do only because the "
            "trace is short; size by a longer trace",
            stacklevel=1,
        )
    elif answer is not None and not abs(answer / (loads["model"] or math.inf) - 1) <= _AGREEMENT:
        warnings.warn(
            f"the model's rate is more than {_AGREEMENT:.0%} from the replay's, so do not size a "
            "server by this model",
            stacklevel=1,
        )


def _rounded_up(rate: float) -> str:
    """Four digits, of which the last errs on the safe side."""
    place = 10.0 ** (math.floor(math.log10(rate)) - 3)
    return f"{math.ceil(rate / place) * place:.4g}"
