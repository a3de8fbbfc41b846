import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from benchmarks import workloads
from tests.equations.examples import EQUATIONS, SOLVERS, M, by_regrouping, chain, error, minimal

both = pytest.mark.parametrize("matrix", SOLVERS)


@both
@pytest.mark.parametrize("name", EQUATIONS)
def test_reference_equations(name, matrix):
    solution = SOLVERS[matrix](np.array(EQUATIONS[name]["A"]))
    assert solution.converged
    assert error(solution.value, EQUATIONS[name][matrix]) < 1e-12


@both
@given(
    seed=st.integers(0, 999), drift=st.floats(0.1, 1.9), kept=st.sampled_from([1, 0.9, 1 - 1e-9])
)
def test_random_chains_give_the_minimal_solution(matrix, seed, drift, kept):
    blocks = kept * chain(drift, "0.1", seed)
    assert error(SOLVERS[matrix](blocks).value, by_regrouping(blocks, matrix)) < 1e-10


@both
@pytest.mark.parametrize("drift", [0.5, 0.9999, 1 - 1e-9, 1, 1 + 1e-9, 1.0001, 1.5])
@pytest.mark.parametrize(
    ("kind", "accuracy"), [("periodic", 1e-11), ("1e-2", 1e-12), ("1e-6", 1e-8)]
)
def test_spectra_that_defeat_interpolation(kind, accuracy, drift, matrix):
    blocks = chain(drift, kind)
    assert error(SOLVERS[matrix](blocks).value, by_regrouping(blocks, matrix)) < accuracy


@both
@pytest.mark.parametrize("drifts", [(0.5, 0.9), (0.5, 1.5), (1.2, 1.5)])
def test_several_closed_classes(drifts, matrix):
    blocks = np.zeros((4, M, M))
    blocks[:, :2, :2], blocks[:, 2:, 2:] = (chain(drift, m=2) for drift in drifts)
    solution = SOLVERS[matrix](blocks)
    assert error(solution.value, minimal(blocks, matrix)) < 1e-12
    assert solution.drift == pytest.approx(max(drifts) if matrix == "G" else min(drifts))


def test_a_phase_that_nothing_leaves_has_a_zero_row():
    blocks = chain(0.7)
    blocks[:, 0], blocks[1, 0, 0] = 0, 1
    expected = np.zeros((M, M))
    for _ in range(300):
        expected = sum(a @ np.linalg.matrix_power(expected, i) for i, a in enumerate(blocks))
    assert error(jaxmc.solve_g(blocks).value, expected) < 1e-13


def test_a_long_series():
    blocks = workloads.bmap_m_1(3, 60, 0.9)
    assert error(jaxmc.solve_g(blocks).value, minimal(blocks)) < 1e-12


@pytest.mark.parametrize(
    ("drift", "g_class", "r_class"),
    [
        (0.8, "positive recurrent", "transient"),
        (1.0, "null recurrent", "null recurrent"),
        (1.2, "transient", "positive recurrent"),
    ],
)
def test_drift_and_class(drift, g_class, r_class):
    blocks = chain(drift)
    assert jaxmc.drift(blocks) == pytest.approx(drift, abs=1e-14)
    assert jaxmc.solve_g(blocks).recurrence == g_class
    assert jaxmc.solve_r(blocks).recurrence == r_class
    assert jaxmc.solve_g(0.9 * blocks).recurrence == "substochastic"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_generator_blocks_with_stiff_rates(unit):
    blocks = chain(0.9)
    generator = blocks - np.eye(M) * (np.arange(4) == 1)[:, None, None]
    speeds = unit * np.logspace(-3, 3, M)[:, None]
    assert error(jaxmc.solve_g(speeds * generator, continuous=True).value, minimal(blocks)) < 1e-13


@pytest.mark.parametrize("load", [1e-12, 0.5, 1 - 1e-12])
def test_mm1_keeps_relative_accuracy(load):
    solution = jaxmc.solve_r([[[load]], [[-1 - load]], [[1.0]]], continuous=True)
    assert solution.value[0, 0] == pytest.approx(load, rel=1e-14, abs=0)
    assert solution.drift == pytest.approx(1 / load, rel=1e-14)


def test_warm_starts():
    blocks, nearby = chain(0.9, "1e-2"), chain(0.901, "1e-2")
    cold, warm = jaxmc.solve_g(nearby), jaxmc.solve_g(nearby, init=jaxmc.solve_g(blocks).value)
    assert warm.steps < cold.steps
    assert warm.factorizations == 1
    assert error(warm.value, cold.value) < 1e-13


@pytest.mark.parametrize(("drift", "kept"), [(0.9, 1), (1.001, 1), (1.4, 1), (1.4, 0.999)])
def test_no_bad_start_changes_the_answer(drift, kept):
    blocks = kept * chain(drift)
    # From a stochastic start, the natural iteration finds a solution that need not be minimal.
    other = np.eye(M)
    for _ in range(2000):
        other = sum(a @ np.linalg.matrix_power(other, i) for i, a in enumerate(blocks / kept))
        other /= other.sum(1, keepdims=True)
    assert (error(other, minimal(blocks)) > 1e-5) == (drift > 1)
    noise = np.random.default_rng(0).normal(size=(M, M))
    for init in (other, 1.2 * other, np.eye(M), noise, 1e200 * noise, np.nan * noise, 0 * noise):
        assert error(jaxmc.solve_g(blocks, init=init).value, minimal(blocks)) < 1e-12


def test_float32():
    solve_g = jax.jit(jaxmc.solve_g)
    for drift, kind in [(0.5, "dense"), (0.9999, "dense"), (1.2, "0.1"), (0.9, "periodic")]:
        blocks = chain(drift, kind)
        solution = solve_g(blocks.astype(np.float32))
        assert solution.value.dtype == np.float32
        assert error(solution.value, by_regrouping(blocks, "G")) < 100 * np.finfo(np.float32).eps


def test_a_second_call_does_not_compile(caplog):
    jaxmc.solve_g(chain(0.5))
    with jax.log_compiles(), caplog.at_level("WARNING"):
        jaxmc.solve_g(chain(0.7, seed=1))
        jaxmc.solve_g(list(chain(1.3, seed=2)))
        assert not caplog.records
        jaxmc.solve_g(np.full((2, 2, 2), 0.25))
        assert caplog.records


def test_traced_options_share_one_trace():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def steps(tol):
        return jaxmc.solve_g(workloads.bmap_m_1(2, 2, 0.9), tol=tol).steps

    assert steps(1e-3) < steps(1e-14)


@both
@pytest.mark.parametrize("n", [2, 3])
def test_value_and_gradient_lower_for_cuda(n, matrix):
    function = jax.jit(jax.value_and_grad(lambda a: SOLVERS[matrix](a).value[0, 0]))
    text = function.trace(chain(0.9, n=n)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


def test_a_solution_prints_as_sentences():
    solution = jaxmc.solve_g(chain(0.8))
    assert repr(solution).startswith("Solved. Residual ")
    assert "positive recurrent, with drift 0.8." in repr(solution)
    assert "value=(4, 4)" in repr(jax.tree.map(np.shape, solution))
