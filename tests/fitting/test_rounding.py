import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxmc import exponential, fit_map, fit_phase_type, log_likelihood, poisson
from jaxmc.fitting.data import resolution_of

EXACT = np.random.default_rng(0).exponential(size=2000)


@given(st.sampled_from([1e-6, 1e-3, 0.25, 1.0, 60.0]), st.floats(0.3, 50), st.integers(0, 40))
def test_the_resolution_of_rounded_samples_is_found(step, mean, least):
    assert resolution_of(step * np.round(least + mean * EXACT), None) == pytest.approx(step)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (EXACT, 0),
        (100 + EXACT / 100, 0),
        (np.ceil(EXACT * 1e4), 0),
        ([0, 2, 5, 5, 9], 1),
        ([0, 0, 2.999, 3, 3.001], 3),
        ([0, 0, 0, 7], 7),
        (np.diff(1.7e9 + np.round(np.cumsum(EXACT) / 100, 3)), 1e-3),
        (np.round(EXACT * 5, 1).astype(np.float32), 0.1),
    ],
)
def test_the_default_resolution(times, expected):
    assert resolution_of(np.asarray(times, float), None) == pytest.approx(expected, rel=1e-3)


def test_zeros_among_exact_times_get_a_resolution_that_blurs_nothing_else():
    assert 0 < resolution_of(np.append(0.5 + EXACT, [0, 0]), None) < 0.01


@given(st.sampled_from([1e-6, 0.1, 1.0, 60.0]), st.floats(1, 30), st.floats(0.01, 9.99))
def test_the_step_of_a_shifted_grid_is_found(step, mean, offset):
    times = (step * (np.floor(mean * EXACT) + offset)).astype(np.float32).astype(float)
    assert resolution_of(times, None) == pytest.approx(step, rel=1e-3)


@pytest.mark.parametrize(("times", "expected"), [([0.5, 0.5, 1.5], 1), ([3, 7, 7], 1)])
def test_two_values_show_a_shift_only_if_it_is_half_a_tick(times, expected):
    assert resolution_of(np.asarray(times, float), None) == expected


@pytest.mark.parametrize(
    ("fit", "offset"), [(fit_phase_type, 0.5), pytest.param(fit_map, 0.25, marks=pytest.mark.slow)]
)
def test_an_exponential_law_is_recovered_from_a_shifted_grid(fit, offset):
    levels = (np.random.default_rng(0).permutation(1000) + 0.5) / 1000
    times = np.round(stats.expon(scale=1.5).ppf(levels) - offset) + offset
    found = fit(times, 2, key=jax.random.key(0), starts=4)
    assert found.resolution == 1
    assert_allclose([found.model.mean(), found.model.scv()], [1.5, 1], rtol=0.03)
    assert_allclose(log_likelihood(found.model, times, resolution=1), found.log_likelihood)


@pytest.mark.parametrize("model", [exponential(2.0), poisson(2.0)])
@pytest.mark.parametrize("offset", [0.1, 0.5, 0.8])
def test_a_time_on_a_shifted_grid_counts_with_the_probability_of_its_tick(model, offset):
    times, law = np.arange(3) + offset, stats.expon(scale=0.5)
    expected = np.log(law.cdf(times + 0.5) - law.cdf(times - 0.5)).sum()
    assert_allclose(log_likelihood(model, times, resolution=1.0), expected, 1e-10)
