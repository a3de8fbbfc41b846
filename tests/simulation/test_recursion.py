import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxmc.simulation.recursion import Shifts, waits, waits_in_shifts
from tests.simulation.heap import heap_waits, ticking_waits

ROWS = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 12)), min_size=8, max_size=60)


@given(ROWS, st.lists(st.integers(1, 5), min_size=3, max_size=4))
def test_shifts_agree_with_a_clock_that_ticks(rows, servers):
    gaps, services = np.array(rows, float).T
    arrivals, begins = np.cumsum(gaps), 7.0 * np.arange(len(servers))
    expected = ticking_waits(arrivals, services, lambda t: servers[(begins <= t).sum() - 1])
    assert_array_equal(
        waits_in_shifts(arrivals, services, Shifts(begins, np.array(servers))), expected
    )


def test_a_long_log_keeps_its_backlog_and_its_digits_in_32_bit_mode():
    random = np.random.default_rng(0)
    arrivals, services = 1e6 + random.random(70_000).cumsum(), random.exponential(8, 70_000)
    one_shift = Shifts(np.zeros(1), np.array([16]))
    with jax.enable_x64(False):
        found = waits(arrivals, services, 16), waits_in_shifts(arrivals, services, one_shift)
    assert_allclose(found, [heap_waits(arrivals, services, 16)] * 2, atol=1e-7)


def test_thousands_of_servers():
    arrivals, services = np.arange(20_000.0), np.random.default_rng(0).exponential(9000, 20_000)
    assert_allclose(waits(arrivals, services, 5000), heap_waits(arrivals, services, 5000))


def test_rounding_makes_nobody_wait():
    assert not waits(np.arange(1000) / 10, np.full(1000, 0.3), 3).any()
