"""A process is its own set of parameters: an optimiser's step leaves one that can be used."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import BMAP, MAP, PhaseType, Status, coxian, erlang, hyperexponential, mmpp, poisson

D0, D1 = np.array([[-1.1, 0.1], [0.5, -3.0]]), np.array([[0.3, 0.7], [0.5, 2.0]])
MODELS = {
    "dense MAP": MAP(D0, D1),
    "MMPP": mmpp([[-1, 1], [0.5, -0.5]], [3, 0]),
    "BMAP": BMAP([D0, D1 / 4, 3 * D1 / 4]),
    "dense PH": PhaseType([0.4, 0.6], D0),
    "Erlang": erlang(2, 3.0),
    "mixture": hyperexponential([0.2, 0.8], [1, 4]),
}


@jax.jit
@jax.value_and_grad
def loss(model, sign):
    return sign * model.moment(2)


@jax.jit
def step(model, gradient, size):
    return optax.apply_updates(model, jax.tree.map(lambda g: -size * g, gradient))


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("name", MODELS)
def test_a_step_against_the_gradient_gives_a_valid_model_with_less_loss(name, sign, tmp_path):
    before, gradient = loss(MODELS[name], sign)
    stepped = step(MODELS[name], gradient, 1e-6)
    after = loss(stepped, sign)[0]
    assert after < before
    if name in ("dense MAP", "BMAP", "dense PH"):
        squares = sum(np.sum(np.square(g)) for g in jax.tree.leaves(gradient))
        assert_allclose(before - after, 1e-6 * squares, 1e-3)
    jaxmc.save_model(tmp_path / "model.json", stepped)
    assert_allclose(loss(jaxmc.load_model(tmp_path / "model.json"), sign)[0], after, 1e-13)


@pytest.mark.parametrize("name", ["MMPP", "Erlang"])
def test_adam_trains_a_model_that_has_zeros(name, as_in_a_kernel):
    # The fixture is for Adam, whose own arithmetic breaks strict promotion.
    optimizer, model = optax.adam(0.01), MODELS[name]
    state, update = optimizer.init(model), jax.jit(optimizer.update)
    for _ in range(30):
        updates, state = update(loss(model, 1.0)[1], state)
        model = step(model, updates, -1.0)
    assert loss(model, 1.0)[0] < 0.8 * loss(MODELS[name], 1.0)[0]
    assert type(model)(*jax.tree.leaves(model.normalized())).status == Status.OK


def test_constrained_entries_follow_from_the_rest():
    assert not np.diag(loss(MODELS["dense MAP"], 1.0)[1].D0).any()
    # alpha stands for alpha / sum(alpha), so a phase is measured against the whole.
    law, second = MODELS["mixture"], 2 / np.array([1.0, 16.0])
    assert_allclose(loss(law, 1.0)[1].alpha, second - np.asarray(law.alpha) @ second)


@pytest.mark.parametrize("name", ["dense MAP", "dense PH"])
def test_a_step_that_changes_signs_is_still_refused(name):
    wrecked = step(MODELS[name], MODELS[name], 2.0)
    assert wrecked.status == Status.INVALID_PROCESS
    assert np.isnan(loss(wrecked, 1.0)[0])


def test_a_valid_model_is_its_own_normal_form():
    for model in MODELS["MMPP"], MODELS["Erlang"]:
        chex.assert_trees_all_equal(model.normalized(), model)


def test_a_stream_of_rate_0_never_brings_an_arrival():
    for none in mmpp([[-1, 1], [1, -1]], [0, 0]), MODELS["MMPP"].with_rate(0.0):
        assert none.status == Status.OK
        assert [none.rate, none.mean(), none.sf(5.0)] == [0, np.inf, 1]
    none = poisson(0.0)
    assert [none.var(), none.ppf(0.5), none.sample(jax.random.key(0))] == [np.inf] * 3
    with pytest.raises(ValueError, match="no arrivals"):
        none.with_rate(1.0)
    with pytest.raises(ValueError, match="rate is -1"):
        poisson(-1.0)


def test_a_subclass_is_checked_as_its_parent_is():
    class Mine(MAP):
        pass

    assert Mine(D0, D1).rate == MODELS["dense MAP"].rate
    with pytest.raises(ValueError, match="row 0"):
        Mine(D0, 2 * D1)


@pytest.mark.parametrize(
    "build",
    [
        poisson,
        jaxmc.Deterministic,
        lambda x: erlang(2, x),
        lambda x: PhaseType.from_mean_scv(x, 2.0),
        lambda x: mmpp([[-1, 1], [1, -1]], x),
        lambda x: coxian(x, [0.5]),
    ],
)
def test_a_traced_constructor_is_one_call(build):
    try:
        program = jax.make_jaxpr(build)(1.0)
    except ValueError:
        program = jax.make_jaxpr(build)(jnp.ones(2))
    assert len([step for step in program.eqns if step.primitive.name != "device_put"]) == 1


def test_concrete_constructors_compile_nothing_and_need_no_scipy():
    script = """
import sys, jax, jaxmc
jax.config.update("jax_log_compiles", True)
jaxmc.erlang(2, 3.0), jaxmc.mmpp([[-1, 1], [1, -1]], [1, 2]), jaxmc.poisson(1).blocks
jaxmc.PhaseType.from_mean_scv(1, 2), jaxmc.Deterministic(1), jaxmc.BMAP([[[-1]], [[1]]])
assert "scipy.sparse" not in sys.modules
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "Compiling" not in run.stderr


def test_gradients_keep_full_precision_on_a_gpu():
    def measures(process):
        return process.interval.mean() + process.autocorrelation() + process.with_rate(2.0).sf(1.0)

    narrow = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), MODELS["dense MAP"])
    text = jax.jit(jax.grad(measures)).trace(narrow).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
