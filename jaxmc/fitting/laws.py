"""The fit of a phase-type law to independent samples.

The work is done on times of mean 1 and in float64, whatever the unit and JAX's mode.
"""

import math
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.fitting.binned_likelihood import BinnedSamples
from jaxmc.fitting.data import (
    checked_counts,
    numpy_generator,
    require_variation,
    resolution_of,
    result_dtype,
    time_scales,
)
from jaxmc.fitting.families import series_law, series_loss
from jaxmc.fitting.likelihood import Observations, log_likelihood
from jaxmc.fitting.result import Fit
from jaxmc.fitting.search import LAWS, MultiStart, OrderContinuation, OrderFit
from jaxmc.optimize.descent import Objective
from jaxmc.processes import PhaseType
from jaxmc.processes.measured import as_times
from jaxmc.simulation.replay import as_key

if TYPE_CHECKING:
    import optax

# Every lower order is fitted on the way, which takes a minute or two at this one.
_MAX_ORDER = 30
# Orders are rounded up to a multiple of this, so that neighbours share a compiled program.
_ORDER_MULTIPLE = 4
# With more distinct samples than this, orders are compared by their binned likelihoods.
_MOST_SCORED = 100_000
# A mean this many times the longest sample rests on a tail that was never seen.
_UNSEEN = 5


def fit_phase_type(
    samples: Any,
    order: int,
    *,
    key: PRNGKeyArray,
    resolution: float | None = None,
    weights: Any = None,
    censored: Any = None,
    starts: int = 16,
    max_steps: int = 1000,
    optimizer: "optax.GradientTransformation | None" = None,
    progress: bool | None = None,
) -> Fit[PhaseType]:
    """Fit an acyclic phase-type law to independent samples.

    The law has its phases in series and may be entered at any, a form that covers every Erlang,
    hyperexponential and Coxian law. With the same key, a higher order never scores worse.

    Args:
        samples: Non-negative times, in any unit.
        order: The number of phases, at most 30.
        key: The source of the starting points.
        resolution: Each sample lies within half of this of its record; 0 if they are exact. By
            default it is the step of the grid that they lie on.
        weights: How many times each sample counts.
        censored: True for each sample that had not yet ended, such as a request that timed out.
        starts: As for `fit_map`, like the options that follow.
        max_steps: The most steps that one start takes, at each order.
        optimizer: An optax optimiser to use in place of BFGS.
        progress: Whether to show a bar.

    Example:
        Two of three ended, in 6 units of time altogether.

        >>> key, timed_out = jax.random.key(0), [False, False, True]
        >>> fit = jaxmc.fit_phase_type([0.7, 2.3, 3], 1, key=key, censored=timed_out)
        >>> round(float(fit.model.T[0, 0]), 2)
        -0.33
    """
    given = Observations.checked(as_times(samples, "samples"), weights, censored)
    data = _merged(given)
    order, starts = checked_counts(order, _MAX_ORDER, starts)
    ended = ~data.censored
    tick = resolution_of(data.times[ended], resolution, data.weights[ended])
    search, random = (
        MultiStart.of("likelihood", max_steps, optimizer, progress),
        numpy_generator(as_key(key)),
    )
    unit = np.average(data.times, weights=data.weights)

    with jax.enable_x64(True), search.bar:
        scaled = data._replace(times=data.times / unit)
        alpha, T, fit = _likeliest(scaled, tick / unit, order, starts, search, random)
    mean = unit * alpha @ np.cumsum(-1 / T.diagonal()[::-1])[::-1]
    if mean > _UNSEEN * data.times.max():
        warnings.warn(
            f"the fitted mean, {mean:.3g}, is far beyond the longest sample, since the censored "
            "samples leave the tail open; trust the law only up to that sample, or lower the order",
            stacklevel=2,
        )

    # Only a density has a unit, and a censored sample counts with a probability.
    shift, dtype = float(data.weights[ended].sum() * np.log(unit)), result_dtype(samples)
    return Fit(
        model=PhaseType(alpha.astype(dtype), (T / unit).astype(dtype)),
        log_likelihood=fit.score - shift,
        converged=fit.found.converged,
        history=-data.weights.sum() * fit.found.history - shift,
        loads=np.empty(0),
        replayed_waits=np.empty(0),
        model_waits=np.empty(0),
        n_parameters=2 * order - 1,
        n_samples=len(given.times),
        resolution=tick,
    )


def _merged(data: Observations) -> Observations:
    """Each distinct sample once, with its whole weight, less those that say nothing."""
    if not (data.weights[~data.censored] > 0).any():
        raise ValueError(
            "every sample is censored or has weight 0, so nothing shows when a time ends; "
            "censored is True for a time that had NOT ended"
        )
    telling = (data.weights > 0) & ~(data.censored & (data.times == 0))
    signed, index = np.unique(
        np.where(data.censored, -data.times, data.times)[telling], return_inverse=True
    )
    merged = Observations(np.abs(signed), np.bincount(index, data.weights[telling]), signed < 0)
    require_variation(merged.times, "samples")
    return merged


def _likeliest(
    data: Observations,
    resolution: float,
    order: int,
    starts: int,
    search: MultiStart,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, OrderFit]:
    """alpha and T for samples of mean 1, and the fit that has their exact log-likelihood."""
    binned = BinnedSamples.of(data.times, data.weights, data.censored, resolution)
    options = {"resolution": resolution, "weights": data.weights, "censored": data.censored}

    def score(point: np.ndarray, order: int) -> float:
        alpha, T, _ = series_law(point, binned.grid, order)
        return float(log_likelihood(PhaseType(alpha, T), data.times, **options))

    continuation = OrderContinuation(
        LAWS,
        size=_ORDER_MULTIPLE * math.ceil(order / _ORDER_MULTIPLE),
        objective=lambda order: Objective(series_loss, (binned, order)),
        times=time_scales(data.times, resolution, data.weights),
        score=score if len(data.times) <= _MOST_SCORED else None,
    )
    *_, fit = continuation.fit_orders(search, random, order, starts)
    if continuation.score is None:
        fit = fit._replace(score=score(fit.found.point, order))
    alpha, T, _ = series_law(fit.found.point, binned.grid, order)
    return alpha[-order:], T[-order:, -order:], fit
