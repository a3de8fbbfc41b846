"""Maximum-likelihood fits of a MAP to a trace, and of a phase-type law to samples.

The work is done on times of mean 1 and in float64, whatever the unit and JAX's mode.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxmc.arrays import whole_number
from jaxmc.fitting import families, matching
from jaxmc.fitting.data import bin_times, require_variation, without_ties
from jaxmc.fitting.grid_likelihood import Trace
from jaxmc.fitting.likelihood import log_likelihood
from jaxmc.fitting.result import Fit
from jaxmc.fitting.search import TOL, Finalists, Search
from jaxmc.processes import MAP, PhaseType
from jaxmc.processes.measured import as_times
from jaxmc.simulation.replay import Service, as_key, as_loads, require_service

# A step costs O(order^3) for each bin, and O(order^4) in BFGS for a MAP: minutes at these orders.
_MAX_MAP_ORDER = 20
_MAX_LAW_ORDER = 30
_MAX_STARTS = 1024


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
        intervals: Non-negative times, in any unit. Arrivals that tie are scattered over one
            tick of the clock, which is taken to be the least positive interval.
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
    run = Search(max_steps, optimizer, progress)
    start_key, replay_key = jax.random.split(as_key(key))
    dtype, unit = _result_dtype(intervals), data.mean()

    with jax.enable_x64(True):
        scaled = data / unit
        random = _generator(start_key)
        times = without_ties(random, scaled)
        trace = Trace.of(*bin_times(times))
        if loads.size:
            waits = matching.replayed_waits(scaled, loads, service, replay_key)
            points = matching.starting_points(run, random, times, trace, order, starts, loads.max())
            model, found, model_waits = matching.match(run, points, trace, waits)
            matched = {"replayed_waits": waits.targets * unit, "model_waits": model_waits * unit}
        else:
            points = families.map_starts(random, times, order, starts)
            found = run.on_trace(families.map_loss, TOL, points, trace, "likelihood")
            model, matched = MAP(*families.map_blocks(found.points[0], trace.grid)), {}
        total = float(log_likelihood(model, scaled))
        D0, D1 = np.asarray(model.D0), np.asarray(model.D1)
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
    run = Search(max_steps, optimizer, progress)
    random, dtype, unit = _generator(as_key(key)), _result_dtype(samples), data.mean()

    with jax.enable_x64(True):
        # Sorted samples would make all their zeros one tie.
        times = without_ties(random, random.permutation(data / unit))
        grid, _ = bin_times(times)
        points = families.series_starts(random, times, order, starts)
        found = run(families.series_loss, TOL, points, (grid,), "likelihood")
        alpha, T, _ = jax.device_get(families.series_law(found.points[0], grid))
        total = float(log_likelihood(PhaseType(alpha, T), data / unit))
    model = PhaseType(alpha.astype(dtype), (T / unit).astype(dtype))
    return _result(model, 2 * order - 1, total, found, data)


def _checked(values: Any, name: str, order: int, max_order: int, starts: int) -> np.ndarray:
    times = as_times(values, name)
    require_variation(times, name)
    for option, value, limit in (("order", order, max_order), ("starts", starts, _MAX_STARTS)):
        if whole_number(option, value, 1) > limit:
            raise ValueError(f"{option} is {value:,}, past the limit of {limit:,} for this fit")
    return times


def _generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))


def _result_dtype(data: Any) -> np.dtype:
    return np.dtype(np.float32 if np.asarray(data).dtype == np.float32 else np.float64)


def _result(
    model: Any, n_parameters: int, total: float, found: Finalists, data: np.ndarray, **matched: Any
) -> Fit:
    """Return from times of mean 1 to the unit of the data."""
    n, log_unit = len(data), float(np.log(data.mean()))
    return Fit(
        model=model,
        log_likelihood=total - n * log_unit,
        converged=found.converged,
        history=-n * (found.history + log_unit),
        n_parameters=n_parameters,
        n_samples=n,
        **(dict.fromkeys(("loads", "replayed_waits", "model_waits"), np.empty(0)) | matched),
    )
