import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxmc.fitting.search import MultiStart
from jaxmc.optimize.descent import Objective

POINTS = [np.full(2, x) for x in (-3.0, 2.0, 5.0)]

ON_THE_SECOND_DEVICE = """
import jax
from jaxmc import fit_phase_type
from jaxmc.fitting import search

def spy(*arguments, run=search._run):
    runners = run(*arguments)
    print(*{device.id for runner in runners for device in runner.state.point.devices()})
    return runners

search._run = spy
with jax.default_device(jax.devices()[1]):
    fit = fit_phase_type([1, 2, 4, 9], 2, key=jax.random.key(0), starts=4)
print(fit.model.T.device.id)
"""


def test_the_search_runs_under_the_settings_of_the_calling_thread():
    seen, device = [], jax.devices()[-1]

    def loss(point):
        seen.append((jax.config.jax_default_device, jax.config.jax_enable_checks))
        return ((point - 1) ** 2).sum()

    with jax.default_device(device), jax.enable_checks(True), jax.debug_nans(True):
        found = MultiStart.of("", 100, None, False)(Objective(loss, ()), POINTS)
    assert seen == [(device, True)]
    assert found.converged
    np.testing.assert_allclose(found.point, 1, atol=1e-4)


@pytest.mark.slow
def test_every_descent_stays_on_the_default_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_THE_SECOND_DEVICE]
    assert set(subprocess.check_output(command, env=environment, text=True).split()) == {"1"}
