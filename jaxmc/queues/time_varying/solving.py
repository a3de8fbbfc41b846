"""From a time-varying queue to its result: choose the levels, run the intervals, report failure."""

import copy
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, namespace, narrowest, sum_tolerance, whole_number
from jaxmc.core.compiling import forward_only, is_forward_only
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import SIMULATE
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, first_failure, has_failed, known, nan_unless
from jaxmc.core.summary import Summary
from jaxmc.distributions.levels import LevelDistribution, PaddedLevels
from jaxmc.linalg.loops import bounded_while, when
from jaxmc.processes.law import trusted
from jaxmc.queues.model import unit_near
from jaxmc.queues.result import failure, station_rows
from jaxmc.queues.station import letter
from jaxmc.queues.time_varying.intervals import Day, IntervalLaw, interval_law, levels_of
from jaxmc.queues.time_varying.truncation import (
    levels_needed,
    most_lost,
    require_small,
    rounded_levels,
    warn_of_slow_day,
)
from jaxmc.queues.time_varying.wait import WaitByInterval

# Where a trace hides the rates, the line gets this many places.
_USUAL_PLACES = 256
# Up to this capacity every level is kept, so that a tiny loss keeps its digits.
_SMALL_CAPACITY = 1024
# Most targets are a small part of an interval, so a service level reruns only this last part.
_LAST_PART = 1 / 16
# The share of a cycle that its first turn runs.
_FIRST_TURN = 1 / 8
# A periodic day may take this many cycles to settle.
_MOST_CYCLES = 256**2


class TimeVaryingResult(Summary):
    """The measures of a `TimeVaryingQueue`. Each has a first axis for the interval.

    Shares are of the arrivals of an interval, whenever they are served. Where its rate is 0, they
    are those that one arrival would meet.

    Attributes:
        number: The number in the system at each interval's end, before the servers change.
        wait: The time until service starts, by the interval of arrival, for those who are served.
        utilization: The mean share of the servers that is busy, or 0 if there are none.
        loss_probability: The share of arrivals that finds the system full.
        status: Why the rest holds or does not. After a failure all of the above is NaN.
        load: The arrivals of the whole day, over the most that its servers can serve.
        lost_mass: The greatest probability of the level at which the number was truncated.
        model: The queue in Kendall's notation.
        terms: The number of levels.

    Example:
        >>> service = jaxmc.exponential(1.0)
        >>> day = jaxmc.TimeVaryingQueue([1.0], service, [2], interval=1.0, periodic=True).solve()
        >>> print(day.utilization.round(3), day.wait.sf(0.0).round(3))
        [0.5] [0.333]
    """

    number: LevelDistribution
    wait: WaitByInterval
    utilization: Float[Array, " intervals"]
    loss_probability: Float[Array, " intervals"]
    status: Status
    load: Float[Array, ""]
    lost_mass: Float[Array, ""]
    model: str = static()
    terms: int = static()

    def service_level(self, t: ArrayLike) -> Float[Array, "intervals ..."]:
        """The share of arrivals that starts service within t. To abandon or be lost is to miss."""
        t = self.wait._real(t, "t")
        return self.wait._service_level(t, **self.wait._curve_options(t))

    @property
    def abandon_probability(self) -> Float[Array, " intervals"]:
        """The share of arrivals that runs out of patience. It is computed when it is read."""
        return self.wait._abandoned()

    def _title(self) -> str:
        return f"{self.model} queue"

    def _rows(self) -> dict[str, Any]:
        return station_rows(self)


def solve(queue: Any, terms: int | None) -> TimeVaryingResult:
    """The work of `TimeVaryingQueue.solve`."""
    day, unit, given = as_day(queue)
    values = jax.device_get(known((day, given)))
    if terms is None:
        levels = _levels(queue, values)
    else:
        levels = whole_number("terms", terms, max(queue.start + 1, 2))
    require_small(len(queue.rates), levels)
    if values is not None:
        warn_of_slow_day(values[0], levels, passes=1)
    with forward_only():
        result = _solve(day, unit, given, queue.start, levels=levels, model=queue.model)
    if has_failed(result.status, queue):
        causes = {
            Status.TRUNCATED: (
                f"truncating the number at {levels:,} levels misplaces a probability of "
                f"{float(result.lost_mass):.3g}; pass a larger terms= to solve()"
            ),
            Status.MAX_STEPS: TOO_SLOW,
        }
        raise failure(result, cure="add servers, or set a capacity or patience", causes=causes)
    return result


TOO_SLOW = (
    "this day takes too many steps: it does not settle within a million events of one interval, "
    f"or within {_MOST_CYCLES:,} cycles. Split its intervals, or repeat its cycle. Or {SIMULATE}"
)


def as_day(queue: Any) -> tuple[Day, Array, Status]:
    """The chains of a queue, their unit of time, and the status of the queue's parameters."""
    laws = {"service": queue.service, "patience": queue.patience}
    for name, law in laws.items():
        if letter(law) not in ("M", None):
            raise ValueError(
                f"{queue.model} is not covered by an exact method, which needs exponential "
                f"{name}. Otherwise, {SIMULATE}"
            )
    # The counts become a leaf, so that all schedules share one program.
    queue = copy.copy(queue)
    servers = namespace(queue.servers).asarray(queue.servers, queue.rates.dtype)
    capacity = np.asarray(queue.capacity or np.inf, queue.rates.dtype)
    queue._set(servers=servers, _is_traced=True, capacity=None, start=0)
    return _as_day(queue, capacity)


@kernel
def _as_day(queue: Any, capacity: Any) -> tuple[Day, Array, Status]:
    dtype = narrowest(*jax.tree.leaves(queue))
    queue = trusted(jax.tree.map(lambda leaf: leaf.astype(dtype), queue))
    status = queue._status()
    unit = nan_unless(status.ok, unit_near(lax.stop_gradient(queue.service.mean())))
    day = Day(
        rates=queue.rates * unit,
        servers=lax.stop_gradient(jnp.where(status.ok, queue.servers, 0)),
        length=queue.interval / unit,
        service_rate=queue.service.rate * unit,
        patience_rate=None if queue.patience is None else queue.patience.rate * unit,
        capacity=capacity.astype(dtype),
        periodic=queue.periodic,
    )
    return day, unit, first_failure(status, (is_stable(day), Status.UNSTABLE))


def load(day: Day) -> Any:
    """The arrivals of the whole day, over the most that its servers can serve."""
    services = day.service_rate * day.length
    return load_of(day.rates * day.length, day.servers, services, periodic=day.periodic)


def load_of(arrivals: Any, servers: Any, services: Any, *, periodic: bool) -> Any:
    """The same from each interval's arrivals, and the `services` that one server finishes in it.

    In a long line, every server who goes off duty takes one more customer along.
    """
    xp = namespace(arrivals, servers, services)
    leaving = xp.maximum(xp.roll(servers, 1) - servers, 0)[0 if periodic else 1 :]
    most = servers.sum() * services + leaving.sum()
    return xp.where(most > 0, arrivals.sum() / xp.where(most > 0, most, 1), np.inf)


def is_stable(day: Day) -> Any:
    """Whether the number has a periodic law, if it needs one."""
    if not day.periodic or day.patience_rate is not None:
        return np.True_
    is_bounded = (day.capacity < np.inf) & day.servers.any()
    return (load(day) < 1 - sum_tolerance(day.length.dtype)) | is_bounded


def _levels(queue: Any, values: tuple[Day, Status] | None) -> int:
    """The levels to keep, from the day and its status, unless a trace hides those `values`."""
    room = (queue.capacity or math.inf) + 1
    if room <= _SMALL_CAPACITY:
        return rounded_levels(room)
    if values is not None:
        day, given = values
        needed = levels_needed(day, queue.start, most_lost(day.length.dtype)) if given else 0
    elif queue._is_traced:
        raise ValueError("with traced servers, pass the number of levels as solve(terms=)")
    else:
        needed = max(queue.servers) + queue.start + _USUAL_PLACES
    return rounded_levels(min(max(needed, queue.start + 2), room))


@kernel
def _solve(
    day: Day, unit: Array, given: Status, start: Array, *, levels: int, model: str
) -> TimeVaryingResult:
    dtype = unit.dtype
    n, servers = jnp.arange(levels, dtype=dtype), day.servers[:, None]
    # From an empty start, a cycle without arrivals would seem settled before its derivative is.
    first = nan_unless(given.ok, (n == (1 if day.periodic else start)).astype(dtype))
    laws = periodic_run(day, first) if day.periodic else _run(day, first)

    is_truncated = day.capacity > n[-1]
    lost = jnp.maximum(laws.average[:, -1], laws.end[:, -1]).max()
    lost = lax.stop_gradient(jnp.where(is_truncated, lost, 0))
    status = first_failure(
        given,
        (jnp.isfinite(laws.end).all(), Status.MAX_STEPS),
        (lost <= most_lost(dtype), Status.TRUNCATED),
    )
    laws = laws._replace(start=nan_unless(status.ok, laws.start))
    average, end = nan_unless(status.ok, (laws.average, laws.end))
    each = Status(jnp.broadcast_to(status.code, day.rates.shape))
    return TimeVaryingResult(
        number=PaddedLevels(each, end[..., None], None, (1,), _highest(day, end)),
        wait=WaitByInterval(status, day, laws, unit),
        utilization=(average * jnp.minimum(n, servers) / jnp.maximum(servers, 1)).sum(1),
        loss_probability=average @ (n >= day.capacity),
        status=status,
        load=load(day),
        lost_mass=lost,
        model=model,
        terms=levels,
    )


def _run(day: Day, before: Array, first: Array | None = None) -> IntervalLaw:
    """The law of every interval. Those before `first` are skipped, and have no values."""

    def law_of(before: Array, i: Array) -> IntervalLaw:
        return interval_law(day, i, before, checkpoint=(1 - _LAST_PART) * day.length)

    @jax.checkpoint
    def advance(before: Array, i: Array) -> tuple[Array, IntervalLaw]:
        if first is None:
            law = law_of(before, i)
        else:
            law = when(i >= first, lambda _: law_of(before, i), IntervalLaw.blank(before))
        return law.end, law

    return lax.scan(advance, before, jnp.arange(len(day.rates), dtype=jnp.int32))[1]


class _Cycling(NamedTuple):
    turns: Array
    end: Array
    change: Array
    ratio: Array  # of that change to the one before
    least_change: Array
    turns_to_least: Array
    laws: IntervalLaw | None


def periodic_run(day: Day, guess: Array) -> IntervalLaw:
    """Repeat the cycle until the changes still to come are negligible, or else give NaN.

    A long cycle forgets its start within its last part, so the first turn runs only that.
    """
    # Reverse mode would store the laws of every turn, so there the last turn is run once more.
    keeps_laws, count, far = is_forward_only(), len(day.rates), jnp.full((), 4, guess.dtype)
    lost = most_lost(guess.dtype)

    def turn(state: _Cycling) -> _Cycling:
        is_first, turns = state.turns == 0, state.turns + 1
        laws = _run(day, state.end, first=is_first * int(count * (1 - _FIRST_TURN)))
        change = jnp.where(is_first, far, lax.stop_gradient(abs(laws.end[-1] - state.end).sum()))
        return _Cycling(
            turns,
            laws.end[-1],
            change,
            ratio=change / state.change,
            least_change=jnp.minimum(change, state.least_change),
            turns_to_least=jnp.where(change < state.least_change, turns, state.turns_to_least),
            laws=laws if keeps_laws else None,
        )

    def unfinished(state: _Cycling) -> Array:
        """Whether changes that shrink by this ratio still add up to anything, and are no noise."""
        # Rounding can hide a slow fall for some turns, so only a long stall counts as noise.
        is_noise = state.change < epsilon(guess.dtype) ** 0.5
        is_noise &= state.turns > 1.25 * state.turns_to_least + 2
        is_large = (state.change > lost * (1 - state.ratio)) & (state.change > 0)
        return is_large & ~is_noise

    blank = jax.vmap(IntervalLaw.blank)(jnp.tile(guess, (count, 1))) if keeps_laws else None
    none = jnp.int32(0)
    start = _Cycling(none, guess, far, far, least_change=far, turns_to_least=none, laws=blank)
    end = bounded_while(unfinished, turn, start, (math.isqrt(_MOST_CYCLES),) * 2)
    return nan_unless(~unfinished(end), end.laws or _run(day, end.end))


def _highest(day: Day, end: Array) -> Array:
    """The greatest number at the end of each interval."""
    has_arrivals = (jnp.cumsum(day.rates) > 0) | (day.periodic & day.rates.any())
    is_open = (day.rates > 0) | (has_arrivals & (day.capacity == jnp.inf))
    return jnp.where(is_open, day.capacity, jnp.where(end > 0, levels_of(end), 0).max(1))
