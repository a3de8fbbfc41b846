import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxmc import Between, Positive, Simplex, Status, minimize

ARRIVALS = np.array([1.0, 4.0])


def mean_number(rates, arrivals=ARRIVALS):
    """Two M/M/1 queues, with the NaN that an unstable `Queue` gives under a trace."""
    return jnp.where(rates > arrivals, arrivals / (rates - arrivals), jnp.nan).sum()


@pytest.mark.parametrize(
    ("optimizer", "tolerance"), [(None, 1e-8), (optax.lbfgs(), 1e-8), (optax.adam(0.2), 1e-4)]
)
def test_it_backs_off_from_instability_to_the_square_root_rule(optimizer, tolerance):
    seen = []

    def loss(rates):
        jax.debug.callback(seen.append, mean_number(rates))
        return mean_number(rates)

    result = minimize(loss, np.array([1.04, 4.26]), constraints=Simplex(5.3), optimizer=optimizer)
    assert np.isnan(seen).any()
    assert result.converged
    assert_allclose(result.parameters, [1.1, 4.2], tolerance)
    assert len(result.history) == result.steps
    assert result.history[-1] == result.loss


def test_a_tree_of_constraints_and_a_curved_valley_in_tiny_units():
    def loss(p):
        x, y = p["free"]
        valley = 100 * (y - x**2) ** 2 + (1 - x) ** 2
        rest = jnp.log(p["rates"][1] / 1e6) ** 2 + (p["rates"][0] - 2) ** 2 + (p["low"] + 5) ** 2
        return 1e-12 * (valley + rest + (p["share"] - 2) ** 2)

    start = {"free": (-1.2, 1), "rates": [1, 1], "share": 0.5, "low": 0.0}
    ranges = {"share": Between(0, 1), "low": Between(-np.inf, 3)}
    result = minimize(loss, start, constraints={"free": None, "rates": Positive(), **ranges})
    assert result.converged
    assert_allclose(jax.tree.leaves(result.parameters), [1, 1, -5, 2, 1e6, 1], 1e-4)


def test_under_vmap_a_bad_member_is_nan_and_leaves_the_others_alone():
    def design(budget):
        start = budget * ARRIVALS / 5
        return minimize(mean_number, start, constraints=Simplex(budget), max_steps=50)

    result = jax.jit(jax.vmap(design))(np.array([8.0, 4.0, 11.0]))
    assert_allclose(result.parameters, [[2, 6], [np.nan, np.nan], [3, 8]], 1e-6)
    assert list(result.status) == [Status.OK, Status.NOT_FINITE, Status.OK]


def test_stopping_short_of_a_minimum_is_not_convergence():
    crawl = minimize(lambda x: (x - 1) ** 2, 0.0, optimizer=optax.sgd(1e-14), max_steps=30)
    assert (crawl.status, bool(crawl.converged)) == (Status.MAX_STEPS, False)
    cliff = minimize(lambda x: jnp.where(x > 1, x, jnp.nan), 2.0, max_steps=5000)
    assert (cliff.status, bool(cliff.converged)) == (Status.BREAKDOWN, False)
    assert_allclose(cliff.parameters, 1)


def test_float32():
    result = minimize(mean_number, np.float32([3, 5]), constraints=Simplex(8))
    assert result.converged
    assert result.parameters.dtype == np.float32
    assert_allclose(result.parameters, [2, 6], 1e-3)


@pytest.mark.parametrize(
    ("loss", "start", "constraints", "message"),
    [
        (mean_number, np.array([0.5, 5]), None, "loss at the start is nan"),
        (jnp.sum, {"a": -1.0}, Positive(), r"start\['a'\] is -1"),
        (jnp.sum, 1.0, Between(0, 1), "strictly between"),
        (jnp.sum, np.ones(2), Simplex(), "sum of start is 2"),
        (jnp.sum, [0.5, 0.5], Simplex(), "array of shares"),
        (jnp.sum, {"a": 1.0}, {"b": Positive()}, "shaped like"),
        (jnp.sum, 1.0, "positive", r"Positive\(\)"),
        (jnp.sum, {}, None, "no parameters"),
        (jnp.square, np.ones(2), None, "one number"),
    ],
)
def test_bad_problems(loss, start, constraints, message):
    with pytest.raises(ValueError, match=message):
        minimize(loss, start, constraints=constraints)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_the_derivative_is_nan_rather_than_wrong(differentiate):
    def best(centre):
        return minimize(lambda x: (x - centre) ** 2, 0.0, max_steps=30).parameters

    assert np.isnan(differentiate(best)(1.0))


def test_a_successful_descent_makes_no_nan():
    with jax.debug_nans(True):
        assert minimize(lambda x: (x - 1) ** 2, 0.0).converged
