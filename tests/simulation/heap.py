"""Plain replays, written without regard to speed, against which the package is tested."""

import heapq

import numpy as np


def heap_waits(arrivals, services, servers):
    free, waits = [-np.inf] * servers, []
    for arrival, service in zip(arrivals, services, strict=True):
        start = max(arrival, heapq.heappop(free))
        heapq.heappush(free, start + service)
        waits.append(start - arrival)
    return np.array(waits)


def ticking_waits(arrivals, services, on_duty, tick=1):
    """Look at every tick of the clock, for a moment when fewer are busy than `on_duty(now)`."""
    now, busy, waits = arrivals[0], [], []
    for arrival, service in zip(arrivals, services, strict=True):
        now = max(now, arrival)
        while len(busy := [end for end in busy if end > now]) >= on_duty(now):
            now += tick
        busy.append(now + service)
        waits.append(now - arrival)
    return np.array(waits)


def ticking_job_waits(arrivals, services, sizes, on_duty, until):
    """The same for jobs that take several servers, on a clock of whole numbers."""
    now, running, waits = arrivals[0], [], []
    for arrival, service, size in zip(arrivals, services, sizes, strict=True):
        now = max(now, arrival)
        while now < until and size + sum(held for end, held in running if end > now) > on_duty(now):
            now += 1
        running = [(end, held) for end, held in running if end > now] + [(now + service, size)]
        waits.append(now - arrival if now < until else np.inf)
    return np.array(waits)


def job_waits(arrivals, services, sizes, servers):
    """Each job takes those servers that are free first, once the job before it has started."""
    free, start, waits = np.full(servers, -np.inf), -np.inf, []
    for arrival, service, size in zip(arrivals, services, sizes, strict=True):
        free.sort()
        start = max(start, arrival, free[size - 1])
        free[:size] = start + service
        waits.append(start - arrival)
    return np.array(waits)
