import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import Queue, exponential, poisson, solve_for
from jaxmc.optimize.inverse import locate


def mean_wait(rate, speed=2.0):
    return Queue(poisson(rate), exponential(speed)).solve().wait.mean()


def greatest_rate(speed, wait=2.0, start=1.0):
    """In M/M/1 it is wait speed^2 / (1 + wait speed)."""
    return solve_for(lambda rate: mean_wait(rate, speed), wait, start)


@pytest.mark.parametrize("start", [1e-9, 1.0, 1.6, 1.999999, 2.0, 500.0])
def test_the_greatest_rate_from_any_start_stable_or_not(start):
    assert_allclose(greatest_rate(2.0, start=start), 1.6, 1e-11)


@pytest.mark.parametrize("wait", [1e-9, 1e6])
def test_a_target_near_either_end_of_the_stable_rates(wait):
    assert_allclose(greatest_rate(2.0, wait), 4 * wait / (1 + 2 * wait), 1e-11)


@pytest.mark.parametrize("start", [0.01, 1.6, 50.0])
def test_a_falling_measure_whose_unstable_side_is_below(start):
    assert_allclose(solve_for(lambda speed: mean_wait(1.6, speed), 2.0, start), 2.0, 1e-11)


def test_the_slope_in_the_speed_and_in_the_target():
    value, slopes = jax.value_and_grad(greatest_rate, (0, 1))(2.0, 2.0)
    assert_allclose([value, *slopes], [1.6, 0.96, 0.16], 1e-9)


@pytest.mark.slow
def test_under_jit_and_vmap_a_bad_member_spoils_only_itself():
    def with_slope(wait):
        return jax.jvp(lambda speed: greatest_rate(speed, wait, start=3.0), (2.0,), (1.0,))

    found = jax.jit(jax.vmap(with_slope))(np.array([2.0, -1.0, np.nan, 0.5]))
    assert_allclose(found, [[1.6, np.nan, np.nan, 1], [0.96, np.nan, np.nan, 0.75]], 1e-9)


def cube_root(a):
    return solve_for(lambda x: x**3 / a, 1.0, 1.0)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, jax.jit, lambda f: lambda a: jax.vmap(f)(a[None])[0]]
)
def test_three_derivatives_whether_values_are_hidden_or_not(wrap):
    function, found = wrap(cube_root), []
    for differentiate in (jax.grad, jax.jacfwd, jax.grad):
        function = differentiate(function)
        found.append(function(jnp.asarray(8.0)))
    assert_allclose(found, [1 / 12, -1 / 144, 5 / 3456], 1e-9)


def test_under_grad_alone_the_measure_may_branch_on_values():
    def root(a):
        return solve_for(lambda x: a * x if x > 1 else a * x * x, 12.0, 0.5)

    assert_allclose(jax.value_and_grad(root)(3.0), [4, -4 / 3], 1e-9)


@given(
    root=st.floats(-20, 20),
    power=st.floats(0.05, 8),
    sign=st.sampled_from([-1, 1]),
    target=st.sampled_from([-3.0, 0.0, 1e-12, 7.0]),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
)
@settings(max_examples=100)
def test_any_monotone_shape(root, power, sign, target, scale):
    def measure(x):
        return target + sign * (abs(target) or scale) * np.expm1(power * (np.log(x) - root))

    assert_allclose(np.log(solve_for(measure, target, 1.0)), root, atol=1e-9)


@given(
    root=st.floats(-20, 20),
    slope=st.floats(0.1, 10),
    jump=st.sampled_from([0, 0.1, 3, np.inf]),
    room=st.floats(0.5, 30),
)
def test_the_search_finds_roots_and_jumps_beside_a_region_without_values(root, slope, jump, room):
    def measure(x):
        u = np.log(x)
        value = np.exp(slope * (u - root) + (jump if u >= root else -jump / 7))
        return value if u * np.sign(root) < abs(root) + room else np.nan

    search, _ = locate(measure, np.ones(()), np.ones(()))
    assert search.root.found
    assert_allclose(search.root.x, root, atol=1e-9)
    assert search.is_exact == (jump == 0)


@pytest.mark.slow
def test_a_measure_in_float32_is_followed_to_its_own_digits():
    found = solve_for(lambda x: mean_wait(np.float32(x), np.float32(2)), 2.0, 1.0)
    assert_allclose(found, 1.6, 1e-5)


def solved(rate):
    return Queue(poisson(rate), exponential(2.0)).solve()


@pytest.mark.parametrize(
    ("measure", "target", "message"),
    [
        (lambda x: solved(x).sojourn.mean(), 0.4, "out of reach, as far as x = "),
        (lambda x: solved(x).utilization, 1.5, "out of reach up to x = 2, .* no steady state"),
        (lambda x: np.exp(-x), 0.0, "out of reach"),
        (lambda x: -np.expm1(-x), 1.0, "out of reach"),
        (np.floor, 2.5, "jumps over that at x = 3"),
        (lambda x: 1.0, 2.0, "does not change"),
        (lambda x: jaxmc.erlang(0, x).mean(), 1.0, "no value .* k must be at least 1"),
        (np.sqrt, np.nan, "target is nan"),
        (3.0, 1.0, "must be a function"),
    ],
)
def test_what_has_no_answer_is_an_error(measure, target, message):
    with pytest.raises(ValueError, match=message):
        solve_for(measure, target, 1.0)


def test_a_bad_start_or_shape_is_named():
    with pytest.raises(ValueError, match="start is 0"):
        solve_for(np.sqrt, 1.0, 0.0)
    with pytest.raises(ValueError, match=r"one number, got shape \(2,\)"):
        solve_for(lambda x: np.array([x, x]), 1.0, 1.0)
