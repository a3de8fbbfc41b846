"""What both fits do with their input."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmc.core.arrays import whole_number

_MAX_STARTS = 1024
# So many quantiles of the data set the scales of the starts.
_SCALES = 4096


def checked_counts(order: Any, max_order: int, starts: Any) -> tuple[int, int]:
    """The order and the number of starts, within their limits."""
    counts = whole_number("order", order, 1), whole_number("starts", starts, 1)
    for name, value, limit in zip(
        ("order", "starts"), counts, (max_order, _MAX_STARTS), strict=True
    ):
        if value > limit:
            raise ValueError(f"{name} is {value:,}, past the limit of {limit:,} for this fit")
    return counts


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's random numbers, which need no compiling, from JAX's key."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(key)))


def scales(times: np.ndarray, resolution: float, weights: np.ndarray | None = None) -> np.ndarray:
    """A sorted sample of the times, with no zeros."""
    levels = (np.arange(_SCALES) + 0.5) / _SCALES
    sample = np.quantile(times, levels, weights=weights, method="inverted_cdf")
    return np.maximum(sample, resolution / 4 if resolution else times[times > 0].min())


def result_dtype(data: Any) -> np.dtype:
    """The work is done in float64, and only data in float32 gets a model in float32."""
    return np.dtype(np.float32 if np.asarray(data).dtype == np.float32 else np.float64)
