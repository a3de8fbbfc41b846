"""The input of a fit: its checks, its scales of time, and the resolution that it was rounded to."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import whole_number

_MAX_STARTS = 1024
# Differences of timestamps that are meant to be equal spread by up to about this, relatively.
_CONSTANT = 1e-6
# So many quantiles of the data set the scales of the starts.
_SCALES = 4096

# Shorter times than this share of the mean are the rounding error of a tie.
_NEGLIGIBLE = 1e-13
# How far, relatively, a rounded time may lie from its multiple. A millisecond of jitter on a clock
# of one second passes.
_JITTER = 2e-3
# Rounding to less than this share of a typical time changes no fit.
_FINE = 1e-2
# Only multiples up to this are told apart from their neighbours, given the jitter.
_CLEAR = 100


def require_variation(times: np.ndarray, name: str) -> None:
    """The likelihood of constant data grows without bound with the order."""
    if np.ptp(times) <= _CONSTANT * times.max():
        raise ValueError(
            f"{name} is constant, so there is no variability to fit; "
            f"use Deterministic({times.mean():.6g})"
        )


def checked_counts(order: Any, max_order: int, starts: Any) -> tuple[int, int]:
    """The order and the number of starts, within their limits."""
    counts = whole_number("order", order, 1), whole_number("starts", starts, 1)
    for name, value, limit in zip(
        ("order", "starts"), counts, (max_order, _MAX_STARTS), strict=True
    ):
        if value > limit:
            raise ValueError(f"{name} is {value:,}, past the limit of {limit:,} for this fit")
    return counts


def numpy_generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's random numbers, which need no compiling, from JAX's key."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(key)))


def time_scales(
    times: np.ndarray, resolution: float, weights: np.ndarray | None = None
) -> np.ndarray:
    """A sorted sample of the times, with no zeros."""
    levels = (np.arange(_SCALES) + 0.5) / _SCALES
    sample = np.quantile(times, levels, weights=weights, method="inverted_cdf")
    return np.maximum(sample, resolution / 4 if resolution else times[times > 0].min())


def result_dtype(data: Any) -> np.dtype:
    """The work is done in float64, and only data in float32 gets a model in float32."""
    return np.dtype(np.float32 if np.asarray(data).dtype == np.float32 else np.float64)


def resolution_of(times: np.ndarray, given: Any, weights: np.ndarray | None = None) -> float:
    """The user's resolution once checked, or by default the one that `times` show.

    Exact zeros would give a phase of unbounded rate an unbounded likelihood, so data that has
    them always gets a resolution.
    """
    tied = times <= _NEGLIGIBLE * np.average(times, weights=weights)
    if given is not None:
        return _checked(given, times)
    if tied.all():
        raise ValueError(
            "every time that ended is 0; pass the resolution that they were rounded to"
        )
    values = times[~tied]
    step = _common_step(values)
    if tied.any():
        return step or _FINE * float(values.min())
    typical = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return step if step >= _FINE * typical and np.ptp(values) > step / 2 else 0.0


def _checked(given: Any, times: np.ndarray) -> float:
    resolution = np.asarray(given)
    if resolution.shape or resolution.dtype.kind not in "fiu":
        raise ValueError(f"resolution must be one number, in the unit of the data; got {given!r}")
    checks.enforce([checks.non_negative("resolution", resolution)])
    if resolution == 0 and not times.all():
        raise ValueError(
            "times of exactly 0 have an unbounded likelihood unless they were rounded; "
            "pass a positive resolution, or leave it out"
        )
    if resolution >= 2 * times.max() > 0:
        raise ValueError(
            f"resolution is {resolution:g}, so every time would have been rounded to 0; "
            "give it in the unit of the data"
        )
    return float(resolution)


def _common_step(values: np.ndarray) -> float:
    """Euclid's algorithm, with a tolerance. It gives 0 once the step is too fine to matter."""
    step = least = values.min()
    while step >= _FINE * least:
        near = values[values < (_CLEAR + 0.5) * step + least]
        multiples = np.round(near / step)
        rest = np.abs(near - multiples * step)
        astray = rest > _JITTER * near
        if not astray.any():
            return float(f"{near.sum() / multiples.sum():.6g}")
        step = rest[astray].min()
    return 0.0
