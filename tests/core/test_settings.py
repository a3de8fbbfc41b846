"""What holds across the whole API, whatever the user's settings, batch or device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.counting import compilations
from tests.equations.examples import chain, low_rank

BLOCKS = chain(0.9).astype(np.float32)
SWITCHING = np.array([[-0.1, 0.1], [0.3, -0.3]], np.float32)


def mm1(a, s):
    return jaxmc.Queue(jaxmc.poisson(a), jaxmc.exponential(s)).solve()


def bursty(x):
    return jaxmc.mmpp(x * SWITCHING, rates=x * np.array([0.4, 1.2], np.float32))


def queue(x, service=None, **options):
    return jaxmc.Queue(bursty(x), service or jaxmc.erlang(2, 2 * x), **options).solve()


def factored(form, x):
    with jax.ensure_compile_time_eval():
        blocks = low_rank(form, 0.8)
    return jax.tree.map(lambda leaf: x * np.asarray(leaf, np.float32), blocks)


# Functions of one number near 1, which together reach every custom derivative and public product.
CALLS = {
    "solve_g": lambda x: jaxmc.solve_g(x * BLOCKS).value,
    "dense": lambda x: (
        factored(jaxmc.LowRankDown, x).dense() + factored(jaxmc.LowRankUp, x).dense()
    ),
    "chain": lambda x: jaxmc.MG1Chain(x * BLOCKS).stationary().mean(),
    "process": lambda x: bursty(x).autocorrelation(2) + bursty(x).interval.ppf(0.5),
    "queue": lambda x: queue(x, servers=2).wait.ppf(0.99),
}
MORE_CALLS = {
    "down": lambda x: jaxmc.solve_r(factored(jaxmc.LowRankDown, x)).value,
    "up": lambda x: jaxmc.solve_g(factored(jaxmc.LowRankUp, x)).value,
    "dual": lambda x: jaxmc.bright_dual(x * BLOCKS).sum() + jaxmc.drift(x * BLOCKS),
    "decay": lambda x: jaxmc.MG1Chain(x * BLOCKS).stationary().decay_rate(),
    "busy period": lambda x: jaxmc.MG1Chain(x * BLOCKS).busy_period(),
    "likelihood": lambda x: jaxmc.log_likelihood(bursty(x), np.array([1, 2, 0.5], np.float32)),
    "capacity": lambda x: queue(x, capacity=5).wait.sf(1.0),
    "patience": lambda x: queue(x, jaxmc.exponential(x), patience=jaxmc.exponential(x)).wait.sf(
        1.0
    ),
    "fixed": lambda x: queue(x, jaxmc.Deterministic(x)).wait.sf(1.5),
    "fixed, 2 servers": lambda x: queue(x, jaxmc.Deterministic(x), servers=2).wait.sf(1.5),
    "gamma": lambda x: queue(x, jaxmc.Gamma(2 * x, x / 2)).wait.sf(1.0),
    "batches": lambda x: queue(x, service_batch=(1, 3)).wait.sf(1.0),
    "fluid": lambda x: (
        jaxmc.FluidQueue(x * SWITCHING, x * np.float32([0, 2]), np.float32([1, 1]))
        .solve()
        .level.sf(1.0)
    ),
    "service rate": lambda x: jaxmc.required_service_rate(bursty(x), np.float32(2)),
}
slow = [pytest.param(name, marks=pytest.mark.slow) for name in MORE_CALLS]


def total(name):
    return lambda x: (CALLS | MORE_CALLS)[name](x).sum()


def assert_full_precision(function):
    text = jax.jit(function).trace(np.float32(1)).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize("name", [*CALLS, *slow])
def test_every_product_keeps_full_precision_on_a_gpu(name):
    assert_full_precision(jax.value_and_grad(total(name)))


@pytest.mark.parametrize("name", ["process", pytest.param("chain", marks=pytest.mark.slow)])
def test_so_does_every_product_of_a_second_derivative(name):
    assert_full_precision(jax.hessian(total(name)))


@pytest.mark.parametrize("name", [*CALLS, *slow])
def test_a_success_does_not_trip_debug_nans(name):
    with jax.debug_nans():
        assert np.isfinite(total(name)(np.float32(1)))


def test_nor_do_a_gradient_a_history_or_a_rescue():
    with jax.debug_nans():
        assert jax.grad(lambda s: mm1(1.0, s).number.mean())(2.0) == pytest.approx(-1)
        assert jaxmc.solve_history(chain(0.99, n=2), "R").solution.converged
        assert jaxmc.solve_g(chain(0.9999, "periodic")).converged


def test_an_unstable_member_spoils_only_its_own_gradient():
    def measures(s):
        def of_member(a):
            number = mm1(a, s).number
            return jnp.stack([number.mean(), number.std()])

        return jax.vmap(of_member)(jnp.array([1.0, 4.0]))

    assert jax.grad(lambda s: measures(s)[0, 0])(2.0) == pytest.approx(-1)
    stable, unstable = jax.jacrev(measures)(2.0)
    np.testing.assert_allclose(stable, [-1, -1.5 / 2**0.5])
    assert np.isnan(unstable).all()


def test_a_failure_is_false():
    assert jaxmc.Status.OK
    assert not jaxmc.Status.UNSTABLE


def test_a_subclass_is_checked_and_may_add_fields():
    class Named(jaxmc.MG1Chain):
        name: str = "unnamed"

    assert (Named(BLOCKS).name, Named(BLOCKS, name="web").name) == ("unnamed", "web")
    with pytest.raises(ValueError, match="negative"):
        Named(-BLOCKS)


def test_a_queue_keeps_its_class_when_its_servers_are_traced():
    class Desk(jaxmc.Queue):
        pass

    def build(servers):
        queue = Desk(jaxmc.poisson(1.0), jaxmc.exponential(2.0), servers, max_servers=4)
        assert type(queue) is Desk
        return queue

    assert type(jax.jit(build)(2)) is Desk


def test_a_second_plain_gradient_compiles_nothing_and_sees_its_scope():
    def mean_number(s):
        return mm1(arrival_rate, s).number.mean()

    arrival_rate = 1.0
    jax.value_and_grad(mean_number)(2.0)
    arrival_rate = 1.5
    with compilations() as compiled:
        assert jax.value_and_grad(mean_number)(2.0) == pytest.approx((3, -6))
    assert compiled == []
