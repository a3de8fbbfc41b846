"""A chain of events as one SciPy matrix, cut at a level. It shares no code with jaxmc."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg


class CutChain:
    """The states that are reached from all zeros. A move past the cut does not happen."""

    def __init__(self, events, variables, cut=0):
        sizes = [cut + 1 if bound == np.inf else bound + 1 for bound in variables.values()]
        grid = np.array(list(itertools.product(*map(range, sizes)))).T
        n, self.flows = grid.shape[1], {}
        for name, event in events(
            SimpleNamespace(**dict(zip(variables, grid, strict=True)))
        ).items():
            new = [event.new_values.get(key, old) for key, old in zip(variables, grid, strict=True)]
            rate, when, old, *new = np.broadcast_arrays(event.rate, event.when, np.arange(n), *new)
            used = when & np.all(
                [(x >= 0) & (x < size) for x, size in zip(new, sizes, strict=True)], 0
            )
            targets = np.ravel_multi_index([x[used].astype(int) for x in new], sizes)
            self.flows[name] = sparse.csr_array((rate[used] * 1.0, (old[used], targets)), (n, n))
        rates = sum(self.flows.values())
        rates.eliminate_zeros()
        kept = np.sort(csgraph.breadth_first_order(rates, 0, return_predecessors=False))
        self.flows = {name: flow[kept][:, kept] for name, flow in self.flows.items()}
        self.s = SimpleNamespace(**dict(zip(variables, grid[:, kept], strict=True)))
        rates = rates[kept][:, kept]
        self.Q = (rates - sparse.diags_array(rates.sum(1))).tocsc()
        self.first = np.eye(1, len(kept))[0]

    def stationary(self):
        balance = sparse.vstack([np.ones((1, len(self.first))), self.Q.T[1:]])
        return linalg.spsolve(balance.tocsc(), self.first)

    def after(self, law, name):
        flow = law @ self.flows[name]
        return flow / flow.sum()

    def transient(self, t):
        return linalg.expm_multiply(self.Q.T * t, self.first)

    def passage(self, condition, t):
        """The mean and the sf at t."""
        free = np.flatnonzero(~condition(self.s))
        T, ones = self.Q[free][:, free], np.ones(len(free))
        return linalg.spsolve(-T, ones)[0], linalg.expm_multiply(T * t, ones)[0]
