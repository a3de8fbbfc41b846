"""M/M/c+G, against Erlang A, its integrals in high precision, and simulation."""

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import Deterministic, Empirical, Gamma, Queue, Uniform, exponential, poisson

slow = pytest.mark.slow


def solve(patience, rate=12.0, servers=10, speed=1.0):
    return Queue(poisson(rate), exponential(speed), servers, patience=patience).solve()


def test_the_reference_timeouts():
    found = [solve(Deterministic(d), 340.0, 35, 10.0).abandon_probability for d in (1.0, 0.25)]
    assert_allclose(found, [1.0503103e-6, 0.0020300027], 5e-8)


@slow
def test_the_reference_uniform_patience():
    assert_allclose(solve(Uniform(0.0, 2.0), 10.0).abandon_probability, 0.10793065, 5e-8)


def measures(result, servers):
    return [
        result.abandon_probability,
        result.utilization,
        *result.wait.moment(np.array([1, 2])),
        result.wait.sf(result.wait.mean()),
        result.sojourn.var(),
        *result.sojourn.isf(np.array([0.5, 1e-9])),
        result.number.var(),
        *result.number.sf(servers + np.array([-1, 3])),
        result.number.levels(3).sum() + 1e-9,
    ]


@slow
@given(
    load=st.sampled_from([0.01, 0.7, 0.99, 1.0, 3.0]),
    servers=st.sampled_from([1, 2, 7]),
    mean=st.sampled_from([1e-3, 0.5, 4.0]),
)
@settings(max_examples=12)
def test_a_gamma_law_of_shape_one_is_erlang_a(load, servers, mean):
    general, markovian = (
        measures(solve(law, load * servers, servers), servers)
        for law in (Gamma(1.0, mean), exponential(1 / mean))
    )
    assert_allclose(general, markovian, 1e-8)


def exact(sf, integral, points, rate=12, servers=10):
    """The share that abandons, and the mean wait of the rest. `integral` is that of `sf`."""

    def total(weight):
        return mp.quad(
            lambda x: weight(x) * rate * mp.exp(rate * integral(x) - servers * x), points
        )

    idle = sum(mp.mpf(rate) ** (n - servers + 1) / mp.factorial(n) for n in range(servers))
    idle *= mp.factorial(servers - 1)
    served, gone = idle + total(sf), total(lambda x: 1 - sf(x))
    return float(gone / (served + gone)), float(total(lambda x: x * sf(x)) / served)


def gamma_case(a, scale):
    def sf(x, a=a):
        return mp.gammainc(a, x / scale, regularized=True)

    return Gamma(a, scale), sf, lambda x: x * sf(x) + a * scale * (1 - sf(x, a + 1))


def lognormal_case(sigma):
    def sf(x):
        return mp.ncdf(-mp.log(x) / sigma)

    def integral(x):
        return x * sf(x) + mp.exp(sigma**2 / 2) * mp.ncdf(mp.log(x) / sigma - sigma)

    return jaxmc.LogNormal(0.0, sigma), sf, integral


SAMPLES = [0.0, 0.5, 0.5, 1.0, 2.0]


@slow
@pytest.mark.parametrize(
    ("law", "sf", "integral"),
    [
        gamma_case(0.1, 5.0),
        (jaxmc.erlang(5, 5.0), *gamma_case(5.0, 0.2)[1:]),
        lognormal_case(3.0),
        lognormal_case(0.002),
        (
            Empirical(SAMPLES),
            lambda x: sum(x < s for s in SAMPLES) / mp.mpf(5),
            lambda x: sum(min(x, s) for s in SAMPLES) / 5,
        ),
    ],
    ids=["singular", "phases", "heavy", "narrow", "atoms"],
)
def test_hard_laws_against_high_precision(law, sf, integral):
    result, points = solve(law), [0, 1e-6, 0.01, 0.5, 0.98, 1, 1.02, 2, 4, 30]
    found = [result.abandon_probability, result.wait.mean()]
    assert_allclose(found, exact(sf, integral, points), 1e-9)


def test_a_timeout_that_nobody_reaches_leaves_erlang_c():
    result = solve(Deterministic(1e12), rate=8.0)
    assert_allclose(result.wait.mean(), solve(None, rate=8.0).wait.mean(), 1e-12)
    assert result.abandon_probability == 0


def test_in_deep_overload_all_wait_for_nearly_the_whole_timeout():
    result = solve(Deterministic(30.0), rate=1e4, servers=100, speed=50.0)
    found = result.abandon_probability, result.wait.mean(), result.number.mean()
    assert_allclose(found, [0.5, 30 - 1 / 5000, 100 + 3e5 - 1], 1e-12)


@slow
def test_a_line_that_one_server_takes_ages_to_clear_gets_more_panels():
    """At a load of 1 the offered wait is uniform up to the timeout."""
    result = solve(Deterministic(2e4), rate=1.0, servers=1)
    assert result.terms > 256
    assert_allclose(
        [result.abandon_probability, result.sojourn.sf(1e4)], [1 / 20002, 10001 / 20001]
    )


@slow
def test_the_slopes_in_the_parameters_of_the_patience():
    def total(x):
        laws = Deterministic(x[0]), Uniform(x[0], x[1]), Empirical(x), jaxmc.Weibull(x[0], x[1])
        return sum((r := solve(law)).abandon_probability + r.wait.ppf(0.5) for law in laws)

    x, steps = np.array([0.6, 1.5]), 1e-5 * np.eye(2)
    assert_allclose(jax.grad(total)(x), [(total(x + h) - total(x - h)) / 2e-5 for h in steps], 1e-6)


@slow
def test_a_timeout_agrees_with_simulation():
    queue = Queue(poisson(12.0), exponential(1.0), 10, patience=Deterministic(0.5))
    run, result = jaxmc.simulate(queue, key=jax.random.key(3), customers=200_000), queue.solve()

    def seen(x):
        return np.array(
            [
                x.abandon_probability,
                x.wait.sf(0.3),
                x.sojourn.sf(1.0),
                x.number.sf(14),
                x.number.var(),
            ]
        )

    assert (abs(seen(run) - seen(result)) < 4 * run.standard_error(seen)).all()


def test_the_servers_for_a_timeout_are_the_least_that_do():
    patience = Deterministic(0.25)
    count = jaxmc.required_servers(poisson(340.0), exponential(10.0), 0.1, patience=patience)
    results = (solve(patience, 340.0, servers, 10.0) for servers in (count - 1, count))
    fewer, enough = ((1 - r.abandon_probability) * r.wait.cdf(0.1) for r in results)
    assert fewer < 0.99 <= enough


@slow
def test_the_same_count_under_vmap():
    def count(rate):
        return jaxmc.required_servers(
            poisson(rate), exponential(1.0), 0.1, patience=Uniform(0.0, 1.0)
        )

    assert_allclose(jax.vmap(count)(np.array([3.0, -1.0, 90.0])), [count(3.0), np.nan, count(90.0)])


def test_too_many_samples_are_refused():
    with pytest.raises(ValueError, match="too large to solve"):
        solve(Empirical(np.arange(200_000.0)))
