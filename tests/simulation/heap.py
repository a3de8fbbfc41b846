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
