"""Chains for the tests of the equations, and independent ways to solve them."""

import json
from pathlib import Path

import mpmath
import numpy as np
from scipy.optimize import brentq

import jaxmc
from benchmarks import workloads

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/chains.json").read_text())
EQUATIONS = {row["name"]: row for row in REFERENCE["equations"]}
SOLVERS = {"G": jaxmc.solve_g, "R": jaxmc.solve_r}
# Most tests use one shape, so that they share their compilations.
N, M = 3, 4


def with_drift(weights, drift):
    """Stochastic blocks with the zeros of `weights`."""

    def tilted(t):
        blocks = weights * np.exp(t * np.arange(len(weights)))[:, None, None]
        return blocks / blocks.sum((0, 2))[:, None]

    return tilted(brentq(lambda t: workloads.drift(tilted(t)) - drift, -15, 15, xtol=1e-15))


def chain(drift, kind="dense", seed=0, n=N, m=M):
    weights = np.random.default_rng(seed).uniform(0.05, 1, (n + 1, m, m))
    ring = np.roll(np.eye(m), 1, 1)
    if kind == "periodic":
        weights *= [np.linalg.matrix_power(ring, (1 - i) % m) for i in range(n + 1)]
    elif kind != "dense":
        weights *= np.eye(m) + float(kind) * (ring + ring.T)
    return with_drift(weights, drift)


def low_rank(form, drift, seed=0, rank=2):
    """Low-rank blocks whose factors have mixed signs."""
    rng = np.random.default_rng(seed)
    weights, left = rng.uniform(0.05, 1, (N + 1, M, M)), rng.uniform(0.05, 1, (M, rank))
    rows = slice(0, 1) if form is jaxmc.LowRankDown else slice(1, None)
    weights[rows] = left @ weights[rows, :rank]
    return form.from_blocks(with_drift(weights, drift), rank)


def _kronecker_step(blocks, x, solve):
    m = len(x)
    powers = [np.eye(m, dtype=x.dtype)]
    for _ in blocks[1:]:
        powers.append(powers[-1] @ x)
    residual = sum(a @ power for a, power in zip(blocks, powers, strict=True)) - x
    jacobian = sum(
        np.kron(a @ powers[j], powers[i - 1 - j].T) for i, a in enumerate(blocks) for j in range(i)
    )
    return solve(np.eye(m * m) - jacobian, residual.ravel()).reshape(m, m)


def newton_iterates(blocks, steps):
    """Newton's method from 0, on the Kronecker system."""
    iterates = [np.zeros_like(blocks[0])]
    for _ in range(steps):
        iterates.append(iterates[-1] + _kronecker_step(blocks, iterates[-1], np.linalg.solve))
    return np.array(iterates)


def minimal(blocks, matrix="G"):
    """The minimal solution in float64, for chains that are not nearly critical."""
    if matrix == "R":
        return minimal(np.asarray(blocks).mT).T
    return newton_iterates(np.asarray(blocks), 40)[-1]


def precise(blocks, start):
    """The G near `start`, in mpmath's working precision. Only the residuals need that."""
    x = np.vectorize(mpmath.mpf, otypes=[object])(start)
    for _ in range(5):
        x = x + _kronecker_step(blocks, x, lambda a, b: _solve_scaled(a.astype(float), b))
    return x


def _solve_scaled(matrix, vector):
    return np.linalg.solve(matrix, vector.astype(float)).astype(object)


def by_regrouping(blocks, matrix):
    """Cyclic reduction on the QBD whose levels are N - 1 of ours, which subtracts nothing."""
    k, m = len(blocks) - 2, len(blocks[0])
    grouped = np.zeros((3, k, m, k, m))
    for row in range(k):
        for i, block in enumerate(blocks):
            level, column = divmod(row + i - 1, k)
            source, target = (row, column) if matrix == "G" else (column, row)
            grouped[level + 1, source, :, target] += block
    value = SOLVERS[matrix](grouped.reshape(3, k * m, k * m)).value.reshape(k, m, k, m)
    return np.asarray(value[0, :, -1] if matrix == "G" else value[-1, :, 0])


def error(value, expected):
    expected = np.asarray(expected)
    return np.abs(np.asarray(value) - expected).max() / max(1, expected.max())
