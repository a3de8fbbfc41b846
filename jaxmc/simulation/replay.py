"""The waits that a trace itself would meet, with no model of its arrivals."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, whole_number
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import is_traced
from jaxmc.distributions.samples import as_probability
from jaxmc.processes import BMAP
from jaxmc.processes.law import Law
from jaxmc.processes.marked import MarkedMAP
from jaxmc.processes.measured import as_times
from jaxmc.simulation import recursion

# By default the trace is repeated until this many customers have passed. At load 0.8, that
# leaves a standard error of about 0.5% in the mean wait of a bursty trace.
_CUSTOMERS = 4_000_000
_MAX_REPEATS = 4000
# Every wait at one load is held at once, for the quantiles: with the work arrays, about 2 GB.
_MAX_CUSTOMERS = 50_000_000
# The error of a wait, in multiples of epsilon times the clock.
_CLOCK_ROUNDINGS = 8


class Replay(Pytree):
    """Waits before service, in the unit of the intervals. Each field has an entry for each load.

    `standard_error` is that of `mean`, from the random service times alone. `quantile` has the
    shape of the loads followed by that of `q`.

    Example:
        >>> own = jaxmc.replay([0, 4], [0.25, 0.5], key=jax.random.key(0), service=[1, 1, 1])
        >>> own.mean
        array([0.25, 0.5 ])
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
    service: Law | ArrayLike | None = None,
    servers: int = 1,
    q: ArrayLike = 0.99,
    repeats: int | None = None,
) -> Replay:
    """Feed a trace to a first-come, first-served queue that starts empty.

    Customer i + 1 arrives `intervals[i]` after customer i. With one server it waits
    W[i + 1] = max(0, W[i] + S[i] - intervals[i]). All loads share the same draws of S.

    Args:
        intervals: The times between arrivals.
        loads: Mean service time over mean interval, for each server; each between 0 and 1.
        key: The source of the service times.
        service: Their law, which is rescaled to each load. The default is exponential. It
            may also be the trace's own service times, one for each arrival, which are rescaled
            likewise and replayed once.
        servers: The number of identical servers.
        q: The probabilities at which to take quantiles of the wait.
        repeats: Passes over the trace, each with new service times. The default is enough for
            four million customers, from 2 to 4,000 passes.

    Example:
        Two arrive together every 2 time units, and each takes 1/2, so every other one waits.

        >>> key, fixed = jax.random.key(0), jaxmc.Deterministic(1.0)
        >>> float(jaxmc.replay([0, 2, 0, 2], 0.5, key=key, service=fixed, repeats=2).mean)
        0.25
    """
    times, loads = as_times(intervals, "intervals"), as_loads(loads, "loads")
    q = as_probability(q)
    servers = whole_number("servers", servers, 1)
    work = _unit_services(as_key(key), service, len(times), repeats) * (servers * times.mean())

    def measure(load: float) -> tuple[float, float, np.ndarray]:
        waits, clock = _waits(times, load * work, servers)
        means = waits.mean(1)
        error = means.std(ddof=1) / np.sqrt(len(means)) if len(means) > 1 else 0.0
        quantiles = np.quantile(waits, q, overwrite_input=True)
        noise = _CLOCK_ROUNDINGS * epsilon(np.float64) * clock
        mean = means.mean() if means.mean() > noise else 0.0
        return mean, error, np.vectorize(_fewest_digits, [float])(quantiles, noise)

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
    if isinstance(service, BMAP | MarkedMAP):
        what = "sizes of batches" if isinstance(service, BMAP) else "classes"
        raise ValueError(
            f"service must be a law or a MAP, such as erlang(2, 1.0); got "
            f"{type(service).__name__}, whose {what} have no meaning for service times"
        )
    if not isinstance(service, Law | None):
        raise ValueError(
            f"service must be a law or a MAP, such as erlang(2, 1.0); got {type(service).__name__}"
        )


def _unit_services(key: PRNGKeyArray, service: Any, count: int, repeats: int | None) -> np.ndarray:
    """Service times of mean 1, with a row for each pass over the trace."""
    if not isinstance(service, Law | None) and np.ndim(service) > 0:
        own = as_times(service, "service")
        if len(own) not in (count, count + 1):
            raise ValueError(
                f"service has {len(own):,} times, but the trace has {count + 1:,} arrivals; "
                "pass one for each, or a law"
            )
        return own[None, :count] / own.mean()
    require_service(service)
    if repeats is None:
        repeats = int(np.clip(_CUSTOMERS // count, 2, _MAX_REPEATS))
    if whole_number("repeats", repeats, 2) * count > _MAX_CUSTOMERS:
        raise ValueError(
            f"{repeats:,} repeats of {count:,} intervals pass the limit of "
            f"{_MAX_CUSTOMERS:,} customers"
        )
    if service is None:
        return np.asarray(jax.random.exponential(key, (repeats, count)), np.float64)
    if is_traced(service):
        raise ValueError("replay needs a concrete service law: call it outside jit, vmap and grad")
    if not service.status.ok:
        raise ValueError(f"service cannot be replayed. {service.status}")
    mean, draws = float(service.mean()), np.asarray(service.sample(key, (repeats, count)), float)
    if not (0 < mean < np.inf and np.isfinite(draws).all()):
        raise ValueError(
            f"service has times that are not finite in {service.dtype}, and a mean of {mean:g}, so "
            "it cannot be rescaled to a load"
        )
    return draws / mean


def _waits(intervals: np.ndarray, services: np.ndarray, servers: int) -> tuple[np.ndarray, float]:
    """The waits in each pass, and the largest reading of the clock, which sets their rounding.

    The first customer, who never waits, is left out.
    """
    if servers == 1:
        return recursion.one_server_waits(intervals, services), intervals.sum()
    # The passes run end to end, each long enough after the last to find the system empty.
    arrivals = np.append(0, np.cumsum(intervals))
    period = arrivals[-1] + services.sum(1).max() / servers + services.max()
    arrivals = arrivals + period * np.arange(len(services))[:, None]
    services = np.pad(services, ((0, 0), (0, 1)))
    waits = recursion.waits(arrivals.ravel(), services.ravel(), servers)
    return waits.reshape(arrivals.shape)[:, 1:], arrivals[-1, -1]


def _fewest_digits(wait: float, noise: float) -> float:
    """The shortest decimal within `noise` of a wait, so that an atom at 0 or 0.1 is exact."""
    roundings = (float(f"{wait:.{digits}g}") for digits in range(1, 18))
    return next(x for x in (0.0, *roundings) if abs(x - wait) <= noise)
