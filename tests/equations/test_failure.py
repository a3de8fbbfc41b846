import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import Status
from tests.equations.examples import M, chain

GOOD = chain(0.9, "0.1")


def changed(index, value):
    blocks = GOOD.copy()
    blocks[index] = value
    return blocks


BAD_VALUES = [
    (
        changed((2, 1, 3), -0.01),
        Status.NEGATIVE,
        "A_2 has the negative entry -0.01 at row 1, column 3",
    ),
    (changed((0, 2, 1), np.nan), Status.NOT_FINITE, "A_0 has nan at row 2, column 1"),
    (changed((1, 0, 0), np.inf), Status.NOT_FINITE, "A_1 has inf at row 0, column 0"),
    (changed((3, 2, 0), 0.5), Status.ROW_SUMS, "row 2 of the blocks sums to 1.5"),
    (GOOD * (1 + 1e-9), Status.ROW_SUMS, "renormalise"),
    (GOOD.mT, Status.ROW_SUMS, "transpose each block"),
    (changed(1, GOOD[1] - np.eye(M)), Status.NEGATIVE, "pass continuous=True"),
]
BAD_SHAPES = [
    ([np.eye(2), np.eye(3)], r"ragged: A_1 has shape \(3, 3\)"),
    ([[[0.5, 0.5], [1.0]]], "A_0 is ragged"),
    (np.ones((3, 2, 4)), "must be square"),
    (np.ones((4, 4, 3)), "moveaxis"),
    (np.ones((4, 44)), r"np.hsplit\(A, 11\)"),
    ([], "empty"),
    (np.ones((3, 0, 0)), "empty"),
    (GOOD + 0j, "complex"),
    ("blocks.mat", "must hold numbers"),
]


@pytest.mark.parametrize(("blocks", "status", "message"), BAD_VALUES)
def test_bad_values_raise(blocks, status, message):
    for function in (jaxmc.solve_g, jaxmc.solve_r, jaxmc.drift):
        with pytest.raises(ValueError, match=message):
            function(blocks)


def test_bad_members_of_a_batch_get_a_status_and_nan():
    def measure(blocks, max_steps):
        solution = jaxmc.solve_g(blocks, max_steps=max_steps)
        return solution.value[0, 1], solution

    batch = np.array([GOOD, GOOD, *(row[0] for row in BAD_VALUES)])
    limits = np.where(np.arange(len(batch)) == 1, 2, 100)
    gradients, solutions = jax.jit(jax.vmap(jax.grad(measure, has_aux=True)))(batch, limits)
    assert list(solutions.status) == [Status.OK, Status.MAX_STEPS, *(row[1] for row in BAD_VALUES)]
    assert solutions.converged.tolist() == [True] + [False] * (len(batch) - 1)
    assert np.isnan(solutions.value[1:]).all()
    assert np.isnan(gradients[1:]).all()
    assert np.isfinite(gradients[0]).all()
    assert (solutions.steps[2:] == 0).all()
    np.testing.assert_allclose(solutions.value[0], jaxmc.solve_g(GOOD).value, atol=1e-14)
    assert str(solutions.status[1]) == "The iteration ran out of steps."


@pytest.mark.parametrize(("blocks", "message"), BAD_SHAPES)
def test_bad_shapes_raise_even_under_jit(blocks, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.solve_g(blocks)
    if not isinstance(blocks, str):
        with pytest.raises(ValueError, match=message):
            jax.jit(jaxmc.solve_g)(blocks)


def test_probabilities_are_not_taken_for_rates():
    with pytest.raises(ValueError, match="drop continuous=True"):
        jaxmc.drift(GOOD, continuous=True)


def test_running_out_of_steps_raises():
    with pytest.raises(jaxmc.ConvergenceError, match=r"ran out of steps.*after 2 steps"):
        jaxmc.solve_g(chain(0.99, n=2), max_steps=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be"),
        ({"tol": -1.0}, "tol must be"),
        ({"max_steps": 2.5}, "max_steps must be"),
        ({"init": np.eye(3)}, "init must have the shape"),
        ({"init": np.eye(M), "method": jaxmc.FixedPoint()}, "takes no init"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.solve_g(GOOD, **options)


@pytest.mark.parametrize("options", [{"reuse": 0}, {"reuse": 1.5}, {"step": "qr"}])
def test_bad_method_options(options):
    with pytest.raises(ValueError, match="must be"):
        jaxmc.NewtonShamanskii(**options)


def test_narrowing_to_float32_warns_once_and_import_changes_no_setting():
    program = """if True:
        import jax, numpy, warnings
        settings = dict(jax.config.values)
        import jaxmc
        assert all(jax.config.values[name] == value for name, value in settings.items())
        warnings.simplefilter("always")
        for _ in range(2):
            print(jaxmc.solve_g(numpy.full((2, 1, 1), 0.5)).value.dtype)
    """
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert run.stdout.split() == ["float32"] * 2
    assert run.stderr.count('jax.config.update("jax_enable_x64", True)') == 1
