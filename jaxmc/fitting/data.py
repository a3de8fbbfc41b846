"""The input of a fit: its checks, its scales of time, and the resolution that it was rounded to."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import namespace, whole_number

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
    step = _common_step(values, origin=0.0)
    if tied.any():
        return step or _FINE * float(values.min())
    if (shifted := _shifted_step(values)) > 1.5 * step:
        step = shifted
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


def _common_step(values: np.ndarray, origin: float) -> float:
    """The longest step of a grid from `origin` that holds the values, by Euclid's algorithm.

    It is 0 if there is none, or once the step is too fine to matter.
    """
    least = values.min()
    values = values[values - origin > _JITTER * values]
    step = values.min() - origin if len(values) else 0.0
    while step >= _FINE * least:
        near = values[values < (_CLEAR + 0.5) * step + values.min()]
        multiples = np.round((near - origin) / step)
        rest = np.abs(near - origin - multiples * step)
        astray = rest > _JITTER * near
        if not astray.any():
            return float(f"{(near - origin).sum() / multiples.sum():.6g}")
        step = rest[astray].min()
    return 0.0


def _shifted_step(values: np.ndarray) -> float:
    """The step of a grid that need not pass through 0, such as 0.5, 1.5, 2.5, or else 0.

    Any two numbers lie on such a grid. So it counts only if two pairs of neighbouring points are in
    use, or one pair where the points are the middles of ticks.
    """
    least = values.min()
    if not (step := _common_step(values, origin=least)):
        return 0.0
    neighbours = np.count_nonzero(np.diff(np.unique(np.round((values - least) / step))) == 1)
    is_centred = abs(least % step - step / 2) <= _JITTER * least
    return step if neighbours >= (1 if is_centred else 2) else 0.0


def is_shifted_grid(times: Any, resolution: Any) -> Any:
    """Whether the times take several values on a grid of this step that does not pass through 0.

    Differences of rounded timestamps never do, so such intervals were each rounded on their own.
    """
    xp = namespace(times, resolution)

    def is_whole(ticks: Any, size: Any) -> Any:
        return xp.abs(ticks - xp.round(ticks)) <= _JITTER * size

    ticks = times / resolution
    least = ticks.min()
    is_grid = is_whole(ticks - least, ticks).all() & (ticks.max() > least + 0.5)
    return is_grid & ~is_whole(least, least)
