import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
