from math import inf

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxmc import Event, MarkovChain, Status
from tests.chains.events.test_event_structure import birth_death

slow = pytest.mark.slow


def is_empty(s):
    return s.jobs == 0


def test_infinite_servers_have_a_poisson_law_at_every_time():
    t = np.array([[3.0, 0.0], [0.5, 3.0]])
    law, mean = birth_death(100.0, lambda n: n).transient(t), -100 * np.expm1(-t)
    assert_allclose([law["jobs"].mean(), law["jobs"].var(), law.rate("finish")], [mean] * 3, 1e-10)
    k = np.array([0, 50, 200])
    assert_allclose(law["jobs"].pmf(k), stats.poisson.pmf(k, mean[..., None]), 1e-8)
    assert_allclose(law.after("arrive").expect(lambda s: s.jobs), mean + 1, 1e-10)


@slow
def test_an_unstable_chain_has_a_law_in_time():
    jobs = birth_death(3.0, 1.0).transient(500.0, {"jobs": 300})["jobs"]
    assert_allclose([jobs.mean(), jobs.var()], [1300, 2000], 1e-9)


@slow
def test_a_start_in_the_steady_state_stays_there():
    chain = birth_death(0.9, 1.0)
    assert_allclose(chain.transient(5.0, chain.stationary())["jobs"].sf(20), 0.9**21, 1e-10)


def flickering(fast, arrivals=40.0, phases=2):
    """Infinite servers, beside a ring of phases that turns very fast and affects nothing."""

    def events(s):
        return {
            "arrive": Event(arrivals, jobs=s.jobs + 1),
            "finish": Event(s.jobs, when=s.jobs > 0, jobs=s.jobs - 1),
            "turn": Event(fast, ring=(s.ring + 1) % phases),
        }

    return MarkovChain(events, {"jobs": inf, "ring": phases - 1})


@slow
@pytest.mark.parametrize("phases", [2, 9])
def test_rates_that_differ_by_1e7(phases):
    def measures(fast):
        time = flickering(fast, 0.0, phases).time_until(is_empty, {"jobs": 100}, terms=128)
        law = flickering(fast, 40.0, phases).transient(np.array([0.0, 2.0]), terms=128)
        return *law["jobs"].mean(), time.mean(), time.cdf(5.0), time.ppf(0.9)

    harmonic, quantile = (1 / np.arange(1, 101)).sum(), -np.log1p(-(0.9**0.01))
    expected = [0, -40 * np.expm1(-2), harmonic, (1 - np.exp(-5)) ** 100, quantile]
    assert_allclose(measures(1e7), expected, 1e-7)
    if phases == 2:
        found = jax.jit(jax.vmap(measures))(np.array([1e7, 1.0]))
        assert_allclose(np.transpose(found), [expected] * 2, 1e-7)


def test_a_busy_period_that_may_never_end():
    time = birth_death(3.0, 1.0).time_until(is_empty, {"jobs": 2})
    assert_allclose(time.sf(inf), 8 / 9)
    assert (time.mean(), time.var(), time.ppf(0.12), time.isf(0.8)) == (inf, inf, inf, inf)
    # Given that it ends, it is the busy period with the two rates exchanged.
    stable = birth_death(1.0, 3.0).time_until(is_empty, {"jobs": 2})
    assert_allclose([stable.mean(), stable.sf(inf)], [1, 0])
    assert_allclose([9 * time.cdf(1.0), time.ppf(0.1)], [stable.cdf(1.0), stable.ppf(0.9)])


@slow
def test_the_slope_of_the_chance_that_it_never_ends():
    def never(x):
        return birth_death(x, 1.0).time_until(is_empty, {"jobs": 1}).sf(inf)

    assert_allclose(jax.grad(never)(2.0), 0.25)


@slow
def test_a_chain_that_comes_back_only_from_high_up():
    def death(n):
        return np.where(n < 500, 1.0, 3.0)

    time = birth_death(1.1, death).time_until(is_empty, {"jobs": 1})
    odds = np.cumprod(1.1 / death(np.arange(1, 2000)))
    assert_allclose([time.sf(inf), time.mean()], [0, odds.sum() / 1.1])


@slow
def test_a_condition_that_holds_only_high_up():
    assert_allclose(birth_death(2.0, 1.0).time_until(lambda s: s.jobs == 20000).mean(), 19999)


@slow
def test_a_fate_that_is_sealed_while_the_queue_goes_on():
    def events(s):
        return {
            "arrive": Event(0.5, jobs=s.jobs + 1),
            "finish": Event(1.0, when=s.jobs > 0, jobs=s.jobs - 1),
            "seal": Event(np.array([[1], [3]]), when=s.fate == 0, fate=np.array([[1], [2]])),
        }

    time = MarkovChain(events, {"jobs": inf, "fate": 2}).time_until(lambda s: s.fate == 1)
    assert_allclose(time.sf(np.array([0.5, inf])), [0.75 + 0.25 * np.exp(-2), 0.75])


@slow
def test_a_condition_that_takes_a_long_climb():
    def events(s):
        return {"arrive": Event(1.0, jobs=s.jobs + 1, count=np.minimum(s.count + 1, 200))}

    chain = MarkovChain(events, {"jobs": inf, "count": 200})
    assert_allclose(chain.time_until(lambda s: s.count == 200).mean(), 200)


@slow
def test_a_rare_event():
    time = birth_death(0.5, 1.0).time_until(lambda s: s.jobs == 40)
    mean = 4 * (2.0**40 - 1) - 80
    assert_allclose([time.mean(), time.median()], [mean, mean * np.log(2)], 1e-9)


@slow
def test_a_condition_that_holds_at_once_or_never():
    chain = birth_death(0.5, 1.0)
    at_once, never = chain.time_until(is_empty), chain.time_until(lambda s: s.jobs < 0)
    assert (at_once.mean(), at_once.var(), at_once.cdf(0), at_once.ppf(0.9)) == (0, 0, 1, 0)
    assert (never.mean(), never.sf(inf), never.cdf(9.0), never.median()) == (inf, 1, 0, inf)


@slow
def test_too_few_levels_fail():
    chain = birth_death(0.99, 1.0)
    with pytest.raises(ValueError, match="larger terms="):
        chain.time_until(is_empty, {"jobs": 1}, terms=64)
    law = jax.jit(lambda t: chain.transient(t, terms=16))(np.array([0.01, 100, -1]))
    assert [*law.status] == [Status.OK, Status.TRUNCATED, Status.NOT_FINITE]
    assert np.isnan(law["jobs"].mean()).tolist() == [False, True, True]
