"""Maximum-likelihood fits of a MAP to a trace, and of a phase-type law to samples.

The work is done on times of mean 1 and in float64, whatever the unit and JAX's mode.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxmc.fitting import families, matching
from jaxmc.fitting.data import as_times, bin_times, require_variation, without_ties
from jaxmc.fitting.grid_likelihood import Trace
from jaxmc.fitting.likelihood import log_likelihood
from jaxmc.fitting.replay import Service, as_key, as_loads, require_service
from jaxmc.fitting.result import Fit
from jaxmc.fitting.search import Finalists, Search
from jaxmc.processes import MAP, PhaseType, checks

# A step costs O(order^3) for each bin, and O(order^4) in BFGS for a MAP: minutes at these orders.
_MAX_MAP_ORDER = 20
_MAX_LAW_ORDER = 30
_MAX_STARTS = 1024
# A gain in log-likelihood for each sample that counts as none: 0.01 in a million samples.
_TOL = 1e-8
# The penalty makes a narrow valley, along which the last 0.1 of likelihood takes half the steps.
_MATCHING_TOL = 1e-7
# Likelihood fits that serve only as starts need not converge.
_ROUGH_STEPS = 200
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
    run = Search(max_steps, optimizer, progress)
    start_key, replay_key = jax.random.split(as_key(key))
    dtype, unit = _result_dtype(intervals), data.mean()

    with jax.enable_x64(True):
        scaled = data / unit
        times = without_ties(scaled)
        waits = matching.replayed_waits(scaled, loads, service, replay_key) if loads.size else None
        whole = Trace.of(*bin_times(times))
        part, random = whole.excerpt(_SCREENING_SEGMENTS), _generator(start_key)

        if waits is None:
            points = families.map_starts(random, times, order, starts)
            found = run(families.map_loss, _TOL, points, part, "likelihood")
            if part is not whole:
                found = run(families.map_loss, _TOL, found.points[:1], whole, "whole trace")
            model = MAP(*families.map_blocks(found.points[0], whole.grid))
            matched = {}
        else:
            points = _matching_starts(run, random, times, part, order, starts, loads.max())
            loss = matching.matching_loss
            found = run(loss, _MATCHING_TOL, points, (part, waits), "waits")
            if part is not whole:
                found = run(loss, _MATCHING_TOL, found.points[:1], (whole, waits), "whole trace")
            model = MAP(*matching.unit_rate_blocks(found.points[0], whole.grid))
            model_waits = np.asarray(matching.mean_waits(model, waits.services))
            matched = {"replayed_waits": waits.targets * unit, "model_waits": model_waits * unit}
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
        times = without_ties(data / unit)
        grid, _ = bin_times(times)
        points = families.series_starts(random, times, order, starts)
        found = run(families.series_loss, _TOL, points, grid, "likelihood")
        alpha, T, _ = jax.device_get(families.series_law(found.points[0], grid))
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


def _matching_starts(
    run: Search,
    random: np.random.Generator,
    times: np.ndarray,
    trace: Trace,
    order: int,
    starts: int,
    load: float,
) -> np.ndarray:
    """The likeliest MAPs as they are, and the likeliest smaller ones with a spell of overload."""
    run = dataclasses.replace(run, max_steps=min(run.max_steps, _ROUGH_STEPS))
    half = math.ceil(starts / 2)
    points = families.map_starts(random, times, order, half)
    plain = run(families.map_loss, _TOL, points, trace, "likelihood").points
    found = [matching.matching_start(point) for point in plain]
    if order > 1:
        points = matching.with_spare_phase(families.map_starts(random, times, order - 1, half))
        best = run(families.map_loss, _TOL, points, trace, "likelihood, one phase fewer").points[0]
        spells = max(half - len(plain), len(plain))
        found += [matching.overload_start(random, best, load, len(times)) for _ in range(spells)]
    return np.array(found)


def _generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))


def _result_dtype(data: Any) -> np.dtype:
    return np.dtype(np.float32) if np.asarray(data).dtype == np.float32 else jnp.result_type(float)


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
