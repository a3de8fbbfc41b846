"""How many levels of the number a day needs, and how many it may have."""

from typing import Any

import numpy as np

from jaxmc.core.arrays import epsilon
from jaxmc.core.compiling import shared_size
from jaxmc.core.limits import MAX_ENTRIES, SIMULATE, require_at_most, warn_if_slow
from jaxmc.queues.time_varying.intervals import Day

# Filling this many levels takes as many steps, which is half a minute.
MOST_LEVELS = 100_000
# Exponents for Chernoff's bound. A slower decay than the least needs more levels than are allowed.
_EXPONENTS = np.geomspace(2e-4, 8, 48)
# For the warning of slow work: the steps for each level in which an interval is taken to settle,
# and what a step at one level costs beside the update of a state in a general sparse chain.
_STEPS_TO_SETTLE, _UPDATES_A_LEVEL = 16, 0.1


def most_lost(dtype: Any) -> float:
    """The mass that the top level may hold: 2e-12 in float64, and 6e-6 in float32."""
    return epsilon(dtype) ** 0.75


def levels_needed(day: Day, start: int, lost: float) -> float:
    """So many levels leave less than `lost` on the top one. The fields of `day` are concrete.

    Beyond any place j, the line is served at a rate of at least s = c mu + j theta. So m(t) =
    E exp(z (line - j)^+) has m' <= (lambda (e^z - 1) - s (1 - e^-z)) m + s (1 - e^-z). This is
    solved in logarithms for a grid of z and j, and each interval takes its best Chernoff bound.
    """
    rates, servers = (np.asarray(x, float)[:, None, None] for x in (day.rates, day.servers))
    length, served, depth = float(day.length), servers * float(day.service_rate), -np.log(lost)
    z, j = _EXPONENTS, np.zeros((1, 1))
    if day.patience_rate is not None:
        theta = float(day.patience_rate)
        excess = max((rates - served).max(), 0) / theta
        j = np.linspace(0, excess + np.sqrt(2 * depth * rates.max() / theta) + depth, 8)[:, None]
        served = served + j * theta
    relief = served * -np.expm1(-z) * length
    growth = rates * np.expm1(z) * length - relief
    rises = np.maximum(np.diff(servers, axis=0, append=servers[:1]), 0)
    with np.errstate(all="ignore"):
        size = np.maximum(abs(growth), 1e-300)
        added = np.log(relief * -np.expm1(-size) / size) + np.maximum(growth, 0)
        # From one start to the next, m becomes exp(factor) m + exp(term).
        factor = growth - z * rises
        term = np.logaddexp(added - z * rises, np.where(rises > 0, 0, -np.inf))
        product = np.cumsum(factor, 0)
        from_nothing = product + np.logaddexp.accumulate(term - product)
        first = z * np.maximum(start - servers[0] - j, 0)
        if day.periodic:
            cycled = np.maximum(from_nothing[-1] - np.log(-np.expm1(product[-1])), 0)
            first = np.where(product[-1] < 0, cycled, np.inf)
        starts = np.concatenate([first[None], np.logaddexp(product + first, from_nothing)[:-1]])
        highest = np.maximum(starts, np.logaddexp(starts + growth, added))
    lines = (j + (highest + depth) / z).min((1, 2))
    return float((servers[:, 0, 0] + lines).max() + 2)


def rounded_levels(needed: float) -> int:
    """Nearby sizes share a program, at the cost of up to a quarter more work."""
    require_short_line(needed)
    return min(shared_size(needed, steps=8, least_step=64), MOST_LEVELS)


def warn_of_slow_day(day: Day, levels: int, *, passes: float) -> None:
    """Before work like so many `passes` through the day. The fields of `day` are concrete."""
    rates, servers = np.asarray(day.rates, float), np.asarray(day.servers, float)
    service_rate, length = (np.asarray(x, float)[..., None] for x in (day.service_rate, day.length))
    events = (rates + np.minimum(servers, levels) * service_rate) * length
    # A long interval is followed only until it has settled.
    steps = np.nansum(np.minimum(events, _STEPS_TO_SETTLE * levels))
    what = f"this day has about {steps:.1e} events to follow at each of {levels:,} levels"
    warn_if_slow(what, updates=_UPDATES_A_LEVEL * passes * steps * levels)


def require_short_line(customers: float) -> None:
    """Refuse a day that may hold more customers than there can be levels."""
    if not customers <= MOST_LEVELS:
        raise ValueError(
            f"the number in this day's system can grow past the limit of {MOST_LEVELS:,} "
            f"customers; add servers, set a capacity, or check the units. Or {SIMULATE}"
        )


def require_small(intervals: int, levels: int) -> None:
    """A result holds five vectors for each interval."""
    require_at_most(MOST_LEVELS, levels, "levels", of="this day")
    what, cure = "pairs of an interval and a level", "solve a part of it"
    require_at_most(MAX_ENTRIES // 2, intervals * levels, what, of="this day", cure=cure)
