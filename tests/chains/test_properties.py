import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import GIM1Chain, LowRankDown, LowRankUp, MG1Chain, NewtonShamanskii, QBDChain
from tests.chains import oracle

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
KINDS = [
    (MG1Chain, oracle.random_mg1, oracle.mg1_matrix),
    (GIM1Chain, oracle.random_gim1, oracle.gim1_matrix),
]


@pytest.mark.parametrize(("kind", "draw", "matrix"), KINDS)
@given(rng=generators)
def test_mass_is_1_and_the_balance_equations_hold(kind, draw, matrix, rng):
    blocks = draw(rng)
    law = kind(*blocks).stationary()
    levels = np.asarray(law.levels(400))
    assert_allclose(np.sum(law.pi0) + levels.sum(), 1, rtol=1e-13)
    assert_allclose(law.phase_marginal(1), levels.sum(0), rtol=1e-13)
    vector = np.append(law.pi0, levels[:30])
    assert_allclose((vector @ matrix(*blocks, 31))[:-8], vector[:-8], rtol=1e-13)


@pytest.mark.parametrize(("kind", "draw", "matrix"), KINDS)
def test_busy_period_solves_the_passage_equations(kind, draw, matrix):
    blocks = draw(np.random.default_rng(0))
    above = matrix(*blocks, 100)[2:, 2:]
    times = np.linalg.solve(np.eye(len(above)) - above, np.ones(len(above)))
    assert_allclose(kind(*blocks).busy_period(), times[:4], rtol=1e-11)


@jax.jit
def summary(law):
    return law.pi0, law.levels(5), law.phase_marginal(), law.mean(), law.var(), law.sf(50)


def assert_same(first, *others):
    for law in others:
        for a, b in zip(summary(first), summary(law), strict=True):
            assert_allclose(a, b, rtol=1e-11)


@given(rng=generators)
def test_one_qbd_in_three_forms_gives_one_answer(rng):
    A = oracle.random_blocks(rng, [5, 2, 2], 3)
    assert_same(*(chain.stationary() for chain in (QBDChain(*A), MG1Chain(A), GIM1Chain(A[::-1]))))


def test_low_rank_forms_and_solver_options():
    rng = np.random.default_rng(1)
    A = np.array([np.outer(rng.uniform(1, 2, 3), rng.uniform(size=3)) for _ in range(3)])
    A[2] = np.outer(A[1, :, 0], [0.1, 0.0, 0.2])
    A /= A.sum((0, 2))[:, None]
    down, up = LowRankDown.from_blocks(A, 1), LowRankUp.from_blocks(A, 1)
    by_factors = MG1Chain(down).stationary(method=NewtonShamanskii())
    assert_same(MG1Chain(A).stationary(), by_factors, QBDChain(up).stationary())


def test_a_rounding_in_the_row_sums_is_no_loss_of_mass():
    A = oracle.random_blocks(np.random.default_rng(2), [5, 2, 2], 3)
    assert_same(*(MG1Chain(A * factor).stationary() for factor in (1, 1 - 1e-12, 1 + 1e-12)))


@pytest.mark.parametrize("levels", [None, 4, 9])
@given(rng=generators)
def test_qbd_with_boundary_levels_of_their_own_sizes(levels, rng):
    A = oracle.random_blocks(rng, [9, 2, 1], 3)
    sizes = [1, 4, 2] + [3] * ((levels or 30) - 3)

    def rows(i, j, total):
        return oracle.random_rows(rng, (1, sizes[i], sizes[j]), total)[0]

    down = [rows(1, 0, 0.5), rows(2, 1, 0.5), rows(3, 2, A[0].sum(1))]
    local = [rows(0, 0, 0.7), rows(1, 1, 0.2), rows(2, 2, 0.2)]
    up = [rows(k, k + 1, 0.3) for k in range(3)]
    top = rows(3, 3, 1 - A[0].sum(1))
    chain = QBDChain(
        *A,
        boundary_down=down,
        boundary_local=local,
        boundary_up=up,
        levels=levels,
        top_local=top if levels else None,
    )

    def block(i, j):
        if abs(i - j) > 1:
            return None
        if min(i, j) < 3:
            return (down, local, up)[j - i + 1][min(i, j)]
        return top if i == j == len(sizes) - 1 else A[j - i + 1]

    matrix = oracle.assemble(sizes, block)
    exact = np.split(oracle.stationary(matrix), np.cumsum(sizes)[:-1])
    law = chain.stationary()
    assert_allclose(law.pi0, exact[0], rtol=1e-11)
    assert_allclose(law.levels(3), [np.pad(x, (0, 4 - len(x))) for x in exact[1:4]], rtol=1e-11)
    assert_allclose(law.phase_marginal(3), sum(exact[3:]), rtol=1e-11)
    assert_allclose(law.mean(), sum(k * x.sum() for k, x in enumerate(exact)), rtol=1e-11)
    times = np.linalg.solve(np.eye(len(matrix) - 1) - matrix[1:, 1:], np.ones(len(matrix) - 1))
    assert_allclose(chain.busy_period(), times[:4], rtol=1e-11)
