"""A repeated call compiles nothing, and still sees whatever has changed."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxmc import Between, Queue, exponential, minimize, poisson, sweep
from jaxmc.core.programs import compiled_call
from tests.counting import compilations


@pytest.mark.parametrize("kind", [float, np.float64, np.array, jax.device_put])
@pytest.mark.parametrize("optimizer", [lambda: None, lambda: optax.sgd(0.3)], ids=["bfgs", "sgd"])
def test_a_second_descent(kind, optimizer):
    def loss(x):
        return (x - centre) ** 2

    centre, moved = kind(2.0), kind(3.0)
    assert_allclose(minimize(loss, 1.0, optimizer=optimizer()).parameters, 2)
    centre = moved
    with compilations() as compiled:
        result = minimize(loss, 5.0, optimizer=optimizer(), max_steps=500)
    assert not compiled
    assert_allclose(result.parameters, 3)


def test_a_second_descent_through_a_queue_with_new_bounds():
    def best_rate(arrival):
        def cost(rate):
            return Queue(poisson(arrival), exponential(rate)).solve().number.mean() + rate

        return minimize(cost, 2 * arrival + 1, constraints=Between(arrival, np.inf))

    assert_allclose(best_rate(1.0).parameters, 2)
    with compilations() as compiled:
        result = best_rate(4.0)
    assert not compiled
    assert_allclose(result.parameters, 6)


def test_a_value_that_only_a_custom_rule_reads():
    def square_with_slope_at(centre):
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvps(lambda tangent, _, x: 2 * (x - centre) * tangent)
        return square

    for centre in (1.0, 2.0):
        assert sweep(jax.grad(square_with_slope_at(centre)), [5.0]) == 2 * (5 - centre)

        def through_a_sweep(factor, centre=centre):
            return sweep(lambda x: square_with_slope_at(centre)(factor * x), [1.0]).sum()

        assert jax.grad(through_a_sweep)(5.0) == 2 * (5 - centre)


@pytest.mark.parametrize("kind", [float, lambda x: np.full(1, x)])
def test_values_inside_loops_and_compiled_functions(kind):
    def run(factor):
        inner = jax.jit(lambda x: (x * factor).sum())
        return compiled_call(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: inner(y), x), 1.0)

    with compilations() as compiled:
        results = [float(run(kind(factor))) for factor in (2.0, 3.0, 2.0)]
    assert results == [4, 9, 4]
    assert len(compiled) == 2


def test_programs_that_differ_only_in_wiring_or_in_the_form_of_the_result():
    assert compiled_call(lambda a, b: a - b, 3.0, 1.0) == 2
    assert compiled_call(lambda a, b: b - a, 3.0, 1.0) == -2
    assert compiled_call(lambda a, b: {"gap": b - a}, 3.0, 1.0) == {"gap": -2}


def test_callbacks_are_told_apart():
    def through(function):
        return compiled_call(lambda x: jax.pure_callback(function, x, x), jnp.ones(()))

    assert (through(np.negative), through(np.zeros_like)) == (-1, 0)
