import jax
import numpy as np
import pytest

import jaxmc
from tests.equations.examples import EQUATIONS, M, chain, error, minimal

DUALS = {"ramaswami": jaxmc.ramaswami_dual, "bright": jaxmc.bright_dual}


@pytest.mark.parametrize("drift", [0.05, 0.7, 1 - 1e-8, 1, 1.3, 1.95])
@pytest.mark.parametrize("name", DUALS)
def test_duals_exchange_g_and_r(name, drift):
    blocks = chain(drift, "0.1")
    dual = np.asarray(DUALS[name](blocks))
    np.testing.assert_allclose(dual.sum((0, 2)), 1, rtol=1e-14)
    np.testing.assert_allclose(DUALS[name](dual), blocks, rtol=1e-10)
    g, r = jaxmc.solve_g(blocks).value, jaxmc.solve_r(blocks).value
    assert error(jaxmc.from_dual(blocks, jaxmc.solve_g(dual).value, name), r) < 1e-11
    assert error(jaxmc.from_dual(blocks, jaxmc.solve_r(dual).value, name), g) < 1e-11


def test_bright_moves_the_drift_across_one_and_ramaswami_keeps_it():
    for drift in (0.6, 1.4):
        assert jaxmc.drift(jaxmc.ramaswami_dual(chain(drift))) == pytest.approx(drift)
        assert (jaxmc.drift(jaxmc.bright_dual(chain(drift))) - 1) * (drift - 1) < 0


def test_continuous_time():
    blocks = chain(1.3)
    identity = np.eye(M) * (np.arange(4) == 1)[:, None, None]
    dual = jaxmc.bright_dual(1e6 * (blocks - identity), continuous=True) / 1e6 + identity
    assert error(jaxmc.from_dual(blocks, minimal(dual), "bright"), minimal(blocks, "R")) < 1e-12


def test_the_bright_dual_of_a_random_walk_swaps_its_steps():
    def down(p):
        return jaxmc.bright_dual([[[p**2]], [[0.0]], [[1 - p**2]]])[0, 0, 0]

    assert jax.jit(jax.value_and_grad(down))(0.8) == pytest.approx((0.36, -1.6))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (0.9 * chain(0.7), "substochastic"),
        (np.array(EQUATIONS["a transient phase"]["A"]), "irreducible"),
        (np.concatenate([chain(0.5, n=1), np.zeros((2, M, M))]), "second positive root"),
    ],
)
def test_chains_without_a_dual(blocks, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.bright_dual(blocks)
