import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import expm

from jaxmc import fit_phase_type, log_likelihood

KEY = jax.random.key(0)
SECONDS, COUNTS = np.arange(12.0), np.array([280, 440, 220, 130, 90, 60, 50, 40, 30, 25, 20, 15])
ROUNDED = np.repeat(SECONDS, COUNTS)


@pytest.fixture(scope="module")
def fits():
    return [fit_phase_type(ROUNDED, order, key=KEY) for order in (1, 2, 3, 4)]


def binned_score(sf):
    return COUNTS @ np.log(-np.diff([sf(t) for t in np.append(0, SECONDS + 0.5)]))


def test_more_phases_never_fit_rounded_times_worse(fits):
    scores = [fit.log_likelihood for fit in fits]
    assert scores == sorted(scores)
    assert scores[0] + 10 < scores[-1] < COUNTS @ np.log(COUNTS / COUNTS.sum())
    assert all(fit.converged for fit in fits)


def test_the_likelihood_that_is_reported_is_the_one_that_was_searched(fits):
    for fit in fits:
        law = fit.model
        expected = binned_score(
            lambda t, law=law: np.asarray(law.alpha) @ expm(t * np.asarray(law.T)).sum(1)
        )
        assert fit.resolution == 1
        assert_allclose([fit.log_likelihood, fit.history[-1]], expected, 1e-8)
    assert_allclose(log_likelihood(law, SECONDS, resolution=1, weights=COUNTS), expected, 1e-10)
    assert "for times rounded to 1" in repr(fit)


def test_one_phase_gives_the_best_exponential_law_for_the_intervals(fits):
    best = optimize.minimize_scalar(lambda mean: -binned_score(stats.expon(scale=mean).sf), (1, 3))
    assert_allclose(-1 / np.asarray(fits[0].model.T), best.x, 1e-4)


def test_weights_count_as_repeats_in_any_unit(fits):
    fit = fit_phase_type(np.append(SECONDS, 99.7) / 4, 3, key=KEY, weights=[*COUNTS, 0])
    assert fit.resolution == 0.25
    assert_allclose(fit.log_likelihood - COUNTS.sum() * np.log(4), fits[2].log_likelihood, 1e-6)


def test_a_higher_order_keeps_the_lower_law_when_it_finds_nothing_better():
    weights = -np.diff(stats.expon(scale=0.4).sf(np.append(0, SECONDS + 0.5)))
    fits = [fit_phase_type(SECONDS, k, key=KEY, weights=weights, max_steps=12) for k in (1, 4)]
    assert fits[1].model.order == 4
    assert fits[1].log_likelihood >= fits[0].log_likelihood


def test_timeouts_do_not_shorten_the_law():
    times = np.random.default_rng(0).exponential(4, 5000).round()
    censored = times > 5
    seen = np.where(censored, 5.5, times)
    fit = fit_phase_type(seen, 1, key=KEY, censored=censored)

    def deficit(mean):
        sf = stats.expon(scale=mean).sf
        return -np.log(np.where(censored, sf(seen), sf(seen - 0.5) - sf(seen + 0.5))).sum()

    best = optimize.minimize_scalar(deficit, (3, 5))
    assert_allclose(-1 / np.asarray(fit.model.T), best.x, 1e-4)
    assert_allclose(fit.log_likelihood, -best.fun, 1e-9)
    assert_allclose(best.x, 4, 0.05)


def test_a_tail_that_censoring_leaves_open_gets_a_warning():
    with pytest.warns(UserWarning, match="leave the tail open"):
        fit_phase_type(
            SECONDS, 2, key=KEY, weights=[*COUNTS[:3], *[0] * 8, 500], censored=SECONDS == 11
        )


def test_a_law_that_spans_twelve_decades():
    random = np.random.default_rng(0)
    samples = random.exponential(np.repeat([1e-6, 1e6], [300, 700]))
    fit = fit_phase_type(samples, 2, key=KEY)

    def deficit(x):
        density = stats.expon(scale=np.exp(x[:2])).pdf(samples[:, None]) @ [x[2], 1 - x[2]]
        return -np.log(density).sum()

    best = optimize.minimize(deficit, [-14, 14, 0.3], method="Nelder-Mead")
    assert fit.converged
    assert_allclose(fit.log_likelihood, -best.fun, atol=0.01)
    assert_allclose(fit.model.mean(), samples.mean(), 1e-3)


def test_regular_samples_give_the_erlang_law_of_full_order():
    samples = np.random.default_rng(0).gamma(200, size=1000)
    fit = fit_phase_type(samples, 14, key=KEY, starts=4)
    best = stats.gamma(14, scale=samples.mean() / 14).logpdf(samples).sum()
    assert_allclose(fit.log_likelihood, best, atol=0.01)


def test_an_optimiser_that_hardly_moves_has_not_converged(fits):
    fit = fit_phase_type(ROUNDED, 2, key=KEY, starts=2, max_steps=40, optimizer=optax.sgd(1e-9))
    assert fit.log_likelihood < fits[1].log_likelihood - 1
    assert not fit.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, "weights must be 3 values"),
        ({"weights": [1, -2, 1]}, r"weights\[1\] is -2"),
        ({"weights": [1, np.nan, 1]}, r"weights\[1\] is nan"),
        ({"weights": [0, 0, 0]}, "weight 0"),
        ({"weights": [0, 1, 0]}, "constant"),
        ({"censored": [True] * 3}, "every sample is censored"),
        ({"censored": [0, 2, 1]}, r"censored\[1\] is 2"),
        ({"censored": ["no", "yes", "no"]}, "numbers or flags"),
        ({"resolution": -1}, "resolution is -1"),
        ({"resolution": "1s"}, "one number"),
        ({"resolution": 0}, "unbounded likelihood"),
        ({"resolution": 1000}, "unit of the data"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit_phase_type([0, 2, 3], 2, key=KEY, **options)
