"""The checks that a plan is put to, and the warnings that come of them."""

from collections.abc import Iterator

import numpy as np

from jaxmc.planning.plan.records import CoarseClock, Halves, Plan
from jaxmc.planning.plan.trial import Trial

# A clock moves each wait by up to one tick, which matters from this share of the target on.
_COARSE = 0.1
# A fitted model is expected to come this close to the replay.
_FIT_TOLERANCE = 0.15


def halves(trial: Trial, servers: int) -> Halves | None:
    """Plan for the first half of the requests, and try that on the second."""
    if (middle := len(trial.times) // 2) == 0:
        return None
    first = trial.part(slice(middle)).least_servers(servers)
    later = trial.part(slice(middle, None))
    return Halves(first, later.least_servers(servers), later.summary(later.waits(first)))


def coarse_clock(trial: Trial, servers: int, tick: float) -> CoarseClock | None:
    """The answer again, with the requests of each tick spread evenly over it."""
    if tick <= _COARSE * trial.target:
        return None
    ticks, firsts, sizes = np.unique(trial.times, return_index=True, return_counts=True)
    if sizes.max() == 1:
        return None
    spacing = np.minimum(tick, np.diff(ticks, append=np.inf)) / sizes
    place = np.arange(len(trial.times)) - firsts.repeat(sizes)
    spread = trial.at(trial.times + place * spacing.repeat(sizes)).least_servers(servers)
    # Beside a target of 0 every clock is coarse, so only a difference is worth a word.
    return CoarseClock(tick, servers, spread) if trial.target > 0 or spread != servers else None


def sentences(plan: Plan, trial: Trial) -> Iterator[str]:
    """Every reason to doubt the plan."""
    if (clock := plan.coarse_clock) is not None:
        yield (
            f"the log's clock ticks every {clock.tick:g} {plan.unit or 'time units'}, which is "
            f"coarse beside the target: the servers needed are {clock.together} if requests that "
            f"tie came together, and {clock.spread} if they were spread evenly over the tick"
        )
    if plan.trend is not None and plan.trend.significant:
        yield (
            f"traffic is trending: the later half of the log has {plan.trend.arrivals:.3g} times "
            f"the arrivals of the earlier and {plan.trend.work:.3g} times the work, so plan on "
            "recent requests and allow for growth"
        )
    if trial.span > 0 and trial.offered > plan.servers:
        yield (
            f"the load is {trial.offered / plan.servers:.3g}, so the backlog keeps growing, and "
            "the target is met only because the log ends"
        )
    if plan.q < 1 and trial.needed(len(trial.times)) == len(trial.times):
        yield (
            f"{len(trial.times):,} requests are too few for percentile {100 * plan.q:g}, "
            "which is then just their longest wait"
        )
    if (fit := plan.fit) is not None and max(abs(fit.error), fit.worst_error) > _FIT_TOLERANCE:
        yield (
            f"the fitted model gives a percentile of {fit.quantile:.3g} where the replay gives "
            f"{plan.waits.quantile:.3g}, and is up to {fit.worst_error:.0%} off at nearby loads; "
            "trust the replay, or fit a higher order"
        )
