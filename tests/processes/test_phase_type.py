import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxmc import Deterministic, PhaseType, Status, coxian, erlang, exponential, hyperexponential

KEY = jax.random.key(0)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_erlang_is_scipys_gamma(unit):
    law, gamma = erlang(3, 2 / unit), stats.gamma(3, scale=unit / 2)
    t, q = unit * np.array([-1, 0, 1e-9, 1, 100]), np.array([0, 1e-30, 0.3, 0.99, 1])
    for name in "pdf", "cdf", "sf", "logpdf", "logsf":
        assert_allclose(getattr(law, name)(t), getattr(gamma, name)(t), 1e-12, err_msg=name)
    for name in "ppf", "isf":
        assert_allclose(getattr(law, name)(q), getattr(gamma, name)(q), 1e-12, err_msg=name)
    assert_allclose(law.moment([0, 1, 4]), [gamma.moment(k) for k in (0, 1, 4)], 1e-13)
    assert_allclose([law.var(), law.std(), law.scv()], [gamma.var(), gamma.std(), 1 / 3], 1e-13)


def test_the_log_density_outlives_the_density():
    t = np.array([1e-30, 1e3, 1e5, 1e9, 1e30])
    assert_allclose(erlang(3, 2.0).logpdf(t), stats.gamma(3, scale=0.5).logpdf(t), 1e-12)


def test_stiff_mixture_keeps_its_far_tail_and_its_quantiles():
    p, rates = np.array([0.5, 0.5 - 1e-9, 1e-9]), np.array([1e6, 1.0, 1e-6])
    law, t = hyperexponential(p, rates), np.array([1e-6, 1e-2, 10, 1e6, 1e8])
    sf = np.exp(-np.outer(t, rates)) @ p
    assert_allclose(law.sf(t), sf, 1e-12)
    assert_allclose(law.isf(sf), t, 1e-11)


@given(st.integers(0, 10_000))
def test_quantiles_invert_the_cdf_of_random_stiff_laws(seed):
    random = np.random.default_rng(seed)
    law = coxian(10 ** random.uniform(-4, 4, 3), random.random(2))
    q = np.array([1e-12, 0.01, 0.5, 0.9, 1 - 1e-9])
    assert_allclose(law.cdf(law.ppf(q)), q, 1e-11)
    assert_allclose(law.sf(law.isf(q)), q, 1e-11)


def test_a_long_erlang_law():
    t = np.array([40.0, 100, 300])
    assert_allclose(erlang(100, 1.0).pdf(t), stats.gamma(100).pdf(t), 1e-10)


@pytest.mark.parametrize(("scv", "order"), [(1 / 3, 3), (0.4, 3), (0.5, 2), (1, 2), (1e4, 2)])
def test_from_mean_scv(scv, order):
    law = PhaseType.from_mean_scv(5.0, scv)
    assert law.order == order
    assert_allclose([law.mean(), law.scv()], [5, scv], 1e-12)


def test_from_mean_scv_is_smooth_through_the_exponential_law():
    slope = jax.jit(jax.vmap(jax.grad(lambda c: PhaseType.from_mean_scv(3.0, c).var())))
    assert_allclose(slope(np.array([0.5, 1.0, 7.0, 0.4])), [9, 9, 9, np.nan], 1e-12)


def test_rescaling_keeps_the_shape():
    law = coxian([3.0, 1, 2], [0.5, 0.2])
    assert_allclose(law.mean(), 1 / 3 + 0.5 + 0.1 / 2)
    assert_allclose([law.with_mean(7).mean(), law.with_rate(4).mean()], [7, 0.25])
    assert_allclose(law.with_mean(7).scv(), law.scv())


def test_a_percentile_has_exact_gradients_and_a_bad_member_gets_nan():
    percentile = jax.jit(jax.vmap(jax.value_and_grad(lambda rate: erlang(3, rate).ppf(0.99))))
    value, slope = percentile(np.array([2.0, -1.0]))
    exact = stats.gamma(3).ppf(0.99)
    assert_allclose([value, slope], [[exact / 2, np.nan], [-exact / 4, np.nan]], 1e-12)
    assert "stablehlo" in (
        percentile.trace(np.ones(2)).lower(lowering_platforms=("cuda",)).as_text()
    )


def test_samples_follow_a_cyclic_law():
    law = PhaseType([0.2, 0.8, 0], [[-3, 1, 1], [2, -2, 0], [0, 4, -5]])
    draws = np.asarray(law.sample(KEY, (2, 10_000)))
    assert stats.kstest(draws.ravel(), law.cdf).pvalue > 0.01
    assert abs(np.corrcoef(draws[0, 1:], draws[0, :-1])[0, 1]) < 0.03
    assert (draws == law.sample(KEY, (2, 10_000))).all()


def test_float32_stays_float32_and_keeps_a_stiff_tail():
    law = hyperexponential([0.3, 0.7], np.float32([1e3, 1e-3]))
    values = law.sf(2e4), law.ppf(0.99), law.with_mean(2.0).T
    assert {value.dtype for value in values} == {np.dtype("float32")}
    assert_allclose(values[:2], [0.7 * np.exp(-20), 1e3 * np.log(70)], 2e-5)


BAD = [
    ([0.5, 0.4], [[-1, 0], [0, -1]], "alpha sums to 0.9"),
    ([1.5, -0.5], [[-1, 0], [0, -1]], r"alpha\[1\] is -0.5"),
    ([1, 0], [[-1, -0.5], [0, -1]], r"T\[0, 1\] is -0.5"),
    ([1, 0], [[-1, 0], [np.nan, -1]], r"T\[1, 0\] is nan"),
    ([1, 0], [[-1, 2], [0, -1]], "row 0 of T sums to 1"),
    ([1, 0], [[-1, 0.5], [0, 0]], "phase 1 of T has no path to an exit"),
    ([1, 0], [[-0.3, 0.1 + 0.2], [0.3, -0.1 - 0.2]], "phase 0 of T has no path to an exit"),
]


@jax.jit
def traced(alpha, T):
    law = PhaseType(alpha, T)
    return law.status, jnp.array([law.mean(), law.sf(1.0), law.sample(KEY)])


@pytest.mark.parametrize(("alpha", "T", "message"), BAD)
def test_an_invalid_law_is_named_or_under_a_trace_is_nan(alpha, T, message):
    with pytest.raises(ValueError, match=message):
        PhaseType(alpha, T)
    status, values = traced(np.array(alpha, float), np.array(T, float))
    assert status == Status.INVALID_PROCESS
    assert np.isnan(values).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exponential(0), "rate is 0"),
        (lambda: exponential([1, 2]), "one number"),
        (lambda: erlang(2.5, 1), "k must be an integer"),
        (lambda: erlang(10**9, 1), "past the limit"),
        (lambda: coxian([1, 2], [1.2]), r"continuation\[0\] is 1.2"),
        (lambda: hyperexponential([1], [1, 2]), "one for each rate"),
        (lambda: PhaseType([1], [[-1, 1]]), "square"),
        (lambda: PhaseType([], []), "non-empty"),
        (lambda: PhaseType.from_mean_scv(1, 0.1, order=3), "raise the order"),
        (lambda: PhaseType.from_mean_scv(1, 1e-9), "past the limit"),
        (lambda: exponential(1).ppf(99), "0.99"),
        (lambda: exponential(1).moment(0.5), "whole number"),
        (lambda: exponential(1).with_mean(-1), "mean is -1"),
        (lambda: Deterministic(np.inf), "value is inf"),
        (lambda: jax.vmap(exponential)(np.ones(2)).mean(), "batch of models"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_model_does_not_change_with_the_array_it_came_from():
    T = np.array([[-2.0]])
    law = PhaseType([1], T)
    T[0, 0] = -5
    assert law.T[0, 0] == -2


def test_reprs_of_values_gradients_batches_and_tracers():
    assert repr(exponential(2.0)) == "PhaseType(alpha=[1], T=[[-2]])"
    assert "T=[[0.25]]" in repr(jax.jit(jax.grad(PhaseType.mean))(exponential(2.0)))
    assert repr(jax.vmap(Deterministic)(np.array([1.0, 2]))) == "Deterministic(value=[1, 2])"
    shown = []
    jax.eval_shape(lambda rate: shown.append(repr(exponential(rate))), 1.0)
    assert "Tracer" in shown[0]


def test_deterministic():
    law = Deterministic(2.0)
    assert_allclose(law.moment([0, 1, 3]), [1, 2, 8])
    assert_allclose(law.sf(np.array([1.9, 2, 2.1])), [1, 0, 0])
    assert_allclose([law.scv(), law.ppf(0.3), law.with_rate(4).value], [0, 2, 0.25])
    assert_allclose(law.sample(KEY, 2), [2, 2])
    bad = jax.jit(Deterministic)(-1.0)
    assert bad.status == Status.INVALID_PROCESS
    assert np.isnan([bad.mean(), bad.cdf(1.0), bad.ppf(0.5)]).all()
