"""The waits that a trace itself would meet, with no model of its arrivals."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from jaxmc.arrays import whole_number
from jaxmc.processes import MAP, Deterministic, PhaseType, checks
from jaxmc.processes.measured import as_times
from jaxmc.pytree import Pytree

Service = PhaseType | Deterministic | MAP

# By default the trace is repeated until this many customers have passed. At load 0.8, that
# leaves a standard error of about 0.5% in the mean wait of a bursty trace.
_CUSTOMERS = 4_000_000
_MAX_REPEATS = 4000
# Every wait at one load is held at once, for the quantiles: with the work arrays, about 2 GB.
_MAX_CUSTOMERS = 50_000_000


class Replay(Pytree):
    """Waits before service, in the unit of the intervals. Each field has an entry for each load.

    `standard_error` is that of `mean`, from the random service times alone. `quantile` has the
    shape of the loads followed by that of `q`.
    """

    loads: Float[np.ndarray, "*loads"]
    mean: Float[np.ndarray, "*loads"]
    standard_error: Float[np.ndarray, "*loads"]
    q: Float[np.ndarray, "*q"]
    quantile: Float[np.ndarray, "..."]


def replay(
    intervals: Any,
    loads: ArrayLike,
    *,
    key: PRNGKeyArray,
    service: Service | None = None,
    q: ArrayLike = 0.99,
    repeats: int | None = None,
) -> Replay:
    """Feed a trace to one first-come, first-served server that starts empty.

    Customer i + 1 arrives `intervals[i]` after customer i, and waits
    W[i + 1] = max(0, W[i] + S[i] - intervals[i]). All loads share the same draws of S.

    Args:
        intervals: The times between arrivals.
        loads: Mean service time over mean interval; each between 0 and 1.
        key: The source of the service times.
        service: Their law, which is rescaled to each load. The default is exponential.
        q: The probabilities at which to take quantiles of the wait.
        repeats: Passes over the trace, each with new service times. The default is enough for
            four million customers, from 2 to 4,000 passes.
    """
    times, loads, q = as_times(intervals, "intervals"), as_loads(loads, "loads"), np.array(q, float)
    demand = "it must be a probability: write the 99th percentile as 0.99"
    checks.enforce([checks.entry_rule("q", q, (q >= 0) & (q <= 1), demand)])
    if repeats is None:
        repeats = int(np.clip(_CUSTOMERS // len(times), 2, _MAX_REPEATS))
    if whole_number("repeats", repeats, 2) * len(times) > _MAX_CUSTOMERS:
        raise ValueError(
            f"{repeats:,} repeats of {len(times):,} intervals pass the limit of "
            f"{_MAX_CUSTOMERS:,} customers"
        )
    work = _unit_services(as_key(key), service, (repeats, len(times))) * times.mean()

    def measure(load: float) -> tuple[float, float, np.ndarray]:
        # Lindley's recursion in closed form: the height of a random walk above its lowest point.
        waits = np.cumsum(load * work - times, axis=1)
        waits -= np.minimum.accumulate(np.minimum(waits, 0), axis=1)
        means = waits.mean(1)
        error = means.std(ddof=1) / np.sqrt(len(means))
        return means.mean(), error, np.quantile(waits, q, overwrite_input=True)

    mean, error, quantile = map(np.array, zip(*map(measure, loads.flat), strict=True))
    shape = loads.shape
    return Replay(
        loads, mean.reshape(shape), error.reshape(shape), q, quantile.reshape(shape + q.shape)
    )


def as_loads(values: Any, name: str) -> np.ndarray:
    """Loads at which one server is stable."""
    loads = np.array(values)
    if loads.size == 0 or loads.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be one or more loads, such as [0.3, 0.5, 0.8]; got {values!r}"
        )
    demand = "a load lies strictly between 0 and 1: write 80% as 0.8"
    checks.enforce([checks.entry_rule(name, loads, (loads > 0) & (loads < 1), demand)])
    return loads.astype(np.float64)


def as_key(key: Any) -> PRNGKeyArray:
    """One JAX key, of the new kind or the old."""
    try:
        jax.random.split(key)
    except (TypeError, ValueError):
        raise ValueError(
            f"key must be one JAX key, as from jax.random.key(0); got {key!r}"
        ) from None
    return key


def require_service(service: Any) -> None:
    """Only the shape of a service law matters here: its mean is set by the load."""
    if not isinstance(service, Service | None):
        raise ValueError(
            "service must be a PhaseType, Deterministic or MAP, such as erlang(2, 1.0); "
            f"got {type(service).__name__}"
        )


def _unit_services(
    key: PRNGKeyArray, service: Service | None, shape: tuple[int, int]
) -> np.ndarray:
    require_service(service)
    if service is None:
        return np.asarray(jax.random.exponential(key, shape), np.float64)
    return np.asarray(service.sample(key, shape), np.float64) / float(service.mean())
