"""A small residual hides no large error, and the estimate of the error is honest."""

import jax
import numpy as np
import pytest

import jaxmc
from benchmarks import workloads
from tests.equations.examples import EQUATIONS, SOLVERS, by_regrouping, chain, error

both = pytest.mark.parametrize("matrix", SOLVERS)
COMMON_SHAPE = chain(0.9).shape


def references():
    for name, row in EQUATIONS.items():
        marks = [] if np.shape(row["A"]) == COMMON_SHAPE else [pytest.mark.slow]
        yield pytest.param(name, marks=marks)


@both
@pytest.mark.parametrize("name", list(references()))
def test_the_estimate_follows_the_error_against_60_digits(name, matrix):
    blocks, expected = np.array(EQUATIONS[name]["A"]), np.array(EQUATIONS[name][matrix])
    for tol in (None, 1e-7):
        solution = SOLVERS[matrix](blocks, tol=tol)
        actual = np.abs(solution.value - expected).max()
        assert actual / 4 <= solution.error_estimate() <= 4 * actual + 1e-11


@both
@pytest.mark.parametrize("drift", [0.9, 0.9999, 1, 1.0001])
@pytest.mark.parametrize("coupling", ["1e-6", "1e-9"])
def test_weak_coupling_keeps_within_the_stated_bound(coupling, drift, matrix):
    blocks = chain(drift, coupling)
    assert error(SOLVERS[matrix](blocks).value, by_regrouping(blocks, matrix)) < 1e-11


@pytest.mark.parametrize("drift", [0.9999, 1.0001])
def test_periodic_phases_in_float32(drift):
    blocks = chain(drift, "periodic")
    assert error(jaxmc.solve_g(blocks.astype(np.float32)).value, by_regrouping(blocks, "G")) < 1e-5


def test_a_coupling_below_rounding_warns():
    blocks = chain(0.9999, "1e-10")
    with pytest.warns(RuntimeWarning, match="too slow for float32") as heard:
        solution = jaxmc.solve_g(blocks.astype(np.float32))
    assert heard[0].filename == __file__
    assert float(solution.error_estimate()) > error(solution.value, by_regrouping(blocks, "G")) / 4


def test_precise_steps_that_will_take_minutes_are_announced(monkeypatch):
    monkeypatch.setattr("jaxmc.core.limits._MULTIPLY_ADD", 1.0)  # a very slow machine
    with pytest.warns(RuntimeWarning) as heard:
        jaxmc.solve_g(chain(0.9999, "1e-10").astype(np.float32))
    assert any("needs precise steps, which may take" in str(w.message) for w in heard)


def test_under_jit_the_estimate_shows_what_is_not_refined():
    @jax.jit
    def solve(blocks):
        solution = jaxmc.solve_g(blocks)
        return solution, solution.error_estimate()

    blocks = chain(0.9, "1e-9")
    solution, estimate = solve(blocks)
    actual = np.abs(solution.value - by_regrouping(blocks, "G")).max()
    assert actual > 1e-12
    assert estimate == pytest.approx(actual, rel=0.5)
    with pytest.raises(ValueError, match="inside the function"):
        solution.error_estimate()


def test_early_steps_in_float32_leave_no_trace():
    for drift in (0.9, 0.99999, 1.1):
        blocks = workloads.bmap_m_1(36, 40, drift)
        g = np.asarray(jaxmc.solve_g(blocks).value)
        residual = sum(a @ np.linalg.matrix_power(g, i) for i, a in enumerate(blocks)) - g
        assert np.abs(residual).max() < 1e-14
        assert (np.abs(g.sum(1) - 1).max() < 1e-14) == (drift < 1)
