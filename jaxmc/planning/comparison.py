"""A forecast's schedule and what it achieves, beside Erlang C for each interval on its own."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core.status import Status, UnstableError
from jaxmc.files.forecast import Forecast
from jaxmc.planning.day_path import DayPath, levels_for
from jaxmc.planning.erlang import erlang_c_servers
from jaxmc.planning.staffing import IntervalGoals, least_schedule, likely_levels
from jaxmc.processes import exponential
from jaxmc.queues.time_varying.queue import TimeVaryingQueue
from jaxmc.queues.time_varying.solving import as_day, load
from jaxmc.queues.time_varying.truncation import MOST_LEVELS


class StaffingGoal(NamedTuple):
    """The model and its goal. Times are in seconds, and service and patience are exponential."""

    service_time: float
    target: float
    percentile: float
    patience: float | None
    shrinkage: float
    periodic: bool

    @property
    def q(self) -> float:
        """The percentile as a share."""
        return round(self.percentile / 100, 15)


class Staffing(NamedTuple):
    """A schedule, and what it achieves in each interval. Shares are NaN where no call comes."""

    servers: np.ndarray
    rostered: np.ndarray
    service_level: np.ndarray
    abandon_probability: np.ndarray
    utilization: np.ndarray

    def row(self, i: int) -> dict[str, Any]:
        """The values of one interval, for JSON."""
        values = {name: column[i].item() for name, column in self._asdict().items()}
        return {name: None if math.isnan(value) else value for name, value in values.items()}


class Comparison(NamedTuple):
    """The schedule that was found or given, beside that of Erlang C for each interval alone."""

    request: StaffingGoal
    forecast: Forecast
    schedule: Staffing
    erlang_c: Staffing

    def totals(self, staffing: Staffing) -> dict[str, Any]:
        """Sums and means over the whole forecast, and its worst interval."""
        calls, hours = self.forecast.calls, self.forecast.interval / 3600
        worst = int(np.nanargmin(staffing.service_level))
        return {
            "server_hours": hours * staffing.servers.sum().item(),
            "rostered_hours": hours * staffing.rostered.sum().item(),
            "service_level": np.nansum(calls * staffing.service_level) / calls.sum(),
            "abandon_probability": np.nansum(calls * staffing.abandon_probability) / calls.sum(),
            "intervals_missed": int((staffing.service_level < self.request.q).sum()),
            "worst_start": self.forecast.starts[worst],
            "worst_service_level": staffing.service_level[worst].item(),
        }


def compare(request: StaffingGoal, forecast: Forecast) -> Comparison:
    """Staff a forecast, unless it lists its servers. An interval with no calls has no goal."""
    rates, is_open = forecast.calls / forecast.interval, forecast.calls > 0
    if (offered := rates * request.service_time).max() > MOST_LEVELS:
        raise ValueError(
            f"the busiest interval keeps {offered.max():.3g} servers busy, past the limit of "
            f"{MOST_LEVELS:,}; check the units"
        )
    steady = erlang_c_servers(offered, request.target / request.service_time, 1 - request.q)
    queue = TimeVaryingQueue(
        rates,
        exponential(1 / request.service_time),
        steady if forecast.servers is None else forecast.servers,
        interval=forecast.interval,
        patience=None if request.patience is None else exponential(1 / request.patience),
        periodic=request.periodic,
    )
    day, unit, status = jax.device_get(as_day(queue))
    if status == Status.UNSTABLE:
        raise UnstableError(
            f"with these servers the line grows from each cycle to the next: the load is "
            f"{float(load(day)):.6g}, and must be below 1; add servers, or leave out periodic=True"
        )
    goal = IntervalGoals.checked(request.target / unit, request.q * is_open, len(rates))
    # With the same levels, both schedules run the same programs.
    own = (
        likely_levels(day, goal, 0)
        if forecast.servers is None
        else levels_for(day, forecast.servers, 0)
    )
    levels = max(own, levels_for(day, steady, 0))

    def followed(servers: np.ndarray) -> DayPath:
        path = DayPath(day, goal.target, servers, levels=levels, start=0)
        path.follow()
        return path

    def judged(path: DayPath, each: Callable[..., Iterable[float]] = map) -> Staffing:
        def by_interval(measure: Callable[[int], float]) -> np.ndarray:
            return np.fromiter(each(measure, range(len(rates))), float)

        return Staffing(
            path.servers,
            # Rounding first keeps 21 / 0.7 from becoming 31.
            rostered=np.ceil((path.servers / (1 - request.shrinkage)).round(9)).astype(int),
            abandon_probability=np.where(is_open, by_interval(path.abandon_probability), np.nan),
            service_level=np.where(is_open, by_interval(path.service_level), np.nan),
            utilization=by_interval(path.utilization),
        )

    # The search runs on one core, so Erlang C's schedule is judged on another.
    with ThreadPoolExecutor(2) as pool:
        erlang_c = pool.submit(lambda: judged(followed(steady)))
        if forecast.servers is None:
            path = least_schedule(day, goal, start=0, levels=levels)
        else:
            path = followed(forecast.servers)
        return Comparison(request, forecast, judged(path, pool.map), erlang_c.result())
