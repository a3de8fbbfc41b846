import json
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import (
    MAP,
    Deterministic,
    MarkedMAP,
    MulticlassQueue,
    PhaseType,
    Queue,
    Status,
    UnstableError,
    erlang,
    exponential,
    load_model,
    mmpp,
    poisson,
    save_model,
)
from tests.chains.compiling import run_portably

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/models.json").read_text())["classes"]
DISCIPLINES = ["fcfs", "priority", "preemptive"]
# Most tests keep the shapes of the reference, so that they share its three programs.
ARRIVALS = MarkedMAP(REFERENCE[0]["D0"], REFERENCE[0]["D"])
SERVICES = [PhaseType(**law) for law in REFERENCE[0]["services"]]
slow = pytest.mark.slow


def moments(law):
    times = np.linalg.inv(-np.asarray(law.T))
    row = np.asarray(law.alpha) @ times
    return row.sum(), 2 * (row @ times).sum()


def with_means(means):
    laws = zip(SERVICES, means, strict=True)
    return [PhaseType(law.alpha, np.asarray(law.T) * moments(law)[0] / mean) for law, mean in laws]


def marked(generator, D):
    moves = generator - np.diag(generator.diagonal())
    return MarkedMAP(moves - np.diag(moves.sum(1) + D.sum((0, 2))), D)


def poisson_classes(rates):
    """Poisson streams, hidden in three phases."""
    return marked(np.asarray(ARRIVALS.D0), np.multiply.outer(rates, np.eye(3)))


def two_classes(rates, speeds=(1.0, 1.0), discipline="priority"):
    services = [exponential(speed) for speed in speeds]
    return MulticlassQueue(MarkedMAP.merge(*map(poisson, rates)), services, discipline)


@pytest.mark.parametrize("k", [pytest.param(0, marks=slow), 1, pytest.param(2, marks=slow)])
@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["discipline"])
def test_reference(case, k):
    classes = MulticlassQueue(ARRIVALS, SERVICES, case["discipline"]).solve().classes
    means = [row["sojourn_moments"][0] for row in case["classes"]]
    assert_allclose([result.sojourn.mean() for result in classes], means, 1e-10)
    assert_allclose(classes[k].sojourn.moment(2), case["classes"][k]["sojourn_moments"][1], 1e-10)
    assert_allclose(classes[k].number.pmf(np.arange(6)), case["classes"][k]["number_pmf"], 1e-10)


def test_two_poisson_classes():
    high, low = two_classes([0.3, 0.5]).solve().classes
    assert_allclose([high.wait.mean(), low.wait.mean()], [8 / 7, 40 / 7], 1e-12)


@pytest.mark.parametrize("discipline", DISCIPLINES)
@pytest.mark.parametrize("means", [(1.0, 2.0, 0.5), (1e-6, 1.0, 1e-3), (1.0, 1e-3, 1e-6)])
@pytest.mark.parametrize("loads", [(0.2, 0.3, 0.1), (0.4, 0.3, 0.299), (0.99, 0.008, 0.001)])
def test_poisson_classes_keep_the_classical_means(discipline, means, loads):
    services, rates = with_means(means), np.divide(loads, means)
    classes = MulticlassQueue(poisson_classes(rates), services, discipline).solve().classes
    residuals = rates * [moments(law)[1] / 2 for law in services]
    free = 1 - np.cumsum([0, *loads])
    waits, stretch = {
        "fcfs": (residuals.sum() / free[-1], 1),
        "priority": (residuals.sum() / (free[:-1] * free[1:]), 1),
        "preemptive": (residuals.cumsum() / (free[:-1] * free[1:]), 1 / free[:-1]),
    }[discipline]
    sojourns = waits + stretch * np.array(means)
    assert_allclose([result.wait.mean() for result in classes], waits, 1e-8)
    assert_allclose([result.sojourn.mean() for result in classes], sojourns, 1e-8)
    assert_allclose([result.number.mean() for result in classes], rates * sojourns, 1e-8)


@given(
    st.lists(st.floats(0.01, 1), min_size=36, max_size=36),
    st.lists(st.floats(0.1, 10), min_size=3, max_size=3),
    st.floats(0.05, 0.999),
    st.sampled_from([1.0, 1e-6]),
)
def test_work_is_conserved(entries, sizes, load, switching):
    """Services are exponential in disguise, so that a class's work is its number times its mean."""
    generator, *D = np.reshape(entries, (4, 3, 3)) * np.where(np.eye(3), 1, switching)
    arrivals = marked(generator, np.array(D))
    means = np.array(sizes) * load / (np.asarray(arrivals.class_rates) @ sizes)
    services = [
        PhaseType(law.alpha, -np.eye(law.order) / mean)
        for law, mean in zip(SERVICES, means, strict=True)
    ]
    fcfs, priority, preemptive = (
        MulticlassQueue(arrivals, services, discipline).solve().classes
        for discipline in DISCIPLINES
    )
    work = [means @ [c.number.mean() for c in classes] for classes in (fcfs, priority, preemptive)]
    assert_allclose(work[1:], work[0], 1e-6)
    # The lowest class waits for all the work, whether or not it can be interrupted later.
    assert_allclose(priority[-1].wait.mean(), preemptive[-1].wait.mean(), 1e-6)


@pytest.mark.parametrize(
    "discipline", ["fcfs", *(pytest.param(name, marks=slow) for name in DISCIPLINES[1:])]
)
@given(st.lists(st.floats(0.05, 1), min_size=4, max_size=4), st.floats(0.1, 0.999))
def test_one_class_is_a_queue(discipline, rates, load):
    stream = mmpp([[-rates[0], rates[0]], [rates[1], -rates[1]]], rates[2:])
    service = erlang(2, 2 * float(stream.rate) / load)
    (ours,) = MulticlassQueue(MarkedMAP.merge(stream), [service], discipline).solve().classes
    queue = Queue(stream, service).solve()
    t = float(queue.sojourn.mean()) * np.array([0.0, 1.0, 20.0])
    assert_allclose(ours.wait.mean(), queue.wait.mean(), 1e-8)
    assert_allclose(ours.wait.sf(t), queue.wait.sf(t), 1e-8)
    assert_allclose(ours.sojourn.sf(t), queue.sojourn.sf(t), 1e-8)


@slow
def test_classes_that_are_alike_are_a_queue():
    services = [PhaseType(law.alpha, -2 * np.eye(law.order)) for law in SERVICES]
    shares = np.multiply.outer([0.2, 0.3, 0.5], np.sum(ARRIVALS.D, 0))
    result = MulticlassQueue(MarkedMAP(ARRIVALS.D0, shares), services).solve().classes[1]
    queue = Queue(MAP(ARRIVALS.D0, shares.sum(0)), exponential(2.0)).solve()
    assert_allclose(result.wait.sf([0.0, 1.0, 50.0]), queue.wait.sf([0.0, 1.0, 50.0]), 1e-10)
    # Each customer in the system is of this class by an independent chance.
    nobody = np.asarray(queue.number.pmf(np.arange(200))) @ 0.7 ** np.arange(200)
    assert_allclose(result.number.pmf(0), nobody, 1e-10)


def low_wait(rates, speeds):
    """P(wait > t) for the lower of two Poisson classes, from its transform in high precision."""
    (a, b), (u, v) = map(mpmath.mpf, rates), map(mpmath.mpf, speeds)

    def transform(s):
        middle, half = a + u + s, 2 * mpmath.sqrt(a * u)
        x = s + a - (middle - mpmath.sqrt(middle - half) * mpmath.sqrt(middle + half)) / 2
        return (1 - (1 - a / u - b / v) / (1 - a / (u + x) - b / (v + x))) / s

    def sf(t):
        with mpmath.workdps(30):
            return float(mpmath.invertlaplace(transform, float(t), method="talbot"))

    return np.vectorize(sf)


CASES = [
    ((0.3, 0.5), (1.0, 1.0)),
    ((0.99, 0.009), (1.0, 1.0)),
    ((0.5e6, 0.499), (1e6, 1.0)),
    ((0.5, 0.499e6), (1.0, 1e6)),
]


@pytest.mark.parametrize(("rates", "speeds"), CASES)
def test_the_distribution_of_a_lower_wait(rates, speeds):
    wait = two_classes(rates, speeds).solve().classes[1].wait
    t = float(wait.mean()) * np.array([1e-6, 0.03, 0.7, 2.1, 9.0, 25.0])
    assert_allclose(wait.sf(t), low_wait(rates, speeds)(t), rtol=0, atol=1e-10)


@slow
@pytest.mark.parametrize(("rates", "speeds"), CASES)
def test_quantiles_of_a_lower_class(rates, speeds):
    result = two_classes(rates, speeds).solve().classes[1]
    q = np.array([0.5, 1e-2, 1e-6, 0.9995, 1.0, 0.0])
    t = np.asarray(result.wait.isf(q))
    assert_allclose(low_wait(rates, speeds)(t[:3]), q[:3], 1e-5)
    assert list(t[3:]) == [0, 0, np.inf]
    k = np.asarray(result.number.isf(q[:2]))
    at, before = np.reshape(result.number.sf(np.append([k, k - 1], 300))[:4], (2, 2))
    # With a mean of 5e8, one customer more is less than the stated error of a probability.
    assert (np.asarray(at) <= q[:2] + 2e-10).all() and (np.asarray(before) > q[:2]).all()


@slow
@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
def test_inversion_agrees_with_the_series(discipline):
    result = MulticlassQueue(ARRIVALS, SERVICES, discipline).solve().classes[2]
    k = np.arange(400)
    pmf = np.asarray(result.number.pmf(k))
    assert_allclose(pmf[:256], result.number.pmf(k[:256]), rtol=0, atol=2e-10)
    assert_allclose(pmf[:100] @ k[:100] ** 2, result.number.moment(2), 1e-5)
    t = np.exp(np.arange(-18, 6.3, 0.2))
    assert_allclose(0.2 * t**3 @ result.sojourn.pdf(t), result.sojourn.moment(2), 1e-5)


def test_a_tail_that_inversion_cannot_resolve_is_refused():
    low = two_classes([0.3, 0.5]).solve().classes[1]
    for law in (low.wait, low.number):
        with pytest.raises(ValueError, match="cannot resolve a tail of 1e-12"):
            law.isf(1e-12)


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
@pytest.mark.parametrize("first_overloaded", [1, 2])
def test_stable_classes_keep_their_answers(discipline, first_overloaded):
    """Past the point of overload, more arrivals of that class change nothing for those above."""

    def solve(total):
        loads = np.array([0.3, 0.2, 0.1])
        loads[first_overloaded] = total - loads[:first_overloaded].sum()
        D = np.array(ARRIVALS.D)
        D[first_overloaded] = np.eye(3) * loads[first_overloaded]
        arrivals = marked(np.asarray(ARRIVALS.D0), D)
        services = with_means(loads / np.asarray(arrivals.class_rates))
        return MulticlassQueue(arrivals, services, discipline).solve()

    brink, overloaded = solve(1 - 1e-8), solve(1.7)
    statuses = [Status.OK] * first_overloaded + [Status.UNSTABLE] * (3 - first_overloaded)
    assert [result.status for result in overloaded.classes] == statuses
    assert overloaded.utilization == 1 and "overloaded" in repr(overloaded)
    for k in range(first_overloaded):
        assert_allclose(overloaded.classes[k].wait.mean(), brink.classes[k].wait.mean(), 1e-6)
    assert np.isnan([overloaded.classes[2].wait.mean(), overloaded.classes[2].throughput]).all()


def test_no_stable_class_is_an_error():
    with pytest.raises(UnstableError, match=r"its load is 1\.2"):
        MulticlassQueue(poisson_classes([0.4, 0.4, 0.4]), with_means([1.0] * 3)).solve()
    with pytest.raises(UnstableError, match="load of class 0 alone is 1,"):
        two_classes([1.0, 0.5]).solve()


@pytest.mark.parametrize(
    "discipline", ["priority", *(pytest.param(name, marks=slow) for name in ("fcfs", "preemptive"))]
)
def test_gradients_under_jit_and_vmap(discipline):
    """The second center overloads the lower class, which must not spoil the higher's gradient."""

    def means(x):
        arrivals = MarkedMAP.merge(
            mmpp([[-0.1, 0.1], [0.3, -0.3]], jnp.array([0, x[0]])), poisson(0.5)
        )
        result = MulticlassQueue(
            arrivals, [exponential(1.0), exponential(x[1])], discipline
        ).solve()
        values = jnp.stack([each.sojourn.mean() for each in result.classes])
        return values, (values, result.status)

    step = 1e-5
    shifts = step * np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])
    points = np.vstack(
        [np.add([1.2, 1.1], shifts), np.add([1.2, 0.4], shifts), [5.0, 1.0], [1.0, -1.0]]
    )
    traced = jax.jit(jax.vmap(jax.jacrev(means, has_aux=True))).trace(points)
    slopes, (values, status) = run_portably(traced, points)

    for center in (0, 5):
        ahead, behind = values[center + 1 : center + 3], values[center + 3 : center + 5]
        assert_allclose(slopes[center], (ahead - behind).T / (2 * step), rtol=1e-6, atol=1e-9)
    assert np.isfinite(slopes[0]).all()
    assert list(np.isfinite(values[5])) == [discipline != "fcfs", False]
    assert list(status[10:]) == [Status.UNSTABLE, Status.INVALID_PROCESS]
    assert np.isnan(values[10:]).all() and np.isnan(slopes[10:]).all()


@slow
@pytest.mark.parametrize(
    "measure",
    [
        lambda result: result.sojourn.ppf(0.99),
        lambda result: result.wait.sf(jnp.array([1.0, 20.0])).sum(),
        lambda result: result.number.pmf(3) + result.number.var(),
    ],
    ids=["quantile", "tail", "number"],
)
def test_gradients_of_distributions(measure):
    def value(x):
        return measure(two_classes([x[0], 0.5], [1.0, x[1]], "preemptive").solve().classes[1])

    step = 1e-4
    points = [0.3, 1.1] + step * np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])
    values, slopes = run_portably(
        jax.jit(jax.vmap(jax.value_and_grad(value))).trace(points), points
    )
    assert_allclose(slopes[0], (values[1:3] - values[3:]) / (2 * step), rtol=1e-5)


@slow
def test_second_derivatives():
    def value(rate):
        low = two_classes([rate, 0.5]).solve().classes[1]
        return jnp.stack([low.wait.mean(), low.wait.sf(3.0)])

    rate, step = 0.3, 1e-3
    tails = [low_wait((rate + k * step, 0.5), (1.0, 1.0))(3.0) for k in (-1, 0, 1)]
    mean = mpmath.diff(lambda a: (a + 0.5) / ((1 - a) * (0.5 - a)), rate, 2)
    expected = [float(mean), np.diff(tails, 2)[0] / step**2]
    assert_allclose(jax.jit(jax.hessian(value))(rate), expected, 1e-4)


@slow
def test_float32():
    narrow = jax.tree.map(lambda x: x.astype(np.float32), two_classes([0.3, 0.5]))
    wait = narrow.solve().classes[1].wait
    t = wait.ppf(0.99)
    assert t.dtype == np.float32
    assert_allclose(wait.mean(), 40 / 7, 1e-5)
    assert_allclose(low_wait((0.3, 0.5), (1.0, 1.0))(t), 0.01, 1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((poisson(1.0), SERVICES), "must be a MarkedMAP, got MAP"),
        (([poisson(1.0)] * 3, SERVICES), r"MarkedMAP\.merge"),
        ((ARRIVALS, SERVICES[:2]), "list of 3 laws, .* got 2"),
        ((ARRIVALS, SERVICES[0]), r"\[law\] \* 3"),
        ((ARRIVALS, [*SERVICES[:2], Deterministic(1.0)]), r"services\[2\] must be a PhaseType"),
        ((ARRIVALS, SERVICES, "lifo"), "discipline must be one of"),
        ((ARRIVALS, [erlang(200, 1.0)] * 3), "1,803 phases, past the limit"),
        (
            (MarkedMAP([[-40]], np.ones((40, 1, 1))), SERVICES[2:] * 40),
            "40 classes, past the limit",
        ),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        MulticlassQueue(*arguments)


def test_saving(tmp_path):
    queue = MulticlassQueue(ARRIVALS, SERVICES, "preemptive")
    save_model(tmp_path / "queue.json", queue)
    chex.assert_trees_all_equal(load_model(tmp_path / "queue.json"), queue)
