"""Queues with batches or slots, written out state by state, and one tagged customer in them.

`moves(state)` yields pairs (next state, rate or probability). A tagged customer ends in `DONE`.
"""

import collections
import math

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

DONE = "done"


def explore(starts, moves):
    """The states that can be reached, and their generator. For probabilities it is P - I."""
    states, entries = list(starts), []
    index = {state: i for i, state in enumerate(states)}
    for i, state in enumerate(states):
        for target, rate in () if state == DONE else moves(state):
            if rate > 0 and target != state:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries += [(rate, i, index[target]), (-rate, i, i)]
    rates, rows, columns = zip(*entries, strict=True)
    return states, sparse.csc_array((rates, (rows, columns)), (len(states),) * 2)


def stationary(start, moves):
    states, Q = explore([start], moves)
    vector = np.append(1, splu(Q[1:, 1:].T.tocsc()).solve(-Q[[0], 1:].toarray()[0]))
    return dict(zip(states, vector / vector.sum(), strict=True))


def totals(pairs):
    found = collections.defaultdict(float)
    for key, weight in pairs:
        found[key] += weight
    return found


class Absorption:
    """The time until `DONE`, from the states of `flows` in proportion to their weights."""

    def __init__(self, flows, moves):
        flows = totals([(DONE, 0), *flows])
        states, Q = explore(flows, moves)
        self.start = np.array([flows.get(state, 0) for state in states[1:]]) / sum(flows.values())
        self.T = Q[1:, 1:].T.tocsc()

    def raw(self, k):
        """The k-th moment in continuous time."""
        row, solver = self.start, splu(-self.T)
        for _ in range(k):
            row = solver.solve(row)
        return math.factorial(k) * row.sum()

    def check(self, law, t):
        rows = np.array([expm_multiply(self.T * x, self.start) for x in t])
        assert_allclose(law.sf(t), rows.sum(1), rtol=1e-8)
        assert_allclose(law.pdf(t), -(self.T @ rows.T).sum(0), rtol=1e-8, atol=1e-14)
        assert_allclose([law.mean(), law.moment(2)], [self.raw(1), self.raw(2)], rtol=1e-8)

    def check_slots(self, law, k):
        row, sf = self.start, []
        for _ in range(k.max() + 1):
            sf.append(row.sum())
            row = row + self.T @ row
        assert_allclose(law.sf(k), np.array(sf)[k], rtol=1e-8)
        assert_allclose(law.pmf(k), -np.diff(sf, prepend=1)[k], rtol=1e-8, atol=1e-14)
        expected = [self.raw(1), self.raw(2) - self.raw(1)]
        assert_allclose([law.mean(), law.moment(2)], expected, rtol=1e-8)


def check_number(law, pairs, k):
    pmf = totals(pairs)
    assert_allclose(law.pmf(k), [pmf[n] for n in k], rtol=1e-8)
    assert_allclose(law.mean(), sum(n * p for n, p in pmf.items()), rtol=1e-8)


class BatchArrivals:
    """BMAP/PH/c. A state is (waiting, the phases of the busy servers, the arrival phase)."""

    def __init__(self, queue, top):
        self.D, self.c = np.asarray(queue.arrivals.blocks), queue.servers
        self.alpha, self.T = np.asarray(queue.service.alpha), np.asarray(queue.service.T)

        def moves(state):
            waiting, busy, i = state
            for (size, j), rate in np.ndenumerate(self.D[:, i]):
                for (left, started), p in self.start(min(waiting + size, top), busy):
                    yield (left, started, j), rate * p
            for after, rate in self.serve(waiting, busy):
                yield (*after, i), rate

        self.law = stationary((0, (), 0), moves)
        self.number = [(waiting + len(busy), p) for (waiting, busy, _), p in self.law.items()]

    def start(self, waiting, busy):
        if waiting == 0 or len(busy) == self.c:
            yield (waiting, tuple(sorted(busy))), 1
            return
        for phase, p in enumerate(self.alpha):
            yield from ((after, p * q) for after, q in self.start(waiting - 1, (*busy, phase)))

    def serve(self, waiting, busy):
        for place, phase in enumerate(busy):
            others = busy[:place] + busy[place + 1 :]
            for new, rate in enumerate(self.T[phase]):
                yield (waiting, tuple(sorted((*others, new)))), rate
            for after, p in self.start(waiting, others):
                yield after, -self.T[phase].sum() * p

    def time(self, with_service):
        """The tagged customer is the last who waits."""

        def tagged(pairs):
            for state, weight in pairs:
                if state[0] > 0:
                    yield state, weight
                else:
                    yield from ((s, weight * p) for s, p in own_start(self.alpha, with_service))

        def moves(state):
            return (
                own_moves(self.T, state) if isinstance(state, int) else tagged(self.serve(*state))
            )

        flows = (
            (after, p * q * self.D[place:, i].sum())
            for (waiting, busy, i), p in self.law.items()
            for place in range(1, len(self.D))
            for after, q in self.start(waiting + place, busy)
        )
        return Absorption(tagged(flows), moves)


class BatchService:
    """A state is (waiting, the batch in service, its phase, the arrival phase)."""

    def __init__(self, queue, top):
        self.D, (self.least, self.most) = np.asarray(queue.arrivals.blocks), queue.service_batch
        self.alpha, self.T = np.asarray(queue.service.alpha), np.asarray(queue.service.T)
        self.law = stationary((0, 0, 0, 0), lambda state: self.moves(state, top))
        self.number = [(waiting + size, p) for (waiting, size, *_), p in self.law.items()]

    def free(self, waiting, i):
        if waiting < self.least:
            return [((waiting, 0, 0, i), 1)]
        size = min(waiting, self.most)
        return [((waiting - size, size, phase, i), p) for phase, p in enumerate(self.alpha)]

    def arrive(self, state, j):
        waiting, size, phase, _ = state
        return [((waiting + 1, size, phase, j), 1)] if size else self.free(waiting + 1, j)

    def moves(self, state, top):
        waiting, size, phase, i = state
        for j in range(self.D.shape[1]):
            yield (waiting, size, phase, j), self.D[0, i, j]
            for after, p in self.arrive((min(waiting, top - 1), size, phase, i), j):
                yield after, self.D[1, i, j] * p
        if size:
            yield from (((waiting, size, new, i), rate) for new, rate in enumerate(self.T[phase]))
            yield from ((s, -self.T[phase].sum() * p) for s, p in self.free(waiting, i))

    def time(self, with_service):
        """The tagged customer has a place in the line. Of those behind, `least` are kept."""

        def tagged(place, before, after, weight):
            waiting, size, phase, i = after
            started = size > 0 and (before[1] == 0 or waiting < before[0])
            place -= size * started
            if place > 0:
                return [
                    ((place, (min(waiting, place + self.least), min(size, 1), phase, i)), weight)
                ]
            return [(s, weight * p) for s, p in own_start(self.alpha, with_service)]

        def moves(state):
            if isinstance(state, int):
                return own_moves(self.T, state)
            place, before = state
            steps = self.moves(before, math.inf)
            return [pair for after, rate in steps for pair in tagged(place, before, after, rate)]

        flows = (
            pair
            for state, p in self.law.items()
            for j, rate in enumerate(self.D[1, state[3]])
            for after, q in self.arrive(state, j)
            for pair in tagged(state[0] + 1, state, after, p * rate * q)
        )
        return Absorption(flows, moves)


def own_start(alpha, with_service):
    return enumerate(alpha) if with_service else [(DONE, 1)]


def own_moves(T, phase):
    return [*enumerate(T[phase]), (DONE, -T[phase].sum())]


class Slots:
    """DMAP/DMAP/1/K. A state is (number, service phase, arrival phase)."""

    def __init__(self, C, S, room):
        self.C, self.S, self.room = np.asarray(C), np.asarray(S), room

        def moves(state):
            for (n, s), p in self.serve(state[:2]):
                for (comes, j), q in np.ndenumerate(self.C[:, state[2]]):
                    yield (min(n + comes, room), s, j), p * q

        self.law = stationary((0, 0, 0), moves)
        self.number = [(state[0], p) for state, p in self.law.items()]
        self.seen = [
            (after, p * q * self.C[1, state[2]].sum())
            for state, p in self.law.items()
            for after, q in self.serve(state[:2])
        ]
        self.loss = sum(p for (n, _), p in self.seen if n == room) / sum(p for _, p in self.seen)

    def serve(self, state):
        n, s = state
        if n == 0:
            return [(state, 1)]
        return [((n - ends, new), p) for (ends, new), p in np.ndenumerate(self.S[:, s])]

    def time(self, with_service):
        def tagged(pairs):
            return [(state if state[0] else DONE, p) for state, p in pairs]

        flows = [((n + with_service, s), p) for (n, s), p in self.seen if n < self.room]
        return Absorption(tagged(flows), lambda state: tagged(self.serve(state)))
