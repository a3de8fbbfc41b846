"""Queues with a general law, against references, closed forms and phase-type laws."""

import json
from pathlib import Path

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from jaxmc import (
    BMAP,
    MAP,
    Deterministic,
    Empirical,
    Gamma,
    LogNormal,
    Queue,
    Status,
    Uniform,
    UnstableError,
    Weibull,
    erlang,
    exponential,
    hyperexponential,
    poisson,
)

KINDS = {"lognormal": LogNormal, "gamma": Gamma, "weibull": Weibull}
MODELS = json.loads((Path(__file__).parents[1] / "reference/models.json").read_text())
ROWS = [row for row in MODELS["queues"] if row["service"]["kind"] in KINDS]
T = np.array([0.0, 0.7, 3.0, 12.0])
K = np.arange(8)


def random_blocks(seed, rate, count=2):
    D = np.random.default_rng(seed).random((count, 2, 2)) ** 3 + 0.01
    D[0] -= np.diag(D.sum((0, 2)))
    phases = D.sum(0)[[1, 0], [0, 1]] / (D.sum(0)[0, 1] + D.sum(0)[1, 0])
    return D * rate / (np.arange(count) @ D.sum(2) @ phases)


def assert_same_law(found, exact, tails=True):
    """Inversion has an absolute error, and the rest a relative one."""
    assert_allclose(found.number.pmf(K), exact.number.pmf(K), 1e-9)
    assert_allclose(found.loss_probability, exact.loss_probability, 1e-9)
    for name in "number", "wait", "sojourn":
        assert_allclose(getattr(found, name).mean(), getattr(exact, name).mean(), 1e-9)
    if tails:
        assert_allclose(found.wait.sf(T), exact.wait.sf(T), atol=1e-9)


def assert_same_details(found, exact):
    for name in "number", "wait", "sojourn":
        a, b = getattr(found, name), getattr(exact, name)
        assert_allclose([a.var(), a.moment(3)], [b.var(), b.moment(3)], 1e-9)
        assert_allclose(a.ppf(0.99), b.ppf(0.99), 1e-7)
    assert_allclose(found.sojourn.cdf(T), exact.sojourn.cdf(T), atol=1e-9)
    assert_allclose(found.wait.pdf(T), exact.wait.pdf(T), atol=1e-7)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["name"])
def test_reference(row):
    parameters = dict(row["service"])
    service = KINDS[parameters.pop("kind")](**parameters)
    result = Queue(MAP(row["arrivals"]["D0"], row["arrivals"]["D1"]), service).solve()
    assert_allclose(result.number.mean(), row["number"]["mean"], 1e-8)
    assert_allclose(result.wait.mean(), row["wait"]["mean"], 1e-8)
    assert_allclose(result.wait.sf(row["wait"]["t"]), row["wait"]["sf"], 1e-7)
    assert result.lost_mass < 1e-12


FAMILIES = {
    "MAP/G/1": lambda law, seed, load: Queue(MAP(*random_blocks(seed, load)), law),
    "BMAP/G/1": lambda law, seed, load: Queue(BMAP(random_blocks(seed, load, 4)), law),
    "MAP/G/1/K": lambda law, seed, load: Queue(MAP(*random_blocks(seed, 2 * load)), law, 1, 5),
    "G/PH/1": lambda law, seed, load: Queue(
        law, hyperexponential([0.5, 0.5], [2 / load, 1 / load])
    ),
    "G/M/c": lambda law, seed, load: Queue(law, exponential(1 / (3 * load)), 3),
}


@pytest.mark.parametrize(
    "name",
    [n if n == "MAP/G/1" else pytest.param(n, marks=pytest.mark.slow) for n in FAMILIES],
)
@given(st.integers(0, 10_000), st.floats(0.01, 0.99))
def test_a_gamma_law_of_whole_shape_is_an_erlang_law(name, seed, load):
    found = FAMILIES[name](Gamma(2.0, 0.5), seed, load).solve(terms=1024)
    assert_same_law(found, FAMILIES[name](erlang(2, 2.0), seed, load).solve())


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_all_measures_of_a_whole_shape(name):
    found, exact = (FAMILIES[name](law, 1, 0.7).solve() for law in (Gamma(2, 0.5), erlang(2, 2)))
    assert_same_details(found, exact)
    assert_allclose(found.number.decay_rate(), exact.number.decay_rate(), 1e-9)


@pytest.mark.slow
@given(st.integers(0, 10_000), st.floats(0.05, 0.9), st.floats(0.5, 5))
def test_littles_law_and_the_idle_time_with_batches(seed, load, shape):
    """The levels come from counts of arrivals, and the wait from the work: two routes."""
    result = Queue(BMAP(random_blocks(seed, load, 4)), Gamma(shape, 1 / shape)).solve(terms=1024)
    sf = np.asarray(result.number.sf(np.arange(1500)))
    assert_allclose([sf[0], sf.sum()], [load, load * (result.wait.mean() + 1)], 1e-8)


@given(st.integers(0, 10_000), st.floats(0.01, 3), st.floats(0.5, 5))
def test_flow_balance_in_a_buffer(seed, rate, shape):
    result = Queue(MAP(*random_blocks(seed, rate)), Gamma(shape, 1 / shape), 1, 5).solve(terms=1024)
    assert_allclose(result.throughput, rate * (1 - result.loss_probability), 1e-11)
    assert_allclose(result.number.pmf(K)[0], 1 - result.throughput, 1e-8)
    assert_allclose(result.number.mean(), result.throughput * result.sojourn.mean(), 1e-11)


@pytest.mark.parametrize(("room", "loss"), [(5, 0.035290396), (30, 6.493614e-7)])
def test_md1k(room, loss):
    result = Queue(poisson(0.8), Deterministic(1.0), capacity=room).solve()
    assert_allclose(result.loss_probability, loss, 1e-7)


def test_the_wait_in_md1k_is_erlangs_up_to_a_factor():
    def erlangs(t):
        return sum(
            (0.8 * (k - t)) ** k / mp.factorial(k) * mp.exp(0.8 * (t - k))
            for k in range(int(t) + 1)
        )

    result, t = Queue(poisson(0.8), Deterministic(1.0), capacity=5).solve(), [0, 1, 2.5, 3.9, 4, 7]
    exact = np.array([erlangs(min(x, 4)) / erlangs(4) for x in t], float)
    assert_allclose(result.wait.cdf(t), exact, 1e-12)
    assert_allclose(result.sojourn.ppf(exact[:4]), np.add(t[:4], 1), 1e-9)


def test_gamma_m_1():
    result = Queue(Gamma(1 / 9, 18.0), exponential(1.0)).solve()
    assert_allclose(result.wait.mean(), 7.3322349, 1e-8)
    assert_allclose(result.wait.sf(T), 7.3322349 / 8.3322349 * np.exp(-T / 8.3322349), 1e-7)


def test_g_m_c_against_takacs_formula():
    def transform(s):
        return (1 + 0.8 * s) ** -0.5

    c, result = 3, Queue(Gamma(0.5, 0.8), exponential(1.0), servers=3).solve()
    sigma = optimize.brentq(lambda x: transform(c * (1 - x)) - x, 0, 0.999, xtol=1e-15)
    j = np.arange(1, c + 1)
    a = transform(j)
    terms = special.comb(c, j) / (np.cumprod(a / (1 - a)) * (1 - a))
    waits = 1 / (1 + (1 - sigma) * terms @ ((c * (1 - a) - j) / (c * (1 - sigma) - j)))
    assert_allclose(result.wait.sf(T), waits * np.exp(-c * (1 - sigma) * T), 1e-10)
    assert_allclose(result.number.mean(), 2.5 * (result.wait.mean() + 1), 1e-11)


def test_m_g_inf():
    result, law = Queue(poisson(3.0), LogNormal(0.0, 1.0), np.inf).solve(), stats.lognorm(1)
    assert_allclose(result.number.pmf(K), stats.poisson(3 * law.mean()).pmf(K), 1e-12)
    assert_allclose(result.sojourn.sf(T), law.sf(T), 1e-12)
    assert [result.wait.mean(), result.wait.sf(0.0), result.wait.ppf(0.99)] == [0, 0, 0]


def test_moments_are_exact_where_the_cut_series_falls_short():
    """Takacs' recurrence. The cut takes 4% from the third moment of this law."""
    result = Queue(poisson(0.5), LogNormal(-1.125, 1.5)).solve(terms=16384)
    second, third = np.exp([2.25, 6.75])
    wait = second / 2
    square = 2 * wait**2 + third / 3
    assert_allclose([result.wait.mean(), result.wait.moment(2)], [wait, square], 1e-12)
    sojourn = wait + 1
    variance = 0.25 * (square + 2 * wait + second - sojourn**2) + 0.5 * sojourn
    assert_allclose(result.number.var(), variance, 1e-9)


def test_samples_with_their_jumps_and_kinks():
    """Up to the least sample, the wait is that of M/D/1."""
    samples = np.array([1.0, 1.0, 1.0, 2.0])
    result, t = Queue(poisson(0.4), Empirical(samples)).solve(), np.array([0.3, 0.9, 1.0])
    assert_allclose(result.wait.mean(), 0.4 * np.mean(samples**2), 1e-12)
    assert_allclose(result.wait.cdf(t)[:2], 0.5 * np.exp(0.4 * t[:2]), 1e-8)
    assert_allclose(result.wait.cdf(t)[2], 0.5 * np.exp(0.4), 1e-4)
    assert list(result.sojourn.ppf(np.array([0.01, 0.37]))) == [1, 1]


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_and_members_that_fail():
    def measures(x):
        D = random_blocks(1, 1.0) * x[0]
        result = Queue(MAP(*D), Gamma(x[1], x[2])).solve(terms=256)
        return result.wait.ppf(0.99) + 10 * result.wait.mean(), result.status

    x, h = np.array([0.7, 0.8, 1.1]), 1e-5 * np.eye(3)
    points = np.array([x, *(x + h), *(x - h), [2, 0.8, 1.1], [0.7, 1e-3, 1e3], [0.7, -1, 1]])
    both = jax.jit(jax.vmap(jax.value_and_grad(measures, has_aux=True)))
    (values, status), slopes = jax.device_get(both(points))
    assert_allclose(slopes[0], (values[1:4] - values[4:7]) / 2e-5, 1e-5)
    assert list(status[7:]) == [Status.UNSTABLE, Status.TRUNCATED, Status.INVALID_PROCESS]
    assert np.isnan(values[7:]).all()


def test_derivatives_of_a_buffer_without_arrivals():
    def measures(rate):
        result = Queue(poisson(rate), Gamma(2.0, 0.5), capacity=4).solve(terms=256)
        return result.number.head[0, 0], result.throughput, result.wait.mean()

    assert_allclose(jax.jit(jax.jacfwd(measures))(0.0), [-1, 1, 0.75], 1e-12)


def test_a_quantile_has_its_exact_gradient_and_members_fail_alone():
    """With shape 1 this is M/M/1, whose wait exceeds t with the chance rho exp((rho - 1) t)."""

    def percentile(x):
        result = Queue(poisson(x[0]), Gamma(x[1], 1 / x[1])).solve(terms=256)
        return result.wait.ppf(0.99), result.status

    both = jax.jit(jax.vmap(jax.value_and_grad(percentile, has_aux=True)))
    points = np.array([[0.5, 1], [2, 1], [0.5, 1e-3], [0.5, -1]])
    (values, status), slopes = jax.device_get(both(points))
    assert_allclose([values[0], slopes[0, 0]], [2 * np.log(50), 4 + 4 * np.log(50)], 1e-8)
    assert list(status[1:]) == [Status.UNSTABLE, Status.TRUNCATED, Status.INVALID_PROCESS]
    assert np.isnan(values[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("law", [LogNormal(-2.0, 2.0), Weibull(0.25, 1 / 24), Uniform(0.5, 1.5)])
def test_the_wait_against_a_transform_that_is_integrated_directly(law):
    """The transform of the wait at s = 1, from its density, is that of Pollaczek and Khinchine."""
    result = Queue(poisson(0.8), law).solve()
    z, weights = special.roots_legendre(2000)
    t = 40 * ((z + 1) / 2) ** 4
    weights = weights * 80 * ((z + 1) / 2) ** 3 * np.exp(-t)
    peer = {
        LogNormal: stats.lognorm(2, scale=np.exp(-2)),
        Weibull: stats.weibull_min(0.25, scale=1 / 24),
        Uniform: stats.uniform(0.5, 1),
    }[type(law)]
    pieces = integrate.quad(
        lambda x: np.exp(-x) * peer.sf(x), 0, 50, points=[0.5, 1.5], epsabs=1e-13
    )
    assert_allclose(weights @ result.wait.cdf(t), 0.2 / (1 - 0.8 * pieces[0]), 1e-7)


@pytest.mark.slow
def test_a_heavy_tail_with_phases_is_not_taken_for_a_loss_of_mass():
    twin = MAP([[-1.8, 1], [1, -1.8]], 0.8 * np.eye(2))
    assert_allclose(Queue(twin, LogNormal(-2.0, 2.0)).solve().wait.mean(), 2 * np.exp(4), 1e-10)


@pytest.mark.slow
def test_what_cannot_be_resolved_is_not_guessed():
    batches = Queue(BMAP([[[-0.2]], [[0]], [[0.2]]]), Empirical([0.0, 1, 2])).solve()
    # Up to 1, the work has the cdf 0.6 exp(0.2 x 8 / 9). A third of the services take no time.
    assert_allclose(
        batches.wait.cdf(np.array([0.0, 1.0])), [0.4, 0.1 + 0.4 * np.exp(1.6 / 9)], 1e-4
    )
    crowded = Queue(poisson(1 - 1e-7), Gamma(1.0, 1.0)).solve()
    tails = np.array([0.01, 1e-9])
    assert_allclose(jax.jit(crowded.wait.isf)(tails), [np.log(100) * 1e7, np.nan], 1e-4)
    with pytest.raises(ValueError, match="lost in rounding"):
        crowded.wait.isf(tails)
    with pytest.raises(ValueError, match=r"known only up to.*simulate"):
        Queue(poisson(0.8), LogNormal(-2.0, 2.0)).solve().number.sf(10**5)


@pytest.mark.slow
def test_float32():
    queue = Queue(MAP(*random_blocks(1, 0.8)), LogNormal(-0.5, 1.0))
    narrow = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), queue).solve().wait.ppf(0.99)
    assert narrow.dtype == np.float32
    assert_allclose(narrow, queue.solve().wait.ppf(0.99), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: Queue(BMAP(random_blocks(1, 1.0, 3) * a), LogNormal(-0.3, b)),
        lambda a, b: Queue(MAP(*random_blocks(1, 2.0) * a), Weibull(b, 0.8), capacity=4),
        lambda a, b: Queue(poisson(a), Deterministic(b), capacity=4),
        lambda a, b: Queue(poisson(a), Empirical(b * np.array([0.0, 1, 2.2]))),
        lambda a, b: Queue(Uniform(a, 2 * b), erlang(2, 3 * a)),
        lambda a, b: Queue(Weibull(b, 0.5), exponential(a), servers=4),
        lambda a, b: Queue(poisson(a), Gamma(b, 2.0), np.inf),
    ],
)
def test_every_family_has_gradients_and_lowers_for_cuda(build):
    @jax.jit
    @jax.value_and_grad
    def both(x):
        result = build(*x).solve(terms=256)
        means = result.wait.mean() + result.loss_probability + result.number.var()
        return means + result.sojourn.ppf(0.95) + result.number.pmf(2)

    x, h = np.array([0.6, 0.7]), 1e-5 * np.eye(2)
    assert_allclose(both(x)[1], [(both(x + d)[0] - both(x - d)[0]) / 2e-5 for d in h], 1e-5)
    assert "stablehlo" in both.trace(x).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("queue", "error", "message"),
    [
        (
            Queue(poisson(1e-7), LogNormal(0, 5)),
            ValueError,
            "tail of LogNormal is too long.*simulate",
        ),
        (Queue(poisson(1e-7), Weibull(0.1, 1), 1, 9), ValueError, "too long.*approximate"),
        (Queue(poisson(1), Gamma(1, 1), 1, 10**7), ValueError, "too large.*simulate"),
        (Queue(Gamma(1, 1), exponential(1), 10**5), ValueError, "too large.*simulate"),
        (Queue(poisson(1e12), Gamma(1, 1), np.inf), ValueError, "past the limit"),
        (Queue(poisson(1), Gamma(1, 1), 2), ValueError, "M/G/2 is not covered.*simulate"),
        (Queue(poisson(1), LogNormal(0, 5)), UnstableError, "load is 268337"),
    ],
)
def test_refusals(queue, error, message):
    with pytest.raises(error, match=message):
        queue.solve()
