import jax
import numpy as np
import pytest

from jaxmc.linalg import inverse
from jaxmc.linalg.interpolation import Interpolation, nodes
from jaxmc.linalg.loops import when
from jaxmc.linalg.schur import Schur
from jaxmc.linalg.series import Series
from jaxmc.linalg.sylvester import COUPLED, IN_TURN, INTERPOLATED, PERIODIC, Stein, Sylvester

RNG = np.random.default_rng(0)
B = np.eye(5) * (np.arange(4) == 0)[:, None, None] - RNG.uniform(0, 0.09, (4, 5, 5))
C, E = RNG.dirichlet(np.ones(3), 3), RNG.normal(size=(5, 3))


def by_kronecker(b, c):
    matrix = sum(np.kron(b[j], np.linalg.matrix_power(c, j).T) for j in range(len(b)))
    return np.linalg.solve(matrix, E.ravel()).reshape(E.shape)


def interpolation(z):
    left = np.linalg.inv(np.tensordot(np.vander(z, len(B), increasing=True), B, 1))
    return Interpolation.factor(z, left, np.linalg.inv(np.eye(3) - z[:, None, None] * C))


@pytest.mark.parametrize("c", [C, np.roll(np.eye(3), 1, 1), np.eye(3, k=1)])
def test_schur_is_exact_for_any_spectrum(c):
    solve = jax.jit(lambda c: Schur.factor(B, c).solve(E))
    np.testing.assert_allclose(solve(c), by_kronecker(B, c), atol=1e-12)


def test_interpolation_is_exact_when_the_spectrum_is_among_the_nodes():
    z = np.sort(0.9 * np.diag(C))
    left = np.linalg.inv(np.tensordot(np.vander(z, len(B), increasing=True), B, 1))
    right = np.linalg.inv(np.eye(3) - z[:, None, None] * 0.9 * np.triu(C))
    expected = by_kronecker(B, 0.9 * np.triu(C))
    np.testing.assert_allclose(Interpolation.factor(z, left, right).solve(E), expected, atol=1e-9)


def test_doubling_solves_two_terms():
    x, complete = Stein(np.linalg.inv(B[0]), B[1], C).solve(E, 30)
    assert complete
    np.testing.assert_allclose(x, by_kronecker(B[:2], C), atol=1e-14)


def test_krylov_cycles_with_each_preconditioner():
    equation = Sylvester(B, C, interpolation(nodes(4, 0.7)), inverse)
    cycle = jax.jit(lambda equation, mode: equation.cycle(E, 1e-13, mode))
    for mode in (PERIODIC, COUPLED, INTERPOLATED, IN_TURN):
        np.testing.assert_allclose(cycle(equation, mode), by_kronecker(B, C), atol=1e-11)
        adjoint = cycle(equation.transpose(), mode)
        np.testing.assert_allclose(adjoint, by_kronecker(B.mT, C.T), atol=1e-11)


@pytest.mark.parametrize(("n", "m"), [(5, 3), (53, 8)])
def test_series_and_their_tails(n, m):
    blocks, x = RNG.normal(size=(n, 2, m)), RNG.dirichlet(np.ones(m), m)
    powers = np.array([np.linalg.matrix_power(x, i) for i in range(n)])
    expected = [(blocks[j:] @ powers[: n - j]).sum(0) for j in range(n)]
    value, tails = jax.jit(lambda series: (series(x), series.tails(x)))(Series.of(blocks))
    np.testing.assert_allclose(value, expected[0], atol=1e-12)
    np.testing.assert_allclose(tails, expected, atol=1e-12)


def test_a_batched_branch_runs_only_if_some_member_needs_it():
    calls = []

    def double(x):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * x

    function = jax.jit(jax.vmap(jax.vmap(lambda x: when(x > 0, double, x))))
    np.testing.assert_array_equal(function(np.array([[-1.0, -2], [-3, -4]])), [[-1, -2], [-3, -4]])
    jax.effects_barrier()
    assert not calls
    np.testing.assert_array_equal(function(np.array([[-1.0, 2], [-3, -4]])), [[-1, 4], [-3, -4]])
    jax.effects_barrier()
    assert calls
