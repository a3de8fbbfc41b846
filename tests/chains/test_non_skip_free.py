import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import MG1Chain, NonSkipFreeChain, Status, UnstableError
from tests.chains import oracle

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
DOWN, WEIGHTS, TOP = 3, [4, 2, 2, 1, 1, 1, 0.5, 0.5], 150
LEVELS = np.arange(20)


def written_out(A, boundary=()):
    m = A.shape[1]
    matrix = np.zeros((TOP, m, TOP, m))
    for n in range(TOP):
        first, row = (0, boundary[n]) if n < len(boundary) else (n - DOWN, A)
        for i, block in enumerate(row):
            matrix[n, :, np.clip(first + i, 0, TOP - 1)] += block
    return matrix.reshape(TOP * m, -1)


def assert_law(law, matrix):
    vectors = oracle.stationary(matrix).reshape(TOP, -1)
    assert_allclose(np.vstack([law.pi0, law.levels(19)]), vectors[:20], rtol=1e-10)
    assert_allclose(law.mean(), np.arange(TOP) @ vectors.sum(1), rtol=1e-10)


@given(rng=generators)
def test_the_law_is_that_of_the_chain_written_out(rng):
    A = oracle.random_blocks(rng, WEIGHTS, 2)
    assert_law(NonSkipFreeChain(A, DOWN).stationary(), written_out(A))


def test_passages_solve_their_equations():
    A = oracle.random_blocks(np.random.default_rng(0), WEIGHTS, 2)
    chain, matrix = NonSkipFreeChain(A, DOWN), written_out(A)
    visits = np.linalg.inv(np.eye(len(matrix) - 6) - matrix[6:, 6:])[:2]
    assert_allclose(np.hstack(np.asarray(chain.first_passage())), visits @ matrix[6:, :6])
    assert_allclose(chain.busy_period(), visits.sum(1))


@pytest.mark.parametrize("lengths", [(1, 12, 2, 7, 3), pytest.param((4,), marks=pytest.mark.slow)])
def test_boundary_rows_of_any_number_and_length(lengths):
    rng = np.random.default_rng(1)
    A = oracle.random_blocks(rng, WEIGHTS, 2)
    rows = [oracle.random_blocks(rng, np.ones(max(length, 2)), 2) for length in lengths]
    assert_law(NonSkipFreeChain(A, DOWN, rows).stationary(), written_out(A, rows))


def test_one_row_stands_for_all_low_levels():
    A = oracle.random_blocks(np.random.default_rng(1), WEIGHTS, 2)
    assert_allclose(NonSkipFreeChain(A, DOWN, boundary=list(A)).boundary, [A] * DOWN)


@given(rng=generators)
def test_down_1_is_an_mg1_chain(rng):
    A = oracle.random_blocks(rng, [8, 2, 1, 1], 4)
    found, expected = NonSkipFreeChain(A, 1).stationary(), MG1Chain(A).stationary()
    assert jax.tree.structure(found.tail) == jax.tree.structure(expected.tail)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [(1, 1), (1e-3, 1e3)])
def test_continuous_time(speeds):
    A = oracle.random_blocks(np.random.default_rng(2), WEIGHTS, 2)
    A[DOWN] -= np.eye(2)
    A *= np.reshape(speeds, (2, 1))
    assert_law(NonSkipFreeChain(A, DOWN, continuous=True).stationary(), written_out(A))


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.5, 0.999])
@pytest.mark.parametrize("stride", [1, 2])
def test_a_walk_that_rises_by_one_is_geometric(load, stride):
    """With a stride of 2 the odd levels are never visited."""
    p = 2 * load / (1 + 2 * load)
    A = np.zeros((3 * stride + 1, 1, 1))
    A[0], A[-1] = 1 - p, p
    law = NonSkipFreeChain(A, 2 * stride).stationary()
    ratio = (np.sqrt(1 + 8 * load) - 1) / 2
    k = np.array([0, 1, 50, 20_000 if load > 0.9 else 300])
    assert_allclose(law.sf(stride * k), ratio ** (k + 1), rtol=1e-7)
    assert_allclose(law.mean(), stride * ratio / (1 - ratio), rtol=1e-9)
    assert_allclose(law.decay_rate() ** stride, ratio, rtol=1e-11)


def test_an_unstable_chain_gives_its_drift_and_still_has_first_passages():
    chain = NonSkipFreeChain(oracle.random_blocks(np.random.default_rng(0), [1] * 8, 2), DOWN)
    with pytest.raises(UnstableError, match=r"transient.*drift is 1\.1"):
        chain.stationary()
    assert (np.sum(np.asarray(chain.first_passage()), (0, 2)) < 0.9).all()


GOOD = np.reshape([0.5, 0.125, 0.125, 0.25], (4, 1, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GOOD, 0), "down must be at least 1"),
        ((GOOD, 1.5), "down must be an integer"),
        ((GOOD, 4), r"A\[4\] is the block that stays.*only 4 blocks"),
        ((GOOD.ravel(), 2), r"np.reshape\(A, \(-1, 1, 1\)\)"),
        ((0.9 * GOOD, 2), r"row 0 of the blocks A sums to 0\.9, not 1"),
        ((GOOD - 0.25, 2), r"A\[1\] has the entry -0\.125"),
        ((GOOD, 2, [GOOD, GOOD[:2]]), r"level 1 \(boundary\[1\]\) sums to 0\.625"),
        ((GOOD, 2, [GOOD, GOOD * np.nan]), r"boundary\[1, 0\] has the entry nan"),
        ((GOOD, 2, np.ones((2, 2))), "needs 4 or 3 axes"),
        ((GOOD, 2, np.ones((1, 2, 2))), r"boundary\[0\]\[0\] of shape \(1, 1\)"),
        ((np.ones((5000, 1, 1)) / 5000, 3000), "3,000 phases, past the limit of 2,000"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        NonSkipFreeChain(*arguments)


@pytest.mark.slow
def test_traced_bad_input_gives_a_status():
    laws = jax.vmap(lambda A, row: NonSkipFreeChain(A, 2, row).stationary())(
        np.array([GOOD, 0.9 * GOOD, GOOD, GOOD[[1, 1, 3, 0]] * 1.0]),
        np.array([GOOD, GOOD, 0.9 * GOOD, GOOD]),
    )
    assert list(laws.status) == [Status.OK, Status.ROW_SUMS, Status.BOUNDARY, Status.UNSTABLE]
    assert list(np.isnan(laws.mean())) == [False, True, True, True]
