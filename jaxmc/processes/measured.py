"""Checks on measured times."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmc.core import checks
from jaxmc.core.limits import MAX_SAMPLES
from jaxmc.core.status import is_traced


def as_times(values: Any, name: str) -> Float[np.ndarray, " n"]:
    """At least two finite, non-negative times that are not all 0, in float64."""
    if is_traced(values):
        raise ValueError(f"{name} must be concrete data: call this outside jit, vmap and grad")
    try:
        times = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged; it must be one sequence of times") from None
    if times.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must hold real numbers, got {times.dtype.name} values; read_trace reads "
            "files and dates, and dividing by np.timedelta64(1, 's') turns durations to seconds"
        )
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; drop them with .compressed()")
    if times.size < 2:
        found = "is empty" if times.size == 0 else "has only one value"
        raise ValueError(f"{name} {found}; at least 2 are needed, and hundreds for a useful result")
    if times.size not in times.shape:
        raise ValueError(f"{name} must be one sequence of times, got shape {times.shape}")
    if times.size > MAX_SAMPLES:
        raise ValueError(f"{name} has {times.size:,} values, past the limit of {MAX_SAMPLES:,}")
    times = times.astype(np.float64).ravel()
    unsorted = "a time cannot be negative; if these are differences of timestamps, sort those first"
    checks.enforce(
        [
            checks.entry_rule(name, times, np.isfinite(times), "every value must be finite"),
            checks.entry_rule(name, times, times >= 0, unsorted),
        ]
    )
    if not times.any():
        raise ValueError(f"{name} is constant: every value is 0, so there is no scale of time")
    return times
