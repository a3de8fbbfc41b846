"""What Erlang C says of a log, from its arrival rate and its mean service time alone."""

import math

import numpy as np

from jaxmc.planning.plan.trial import Trial, least

# The formula takes a term for each server.
_MOST_SERVERS = 10_000_000


def wait_quantile(trial: Trial, servers: int) -> float:
    """The `q` quantile of the wait in M/M/c, where P(W > t) = C exp(-(c - a) t / E[S])."""
    offered = trial.offered
    if offered == 0:
        return 0.0
    if offered >= servers or trial.q == 1:
        return math.inf
    with np.errstate(over="ignore"):
        blocked = 1 / (1 + np.cumprod(np.arange(servers, 0, -1) / offered).sum())
    delayed = blocked / (1 - (1 - blocked) * offered / servers)
    decays = math.log(max(delayed / (1 - trial.q), 1))
    return decays * float(trial.services.mean()) / (servers - offered)


def least_servers(trial: Trial) -> int | None:
    """The least number that meets the target in M/M/c, if any does."""
    if trial.q == 1 or trial.offered > _MOST_SERVERS:
        return None
    return least(lambda c: wait_quantile(trial, c) <= trial.target, math.ceil(trial.offered))
