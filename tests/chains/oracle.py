"""Chains written out state by state, in NumPy alone."""

import numpy as np


def stationary(matrix):
    """The Grassmann-Taksar-Heyman algorithm, in extended precision. It reads no diagonal."""
    work = np.array(matrix, np.longdouble)
    for k in range(len(work) - 1, 0, -1):
        work[:k, k] /= work[k, :k].sum()
        rows = np.flatnonzero(work[:k, k])
        work[rows, :k] += np.outer(work[rows, k], work[k, :k])
    vector = np.ones(len(work), np.longdouble)
    for k in range(1, len(work)):
        vector[k] = vector[:k] @ work[:k, k]
    return np.array(vector / vector.sum(), float)


def assemble(sizes, block):
    """The matrix whose block (i, j) is `block(i, j)`, or zeros where that is None."""

    def filled(i, j):
        found = block(i, j)
        return np.zeros((sizes[i], sizes[j])) if found is None else found

    return np.block([[filled(i, j) for j in range(len(sizes))] for i in range(len(sizes))])


def mg1_matrix(A, B0, B, C, levels):
    def block(i, j):
        if i == 0:
            return B0 if j == 0 else B[j - 1] if j <= len(B) else None
        if (i, j) == (1, 0):
            return C
        return A[j - i + 1] if 0 <= j - i + 1 < len(A) else None

    return assemble([len(B0)] + [A.shape[1]] * (levels - 1), block)


def gim1_matrix(A, B0, B, C, levels):
    return mg1_matrix(A.mT, B0.T, B.mT, C.T, levels).T


def random_rows(rng, shape, totals):
    """Positive blocks, stacked on the first axis, whose rows add up to `totals`."""
    blocks = rng.uniform(0.1, 1, shape)
    return blocks * (totals / blocks.sum((0, 2)))[:, None]


def random_blocks(rng, weights, m):
    """Stochastic blocks in about the proportions `weights`."""
    blocks = rng.uniform(0.5, 1, (len(weights), m, m)) * np.reshape(weights, (-1, 1, 1))
    return blocks / blocks.sum((0, 2))[:, None]


def random_mg1(rng, m0=2, m=4):
    """In the shapes of a reference chain, so that the compiled code is shared."""
    A = random_blocks(rng, [8, 2, 1, 1], m)
    B0 = random_rows(rng, (1, m0, m0), 0.5)[0]
    C = random_rows(rng, (1, m, m0), A[0].sum(1))[0]
    return A, B0, random_rows(rng, (6, m0, m), 0.5), C


def random_gim1(rng, m0=2, m=4):
    A = random_blocks(rng, [3, 2, 3, 3], m)
    B0 = random_rows(rng, (1, m0, m0), 0.5)[0]
    B = np.concatenate([random_rows(rng, (1, m, m0), A[k:].sum((0, 2))) for k in (2, 3)])
    return A, B0, B, random_rows(rng, (1, m0, m), 0.5)[0]
