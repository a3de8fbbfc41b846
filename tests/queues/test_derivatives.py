import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import Deterministic, Queue, Status, coxian, erlang, mmpp
from tests.chains.compiling import run_portably

SWITCHES = np.array([[-0.1, 0.1], [0.3, -0.3]])


def bursts(rate):
    return mmpp(SWITCHES, jnp.array([0, rate]))


# x[0] is a parameter of the arrivals and x[1] one of the service. All have structural zeros.
QUEUES = {
    "MAP/PH/2": lambda x: Queue(bursts(4 * x[0]), coxian(jnp.array([2, x[1]]), [0.5]), 2),
    "MAP/PH/2/6": lambda x: Queue(bursts(4 * x[0]), erlang(2, 2 * x[1]), 2, 6),
    "MAP/D/1": lambda x: Queue(bursts(2 * x[0]), Deterministic(x[1])),
    "D/PH/1": lambda x: Queue(Deterministic(1.5 / x[0]), erlang(2, 2 * x[1])),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if "D" in name else name for name in QUEUES]
)
def test_gradients_under_jit_and_vmap(name):
    def measures(x):
        result = QUEUES[name](x).solve()
        second = result.loss_probability if name == "MAP/PH/2/6" else result.sojourn.ppf(0.99)
        values = jnp.stack([result.wait.mean(), second])
        return values, (values, result.status)

    step, overloaded, invalid = 1e-5, [3.0, 1.0], [1.0, -1.0]
    points = [1.1, 1.0] + step * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    points = np.array([*points, overloaded, invalid])
    traced = jax.jit(jax.vmap(jax.jacrev(measures, has_aux=True))).trace(points)
    slopes, (values, status) = run_portably(traced, points)

    assert_allclose(slopes[0], (values[1:3] - values[3:5]).T / (2 * step), rtol=1e-6)
    overload = Status.OK if name == "MAP/PH/2/6" else Status.UNSTABLE
    assert list(status) == [Status.OK] * 5 + [overload, Status.INVALID_PROCESS]
    assert (np.isfinite(values) == status.ok[:, None]).all()
    assert (np.isfinite(slopes) == status.ok[:, None, None]).all()
