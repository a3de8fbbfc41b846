"""A level-dependent queue written out state by state, in NumPy. It shares no code with jaxmc.

A state lists the service phase of each busy server, so no phases are lumped as the package does.
"""

import types

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply, splu


def explore(starts, jumps):
    """The states that can be reached, and the generator on them. A jump to None is an end."""
    index, entries, pending = {state: i for i, state in enumerate(starts)}, [], list(starts)
    for state in pending:
        for target, rate in jumps(state):
            entries.append((index[state], index[state], -rate))
            if target is not None and rate > 0:
                if target not in index:
                    index[target] = len(pending)
                    pending.append(target)
                entries.append((index[state], index[target], rate))
    rows, columns, rates = zip(*entries, strict=True)
    return pending, scipy.sparse.csc_array((rates, (rows, columns)), (len(pending),) * 2)


class Oracle:
    """The queue with at most `top` in the system.

    A state is (arrival phase, phases of the busy servers, number waiting). While a customer is
    followed, it has one more part: ("waiting", number ahead) or ("served", own phase). That
    customer is then not counted in the other parts.
    """

    def __init__(self, queue, top):
        self.D0, self.D1 = np.asarray(queue.arrivals.D0), np.asarray(queue.arrivals.D1)
        self.alpha, self.T = np.asarray(queue.service.alpha), np.asarray(queue.service.T)
        self.queue, self.top = queue, top
        self.theta = 0 if queue.patience is None else -float(queue.patience.T[0, 0])
        self.speeds = np.ones(top) if queue.speeds is None else np.asarray(queue.speeds)

        states, Q = explore([(0, (), 0, None)], self.jumps)
        balance = scipy.sparse.vstack([Q.T[1:], np.ones((1, len(states)))]).tocsc()
        pi = splu(balance).solve(np.eye(1, len(states), len(states) - 1)[0])
        number = np.array([len(busy) + waiting for _, busy, waiting, _ in states])
        self.pmf = np.bincount(number, pi, top + 1)
        self.utilization = pi @ [len(state[1]) for state in states] / queue.servers
        offered = pi * [
            self.sources(n) * self.D1[s[0]].sum() for s, n in zip(states, number, strict=True)
        ]
        self.loss = offered[number == top].sum() / offered.sum()

        seen = {}
        for (a, busy, waiting, _), n, p in zip(states, number, pi / offered.sum(), strict=True):
            tags = [(("served", i), share) for i, share in enumerate(self.alpha)]
            tags = tags if len(busy) < queue.servers else [(("waiting", waiting), 1)]
            for b, rate in enumerate(self.sources(n) * self.D1[a] * (n < top)):
                for tag, share in tags * int(rate > 0):
                    key = b, busy, waiting, tag
                    seen[key] = seen.get(key, 0) + p * rate * share
        states, T = explore(list(seen), self.jumps)
        start = np.array([seen.get(state, 0) for state in states])
        waits = np.array([state[3][0] == "waiting" for state in states])
        success = splu(-T).solve(-T.sum(1) - self.theta * waits)
        self.abandon = start @ (1 - success)
        self.throughput = offered.sum() * start @ success
        start /= start @ success
        self.sojourn = self.law(start, T, success)
        self.wait = self.law(start[waits], T[waits][:, waits].tocsc(), success[waits])

    @staticmethod
    def law(start, T, success):
        solve = splu(-T).solve
        return types.SimpleNamespace(
            sf=lambda t: [start @ expm_multiply(T * x, success) if len(start) else 0.0 for x in t],
            pdf=lambda t: [-start @ expm_multiply(T * x, T @ success) for x in t],
            moments=[start @ solve(success), 2 * start @ solve(solve(success))],
        )

    def sources(self, number):
        return 1 if self.queue.population is None else self.queue.population - number

    def jumps(self, state):
        a, busy, waiting, tag = state
        kind, place = tag or (None, None)
        working, number = len(busy) + (kind == "served"), len(busy) + waiting + (tag is not None)

        def started(a, busy, waiting, tag, rate):
            for i, share in enumerate(self.alpha):
                yield (a, tuple(sorted((*busy, i))), waiting, tag), rate * share

        for b in range(len(self.D0)):
            yield (b, busy, waiting, tag), self.D0[a, b] * (a != b)
            rate = self.sources(number) * self.D1[a, b]
            if number < self.top and working < self.queue.servers:
                yield from started(b, busy, waiting, tag, rate)
            else:
                yield (b, busy, waiting + (number < self.top), tag), rate

        T = self.T * self.speeds[working - 1]
        nearer = (kind, place - 1) if kind == "waiting" else tag
        for k, i in enumerate(busy):
            others, ends = busy[:k] + busy[k + 1 :], max(-T[i].sum(), 0)
            for j in range(len(T)):
                yield (a, tuple(sorted((*others, j))), waiting, tag), T[i, j] * (i != j)
            if tag == ("waiting", 0):
                for j, share in enumerate(self.alpha):
                    yield (a, others, waiting, ("served", j)), ends * share
            elif waiting:
                yield from started(a, others, waiting - 1, nearer, ends)
            else:
                yield (a, others, 0, tag), ends

        ahead = place if kind == "waiting" else 0
        yield (a, busy, waiting - 1, nearer), ahead * self.theta
        yield (a, busy, waiting - 1, tag), (waiting - ahead) * self.theta
        if kind == "waiting":
            yield None, self.theta
        elif kind == "served":
            yield None, max(-T[place].sum(), 0)
            for j in range(len(T)):
                yield (a, busy, waiting, (kind, j)), T[place, j] * (j != place)
