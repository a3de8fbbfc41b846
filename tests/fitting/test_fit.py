from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import (
    Deterministic,
    Queue,
    erlang,
    exponential,
    fit_map,
    fit_phase_type,
    log_likelihood,
    mmpp,
    replay,
)

KEY = jax.random.key(0)
BELLCORE = Path(__file__).parents[3] / "shared/traces/BC-pAug89-10000.TL"
TRUTH = mmpp([[-0.2, 0.2], [0.05, -0.05]], [4.0, 0.3])


@pytest.fixture(scope="module")
def long_trace():
    return np.asarray(TRUTH.sample(KEY, 100_000))


@pytest.fixture(scope="module")
def trace(long_trace):
    """It has the same range, and the length of an excerpt, so one program fits both."""
    return np.append(long_trace[:16_000], [long_trace.min(), long_trace.max()])


@pytest.fixture(scope="module")
def fit(trace):
    return fit_map(trace, 2, key=KEY, starts=8)


def mean_wait(arrivals, service):
    return Queue(arrivals, service).solve().wait.mean()


def test_a_long_trace_gives_back_its_model(long_trace):
    fit = fit_map(long_trace, 2, key=KEY, starts=8)
    assert fit.converged
    assert fit.log_likelihood > log_likelihood(TRUTH, long_trace)
    found, known = (
        [m.rate, m.scv(), m.autocorrelation(), mean_wait(m, exponential(m.rate / 0.7))]
        for m in (fit.model, TRUTH)
    )
    assert_allclose(found, known, 0.04)


def test_the_result_describes_its_model(fit, trace):
    assert_allclose(fit.log_likelihood, log_likelihood(fit.model, trace), 1e-12)
    assert fit.aic == 2 * 4 - 2 * fit.log_likelihood
    assert (np.diff(fit.history) >= 0).all()
    assert_allclose(fit.history[-1], fit.log_likelihood, 1e-3)
    assert "MAP of order 2 fitted to 16,002 values: converged" in repr(fit)


def test_the_key_fixes_the_fit_and_the_unit_does_not_matter(fit, trace):
    assert (fit_map(trace, 2, key=KEY, starts=8).model.D0 == fit.model.D0).all()
    other = fit_map(trace * 1e-9, 2, key=jax.random.PRNGKey(1), starts=8)
    assert_allclose(other.log_likelihood + len(trace) * np.log(1e-9), fit.log_likelihood, atol=0.05)
    assert_allclose(other.model.rate * 1e-9, fit.model.rate, 1e-3)


def test_running_out_of_steps_is_reported_and_a_bar_is_shown(trace, capsys):
    fit = fit_map(trace, 2, key=KEY, starts=4, max_steps=3, progress=True)
    assert not fit.converged
    assert len(fit.history) == 3
    assert "NOT converged" in repr(fit)
    assert "fitting likelihood" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:jaxmc is cutting")
def test_with_x64_off_the_fit_is_as_good_and_comes_in_float32(fit, trace):
    with jax.enable_x64(False):
        narrow = fit_map(trace, 2, key=KEY, starts=8)
    assert narrow.model.D0.dtype == np.float32
    assert_allclose(narrow.model.D1, fit.model.D1, 1e-6)


@pytest.mark.slow
def test_matching_mends_the_waits_of_a_model_that_is_too_small(trace):
    # A slow swell in the rate, on top of the bursts, is one time scale more than two phases have.
    swelling = trace * np.where(np.arange(len(trace)) % 4000 < 2000, 0.6, 1.4)
    swelling[-2:] = trace[-2:]
    loads, unit = np.array([0.4, 0.7]), swelling.mean()
    plain = fit_map(swelling, 2, key=KEY, starts=8)
    for service, tolerance in (erlang(4, 1.0), 0.03), (Deterministic(1.0), 0.03):
        fit = fit_map(swelling, 2, key=KEY, starts=8, match_waits=loads, service=service)
        replayed = replay(swelling, loads, key=jax.random.key(1), service=service, repeats=20).mean
        waits = [mean_wait(fit.model, service.with_mean(load * unit)) for load in loads]
        assert_allclose(fit.model.rate, 1 / unit, 1e-12)
        assert_allclose(waits, replayed, tolerance)
        assert_allclose(fit.model_waits, waits, 1e-8)
        assert mean_wait(plain.model, service.with_mean(0.7 * unit)) < 0.7 * replayed[1]


@pytest.fixture(scope="module")
def ticks():
    """Bursts on a clock so coarse that most arrivals tie."""
    return np.diff(np.floor(np.cumsum(np.asarray(TRUTH.sample(KEY, 100_000))[:2000]) / 3)) * 3


def test_a_coarse_clock_keeps_the_rate_and_more_phases_score_no_worse(ticks):
    fits = [fit_map(ticks, order, key=KEY, starts=8) for order in (1, 2)]
    assert fits[0].log_likelihood < fits[1].log_likelihood
    for fit in fits:
        assert fit.resolution == 3
        assert_allclose(fit.log_likelihood, log_likelihood(fit.model, ticks, resolution=3), 1e-11)
        assert_allclose(fit.history[-1], fit.log_likelihood, 1e-3)
        assert_allclose(fit.model.rate, 1 / ticks.mean(), 1e-10)
    assert "none was matched" in fit.trusted_for


@pytest.mark.parametrize("servers", [1, 3])
def test_a_quantile_is_matched_in_place_of_the_mean(ticks, servers):
    own = None if servers == 1 else np.random.default_rng(0).gamma(2, size=len(ticks) + 1)
    queue = {"servers": servers, "service_times": own, "match_quantile": 0.95}
    fit = fit_map(ticks, 2, key=KEY, starts=4, match_waits=[0.6, 0.4], **queue)

    loads = np.array([0.6, 0.4, 0.52])
    replayed = replay(ticks, loads, key=KEY, service=own, servers=servers, q=0.95).quantile
    laws = [exponential(1 / (load * servers * ticks.mean())) for load in loads]
    waits = np.array([Queue(fit.model, law, servers).solve().wait.ppf(0.95) for law in laws])
    assert_allclose(fit.replayed_waits, replayed[:2], 1e-9)
    assert_allclose(fit.model_waits, waits[:2], 1e-6)
    assert_allclose(waits[:2], replayed[:2], 0.03)
    assert_allclose(waits[2], replayed[2], 0.1)
    assert fit.match_quantile == 0.95
    assert "trusted for the p95 wait at loads 0.4 to 0.6" in repr(fit)
    assert "not for the mean" in fit.trusted_for


def test_a_match_that_fails_says_so(ticks):
    fit = fit_map(
        ticks, 2, key=KEY, starts=1, max_steps=1, match_waits=[0.6, 0.4], match_quantile=0.95
    )
    assert fit.wait_error > 0.15
    assert fit.trusted_for.startswith("no measure of the wait: it misses the p95 wait")


@pytest.mark.skipif(not BELLCORE.exists(), reason="needs the Bellcore trace")
def test_bellcore_passes_the_published_likelihood():
    intervals = np.diff(np.loadtxt(BELLCORE)[:1000, 0], prepend=0)
    assert fit_map(intervals, 5, key=KEY).log_likelihood > 5122.5


@pytest.mark.parametrize("fitter", [fit_map, fit_phase_type])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "is empty"),
        ([1.5], "only one value"),
        ([2, 2, 2], r"constant.*Deterministic\(2\)"),
        (np.diff(np.arange(1000) * 0.1), "constant"),
        ([0, 0, 0], "every value is 0"),
        ([1, -2, 3], r"\[1\] is -2.*sort"),
        ([1, 2, np.nan], r"\[2\] is nan"),
        ([1, np.inf], r"\[1\] is inf"),
        ([[1, 2], [3, 4]], "one sequence"),
        ([[1, 2], [3]], "ragged"),
        ("trace.csv", "read_trace"),
        (np.array([1, 2], "timedelta64[s]"), "timedelta64"),
        (np.broadcast_to(1.0, 10**9), "past the limit"),
    ],
)
def test_bad_data(fitter, data, message):
    with pytest.raises(ValueError, match=message):
        fitter(data, 2, key=KEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order must be at least 1"),
        ({"order": 500}, "past the limit of 20"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"max_steps": 0}, "max_steps"),
        ({"match_waits": [0.5, 80]}, r"match_waits\[1\] is 80"),
        ({"match_waits": True}, "one or more loads"),
        ({"service": Deterministic(1)}, "only to match waits"),
        ({"match_quantile": 0.99}, "only to match waits"),
        ({"servers": 2}, "only to match waits"),
        ({"match_waits": 0.5, "match_quantile": 99}, "as 0.99"),
        ({"match_waits": 0.5, "match_quantile": [0.9, 0.99]}, "one probability"),
        ({"match_waits": 0.01, "match_quantile": 0.5}, "nobody waits at the 0.5 quantile"),
        ({"match_waits": 0.5, "servers": 0}, "servers must be at least 1"),
        ({"match_waits": 0.5, "servers": 2, "service": TRUTH}, "not covered"),
        ({"match_waits": 0.5, "service_times": [1, 2]}, "one for each"),
        ({"match_waits": 0.5, "service": 2.0}, "service must be"),
        ({"match_waits": 0.1, "service": Deterministic(1)}, "nobody waits"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit_map([1, 2, 3], **{"order": 2, "key": KEY} | options)
