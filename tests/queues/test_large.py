"""Queues that are stiff, or wide, or have many levels that hold no mass."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmc
from jaxmc import PhaseType, Queue, exponential, hyperexponential, poisson
from jaxmc.queues import markovian
from tests.queues.oracle import Oracle
from tests.queues.test_levels import BURSTS, COXIAN, M

slow = pytest.mark.slow


def decoding(servers):
    return 1 / (6.286368 + 0.130496 * np.arange(1, servers + 1))


def closed_loop(rate):
    return Queue(poisson(rate), M, 48, population=50, speeds=decoding(48)).solve().sojourn.ppf(0.99)


def test_a_closed_loop_whose_sources_hardly_pause():
    assert_allclose([closed_loop(5.0), closed_loop(1000.0)], [58.10768, 58.32314], 1e-7)


@slow
def test_the_same_under_jit():
    assert_allclose(jax.jit(closed_loop)(1000.0), 58.32314, 1e-7)


@slow
def test_a_long_buffer_that_is_seldom_used():
    sojourn = Queue(poisson(6.0), M, 256, 1256, speeds=decoding(256)).solve().sojourn
    assert_allclose(sojourn.ppf(0.99), 138.425, atol=5e-4)


@slow
def test_far_tails_and_high_moments_do_not_feel_the_places_that_were_dropped():
    """With equal speeds this is M/M/1, whose sojourn is exponential at the rate 1/2."""
    sojourn = Queue(poisson(0.5), M, 1, 300, speeds=[1.0]).solve().sojourn
    for t in 1.0, 60.0, 130.0:
        assert_allclose([sojourn.sf(t), 2 * sojourn.pdf(t)], np.exp(-t / 2), 1e-10)
        assert_allclose(sojourn.isf(np.exp(-t / 2)), t, 1e-10)
    assert_allclose(sojourn.var(), 4, 1e-10)
    assert_allclose(sojourn.moment(20), 2.0**20 * np.prod(np.arange(1.0, 21)), 1e-10)


@slow
def test_a_shortened_chain_has_the_gradient_of_the_whole():
    def late(rate):
        return Queue(poisson(rate), M, 1, 3000, speeds=[1.0]).solve().sojourn.sf(3.0)

    assert_allclose(jax.grad(late)(0.5), 3 * np.exp(-1.5), 1e-9)


@slow
def test_failed_members_keep_nobody_from_being_shortened():
    def solve(rate):
        return Queue(poisson(rate), M, 1, 3000, speeds=[1.0]).solve().sojourn

    assert_allclose(jax.vmap(solve)(np.array([0.5, -1.0])).sf(2.0), [np.exp(-1), np.nan], 1e-10)
    assert np.isnan(jax.vmap(solve)(np.array([-1.0, -1.0])).sf(2.0)).all()


@slow
@pytest.mark.parametrize("patience", [None, exponential(0.3)])
def test_the_moments_of_a_sojourn_with_speeds(patience):
    queue = Queue(BURSTS, COXIAN, 3, 14, patience=patience, speeds=[1.5, 1.0, 0.8])
    assert_allclose(queue.solve().sojourn.moment(2), Oracle(queue, 14).sojourn.moments[1], 1e-11)


@slow
def test_the_variance_under_limited_processor_sharing():
    service = PhaseType.from_mean_scv(1.0, 1.718)
    queue = Queue(poisson(0.6), service, 12, speeds=1 / np.arange(1, 13))
    run = jaxmc.simulate(queue, key=jax.random.key(0), customers=300_000)
    error = run.standard_error(lambda run: run.sojourn.var())
    assert abs(queue.solve().sojourn.var() - run.sojourn.var()) < 4 * error


@slow
def test_a_large_stiff_chain_with_speeds_is_inverted():
    """With equal speeds, the arrivals of those behind are the only fast events."""
    sizes = {"servers": 1200, "population": 1230}
    paced = Queue(poisson(1e3), M, **sizes, speeds=np.full(1200, 0.1)).solve().sojourn
    plain = Queue(poisson(1e3), exponential(0.1), **sizes).solve().sojourn
    assert_allclose(paced.ppf(0.99), plain.ppf(0.99), 1e-7)


@slow
def test_a_long_stiff_line_is_inverted():
    arrivals, service = poisson(0.1), hyperexponential([0.999, 0.001], [1e3, 1e-3])
    bounded, endless = (Queue(arrivals, service, 1, k).solve() for k in (5000, None))
    assert_allclose(bounded.wait.ppf(0.99), endless.wait.ppf(0.99), 1e-7)


@slow
def test_levels_in_stretches_are_those_of_one_stack(monkeypatch):
    def measures(rate):
        result = Queue(BURSTS.with_rate(rate), COXIAN, 9).solve()
        return result.number.levels(12).ravel() @ np.arange(240.0), result.wait.sf(0.5)

    whole = jax.jvp(measures, (7.0,), (1.0,))
    jax.clear_caches()
    monkeypatch.setattr(markovian, "_SMALL_STACK", 0)
    assert len(markovian._stretch_bounds(Queue(BURSTS, COXIAN, 9))) == 4
    assert_allclose(jax.jvp(measures, (7.0,), (1.0,)), whole, 1e-11)
    jax.clear_caches()


@slow
def test_hundreds_of_servers_whose_two_phases_hide_an_exponential_law():
    hidden = PhaseType([0.3, 0.7], [[-3.0, 2.0], [0.5, -1.5]])
    wide, plain = (Queue(poisson(192.0), law, 200).solve() for law in (hidden, M))
    n = np.array([120, 190, 260])
    assert_allclose(wide.number.pmf(n), plain.number.pmf(n), 1e-9)
    assert_allclose(wide.wait.ppf(0.99), plain.wait.ppf(0.99), 1e-9)


@slow
def test_a_long_walk_gives_each_member_of_a_batch_its_quantiles():
    """In deep overload the sojourn is that of a geometric number of places short of the top."""

    def solve(rate):
        return Queue(poisson(rate), M, 1, 9000).solve().sojourn

    rates, q = np.array([2.0, 3.0]), np.array([0.0, 0.01, 0.99])
    found, short = jax.vmap(solve)(rates).ppf(q), np.arange(60)[:, None]
    for rate, times in zip(rates, found, strict=True):
        weights = (1 - 1 / rate) * rate ** -short[:, 0]
        assert_allclose(weights @ stats.gamma.cdf(times, 9000 - short), q, 1e-9)


def test_work_that_will_take_minutes_is_announced_first():
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="minutes"):
        Queue(poisson(55.0), jaxmc.erlang(3, 3.0), 60).solve()


@slow
def test_so_is_a_long_walk():
    sojourn = Queue(poisson(4.0), M, 2, 1800, speeds=[1, 1]).solve().sojourn
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="by step"):
        sojourn.sf(900.0)


def _week(peak):
    rates = peak * (1.1 + np.sin(np.arange(672) * np.pi / 48)) / 2.1
    servers = np.ceil(rates + np.sqrt(rates)).astype(int)
    return jaxmc.TimeVaryingQueue(rates, M, servers, interval=4.0, periodic=True)


def _classes(stages):
    arrivals = jaxmc.MarkedMAP([[-0.5]], [[[0.25]], [[0.25]]])
    return jaxmc.MulticlassQueue(arrivals, [jaxmc.erlang(stages, stages)] * 2, "priority")


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: jaxmc.solve_g(np.broadcast_to(0.0, (400, 600, 600))), "400 blocks of 600"),
        (lambda: _week(10_000).solve(), "events to follow"),
        (lambda: _week(200).solve().wait.ppf(np.linspace(0.5, 0.9, 9)), "events to follow"),
        (lambda: _classes(50).solve().classes[1].wait.sf(np.arange(5e3)), "order 101"),
    ],
    ids=["equation", "day", "waits of a day", "inversion"],
)
@slow
def test_so_is_slow_work_of_any_other_kind_at_the_line_that_asks_for_it(work, cause):
    class Heard(Exception):
        pass

    def stop(message, category, filename, *_):
        raise Heard(f"{filename}: {message}")

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = stop
        with pytest.raises(Heard, match=f"test_large.py: .*{cause}.*minute"):
            work()


def test_so_is_a_long_list_of_probabilities(monkeypatch):
    number = Queue(BURSTS, jaxmc.LogNormal(-2.0, 0.3)).solve().number
    monkeypatch.setattr("jaxmc.core.limits._MULTIPLY_ADD", 1.0)  # a very slow machine
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="is listed"):
        number.pmf(3)
