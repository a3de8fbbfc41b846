"""A forecast's schedule and what it achieves, beside Erlang C for each interval on its own."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxmc.files.forecast import Forecast
from jaxmc.planning.erlang import erlang_c_servers
from jaxmc.planning.staffing import required_schedule
from jaxmc.processes import exponential
from jaxmc.queues.time_varying.queue import TimeVaryingQueue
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
    service = exponential(1 / request.service_time)
    model: dict[str, Any] = {"interval": forecast.interval, "periodic": request.periodic}
    model["patience"] = None if request.patience is None else exponential(1 / request.patience)

    def judged(servers: np.ndarray) -> Staffing:
        day = TimeVaryingQueue(rates, service, servers, **model).solve()
        abandoning = pool.submit(lambda: day.abandon_probability)
        return Staffing(
            servers,
            # Rounding first keeps 21 / 0.7 from becoming 31.
            rostered=np.ceil((servers / (1 - request.shrinkage)).round(9)).astype(int),
            service_level=np.where(is_open, day.service_level(request.target), np.nan),
            abandon_probability=np.where(is_open, abandoning.result(), np.nan),
            utilization=np.asarray(day.utilization),
        )

    # The search runs on one core, so Erlang C's schedule is judged on another.
    with ThreadPoolExecutor(2) as pool:
        steady = erlang_c_servers(offered, request.target / request.service_time, 1 - request.q)
        erlang_c = pool.submit(judged, steady)
        if (servers := forecast.servers) is None:
            servers = required_schedule(
                rates, service, request.target, q=request.q * is_open, **model
            )
        return Comparison(request, forecast, judged(servers), erlang_c.result())
