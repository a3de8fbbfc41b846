"""A differentiable queue that stands for the log around the planned number of servers."""

import math

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmc.core.kernels import kernel
from jaxmc.fitting import fit_map
from jaxmc.planning.plan.demand import Demand
from jaxmc.planning.plan.records import FittedQueue, Plan
from jaxmc.processes import PhaseType, exponential
from jaxmc.queues import Queue

# The model is matched from this factor below the log's load to this factor above it.
_REACH = 1.15
# The servers' joint phase multiplies the order of every solve, of which a fit takes hundreds.
_MOST_SERVER_PHASES = 15


def fitted(demand: Demand, plan: Plan, order: int, key: PRNGKeyArray | None) -> FittedQueue:
    """Fit the arrivals so that the queue has the quantile of the replay."""
    load = demand.offered / plan.servers
    loads = _loads(demand, plan, load)
    service = service_law(demand.services, plan.servers)
    try:
        fit = fit_map(
            np.diff(demand.times),
            order,
            key=jax.random.key(0) if key is None else key,
            match_waits=np.array(loads),
            match_quantile=demand.q,
            service=service,
            servers=plan.servers,
            service_times=demand.services,
        )
    except ValueError as error:
        opening = "no queue could be fitted at the loads that plan chose around the log's own"
        raise type(error)(f"{opening}: {error}") from None
    queue = Queue(fit.model, service, plan.servers)
    quantile, slope = map(float, _quantile_and_slope(queue, q=demand.q))
    traffic = slope / quantile if quantile else 0.0
    replayed = plan.waits.quantile
    return FittedQueue(
        queue=queue,
        loads=tuple(fit.loads.tolist()),
        quantiles=tuple(fit.model_waits.tolist()),
        replayed=tuple(fit.replayed_waits.tolist()),
        quantile=quantile,
        error=quantile / replayed - 1 if replayed else math.inf if quantile else 0.0,
        worst_error=float(np.abs(fit.model_waits / fit.replayed_waits - 1).max()),
        traffic=traffic,
        # 1% more of both traffic and speed only runs the clock 1% faster.
        speed=-1 - traffic if quantile else 0.0,
    )


def _loads(demand: Demand, plan: Plan, load: float) -> list[float]:
    """Stable loads near the log's own at which the quantile is above 0, and so can be matched."""
    if not 0 < load < 1 or demand.q == 1:
        raise ValueError(
            "a fitted queue needs a load between 0 and 1 and a percentile below 100, but these "
            f"are {load:.3g} and {100 * demand.q:g}; plan without a fit"
        )
    # If next to nobody waits yet, what matters is the growth at which they do.
    centre = load * (1 if plan.waits.quantile > 0 else plan.fails_at_growth)

    def has_waits(other: float) -> bool:
        scaled = demand.at(demand.times * (load / other))
        return scaled.summary(scaled.waits(plan.servers)).quantile > 0

    near = centre / _REACH, centre, min(centre * _REACH, (1 + centre) / 2)
    if not (loads := [other for other in near if other < 1 and has_waits(other)]):
        raise ValueError(
            "the percentile is 0 at every stable load, so a fit has nothing to match; "
            "plan without a fit"
        )
    return loads


def service_law(services: np.ndarray, servers: int) -> PhaseType:
    """The mean of the times, and their variance as nearly as the servers leave phases for."""
    mean = float(services.mean())
    scv = float(services.var()) / mean**2
    order = 1
    while math.comb(servers + order, order) <= _MOST_SERVER_PHASES and (
        order == 1 or order * scv < 1
    ):
        order += 1
    if order == 1:
        return exponential(1 / mean)
    return PhaseType.from_mean_scv(mean, max(scv, 1 / order), order)


@kernel
def _quantile_and_slope(queue: Queue, *, q: float) -> tuple[Array, Array]:
    """The quantile of the wait, and its derivative in a factor on the arrival rate.

    `q` is a Python float, so 1 - q keeps the digits that a queue in float32 would round away.
    """

    def quantile(traffic: Array) -> Array:
        arrivals = jax.tree.map(lambda rates: rates * traffic, queue.arrivals)
        return Queue(arrivals, queue.service, queue.servers).solve().wait.isf(1 - q)

    return jax.jvp(quantile, (1.0,), (1.0,))
