import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import LowRankDown, LowRankUp
from jaxmc.equations.problem import build_equation
from jaxmc.equations.survey import survey
from tests.equations.examples import SOLVERS, by_regrouping, chain, error, low_rank

forms = pytest.mark.parametrize("form", [LowRankDown, LowRankUp])


@forms
@pytest.mark.parametrize("matrix", SOLVERS)
def test_factors_give_the_dense_answer(form, matrix):
    for drift in (0.3, 0.95, 1 - 1e-9, 1 + 1e-9, 1.05, 1.7):
        blocks = low_rank(form, drift)
        solution = SOLVERS[matrix](blocks)
        assert error(solution.value, by_regrouping(np.asarray(blocks.dense()), matrix)) < 1e-12
        assert solution.drift == pytest.approx(drift, abs=1e-13)


@pytest.mark.parametrize("for_r", [False, True])
@pytest.mark.parametrize("form", [None, LowRankDown, LowRankUp])
def test_each_step_equation_is_the_derivative_of_its_residual(form, for_r, as_in_a_kernel):
    nodes = np.array([0.0, 0.7])

    @jax.jit
    def parts(blocks):
        equation, _ = build_equation(blocks, survey(blocks, False), for_r)
        x, h = np.random.default_rng(0).uniform(0, 0.1, (2, *equation.zero().shape))
        _, slope = jax.jvp(equation.evaluate, (x,), (h,))
        b, c = equation.coefficients(x), equation.right(x)
        return h, slope, b, c, equation.resolvents(nodes)(x)

    h, slope, b, c, (left, right) = jax.device_get(
        parts(low_rank(form, 0.8) if form else chain(0.8))
    )
    total = sum(b[j] @ h @ np.linalg.matrix_power(c, j) for j in range(len(b)))
    np.testing.assert_allclose(total, -slope, atol=1e-14)
    for k, z in enumerate(nodes):
        value = sum(z**j * b[j] for j in range(len(b)))
        np.testing.assert_allclose(left[k], np.linalg.inv(value), atol=1e-13)
        np.testing.assert_allclose(right[k], np.linalg.inv(np.eye(len(c)) - z * c), atol=1e-13)


@forms
def test_from_blocks(form):
    blocks = np.asarray(low_rank(form, 0.8).dense())
    np.testing.assert_allclose(form.from_blocks(blocks, 3).dense(), blocks, atol=1e-15)
    with pytest.raises(ValueError, match=r"does not have rank 1.*numerical rank is 2"):
        form.from_blocks(blocks, 1)
    with pytest.raises(ValueError, match="rank must be from 1"):
        form.from_blocks(blocks, 5)
    assert np.isnan(jax.jit(lambda a: form.from_blocks(a, 1).gamma)(blocks)).all()


def test_bad_factors_are_named():
    up = low_rank(LowRankUp, 0.8)
    with pytest.raises(ValueError, match=r"gamma has shape \(2, 4\).*\(4, 2\)"):
        LowRankUp(up.a0, up.gamma.T, up.upper_right)
    with pytest.raises(ValueError, match="A_2 has the negative entry"):
        jaxmc.solve_g(LowRankUp(up.a0, up.gamma, up.upper_right.at[1].multiply(-1)))
    with pytest.raises(ValueError, match="cannot hold generator blocks"):
        jaxmc.solve_g(up, continuous=True)
