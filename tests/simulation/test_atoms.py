"""A time that has positive probability keeps all of it, however large the clock has grown."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import (
    BMAP,
    Deterministic,
    Empirical,
    FluidQueue,
    Queue,
    exponential,
    poisson,
    replay,
)
from tests.simulation.checks import KEY, agrees, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_atom(result, name, x, mass):
    """The jump of the cdf at x has this mass, and every measure puts it exactly there."""
    law = getattr(result, name)
    before, after = law.cdf(x * (1 - 1e-6)), law.cdf(x * (1 + 1e-6))
    agrees(result, lambda r: getattr(r, name).pmf(x), mass)
    assert_allclose([law.cdf(x), 1 - law.sf(x), before + law.pmf(x)], after, atol=1e-4)
    middle = law.ppf((before + after) / 2)
    assert middle == pytest.approx(x, rel=2e-7) and law.pmf(middle) == law.pmf(x)


def in_threes(rate):
    return BMAP(rate * np.array([-1.0, 0, 0, 1]).reshape(4, 1, 1))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1 / 3, 1e6])
def test_the_sojourn_of_those_who_do_not_wait(unit):
    result = run(Queue(poisson(5 / unit), Deterministic(0.1 * unit)))
    assert_atom(result, "sojourn", 0.1 * unit, 0.5)


@pytest.mark.parametrize(("made_in_float64", "query"), [(False, 0.1), (True, np.float32(0.1))])
def test_float32_on_either_side(made_in_float64, query):
    with jax.enable_x64(made_in_float64):
        assert_atom(run(Queue(poisson(5.0), Deterministic(0.1))), "sojourn", query, 0.5)


@pytest.mark.parametrize(
    ("options", "mass"),
    [
        # In M/D/1/2, a departure leaves nobody behind if nobody came during the service.
        ({"capacity": 2}, math.exp(-0.5)),
        ({"population": 1}, 1),
        ({"servers": math.inf}, 1),
        ({"servers": 3, "capacity": 3}, 1),
    ],
)
def test_other_queues_with_a_fixed_service(options, mass):
    result = run(Queue(poisson(5.0), Deterministic(0.1), **options))
    assert result.sojourn.cdf(0.1) == pytest.approx(mass, abs=0.01)
    assert result.sojourn.ppf(0.1) == 0.1


def test_a_speed_moves_the_atom():
    result = run(Queue(poisson(3.5), Deterministic(0.1), speeds=[0.7]))
    assert_atom(result, "sojourn", 0.1 / 0.7, 0.5)


@pytest.mark.parametrize("samples", [[0.1, 0.35, 0.7], [0.1, math.pi / 10, math.e / 4]])
def test_measured_services_and_their_sums(samples):
    """A batch that finds the server idle waits for 0, 1 and 2 of its own services."""
    idle = 1 - 3 * 0.4 * np.mean(samples)
    result = run(Queue(in_threes(0.4), Empirical(samples)))
    assert_atom(result, "sojourn", samples[1], idle / 9)
    assert_atom(result, "wait", samples[0] + samples[2], idle / 3 * 2 / 9)


@pytest.mark.parametrize("rate", [1e-4, 1e-9])
def test_batches_at_two_servers_that_are_nearly_always_idle(rate):
    result = run(Queue(in_threes(rate), Deterministic(0.1), 2))
    assert_allclose(result.sojourn.pmf([0.1, 0.2]), [2 / 3, 1 / 3], atol=1e-3)


@pytest.mark.parametrize("in_float64", [True, False])
def test_ties_last_to_the_end_of_a_long_run(in_float64):
    """Every third customer reaches the server just as its patience ends."""
    with jax.enable_x64(in_float64):
        result = run(Queue(Deterministic(0.1), Deterministic(0.3), patience=Deterministic(0.7)))
    assert (result.wait.pmf(0.7), result.sojourn.pmf(1.0)) == (1, 1)
    assert result.abandon_probability == pytest.approx(2 / 3, abs=1e-4)


def test_a_walk_on_a_lattice():
    """The wait goes up or down by 0.1, so it is geometric with the ratio 1/3."""
    result = run(Queue(Deterministic(0.3), Empirical([0.2, 0.2, 0.2, 0.4])))
    agrees(result, lambda r: r.wait.pmf([0, 0.1, 0.2, 0.3]), 2 / 3 ** np.arange(1, 5))
    assert result.wait.ppf(0.975) == 0.3


def test_a_continuous_law_gains_no_atom():
    result = run(Queue(Deterministic(0.2), exponential(10.0)))
    assert not result.sojourn.pmf([0, 0.1, 0.2]).any()


@pytest.mark.parametrize("in_float64", [True, False])
def test_the_drops_that_find_a_fluid_buffer_full(in_float64):
    """The level is full for a quarter of the time, and a third of what is let in comes then."""
    with jax.enable_x64(in_float64):
        result = run(FluidQueue([[-3, 3], [3, -3]], [0, 0.6], 0.3, capacity=0.1))
    assert_atom(result, "level", 0.1, 1 / 4)
    assert_atom(result, "sojourn", 1 / 3, 1 / 3)


@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (2, 0.25)])
def test_a_replayed_quantile_at_an_atom(servers, load):
    """Threes arrive every 0.6, and each customer takes 0.1."""
    options = {"key": KEY, "service": Deterministic(1.0), "servers": servers, "repeats": 2}
    found = replay([0, 0, 0.6] * 10_000, load, q=[0.2, 0.9], **options)
    assert found.quantile.tolist() == [0, 0.2 / servers]
