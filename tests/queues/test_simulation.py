"""Every wait distribution beside a simulation that shares no code with the package."""

import bisect
import heapq

import numpy as np
import pytest

from jaxmc import Deterministic, PhaseType
from tests.queues.models import QUEUES

CUSTOMERS, BATCHES = 300_000, 30


def intervals(process, rng):
    """Times between events. The members of a batch are 0 apart."""
    if isinstance(process, Deterministic):
        return np.full(CUSTOMERS, float(process.value))
    if isinstance(process, PhaseType):
        T = np.asarray(process.T)
        D = np.array([T, np.outer(-T.sum(1), process.alpha)])
    else:
        D = np.asarray(process.blocks)
    rates = -np.diag(D[0])
    odds = (np.hstack([D[0] + np.diag(rates), *D[1:]]).cumsum(1) / rates[:, None]).tolist()
    phase, clock, times = 0, 0.0, []
    while len(times) < CUSTOMERS:
        for u, e in zip(rng.random(9999).tolist(), rng.exponential(size=9999), strict=True):
            clock += e / rates[phase]
            size, phase = divmod(bisect.bisect(odds[phase], u), len(rates))
            times += [clock] * size
    return np.diff(times[:CUSTOMERS], prepend=0)


def assert_estimates(samples, value):
    """Within 4 standard errors, which come from the means of long batches."""
    means = samples.reshape(BATCHES, -1, *samples.shape[1:]).mean(1)
    error = means.std(0, ddof=1) / np.sqrt(BATCHES)
    assert np.all(abs(means.mean(0) - np.asarray(value)) <= 4 * error + 1e-12)


@pytest.mark.parametrize("name", [name for name in QUEUES if QUEUES[name].capacity is None])
def test_waits_and_sojourns(name):
    queue, rng = QUEUES[name], np.random.default_rng(0)
    arrivals, services = intervals(queue.arrivals, rng).cumsum(), intervals(queue.service, rng)
    free, waits = [0.0] * queue.servers, np.zeros(CUSTOMERS)
    for i, (arrival, service) in enumerate(zip(arrivals.tolist(), services.tolist(), strict=True)):
        waits[i] = max(free[0] - arrival, 0)
        heapq.heapreplace(free, max(free[0], arrival) + service)

    result = queue.solve()
    for law, samples in [(result.wait, waits), (result.sojourn, waits + services)]:
        assert_estimates(samples, law.mean())
        t = float(law.mean()) * np.array([0, 0.3, 1, 2.5])
        assert_estimates(samples[:, None] > t, law.sf(t))
        assert_estimates(samples**2, law.moment(2))
    looks = np.sort(rng.uniform(0, arrivals[-1], CUSTOMERS))
    number = arrivals.searchsorted(looks) - np.sort(arrivals + waits + services).searchsorted(looks)
    assert_estimates(number[:, None] == np.arange(8), result.number.pmf(np.arange(8)))
