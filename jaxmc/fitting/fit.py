"""Maximum-likelihood fits of a MAP to a trace, and of a phase-type law to samples.

The work is done on times of mean 1 and in float64, whatever the unit and JAX's mode.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxmc.fitting import families, losses
from jaxmc.fitting.bfgs import BFGS
from jaxmc.fitting.data import as_times, bin_times, require_variation, without_ties
from jaxmc.fitting.descent import Descent
from jaxmc.fitting.grid_likelihood import segments
from jaxmc.fitting.likelihood import log_likelihood
from jaxmc.fitting.replay import Service, as_key, as_loads, replay, require_service
from jaxmc.fitting.result import Fit
from jaxmc.fitting.search import Finalists, search
from jaxmc.linalg import with_diagonal
from jaxmc.processes import MAP, PhaseType, checks, exponential
from jaxmc.status import ConvergenceError

# A step costs O(order^3) for each bin, and O(order^4) in BFGS for a MAP: minutes at these orders.
_MAX_MAP_ORDER = 20
_MAX_LAW_ORDER = 30
_MAX_STARTS = 1024
# A gain in log-likelihood for each sample that counts as none: 0.01 in a million samples.
_TOL = 1e-8
# The starts compete on this many segments of a long trace, and the winner alone sees them all.
_SCREENING_SEGMENTS = 16


def fit_map(
    intervals: Any,
    order: int,
    *,
    key: PRNGKeyArray,
    match_waits: ArrayLike | None = None,
    service: Service | None = None,
    starts: int = 32,
    max_steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool | None = None,
) -> Fit[MAP]:
    """Fit a stationary MAP to successive intervals between arrivals.

    Args:
        intervals: Non-negative times, in any unit. Zeros (ties) are allowed.
        order: The number of phases, at most 20.
        key: The source of the starting points, and of the service times of a replay.
        match_waits: Loads at which a single server fed by the MAP should also have the mean wait
            of the replayed trace. The MAP then has exactly the trace's arrival rate. Likelihood
            alone says little about long bursts, so use this if the aim is to predict waits.
        service: The law of service for `match_waits`, of any mean. The default is exponential.
        starts: The number of random starting points. Only the leaders run to the end.
        max_steps: The most steps that one start takes, in each stage of the fit.
        optimizer: An optax optimiser to use in place of BFGS.
        progress: Whether to show a bar. By default one appears after two seconds.
    """
    data = _checked(intervals, "intervals", order, _MAX_MAP_ORDER, starts)
    if service is not None and match_waits is None:
        raise ValueError("service is used only to match waits; pass match_waits=[loads] as well")
    require_service(service)
    loads = np.empty(0) if match_waits is None else as_loads(match_waits, "match_waits").ravel()
    run = _searcher(max_steps, optimizer, progress)
    start_key, replay_key = jax.random.split(as_key(key))
    dtype, unit = _result_dtype(intervals), data.mean()

    with jax.enable_x64(True):
        scaled = data / unit
        times = without_ties(scaled)
        waits = _replayed_waits(scaled, loads, service, replay_key) if loads.size else None
        grid, bins = bin_times(times)
        whole = losses.Trace.of(grid, segments(bins, len(grid.share)))
        part = _screening_part(whole)

        points = families.map_starts(_generator(start_key), times, order, starts)
        loss: Any = losses.trace_loss
        found = run(loss, points, part, "likelihood")
        if waits is not None:
            loss = losses.matching_loss
            found = run(loss, found.states.best_point, (part, waits), "waits")
        if part is not whole:
            everything = whole if waits is None else (whole, waits)
            found = run(loss, found.states.best_point[:1], everything, "whole trace")

        blocks = families.map_blocks if waits is None else losses.unit_rate_blocks
        D0, D1 = jax.device_get(jax.jit(blocks)(found.states.best_point[0], grid))
        matched = {}
        if waits is not None:
            model_waits = np.asarray(losses.mean_waits(MAP(D0, D1), waits.services))
            matched = {"replayed_waits": waits.targets * unit, "model_waits": model_waits * unit}
        total = float(log_likelihood(MAP(D0, D1), scaled))
    model = MAP((D0 / unit).astype(dtype), (D1 / unit).astype(dtype))
    return _result(model, order**2, total, found, data, loads=loads, **matched)


def fit_phase_type(
    samples: Any,
    order: int,
    *,
    key: PRNGKeyArray,
    starts: int = 16,
    max_steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool | None = None,
) -> Fit[PhaseType]:
    """Fit an acyclic phase-type law, of order at most 30, to independent samples.

    The law has its phases in series and may be entered at any, a form that covers every Erlang,
    hyperexponential and Coxian law. The options are those of `fit_map`.
    """
    data = _checked(samples, "samples", order, _MAX_LAW_ORDER, starts)
    run = _searcher(max_steps, optimizer, progress)
    random, dtype, unit = _generator(as_key(key)), _result_dtype(samples), data.mean()

    with jax.enable_x64(True):
        times = without_ties(data / unit)
        grid, _ = bin_times(times)
        points = families.series_starts(random, times, order, starts)
        found = run(losses.law_loss, points, grid, "likelihood")
        alpha, T, _ = jax.device_get(jax.jit(families.series_law)(found.states.best_point[0], grid))
        total = float(log_likelihood(PhaseType(alpha, T), data / unit))
    model = PhaseType(alpha.astype(dtype), (T / unit).astype(dtype))
    return _result(model, 2 * order - 1, total, found, data)


def _checked(values: Any, name: str, order: int, max_order: int, starts: int) -> np.ndarray:
    times = as_times(values, name)
    require_variation(times, name)
    for option, value, limit in (("order", order, max_order), ("starts", starts, _MAX_STARTS)):
        if checks.whole_number(option, value, 1) > limit:
            raise ValueError(f"{option} is {value:,}, past the limit of {limit:,} for this fit")
    return times


def _searcher(
    max_steps: int, optimizer: optax.GradientTransformation | None, progress: bool | None
) -> Callable[..., Finalists]:
    """`search`, with the user's options."""
    max_steps = checks.whole_number("max_steps", max_steps, 1)

    def run(loss: Any, points: np.ndarray, data: Any, stage: str) -> Finalists:
        descent = Descent(loss, _TOL, unit=1.0, optimizer=BFGS if optimizer is None else optimizer)
        found = search(descent, points, data, max_steps, f"fitting {stage}", progress)
        if not np.isfinite(found.states.best_value[0]):
            raise ConvergenceError(f"no start gave a finite loss while fitting the {stage}")
        return found

    return run


def _generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))


def _result_dtype(data: Any) -> np.dtype:
    return np.dtype(np.float32) if np.asarray(data).dtype == np.float32 else jnp.result_type(float)


def _screening_part(trace: losses.Trace) -> losses.Trace:
    """Segments that run from the busiest to the quietest, so that no regime goes unseen."""
    count = trace.symbols.shape[1]
    if count <= _SCREENING_SEGMENTS:
        return trace
    ranked = np.argsort(trace.symbols[:, :-1].sum(0))
    chosen = ranked[np.linspace(0, count - 2, _SCREENING_SEGMENTS).round().astype(int)]
    return losses.Trace.of(trace.grid, trace.symbols[:, chosen])


def _replayed_waits(
    times: np.ndarray, loads: np.ndarray, service: Service | None, key: PRNGKeyArray
) -> losses.Waits:
    targets = replay(times, loads, key=key, service=service, q=[]).mean
    if not targets.all():
        raise ValueError(
            f"nobody waits when the trace is replayed at load {loads[targets.argmin()]:g}, so "
            "there is nothing to match; use higher loads"
        )
    law = exponential(1.0) if service is None else _in_float64(service)
    return losses.Waits(jax.vmap(law.with_mean)(loads), targets)


def _in_float64(service: Service) -> Service:
    """Sums that were right to float32's precision have to be made so again."""
    wide = jax.tree.map(lambda leaf: leaf.astype(np.float64), service)
    if service.dtype == np.float64:
        return service
    if isinstance(service, PhaseType):
        T = with_diagonal(wide.T, service.exits.astype(np.float64))
        return PhaseType(wide.alpha / wide.alpha.sum(), T)
    return MAP(with_diagonal(wide.D0, wide.D1.sum(1)), wide.D1) if isinstance(wide, MAP) else wide


def _result(
    model: Any, n_parameters: int, total: float, found: Finalists, data: np.ndarray, **matched: Any
) -> Fit:
    """Return from times of mean 1 to the unit of the data."""
    n, log_unit = len(data), float(np.log(data.mean()))
    return Fit(
        model=model,
        log_likelihood=total - n * log_unit,
        converged=bool(found.states.converged[0]),
        history=-n * (found.history + log_unit),
        n_parameters=n_parameters,
        n_samples=n,
        **(dict.fromkeys(("loads", "replayed_waits", "model_waits"), np.empty(0)) | matched),
    )
