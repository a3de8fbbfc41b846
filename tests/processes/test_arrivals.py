import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm, null_space

from jaxmc import BMAP, MAP, Deterministic, Status, erlang, mmpp, poisson, renewal, superposition

KEY = jax.random.key(0)
BURSTY = mmpp([[-1, 1], [0.1, -0.1]], [10, 0.5])


def random_blocks(seed, count):
    D = np.random.default_rng(seed).random((count, 2, 2)) ** 3
    D[0] -= np.diag(D.sum((0, 2)))
    return D


@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_measures_agree_with_the_textbook_formulas(seed, unit):
    D0, D1 = random_blocks(seed, 2) / unit
    phases = null_space((D0 + D1).T, 1e-9)[:, 0]
    phases /= phases.sum()
    rate, M = phases @ D1.sum(1), np.linalg.inv(-D0)
    alpha, P = phases @ D1 / rate, M @ D1
    variance = 2 * (alpha @ M @ M).sum() - rate**-2
    joint = np.array([(alpha @ M @ np.linalg.matrix_power(P, k) @ M).sum() for k in (1, 5)])

    process = MAP(D0, D1)
    assert_allclose(process.phase_probabilities, phases, 1e-8)
    assert_allclose([process.rate, process.mean(), process.var()], [rate, 1 / rate, variance], 1e-8)
    correlations = [1, *(joint - rate**-2) / variance]
    assert_allclose(process.autocorrelation([0, 1, -5]), correlations, atol=1e-9)
    assert_allclose(process.pdf(unit), (alpha @ expm(D0 * unit) @ D1).sum(), 1e-8)


def test_a_decayed_correlation_keeps_its_digits():
    first, second, far = BURSTY.autocorrelation([1, 2, 200])
    assert_allclose(far, first * (second / first) ** 199, 1e-10)


def test_renewal_and_interval_undo_each_other():
    process = renewal(erlang(2, 3.0))
    assert_allclose(process.interval.T, erlang(2, 3.0).T)
    assert_allclose(process.autocorrelation([0, 1, 2]), [1, 0, 0], atol=1e-15)
    assert_allclose(process.rate, 1.5)


def test_superposition():
    merged = superposition(BURSTY, poisson(2.0))
    assert_allclose(merged.blocks, mmpp([[-1, 1], [0.1, -0.1]], [12, 2.5]).blocks)
    batches = superposition(BMAP(random_blocks(0, 3)), erlang(2, 3.0))
    assert isinstance(batches, BMAP)
    assert_allclose(batches.rate, BMAP(random_blocks(0, 3)).rate + 1.5)


def test_rescaling_keeps_the_correlation():
    fast = BURSTY.with_rate(1e6)
    assert_allclose(fast.rate, 1e6)
    assert_allclose(fast.autocorrelation([0, 1, 2]), BURSTY.autocorrelation([0, 1, 2]))


def test_a_sampled_path_has_the_moments_and_the_correlation():
    x = np.asarray(BURSTY.sample(KEY, 400_000))
    measured = [x.mean(), x.var(), np.corrcoef(x[1:], x[:-1])[0, 1]]
    assert_allclose(measured, [BURSTY.mean(), BURSTY.var(), BURSTY.autocorrelation()], 0.02)


def test_batches():
    process = BMAP([[[-4.0]], [[1.0]], [[0.0]], [[3.0]]])
    assert_allclose([process.rate, process.mean(), process.mean_batch_size], [10, 0.25, 2.5])
    intervals, sizes = map(np.asarray, process.sample(KEY, 50_000))
    assert_allclose(intervals.mean(), 0.25, 0.02)
    assert_allclose(np.bincount(sizes) / len(sizes), [0, 0.25, 0, 0.75], atol=0.01)


def test_gradients_at_a_silent_phase():
    def measure(x):
        process = mmpp(jnp.array([[-1.0, 1], [2, -2]]) * x[0], x[1:])
        return process.autocorrelation(2) + process.scv()

    both = jax.jit(jax.value_and_grad(measure))
    x, h = np.array([0.1, 3.0, 0.0]), 1e-6
    ahead = [
        (4 * both(x + d)[0] - both(x + 2 * d)[0] - 3 * both(x)[0]) / (2 * h) for d in h * np.eye(3)
    ]
    assert_allclose(both(x)[1], ahead, 1e-6)


@jax.jit
def traced(D0, D1):
    process = MAP(D0, D1)
    return process.status, jnp.array([process.rate, process.mean(), process.autocorrelation()])


@pytest.mark.parametrize(
    ("D0", "D1", "message"),
    [
        ([[-2, 1], [1, -2]], [[1, 0], [2, -1]], r"D1\[1, 1\] is -1"),
        ([[0, -1], [1, -2]], [[1, 0], [0, 1]], r"D0\[0, 1\] is -1"),
        ([[-2, 1], [1, -2]], [[1, 0], [0, 1.5]], r"row 1 of D0 \+ D1 sums to 0.5.*-2.5"),
        ([[-2, 1], [1, -2]], [[np.inf, 0], [0, 1]], r"D1\[0, 0\] is inf"),
        ([[-1, 0], [0, -2]], [[1, 0], [0, 2]], "never reach each other"),
        ([[-2, 1], [0, 0]], [[1, 0], [0, 0]], "arrivals stop for good once phase 1"),
    ],
)
def test_an_invalid_process_is_named_or_under_a_trace_is_nan(D0, D1, message):
    with pytest.raises(ValueError, match=message):
        MAP(D0, D1)
    status, values = traced(np.array(D0, float), np.array(D1, float))
    assert status == Status.INVALID_PROCESS
    assert np.isnan(values).all()


def test_a_transient_phase_is_allowed():
    D0, D1 = np.array([[-2.0, 1], [0, -3]]), np.array([[1.0, 0], [0, 3]])
    assert_allclose(MAP(D0, D1).rate, 3)
    assert traced(D0, D1)[0] == Status.OK


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MAP([[-1]], [[1, 0], [0, 1]]), "D1 must be 1 x 1"),
        (lambda: mmpp([[0.9, 0.1], [0.2, 0.8]], [1, 2]), "row 0 of generator sums to 1"),
        (lambda: mmpp([[-1, 1], [1, -1]], [1, -2]), r"rates\[1\] is -2"),
        (lambda: BMAP([[-1, 1], [1, -1]]), "sequence of square matrices"),
        (lambda: BMAP([[[-1]], [[2]], [[-1]]]), r"D\[2, 0, 0\] is -1"),
        (lambda: renewal(Deterministic(1)), "only a PhaseType"),
        (lambda: superposition(*[BURSTY] * 30), "1,073,741,824, past the limit"),
        (lambda: BURSTY.autocorrelation(1.5), "integer"),
        (lambda: BURSTY.sample(KEY, -1), "at least 0"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
