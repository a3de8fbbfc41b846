import functools

import jax
import mpmath
import numpy as np
import pytest

import jaxmc
from jaxmc import LowRankDown, LowRankUp
from tests.equations.examples import SOLVERS, M, chain, low_rank, precise

WEIGHTS = np.random.default_rng(1).normal(size=(M, M))
CASES = [(0.6, "dense"), (0.9999, "dense"), (1.0001, "dense"), (1.4, "0.1"), (0.9999, "periodic")]


def precise_derivatives(blocks_at, start, matrix):
    """Central differences of sum(WEIGHTS * X) at t = 0, in 50 digits."""
    with mpmath.workdps(50):
        step = mpmath.mpf(10) ** -15
        if matrix == "G":
            values = [precise(blocks_at(t), start) for t in (-step, 0 * step, step)]
        else:
            values = [precise(blocks_at(t).mT, start.T).T for t in (-step, 0 * step, step)]
        low, middle, high = ((WEIGHTS * value).sum() for value in values)
        return float((high - low) / (2 * step)), float((high - 2 * middle + low) / step**2)


def line(blocks, direction, t):
    """blocks + t direction, with the rounding taken out of the row sums.

    Taken for a loss of mass, 1e-16 would change a second derivative at drift 0.9999 by 1e-4.
    """
    moved = blocks + t * direction
    intended = 1 + t * direction.sum((0, 2)).round(12)
    return moved * (intended / moved.sum((0, 2)))[:, None]


@functools.cache
def differentiate(matrix):
    def measure(t, blocks, direction):
        value = SOLVERS[matrix](jax.tree.map(lambda a, d: a + t * d, blocks, direction)).value
        return (WEIGHTS * value).sum(), value

    def orders(*arguments):
        slope = jax.value_and_grad(lambda t: measure(t, *arguments), has_aux=True)
        ((_, value), reverse), ((forward, _), second) = jax.jvp(slope, (0.0,), (1.0,))
        return value, forward, reverse, second

    return jax.jit(jax.vmap(orders))


@pytest.mark.parametrize(
    ("matrix", "n"), [("G", 3), pytest.param("R", 3, marks=pytest.mark.slow), ("G", 2), ("R", 2)]
)
def test_first_and_second_derivatives(matrix, n):
    blocks = np.array([chain(drift, kind, n=n) for drift, kind in CASES] * 2)
    # Half of the directions keep the rows stochastic. The others do not, nor do they keep zeros.
    directions = np.random.default_rng(2).normal(size=blocks.shape)
    directions[::2] -= directions[::2].mean((1, 3), keepdims=True)
    results = jax.device_get(differentiate(matrix)(blocks, directions))
    for a, d, value, forward, reverse, second in zip(blocks, directions, *results, strict=True):
        slope, curvature = precise_derivatives(functools.partial(line, a, d), value, matrix)
        assert forward == pytest.approx(slope, rel=1e-7)
        assert reverse == pytest.approx(slope, rel=1e-7)
        assert second == pytest.approx(curvature, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("form", "matrix"), [(LowRankDown, "R"), pytest.param(LowRankUp, "G", marks=pytest.mark.slow)]
)
def test_derivatives_with_respect_to_factors(form, matrix):
    rng = np.random.default_rng(3)
    factors = [jax.device_get(low_rank(form, drift)) for drift in (0.7, 0.9999, 1.3)]
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), factors[0])
    batches = (jax.tree.map(lambda *a: np.stack(a), *trees) for trees in (factors, [direction] * 3))
    results = jax.device_get(differentiate(matrix)(*batches))

    for blocks, value, forward, reverse, second in zip(factors, *results, strict=True):

        def dense(t, blocks=blocks):
            a, gamma, rest = jax.tree.leaves(
                jax.tree.map(lambda a, d: a + t * d, blocks, direction)
            )
            return np.array([a @ gamma, *rest] if form is LowRankDown else [a, *(gamma @ rest)])

        slope, curvature = precise_derivatives(dense, value, matrix)
        assert [forward, reverse, second] == pytest.approx([slope, slope, curvature], rel=1e-7)


def test_no_derivative_is_claimed_at_drift_one():
    for n in (2, 3):
        blocks = np.array([chain(1.0, n=n), chain(0.9, n=n)] * 5)
        value, *derivatives = differentiate("G")(blocks, np.ones_like(blocks))
        assert np.isfinite(value).all()
        assert np.isnan(np.array(derivatives)[:, 0]).all()
        assert np.isfinite(np.array(derivatives)[:, 1]).all()


def test_reverse_over_reverse_matches_a_closed_form():
    def r(arrival):
        blocks = [[[arrival**2]], [[-(arrival**2) - 2]], [[2.0]]]
        return jaxmc.solve_r(blocks, continuous=True).value[0, 0]

    assert jax.jit(jax.grad(jax.grad(r)))(0.7) == pytest.approx(1, rel=1e-12)


def test_the_drift_has_a_gradient():
    low, high = chain(0.5), chain(1.5, seed=1)
    drift = jax.jit(jax.value_and_grad(lambda t: jaxmc.drift(low + t * (high - low))))
    expected = float(drift(0.3 + 1e-6)[0] - drift(0.3 - 1e-6)[0]) / 2e-6
    assert drift(0.3)[1] == pytest.approx(expected, rel=1e-8)
