import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import (
    ConvergenceError,
    GIM1Chain,
    MG1Chain,
    QBDChain,
    Status,
    UnstableError,
)
from tests.chains import oracle

A, B0, B, C = oracle.random_mg1(np.random.default_rng(0))
DUAL = oracle.random_gim1(np.random.default_rng(0))
FLAT = np.full((3, 3), 1 / 3)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MG1Chain(A, changed(B0, 1, 0.3), B, C), r"row 1 of level 0 .* 1\.1, not 1"),
        (lambda: MG1Chain(A, B0, B, changed(C, 3, 0)), r"row 3 of level 1 \(C"),
        (lambda: MG1Chain(0.9 * A), r"row 0 of the blocks A sums to 0\.9.*no steady state"),
        (lambda: MG1Chain(A, B0, changed(B, (2, 1, 0), -1), C), r"B\[2\].* -1 at row 1, column 0"),
        (lambda: MG1Chain(changed(A, (3, 0, 2), np.nan)), r"A\[3\] has the entry nan"),
        (lambda: MG1Chain(A, B0, B, C.T), r"C of shape \(4, 2\), but it has shape \(2, 4\)"),
        (lambda: MG1Chain(A, B0), r"B\[0\] of shape \(2, 4\), but it was left out"),
        (lambda: MG1Chain(A, B0, [B[0], B0], C), r"B\[1\] of shape \(2, 4\)"),
        (lambda: MG1Chain(np.hstack(A)), "hsplit"),
        (lambda: MG1Chain(A, continuous=True), "drop continuous=True"),
        (lambda: GIM1Chain(*DUAL[:2], DUAL[2][:1], DUAL[3]), r"row 0 of level 2 \(B_2"),
        (lambda: QBDChain(2, -3, 1), "local .* pass continuous=True"),
        (lambda: QBDChain(FLAT), "three blocks"),
        (lambda: QBDChain(0.5, FLAT, 0.2), r"down of shape \(3, 3\)"),
        (lambda: QBDChain(0.5, 0.3, 0.2, boundary_local=[0.8, 0.3, 0.4]), "row 0 of level 2"),
        (lambda: QBDChain(0.5, 0.3, 0.2, boundary_down=[0.5, 0.4]), "row 0 of level 2"),
        (lambda: QBDChain(0.5, 0.3, 0.2, boundary_up=[1, 1], boundary_down=1), "one block of each"),
        (lambda: QBDChain(0.5, 0.3, 0.2, levels=5, top_local=0.3), "row 0 of level 4"),
        (lambda: QBDChain(0.5, 0.3, 0.2, top_local=0.5), "finite chain"),
        (lambda: QBDChain(0.5, 0.3, 0.2, levels=1), "at least 2"),
        (lambda: QBDChain(0.5, 0.3, 0.2, levels=10**12), "past the limit"),
    ],
)
def test_bad_blocks_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_no_steady_state_gives_the_drift():
    blocks = np.array([0.2 * FLAT, 0.3 * FLAT, 0.5 * FLAT])
    with pytest.raises(UnstableError, match=r"transient.*drift is 1\.3, and must be below 1"):
        MG1Chain(blocks).stationary()
    with pytest.raises(UnstableError, match=r"drift is 0\.7, and must be above 1"):
        GIM1Chain(blocks[::-1]).stationary()
    with pytest.raises(UnstableError, match="null recurrent"):
        QBDChain(*[FLAT / 3] * 3).stationary()
    with pytest.raises(UnstableError):
        MG1Chain(A[::-1], B0, B, C / C.sum(1)[:, None] * A[3].sum(1)[:, None]).busy_period()


@pytest.mark.parametrize("down", [0.7, 0.30003])
def test_closed_classes_are_refused_unless_the_boundary_joins_them(down):
    rng, same = np.random.default_rng(0), np.kron(np.eye(2), np.ones((2, 2)))
    halves = np.kron(np.eye(2), [[0.5, 0.5]])
    leave, back = np.array([0.5 * halves, *[0 * halves] * 5]), 2 * down * halves.T

    def chain(patterns, stay):
        blocks = rng.uniform(size=(4, 4, 4)) * patterns
        blocks *= np.reshape([down, 0.8 - down, 0.1, 0.1], (4, 1, 1)) / blocks.sum(2)[..., None]
        return MG1Chain(blocks, stay, leave, back)

    # In the second, the phase keeps the parity of the level although the phases communicate.
    for patterns in (same, np.array([1 - same, same] * 2)):
        with pytest.raises(ValueError, match="not unique"):
            chain(patterns, 0.5 * np.eye(2)).stationary()
    law = chain(same, np.full((2, 2), 0.25)).stationary()
    assert_allclose(law.pi0, [0.5 / (1 + 0.5 / (down - 0.3))] * 2, rtol=1e-10)


def test_other_refusals():
    with pytest.raises(ConvergenceError, match="never reaches level 0"):
        QBDChain(0.0, -1.0, 1.0, levels=1001, continuous=True).stationary()
    law = MG1Chain(A, B0, B, C).stationary()
    with pytest.raises(ValueError, match=r"level 0 has 2 phases.*phase_marginal\(1\)"):
        law.phase_marginal()
    with pytest.raises(ValueError, match="99th percentile"):
        law.ppf(99)
    with pytest.raises(ValueError, match="k must be a whole number"):
        law.moment(1.5)


def test_a_bad_member_of_a_batch_gets_a_status_and_leaves_the_others_alone():
    members = {
        Status.OK: (0.5, 0.3, 0.2, 0.8),
        Status.UNSTABLE: (0.2, 0.3, 0.5, 0.5),
        Status.BOUNDARY: (0.5, 0.3, 0.2, 0.7),
        Status.ROW_SUMS: (0.5, 0.2, 0.2, 0.8),
        Status.NEGATIVE: (0.9, -0.1, 0.2, 0.8),
        Status.NOT_FINITE: (0.5, 0.3, 0.2, np.nan),
    }
    solve = jax.vmap(lambda x: QBDChain(*x[:3], boundary_local=x[3]).stationary())
    laws = jax.jit(solve)(np.array(list(members.values())))
    assert list(laws.status) == list(members)
    assert laws.converged.tolist() == [True] + [False] * 5
    for values, first in [(laws.mean(), 2 / 3), (laws.sf(-1), 1), (laws.ppf(0.9), 2)]:
        assert_allclose(values, [first] + [np.nan] * 5)
    assert "nan" in repr(laws)


def test_a_chain_keeps_its_own_copy_of_the_blocks():
    blocks = [x.copy() for x in (A, B0, B, C)]
    chain = MG1Chain(*blocks)
    for block in blocks:
        block[...] = 0
    assert_allclose(chain.stationary().pi0, MG1Chain(A, B0, B, C).stationary().pi0)
