import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxmc import GIM1Chain, MG1Chain, QBDChain

LOADS = np.array([0.01, 0.3, 0.9, 0.999, 0.9999])


def mm1(load):
    return QBDChain(1.0, -1 - load, load, continuous=True)


def as_mg1(load):
    return MG1Chain(jnp.array([1, -1 - load, load]).reshape(3, 1, 1), continuous=True)


def as_gim1(load):
    return GIM1Chain(jnp.array([load, -1 - load, 1]).reshape(3, 1, 1), continuous=True)


@pytest.mark.parametrize("chain", [mm1, as_mg1, as_gim1])
def test_mm1_mean_slope_busy_period_and_a_tail_of_1e_30(chain):
    def measures(load, k):
        law = chain(load).stationary()
        return law.mean(), (law.sf(k), chain(load).busy_period()[0])

    k = np.ceil(np.log(1e-30) / np.log(LOADS))
    run = jax.jit(jax.vmap(jax.value_and_grad(measures, has_aux=True)))
    (mean, (tail, busy)), slope = run(LOADS, k)
    assert_allclose(mean, LOADS / (1 - LOADS), rtol=1e-10)
    assert_allclose(slope, (1 - LOADS) ** -2, rtol=1e-10)
    assert_allclose(tail, LOADS ** (k + 1), rtol=1e-9)
    assert_allclose(busy, 1 / (1 - LOADS), rtol=1e-10)


def test_pollaczek_khinchine_mean_and_slope():
    def mean(load):
        counts = np.arange(24)
        A = (jnp.exp(-load) * load ** counts.astype(float) / special.factorial(counts)).reshape(
            -1, 1, 1
        )
        return MG1Chain(A, A[0], A[1:], A[0]).stationary().mean()

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(mean)))(LOADS)
    assert_allclose(value, LOADS + LOADS**2 / (2 * (1 - LOADS)), rtol=1e-10)
    assert_allclose(slope, 1 + LOADS * (2 - LOADS) / (2 * (1 - LOADS) ** 2), rtol=1e-10)


def test_any_argument_is_treated_as_scipy_does():
    law, exact = mm1(0.8).stationary(), stats.geom(0.2, loc=-1)
    k = np.array([[-np.inf, -3, -0.5, 0], [1, 2.5, 40, 3000], [1e18, 1e300, np.inf, np.nan]])
    assert_allclose(law.pmf(k), np.where(k == np.inf, 0, exact.pmf(np.minimum(k, 1e18))), 1e-11)
    assert_allclose(law.cdf(k), exact.cdf(k), rtol=1e-11)
    assert_allclose(law.sf(k), exact.sf(k), rtol=1e-11)
    q = np.array([0, 1e-9, 0.3, 0.99, 1 - 1e-12, 1, np.nan])
    assert_array_equal(law.ppf(q), exact.ppf(q))
    assert_array_equal(law.ppf(law.cdf(np.arange(7))), np.arange(7))
    assert_array_equal(law.isf([0, 1e-100, 1]), [np.inf, 1031, -1])
    assert_allclose([law.var(), law.moment(3), law.decay_rate()], [20, exact.moment(3), 0.8])
    assert repr(law) == "LevelDistribution(mean=4)"


@pytest.mark.parametrize("load", [0.01, 1.0, 50.0])
def test_long_finite_chain_neither_overflows_nor_loses_small_values(load):
    law = QBDChain(1.0, -1 - load, load, levels=1001, continuous=True).stationary()
    k = np.arange(1001)
    exact = special.softmax(k * np.log(load))
    assert_allclose(law.pmf(k), exact, rtol=1e-10, atol=1e-290)
    assert_allclose(law.cdf(k), exact.cumsum(), rtol=1e-10, atol=1e-290)
    assert_allclose(law.sf(k - 1), exact[::-1].cumsum()[::-1], rtol=1e-10, atol=1e-290)
    assert_allclose(law.var(), exact @ (k - exact @ k) ** 2, rtol=1e-10)
    assert (law.ppf(1), law.sf(1000), law.pmf(1001), law.decay_rate()) == (1000, 0, 0, 0)


def test_a_chain_that_only_climbs_from_level_0():
    law = MG1Chain(np.reshape([0.4, 0.6], (2, 1, 1)), B0=0.5, B=[0.25, 0.25], C=0.4).stationary()
    assert_allclose(law.pmf(np.arange(4)), np.array([8, 10, 5, 0]) / 23)


def test_float32_stays_float32():
    law = QBDChain(*np.float32([1, -1.5, 0.5]), continuous=True).stationary()
    values = jax.jit(lambda law: (law.mean(), law.sf(60), law.ppf(0.9), law.decay_rate()))(law)
    assert {value.dtype for value in values} == {np.dtype(np.float32)}
    assert_allclose(values, [1, 0.5**61, 3, 0.5], rtol=1e-4)
