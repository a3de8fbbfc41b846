import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc import LowRankDown, LowRankUp, NewtonShamanskii
from tests.equations.examples import SOLVERS, chain, error, low_rank, minimal, newton_iterates


def paper(reuse):
    return NewtonShamanskii(reuse, step="schur", shift=False)


@pytest.mark.parametrize("reuse", [1, 2, 4])
@pytest.mark.parametrize("form", [None, LowRankDown, LowRankUp])
@given(seed=st.integers(0, 999), drift=st.floats(0.2, 0.99) | st.floats(1.01, 1.8))
def test_iterates_rise_to_the_minimal_solution(form, reuse, seed, drift):
    blocks = low_rank(form, drift, seed) if form else chain(drift, seed=seed)
    expected = minimal(blocks.dense() if form else blocks)
    history = jaxmc.solve_history(blocks, method=paper(reuse))
    iterates, solution = np.asarray(history.iterates), history.solution
    assert (np.diff(iterates, axis=0) > -1e-13).all()
    assert (iterates >= -1e-15).all()
    assert (iterates < expected + 1e-13).all()
    assert error(iterates[-1], expected) < 1e-12
    assert solution.converged
    assert len(history.residuals) == solution.steps + 1
    assert solution.factorizations == -(-int(solution.steps) // reuse)


def test_one_step_for_each_factorisation_is_newtons_method():
    blocks = chain(0.95)
    iterates = jaxmc.solve_history(blocks, method=paper(1)).iterates
    np.testing.assert_allclose(iterates, newton_iterates(blocks, len(iterates) - 1), atol=1e-13)


@pytest.mark.parametrize("step", ["interpolation", "schur"])
def test_the_shift_gives_full_accuracy_at_drift_one(step):
    for drift in (1 - 1e-10, 1, 1 + 1e-10):
        blocks = chain(drift, n=2)
        solution = jaxmc.solve_r(blocks, method=NewtonShamanskii(step=step))
        assert error(solution.value, jaxmc.solve_r(blocks).value) < 1e-13


def test_schur_is_refused_off_the_cpu():
    traced = jax.jit(lambda a: jaxmc.solve_g(a, method=paper(1)).value).trace(chain(0.9))
    with pytest.raises(ValueError, match="CPU only"):
        traced.lower(lowering_platforms=("cuda",))


def test_schur_refuses_factors_that_would_not_fit():
    blocks = jax.ShapeDtypeStruct((4, 600, 600), float)
    with pytest.raises(ValueError, match="600 complex matrices"):
        jax.eval_shape(lambda a: jaxmc.solve_g(a, method=paper(1)), blocks)


def test_fixed_point():
    for blocks in (chain(0.9999), chain(1.5), 0.9 * chain(1.0)):
        solution = jaxmc.solve_g(blocks, method=jaxmc.FixedPoint())
        assert error(solution.value, minimal(blocks)) < 1e-11


def test_closed_form():
    blocks = low_rank(LowRankDown, 0.8, rank=1).dense()
    solution = jaxmc.solve_g(blocks, method=jaxmc.ClosedForm())
    assert solution.steps == 0
    assert error(solution.value, minimal(blocks)) < 1e-14
    with pytest.raises(jaxmc.ConvergenceError, match="closed form needs"):
        jaxmc.solve_g(chain(0.8), method=jaxmc.ClosedForm())


@pytest.mark.parametrize("matrix", SOLVERS)
def test_cyclic_reduction(matrix):
    for blocks in (chain(0.7, n=2), chain(1.3, "periodic", n=2), 0.99 * chain(1.0, "0.1", n=2)):
        assert error(SOLVERS[matrix](blocks).value, minimal(blocks, matrix)) < 1e-13
    with pytest.raises(ValueError, match="at most three blocks"):
        SOLVERS[matrix](chain(0.7), method=jaxmc.CyclicReduction())


def test_a_history_shows_a_run_that_fails():
    blocks = chain(0.99, n=2)
    history = jaxmc.solve_history(blocks, "R", max_steps=3)
    assert history.solution.status == jaxmc.Status.MAX_STEPS
    assert history.iterates.shape == (4, 4, 4)
    assert (np.diff(history.iterates, axis=0) > 0).all()
    assert (np.asarray(history.iterates) < minimal(blocks, "R")).all()
