"""Chains whose first levels would mislead."""

from math import inf

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import Event, MarkovChain, Status, UnstableError
from tests.chains.events.sparse_solve import CutChain

slow = pytest.mark.slow


def birth_death(birth, death, step=1, **options):
    def events(s):
        return {
            "arrive": Event(birth(s.jobs) if callable(birth) else birth, jobs=s.jobs + step),
            "finish": Event(
                death(s.jobs) if callable(death) else death, when=s.jobs >= step, jobs=s.jobs - step
            ),
        }

    return MarkovChain(events, {"jobs": inf}, **options)


def product_form_mean(birth, death, levels=100_000):
    n = np.arange(levels)
    logs = np.append(0, np.cumsum(np.log(birth / death(n[1:]))))
    return np.average(n, weights=np.exp(logs - logs.max()))


def inside(n, low, high):
    return (n >= low) & (n < high)


@pytest.mark.parametrize(
    ("birth", "death"),
    [
        pytest.param(0.9995, lambda n: 1.0 + (n >= 5000), id="faster from 5,000"),
        pytest.param(1.2, lambda n: 1.0 + (n >= 5000), id="stable only from 5,000"),
        pytest.param(
            1.0, lambda n: np.where(inside(n, 100, 400), 0.5, 2), id="two modes", marks=slow
        ),
        pytest.param(1.0, lambda n: np.where(n % 2, 0.5, 3), id="odd levels are slow", marks=slow),
        pytest.param(
            0.9998, lambda n: 1 + inside(n, 20000, 20003), id="a narrow window", marks=slow
        ),
        pytest.param(1.0, lambda n: 0.9 + n / 1e5, id="slowly faster for ever", marks=slow),
    ],
)
def test_rates_that_change_high_up(birth, death):
    law = birth_death(birth, death).stationary()
    assert_allclose(law["jobs"].mean(), product_form_mean(birth, death, 400_000), 1e-8)


@slow
def test_slopes_past_overflow():
    def mean(birth, death):
        return birth_death(birth, death).stationary()["jobs"].mean()

    def late(n):
        return 1.0 + (n >= 5000)

    def slope(function, x):
        return (function(x + 1e-5) - function(x - 1e-5)) / 2e-5

    high = jax.grad(mean)(1.2, late)
    with jax.enable_x64(False):
        square = jax.grad(lambda x: mean(3, lambda n: x * n**2))(1.0)
    assert_allclose(high, slope(lambda x: product_form_mean(x, late), 1.2), 1e-5)
    assert_allclose(square, slope(lambda x: product_form_mean(3, lambda n: x * n**2), 1.0), 1e-4)


@pytest.mark.parametrize("level", [5000, 10**6])
def test_a_chain_that_is_unstable_only_high_up(level):
    with pytest.raises(UnstableError, match="rises 2 times as fast"):
        birth_death(1.0, lambda n: np.where(n < level, 2, 0.5)).stationary()


@slow
@pytest.mark.parametrize("idle_speed", [0.0, 0.5])
def test_a_server_that_wakes_at_one_level_far_up(idle_speed):
    def events(s):
        wakes = s.jobs == 19_999 if idle_speed else s.jobs >= 19_999
        return {
            "arrive": Event(1.0, jobs=s.jobs + 1, on=s.on | wakes),
            "finish": Event(
                np.where(s.on, 2, idle_speed),
                when=s.jobs > 0,
                jobs=s.jobs - 1,
                on=s.on * (s.jobs > 1),
            ),
        }

    law = MarkovChain(events, {"jobs": inf, "on": 1}).stationary()
    assert_allclose(law["on"].mean(), (1 - idle_speed) / (2 - idle_speed), 1e-4)


@slow
def test_a_trace_does_not_hide_a_late_change():
    @jax.jit
    def law(x, late):
        return birth_death(x, lambda n: 1 + (late - 1) * (n >= 5000)).stationary()

    statuses = [law(*rates).status for rates in [(0.5, 2.0), (0.9995, 2.0), (0.5, 0.25)]]
    assert statuses == [Status.OK, Status.TRUNCATED, Status.UNSTABLE]
    assert_allclose(law(0.5, 2.0)["jobs"].mean(), 1)
    assert np.isnan(law(0.9995, 2.0)["jobs"].mean())
    assert_allclose(law(0.9995, 2.0).lost_mass, 0.9995**5000, 0.01)


@slow
def test_the_slope_in_a_rate_that_is_0_and_would_not_repeat():
    def mean(patience):
        chain = birth_death(0.9, lambda n: 1 + patience * np.maximum(n - 1, 0))
        return chain.stationary()["jobs"].mean()

    assert_allclose(jax.grad(mean)(0.0), (mean(1e-9) - mean(0.0)) / 1e-9, 1e-4)


@pytest.mark.parametrize(("step", "first"), [(2, 0), pytest.param(50, 7, marks=slow)])
def test_levels_that_are_never_reached(step, first):
    law = birth_death(1.0, 2.0, step, start={"jobs": first}).stationary()
    assert law.structure == "QBD"
    jobs = law["jobs"]
    assert_allclose([jobs.mean(), jobs.var()], [first + step, 2 * step**2])
    assert_allclose(jobs.pmf(first + np.array([0, 1, 20 * step])), [0.5, 0, 0.5**21])


def test_states_that_are_left_for_good_or_never_reached():
    def events(s):
        return {
            "arrive": Event(1.0, jobs=s.jobs + 1),
            "finish": Event(2.0, when=s.jobs > 3, jobs=s.jobs - 1),
            "warm up": Event(0.1, when=s.mode == 0, mode=1),
            "nonsense": Event(-1 / (s.mode - 2), when=s.mode == 2, jobs=s.jobs - 0.5, mode=9),
        }

    law = MarkovChain(events, {"mode": 2, "jobs": inf}).stationary()
    assert_allclose([law["jobs"].mean(), law["mode"].mean()], [4, 1])


def test_the_endless_tail_counts_in_every_measure():
    load = 1 - 1e-6
    law, mean = birth_death(load, 1.0).stationary(), load / (1 - load)
    assert_allclose(law.expect(lambda s: s.jobs**2), mean + 2 * mean**2, 1e-8)
    assert_allclose(law.expect(lambda s: s.jobs == 5000), (1 - load) * load**5000, 1e-8)
    assert_allclose(law.rate("finish"), load, 1e-9)
    assert_allclose(law.after("arrive")["jobs"].mean(), mean + 1, 1e-8)
    assert_allclose(law.after("finish").after("finish").rate("finish"), load, 1e-8)


@slow
def test_functions_that_are_no_polynomials():
    law = birth_death(0.5, 1.0).stationary()
    assert_allclose(law.expect(lambda s: 1.5**s.jobs), 2)
    assert_allclose(law.expect(lambda s: s.jobs % 2), 1 / 3)
    assert_allclose(law.expect(lambda s: s.jobs > 980), 0.5**981)
    assert_allclose(jax.grad(lambda z: law.expect(lambda s: z**s.jobs))(1.0), 1)
    with pytest.raises(ValueError, match="infinite"):
        law.expect(lambda s: 2.0**s.jobs)
    with pytest.raises(ValueError, match="NaN in the state jobs=0"):
        law.expect(lambda s: s.jobs / s.jobs)


@slow
def test_a_thin_block_down_is_solved_on_its_factors(monkeypatch):
    def events(s):
        return {
            "arrive": Event(0.1, jobs=s.jobs + np.arange(1, 4)[:, None]),
            "stage": Event(8.0, when=(s.jobs > 0) & (s.stage < 7), stage=s.stage + 1),
            "finish": Event(8.0, when=s.stage == 7, jobs=s.jobs - 1, stage=0),
        }

    forms, solve_g = [], jaxmc.solve_g
    monkeypatch.setattr(
        "jaxmc.chains.qbd.solve_g", lambda A, **options: forms.append(A) or solve_g(A, **options)
    )
    found = MarkovChain(events, {"jobs": inf, "stage": 7}).stationary()["jobs"].mean()
    cut = CutChain(events, {"jobs": inf, "stage": 7}, 300)
    assert_allclose(found, cut.stationary() @ cut.s.jobs, 1e-8)
    assert [form.gamma.shape for form in forms] == [(1, 8)]


@slow
@pytest.mark.parametrize("patience", [0.0, 0.5])
def test_a_queue_gives_the_same(patience):
    def chain(arrivals):
        leaving = lambda n: np.minimum(n, 3) + patience * np.maximum(n - 3, 0)  # noqa: E731
        return birth_death(arrivals, leaving)

    options = {"patience": jaxmc.exponential(patience)} if patience else {}
    queue = jaxmc.Queue(jaxmc.poisson(2.5), jaxmc.exponential(1.0), 3, **options).solve()
    law, k = chain(2.5).stationary(), np.arange(30)
    assert_allclose(law["jobs"].sf(k), queue.number.sf(k), 1e-9)
    if not patience:
        wait = chain(0.0).time_until(lambda s: s.jobs <= 3, law.after("arrive"))
        assert_allclose(wait.sf(k), queue.wait.sf(k), 1e-9)


@slow
def test_a_law_leaves_jit_and_vmap_whole():
    laws = jax.jit(jax.vmap(lambda x: birth_death(x, 1.0).stationary()))(
        np.array([0.5, 2, -1, 0.75])
    )
    assert [*laws.status] == [Status.OK, Status.UNSTABLE, Status.NEGATIVE, Status.OK]
    assert_allclose(laws.rate("finish"), [0.5, np.nan, np.nan, 0.75])
    assert_allclose(laws.after("arrive").expect(lambda s: s.jobs), [2, np.nan, np.nan, 4])
    assert "2 of 4 failed" in repr(laws)


@slow
def test_it_lowers_for_cuda():
    def total(x):
        chain = birth_death(x, lambda n: x + n)
        law = chain.stationary()
        time = chain.time_until(lambda s: s.jobs == 0, law.after("arrive"))
        return law["jobs"].mean() + chain.transient(1.0)["jobs"].mean() + time.median()

    assert jax.export.export(jax.jit(total), platforms=["cuda"])(1.0).platforms == ("cuda",)
