import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxmc
from jaxmc import Empirical, Gamma, LogNormal, Status, Uniform, Weibull

KEY = jax.random.key(0)
Q = np.array([0, 1e-30, 0.3, 0.5, 0.99, 1])
PAIRS = {
    "gamma": lambda a, unit: (Gamma(a, unit), stats.gamma(a, scale=unit)),
    "lognormal": lambda a, unit: (LogNormal(np.log(unit), 1 / a), stats.lognorm(1 / a, scale=unit)),
    "weibull": lambda a, unit: (Weibull(a, unit), stats.weibull_min(a, scale=unit)),
    "uniform": lambda a, unit: (Uniform(unit, unit + a * unit), stats.uniform(unit, a * unit)),
}


@jax.jit
def measures(law, t):
    curves = {name: getattr(law, name)(t) for name in ("pdf", "cdf", "sf", "logpdf", "logsf")}
    return curves, law.ppf(Q), law.isf(Q), law.moment([0, 1, 3]), law.var()


@pytest.mark.parametrize("name", PAIRS)
@given(st.sampled_from([0.3, 1.0, 2.2, 60.0]), st.sampled_from([1e-6, 1.0, 1e6]))
def test_a_law_is_scipys(name, shape, unit):
    law, peer = PAIRS[name](shape, unit)
    far = [] if name == "uniform" else [peer.ppf(1e-20), peer.isf(1e-100)]
    t = np.resize([-1, 0, *peer.ppf([0.01, 0.5, 0.9]), *far], 7)
    curves, lower, upper, moments, var = measures(law, t)
    for key, values in curves.items():
        # An absolute error in the logarithm is a relative one in the density.
        floor = 1e-13 if key == "logpdf" else 0
        with np.errstate(divide="ignore"):
            assert_allclose(values, getattr(peer, key)(t), 1e-10, floor, err_msg=key)
    assert_allclose([lower, upper], [peer.ppf(Q), peer.isf(Q)], 1e-11)
    mean, variance, skew = peer.stats("mvs")
    third = skew * variance**1.5 + 3 * mean * variance + mean**3
    assert_allclose([*moments, var], [1, mean, third, variance], 1e-9)


def test_logarithms_outlive_underflow_and_an_overflowing_moment_is_inf():
    t = np.resize([1e4, np.inf], 7)
    exact = mpmath.log(mpmath.gammainc(2.5, 1e4, regularized=True))
    assert_allclose(measures(Gamma(2.5, 1.0), t)[0]["logsf"][:2], [float(exact), -np.inf], 1e-13)
    assert_allclose(measures(Weibull(2.0, 1.0), t)[0]["logsf"][:2], [-1e8, -np.inf], 1e-13)
    far = np.exp([30, 32, 33, 40, 100, 500, np.inf])
    assert_allclose(
        measures(LogNormal(0.0, 1.0), far)[0]["logsf"], stats.lognorm(1).logsf(far), 1e-14
    )
    moments, var = measures(LogNormal(0.0, 20.0), t)[3:]
    assert_allclose([*moments, var], [1, np.exp(200), np.inf, np.inf], 1e-13)


@pytest.mark.slow
def test_the_gamma_law_has_second_derivatives_in_its_shape():
    hessian = jax.jit(jax.hessian(lambda a: Gamma(a, 1.0).sf(np.array([0.5, 6.0]))))(2.5)
    exact = [
        mpmath.diff(lambda a, x=x: mpmath.gammainc(a, x, regularized=True), 2.5, 2)
        for x in (0.5, 6.0)
    ]
    assert_allclose(hessian, np.array(exact, float), 1e-11)


@pytest.mark.parametrize(
    "kind",
    [LogNormal, *(pytest.param(k, marks=pytest.mark.slow) for k in (Gamma, Weibull, Uniform))],
)
def test_gradients_and_a_bad_member(kind):
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def measure(x):
        law = kind(x[0], x[1])
        return law.with_mean(2.0).ppf(0.9) + law.sf(np.array([0.0, 1.0])).sum()

    x, h = np.array([0.7, 1.6]), 1e-6 * np.eye(2)
    values, slopes = map(np.asarray, measure(np.array([x, *(x + h), *(x - h), [0.7, -1]])))
    assert_allclose(slopes[0], (values[1:3] - values[3:5]) / 2e-6, 1e-6)
    assert np.isnan([values[5], slopes[5, 1]]).all()


@pytest.mark.parametrize("name", PAIRS)
def test_samples_follow_the_law_and_the_law_can_be_saved(name, tmp_path):
    law, peer = PAIRS[name](0.8, 3.0)
    assert stats.kstest(law.sample(KEY, 5000), peer.cdf).pvalue > 0.01
    jaxmc.save_model(tmp_path / "law.json", law)
    chex.assert_trees_all_equal(jaxmc.load_model(tmp_path / "law.json"), law, strict=True)


def test_empirical(tmp_path):
    samples = np.array([4.0, 0, 1, 1, 9, 2, 3, 5, 7, 6])
    law, t = Empirical(samples), np.array([-1, 0, 1, 1.5, 9])
    assert_allclose(law.cdf(t), [0, 0.1, 0.3, 0.3, 1])
    assert_allclose(law.ppf(np.array([0, 0.1, 0.3, 0.31, 1])), [0, 0, 1, 2, 9])
    assert_allclose(law.isf(np.array([0, 0.1, 0.7, 0.69, 1])), [9, 7, 1, 2, 0])
    assert_allclose([law.moment(3), law.var()], [np.mean(samples**3), samples.var()])
    assert set(np.asarray(law.sample(KEY, 200))) == set(samples)
    assert_allclose(jax.jit(jax.grad(lambda law: law.ppf(0.95)))(law).samples, samples == 9)
    jaxmc.save_model(tmp_path / "law.json", law)
    assert_allclose(jaxmc.load_model(tmp_path / "law.json").samples, samples)


def test_a_step_below_0_counts_as_0():
    stepped = jax.tree.map(lambda x: np.asarray(x) - 0.01, Uniform(0.0, 2.01))
    assert_allclose(stepped.mean(), 1)
    assert jax.tree.map(np.negative, stepped).status == Status.INVALID_PROCESS


def test_float32_stays_float32():
    law, peer = Gamma(np.float32(400), 0.5), stats.gamma(400, scale=0.5)
    values = law.sf(np.array([150, 200, 280]))
    assert values.dtype == jnp.float32
    assert_allclose(values, peer.sf([150, 200, 280]), 3e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gamma(0, 1), "shape is 0"),
        (lambda: Gamma([1, 2], 1), "one number"),
        (lambda: LogNormal(np.nan, 1), "mu is nan"),
        (lambda: LogNormal(0, -1), "sigma is -1"),
        (lambda: Weibull(1, np.inf), "scale is inf"),
        (lambda: jax.jit(lambda scale: Weibull(-2, scale))(1.0), "shape is -2"),
        (lambda: Uniform(-1, 1), "low is -1"),
        (lambda: Uniform(2, 2), "above low"),
        (lambda: Empirical([]), "non-empty"),
        (lambda: Empirical([1, -2]), r"samples\[1\] is -2"),
        (lambda: Empirical([0, 0]), "every sample is 0"),
        (lambda: Empirical(np.array([1, 2], "m8[s]")), "timedelta64"),
        (lambda: Empirical(np.ma.masked_less([1, 2], 2)), "masked"),
        (lambda: jax.vmap(Gamma)(np.ones(2), np.ones(2)).mean(), "batch of models"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
