"""The fit of a MAP to a trace.

The work is done on times of mean 1 and in float64, whatever the unit and JAX's mode.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxmc.core.kernels import kernel
from jaxmc.fitting.binned_likelihood import BinnedTrace
from jaxmc.fitting.data import (
    checked_counts,
    numpy_generator,
    require_variation,
    resolution_of,
    result_dtype,
    time_scales,
)
from jaxmc.fitting.families import MapForm, map_blocks, map_loss
from jaxmc.fitting.likelihood import log_likelihood
from jaxmc.fitting.matching import WaitMatching
from jaxmc.fitting.result import Fit
from jaxmc.fitting.search import (
    MAPS,
    SCREENING_SEGMENTS,
    LocalOptimum,
    MultiStart,
    OrderContinuation,
)
from jaxmc.fitting.targets import MatchOptions, WaitTargets
from jaxmc.optimize.descent import Objective
from jaxmc.processes import MAP
from jaxmc.processes.law import Law
from jaxmc.processes.measured import as_times
from jaxmc.simulation.replay import as_key

if TYPE_CHECKING:
    import optax

# A step costs O(order^4) in BFGS: minutes at this order.
_MAX_ORDER = 20
# On a clock coarser than this many mean intervals, the rounded intervals say less about the
# arrival rate than their sum does, so the model is held to that. The exception is a shifted grid,
# where the rounding errors of successive intervals do not cancel.
_COARSE = 0.1

_blocks = kernel(map_blocks)


def fit_map(
    intervals: Any,
    order: int,
    *,
    key: PRNGKeyArray,
    match_waits: ArrayLike | None = None,
    match_quantile: float | None = None,
    service: Law | None = None,
    servers: int = 1,
    service_times: ArrayLike | None = None,
    resolution: float | None = None,
    starts: int = 32,
    max_steps: int = 1000,
    optimizer: "optax.GradientTransformation | None" = None,
    progress: bool | None = None,
) -> Fit[MAP]:
    """Fit a stationary MAP to successive intervals between arrivals.

    Args:
        intervals: Non-negative times, in any unit.
        order: The number of phases, at most 20.
        key: The source of the starting points, and of the service times of a replay.
        match_waits: Loads at and between which a queue fed by the MAP should also have the mean
            wait of the replayed trace. The MAP then has exactly the trace's arrival rate.
            Likelihood alone says little about long bursts, so use this to predict waits.
        match_quantile: A quantile of the wait, such as 0.99, to match in place of the mean. One
            MAP may not give both: the result's `trusted_for` says which it gives.
        service: The law of service for `match_waits`, of any mean. The default is exponential.
        servers: The number of servers for `match_waits`. A load is that of each.
        service_times: The trace's own, one for each arrival. The replay then uses these, and the
            model's queue uses `service`.
        resolution: The tick of the clock that rounded the timestamps, or 0 if they are exact. By
            default it is read from the intervals. See `log_likelihood`.
        starts: The number of random starting points. Only the leaders run to the end.
        max_steps: The most steps that one start takes, in each stage of the fit.
        optimizer: An optax optimiser to use in place of BFGS.
        progress: Whether to count the steps. By default a terminal shows them after two seconds.

    Example:
        >>> fit = jaxmc.fit_map([0.31, 1.237, 0.453], 1, key=jax.random.key(0))
        >>> round(float(fit.model.D1[0, 0]), 3)
        1.5
    """
    data = as_times(intervals, "intervals")
    require_variation(data, "intervals")
    order, starts = checked_counts(order, _MAX_ORDER, starts)
    aim = "likelihood" if match_waits is None else "waits"
    search, key = MultiStart.of(aim, max_steps, optimizer, progress), as_key(key)
    tick, unit = resolution_of(data, resolution), data.mean()
    scaled, step = data / unit, tick / unit
    queue = MatchOptions(match_quantile, service, servers, service_times)

    matched: dict[str, Any] = dict.fromkeys(("loads", "replayed_waits", "model_waits"), np.empty(0))
    with jax.enable_x64(True), search.bar:
        if match_waits is None:
            queue.require_unused()
            model, found, total = _LikelihoodFit(scaled, step, order).fit(search, starts, key)
        else:
            targets = WaitTargets.checked(match_waits, queue)
            match = WaitMatching(scaled, step, order, targets).fit(search, starts, key)
            model, found = match.model, match.found
            total = float(log_likelihood(model, scaled, resolution=step))
            matched = {
                "loads": targets.asked,
                "replayed_waits": unit * targets.of_asked(match.replayed),
                "model_waits": unit * targets.of_asked(match.reached),
                "match_quantile": targets.q,
                "wait_error": float(np.abs(match.reached / match.replayed - 1).max()),
            }

    n, dtype = len(data), result_dtype(intervals)
    return Fit(
        model=MAP(*((np.asarray(D) / unit).astype(dtype) for D in (model.D0, model.D1))),
        log_likelihood=total - n * float(np.log(unit)),
        converged=found.converged,
        history=-n * (found.history + np.log(unit)),
        n_parameters=order**2,
        n_samples=n,
        resolution=tick,
        **matched,
    )


@dataclasses.dataclass(frozen=True)
class _LikelihoodFit:
    """The fit by likelihood alone, to intervals of mean 1."""

    intervals: np.ndarray
    resolution: float
    order: int

    def fit(
        self, search: MultiStart, starts: int, key: PRNGKeyArray
    ) -> tuple[MAP, LocalOptimum, float]:
        """The model, how it was found, and its exact log-likelihood."""
        trace = BinnedTrace.of(self.intervals, self.resolution, finest=1.0)
        excerpt = trace.excerpt(SCREENING_SEGMENTS)
        keeps_rate = bool(self.resolution > _COARSE) and trace.first_width is None

        def form(order: int) -> MapForm:
            return MapForm(order, keeps_rate=keeps_rate)

        def model(point: np.ndarray, order: int) -> MAP:
            return MAP(*_blocks(point, trace.grid, form(order))[1:])

        def score(point: np.ndarray, order: int) -> float:
            process = model(point, order)
            return float(log_likelihood(process, self.intervals, resolution=self.resolution))

        continuation = OrderContinuation(
            MAPS,
            size=self.order,
            objective=lambda order: Objective(map_loss, (excerpt, form(order))),
            times=time_scales(self.intervals, self.resolution),
            score=score if excerpt is trace else None,
        )
        *_, (_, found, total) = continuation.fit_orders(
            search, numpy_generator(key), self.order, starts
        )
        if excerpt is not trace:
            objective = Objective(map_loss, (trace, form(self.order)))
            found = search(objective, [found.point])
            total = score(found.point, self.order)
        return model(found.point, self.order), found, total
