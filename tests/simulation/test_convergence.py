"""A run is right within its standard errors, or says that it is not."""

import math
import warnings

import jax
import numpy as np
import pytest

from jaxmc import (
    FluidQueue,
    Gamma,
    LogNormal,
    MarkedMAP,
    MulticlassQueue,
    Queue,
    Weibull,
    exponential,
    hyperexponential,
    mmpp,
    poisson,
    simulate,
)
from tests.simulation.checks import agrees, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ONE = exponential(1.0)
# One service in a million is 2,000 times as long, which makes the mean wait five times as long.
RARELY_SLOW = hyperexponential([1 - 1e-6, 1e-6], [1.0, 5e-4])


@pytest.mark.parametrize(
    "queue",
    [
        Queue(poisson(0.5), LogNormal(-2.0, 2.0)),
        Queue(poisson(0.5), LogNormal(-2.0, 2.0), 3),
        Queue(poisson(0.5), RARELY_SLOW),
        Queue(poisson(0.5), LogNormal(-8.0, 4.0), math.inf),
        Queue(mmpp([[-1e-6, 1e-6], [1e-3, -1e-3]], [0.5, 3.0]), ONE),
        FluidQueue([[-1 - 1e-7, 1, 1e-7], [1, -1, 0], [1e-3, 0, -1e-3]], [0, 1.5, 9], 1),
    ],
    ids=lambda queue: queue.model,
)
def test_a_run_that_is_too_short_for_a_tail_says_so(queue):
    with pytest.warns(UserWarning, match="too few.*depends on rare"):
        assert not run(queue).converged


@pytest.mark.parametrize("service", [LogNormal(-0.5, 1.0), Weibull(0.5, 0.5), Gamma(0.2, 5.0)])
def test_a_tail_that_the_run_covers_gives_the_pollaczek_khinchine_wait(service):
    result = run(Queue(poisson(0.5), service))
    assert result.converged
    agrees(result, lambda r: r.wait.mean(), float(service.moment(2)) / 2)


def test_without_a_line_the_second_moment_does_not_matter():
    result = run(Queue(poisson(0.5), LogNormal(-2.0, 2.0), capacity=1))
    agrees(result, lambda r: r.loss_probability, 1 / 3)


@pytest.mark.parametrize(("discipline", "is_shielded"), [("priority", False), ("preemptive", True)])
def test_only_preemption_shields_a_class_from_the_tail_of_another(discipline, is_shielded):
    arrivals = MarkedMAP([[-0.5]], [[[0.25]], [[0.25]]])
    with pytest.warns(UserWarning, match="depends on rare"):
        result = run(MulticlassQueue(arrivals, [ONE, RARELY_SLOW], discipline))
    assert [each.converged for each in (result, *result.classes)] == [False, is_shielded, False]


def test_a_quantile_is_right_within_its_error_or_gets_a_warning():
    queue, trusted = Queue(poisson(0.75), ONE), {0.9: 0, 0.995: 0, 0.9995: 0}
    for seed in range(100, 116):
        result = simulate(queue, key=jax.random.key(seed), customers=50_000)
        for q in trusted:
            with warnings.catch_warnings(record=True, action="always") as caught:
                error = result.standard_error(lambda r, q=q: r.wait.ppf(q))
            if not caught:
                trusted[q] += 1
                assert abs(result.wait.ppf(q) - 4 * math.log(0.75 / (1 - q))) < 4 * error
    assert (trusted[0.9], trusted[0.9995]) == (16, 0)
    with pytest.warns(UserWarning, match="few busy periods"):
        result.standard_error(lambda r: r.number.isf(1e-3))


def test_what_a_run_cannot_answer_is_an_error():
    arrivals = MarkedMAP([[-0.5 - 1e-12]], [[[0.5]], [[1e-12]]])
    with pytest.warns(UserWarning, match="class 1 has fewer"):
        result = run(MulticlassQueue(arrivals, [ONE, ONE]))
    absent = result.classes[1]
    assert "too short" in repr(absent) and absent.loss_probability == 0
    for message, call in [
        ("saw nothing", absent.wait.mean),
        ("saw nothing", absent.sojourn.median),
        ("x is NaN", lambda: result.wait.sf(np.nan)),
        ("not finite", lambda: result.standard_error(lambda r: np.nan)),
        ("not finite", lambda: run(Queue(poisson(1.0), poisson(0.0), capacity=2))),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
