import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import gammaincc

from jaxmc.core.arrays import kernel_settings
from jaxmc.fitting.penalty import wait_ratios

LOADS, AIMS, Q = np.array([0.2, 0.7]), np.array([0.5, 10.0]), 0.95
LEVELS = 200


def blocks(seed):
    """A MAP of rate 1, and the stationary law of its phase."""
    D = np.random.default_rng(seed).uniform(0.2, 1, (2, 2, 2)) ** 2
    D[0] -= np.diag(D.sum((0, 2)))
    phases = null_space(D.sum(0).T, 1e-9)[:, 0]
    phases /= phases.sum()
    return phases, *D / (phases @ D[1].sum(1))


def by_truncation(D0, D1, load):
    """The mean and the quantile, from the number that an arrival finds in a finite chain."""
    up = np.eye(LEVELS, k=1)
    moves = np.kron(np.eye(LEVELS), D0) + np.kron(up, D1) + np.kron(up.T, np.eye(2) / load)
    system = (moves - np.diag(moves.sum(1))).T
    system[-1] = 1
    found = np.linalg.solve(system, np.eye(2 * LEVELS)[-1]).reshape(-1, 2) @ D1.sum(1)
    ahead = np.arange(1, LEVELS)
    quantile = brentq(
        lambda t: found[1:] @ gammaincc(ahead, t / load) - (1 - Q), 0, 1e3, xtol=1e-13
    )
    return load * found[1:] @ ahead, quantile


@jax.jit
@kernel_settings
def both(phases, D0, D1):
    def ratios(*model):
        found = jax.numpy.stack([wait_ratios(*model, LOADS, AIMS, q) for q in (None, Q)], 1)
        return found.sum(), found

    return jax.grad(ratios, (0, 1, 2), has_aux=True)(phases, D0, D1)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_mean_and_the_quantile_are_those_of_a_truncated_chain(seed):
    phases, D0, D1 = blocks(seed)
    waits = np.array([by_truncation(D0, D1, load) for load in LOADS])
    assert_allclose(both(phases, D0, D1)[1], waits / AIMS[:, None], 1e-6)


def test_the_gradient_follows_differences():
    model, other = blocks(0), blocks(1)
    up, down = ([a + h * b for a, b in zip(model, other, strict=True)] for h in (1e-6, -1e-6))
    slope = sum(np.vdot(g, b) for g, b in zip(both(*model)[0], other, strict=True))
    assert slope == pytest.approx(float(np.sum(both(*up)[1] - both(*down)[1])) / 2e-6, rel=1e-5)
