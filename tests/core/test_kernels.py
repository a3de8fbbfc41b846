"""A kernel has the derivatives of its function, and contains a failed member's NaN."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.core.compiling import compiler_options
from jaxmc.core.kernels import kernel


def plain(a, s, count, *, power):
    """NaN if a > s. One output depends on s alone, and one is a whole number."""
    return {"root": jnp.sqrt(s - a) ** power * count, "shared": s**3, "count": count + 1}


compiled = kernel(plain)
LOADS = np.array([1.0, 1.5])


def total(function):
    def loss(s, loads):
        found = jax.vmap(lambda a: function(a, s, 2, power=3))(loads)
        return (found["root"] * found["shared"]).sum()

    return loss


@pytest.mark.parametrize(
    "transform",
    [
        jax.grad,
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.grad(jax.jit(f), (0, 1)),
        lambda f: jax.jit(jax.grad(jax.grad(f))),
        lambda f: jax.jit(jax.grad(jax.jacfwd(f))),
        lambda f: jax.jit(jax.hessian(jax.jit(f))),
        lambda f: jax.jit(jax.grad(jax.checkpoint(f))),
        lambda f: jax.jit(lambda s, a: jax.vmap(jax.grad(f), (0, None))(s + a, a)),
        lambda f: jax.jit(jax.grad(lambda s, a: jax.lax.map(lambda t: f(t, a), s + a).sum())),
        lambda f: jax.grad(lambda s, a: jax.jit(jax.vmap(f, (0, None)))(s + a, a).sum()),
    ],
)
def test_derivatives_are_those_of_the_function(transform):
    found, expected = (transform(total(f))(2.0, LOADS) for f in (compiled, plain))
    chex.assert_trees_all_close(found, expected, rtol=1e-13)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_failed_member_spoils_only_its_own_gradient(wrap):
    @wrap
    def roots(s):
        return jax.vmap(lambda a: compiled(a, s, 2, power=1)["root"])(np.array([1.0, 4.0]))

    assert jax.grad(lambda s: roots(s)[0])(2.0) == pytest.approx(1)
    assert np.isnan(jax.grad(lambda s: roots(s)[1])(2.0))
    np.testing.assert_allclose(jax.jacrev(roots)(2.0), [1, np.nan])
    assert jax.hessian(lambda s: roots(s)[0])(2.0) == pytest.approx(-0.5)


def test_a_cotangent_that_is_zero_by_chance_keeps_its_second_derivative():
    miss = jax.hessian(lambda s: (compiled(1.0, s, 2, power=1)["root"] - 2) ** 2)
    assert miss(2.0) == pytest.approx(2)


def test_a_flag_of_the_user_is_not_overridden(monkeypatch):
    name, options_now = "xla_cpu_parallel_codegen_split_count", compiler_options.__wrapped__
    monkeypatch.setenv("XLA_FLAGS", "")
    usual = options_now()
    monkeypatch.setenv("XLA_FLAGS", f"--{name}=7")
    assert usual.keys() - options_now().keys() == {name}
