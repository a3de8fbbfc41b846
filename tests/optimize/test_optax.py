import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxmc import minimize

RIGHT = np.array([1.0, -2.0])
LOOKAHEAD = optax.lookahead(optax.sgd(0.2), sync_period=3, slow_step_size=0.5)
OTHERS = {
    "clipped lookahead": optax.chain(optax.clip(1.0), LOOKAHEAD),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
    "polyak": optax.polyak_sgd(),
    "accumulating": optax.MultiSteps(optax.sgd(0.2), 5),
    "warm-up": optax.sgd(optax.linear_schedule(0, 0.2, 10, transition_begin=10)),
    "injected": optax.inject_hyperparams(optax.adam)(learning_rate=0.1),
    "random": optax.noisy_sgd(0.2, eta=1e-30, key=jax.random.key(0)),
    "plateau": optax.chain(optax.sgd(0.2), optax.contrib.reduce_on_plateau()),
    "sophia": optax.contrib.sophia(0.5, weight_decay=0, gamma=1),
}


def loss(x):
    return ((x - RIGHT) ** 2).sum() + 0.5 * (x - RIGHT).prod()


@pytest.mark.parametrize(
    "optimizer",
    [LOOKAHEAD, *(pytest.param(v, id=k, marks=pytest.mark.slow) for k, v in OTHERS.items())],
)
def test_optimisers_with_needs_of_their_own(optimizer):
    result = minimize(loss, np.zeros(2), optimizer=optimizer)
    assert result.converged
    assert_allclose(result.parameters, RIGHT, 1e-6)


@pytest.mark.slow
def test_under_jit_and_vmap_each_member_is_judged_alone():
    def descend(rate):
        return minimize(loss, np.zeros(2), optimizer=optax.sgd(rate), max_steps=200)

    assert jax.jit(jax.vmap(descend))(np.array([0.2, 1e-9])).converged.tolist() == [True, False]


@pytest.mark.slow
def test_more_parameters_than_a_dense_matrix_could_serve():
    right = np.linspace(1, 2, 3000)

    def chained(x):
        return ((x - right) ** 2).sum() + ((x - right)[1:] * (x - right)[:-1]).sum() / 2

    with pytest.raises(ValueError, match="lbfgs"):
        minimize(chained, np.zeros(3000))
    result = minimize(chained, np.zeros(3000), optimizer=optax.lbfgs())
    assert result.converged
    assert_allclose(result.parameters, right, 1e-7)


def test_something_else_is_refused():
    with pytest.raises(ValueError, match=r"such as optax.adam\(0.1\)"):
        minimize(loss, np.zeros(2), optimizer=optax.adam)
