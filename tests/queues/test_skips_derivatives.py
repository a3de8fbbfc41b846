"""Derivatives, batches and float32 for the chains that skip, and queues with batches or slots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import (
    BMAP,
    Deterministic,
    DiscreteMAP,
    DiscretePhaseType,
    NonSkipFreeChain,
    Queue,
    Status,
    erlang,
    mmpp,
)
from tests.chains.compiling import run_portably

SWITCHES = np.array([[-0.125, 0.125], [0.375, -0.375]])


def bursts(rate):
    return mmpp(SWITCHES.astype(rate.dtype), jnp.array([0, rate], rate.dtype))


def batches(rate):
    D0, D1 = bursts(rate).blocks
    return BMAP(jnp.stack([D0, D1 / 2, 0 * D1, D1 / 2]))


def slotted(x, **options):
    p, q = 0.3 * x[0], 0.7 * x[1]
    arrivals = DiscreteMAP([[0, 1 - p], [0.5 - p / 2, 0.5 - p / 2]], [[p, 0], [0, p]])
    return Queue(arrivals, DiscretePhaseType([1, 0], [[0, 1], [0, 1 - q]]), **options)


# x[0] is a parameter of the arrivals and x[1] one of the service. All have structural zeros.
QUEUES = {
    "slots": slotted,
    "finite slots": lambda x: slotted(x, capacity=4),
    "long finite slots": lambda x: slotted(x, capacity=260),
    "MAP/D/3": lambda x: Queue(bursts(6 * x[0]), Deterministic(x[1]), 3),
    "BMAP/PH/2": lambda x: Queue(batches(2 * x[0]), erlang(2, 2 * x[1]), 2),
    "batch service": lambda x: Queue(bursts(8 * x[0]), erlang(2, 2 * x[1]), service_batch=(3, 4)),
}
STEP = 1e-5
POINTS = np.array([[1.1, 1.0]]) + STEP * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])


def check_gradients(measures, overload):
    points = np.array([*POINTS, [3.0, 1.0], [1.0, -1.0]])
    traced = jax.jit(jax.vmap(jax.jacrev(measures, has_aux=True))).trace(points)
    slopes, (values, status) = run_portably(traced, points)
    assert_allclose(slopes[0], (values[1:3] - values[3:5]).T / (2 * STEP), rtol=1e-6, atol=1e-9)
    assert list(status)[:6] == [Status.OK] * 5 + [overload] and not status.ok[6]
    assert (np.isfinite(values) == status.ok[:, None]).all()
    assert (np.isfinite(slopes) == status.ok[:, None, None]).all()


def summary(result):
    time = result.sojourn
    far = time.sf(9.0) if hasattr(time, "pmf") else time.ppf(0.99)
    laws = result.number.mean(), result.number.pmf(2), result.wait.var(), far
    return jnp.stack([*laws, result.utilization, result.loss_probability])


@pytest.mark.slow
@pytest.mark.parametrize("name", QUEUES)
def test_gradients_of_queues_under_jit_and_vmap(name):
    def measures(x):
        result = QUEUES[name](x).solve()
        values = summary(result)
        return values, (values, result.status)

    check_gradients(measures, Status.OK if "finite" in name else Status.UNSTABLE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slots", "MAP/D/3", "BMAP/PH/2", "batch service"])
def test_second_derivatives(name):
    def mean(speed):
        return QUEUES[name](jnp.stack([1.1, speed])).solve().wait.mean()

    slope, h = jax.value_and_grad(mean), 1e-4
    (_, slopes), (_, bends) = jax.jit(jax.vmap(lambda x: jax.jvp(slope, (x,), (1.0,))))(
        1 + h * np.array([0, 1, -1])
    )
    assert_allclose(bends[0], (slopes[1] - slopes[2]) / (2 * h), rtol=1e-5)


@pytest.mark.slow
def test_gradients_of_a_chain_under_jit_and_vmap():
    def measures(x):
        up, down = jnp.diag(jnp.array([0.0, 2 * x[0]])), x[1] * jnp.eye(2)
        A = jnp.stack([down, 0 * up, SWITCHES - up - down, 0 * up, up / 2, up / 2])
        law = NonSkipFreeChain(A, 2, continuous=True).stationary()
        values = jnp.stack([law.mean(), law.sf(10)])
        return values, (values, law.status)

    check_gradients(measures, Status.UNSTABLE)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUEUES)
def test_float32_keeps_its_type_and_most_digits(name):
    def measures(x):
        return summary(QUEUES[name](x).solve())

    with jax.enable_x64(False), jax.debug_nans(True):
        narrow = measures(jnp.asarray(POINTS[0], np.float32))
    assert narrow.dtype == np.float32
    assert_allclose(narrow, measures(jnp.asarray(POINTS[0])), rtol=5e-4, atol=1e-20)
