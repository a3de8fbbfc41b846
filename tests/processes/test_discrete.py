import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxmc import DiscreteMAP, DiscretePhaseType, Status, load_model, save_model

D0, D1 = np.array([[0.1, 0.05], [0.0, 0.8]]), np.array([[0.8, 0.05], [0.02, 0.18]])
K = np.array([-1, 0, 1, 2, 2.5, 7, 900, np.inf])
Q = np.array([1e-9, 0.3, 0.5, 0.99, 1])


def two_successes(p):
    return DiscretePhaseType([1, 0], [[1 - p, p], [0, 1 - p]])


def test_two_geometric_stages_are_negative_binomial():
    law, known = two_successes(0.3), stats.nbinom(2, 0.3, loc=2)
    assert_allclose(law.pmf(K), [*known.pmf(K[:-1]), 0], rtol=1e-12)
    assert_allclose(law.cdf(K), known.cdf(K), rtol=1e-12)
    assert_array_equal(law.ppf(Q), known.ppf(Q))
    assert_allclose(law.moment([0, 1, 2, 3]), [known.moment(k) for k in range(4)], rtol=1e-12)


@pytest.mark.slow
def test_tails_keep_their_digits():
    p, k = 2.0**-30, np.array([3, 1e9, 1e11, 1e15])
    logs = (k - 1) * np.log1p(-p) + np.log1p((k - 1) * p)
    assert_allclose(two_successes(p).logsf(k[1:]), logs[1:], rtol=1e-10)
    assert_allclose(two_successes(p).sf(k), np.exp(logs), rtol=1e-10)
    assert_allclose(two_successes(p).cdf(3), 3 * p**2 - 2 * p**3, rtol=1e-12)
    assert two_successes(0.3).isf(1e-100) == stats.nbinom(2, 0.3, loc=2).isf(1e-100)


def test_a_fixed_number_of_slots_has_a_last_quantile():
    assert_array_equal(two_successes(1.0).ppf(Q), 2)


def test_intervals_have_their_moments_and_correlations():
    process, visits = DiscreteMAP(D0, D1), np.linalg.inv(np.eye(2) - D0)
    phases = np.array([1, 5]) / 6
    start = phases @ D1 / (phases @ D1).sum()
    mean, second = (start @ visits).sum(), (start @ visits @ visits @ (np.eye(2) + D0)).sum()
    joint = (start @ visits @ visits @ D1 @ visits).sum()
    assert_allclose(process.rate, (phases @ D1).sum())
    assert_allclose(process.interval.moment([0, 1, 2, 3])[1:3], [mean, second])
    assert_allclose(process.autocorrelation([0, 1]), [1, (joint - mean**2) / (second - mean**2)])


@pytest.mark.slow
def test_samples_follow_the_law():
    for process in (DiscreteMAP(D0, D1), two_successes(0.3), two_successes(1.0)):
        x = np.asarray(process.sample(jax.random.key(0), 100_000))
        assert_allclose(
            np.bincount(x.astype(int), minlength=8)[:8] / len(x),
            process.pmf(np.arange(8)),
            atol=0.01,
        )
    x = np.asarray(DiscreteMAP(D0, D1).sample(jax.random.key(1), 100_000))
    assert_allclose(
        np.corrcoef(x[1:], x[:-1])[0, 1], DiscreteMAP(D0, D1).autocorrelation(), atol=0.02
    )


@pytest.mark.slow
def test_scaling_keeps_the_shape_or_is_refused():
    assert_allclose(two_successes(0.3).with_mean(4.0).T, two_successes(0.5).T)
    assert_allclose(DiscreteMAP(D0, D1).with_rate(0.1).rate, 0.1)
    with pytest.raises(ValueError, match="probability above 1"):
        two_successes(0.3).with_mean(1.5)


@pytest.mark.slow
def test_an_optimisers_step_leaves_a_process_and_bad_input_a_status():
    for process in (DiscreteMAP(D0, D1), two_successes(0.3)):
        for step in (-0.02, 0.06):
            stepped = jax.tree.map(lambda x, step=step: x + step, process)
            rebuilt = type(process)(*jax.tree.leaves(stepped.normalized()))
            assert_allclose(stepped.mean(), rebuilt.mean())
    laws = jax.vmap(two_successes)(np.array([0.5, 1.2, 0.0]))
    assert (
        list(jax.vmap(lambda law: law.status)(laws)) == [Status.OK] + [Status.INVALID_PROCESS] * 2
    )


@pytest.mark.parametrize("process", [DiscreteMAP(D0, D1), two_successes(0.3)])
def test_saving_keeps_every_digit(process, tmp_path):
    save_model(tmp_path / "model.json", process)
    loaded = load_model(tmp_path / "model.json")
    assert type(loaded) is type(process)
    jax.tree.map(assert_array_equal, loaded, process)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (DiscreteMAP, ([[-1]], [[1]]), r"D0\[0, 0\] is -1.*continuous time, use MAP"),
        (DiscreteMAP, ([[0.5]], [[0.4]]), r"row 0 of D0 \+ D1 sums to 0\.9, not 1"),
        (DiscreteMAP, (D0, [[1]]), "D1 must be 2 x 2"),
        (DiscreteMAP, (np.eye(2) / 2, np.eye(2) / 2), "never reach each other"),
        (DiscreteMAP, ([[0, 0], [0, 1]], [[0, 1], [0, 0]]), "arrivals stop for good"),
        (DiscretePhaseType, ([0.5], [[0.5]]), r"alpha sums to 0\.5"),
        (DiscretePhaseType, ([1], [[np.nan]]), r"T\[0, 0\] is nan"),
        (DiscretePhaseType, ([1, 0], [[0.6, 0.6], [0, 0]]), r"row 0 of T sums to 1\.2"),
        (DiscretePhaseType, ([1, 0], [[0.99, 0.01], [0.3, 0.7]]), "no path to an exit"),
    ],
)
def test_bad_input_is_named(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)
