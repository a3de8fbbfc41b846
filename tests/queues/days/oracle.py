"""A time-varying queue by dense exponentials and quadrature, straight from its definition."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, null_space

import jaxmc

NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)


class Day(NamedTuple):
    rates: list
    servers: list
    interval: float = 1.0
    mu: float = 1.0
    theta: float = 0.0
    capacity: int | None = None
    periodic: bool = False
    start: int = 0

    def queue(self, dtype=np.float64):
        return jaxmc.TimeVaryingQueue(
            np.asarray(self.rates, dtype),
            jaxmc.exponential(dtype(self.mu)),
            self.servers,
            interval=dtype(self.interval),
            patience=jaxmc.exponential(dtype(self.theta)) if self.theta else None,
            capacity=self.capacity,
            periodic=self.periodic,
            start=self.start,
        )


class Oracle:
    def __init__(self, day, levels=40):
        self.day, self.count = day, len(day.rates)
        self.n = np.arange(levels if day.capacity is None else day.capacity + 1)
        steps = [self.change(i) @ expm(self.number(i) * day.interval) for i in range(self.count)]
        law = 1.0 * (self.n == day.start)
        if day.periodic:
            cycle = np.linalg.multi_dot([np.eye(len(law)), *steps])
            law = null_space(cycle.T - np.eye(len(law)), 1e-11)[:, 0]
        self.starts, self.ends = [], []
        for i, step in enumerate(steps):
            self.starts.append(law / law.sum() @ self.change(i))
            self.ends.append(law := law / law.sum() @ step)

    def servers(self, i):
        return self.day.servers[
            i % self.count if self.day.periodic else np.clip(i, 0, self.count - 1)
        ]

    def departures(self, i):
        c = self.servers(i)
        return self.day.mu * np.minimum(self.n, c) + self.day.theta * np.maximum(self.n - c, 0)

    def number(self, i):
        Q = np.diag(np.full(len(self.n) - 1, self.day.rates[i]), 1)
        Q = Q + np.diag(self.departures(i)[1:], -1)
        return Q - np.diag(Q.sum(1))

    def change(self, i):
        """Of those who go off duty, the idle go first."""
        old, new = self.servers(i - 1), self.servers(i)
        idle = np.maximum(old - self.n, 0)
        return np.eye(len(self.n))[self.n - np.maximum(old - new - idle, 0)]

    def served_within(self, i, s, t):
        """For each number that an arrival finds at the time s of interval i."""
        waiting, served = np.diag(1.0 * (self.n != self.day.capacity)), np.zeros(len(self.n))
        while True:
            is_free = self.n < self.servers(i)
            is_endless = i >= self.count - 1 and not self.day.periodic
            span = t if is_endless else min(t, self.day.interval - s)
            Q = np.diag(self.departures(i)[1:], -1) - np.diag(self.departures(i) + self.day.theta)
            waiting = waiting @ expm(Q * ~is_free[:, None] * span)
            served, waiting = served + waiting @ is_free, waiting * ~is_free
            if span == t:
                return served
            i, s, t = i + 1, 0, t - span
            waiting = waiting @ self.change(i)

    def average(self, function, kink=0.0):
        """By interval, the mean of `function(i, s, law)` over the time s."""
        edges, found = np.unique([0, kink, self.day.interval]), np.zeros(self.count)
        for i, start in enumerate(self.starts):
            for left, width in zip(edges, np.diff(edges), strict=False):
                for s, weight in zip(
                    left + width * (NODES + 1) / 2, width / 2 * WEIGHTS, strict=True
                ):
                    found[i] += weight * function(i, s, start @ expm(self.number(i) * s))
        return found / self.day.interval

    def service_level(self, t):
        kink = -t % self.day.interval
        return self.average(lambda i, s, law: law @ self.served_within(i, s, t), kink)

    def utilization(self):
        busy = self.average(lambda i, s, law: law @ np.minimum(self.n, self.servers(i)))
        return busy / np.maximum(self.day.servers, 1)

    def loss(self):
        return self.average(lambda i, s, law: law @ (self.n == self.day.capacity))
